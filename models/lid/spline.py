"""The default law: the quantile is a quadratic spline in z = Phi^-1(tau).

On a grid of levels the density has steps, and the log likelihood is rough with a variance that
grows as sqrt(n). In the limit of a fine grid the density is phi(z) / Q'(z), which is continuous
when the slope Q' is linear between knots. With equal slopes the law is normal.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import compiled

LOG_ROOT, ROOT_TWO = np.log(2 * np.pi) / 2, np.sqrt(2)
WILD = 1e-6  # The share of each tail that falls as 1 / y^2, so that an outlier has little pull.


class Spline(NamedTuple):
    """A row's summaries are its quantile at the first knot, then the slope Q'(z) at each knot.

    At a distance t beyond an outer knot, the slope is exp(growth * t) times that knot's. So a
    tail is normal where `growth` is near zero, and lognormal otherwise.
    """

    knots: Array  # (K,): equally spaced, from below zero to above it
    growth: Array  # (2,): of the lower tail, and of the upper
    hazard: Array  # (2,): phi(z) over the tail's mass, at each outer knot

    @classmethod
    def of(cls, count: int, masses: Array) -> "Spline":
        """Knots that leave these two masses in the tails, each under a half."""
        ends = -special.ndtri(masses)
        hazard = np.exp(-ends * ends / 2 - LOG_ROOT) / masses
        return cls(np.linspace(-ends[0], ends[1], count), np.full(2, 0.2), hazard)

    @compiled
    def log_likelihoods(self, summaries: Array, y: Array, side: Array) -> Array:
        """The log density at y, or for a censored row the log chance of its `side` of y.

        (n, K + 1), (n,), (n,) -> (n,). It is -inf in a row that has a slope of zero or less.
        """
        place, result, _, beyond = self.locate(summaries.T, y)
        for i in range(len(y)):
            slope, z = result[i], self.knots[0] + (self.knots[1] - self.knots[0]) * place[i]
            if side[i] != 0:
                result[i] = np.log(self.chance(z, abs(beyond[i]) / slope, side[i]))
            elif beyond[i] != 0:
                result[i] = self.log_height(z, abs(beyond[i]) / slope) - np.log(slope)
            else:
                result[i] = -z * z / 2 - LOG_ROOT - np.log(slope)
        for k in range(1, summaries.shape[1]):
            for i in range(len(y)):
                if not summaries[i, k] > 0:
                    result[i] = -np.inf
        return result

    @compiled
    def to_scores(self, summaries: Array, y: Array, side: Array, blur: Array) -> None:
        """Replace summaries (K + 1, n) by the gradient in them of each row's log likelihood.

        Where a slope nears zero, the density has a spike. One narrower than `blur` is flattened.
        """
        real = y.dtype.type  # A plain number would turn single precision into double.
        first, step, one = real(self.knots[0]), real(self.knots[1] - self.knots[0]), real(1)
        place, own, bend, beyond = self.locate(summaries, y)
        # `pull` is the derivative for the quantile at y, and `own` that for the slope there.
        pull, slopes = summaries[0], own.copy()
        for i in range(len(y)):
            slope, z = slopes[i], first + step * place[i]
            squared = one / (slope * slope + blur[i] * (blur[i] + abs(bend[i])))
            pull[i], own[i] = (z * slope + bend[i]) * squared, -slope * squared
        for i in range(len(y)):
            inverse = -own[i]
            if side[i] != 0:  # The pull is then the hazard.
                z, t = first + step * place[i], abs(beyond[i]) / slopes[i]
                hazard = inverse * np.exp(self.log_height(z, t)) / self.chance(z, t, side[i])
                pull[i], own[i] = side[i] * hazard, side[i] * hazard * beyond[i] * inverse
            elif beyond[i] != 0:
                t = inverse * abs(beyond[i])
                fall = self.fall(t, int(beyond[i] > 0))
                pull[i], own[i] = np.sign(beyond[i]) * fall * inverse, (fall * t - 1) * inverse
        for k in range(len(self.knots)):  # A knot's slope has a triangle of weight around it.
            score, before, half = summaries[k + 1], real(0.5 if k else 0), real(0.5)
            for i in range(len(y)):
                x = place[i] - real(k)
                x = -one if x < -one else x
                x = one if x > one else x
                covered = before + x - half * x * abs(x)
                score[i] = pull[i] * step * covered + own[i] * (one - abs(x))

    @compiled
    def locate(self, summaries: Array, y: Array) -> tuple[Array, Array, Array, Array]:
        """Where each y is, in steps from the first knot; the slope there, and its derivative.

        Those are held to the outer knots. Last comes the signed distance beyond them. `summaries`
        is (K + 1, n), and the loops over rows have no branch, so that they use the vector units.
        """
        count, last, real = len(y), len(self.knots) - 1, y.dtype.type
        half, zero, one = real((self.knots[1] - self.knots[0]) / 2), real(0), real(1)
        place, slope, bend = np.empty_like(y), np.empty_like(y), np.empty_like(y)
        past, beyond, per_step = np.empty_like(y), np.empty_like(y), one / (half + half)
        for i in range(count):
            place[i] = 0
            past[i] = beyond[i] = y[i] - summaries[0, i]
        for k in range(1, last):
            for i in range(count):
                width = half * (summaries[k, i] + summaries[k + 1, i])
                beyond[i] -= width
                passed = one if beyond[i] >= zero else zero
                place[i] += passed
                past[i] -= passed * width
        for i in range(count):
            knot = np.uintp(np.int32(place[i]) + 1)
            slope[i], bend[i] = summaries[knot, i], summaries[knot + np.uintp(1), i]
        for i in range(count):
            start, end, ahead = slope[i], bend[i], past[i]
            inside, width = ahead if ahead > zero else zero, half * (start + end)
            inside = inside if inside < width else width
            change = (end - start) * per_step
            reached = np.sqrt(abs(start * start + (inside + inside) * change))
            place[i] += inside / (half * (start + reached))
            slope[i], bend[i], beyond[i] = reached, change, ahead - inside
        return place, slope, bend, beyond

    @compiled
    def log_height(self, z: float, t: float) -> float:
        """The log of the density times the slope, at z or t slopes beyond an outer knot z."""
        if t == 0:
            return -z * z / 2 - LOG_ROOT
        return np.logaddexp(*self.in_tail(t, int(z > 0))) - LOG_ROOT

    @compiled
    def chance(self, z: float, t: float, side: float) -> float:
        """That of lying on this side of the same point."""
        outward = math.erfc(abs(z) / ROOT_TWO) / 2
        if t != 0:
            growth, hazard = self.growth[int(z > 0)], self.hazard[int(z > 0)]
            tame = math.erfc((abs(z) + np.log1p(growth * t) / growth) / ROOT_TWO) / 2
            outward = (1 - WILD) * tame + WILD * outward / (1 + hazard * t)
        return outward if side * z > 0 else 1 - outward

    @compiled
    def in_tail(self, t: float, upper: int) -> tuple[float, float]:
        """The logs of a tail's two parts, t slopes beyond its knot."""
        growth, end = self.growth[upper], abs(self.knots[-upper])
        stretch = np.log1p(growth * t)
        tame = np.log1p(-WILD) - (end + stretch / growth) ** 2 / 2 - stretch
        return tame, np.log(WILD) - end * end / 2 - 2 * np.log1p(self.hazard[upper] * t)

    @compiled
    def fall(self, t: float, upper: int) -> float:
        """How fast the log density falls there."""
        growth, hazard, end = self.growth[upper], self.hazard[upper], abs(self.knots[-upper])
        tame, wild = self.in_tail(t, upper)
        wild = 1 / (1 + np.exp(tame - wild))
        fall = (end + np.log1p(growth * t) / growth + growth) / (1 + growth * t)
        return (1 - wild) * fall + wild * 2 * hazard / (1 + hazard * t)

    def tensor(self, summaries: Any, y: Any, side: Array) -> Any:
        """`log_likelihoods` in PyTensor."""
        z, slope, t, growth = self._place(summaries, y, pt)
        stretch = pt.log1p(growth * t)
        tame = np.log1p(-WILD) - (abs(z) + stretch / growth) ** 2 / 2 - stretch
        wild = np.log(WILD) - z * z / 2 - 2 * pt.log1p(pt.where(z < 0, *self.hazard) * t)
        value = pt.logaddexp(tame, wild) - pt.log(slope) - LOG_ROOT
        if side.any():
            outward = self._outward(z, t, growth, pt)
            chance = pt.switch(side * z > 0, outward, 1 - outward)
            value = pt.switch(side == 0, value, pt.log(chance))
        return pt.switch(self.ordered(summaries), value, -np.inf)

    def ordered(self, summaries: Any) -> Any:
        """Which rows have a distribution. (n, K + 1) -> (n,)."""
        return (summaries[:, 1:] > 0).all(axis=1)

    def cdf(self, summaries: Array, y: Array) -> Array:
        """(n, K + 1), (n,) -> (n,)."""
        z, _, t, growth = self._place(summaries, y, np)
        outward = self._outward(z, t, growth, np)
        return np.where(z < 0, outward, 1 - outward)

    def quantile(self, summaries: Array, u: Array) -> Array:
        """The inverse of `cdf`, but for the wild share."""
        return (self.curve(u) * summaries).sum(axis=1)

    def curve(self, levels: Array) -> Array:
        """The weights that take summaries to the quantiles at `levels`. Shape (L, K + 1)."""
        z, step = special.ndtri(levels), self.knots[1] - self.knots[0]
        covered = (z[:, None] - self.knots[:-1]).clip(0, step)
        weights = np.zeros((len(z), len(self.knots) + 1))
        weights[:, 0] = 1
        weights[:, 1:-1] += covered - covered**2 / (2 * step)
        weights[:, 2:] += covered**2 / (2 * step)
        low, high = self.growth
        weights[:, 1] -= np.expm1(low * (self.knots[0] - z).clip(0)) / low
        weights[:, -1] += np.expm1(high * (z - self.knots[-1]).clip(0)) / high
        return weights

    def _outward(self, z: Any, t: Any, growth: Any, xp: Any) -> Any:
        """The chance of lying farther from the median than a point that `_place` describes."""
        erfc = special.erfc if xp is np else pt.erfc
        tame = erfc((abs(z) + xp.log1p(growth * t) / growth) / ROOT_TWO) / 2
        wild = erfc(abs(z) / ROOT_TWO) / 2 / (1 + xp.where(z < 0, *self.hazard) * t)
        return (1 - WILD) * tame + WILD * wild

    def _place(self, summaries: Any, y: Any, xp: Any) -> tuple[Any, Any, Any, Any]:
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
