"""The posterior draws of a `Tail` fit, which give any quantile level beyond its threshold.

For a row x of the design, the threshold is x'threshold. The excess over it has a generalised Pareto
law, with the scale x'scale and one shape for all rows. So the quantile that is r times as rare as
the threshold lies x'scale (r^shape - 1) / shape beyond it. log(r) is called its rarity.

In shapes, N counts draws, L quantile levels, n rows, and p columns of the design. An argument of
the type `Scale` is no Pareto scale: it says whether to undo a transform of the response, such as
log(y), in the results.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.data.design import NewRows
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
from pymc_quantile.prediction.shortfall import (
    LAGUERRE_NODES,
    SHORTFALL_DRAWS,
    ExpectedShortfall,
    mean_over_nodes,
)

# Tail probabilities are computed for about this many rows times draws at once, to bound memory.
VALUES_PER_BLOCK = 500_000
# The sign of a new row's scale is checked in at most this many draws.
DRAWS_FOR_SCALE_CHECK = 100
# A new row has no usable scale if that is zero or less in more than this share of the draws.
MAX_SHARE_WITHOUT_SCALE = 0.05


def require_beyond(tau: Array, threshold: float, shown: float | None = None) -> None:
    """Raise a ValueError if any of the levels `tau` is less extreme than the level `threshold`.

    `shown` is the threshold's level as the user sees it. Where a falling transform of the response
    has mirrored it, the message mirrors the other levels too.
    """
    is_inside = side_of(threshold) * (tau - threshold) < 0
    if is_inside.any():
        levels = tau[is_inside] if shown in (None, threshold) else 1 - tau[is_inside]
        raise ValueError(
            f"Tail reaches only levels beyond its threshold, {shown or threshold}, unlike "
            f"{listing(levels.round(12))}. Fit those by ALD, or pass a milder threshold=."
        )


class Excess(NamedTuple):
    """N joint posterior draws of a threshold, and of the Pareto law of the excesses over it."""

    level: float  # The threshold's quantile level.
    mean_row: Array  # (p,): the weighted mean of the fitted rows of the design.
    threshold: Array  # (N, p): the coefficients of the threshold.
    scale: Array  # (N, p): the coefficients of the Pareto scale.
    shape: Array  # (N,): the Pareto shape, which is positive for a heavy tail.

    @classmethod
    def of(cls, layout: Layout, posterior: xr.Dataset) -> Excess | None:
        """Read the draws from a fit's posterior, or return None if it is not a `Tail` fit."""
        if layout.threshold is None or layout.mean_row is None:
            return None
        draws = (draws_of(posterior, name) for name in ("threshold", "scale", "shape"))
        return cls(layout.threshold, layout.mean_row, *draws)

    @property
    def side(self) -> int:
        """1 for an upper tail, and -1 for a lower one."""
        return side_of(self.level)

    def beta(self, tau: Array) -> Array:
        """Draws (N, L, p) of the quantile regression coefficients at the levels `tau`."""
        return coefficients(
            self.threshold, self.scale, self.shape, self.side, rarity(tau, self.level)
        )

    def estimate(self, tau: Array) -> Array:
        """The estimated coefficients (L, p): the mean threshold, plus a multiple of the mean scale.

        The multiple makes the estimate equal the posterior median at the mean row. The posterior
        mean of a far quantile would instead follow the few draws with the heaviest tails.
        """
        threshold = self.threshold.mean(axis=0)
        scale = self.scale.mean(axis=0)
        at_mean_row = self._replace(
            threshold=self.threshold @ self.mean_row[:, None],
            scale=self.scale @ self.mean_row[:, None],
        )
        median = np.median(at_mean_row.beta(tau), axis=0)
        return threshold + scale * (median - threshold @ self.mean_row) / (scale @ self.mean_row)

    def thinned(self, most: int) -> Excess:
        """An evenly spaced selection of at most `most` of the draws."""
        step = 1 + (len(self.shape) - 1) // most
        return self._replace(
            threshold=self.threshold[::step], scale=self.scale[::step], shape=self.shape[::step]
        )

    def bounds(self, X: Array, tau: Array, chance: Array | float) -> Array:
        """The lower and upper ends of percentile intervals, for the quantiles `tau` of rows `X`.

        Each end leaves the share `chance` of the draws outside it.
        """
        return percentile_ends(X, self.beta(tau), chance)

    def lacks_scale(self, X: Array) -> Array:
        """A mask (n,) of the rows of `X` whose Pareto scale may well not be positive."""
        scale = self.thinned(DRAWS_FOR_SCALE_CHECK).scale
        is_lacking = np.empty(len(X), bool)
        for block in row_blocks(len(X)):
            is_lacking[block] = np.mean(X[block] @ scale.T <= 0, axis=1) > MAX_SHARE_WITHOUT_SCALE
        return is_lacking

    def require_reach(self, tau: Array, scale: Scale) -> None:
        """Raise a ValueError if any level of `tau` is less extreme than the threshold.

        The message gives the levels on the user's `scale` of the response.
        """
        require_beyond(tau, self.level, scale.levels(np.array([self.level]))[0])

    def shortfall(
        self, rows: NewRows, tau: float, scale: Scale, chance: float
    ) -> ExpectedShortfall:
        """The expected shortfall of some rows: their mean response beyond the quantile `tau`.

        It is on the user's `scale` of the response. Each end of its interval leaves the share
        `chance` of the draws outside.
        """
        excess = self if scale.response is None else self.thinned(SHORTFALL_DRAWS)
        X = rows.X
        shape = excess.shape
        tau_rarity = rarity(np.array(tau), excess.level)

        def draws_at(block: slice) -> Array:
            threshold = X[block] @ excess.threshold.T + rows.offset[block, None]
            signed_scale = excess.side * X[block] @ excess.scale.T
            if scale.response is not None:
                # Once the response's transform is undone there is no formula for the mean, so it is
                # found by Gauss-Laguerre quadrature over the rarer quantiles.
                steps = growth(shape[:, None], tau_rarity + LAGUERRE_NODES)
                return mean_over_nodes(
                    scale.shown(threshold[..., None] + signed_scale[..., None] * steps)
                )
            # Past the quantile, the mean excess is r^shape / (1 - shape) scales, if shape < 1.
            past_quantile = np.exp(shape * tau_rarity) / (1 - shape).clip(1e-9)
            mean_excess = growth(shape, tau_rarity) + past_quantile
            return threshold + signed_scale * np.where(shape < 1, mean_excess, np.inf)

        return ExpectedShortfall.of_draws(
            draws_at, len(X), len(shape) * len(LAGUERRE_NODES), chance
        )

    def cdf(self, X: Array, y: Array) -> Array:
        """The predictive chance of a response below `y`, which is broadcast against the rows `X`.

        A value that does not pass its row's threshold gives NaN, and a warning.
        """
        y, row = paired(y, len(X))
        beyond = self.beyond(X[row.ravel()], y.ravel()).reshape(y.shape)
        is_complete = ~np.isnan(y + X[row, 0])
        warn(inside_threshold(np.isnan(beyond) & is_complete))
        return 1 - beyond if self.side > 0 else beyond

    def beyond(self, X: Array, y: Array) -> Array:
        """Each row's predictive chance (n,) of a response more extreme than its value in `y`.

        It is NaN where that value does not pass the row's mean threshold.
        """
        tail_share = min(self.level, 1 - self.level)
        chances = np.empty(len(X))
        for block in row_blocks(len(X), 1 + VALUES_PER_BLOCK // len(self.shape)):
            excess = self.side * (y[block, None] - X[block] @ self.threshold.T)
            standardised = excess / (X[block] @ self.scale.T).clip(1e-300)
            # Some draws of the threshold may lie beyond y. The clip keeps their chance at most one.
            by_draw = tail_share * np.exp(
                -rarity_of(standardised, self.shape).clip(np.log(tail_share))
            )
            chances[block] = np.where(excess.mean(axis=1) >= 0, by_draw.mean(axis=1), np.nan)
        return chances
