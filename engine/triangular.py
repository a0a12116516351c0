"""Cholesky roots of small matrices, and equations in those roots, for compiled loops.

On a few terms, LAPACK takes longer to call than these loops take to run, and numba takes seconds to
compile a call to it. Each function works in place. A `root` is a lower triangular matrix, of which
only as many rows are read as there are `values`.
"""

import math

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import add_to, dot, jit


@jit
def factorise(matrix: Array, ridge: float) -> None:
    """Overwrite a symmetric matrix with its lower Cholesky root. Only its lower triangle is read.

    The `ridge` is added to each pivot, so that a nearly singular matrix has a regular root.
    """
    for k in range(len(matrix)):
        row = matrix[k][:k]
        solve_lower(matrix, row)
        pivot = matrix[k, k] - dot(row, row)
        matrix[k, k] = math.sqrt(ridge if pivot < 0 else pivot + ridge)
        for j in range(k):
            matrix[j, k] = 0


@jit
def solve_lower(root: Array, values: Array) -> None:
    """Overwrite `values` with the x that solves `root @ x = values`."""
    for k in range(len(values)):
        values[k] = (values[k] - dot(values[:k], root[k])) / root[k, k]


@jit
def solve_upper(root: Array, values: Array) -> None:
    """Overwrite `values` with the x that solves `root.T @ x = values`."""
    for k in range(len(values) - 1, -1, -1):
        values[k] /= root[k, k]
        add_to(values[:k], -values[k], root[k])
