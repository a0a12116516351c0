"""The pass over the data that the solver and the kernel both begin with."""

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import dot, jit
from pymc_quantile.engine.threads import over_rows

BLOCK = 1024


class Split(NamedTuple):
    """The rows as a fit divides them. The sums are of w, w y and w z, above it and below."""

    residual: Array
    distance: Array  # How far gamma must move for the row to change sides.
    sums: Array  # (2, 2 + p)

    @classmethod
    def at(cls, gamma: Array, Z: Array, length: Array, y: Array, weights: Array) -> "Split":
        arrays = [np.require(a, float, ["C", "W"]) for a in (gamma, Z, length, y, weights)]
        residual, distance = np.empty(len(y)), np.empty(len(y))
        sums = over_rows(
            lambda rows: _split(rows.start, min(rows.stop, len(y)), residual, distance, *arrays),
            len(y),
        )
        return cls(residual, distance, np.sum(sums, axis=0))

    def score(self, tau: float) -> Array:
        return tau * self.sums[0, 2:] + (tau - 1) * self.sums[1, 2:]

    def loss(self, gamma: Array, tau: float) -> float:
        return float(tau * self.sums[0, 1] + (tau - 1) * self.sums[1, 1] - self.score(tau) @ gamma)


@jit
def _split(
    first: int,
    end: int,
    residual: Array,
    distance: Array,
    gamma: Array,
    Z: Array,
    length: Array,
    y: Array,
    weights: Array,
) -> Array:
    """Fill in some rows' residual and distance, in blocks that stay in the cache, and sum them."""
    sides, sums = np.empty((2, BLOCK)), np.zeros((2, 2 + len(Z)))
    for start in range(first, end, BLOCK):
        rows = slice(start, min(start + BLOCK, end))
        r, d, w, size = residual[rows], distance[rows], weights[rows], length[rows]
        response = y[rows]
        for i in range(len(r)):
            r[i] = response[i]
        for k in range(len(Z)):
            z, coefficient = Z[k][rows], gamma[k]
            for i in range(len(r)):
                r[i] -= coefficient * z[i]
        for i in range(len(r)):
            d[i] = abs(r[i]) / (size[i] + 1e-150)
            sides[0, i], sides[1, i] = w[i] * (r[i] >= 0), w[i] * (r[i] < 0)
        for side in range(2):
            share = sides[side][: len(r)]
            sums[side, 0] += share.sum()
            sums[side, 1] += dot(share, response)
            for k in range(len(Z)):
                sums[side, 2 + k] += dot(share, Z[k][rows])
    return sums
