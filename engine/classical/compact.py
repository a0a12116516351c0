"""A design matrix that is stored by the few numbers from which each of its rows follows.

A spline with 20 columns has only four B-splines that are not zero in any one row, and a smooth by
categories is zero outside the row's own category. So the design X (n, p) is kept as a few `Band`s
side by side, each of which is a sparse matrix times a small dense one. Products and sums over the
rows then read the sparse matrices, and apply the small ones once.

In shapes, a band has q functions, of which m adjacent ones may be nonzero in a row.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement, pairwise
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, norms, row_blocks
from pymc_quantile.engine.compiled import jit, lean, sums_by_code

CUBIC_BAND = 4  # A cubic spline has this many B-splines in each row. The loops unroll that case.
TILE_ROWS = 2048  # BLAS takes this many rows at a time, so that they stay in the cache.


class Band(NamedTuple):
    """Adjacent columns of a design, as `F @ transform` for a sparse matrix F (n, q).

    Row i of F holds `values[i]` from its position `starts[i]` on, and is zero elsewhere.
    """

    starts: Array  # (n,)
    values: Array  # (n, m), stored by rows
    transform: Array  # (q, columns)

    @classmethod
    def full(cls, values: Array, transform: Array | None = None) -> Band:
        """The band whose F is all of `values` (n, q). Without a `transform`, F is its columns."""
        starts = np.zeros(len(values), np.intp)
        transform = np.eye(values.shape[1]) if transform is None else transform
        return cls(starts, np.ascontiguousarray(values, float), transform)

    @property
    def is_full(self) -> bool:
        """Whether every row holds all of the functions, so that BLAS can do the work."""
        return self.values.shape[1] == len(self.transform)

    def take(self, rows: Array | slice) -> Band:
        if isinstance(rows, slice):
            return Band(self.starts[rows], self.values[rows], self.transform)
        return Band(self.starts[rows], self.values.take(rows, axis=0), self.transform)

    def combined(self, coefficients: Array) -> Array:
        """Combinations of the functions in each row, `coefficients @ F'`. (k, q) -> (k, n)."""
        if self.is_full:
            return np.dot(self.values, coefficients.T).T
        return _combinations(self.starts, self.values, np.ascontiguousarray(coefficients))

    def sums(self, factors: Array) -> Array:
        """Sums of these columns over the rows, times `factors`. (k, n) -> (k, columns)."""
        if self.is_full:
            return factors @ self.values @ self.transform
        return Band.full(factors.T).cross(self, np.ones(len(self.starts)))

    def lengths(self, matrix: Array) -> Array:
        """The norm of each row of these columns times a `matrix` (columns, k). Shape (n,)."""
        on_functions = self.transform @ matrix
        if self.is_full:
            root = np.linalg.qr(on_functions.T, mode="r")
            tiles = row_blocks(len(self.values), TILE_ROWS)
            return np.concatenate([norms(root @ self.values[rows].T) for rows in tiles])
        squares = _quadratic_forms(self.starts, self.values, on_functions @ on_functions.T)
        return np.sqrt(squares.clip(0))

    def cross(self, other: Band, weights: Array) -> Array:
        """These columns' transpose, times diag(weights), times the `other` band's columns."""
        if self.values.shape[1] > other.values.shape[1]:
            return other.cross(self, weights).T  # The innermost loop should be the longer one.
        sums = np.zeros((len(self.transform), len(other.transform)))
        if self.is_full and other.is_full:
            for rows in row_blocks(len(weights), TILE_ROWS):
                sums += (self.values[rows].T * weights[rows]) @ other.values[rows]
        else:
            weights = np.require(weights, float, ["C", "W"])
            _add_outer_products(self.starts, self.values, other.starts, other.values, weights, sums)
        return self.transform.T @ sums @ other.transform


@dataclass(frozen=True, eq=False)
class CompactDesign:
    """A design X (n, p) whose columns are those of its `bands`, in order.

    Like a sparse matrix, it multiplies with `@` on either side. NumPy's functions build it in full.
    """

    bands: tuple[Band, ...]

    __array_ufunc__ = None  # This makes `array @ design` call `__rmatmul__`.

    def __len__(self) -> int:
        return len(self.bands[0].values)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self._spans[-1].stop

    @property
    def _spans(self) -> list[slice]:
        """The positions of each band's columns."""
        ends = np.cumsum([0, *(band.transform.shape[1] for band in self.bands)]).tolist()
        return [slice(start, stop) for start, stop in pairwise(ends)]

    @property
    def T(self) -> Array:
        """The transposed design (p, n), built in full."""
        return np.vstack([band.combined(band.transform.T) for band in self.bands])

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self.T.T

    def __getitem__(self, index: Any) -> Any:
        """Some rows as `X[rows]`, or adjacent columns as `X[:, start:stop]`, still compact."""
        if not isinstance(index, tuple):
            return CompactDesign(tuple(band.take(index) for band in self.bands))
        rows, columns = index
        if not isinstance(columns, slice):
            return np.asarray(self)[index]
        is_chosen = np.zeros(self.shape[1], bool)
        is_chosen[columns] = True
        bands = (
            band._replace(transform=band.transform[:, is_chosen[span]]).take(rows)
            for band, span in zip(self.bands, self._spans, strict=True)
            if is_chosen[span].any()
        )
        return CompactDesign(tuple(bands))

    def __matmul__(self, beta: Array) -> Array:
        """X @ beta. (p,) -> (n,), or (p, k) -> (n, k)."""
        coefficients = np.atleast_2d(beta.T)
        fitted = np.zeros((len(coefficients), len(self)))
        for band, span in zip(self.bands, self._spans, strict=True):
            fitted += band.combined(coefficients[:, span] @ band.transform.T)
        return fitted[0] if beta.ndim == 1 else fitted.T

    def __rmatmul__(self, values: Array) -> Array:
        """values @ X. (n,) -> (p,), or (k, n) -> (k, p)."""
        sums = np.hstack([band.sums(np.atleast_2d(values)) for band in self.bands])
        return sums[0] if values.ndim == 1 else sums

    def gram(self, weights: Array) -> Array:
        """The Gram matrix X' diag(weights) X. (n,) -> (p, p)."""
        gram = np.empty((self.shape[1], self.shape[1]))
        placed = zip(self.bands, self._spans, strict=True)
        for (first, rows), (second, columns) in combinations_with_replacement(placed, 2):
            gram[rows, columns] = first.cross(second, weights)
            gram[columns, rows] = gram[rows, columns].T
        return gram

    def length_bounds(self, matrix: Array) -> Array:
        """An upper bound (n,) on the norm of each row of `X @ matrix`: a sum over the bands."""
        placed = zip(self.bands, self._spans, strict=True)
        return np.sum([band.lengths(matrix[span]) for band, span in placed], axis=0)


def column_sums(X: Array | CompactDesign, codes: Array, count: int, weights: Array) -> Array:
    """Weighted sums (count, p) of a design's columns, within the groups that `codes` (n,) give."""
    if not isinstance(X, CompactDesign):
        return sums_by_code(codes, count, X.T, weights).T
    by_band = []
    ones = np.ones((len(codes), 1))
    weights = np.require(weights, float, ["C", "W"])
    for band in X.bands:
        sums = np.zeros((count, len(band.transform)))
        _add_outer_products(codes, ones, band.starts, band.values, weights, sums)
        by_band.append(sums @ band.transform)
    return np.hstack(by_band)


# In these loops the positions are unsigned, which spares a test for negative ones at each access.


@jit
def _combinations(starts: Array, values: Array, coefficients: Array) -> Array:
    """`coefficients @ F'` for the sparse matrix F of a band. (k, q) -> (k, n)."""
    result = np.empty((len(coefficients), len(starts)))
    width = values.shape[1]
    for k in range(len(coefficients)):
        for i in range(len(starts)):
            if width == CUBIC_BAND:
                result[k, i] = _band_product(values, i, coefficients, k, starts[i], CUBIC_BAND)
            else:
                result[k, i] = _band_product(values, i, coefficients, k, starts[i], width)
    return result


@jit
def _quadratic_forms(starts: Array, values: Array, matrix: Array) -> Array:
    """f' matrix f for each row f of the sparse matrix of a band. (q, q) -> (n,)."""
    result = np.empty(len(starts))
    width = values.shape[1]
    for i in range(len(starts)):
        start = starts[i]
        total = 0.0
        for j in range(width):
            if width == CUBIC_BAND:
                product = _band_product(values, i, matrix, start + j, start, CUBIC_BAND)
            else:
                product = _band_product(values, i, matrix, start + j, start, width)
            total += values[i, j] * product
        result[i] = total
    return result


@jit
def _add_outer_products(
    starts: Array,
    values: Array,
    other_starts: Array,
    other_values: Array,
    weights: Array,
    sums: Array,
) -> None:
    """Add F' diag(weights) G to `sums`, for the sparse matrices F and G of two bands."""
    width = other_values.shape[1]
    for i in range(len(starts)):
        column = other_starts[i]
        for j in range(values.shape[1]):
            factor = weights[i] * values[i, j]
            if width == CUBIC_BAND:
                _add_to_band(sums, starts[i] + j, column, factor, other_values, i, CUBIC_BAND)
            else:
                _add_to_band(sums, starts[i] + j, column, factor, other_values, i, width)


@lean
def _band_product(values: Array, i: int, matrix: Array, row: int, start: int, width: int) -> float:
    """The inner product of `values[i]` with `matrix[row, start : start + width]`."""
    total = 0.0
    for j in range(width):
        total += values[i, j] * matrix[np.uintp(row), np.uintp(start + j)]
    return total


@lean
def _add_to_band(
    sums: Array, row: int, start: int, factor: float, values: Array, i: int, width: int
) -> None:
    """Add `factor * values[i]` to `sums[row, start : start + width]`."""
    for j in range(width):
        sums[np.uintp(row), np.uintp(start + j)] += factor * values[i, j]
