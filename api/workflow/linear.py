"""A potential whose quantile is `X @ beta`, as every template's is. Its record has its rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.data.observed import sides
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.stack import draws_of
from pymc_quantile.models.contract.record import Record
from pymc_quantile.results.chunks import in_chunks
from pymc_quantile.results.distribution import Distribution
from pymc_quantile.workflow.potential import Potential, scaled_loss


@dataclass(frozen=True, eq=False)
class Linear(Potential):
    record: Record
    law: Distribution | None = None
    offset: Callable[[Any], list[Array]] | None = None  # From some draws to [(d, 1 or L, n)].

    @property
    def tau(self) -> Array:
        return self.rows.tau

    @property
    def limits(self) -> tuple[Array, Array]:
        return self.rows.limits

    @property
    def y(self) -> Array:
        return self.rows.recorded

    @cached_property
    def rows(self) -> Equations:
        rows, shift = self.record.equations, self.record.known_offset
        return rows if shift is None else rows.shifted(shift)

    @property
    def has_law(self) -> bool:
        return self.law is not None

    @property
    def objection(self) -> str | None:
        """Why it has no log likelihood for each row, if it has none."""
        record, rows = self.record, self.record.equations
        if self.law is None and not record.likelihood.needs_sandwich:
            return f"The {record.kind} likelihood is not a product over rows"
        if rows.score_jump is not None:
            return "With event=, the rows are weighted by a model of them all"
        if record.sampled_offset and self.offset is None:
            return "A fit with group effects pools many imputations"
        if rows.dependence or rows.basis.frequency is not None:
            return "With cluster=, time= or frequency=, a row is not one independent observation"
        if rows.smooths and rows.survey:
            return "A fit with smooths merges its sampling weights with others"
        return None

    def quantiles(self, some: slice) -> Array:
        return self._quantiles(self._coefficients[some], some)

    def responses(self, rng: np.random.Generator) -> Array:
        if self.law is None:
            return super().responses(rng)
        every = np.arange(self.shape[0])
        found = self.law.simulate(self._coefficients, self.rows.basis.X, every, rng)
        return found.clip(*self.limits, out=found)

    def log_likelihood(self) -> Array:
        if reason := self.objection:
            raise ValueError(
                f"{reason}, so it has no pointwise log likelihood. Use pmq.compare on templates."
            )
        rows, coefficients = self.rows, self._coefficients
        if self.law is not None:
            return self.law.log_likelihood(coefficients, rows.basis.X, rows.y, sides(rows))
        sigma, weights = self._sigma(), np.broadcast_to(rows.weights, self.shape[1:])
        if rows.smooths:
            coefficients, sigma = self._at_default_sigma(sigma)
        # The joint ALD has one -log(sigma) for a row, whatever its levels.
        shared = len(self.tau) if self.record.kind == "joint" else 1
        height, log_weights = np.log(self.tau * (1 - self.tau) / sigma) / shared, np.zeros(1)
        if rows.smooths:  # A weight is then one over the row's own scale, and no count.
            weights, log_weights = np.ones(weights.shape), np.log(weights).sum(axis=0)

        def values(some: slice) -> Array:
            loss = scaled_loss(rows, self._quantiles(coefficients[some], some), sigma[some])
            return height[some] @ weights + log_weights - loss

        return in_chunks(values, *self.shape)

    @cached_property
    def _coefficients(self) -> Array:
        if self.record.beta not in self.draws:
            raise ValueError(f"The draws lack the potential's coefficients, {self.record.beta!r}.")
        return draws_of(self.draws, self.record.beta).reshape(-1, *self.record.shape)

    def _quantiles(self, coefficients: Array, some: slice) -> Array:
        curve, shift = self.record.curve, self.record.known_offset
        found = (coefficients if curve is None else curve @ coefficients) @ self.rows.basis.X.T
        if self.offset:
            found += self.offset(some)[0]
        return found if shift is None else found + shift

    def _sigma(self) -> Array:
        """Shape (N, L). One that was integrated out is drawn, given the rest."""
        sigma, rows, (count, levels, _) = self.record.sigma, self.rows, self.shape
        if isinstance(sigma, str):
            sigma = draws_of(self.draws, sigma).reshape(count, -1)
        elif sigma is None:
            gamma = self.record.curve @ self._coefficients @ rows.basis.to_gamma.T
            loss = np.array([[rows.losses(each).sum()] for each in gamma])
            sigma = loss / fixed_rng(count).standard_gamma(rows.weights.sum(), loss.shape)
        return np.broadcast_to(sigma, (count, levels))

    def _at_default_sigma(self, sigma: Array) -> tuple[Array, Array]:
        """The draws and sigma of a fit with smooths, by the rule of a fit without them.

        The two then compare. Raising a posterior to a power divides its variance by that power.
        """
        default, mean = self.rows.solutions.default_sigma, self._coefficients.mean(axis=0)
        moved = mean + (self._coefficients - mean) * np.sqrt(default / sigma)[..., None]
        return moved, np.full(sigma.shape, default)
