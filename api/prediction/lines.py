"""Interpolate a row's whole distribution from its quantiles at a few fitted levels.

Against the normal score z = Phi^-1(tau), the quantiles of a normal response lie on one straight
line, and those of other responses lie near one. So neighbouring quantiles are joined by straight
lines in z, and the two outer lines are extended beyond the fitted levels.

There are n rows, L fitted levels, k levels to interpolate at, and d posterior draws. A quantile
is NaN where the fit gives no estimate of it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.levels import DIGITS
from pymc_quantile.engine.wording import listing

# Two levels show no skew, and so give no sign of how far a straight line may be from the truth.
MIN_LEVELS = 3
# If the levels span less than this, most simulated responses would be a guess at the tails.
MIN_LEVEL_SPAN = 0.5
# The curvature that three levels may hide, as a share of the slope. The quantiles of Laplace
# errors bend about this much, although three symmetric levels of them lie on a straight line.
UNSEEN_BEND = 0.25


def require_enough_levels(tau: Array, purpose: str) -> None:
    """Raise unless there are enough levels to interpolate. `purpose` is, say, "To simulate"."""
    if len(tau) < MIN_LEVELS:
        raise ValueError(
            f"The fitted levels are {listing(tau)}, which do not give a whole distribution. "
            f"{purpose}, fit three or more, such as quantiles=[0.1, 0.5, 0.9], or use LID."
        )


def spans_enough(tau: Array) -> bool:
    """Whether the levels span at least half of the distribution, as the quartiles do."""
    return bool(np.ptp(tau).round(DIGITS) >= MIN_LEVEL_SPAN)


def require_wide_levels(tau: Array) -> None:
    """Raise if most simulated responses would fall beyond the outer levels."""
    if not spans_enough(tau):
        raise ValueError(
            f"The levels run from {tau.min()} to {tau.max()}, so {1 - np.ptp(tau):.0%} of "
            "simulated responses would lie beyond them, and be a guess. Add levels farther out on "
            "both sides, such as 0.05 and 0.95."
        )


def in_order(quantiles: Array) -> Array:
    """Sort quantiles along the last axis. A NaN keeps its place, and the rest sort around it."""
    ordered = np.sort(quantiles)
    missing = np.isnan(quantiles)
    if not missing.any():
        return ordered
    result = quantiles.copy()
    result[~missing] = ordered[~np.isnan(ordered)]
    return result


def among_missing(quantiles: Array, y: Array, row: Array) -> Array:
    """Mark the values y that fall in a gap which NaNs leave in the sorted quantiles (n, L).

    `row` has the row number of each value. A gap runs from the known quantile below a NaN to the
    known one above it, and has no end on a side where none is known.
    """
    in_gap = np.zeros(np.shape(y), bool)
    known_below = np.fmax.accumulate(quantiles, axis=1)
    known_above = np.fmin.accumulate(quantiles[:, ::-1], axis=1)[:, ::-1]
    for level in np.flatnonzero(np.isnan(quantiles).any(axis=0)):
        outside = (y <= known_below[row, level]) | (y >= known_above[row, level])
        in_gap |= np.isnan(quantiles[row, level]) & ~outside
    return in_gap


class QuantileLines(NamedTuple):
    """Linear interpolation between fitted quantile levels, on the scale of normal scores."""

    z: Array  # (L,): the normal scores of the fitted levels, in increasing order.

    @classmethod
    def of(cls, tau: Array) -> QuantileLines:
        return cls(ndtri(np.sort(tau)))

    def place(self, z: Array) -> tuple[Array, Array]:
        """Locate normal scores: the fitted level that starts each one's line, and the share along.

        The share is 0 at that level and 1 at the next. It leaves [0, 1] beyond the outer levels.
        """
        left = (np.searchsorted(self.z, z) - 1).clip(0, len(self.z) - 2)
        return left, (z - self.z[left]) / np.diff(self.z)[left]

    def at(self, quantiles: Array, tau: Array) -> Array:
        """Interpolate sorted quantiles (n, L) at the k levels `tau`. Shape (n, k)."""
        if len(self.z) == 1:
            return np.repeat(quantiles, len(tau), axis=1)
        left, share = self.place(ndtri(tau))
        # Exactly at a fitted level, both ends are that level, since its neighbour may be NaN.
        low = quantiles[:, left + (share == 1)]
        high = quantiles[:, left + (share != 0)]
        return (1 - share) * low + share * high

    def depends_on(self, marked: Array, tau: Array) -> Array:
        """Mark the interpolated quantiles (n, k) that use any `marked` fitted quantile (n, L)."""
        return np.isnan(self.at(np.where(marked, np.nan, 0), tau))

    def variance(self, at_levels: Array, halfway: Array, tau: Array) -> Array:
        """The sampling variance (n, k) of the interpolated quantiles at the levels `tau`.

        The variance is quadratic along each line, so three values fix it: those `at_levels`
        (n, L) at the line's two ends, and the one `halfway` (n, L - 1) between them.
        """
        left, share = self.place(ndtri(tau))
        from_ends = (1 - 2 * share) * (
            (1 - share) * at_levels[:, left] - share * at_levels[:, left + 1]
        )
        return (from_ends + 4 * share * (1 - share) * halfway[:, left]).clip(0)

    def interpolation_error(self, quantiles: Array, tau: Array) -> Array:
        """Roughly how far the lines lie from the true quantiles at the levels `tau`: (n, k).

        On the line from z0 to z1, the error is |(z - z0) (z - z1)| times a curvature. That is the
        larger second divided difference at the line's two ends, with an allowance for curvature
        that few levels cannot show.
        """
        z = ndtri(tau)
        left, _ = self.place(z)
        slopes = np.diff(quantiles) / np.diff(self.z)
        second_differences = np.nan_to_num(np.abs(np.diff(slopes))) / (self.z[2:] - self.z[:-2])
        visible = np.maximum(
            second_differences[:, (left - 1).clip(0)],
            second_differences[:, left.clip(max=len(self.z) - 3)],
        )
        hidden = UNSEEN_BEND / (len(self.z) - 2) * np.nan_to_num(slopes[:, left])
        return np.abs((z - self.z[left]) * (z - self.z[left + 1])) * np.hypot(visible, hidden)

    def responses(self, quantiles: Array, rng: np.random.Generator) -> Array:
        """Simulate responses (d, n) from draws of the quantiles (d, L, n), sorting any that cross.

        Each response is the height of its lines at a standard normal z.
        """
        by_row = quantiles.transpose(0, 2, 1).copy()
        crossed = (quantiles[:, 1:] < quantiles[:, :-1]).any(axis=1)
        by_row[crossed] = in_order(by_row[crossed])
        left, share = self.place(rng.standard_normal(crossed.shape))
        low = np.take_along_axis(by_row, left[..., None], 2)[..., 0]
        high = np.take_along_axis(by_row, left[..., None] + 1, 2)[..., 0]
        return low + share * (high - low)
