"""The predictive distribution of a new response, from a fit that has only some quantile levels.

Each row's fitted quantiles are joined by straight lines against the normal score z = Phi^-1(tau).
The lines give the quantile at any level, and read backwards they give a response's centile. There
are n rows and L fitted levels. Values are on the formula's scale, so they are logs for `log(y)`.
"""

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
    """The distribution of a new response in each of n rows, as given by L of its quantiles."""

    z: Array  # (L,): the normal scores of the fitted levels.
    quantiles: Array  # (n, L): sorted and uncensored, with NaN where the fit gives no estimate.
    rows: NewRows

    @classmethod
    def of(cls, predictor: Predictor, rows: NewRows) -> Centiles:
        """A fit's distributions for these rows, widened by any uncertainty about group effects."""
        centiles = cls(ndtri(predictor.layout.tau), predictor.predictive_quantiles(rows), rows)
        if not (predictor.effects and rows.membership):
            return centiles

        standard_errors = predictor.errors(rows, of_spreads=False)
        shift_variance = np.mean(standard_errors**2, axis=1, keepdims=True)
        half = np.array([0.5])
        median = centiles.latent(half)
        # The median only centres the other quantiles, so it serves even if a warning has ruled out
        # reporting it.
        raw_median = QuantileLines(centiles.z).at(np.sort(predictor.latent(rows)), half)
        median = np.where(np.isnan(median), raw_median, median)
        distance = predictor.effects.predictive_distances(
            centiles.quantiles - median, centiles.z, shift_variance, rows.membership
        )
        return centiles._replace(quantiles=median + np.sign(centiles.z) * distance)

    def latent(self, tau: Array) -> Array:
        """The quantiles (n, k) at any k levels, before censoring."""
        return QuantileLines(self.z).at(self.quantiles, tau)

    def observed(self, tau: Array) -> Array:
        """The quantiles (n, k) at any k levels, clipped to each row's censoring limits."""
        return self.latent(tau).clip(self.rows.lower[:, None], self.rows.upper[:, None])

    def cdf(self, y: Array, or_equal: bool) -> Array:
        """The chance of a response below y, or at or below it if `or_equal`.

        `y` is one number, one for each row, or a grid of shape (1, k) or (n, k).
        """
        y, row = paired(y, len(self.quantiles))
        left = np.zeros(y.shape, int)  # The fitted level at which the line through each y starts.
        for position, quantile in enumerate(self.quantiles.T):
            left[y >= quantile[row]] = min(position, len(self.z) - 2)
        low = self.quantiles[row, left]
        high = self.quantiles[row, left + 1]
        with np.errstate(divide="ignore", invalid="ignore"):
            z = self.z[left] + np.diff(self.z)[left] * (y - low) / (high - low)
        # The last line is flat if its quantiles are tied, and no response then lies above them.
        z = np.where((y == low) & (y == high), np.inf, z)

        none_below, all_below = beyond_limits(self.rows, y, or_equal)
        is_outside = ((y < low) | (y > high)) & np.isfinite(y + low + high)
        warn(beyond_the_levels(is_outside & ~none_below & ~all_below))
        is_incomplete = np.isnan(self.rows.X[row, 0])
        return np.select([is_incomplete, none_below, all_below], [np.nan, 0, 1], ndtr(z))


def beyond_limits(rows: NewRows, y: Array, or_equal: bool) -> tuple[Array, Array]:
    """Two masks: where the censoring limits put no response below y, and where they put all.

    If `or_equal`, a response that equals y counts as below it.
    """
    y, row = paired(y, len(rows.X))
    lower = rows.lower[row]
    upper = rows.upper[row]
    if or_equal:
        return y < lower, y >= upper
    return y <= lower, y > upper


def less_offset(y: Array, rows: NewRows) -> Array:
    """Some values y, paired with the rows as in `Centiles.cdf`, less those rows' offsets."""
    y, row = paired(y, len(rows.X))
    return y - rows.offset[row]
