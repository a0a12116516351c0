"""A block of rows in the whole table's orthonormal basis, as the last pass of a reduction uses it.

The design X (n, p) has the orthonormal form Z = to_beta' X', of shape (p, n). An ordinary design is
rotated once. A compact one is never built: its sums are taken first, and are rotated afterwards.
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, norms, row_blocks
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.classical.compact import CompactDesign, column_sums

# Rotating a Gram matrix multiplies its rounding error by the design's squared condition number.
# Beyond this condition number, the rows are rotated before they are summed.
MAX_CONDITION_NUMBER = 1e4


class DenseRows(NamedTuple):
    """Rows whose Z is held in full."""

    Z: Array

    def fitted(self, gamma: Array) -> Array:
        """The fitted values of some coefficients. (L, p) -> (L, n)."""
        return gamma @ self.Z

    def length_bounds(self) -> Array:
        """An upper bound on the norm of each row's column of Z. Shape (n,)."""
        return norms(self.Z)

    def take(self, rows: Array) -> Array:
        """The columns of Z for the rows at these positions."""
        return self.Z.take(rows, axis=1)

    def sums(self, codes: Array, count: int, weights: Array) -> Array:
        """Weighted sums (p, count) of the rows, within the groups that `codes` (n,) give."""
        return column_sums(np.ascontiguousarray(self.Z).T, codes, count, weights).T

    def gram(self, weights: Array, rows: Array) -> Array:
        """The sum of w z z' over the rows at some positions, whose `weights` are given."""
        return weighted_gram(self.Z, weights, rows)


class CompactRows(NamedTuple):
    """Rows with a compact design. The methods are those of `DenseRows`."""

    X: CompactDesign
    to_beta: Array
    is_well_conditioned: bool

    def fitted(self, gamma: Array) -> Array:
        return (self.X @ (self.to_beta @ gamma.T)).T

    def length_bounds(self) -> Array:
        return self.X.length_bounds(self.to_beta)

    def take(self, rows: Array) -> Array:
        return self.to_beta.T @ self.X[rows].T

    def sums(self, codes: Array, count: int, weights: Array) -> Array:
        return (column_sums(self.X, codes, count, weights) @ self.to_beta).T

    def gram(self, weights: Array, rows: Array) -> Array:
        if self.is_well_conditioned:
            return self.to_beta.T @ self.X[rows].gram(weights) @ self.to_beta
        blocks = row_blocks(len(rows))
        return np.sum([weighted_gram(self.take(rows[at]), weights[at]) for at in blocks], axis=0)


Rotated = DenseRows | CompactRows


def rotated(X: Array | CompactDesign, to_beta: Array) -> Rotated:
    """The rows of a design, in the basis that the upper triangle `to_beta` (p, p) gives."""
    if not isinstance(X, CompactDesign):
        return DenseRows(to_beta.T @ X.T)
    # With columns of length one, the norm of `to_beta` is within sqrt(p) of the condition number.
    column_lengths = norms(np.linalg.inv(to_beta))
    condition_number = np.linalg.norm(column_lengths[:, None] * to_beta)
    return CompactRows(X, to_beta, condition_number < MAX_CONDITION_NUMBER)
