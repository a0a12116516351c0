"""The default law: the quantile is a quadratic spline in z = Phi^-1(tau).

On a grid of levels the density has steps, and the log likelihood is rough with a variance that
grows as sqrt(n). In the limit of a fine grid the density is phi(z) / Q'(z), which is continuous
when the slope Q' is linear between knots. With equal slopes the law is normal.
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.special import ndtr, ndtri

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import compiled

LOG_ROOT = np.log(2 * np.pi) / 2
WILD = 1e-6  # The share of each tail that falls as 1 / y^2, so that an outlier has little pull.


class Spline(NamedTuple):
    """A row's summaries are its quantile at the first knot, then the slope Q'(z) at each knot.

    At a distance t beyond an outer knot, the slope is exp(growth * t) times that knot's. So a
    tail is normal where `growth` is near zero, and lognormal otherwise.
    """

    knots: Array  # (K,): equally spaced, and symmetric about zero
    growth: Array  # (2,): of the lower tail, and of the upper
    hazard: float  # phi(z) / (1 - Phi(z)) at the last knot

    @classmethod
    def of(cls, count: int, rows: int) -> "Spline":
        """Knots that leave sqrt(n) / 2 rows in each tail."""
        mass = min(0.5 / np.sqrt(rows), 0.1)
        end = -ndtri(mass)
        hazard = float(np.exp(-end * end / 2 - LOG_ROOT) / mass)
        return cls(np.linspace(-end, end, count), np.full(2, 0.2), hazard)

    @compiled
    def log_densities(self, summaries: Array, y: Array) -> Array:
        """(n, K + 1), (n,) -> (n,). It is -inf in a row that has a slope of zero or less."""
        result = np.empty(len(y))
        for i in range(len(y)):
            passed, past, slope, z = self.place(summaries, i, y[i])
            if passed < 0:
                result[i] = -np.inf
            elif 0 < passed < len(self.knots):
                result[i] = -z * z / 2 - np.log(slope) - LOG_ROOT
            else:
                tame, wild = self.in_tail(abs(past) / slope, self.growth[min(passed, 1)])
                result[i] = np.logaddexp(tame, wild) - np.log(slope) - LOG_ROOT
        return result

    @compiled
    def scores(self, summaries: Array, y: Array) -> Array:
        """The gradient of each row's log density in its summaries; zero where it has none."""
        result, step = np.zeros_like(summaries), self.knots[1] - self.knots[0]
        for i in range(len(y)):
            passed, past, slope, z = self.place(summaries, i, y[i])
            if passed < 0:
                continue
            # `pull` is the derivative for the quantile at y, which every earlier slope raises.
            if 0 < passed < len(self.knots):
                share = (z - self.knots[passed - 1]) / step
                bend = (summaries[i, passed + 1] - summaries[i, passed]) / step
                pull = (z + bend / slope) / slope
                result[i, passed] = pull * step * share * (1 - share / 2) - (1 - share) / slope
                result[i, passed + 1] = pull * step * share**2 / 2 - share / slope
            else:
                t, growth = abs(past) / slope, self.growth[min(passed, 1)]
                tame, wild = self.in_tail(t, growth)
                wild = 1 / (1 + np.exp(tame - wild))
                fall = (abs(z) + np.log1p(growth * t) / growth + growth) / (1 + growth * t)
                fall = (1 - wild) * fall + wild * 2 * self.hazard / (1 + self.hazard * t)
                pull, result[i, max(passed, 1)] = np.sign(z) * fall / slope, (fall * t - 1) / slope
            result[i, 0] = pull
            for k in range(1, len(self.knots)):
                part = pull * step / 2 * (k < passed)
                result[i, k] += part
                result[i, k + 1] += part
        return result

    @compiled
    def place(self, summaries: Array, i: int, y: float) -> tuple[int, float, float, float]:
        """How many knots y has passed, and how far it is past the last; the slope and z there.

        Beyond the outer knots, the slope and z are those knots'. A row out of order has passed -1.
        """
        step, last = self.knots[1] - self.knots[0], len(self.knots)
        ahead, least = y - summaries[i, 0], summaries[i, last]
        passed, past = 0, ahead
        for k in range(1, last):  # Without a branch, which would be mispredicted.
            least = min(least, summaries[i, k])
            passed, past = (k, ahead) if ahead >= 0 else (passed, past)
            ahead -= step * (summaries[i, k] + summaries[i, k + 1]) / 2
        if not least > 0:
            return -1, 0.0, 0.0, 0.0
        if passed == 0:
            return 0, past, summaries[i, 1], self.knots[0]
        if ahead >= 0:
            return last, ahead, summaries[i, last], self.knots[-1]
        start, end = summaries[i, passed], summaries[i, passed + 1]
        slope = np.sqrt(start * start + 2 * past * (end - start) / step)
        return passed, past, slope, self.knots[passed - 1] + 2 * past / (start + slope)

    @compiled
    def in_tail(self, t: float, growth: float) -> tuple[float, float]:
        """The logs of the tail's two parts, t slopes beyond its knot."""
        stretch, end = np.log1p(growth * t), self.knots[-1]
        tame = np.log1p(-WILD) - (end + stretch / growth) ** 2 / 2 - stretch
        return tame, np.log(WILD) - end * end / 2 - 2 * np.log1p(self.hazard * t)

    def tensor(self, summaries: Any, y: Any) -> Any:
        """`log_densities` in PyTensor."""
        z, slope, t, growth = self._locate(summaries, y, pt)
        stretch = pt.log1p(growth * t)
        tame = np.log1p(-WILD) - (abs(z) + stretch / growth) ** 2 / 2 - stretch
        wild = np.log(WILD) - z * z / 2 - 2 * pt.log1p(self.hazard * t)
        value = pt.logaddexp(tame, wild) - pt.log(slope) - LOG_ROOT
        return pt.switch(self.ordered(summaries), value, -np.inf)

    def ordered(self, summaries: Any) -> Any:
        """Which rows have a distribution. (n, K + 1) -> (n,)."""
        return (summaries[:, 1:] > 0).all(axis=1)

    def cdf(self, summaries: Array, y: Array) -> Array:
        """(n, K + 1), (n,) -> (n,)."""
        z, _, t, growth = self._locate(summaries, y, np)
        tame = ndtr(-np.abs(z) - np.log1p(growth * t) / growth)
        beyond = (1 - WILD) * tame + WILD * ndtr(-np.abs(z)) / (1 + self.hazard * t)
        return np.where(z < 0, beyond, 1 - beyond)

    def quantile(self, summaries: Array, u: Array) -> Array:
        """The inverse of `cdf`, but for the wild share."""
        return (self.curve(u) * summaries).sum(axis=1)

    def curve(self, levels: Array) -> Array:
        """The weights that take summaries to the quantiles at `levels`. Shape (L, K + 1)."""
        z, step = ndtri(levels), self.knots[1] - self.knots[0]
        covered = (z[:, None] - self.knots[:-1]).clip(0, step)
        weights = np.zeros((len(z), len(self.knots) + 1))
        weights[:, 0] = 1
        weights[:, 1:-1] += covered - covered**2 / (2 * step)
        weights[:, 2:] += covered**2 / (2 * step)
        low, high = self.growth
        weights[:, 1] -= np.expm1(low * (self.knots[0] - z).clip(0)) / low
        weights[:, -1] += np.expm1(high * (z - self.knots[-1]).clip(0)) / high
        return weights

    def _locate(self, summaries: Any, y: Any, xp: Any) -> tuple[Any, Any, Any, Any]:
        """z and the slope, held to the outer knots; the distance beyond them; that tail's growth.

        `xp` is NumPy or PyTensor.
        """
        step, start, end = self.knots[1] - self.knots[0], summaries[:, 1:-1], summaries[:, 2:]
        width, above = step * (start + end) / 2, y - summaries[:, 0]
        past = xp.minimum(xp.maximum(above[:, None] - width.cumsum(axis=1) + width, 0), width)
        reached = xp.sqrt(xp.maximum(start**2 + 2 * past * (end - start) / step, 0))
        z = self.knots[0] + (2 * past / (start + reached)).sum(axis=1)
        slope = summaries[:, 1] + (reached - start).sum(axis=1)
        distance = xp.maximum(xp.maximum(-above, above - width.sum(axis=1)), 0)
        return z, slope, distance / slope, xp.where(above < 0, *self.growth)
