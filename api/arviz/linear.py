"""Evaluating a potential whose quantile is `X @ beta` at each draw.

The library's ready-made models, such as `pmq.ALD`, all use such a potential. It leaves a record of
its rows and quantile levels among the draws, so the model's graph is needed only for an offset that
is sampled. The likelihood is the asymmetric Laplace (ALD) with the scale sigma, unless it gives
each row a whole distribution, as the linearly interpolated density (`LID`) does. The joint ALD fits
several levels with one sigma. There are N draws, L levels, p terms and n rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pymc_quantile.arviz.chunks import in_chunks
from pymc_quantile.arviz.potential import Potential, scaled_loss
from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.data.observed import censoring_directions
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.stack import draws_of
from pymc_quantile.models.contract.record import IN_STAGES, Record
from pymc_quantile.prediction.distribution import Distribution
from pymc_quantile.prediction.quantiles import fitted_quantiles


@dataclass(frozen=True, eq=False)
class LinearPotential(Potential):
    """A potential whose quantile is `X @ beta`, plus any offset."""

    record: Record
    law: Distribution | None = None  # The whole distribution of the response, if the model has one.
    # For a sampled offset, this takes a slice of k draws to a list of one array (k, 1 or L, n).
    offset: Callable[[Any], list[Array]] | None = None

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
        """The recorded rows, with any known offset added back to their responses and limits."""
        return self.record.equations.as_observed()

    @property
    def has_law(self) -> bool:
        return self.law is not None

    @property
    def why_not_pointwise(self) -> str | None:
        """Why this potential has no log likelihood for each row, or None if it has one."""
        record = self.record
        rows = record.equations
        adjustment = self.draws.attrs.get("adjustment", "")
        if adjustment in IN_STAGES:
            return IN_STAGES[adjustment]
        if self.law is None and not record.likelihood.needs_sandwich:
            return f"The {record.kind} likelihood is not a product over rows"
        if rows.score_jump is not None:
            return "With event=, the rows are weighted by a model of them all"
        if record.sampled_offset and self.offset is None:
            return "A fit with group effects pools many imputations"
        if rows.dependence or rows.basis.frequency is not None:
            return (
                "With cluster=, time=, survey= or frequency=, a row is not one independent "
                "observation"
            )
        if rows.smooths and rows.survey:
            return "A fit with smooths merges its sampling weights with others"
        return None

    def quantiles(self, chunk: slice) -> Array:
        return self._quantiles(self._coefficients[chunk], chunk)

    def responses(self, rng: np.random.Generator) -> Array:
        if self.law is None:
            return super().responses(rng)
        every_draw = np.arange(self.shape[0])
        rows = self.record.equations
        responses = self.law.simulate(self._coefficients, rows.basis.X, every_draw, rng)
        if rows.offset is not None:
            responses += rows.offset
        return responses.clip(*self.limits, out=responses)

    def log_likelihood(self) -> Array:
        """Each row's log likelihood at each draw (N, n). Raises if the rows have no such values."""
        reason = self.why_not_pointwise
        if reason:
            raise ValueError(
                f"{reason}, so it has no pointwise log likelihood. Use pmq.compare on templates."
            )
        rows = self.record.equations
        coefficients = self._coefficients
        if self.law is not None:
            return self.law.log_likelihood(
                coefficients, rows.basis.X, rows.y, censoring_directions(rows)
            )
        if rows.smooths:
            return self._log_likelihood_with_smooths()
        return in_chunks(partial(self._ald_log_density, coefficients, self._sigma()), *self.shape)

    def _ald_log_density(self, coefficients: Array, sigma: Array, chunk: slice) -> Array:
        """Each row's `w (log(tau (1 - tau) / sigma) - rho / sigma)`, summed over the levels.

        Here w is the row's weight and rho its check loss. `sigma` has shape (N, L). For a chunk of
        k draws, the result has shape (k, n).
        """
        rows = self.rows
        # The joint ALD has one -log(sigma) for all of its levels, which therefore share it.
        sharing_levels = len(self.tau) if self.record.kind == "joint" else 1
        height = np.log(self.tau * (1 - self.tau) / sigma[chunk]) / sharing_levels
        loss = scaled_loss(rows, self._quantiles(coefficients[chunk], chunk), sigma[chunk])
        return height @ np.broadcast_to(rows.weights, self.shape[1:]) - loss

    def _log_likelihood_with_smooths(self) -> Array:
        """The log likelihood (N, n) of a fit with smooths, on the scale of a fit without any.

        A fit with smooths chooses its own sigma and row weights, which must not decide a comparison
        of models. A posterior's variance is in proportion to sigma, so the draws are rescaled about
        their mean to suit the default sigma of a fit without smooths. A constant for each row then
        removes the effect of the weights, at the posterior mean.
        """
        rows = replace(self.record.equations, weights=np.ones((1, len(self.rows.y))))
        unweighted = replace(self, record=replace(self.record, equations=rows))
        # The default sigma comes from an unpenalised fit, whose extra terms shrink its residuals.
        extra_terms = rows.shape[1] - rows.effective_terms.mean()
        plain_sigma = rows.solutions.default_sigma / (1 - extra_terms / len(rows.y))
        sigma = np.full(self.shape[:2], plain_sigma)

        mean = self._coefficients.mean(axis=0, keepdims=True)
        rescaled = mean + (self._coefficients - mean) * np.sqrt(sigma / self._sigma())[..., None]
        unweighted_at_mean = unweighted._ald_log_density(mean, sigma, slice(1))
        constant = unweighted_at_mean - self._ald_log_density(mean, sigma, slice(1))

        def values(chunk: slice) -> Array:
            return self._ald_log_density(rescaled, sigma, chunk) + constant

        return in_chunks(values, *self.shape)

    @cached_property
    def _coefficients(self) -> Array:
        """The draws (N, L, p) of beta, or (N, K, p) of the K parameters of its curve over tau."""
        if self.record.beta not in self.draws:
            raise ValueError(f"The draws lack the potential's coefficients, {self.record.beta!r}.")
        return draws_of(self.draws, self.record.beta).reshape(-1, *self.record.shape)

    def _quantiles(self, coefficients: Array, chunk: slice) -> Array:
        """The quantiles (k, L, n) for k draws of the coefficients, and this chunk of any offset."""
        curve = self.record.curve
        beta = coefficients if curve is None else curve @ coefficients
        quantiles = fitted_quantiles(beta, self.rows.basis.X)
        if self.offset:
            quantiles += self.offset(chunk)[0]
        known_offset = self.record.equations.offset
        return quantiles if known_offset is None else quantiles + known_offset

    def _sigma(self) -> Array:
        """The scale at each draw and level (N, L), whether fixed, sampled or integrated out."""
        sigma = self.record.sigma
        rows = self.record.equations
        count, levels, _ = self.shape
        if isinstance(sigma, str):
            sigma = draws_of(self.draws, sigma).reshape(count, -1)
        elif sigma is None:
            # The joint ALD integrates sigma out. Given the coefficients, it is inverse gamma. The
            # losses take those coefficients in an orthonormal basis of the design.
            rotated = self.record.curve @ self._coefficients @ rows.basis.to_gamma.T
            loss = np.array([[rows.losses(draw).sum()] for draw in rotated])
            sigma = loss / fixed_rng(count).standard_gamma(rows.weights.sum(), loss.shape)
        return np.broadcast_to(sigma, (count, levels))
