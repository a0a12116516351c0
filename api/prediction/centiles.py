"""Where a new response stands in its row's distribution, which `Lines` draws."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr, ndtri

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import NewRows
from pymc_quantile.engine.warning import warn
from pymc_quantile.extensions.tails.draws import Excess
from pymc_quantile.prediction.checks import beyond_the_levels, inside_threshold
from pymc_quantile.prediction.distribution import paired
from pymc_quantile.prediction.lines import Lines
from pymc_quantile.prediction.predictor import Predictor

NODES, ROUNDS = 7, 6  # Of the quadrature over a spread, and of the search for a quantile.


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
        of_shift = np.mean(predictor.errors(rows, of_spreads=False) ** 2, axis=1, keepdims=True)
        effects, median = predictor.effects, found.latent(np.array([0.5]))
        as_fitted = Lines(found.z).at(np.sort(predictor.latent(rows)), np.array([0.5]))
        median = np.where(np.isnan(median), as_fitted, median)  # It only centres the others.
        of_spread = np.add(*effects.spreads.doubt(effects.fitted, rows.membership))
        distance = _blurred(found.quantiles - median, np.abs(found.z), of_shift, of_spread[:, None])
        return found._replace(quantiles=median + np.sign(found.z) * distance)

    def latent(self, tau: Array) -> Array:
        """The quantiles at any levels. Shape (n, k)."""
        return Lines(self.z).at(self.quantiles, tau)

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


def _blurred(distance: Array, z: Array, of_shift: Array, of_spread: Array) -> Array:
    """How far each quantile lies from the median, once a shift and a spread are in doubt. (n, L).

    The shift is normal and the spread lognormal, with these variances (n, 1). The result is exact
    for normal errors, and close for skewed ones.
    """
    found, outer = np.sqrt(distance**2 + z**2 * of_shift), z > 0
    if not of_spread.any():
        return found
    nodes, weights = hermegauss(NODES)
    spreads = np.exp(np.multiply.outer(nodes, np.sqrt(of_spread)) - of_spread / 2)
    sds = np.sqrt((spreads * distance[:, outer] / z[outer]) ** 2 + of_shift)
    for _ in range(ROUNDS):
        beyond = np.tensordot(weights / weights.sum(), ndtr(-found[:, outer] / sds), 1)
        found[:, outer] *= z[outer] / -ndtri(beyond)
    return found


def tail_cdf(excess: Excess, X: Array, y: Array) -> Array:
    """As `Centiles.cdf`, from the law of a tail."""
    y, row = paired(y, len(X))
    beyond = excess.beyond(X[row.ravel()], y.ravel()).reshape(y.shape)
    warn(inside_threshold(np.isnan(beyond) & ~np.isnan(y + X[row, 0])))
    return 1 - beyond if excess.side > 0 else beyond


def beyond_limits(rows: NewRows, y: Array, or_equal: bool) -> tuple[Array, Array]:
    """Where the censoring limits leave no response below y, and where they leave every one."""
    y, row = paired(y, len(rows.X))
    lower, upper = rows.lower[row], rows.upper[row]
    return (y < lower, y >= upper) if or_equal else (y <= lower, y > upper)
