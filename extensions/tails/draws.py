"""The draws of a `Tail` fit, which give any level beyond its threshold."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.stack import draws_of
from pymc_quantile.engine.threads import in_parallel
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.tails.exceedances import side_of
from pymc_quantile.extensions.tails.pareto import rarity_of
from pymc_quantile.extensions.tails.posterior import coefficients, rarity
from pymc_quantile.inference.layout import Layout

CELLS = 500_000  # Rows times draws, in one chunk.
CHECKED = 100  # Draws.
UNSEEN_SCALE = 0.05  # The share of draws in which a new row's scale may be negative.


def require_beyond(tau: Array, threshold: float, shown: float | None = None) -> None:
    """`shown` is the threshold on the user's scale, if that differs."""
    if (inside := side_of(threshold) * (tau - threshold) < 0).any():
        levels = tau[inside] if shown in (None, threshold) else 1 - tau[inside]
        raise ValueError(
            f"Tail reaches only levels beyond its threshold, {shown or threshold:.4g}, unlike "
            f"{listing(levels.round(12))}. Fit those by ALD, or pass a milder threshold=."
        )


def rank_of(chance: Array, count: int) -> Array:
    """The place among so many sorted draws that leaves this chance below it."""
    return np.round(chance * (count - 1)).astype(int)


def percentile_ends(X: Array, beta: Array, chance: Array | float) -> Array:
    """For rows X (n, p), the ends that leave this `chance` of draws (N, L, p) on either side.

    Shape (2, n, L).
    """
    count, levels, _ = beta.shape
    found, ranks = np.empty((2, len(X), levels)), rank_of(np.resize(chance, levels), count)

    def fill(some: slice) -> None:
        for j, rank in enumerate(ranks):
            found[:, some, j] = np.sort(X[some] @ beta[:, j].T)[:, [rank, -1 - rank]].T

    in_parallel(fill, row_blocks(len(X), 1 + CELLS // count))
    return found


class Excess(NamedTuple):
    """N joint draws."""

    level: float  # That of the threshold.
    mean_row: Array  # (p,)
    threshold: Array  # (N, p)
    scale: Array  # (N, p)
    shape: Array  # (N,)

    @classmethod
    def of(cls, layout: Layout, posterior: xr.Dataset) -> Excess | None:
        """None for any other fit."""
        if layout.threshold is None or layout.mean_row is None:
            return None
        draws = (draws_of(posterior, name) for name in cls._fields[2:])
        return cls(layout.threshold, layout.mean_row, *draws)

    @property
    def side(self) -> int:
        return side_of(self.level)

    def beta(self, tau: Array) -> Array:
        """Shape (N, L, p)."""
        return coefficients(
            self.threshold, self.scale, self.shape, self.side, rarity(tau, self.level)
        )

    def estimate(self, tau: Array) -> Array:
        """The mean threshold, and as many mean scales as give the median at the mean row. (L, p).

        A far level's posterior mean would follow its few heaviest draws.
        """
        threshold, scale = self.threshold.mean(axis=0), self.scale.mean(axis=0)
        own = self._replace(
            threshold=self.threshold @ self.mean_row[:, None],
            scale=self.scale @ self.mean_row[:, None],
        )
        median = np.median(own.beta(tau), axis=0)
        return threshold + scale * (median - threshold @ self.mean_row) / (scale @ self.mean_row)

    def thinned(self, most: int) -> Excess:
        step = 1 + (len(self.shape) - 1) // most
        return self._replace(**{name: getattr(self, name)[::step] for name in self._fields[2:]})

    def bounds(self, X: Array, tau: Array, chance: Array | float) -> Array:
        """`percentile_ends` at any levels beyond the threshold."""
        return percentile_ends(X, self.beta(tau), chance)

    def lacks_scale(self, X: Array) -> Array:
        """Which rows have a scale that may well not be positive."""
        scale, found = self.thinned(CHECKED).scale, np.empty(len(X), bool)
        for some in row_blocks(len(X)):
            found[some] = np.mean(X[some] @ scale.T <= 0, axis=1) > UNSEEN_SCALE
        return found

    def beyond(self, X: Array, y: Array) -> Array:
        """The predictive chance of a response beyond y (n,). NaN inside the threshold."""
        found, share = np.empty(len(X)), min(self.level, 1 - self.level)
        for some in row_blocks(len(X), 1 + CELLS // len(self.shape)):
            excess = self.side * (y[some, None] - X[some] @ self.threshold.T)
            standard = excess / (X[some] @ self.scale.T).clip(1e-300)
            chance = share * np.exp(-rarity_of(standard, self.shape).clip(np.log(share)))
            found[some] = np.where(excess.mean(axis=1) >= 0, chance.mean(axis=1), np.nan)
        return found


def estimate_of(layout: Layout, posterior: xr.Dataset) -> Array:
    """Any fit's estimate of beta, which is its posterior mean but for ties and tails. (L, p)."""
    if layout.classical is not None:
        return layout.classical
    excess = Excess.of(layout, posterior)
    return excess.estimate(layout.tau) if excess else draws_of(posterior, "beta").mean(axis=0)
