"""Where a new response stands in its row's distribution, which `QuantileLines` draws."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import NewRows
from pymc_quantile.engine.warning import warn
from pymc_quantile.prediction.checks import beyond_the_levels
from pymc_quantile.prediction.distribution import paired
from pymc_quantile.prediction.lines import QuantileLines
from pymc_quantile.prediction.predictor import Predictor


class Centiles(NamedTuple):
    """For a new response in each of n rows, on the formula's scale."""

    z: Array  # (L,)
    quantiles: Array  # (n, L): in order, before any censoring, and NaN where withheld
    rows: NewRows

    @classmethod
    def of(cls, predictor: Predictor, rows: NewRows) -> Centiles:
        """Where groups have effects, the doubt about a row's own widens its distribution."""
        found = cls(ndtri(predictor.layout.tau), predictor.quantiles(rows), rows)
        if not (predictor.effects and rows.membership):
            return found
        errors = predictor.errors(rows, of_spreads=False)
        shift_variance = np.mean(errors**2, axis=1, keepdims=True)
        median = found.latent(np.array([0.5]))
        as_fitted = QuantileLines(found.z).at(np.sort(predictor.latent(rows)), np.array([0.5]))
        median = np.where(np.isnan(median), as_fitted, median)  # It only centres the others.
        distance = predictor.effects.predictive_distances(
            found.quantiles - median, found.z, shift_variance, rows.membership
        )
        return found._replace(quantiles=median + np.sign(found.z) * distance)

    def latent(self, tau: Array) -> Array:
        """The quantiles at any levels. Shape (n, k)."""
        return QuantileLines(self.z).at(self.quantiles, tau)

    def observed(self, tau: Array) -> Array:
        return self.latent(tau).clip(self.rows.lower[:, None], self.rows.upper[:, None])

    def cdf(self, y: Array, or_equal: bool) -> Array:
        """The chance of a response below y, which has the shapes that `Fit.cdf` takes."""
        y, row = paired(y, len(self.quantiles))
        left = np.zeros(y.shape, int)
        for number, level in enumerate(self.quantiles.T):
            left[y >= level[row]] = min(number, len(self.z) - 2)
        low, high = self.quantiles[row, left], self.quantiles[row, left + 1]
        with np.errstate(divide="ignore", invalid="ignore"):
            z = self.z[left] + np.diff(self.z)[left] * (y - low) / (high - low)
        z = np.where((y == low) & (y == high), np.inf, z)  # The last line is flat, as in a heap.

        none, every = beyond_limits(self.rows, y, or_equal)
        guessed = ((y < low) | (y > high)) & np.isfinite(y + low + high) & ~none & ~every
        warn(beyond_the_levels(guessed))
        return np.select([np.isnan(self.rows.X[row, 0]), none, every], [np.nan, 0, 1], ndtr(z))


def beyond_limits(rows: NewRows, y: Array, or_equal: bool) -> tuple[Array, Array]:
    """Where the censoring limits leave no response below y, and where they leave every one."""
    y, row = paired(y, len(rows.X))
    lower, upper = rows.lower[row], rows.upper[row]
    return (y < lower, y >= upper) if or_equal else (y <= lower, y > upper)
