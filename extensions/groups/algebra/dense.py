"""Small dense matrices in compiled code, where LAPACK is slow both to call and to compile."""

import math

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import dot, jit


@jit
def inner(a: Array, b: Array) -> Array:
    """The matrix product `a @ b.T`."""
    result = np.empty((len(a), len(b)))
    for j in range(len(a)):
        for k in range(len(b)):
            result[j, k] = dot(a[j], b[k])
    return result


@jit
def transposed(a: Array) -> Array:
    """A contiguous copy of `a.T`."""
    result = np.empty((a.shape[1], a.shape[0]))
    for j in range(a.shape[0]):
        for k in range(a.shape[1]):
            result[k, j] = a[j, k]
    return result


@jit
def cholesky(a: Array) -> Array:
    """The lower Cholesky root of a symmetric matrix, of which only the lower triangle is read."""
    root = np.zeros(a.shape)
    for j in range(len(a)):
        for k in range(j + 1):
            remainder = a[j, k] - dot(root[j], root[k])
            root[j, k] = math.sqrt(remainder) if j == k else remainder / root[k, k]
    return root


@jit
def lower_inverse(lower: Array) -> Array:
    """The inverse of a lower triangular matrix, by forward substitution."""
    result = np.zeros(lower.shape)
    for j in range(len(lower)):
        result[j, j] = 1 / lower[j, j]
        for k in range(j):
            multiple = lower[j, k] / lower[j, j]
            for column in range(k + 1):
                result[j, column] -= multiple * result[k, column]
    return result
