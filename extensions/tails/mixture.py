"""The far quantiles of a population whose rows have different tails, such as the days of a year.

Row i passes a value q with the chance S_i(q), which its threshold and Pareto law give. The
population's quantile solves `sum_i v_i S_i(q) = 1 - tau`, where v_i is the row's share.

That equation is solved once, at the posterior's centre. There q is some quantile of each row's own,
and to first order it moves as those quantiles do on average, when they are weighted by the rows'
densities at q. Each draw of q is that average, so it keeps the skew that the shape gives.

Solving the equation in every draw would be slower, and biased. Noise makes the rows look less alike
than they are, which pushes a mixture's tail outward, and a draw has such noise twice: the
estimate's and its own. The average has only the first. The two are about equal, so the effect of
the second is measured and subtracted.

A value's rarity for a row is log r, where the value is r times as rare as the row's threshold. All
values here are signed to rise outward, in either tail. In shapes, N counts draws, n rows and p
columns of the design.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

from pymc_quantile.engine.arrays import Array
from pymc_quantile.extensions.tails.draws import Excess
from pymc_quantile.extensions.tails.pareto import growth, rarity_of
from pymc_quantile.extensions.tails.posterior import rarity

# The average of the rows' quantiles is computed at this many shapes, and interpolated between them.
SHAPE_KNOTS = 25
# The bias is measured in this many draws, or in fewer if there are very many rows.
DRAWS_FOR_BIAS = 200
MAX_VALUES_FOR_BIAS = 5_000_000


class RowTails(NamedTuple):
    """The tails of a population's n rows, at one value of the parameters."""

    shares: Array  # (n,): each row's share of the population.
    threshold: Array  # (n,)
    scale: Array  # (n,)
    shape: float
    tail_share: float  # The chance that a row passes its own threshold.

    def rarities(self, value: float) -> Array:
        """The rarity (n,) of a value. Inside a row's threshold, its Pareto law is continued."""
        standardised = (value - self.threshold) / self.scale
        return rarity_of(standardised, self.shape).clip(np.log(self.tail_share))

    def densities(self, rarities: Array) -> Array:
        """Each row's part (n,) in the density of the population, over `tail_share`."""
        return self.shares * np.exp(-(1 + self.shape) * rarities) / self.scale

    def quantile(self, target: float) -> float:
        """The value that has the rarity `target` in the population as a whole."""
        of_rows = self.threshold + self.scale * growth(self.shape, target)
        margin = 1e-6 * self.scale.mean()

        def surplus(value: float) -> float:
            return self.shares @ np.exp(-self.rarities(value)) - np.exp(-target)

        return brentq(surplus, of_rows.min() - margin, of_rows.max() + margin, xtol=1e-6 * margin)

    def step_to_quantile(self, start: float, target: float) -> float:
        """The distance from a nearby value to `quantile(target)`, by one Newton step."""
        rarities = self.rarities(start)
        chance = self.shares @ np.exp(-rarities)
        if not chance:  # The value lies past the end of every row's tail.
            return 0.0
        return (np.log(chance) + target) * chance / self.densities(rarities).sum()


@dataclass(frozen=True, eq=False)
class TailMixture:
    """A population of distinct rows, with the posterior draws of their tails."""

    excess: Excess
    X: Array  # (n, p): the rows of the design.
    shares: Array  # (n,): each row's share of the population.

    @classmethod
    def of(cls, excess: Excess, X: Array, weights: Array) -> TailMixture:
        """The population of these weighted rows, of which the equal ones are merged."""
        distinct, position = np.unique(X, axis=0, return_inverse=True)
        return cls(excess, distinct, np.bincount(position.ravel(), weights) / weights.sum())

    def draws(self, tau: float) -> Array:
        """Draws (N,) of the population's quantile at level `tau`, with the response's own sign."""
        excess = self.excess
        target = float(rarity(np.array(tau), excess.level))
        rarities = self._centre.rarities(self._centre.quantile(target))
        densities = self._centre.densities(rarities)
        counts = densities > 0  # A row whose tail ends before the quantile does not count.
        weighted_rows = self.X[counts] * (densities[counts] / densities.sum())[:, None]

        shapes = np.linspace(excess.shape.min() - 0.01, excess.shape.max() + 0.01, SHAPE_KNOTS)
        at_knots = [growth(shape, rarities[counts]) @ weighted_rows for shape in shapes]
        scale_multiples = CubicSpline(shapes, at_knots)(excess.shape)
        threshold = excess.side * excess.threshold @ weighted_rows.sum(axis=0)
        averages = threshold + np.sum(scale_multiples * excess.scale, axis=1)
        return excess.side * (averages - self._bias(averages, target))

    def share_inside_thresholds(self, tau: float) -> float:
        """How much of the chance of passing the quantile at `tau` the Pareto laws do not describe.

        That is the part which lies inside the thresholds of the rows whose thresholds are farther
        out than the quantile, as those of a wet season may be.
        """
        target = float(rarity(np.array(tau), self.excess.level))
        rarities = self._centre.rarities(self._centre.quantile(target))
        return float(self.shares @ np.expm1(-rarities).clip(0) * np.exp(target))

    def _bias(self, averages: Array, target: float) -> float:
        """How far the exact quantile of a draw lies beyond its entry in `averages`, on average."""
        excess = self.excess
        count = np.clip(MAX_VALUES_FOR_BIAS // len(self.X), 10, DRAWS_FOR_BIAS)
        steps = []
        for draw in np.linspace(0, len(averages) - 1, count).astype(int):
            tails = self._tails(excess.threshold[draw], excess.scale[draw], excess.shape[draw])
            steps.append(tails.step_to_quantile(averages[draw], target))
        return float(np.mean(steps))

    @cached_property
    def _centre(self) -> RowTails:
        """The rows' tails at the centre of the posterior."""
        excess = self.excess
        threshold = excess.threshold.mean(axis=0)
        return self._tails(threshold, excess.scale.mean(axis=0), float(np.median(excess.shape)))

    def _tails(self, threshold: Array, scale: Array, shape: float) -> RowTails:
        """The rows' tails, given the coefficients (p,) of the threshold and of the scale."""
        excess = self.excess
        # A row that was not fitted may have no positive scale. Its tail then ends at its threshold.
        scales = (self.X @ scale).clip(1e-6 * excess.mean_row @ scale)
        tail_share = min(excess.level, 1 - excess.level)
        return RowTails(self.shares, excess.side * self.X @ threshold, scales, shape, tail_share)
