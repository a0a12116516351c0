"""One pass over the data that splits the rows into those above a fit and those below it.

The check loss is linear in the rows that stay on one side, so their sums can stand for them. Both
the classical solver and the samplers' quick sums over rows begin with this pass.

Z is the design matrix, made orthonormal and transposed to the shape (p, n) for p terms and n rows.
Its coefficients are gamma, so the fitted values are `gamma @ Z`.
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import add_to, copy_to, dot, jit
from pymc_quantile.engine.threads import over_rows

BLOCK_ROWS = 1024  # Rows are taken this many at a time, so that they stay in the processor's cache.


class Split(NamedTuple):
    """The residuals of a fit, with weighted sums over the rows on each side of it.

    `sums[0]` is for the rows on or above the fit, and `sums[1]` for those below. Each holds the sum
    of the weights w, then that of w y, and then the p sums of w z, where z is a row of the design.
    """

    residual: Array  # (n,)
    distance: Array  # (n,): how far gamma must move for the row to change sides
    sums: Array  # (2, 2 + p)

    @classmethod
    def at(cls, gamma: Array, Z: Array, length: Array, y: Array, weights: Array) -> "Split":
        """Split the rows at the fit `gamma`. `length` (n,) is the norm of each row of data in Z."""
        inputs = [np.require(array, float, ["C", "W"]) for array in (gamma, Z, length, y, weights)]
        residual = np.empty(len(y))
        distance = np.empty(len(y))

        def split_block(rows: slice) -> Array:
            sums = np.zeros((2, 2 + len(Z)))
            by_side = np.empty((2, BLOCK_ROWS))
            _split_rows(rows.start, residual[: rows.stop], distance, sums, by_side, *inputs)
            return sums

        return cls(residual, distance, np.sum(over_rows(split_block, len(y)), axis=0))

    def score(self, tau: float) -> Array:
        """The sum of w z (tau - 1{residual < 0}), or minus the loss's gradient. Shape (p,)."""
        return tau * self.sums[0, 2:] + (tau - 1) * self.sums[1, 2:]

    def loss(self, gamma: Array, tau: float) -> float:
        """The weighted check loss, given the `gamma` at which the rows were split."""
        return float(tau * self.sums[0, 1] + (tau - 1) * self.sums[1, 1] - self.score(tau) @ gamma)


@jit
def _split_rows(
    first: int,
    residual: Array,
    distance: Array,
    sums: Array,
    by_side: Array,
    gamma: Array,
    Z: Array,
    length: Array,
    y: Array,
    weights: Array,
) -> None:
    """Fill in `residual` from the row `first` to its end, with those rows' `distance` and `sums`.

    `by_side` (2, BLOCK_ROWS) is scratch space, for each row's weight on either side of the fit.
    """
    for start in range(first, len(residual), BLOCK_ROWS):
        r = residual[start : start + BLOCK_ROWS]
        copy_to(r, y[start:])
        for k in range(len(Z)):
            add_to(r, -gamma[k], Z[k][start:])

        block_distance = distance[start:]
        block_length = length[start:]
        w = weights[start:]
        for i in range(len(r)):
            # The tiny addition keeps a row of zeros from causing a division by zero.
            block_distance[i] = abs(r[i]) / (block_length[i] + 1e-150)
        for side in range(2):
            side_weights = by_side[side][: len(r)]
            total = 0.0
            for i in range(len(r)):
                side_weights[i] = w[i] * ((r[i] < 0) == side)
                total += side_weights[i]
            sums[side, 0] += total
            sums[side, 1] += dot(side_weights, y[start:])
            for k in range(len(Z)):
                sums[side, 2 + k] += dot(side_weights, Z[k][start:])
