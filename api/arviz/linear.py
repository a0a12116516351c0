"""A potential whose quantile is `X @ beta`, as every template's is. Its record has its rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pymc_quantile.arviz.chunks import in_chunks
from pymc_quantile.arviz.potential import Potential, scaled_loss
from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.data.observed import sides
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.stack import draws_of
from pymc_quantile.models.contract.record import IN_STAGES, Record
from pymc_quantile.prediction.distribution import Distribution
from pymc_quantile.prediction.quantiles import fitted_quantiles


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
        if reason := IN_STAGES.get(self.draws.attrs.get("adjustment", "")):
            return reason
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
        if rows.smooths:
            return self._as_without_smooths()
        return in_chunks(partial(self._at, coefficients, self._sigma()), *self.shape)

    def _at(self, coefficients: Array, sigma: Array, some: slice) -> Array:
        """The asymmetric Laplace's. The joint one has one -log(sigma) for all its levels."""
        shared, rows = len(self.tau) if self.record.kind == "joint" else 1, self.rows
        height = np.log(self.tau * (1 - self.tau) / sigma[some]) / shared
        loss = scaled_loss(rows, self._quantiles(coefficients[some], some), sigma[some])
        return height @ np.broadcast_to(rows.weights, self.shape[1:]) - loss

    def _as_without_smooths(self) -> Array:
        """A fit with smooths has a sigma and weights of its own, which must not win comparisons.

        Raising a posterior to a power divides its variance by it, which gives draws at the plain
        default sigma. A constant for each row then takes out the weights, at the posterior mean.
        """
        rows = replace(self.rows, weights=np.ones((1, len(self.rows.y))))
        plain = replace(self, record=replace(self.record, equations=rows))
        mean = self._coefficients.mean(axis=0, keepdims=True)
        spare = rows.shape[1] - rows.effective_terms.mean()  # The default has no penalty.
        sigma = np.full(self.shape[:2], rows.solutions.default_sigma / (1 - spare / len(rows.y)))
        moved = mean + (self._coefficients - mean) * np.sqrt(sigma / self._sigma())[..., None]
        constant = plain._at(mean, sigma, slice(1)) - self._at(mean, sigma, slice(1))
        return in_chunks(lambda some: self._at(moved, sigma, some) + constant, *self.shape)

    @cached_property
    def _coefficients(self) -> Array:
        if self.record.beta not in self.draws:
            raise ValueError(f"The draws lack the potential's coefficients, {self.record.beta!r}.")
        return draws_of(self.draws, self.record.beta).reshape(-1, *self.record.shape)

    def _quantiles(self, coefficients: Array, some: slice) -> Array:
        curve, shift = self.record.curve, self.record.known_offset
        beta = coefficients if curve is None else curve @ coefficients
        found = fitted_quantiles(beta, self.rows.basis.X)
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
