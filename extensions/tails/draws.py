"""The draws of a `Tail` fit, which give any level beyond its threshold."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.levels import side_of
from pymc_quantile.engine.stack import draws_of
from pymc_quantile.engine.warning import warn
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.tails.pareto import growth, rarity_of
from pymc_quantile.extensions.tails.posterior import coefficients, rarity
from pymc_quantile.inference.layout import Layout
from pymc_quantile.inference.percentiles import percentile_ends
from pymc_quantile.prediction.checks import inside_threshold
from pymc_quantile.prediction.distribution import paired
from pymc_quantile.prediction.scale import Scale
from pymc_quantile.prediction.shortfall import DRAWS, NODES, ExpectedShortfall, mean_over_nodes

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


class Excess(NamedTuple):
    """N joint draws of a threshold, and of the Pareto law of the excesses over it."""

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

    def require_reach(self, tau: Array, scale: Scale) -> None:
        """Raise a ValueError, with levels on the user's `scale`, if any is inside the threshold."""
        require_beyond(tau, self.level, scale.levels(np.array([self.level]))[0])

    def shortfall(self, X: Array, tau: float, scale: Scale, chance: float) -> ExpectedShortfall:
        """The mean beyond the level `tau` at rows X (n, p). Each end leaves `chance` outside."""
        excess = self if scale.response is None else self.thinned(DRAWS)
        shape = excess.shape
        rare = rarity(np.array(tau), excess.level)

        def at(some: slice) -> Array:
            threshold = X[some] @ excess.threshold.T
            size = excess.side * X[some] @ excess.scale.T
            if scale.response is not None:
                steps = growth(shape[:, None], rare + NODES)
                return mean_over_nodes(scale.shown(threshold[..., None] + size[..., None] * steps))
            mean = growth(shape, rare) + np.exp(shape * rare) / (1 - shape).clip(1e-9)
            return threshold + size * np.where(shape < 1, mean, np.inf)

        return ExpectedShortfall.of_draws(at, len(X), len(shape) * len(NODES), chance)

    def cdf(self, X: Array, y: Array) -> Array:
        """The chance of a response below y, which has any of the shapes that `Fit.cdf` takes."""
        y, row = paired(y, len(X))
        beyond = self.beyond(X[row.ravel()], y.ravel()).reshape(y.shape)
        warn(inside_threshold(np.isnan(beyond) & ~np.isnan(y + X[row, 0])))
        return 1 - beyond if self.side > 0 else beyond

    def beyond(self, X: Array, y: Array) -> Array:
        """The predictive chance of a response beyond y (n,). NaN inside the threshold."""
        found, share = np.empty(len(X)), min(self.level, 1 - self.level)
        for some in row_blocks(len(X), 1 + CELLS // len(self.shape)):
            excess = self.side * (y[some, None] - X[some] @ self.threshold.T)
            standard = excess / (X[some] @ self.scale.T).clip(1e-300)
            chance = share * np.exp(-rarity_of(standard, self.shape).clip(np.log(share)))
            found[some] = np.where(excess.mean(axis=1) >= 0, chance.mean(axis=1), np.nan)
        return found
