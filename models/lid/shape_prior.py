"""The prior on a spline's slopes. It has no units, and leans toward a location-scale model."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.compiled import add_to, compiled, dot, product

# SDs over one unit of z.
SKEW_PRIOR_SD = (
    1.0  # Of the change in the log mean slope. A lognormal has 1, and a gamma(3) has 0.4.
)
TAIL_WEIGHT_PRIOR_SD = (
    0.5  # Of the change in that change. A t with 3 degrees of freedom has about 0.6.
)
PATTERN_PRIOR_SD = 0.3  # Of the change in the slope's pattern over rows.


class ShapePrior(NamedTuple):
    """Write the slope at knot k as m_k v_k, with m_k its mean over the rows.

    Then log m is a smooth random walk with a flat start, and v is a random walk in the mean
    square over rows. With v constant, the terms move the location and the scale alone.
    """

    mean_row: Array  # (p,), in the orthonormal basis
    of_logs: Array  # (2K - 3, K): takes log m to standard normals
    of_patterns: Array  # (K - 1, K): does the same for v

    @classmethod
    def of(cls, basis: Basis, knots: Array) -> "ShapePrior":
        step, identity = knots[1] - knots[0], np.eye(len(knots))
        first, second = (np.diff(identity, k, axis=0) / step ** (k - 0.5) for k in (1, 2))
        of_patterns = first / (PATTERN_PRIOR_SD * np.sqrt(len(basis.X)))
        return cls(
            basis.Z.mean(axis=1),
            np.vstack([first / SKEW_PRIOR_SD, second / TAIL_WEIGHT_PRIOR_SD]),
            of_patterns,
        )

    @classmethod
    def none(cls) -> "ShapePrior":
        return cls(np.empty(0), np.empty((0, 0)), np.empty((0, 0)))

    def shocks(self, slopes: Array) -> Array:
        """The standard normals behind `slopes` (K, p): those of log m, and then those of v."""
        mean = slopes @ self.mean_row
        patterns = self.of_patterns @ (slopes / mean.reshape(-1, 1))
        return np.concatenate((self.of_logs @ np.log(mean), patterns.reshape(-1)))

    @compiled
    def of_slopes(self, slopes: Array, force: Array) -> float:
        """The log density, with the Jacobian of (log m, v). Its gradient is added to `force`."""
        (count, terms), mean = slopes.shape, product(slopes, self.mean_row)
        log_mean, by_log, value = np.empty(count), np.empty(count), 0.0
        for k in range(count):
            log_mean[k], by_log[k] = np.log(abs(mean[k])), -terms
            value -= terms * log_mean[k]
        for form in self.of_logs:
            shock = dot(form, log_mean)
            value -= shock * shock / 2
            add_to(by_log, -shock, form)
        for k in range(count - 1):
            weight = self.of_patterns[k, k + 1]
            for j in range(terms):
                low, high = slopes[k, j] / mean[k], slopes[k + 1, j] / mean[k + 1]
                pull = weight * weight * (high - low)
                value -= pull * (high - low) / 2
                force[k, j] += pull / mean[k]
                force[k + 1, j] -= pull / mean[k + 1]
                by_log[k] -= pull * low
                by_log[k + 1] += pull * high
        for k in range(count):
            add_to(force[k], by_log[k] / mean[k], self.mean_row)
        return value

    def tensor(self, slopes: Any) -> Any:
        """`of_slopes` in PyTensor."""
        mean = slopes @ self.mean_row
        log_mean, patterns = pt.log(mean), slopes / mean[:, None]
        shocks = pt.dot(self.of_logs, log_mean), pt.dot(self.of_patterns, patterns)
        value = -sum((part**2).sum() for part in shocks) / 2 - len(self.mean_row) * log_mean.sum()
        return pt.switch((mean > 0).all(), value, -np.inf)
