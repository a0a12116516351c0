"""The default law of the LID likelihood: the quantile is a quadratic spline in z = Phi^-1(tau).

LID is the linearly interpolated density, and a *law* is its rule for the distribution of a row's
response. The published law has a density with steps, and its log likelihood is rough, with a
variance that grows as sqrt(n). In the limit of a fine grid of levels, the density at the quantile
Q(z) is

    phi(z) / Q'(z).

Here the *slope* Q' is linear between K equally spaced knots, so that density is continuous. If all
the slopes are equal, the response is normal and the slope is its SD.

A row has K + 1 *summaries*: its quantile at the first knot, then its slope at each knot.

Beyond an outer knot the slope grows exponentially in z, at the rate `growth`. A tail is then normal
if its growth is near zero, and otherwise lognormal. A tiny share of each tail, its *outlier* part,
falls as 1 / y^2 instead. The formulas for a tail use t, which is the distance of y beyond the outer
knot's quantile, divided by the slope at that knot.

A row's *side* is 0 if y was observed, 1 if the response is censored and lies above y, and -1 if it
lies below. In shapes, n counts the rows.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import compiled, lean, lean_method

LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2
ROOT_TWO = np.sqrt(2)
# This share of each tail falls as 1 / y^2, so that a wild response has little pull on the fit.
OUTLIER_SHARE = 1e-6
# A window counts as at least this wide in z, since rounding can make its two ends coincide.
MIN_WINDOW = 1e-6


@lean
def _triangle_area(x: float, one: float) -> float:
    """The integral from 0 to x of max(1 - |u|, 0). `one` is 1, in the precision of x."""
    x = -one if x < -one else x
    x = one if x > one else x
    return x - x * abs(x) / (one + one)


class Spline(NamedTuple):
    """The distribution of each row's response, given that row's summaries of the spline."""

    knots: Array  # (K,): equally spaced values of z, from below zero to above it
    growth: Array  # (2,): the rate at which the slope grows in the lower tail, and in the upper
    hazard: Array  # (2,): phi(z) over the tail's mass, at the first knot and at the last

    @classmethod
    def of(cls, count: int, masses: Array) -> "Spline":
        """A spline of `count` knots, which leave these two masses in the tails, each under 0.5.

        Its growths are only starting values.
        """
        ends = -special.ndtri(masses)
        hazard = np.exp(-ends * ends / 2 - LOG_ROOT_TWO_PI) / masses
        return cls(np.linspace(-ends[0], ends[1], count), np.full(2, 0.2), hazard)

    # The compiled methods, which samplers call.

    @compiled
    def log_likelihoods(self, summaries: Array, y: Array, side: Array) -> Array:
        """Each row's log density at y, or if it is censored, the log probability of its side of y.

        `summaries` is (n, K + 1), and the result is (n,). A row with any slope of zero or less has
        no distribution, and gets -inf.
        """
        # To save an array, `result` starts as the slopes at y, and is overwritten row by row.
        position, result, _, beyond = self.locate(summaries.T, y)
        for i in range(len(y)):
            slope = result[i]
            z = self.knots[0] + (self.knots[1] - self.knots[0]) * position[i]
            if side[i] != 0:
                result[i] = np.log(self.side_probability(z, abs(beyond[i]) / slope, side[i]))
            elif beyond[i] != 0:
                result[i] = self.log_scaled_density(z, abs(beyond[i]) / slope) - np.log(slope)
            else:
                result[i] = -z * z / 2 - LOG_ROOT_TWO_PI - np.log(slope)
        for k in range(1, summaries.shape[1]):
            for i in range(len(y)):
                if not summaries[i, k] > 0:
                    result[i] = -np.inf
        return result

    @compiled
    def to_scores(self, summaries: Array, y: Array, side: Array, blur: Array) -> None:
        """Overwrite the summaries (K + 1, n) with the gradient in them of each log likelihood.

        Where a slope nears zero, the density has a spike. A spike that is narrower than its row's
        `blur` (n,) is flattened.

        A row's log likelihood depends on its summaries through two values at its own z: the
        quantile and the slope. The derivatives in those two come first, and then the chain rule.
        """
        real = y.dtype.type  # A plain number would turn single precision into double.
        first_knot = real(self.knots[0])
        step = real(self.knots[1] - self.knots[0])
        one = real(1)
        # To save an array, `by_slope` starts as the slopes at y, and is then overwritten.
        position, by_slope, curvature, beyond = self.locate(summaries, y)
        by_quantile = summaries[0]  # The first summary shifts the quantile, so this is its score.
        slopes = by_slope.copy()

        # Treat every row as if it were observed, and lay between the outer knots.
        for i in range(len(y)):
            slope = slopes[i]
            z = first_knot + step * position[i]
            inverse_square = one / (slope * slope + blur[i] * (blur[i] + abs(curvature[i])))
            by_quantile[i] = (z * slope + curvature[i]) * inverse_square
            by_slope[i] = -slope * inverse_square

        # Correct the rows that are censored, or that lie in a tail.
        for i in range(len(y)):
            if side[i] != 0 or beyond[i] != 0:
                z = first_knot + step * position[i]
                outer = self.outer_scores(z, slopes[i], -by_slope[i], beyond[i], side[i])
                by_quantile[i], by_slope[i] = outer

        # A knot's slope adds to the slope at z with a triangular weight, which is one at that knot.
        # It adds to the quantile at z with the area of that triangle from the first knot up to z.
        for k in range(len(self.knots)):
            score = summaries[k + 1]
            area_before_knot = real(0.5 if k else 0)
            half = real(0.5)
            for i in range(len(y)):
                x = position[i] - real(k)
                x = -one if x < -one else x
                x = one if x > one else x
                area = area_before_knot + x - half * x * abs(x)
                score[i] = by_quantile[i] * step * area + by_slope[i] * (one - abs(x))

    @compiled
    def to_window_scores(self, summaries: Array, y: Array, side: Array, blur: Array) -> None:
        """Overwrite the summaries (K + 1, n) with the gradient of each smoothed log likelihood.

        Where a slope nears zero, the density has a spike. So each row's density is first averaged
        over a window that reaches a positive `blur` (n,) to either side of y. If the window's ends
        are the quantiles at z_low and z_high, that average is in proportion to

            phi((z_low + z_high) / 2) (z_high - z_low).

        The result is thus the true gradient of a smoother density. A Hamiltonian path conserves
        the energy of such a force, whereas it would gain energy from that of `to_scores`.
        """
        real = y.dtype.type  # A plain number would turn single precision into double.
        first_knot = real(self.knots[0])
        step = real(self.knots[1] - self.knots[0])
        zero = real(0)
        half = real(0.5)
        end = np.empty_like(y)
        for i in range(len(y)):
            end[i] = y[i] - blur[i]
        low, low_slope, _, low_beyond = self.locate(summaries, end)
        for i in range(len(y)):
            end[i] = y[i] + blur[i]
        high, high_slope, _, high_beyond = self.locate(summaries, end)

        # These are the derivatives in the quantiles at the window's two ends. At first, every row
        # is treated as if it were observed, and its window lay between the outer knots.
        by_low = np.empty_like(y)
        by_high = np.empty_like(y)
        for i in range(len(y)):
            z = first_knot + half * step * (low[i] + high[i])
            inverse_width = real(1) / max(step * (high[i] - low[i]), real(MIN_WINDOW))
            by_low[i] = (half * z + inverse_width) / low_slope[i]
            by_high[i] = (half * z - inverse_width) / high_slope[i]

        # A row that is censored, or that reaches into a tail, is taken at its window's middle.
        by_outer_slope = np.zeros_like(y)
        for i in range(len(y)):
            if side[i] != 0 or low_beyond[i] != 0 or high_beyond[i] != 0:
                z = first_knot + half * step * (low[i] + high[i])
                slope = half * (low_slope[i] + high_slope[i])
                beyond = half * (low_beyond[i] + high_beyond[i])
                by_quantile, by_slope = self.outer_scores(z, slope, 1 / slope, beyond, side[i])
                by_low[i] = by_high[i] = by_quantile / 2
                by_outer_slope[i] = by_slope

        # The first summary shifts every quantile. A knot's slope adds to the quantile at z with the
        # area of a triangle, whose peak is at that knot, from the first knot up to z.
        for i in range(len(y)):
            summaries[0, i] = by_low[i] + by_high[i]
        for k in range(len(self.knots)):
            score = summaries[k + 1]
            before = real(0.5 if k else 0)
            for i in range(len(y)):
                low_area = before + _triangle_area(low[i] - real(k), real(1))
                high_area = before + _triangle_area(high[i] - real(k), real(1))
                score[i] = step * (by_low[i] * low_area + by_high[i] * high_area)
        for i in range(len(y)):
            summaries[1, i] += by_outer_slope[i] if low_beyond[i] < zero else zero
            summaries[-1, i] += zero if low_beyond[i] < zero else by_outer_slope[i]

    @lean_method
    def outer_scores(
        self, z: float, slope: float, inverse_slope: float, beyond: float, side: float
    ) -> tuple[float, float]:
        """Two derivatives of the log likelihood of a row that is censored, or that lies in a tail.

        They are in the row's quantile at z, and in its `slope` there. `beyond` is the signed
        distance of its y beyond the outer knots' quantiles. `inverse_slope` may have been capped.
        """
        if side != 0:  # The derivative of a log probability is a hazard.
            t = abs(beyond) / slope
            density = inverse_slope * np.exp(self.log_scaled_density(z, t))
            hazard = density / self.side_probability(z, t, side)
            return side * hazard, side * hazard * beyond * inverse_slope
        t = inverse_slope * abs(beyond)
        decay = self.tail_decay(t, int(beyond > 0))
        return np.sign(beyond) * decay * inverse_slope, (decay * t - 1) * inverse_slope

    @compiled
    def locate(self, summaries: Array, y: Array) -> tuple[Array, Array, Array, Array]:
        """Solve Q(z) = y in each row, given summaries (K + 1, n). It returns four arrays (n,).

        They are the position of z, in steps from the first knot; the slope Q'(z); the curvature
        Q''(z); and the signed distance of y beyond the outer knots' quantiles. If that distance is
        not zero, the first three are taken at the outer knot.

        The loops over rows have no branches, so that the processor can run several rows at once.
        """
        count = len(y)
        last_knot = len(self.knots) - 1
        real = y.dtype.type  # A plain number would turn single precision into double.
        half_step = real((self.knots[1] - self.knots[0]) / 2)
        zero = real(0)
        one = real(1)
        position = np.empty_like(y)
        slope = np.empty_like(y)
        curvature = np.empty_like(y)
        into_cell = np.empty_like(y)
        beyond = np.empty_like(y)
        inverse_step = one / (half_step + half_step)

        # Find each y's cell between two knots, and how far it lies above the start of that cell.
        # For now, `beyond` is the distance of y above the end of the cell that is being tested.
        for i in range(count):
            position[i] = 0
            into_cell[i] = beyond[i] = y[i] - summaries[0, i]
        for k in range(1, last_knot):
            for i in range(count):
                width = half_step * (summaries[k, i] + summaries[k + 1, i])
                beyond[i] -= width
                passed = one if beyond[i] >= zero else zero
                position[i] += passed
                into_cell[i] -= passed * width

        # For now, `slope` and `curvature` hold the slopes at the start and the end of the cell.
        for i in range(count):
            knot = np.uintp(np.int32(position[i]) + 1)
            slope[i] = summaries[knot, i]
            curvature[i] = summaries[knot + np.uintp(1), i]

        # Within a cell Q is quadratic, so Q'(z)^2 = start^2 + 2 Q'' (the distance into the cell).
        for i in range(count):
            start = slope[i]
            end = curvature[i]
            distance = into_cell[i]
            inside = distance if distance > zero else zero
            width = half_step * (start + end)
            inside = inside if inside < width else width
            change = (end - start) * inverse_step
            slope_at_y = np.sqrt(abs(start * start + (inside + inside) * change))
            position[i] += inside / (half_step * (start + slope_at_y))
            slope[i] = slope_at_y
            curvature[i] = change
            beyond[i] = distance - inside
        return position, slope, curvature, beyond

    @lean_method
    def log_scaled_density(self, z: float, t: float) -> float:
        """The log of (density times slope) at z, or if t > 0, at t beyond the outer knot z."""
        if t == 0:
            return -z * z / 2 - LOG_ROOT_TWO_PI
        growth = self.growth[int(z > 0)]
        hazard = self.hazard[int(z > 0)]
        log_stretch = np.log1p(growth * t)  # The log of the slope at y over the slope at the knot.
        main = np.log1p(-OUTLIER_SHARE) - (abs(z) + log_stretch / growth) ** 2 / 2 - log_stretch
        outlier = np.log(OUTLIER_SHARE) - z * z / 2 - 2 * np.log1p(hazard * t)
        return np.logaddexp(main, outlier) - LOG_ROOT_TWO_PI

    @lean_method
    def side_probability(self, z: float, t: float, side: float) -> float:
        """The probability of lying above a point (`side` 1) or below it (`side` -1).

        The point is the quantile at z, or if t > 0, it is t beyond the outer knot z.
        """
        outward = math.erfc(abs(z) / ROOT_TWO) / 2  # The mass that lies farther from the median.
        if t != 0:
            growth = self.growth[int(z > 0)]
            hazard = self.hazard[int(z > 0)]
            main = math.erfc((abs(z) + np.log1p(growth * t) / growth) / ROOT_TWO) / 2
            outward = (1 - OUTLIER_SHARE) * main + OUTLIER_SHARE * outward / (1 + hazard * t)
        return outward if side * z > 0 else 1 - outward

    @lean_method
    def tail_decay(self, t: float, upper: int) -> float:
        """Minus the derivative in t of the log density, in the lower tail (0) or the upper (1)."""
        growth = self.growth[upper]
        hazard = self.hazard[upper]
        knot = abs(self.knots[-upper])
        stretch = 1 + growth * t  # The slope at y over the slope at the knot.
        z = knot + np.log(stretch) / growth
        main = (1 - OUTLIER_SHARE) * np.exp((knot * knot - z * z) / 2) / stretch
        outlier = OUTLIER_SHARE / (1 + hazard * t) ** 2
        main_decay = (z + growth) / stretch
        outlier_decay = 2 * hazard / (1 + hazard * t)
        return (main * main_decay + outlier * outlier_decay) / (main + outlier)

    # The methods on whole arrays or tensors, for PyMC models and for predictions.

    def tensor(self, summaries: Any, y: Any, side: Array) -> Any:
        """Each row's log likelihood (n,), as a PyTensor expression of summaries (n, K + 1)."""
        z, slope, t, growth = self._invert(summaries, y, pt)
        log_stretch = pt.log1p(growth * t)
        main = np.log1p(-OUTLIER_SHARE) - (abs(z) + log_stretch / growth) ** 2 / 2 - log_stretch
        hazard = pt.where(z < 0, *self.hazard)
        outlier = np.log(OUTLIER_SHARE) - z * z / 2 - 2 * pt.log1p(hazard * t)
        value = pt.logaddexp(main, outlier) - pt.log(slope) - LOG_ROOT_TWO_PI
        if side.any():
            outward = self._outward_probability(z, t, growth, pt)
            probability = pt.switch(side * z > 0, outward, 1 - outward)
            value = pt.switch(side == 0, value, pt.log(probability))
        return pt.switch(self.ordered(summaries), value, -np.inf)

    def ordered(self, summaries: Any) -> Any:
        """A mask (n,) of the rows whose slopes are all positive, so that no quantiles cross."""
        return (summaries[:, 1:] > 0).all(axis=1)

    def cdf(self, summaries: Array, y: Array) -> Array:
        """Each row's distribution function at its y (n,), given summaries (n, K + 1)."""
        z, _, t, growth = self._invert(summaries, y, np)
        outward = self._outward_probability(z, t, growth, np)
        return np.where(z < 0, outward, 1 - outward)

    def quantile(self, summaries: Array, u: Array) -> Array:
        """Each row's quantile at its level u (n,). It ignores the tails' tiny outlier parts."""
        return (self.curve(u) * summaries).sum(axis=1)

    def curve(self, levels: Array) -> Array:
        """The matrix (L, K + 1) that takes a row's summaries to its quantiles at L `levels`.

        A quantile is the one at the first knot, plus the integral of the slope from there to z.
        """
        z = special.ndtri(levels)
        step = self.knots[1] - self.knots[0]
        covered = (z[:, None] - self.knots[:-1]).clip(0, step)  # How much of each cell is below z.
        weights = np.zeros((len(z), len(self.knots) + 1))
        weights[:, 0] = 1
        weights[:, 1:-1] += covered - covered**2 / (2 * step)
        weights[:, 2:] += covered**2 / (2 * step)
        lower_growth, upper_growth = self.growth
        weights[:, 1] -= np.expm1(lower_growth * (self.knots[0] - z).clip(0)) / lower_growth
        weights[:, -1] += np.expm1(upper_growth * (z - self.knots[-1]).clip(0)) / upper_growth
        return weights

    def _outward_probability(self, z: Any, t: Any, growth: Any, xp: Any) -> Any:
        """The probability of lying farther from the median than the point at z, or t beyond it.

        `xp` is the module to compute with: NumPy or PyTensor.
        """
        erfc = special.erfc if xp is np else pt.erfc
        main = erfc((abs(z) + xp.log1p(growth * t) / growth) / ROOT_TWO) / 2
        outlier = erfc(abs(z) / ROOT_TWO) / 2 / (1 + xp.where(z < 0, *self.hazard) * t)
        return (1 - OUTLIER_SHARE) * main + OUTLIER_SHARE * outlier

    def _invert(self, summaries: Any, y: Any, xp: Any) -> tuple[Any, Any, Any, Any]:
        """Solve Q(z) = y in each row. Return z, the slope there, t, and the nearer tail's growth.

        If y lies in a tail, z is the outer knot and t is positive. Otherwise t is zero, and the
        growth has no effect. `xp` is the module to compute with: NumPy or PyTensor.
        """
        step = self.knots[1] - self.knots[0]
        # These three are (n, K - 1): each cell's slopes at its two ends, and its width in y.
        start = summaries[:, 1:-1]
        end = summaries[:, 2:]
        width = step * (start + end) / 2
        above_first = y - summaries[:, 0]
        into_cell = above_first[:, None] - width.cumsum(axis=1) + width
        into_cell = xp.minimum(xp.maximum(into_cell, 0), width)
        slope_reached = xp.sqrt(xp.maximum(start**2 + 2 * into_cell * (end - start) / step, 0))
        z = self.knots[0] + (2 * into_cell / (start + slope_reached)).sum(axis=1)
        slope = summaries[:, 1] + (slope_reached - start).sum(axis=1)
        beyond = xp.maximum(xp.maximum(-above_first, above_first - width.sum(axis=1)), 0)
        return z, slope, beyond / slope, xp.where(above_first < 0, *self.growth)
