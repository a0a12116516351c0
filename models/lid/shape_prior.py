"""The prior on a spline's slopes. It has no units, and leans toward a location-scale model."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.compiled import compiled

# SDs over one unit of z.
SKEW = 1.0  # Of the change in the log mean slope. A lognormal has 1, and a gamma(3) has 0.4.
BEND = 0.5  # Of the change in that change. A t with 3 degrees of freedom has about 0.6.
DRIFT = 0.3  # Of the change in the slope's pattern over rows.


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
        of_patterns = first / (DRIFT * np.sqrt(len(basis.X)))
        return cls(basis.Z.mean(axis=1), np.vstack([first / SKEW, second / BEND]), of_patterns)

    @classmethod
    def none(cls) -> "ShapePrior":
        return cls(np.empty(0), np.empty((0, 0)), np.empty((0, 0)))

    @compiled
    def shocks(self, slopes: Array) -> Array:
        """The standard normals behind `slopes` (K, p): those of log m, and then those of v."""
        mean = slopes @ self.mean_row
        patterns = self.of_patterns @ (slopes / mean.reshape(-1, 1))
        return np.concatenate((self.of_logs @ np.log(mean), patterns.reshape(-1)))

    @compiled
    def of_slopes(self, slopes: Array) -> float:
        """The log density. Its last term is the Jacobian of (log m, v)."""
        shocks = self.shocks(slopes)
        return -(shocks @ shocks) / 2 - len(self.mean_row) * np.log(slopes @ self.mean_row).sum()

    @compiled
    def force(self, slopes: Array) -> Array:
        """The gradient of `of_slopes`."""
        mean = np.abs(slopes @ self.mean_row)
        patterns = slopes / mean.reshape(-1, 1)
        by_pattern = -self.of_patterns.T @ (self.of_patterns @ patterns)
        by_log = -self.of_logs.T @ (self.of_logs @ np.log(mean)) - len(self.mean_row)
        by_log -= (by_pattern * patterns).sum(axis=1)
        return (by_pattern + np.outer(by_log, self.mean_row)) / mean.reshape(-1, 1)

    def tensor(self, slopes: Any) -> Any:
        """`of_slopes` in PyTensor."""
        mean = slopes @ self.mean_row
        log_mean, patterns = pt.log(mean), slopes / mean[:, None]
        shocks = pt.dot(self.of_logs, log_mean), pt.dot(self.of_patterns, patterns)
        value = -sum((part**2).sum() for part in shocks) / 2 - len(self.mean_row) * log_mean.sum()
        return pt.switch((mean > 0).all(), value, -np.inf)
