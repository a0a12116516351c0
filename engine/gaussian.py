"""Multivariate normal distributions, and the linear algebra of covariance matrices.

A `Gaussian` is held as a mean and a square root of its covariance. Samplers use one as a *frame*: a
rough description of the posterior, whose whitened coordinates u are about standard normal.

With many quantile levels, the matrices are large and mostly block diagonal, with one block for each
level. The functions here find those blocks and skip the zeros. In shapes, d is the dimension and N
counts draws.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pymc_quantile.engine.arrays import Array, diagonal_blocks, row_blocks
from pymc_quantile.engine.threads import in_parallel

# Near this many entries, a matrix is worth the quicker methods: blocks, and Cholesky's factor.
LARGE_MATRIX_ENTRIES = 200_000
# A part of a matrix product is worth a thread if it takes more multiplications than this.
MIN_MULTIPLICATIONS_FOR_THREAD = 3e7
# A diagonal block is worth a thread if it has more rows than this.
MIN_BLOCK_ROWS_FOR_THREAD = 60
# Cholesky's factor keeps enough digits if this share of each row's length lies outside the span of
# the earlier rows.
MIN_CHOLESKY_PIVOT = 0.01


class Gaussian(NamedTuple):
    """The distribution of `mean + scale @ u` for standard normal u. Shapes (d,) and (d, d)."""

    mean: Array
    scale: Array

    @classmethod
    def of_draws(cls, draws: Array) -> Gaussian:
        """The normal with the sample mean and covariance of (N, d) draws."""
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

    def block(self, coordinates: slice) -> Gaussian:
        """The distribution of some coordinates that are independent of the rest."""
        return Gaussian(self.mean[coordinates], self.scale[coordinates, coordinates])

    def without(self, error: Array) -> Gaussian:
        """The normal whose covariance is smaller by the outer product of `error` (d,)."""
        u = np.linalg.solve(self.scale, error)
        remaining_sd = np.sqrt(np.maximum(1 - u @ u, 0))
        return self._replace(scale=self.scale - np.outer(error, u) / (1 + remaining_sd))

    def whiten(self, points: Array) -> Array:
        """The standardised coordinates u = scale^-1 (point - mean). (N, d) -> (N, d)."""
        return times(points - self.mean, by_blocks(np.linalg.inv, self.scale).T)

    def colour(self, u: Array) -> Array:
        """The points `mean + scale @ u`, which undoes `whiten`. (N, d) -> (N, d)."""
        return self.mean + u @ self.scale.T


def normal_density(z: Array) -> Array:
    """The standard normal density. It is held constant beyond 30 SDs, so it never underflows."""
    return np.exp(-0.5 * z.clip(-30, 30) ** 2) / np.sqrt(2 * np.pi)


def triangular_root(factor: Array) -> Array:
    """The lower Cholesky factor of `factor @ factor.T`.

    A QR decomposition finds it without forming that product, which would lose digits if `factor`
    is ill conditioned. A large factor tries the product first, because that is quicker.
    """
    if factor.size > LARGE_MATRIX_ENTRIES / 10 and len(factor) <= factor.shape[1]:
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            product = factor @ factor.T
            root = np.linalg.cholesky(product)
            if (np.diag(root) > MIN_CHOLESKY_PIVOT * np.sqrt(np.diag(product))).all():
                return root
    upper = np.linalg.qr(factor.T, mode="r")
    return upper.T * np.where(np.diag(upper) < 0, -1.0, 1.0)


def times(*matrices: Array) -> Array:
    """The product of some matrices, skipping the zeros of any large block diagonal ones."""
    return reduce(_product, matrices)


def _product(left: Array, right: Array) -> Array:
    """`left @ right`, by the diagonal blocks of `left`, or of `right` if `left` has only one."""
    if min(left.size, right.size) < LARGE_MATRIX_ENTRIES / 4:
        return left @ right
    result = np.zeros((len(left), right.shape[1]))

    def fill(rows: slice, inner: slice, columns: slice | None = None) -> None:
        if columns is None:
            is_nonzero = right[inner].any(axis=0)
            columns = slice(is_nonzero.argmax(), len(is_nonzero) - is_nonzero[::-1].argmax())
        np.matmul(left[rows, inner], right[inner, columns], out=result[rows, columns])

    parts: Sequence[tuple[slice, ...]] = diagonal_blocks(left)
    if len(parts) == 1:
        halves = row_blocks(len(left), len(left) // 2 + 1)
        parts = [(rows, *block) for block in diagonal_blocks(right) for rows in halves]
    multiplications = result.size * len(right)
    worthwhile = multiplications > MIN_MULTIPLICATIONS_FOR_THREAD * len(parts)
    in_parallel(lambda part: fill(*part), parts, worthwhile)
    return result


def by_blocks(function: Callable[..., Array], *squares: Array) -> Array:
    """`function(*squares)`, computed one diagonal block at a time where the matrices are large.

    The function must act on each block separately, as an inverse or a Cholesky factor does.
    """
    is_large = squares[0].size > LARGE_MATRIX_ENTRIES / 4
    blocks = diagonal_blocks(reduce(np.logical_or, squares)) if is_large else []
    if len(blocks) < 2 or any(rows != columns for rows, columns in blocks):
        return function(*squares)

    def of_block(block: tuple[slice, slice]) -> Array:
        return function(*(square[block] for square in squares))

    worthwhile = len(squares[0]) > MIN_BLOCK_ROWS_FOR_THREAD * len(blocks)
    return block_diag(*in_parallel(of_block, blocks, worthwhile))


def matrix_power(symmetric: Array, power: float, low: float = 0, high: float = np.inf) -> Array:
    """A power of a symmetric matrix whose eigenvalues are first clipped to [low, high]."""

    def of_block(block: Array) -> Array:
        values, vectors = np.linalg.eigh(block)
        return vectors * values.clip(low, high) ** power @ vectors.T

    return by_blocks(of_block, symmetric)


def square_root(covariance: Array) -> Array:
    """A matrix R with R R' equal to `covariance`.

    It is the symmetric root, except that a large positive definite matrix gets its Cholesky factor,
    which takes a twentieth of the time.
    """
    if covariance.size > LARGE_MATRIX_ENTRIES:
        with suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(covariance)
    return matrix_power(covariance, 0.5)


def eigenvalues_are_below(symmetric: Array, bound: float) -> bool:
    """Whether every eigenvalue of a symmetric matrix is below `bound`."""
    # Trying a Cholesky factorisation answers this sooner than the eigenvalues can be computed.
    try:
        by_blocks(np.linalg.cholesky, bound * np.eye(len(symmetric)) - symmetric)
    except np.linalg.LinAlgError:
        return False
    return True


def spectral_norm(matrix: Array) -> float:
    """The largest singular value of a matrix: the most that it can lengthen a vector."""
    largest_entry = np.abs(matrix).max() or 1.0
    scaled = matrix / largest_entry
    return float(largest_entry * np.sqrt(np.linalg.eigvalsh(scaled @ scaled.T)[-1]))


def at_least(covariance: Array, floor: Array) -> Array:
    """`covariance`, raised to the covariance `floor` in each direction where it is the smaller."""
    least_eigenvalue = 1e-12 * np.trace(floor)
    if not least_eigenvalue:
        return covariance
    root = matrix_power(floor, 0.5, low=least_eigenvalue)
    whitener = matrix_power(floor, -0.5, low=least_eigenvalue)
    return root @ matrix_power(whitener @ covariance @ whitener, 1, low=1) @ root


def denoised(eigenvalues: Array | float, edge: Array | float) -> Array:
    """Shrink noisy eigenvalues x to sqrt(x^2 - edge^2), as in Gavish and Donoho (2017).

    `edge` is the largest value that noise alone would give. An eigenvalue below it becomes zero,
    and one far above it is almost unchanged.
    """
    return np.sqrt(np.maximum(np.maximum(eigenvalues, 0) ** 2 - edge**2, 0))
