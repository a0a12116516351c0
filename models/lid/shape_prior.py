"""The prior on the slopes of LID's spline, which has no units and leans toward normal errors.

In LID, the linearly interpolated density model, a row's quantile is a spline in z = Phi^-1(tau),
and its slope at each of K knots is linear in the p terms. Write the slope at knot k as m_k v_k(x).
Here m_k is the mean slope over the rows, and v_k is the *pattern*: how a row's slope compares with
that mean.

- Along the knots, log m is a smooth random walk with a flat start. If it is constant, the errors
  are normal. A trend in it makes them skewed, and a bend makes their tails heavier or lighter.
- The pattern v is a random walk too, whose steps are measured by their mean square over the rows.
  If it is constant, the terms change only the location and the scale of the response.

The *shocks* are the steps of these walks over their prior SDs, and so are standard normal. `slopes`
(K, p) always holds the slopes' coefficients in an orthonormal basis of the design.
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.compiled import add_to, compiled, dot, product

# Each of these prior SDs is for a change over one unit of z.
# This is the SD of the change in log m. A lognormal has a change of 1, and a gamma(3) has 0.4.
SKEW_PRIOR_SD = 1.0
# This is the SD of the second difference of log m. A t with 3 degrees of freedom has about 0.6.
TAIL_WEIGHT_PRIOR_SD = 0.5
# This is the SD of the change in the pattern v, which is how far covariates may change the shape.
PATTERN_PRIOR_SD = 0.3


class ShapePrior(NamedTuple):
    """The prior on the spline's slopes, held as the linear maps that give its shocks."""

    mean_row: Array  # (p,): the mean row of the orthonormal design, so that m = slopes @ mean_row
    log_mean_to_shocks: Array  # (2K - 3, K): scaled first and second differences, for log m
    pattern_to_shocks: Array  # (K - 1, K): scaled first differences, for the pattern v

    @classmethod
    def of(cls, basis: Basis, knots: Array) -> "ShapePrior":
        """The prior for a design, and for these equally spaced knots."""
        step = knots[1] - knots[0]
        identity = np.eye(len(knots))
        # These powers of the step give each walk the same roughness, whatever the number of knots.
        first = np.diff(identity, 1, axis=0) / step**0.5
        second = np.diff(identity, 2, axis=0) / step**1.5
        return cls(
            mean_row=basis.Z.mean(axis=1),
            log_mean_to_shocks=np.vstack([first / SKEW_PRIOR_SD, second / TAIL_WEIGHT_PRIOR_SD]),
            pattern_to_shocks=first / (PATTERN_PRIOR_SD * np.sqrt(len(basis.X))),
        )

    @classmethod
    def none(cls) -> "ShapePrior":
        """An empty prior, for a model without a spline."""
        return cls(np.empty(0), np.empty((0, 0)), np.empty((0, 0)))

    def shocks(self, slopes: Array) -> Array:
        """The shocks that `slopes` (K, p) imply: first those of log m, and then those of v."""
        mean = slopes @ self.mean_row
        pattern_shocks = self.pattern_to_shocks @ (slopes / mean.reshape(-1, 1))
        return np.concatenate((self.log_mean_to_shocks @ np.log(mean), pattern_shocks.reshape(-1)))

    @compiled
    def of_slopes(self, slopes: Array, force: Array) -> float:
        """The log prior density of `slopes` (K, p). Its gradient is added to `force` (K, p)."""
        knots, terms = slopes.shape
        mean = product(slopes, self.mean_row)
        log_mean = np.empty(knots)
        log_mean_gradient = np.empty(knots)
        value = 0.0

        # The change of variables from the slopes to (log m, v) brings -p log m at each knot.
        for k in range(knots):
            log_mean[k] = np.log(abs(mean[k]))
            log_mean_gradient[k] = -terms
            value -= terms * log_mean[k]

        # Add the random walk of log m.
        for difference in self.log_mean_to_shocks:
            shock = dot(difference, log_mean)
            value -= shock * shock / 2
            add_to(log_mean_gradient, -shock, difference)

        # Add the random walk of the pattern v = slopes / m, which depends on log m as well.
        for k in range(knots - 1):
            inverse_sd = self.pattern_to_shocks[k, k + 1]
            for j in range(terms):
                before = slopes[k, j] / mean[k]
                after = slopes[k + 1, j] / mean[k + 1]
                derivative = inverse_sd * inverse_sd * (after - before)
                value -= derivative * (after - before) / 2
                force[k, j] += derivative / mean[k]
                force[k + 1, j] -= derivative / mean[k + 1]
                log_mean_gradient[k] -= derivative * before
                log_mean_gradient[k + 1] += derivative * after

        # The chain rule takes the gradient in log m back to the slopes.
        for k in range(knots):
            add_to(force[k], log_mean_gradient[k] / mean[k], self.mean_row)
        return value

    def tensor(self, slopes: Any) -> Any:
        """The log prior density of `slopes` (K, p), as a PyTensor expression."""
        mean = slopes @ self.mean_row
        log_mean = pt.log(mean)
        patterns = slopes / mean[:, None]
        shocks = pt.dot(self.log_mean_to_shocks, log_mean), pt.dot(self.pattern_to_shocks, patterns)
        sum_of_squares = sum((part**2).sum() for part in shocks)
        value = -sum_of_squares / 2 - len(self.mean_row) * log_mean.sum()
        return pt.switch((mean > 0).all(), value, -np.inf)
