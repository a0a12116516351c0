"""A row's whole distribution from a few of its quantiles, joined by lines on the normal scale.

Against z = Phi^-1(tau), the quantiles of a normal response lie on one line, and others near one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.levels import DIGITS
from pymc_quantile.engine.wording import listing

LEAST_LEVELS = 3  # Two show no skew, and so nothing of how far a line may be from the truth.
LEAST_SPAN = 0.5  # Levels that span less leave most simulated responses to a guess at the tails.
UNSEEN_BEND = 0.25  # Over the slope. Laplace errors bend about so, unseen by three even levels.


def require_enough_levels(tau: Array, purpose: str) -> None:
    if len(tau) < LEAST_LEVELS:
        raise ValueError(
            f"The fitted levels are {listing(tau)}, which do not give a whole distribution. "
            f"{purpose}, fit three or more, such as quantiles=[0.1, 0.5, 0.9], or use LID."
        )


def spans_enough(tau: Array) -> bool:
    """Whether the levels describe at least as much of the distribution as its quartiles do."""
    return bool(np.ptp(tau).round(DIGITS) >= LEAST_SPAN)


def require_wide_levels(tau: Array) -> None:
    if not spans_enough(tau):
        raise ValueError(
            f"The levels run from {tau.min():g} to {tau.max():g}, so {1 - np.ptp(tau):.0%} of "
            "simulated responses would lie beyond them, and be a guess. Add levels farther out on "
            "both sides, such as 0.05 and 0.95."
        )


def in_order(quantiles: Array) -> Array:
    """Sorted along the last axis. A NaN keeps its place, and the rest are sorted around it."""
    ordered = np.sort(quantiles)
    if not (missing := np.isnan(quantiles)).any():
        return ordered
    result = quantiles.copy()
    result[~missing] = ordered[~np.isnan(ordered)]
    return result


def among_missing(quantiles: Array, y: Array, row: Array) -> Array:
    """Which values lie in a stretch of their `row` where a sorted quantile (n, L) is NaN.

    Such a stretch runs from the known quantile below to the known one above, or has no end.
    """
    found = np.zeros(np.shape(y), bool)
    below = np.fmax.accumulate(quantiles, axis=1)
    above = np.fmin.accumulate(quantiles[:, ::-1], axis=1)[:, ::-1]
    for level in np.flatnonzero(np.isnan(quantiles).any(axis=0)):
        outside = (y <= below[row, level]) | (y >= above[row, level])
        found |= np.isnan(quantiles[row, level]) & ~outside
    return found


class QuantileLines(NamedTuple):
    """The outer lines go on beyond the fitted levels."""

    z: Array  # (L,), rising

    @classmethod
    def of(cls, tau: Array) -> QuantileLines:
        return cls(ndtri(np.sort(tau)))

    def place(self, z: Array) -> tuple[Array, Array]:
        """The level at the left of each z's line, and how far along that line z is."""
        left = (np.searchsorted(self.z, z) - 1).clip(0, len(self.z) - 2)
        return left, (z - self.z[left]) / np.diff(self.z)[left]

    def at(self, quantiles: Array, tau: Array) -> Array:
        """From sorted quantiles (n, L), to those at k other levels. Shape (n, k)."""
        if len(self.z) == 1:
            return np.repeat(quantiles, len(tau), axis=1)
        left, share = self.place(ndtri(tau))
        # A fitted level owes nothing to its neighbour, which may be NaN.
        low, high = quantiles[:, left + (share == 1)], quantiles[:, left + (share != 0)]
        return (1 - share) * low + share * high

    def resting_on(self, marked: Array, tau: Array) -> Array:
        """Where `at` uses a quantile that is marked. (n, L) -> (n, k)."""
        return np.isnan(self.at(np.where(marked, np.nan, 0), tau))

    def variance(self, at_levels: Array, halfway: Array, tau: Array) -> Array:
        """That of `at`, which is a parabola along each line. (n, L), (n, L - 1) -> (n, k)."""
        left, s = self.place(ndtri(tau))
        ends = (1 - 2 * s) * ((1 - s) * at_levels[:, left] - s * at_levels[:, left + 1])
        return (ends + 4 * s * (1 - s) * halfway[:, left]).clip(0)

    def miss(self, quantiles: Array, tau: Array) -> Array:
        """About how far `at` lies from the true curve: (z - left) (z - right) times its bend.

        The bend is the larger second divided difference at the line's two ends, with an allowance
        for what few levels cannot show.
        """
        z = ndtri(tau)
        left, slopes = self.place(z)[0], np.diff(quantiles) / np.diff(self.z)
        bends = np.nan_to_num(np.abs(np.diff(slopes))) / (self.z[2:] - self.z[:-2])
        seen = np.maximum(bends[:, (left - 1).clip(0)], bends[:, left.clip(max=len(self.z) - 3)])
        bend = np.hypot(seen, UNSEEN_BEND / (len(self.z) - 2) * np.nan_to_num(slopes[:, left]))
        return np.abs((z - self.z[left]) * (z - self.z[left + 1])) * bend

    def responses(self, quantiles: Array, rng: np.random.Generator) -> Array:
        """One for each draw and row, from quantiles in any order. (d, L, n) -> (d, n)."""
        by_row = quantiles.transpose(0, 2, 1).copy()
        crossed = (quantiles[:, 1:] < quantiles[:, :-1]).any(axis=1)
        by_row[crossed] = in_order(by_row[crossed])
        left, share = self.place(rng.standard_normal(crossed.shape))
        low, high = (np.take_along_axis(by_row, left[..., None] + k, 2)[..., 0] for k in (0, 1))
        return low + share * (high - low)
