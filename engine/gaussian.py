"""A mean and a square root of a covariance: the frame in which samplers and kernels work."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from operator import matmul
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.linalg import block_diag

from pymc_quantile.engine.arrays import Array

LARGE = 200_000  # Entries in a matrix.


class Gaussian(NamedTuple):
    """The distribution of `mean + scale @ u` for standard normal u. Shapes (d,) and (d, d)."""

    mean: Array
    scale: Array

    @classmethod
    def of_draws(cls, draws: Array) -> Gaussian:
        """Sample moments of (N, d) draws, by QR so that badly scaled columns keep their digits."""
        mean = draws.mean(axis=0)
        return cls(mean, triangular_root((draws - mean).T) / np.sqrt(len(draws) - 1))

    @classmethod
    def independent(cls, parts: Sequence[Gaussian]) -> Gaussian:
        """The joint distribution of independent parts."""
        means, scales = zip(*parts, strict=True)
        return cls(np.concatenate(means), block_diag(*scales))

    def marginals(self, count: int) -> list[Gaussian]:
        """The distributions of `count` consecutive blocks of equal size."""
        blocks = zip(np.split(self.mean, count), np.split(self.scale, count), strict=True)
        return [Gaussian(mean, triangular_root(rows)) for mean, rows in blocks]

    def whiten(self, points: Array) -> Array:
        """The u of each point. (N, d) -> (N, d)."""
        return times(points - self.mean, np.linalg.inv(self.scale).T)

    def colour(self, u: Array) -> Array:
        """The point of each u. (N, d) -> (N, d)."""
        return self.mean + u @ self.scale.T


def normal_density(z: Array) -> Array:
    """phi(z), without underflow."""
    return np.exp(-0.5 * z.clip(-30, 30) ** 2) / np.sqrt(2 * np.pi)


def triangular_root(factor: Array) -> Array:
    """The lower Cholesky factor of `factor @ factor.T`, without forming that product."""
    upper = np.linalg.qr(factor.T, mode="r")
    return upper.T * np.where(np.diag(upper) < 0, -1.0, 1.0)


def times(*matrices: Array) -> Array:
    """Their product. With many levels, most matrices are block diagonal, and zeros are skipped."""

    def thrifty(matrix: Array) -> Any:
        mostly_zero = matrix.size > LARGE and 10 * np.count_nonzero(matrix) < matrix.size
        return scipy.sparse.csr_array(matrix) if mostly_zero else matrix

    result = reduce(matmul, map(thrifty, matrices))
    return result if isinstance(result, np.ndarray) else result.toarray()


def matrix_power(symmetric: Array, power: float, low: float = 0, high: float = np.inf) -> Array:
    """A power of a symmetric matrix whose eigenvalues are first clipped to [low, high]."""
    values, vectors = np.linalg.eigh(symmetric)
    return vectors * values.clip(low, high) ** power @ vectors.T


def at_least(covariance: Array, floor: Array) -> Array:
    """The covariance, raised in each direction where it is below the floor."""
    if not (least := 1e-12 * np.trace(floor)):
        return covariance
    root, white = (matrix_power(floor, power, low=least) for power in (0.5, -0.5))
    return root @ matrix_power(white @ covariance @ white, 1, low=1) @ root


def denoised(eigenvalues: Array | float, edge: Array | float) -> Array:
    """Zero up to the `edge` that noise reaches, and soon the whole (Gavish and Donoho, 2017)."""
    return np.sqrt(np.maximum(np.maximum(eigenvalues, 0) ** 2 - edge**2, 0))
