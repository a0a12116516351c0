"""A mean and a square root of a covariance: the frame in which samplers and kernels work."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pymc_quantile.engine.arrays import Array, diagonal_blocks, row_blocks
from pymc_quantile.engine.threads import in_parallel

LARGE = 200_000  # Entries in a matrix.
THREADED, WIDE = 3e7, 60  # Multiplications and rows, from which a block is worth a thread.
DISTINCT = 0.01  # The share of a row's length beyond the earlier ones, for Cholesky to keep digits.


class Gaussian(NamedTuple):
    """The distribution of `mean + scale @ u` for standard normal u. Shapes (d,) and (d, d)."""

    mean: Array
    scale: Array

    @classmethod
    def of_draws(cls, draws: Array) -> Gaussian:
        """Sample moments of (N, d) draws."""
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

    def block(self, own: slice) -> Gaussian:
        """The distribution of some coordinates that are independent of the rest."""
        return Gaussian(self.mean[own], self.scale[own, own])

    def without(self, error: Array) -> Gaussian:
        """With the outer product of an `error` (d,) taken back out of the covariance."""
        u = np.linalg.solve(self.scale, error)
        return self._replace(
            scale=self.scale - np.outer(error, u) / (1 + np.sqrt(np.maximum(1 - u @ u, 0)))
        )

    def whiten(self, points: Array) -> Array:
        """The u of each point. (N, d) -> (N, d)."""
        return times(points - self.mean, by_blocks(np.linalg.inv, self.scale).T)

    def colour(self, u: Array) -> Array:
        """The point of each u. (N, d) -> (N, d)."""
        return self.mean + u @ self.scale.T


def normal_density(z: Array) -> Array:
    """phi(z), without underflow."""
    return np.exp(-0.5 * z.clip(-30, 30) ** 2) / np.sqrt(2 * np.pi)


def triangular_root(factor: Array) -> Array:
    """The lower Cholesky factor of `factor @ factor.T`. QR spares the digits of a wild one."""
    if factor.size > LARGE / 10 and len(factor) <= factor.shape[1]:
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            root = np.linalg.cholesky(product := factor @ factor.T)
            if (np.diag(root) > DISTINCT * np.sqrt(np.diag(product))).all():
                return root
    upper = np.linalg.qr(factor.T, mode="r")
    return upper.T * np.where(np.diag(upper) < 0, -1.0, 1.0)


def times(*matrices: Array) -> Array:
    """Their product. With many levels, most matrices are block diagonal, and zeros are skipped."""
    return reduce(_product, matrices)


def _product(left: Array, right: Array) -> Array:
    if min(left.size, right.size) < LARGE / 4:
        return left @ right
    result, down = np.zeros((len(left), right.shape[1])), diagonal_blocks(left)
    across = diagonal_blocks(right) if len(down) == 1 else []

    def fill(rows: slice, inner: slice, columns: slice | None = None) -> None:
        if columns is None:
            filled = right[inner].any(axis=0)
            columns = slice(filled.argmax(), len(filled) - filled[::-1].argmax())
        np.matmul(left[rows, inner], right[inner, columns], out=result[rows, columns])

    halves = row_blocks(len(left), len(left) // 2 + 1)
    parts = [(rows, *block) for block in across for rows in halves] or down
    in_parallel(lambda part: fill(*part), parts, result.size * len(right) > THREADED * len(parts))
    return result


def by_blocks(function: Callable[..., Array], *squares: Array) -> Array:
    """A function of matrices, such as an inverse, that acts on each diagonal block alone."""
    large = squares[0].size > LARGE / 4
    blocks = diagonal_blocks(reduce(np.logical_or, squares)) if large else []
    if len(blocks) < 2 or any(rows != columns for rows, columns in blocks):
        return function(*squares)
    worthwhile = len(squares[0]) > WIDE * len(blocks)
    found = in_parallel(lambda at: function(*(own[at] for own in squares)), blocks, worthwhile)
    return block_diag(*found)


def matrix_power(symmetric: Array, power: float, low: float = 0, high: float = np.inf) -> Array:
    """A power of a symmetric matrix whose eigenvalues are first clipped to [low, high]."""

    def of(block: Array) -> Array:
        values, vectors = np.linalg.eigh(block)
        return vectors * values.clip(low, high) ** power @ vectors.T

    return by_blocks(of, symmetric)


def square_root(covariance: Array) -> Array:
    """The symmetric root; or of a large matrix Cholesky's, which takes a twentieth of the time."""
    if covariance.size > LARGE:
        with suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(covariance)
    return matrix_power(covariance, 0.5)


def is_below(symmetric: Array, bound: float) -> bool:
    """Whether every eigenvalue is, which Cholesky tells sooner than they can be found."""
    try:
        by_blocks(np.linalg.cholesky, bound * np.eye(len(symmetric)) - symmetric)
    except np.linalg.LinAlgError:
        return False
    return True


def spectral_norm(matrix: Array) -> float:
    """The most that it lengthens a vector."""
    size = np.abs(matrix).max() or 1.0
    return float(size * np.sqrt(np.linalg.eigvalsh((unit := matrix / size) @ unit.T)[-1]))


def at_least(covariance: Array, floor: Array) -> Array:
    """The covariance, raised in each direction where it is below the floor."""
    if not (least := 1e-12 * np.trace(floor)):
        return covariance
    root, white = (matrix_power(floor, power, low=least) for power in (0.5, -0.5))
    return root @ matrix_power(white @ covariance @ white, 1, low=1) @ root


def denoised(eigenvalues: Array | float, edge: Array | float) -> Array:
    """Zero up to the `edge` that noise reaches, and soon the whole (Gavish and Donoho, 2017)."""
    return np.sqrt(np.maximum(np.maximum(eigenvalues, 0) ** 2 - edge**2, 0))
