"""An orthonormal basis for the design matrix, so that no computation depends on the data's units.

The design X has n rows and p terms. If R is the upper triangle with R'R = X'X, the orthonormal
design is Z = (X R^-1)', of shape (p, n), and its coefficients are gamma = R beta. The fitted values
are the same in both: `X @ beta = gamma @ Z`. A row with a frequency f counts as f observations.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from pymc_quantile.engine.arrays import Array, norms, row_blocks
from pymc_quantile.engine.classical.compact import CompactDesign
from pymc_quantile.engine.compiled import dot, jit, multiply
from pymc_quantile.engine.gaussian import triangular_root
from pymc_quantile.engine.threads import over_rows
from pymc_quantile.engine.wording import listing

# Forming X'X squares the condition number. So QR is used instead if the least singular value of
# the design, with its columns scaled to length one, is below this.
MIN_SINGULAR_VALUE_FOR_CHOLESKY = 1e-3
# With up to this many terms, a compiled loop computes a Gram matrix sooner than BLAS does.
MAX_NARROW_TERMS = 16
# A Gram matrix is summed over this many rows at a time, so that they stay in the processor's cache.
GRAM_ROWS = 1024
# Terms are collinear if a singular value is below this share of the largest. That is above rounding
# error, and below the 1e-9 of a covariate that varies by one around a mean of 1e9.
COLLINEAR = 1e-12


class Scatter(NamedTuple):
    """The spread that is lost where one row of a design is the mean of many original rows.

    A very large table is shrunk by replacing the rows far from the fit with their means. If z is
    such a row's column of Z, adding `moments` to z z' gives the mean of z z' over the rows that it
    replaces.
    """

    rows: Array  # (k,): the positions of the rows that are means
    moments: Array  # (k, p, p)


@dataclass(frozen=True, eq=False)
class Basis:
    """A design X with its orthonormal form Z, for which `Z diag(frequency) Z' = I`.

    Nothing is computed until it is used.
    """

    X: Array  # In a pass over a Dask frame, this may be a `CompactDesign`.
    terms: tuple[str, ...]
    frequency: Array | None = None
    root: Array | None = None  # If these rows stand for a larger table, this is that table's R.
    scatter: Scatter | None = None

    @cached_property
    def to_gamma(self) -> Array:
        """The upper triangle R with gamma = R beta. Raises if the terms are collinear."""
        upper = gram_root(self.X, self.frequency) if self.root is None else self.root
        self._require_full_rank(upper)
        return upper

    @cached_property
    def to_beta(self) -> Array:
        """The inverse of R, which takes gamma back to beta."""
        return solve_triangular(self.to_gamma, np.eye(len(self.terms)))

    @property
    def Z(self) -> Array:
        """The orthonormal design, with rows of data along the last axis. Shape (p, n)."""
        return self._rotated[0]

    @property
    def length(self) -> Array:
        """The norm of each row of data in this basis: the root of its leverage. Shape (n,)."""
        return self._rotated[1]

    @cached_property
    def _rotated(self) -> tuple[Array, Array]:
        """Z and the norm of each of its rows of data, from one pass over X."""
        Z = np.empty(self.X.shape[::-1])
        length = np.empty(len(self.X))
        rotation = self.to_beta.T

        def fill(rows: slice) -> None:
            length[rows] = norms(np.matmul(rotation, self.X[rows].T, out=Z[:, rows]))

        over_rows(fill, len(length))
        return Z, length

    @cached_property
    def constant(self) -> Array:
        """Which terms are the same in every row, as an intercept is. Shape (p,)."""
        # The first rows rule out most terms, so that few columns need to be read in full.
        same = (self.X[:100] == self.X[0]).all(axis=0)
        same[same] = [(self.X[:, k] == self.X[0, k]).all() for k in np.flatnonzero(same)]
        return same

    def take(self, rows: Array | slice) -> Basis:
        """A new basis for some of the rows. A design that is stored by columns stays so.

        A compact design stays compact in a slice. Rows that are picked from it are built in full.
        """
        if isinstance(rows, slice):
            X = self.X[rows]
        elif isinstance(self.X, CompactDesign) or not self.X.flags.f_contiguous:
            X = np.asarray(self.X[rows])
        else:
            X = self.X.T.take(rows, axis=1).T
        return Basis(X, self.terms, None if self.frequency is None else self.frequency[rows])

    @staticmethod
    def concat(parts: Sequence[Basis]) -> Basis:
        """A new basis for the rows of several designs that have the same terms."""
        has_frequency = any(part.frequency is not None for part in parts)
        frequency = np.concatenate([part.counts for part in parts]) if has_frequency else None
        return Basis(np.hstack([part.X.T for part in parts]).T, parts[0].terms, frequency)

    def only(self, mask: Array) -> Basis:
        """The basis for the terms at which `mask` (p,) is true."""
        if mask.all():
            return self
        return Basis(self.X[:, mask], tuple(np.compress(mask, self.terms).tolist()), self.frequency)

    @property
    def counts(self) -> Array:
        """How many observations each row stands for. Shape (n,)."""
        return np.broadcast_to(1.0, len(self.X)) if self.frequency is None else self.frequency

    def gram(self, weights: Array) -> Array:
        """The Gram matrix Z diag(weights) Z', plus any `scatter`. (n,) -> (p, p)."""
        # Z is orthonormal, so equal weights need no pass over the rows.
        if self.frequency is None and weights.min() == weights.max():
            return np.eye(len(self.terms)) * weights[0]
        gram = weighted_gram(self.Z, weights)
        if self.scatter is not None:
            gram += np.tensordot(weights[self.scatter.rows], self.scatter.moments, 1)
        return gram

    def terms_along(self, directions: Array) -> list[str]:
        """The terms whose coefficients change as gamma moves along any of (p, k) unit vectors."""
        unit_forms = self.to_beta / np.linalg.norm(self.to_beta, axis=1, keepdims=True)
        is_moved = np.abs(unit_forms @ directions).max(axis=1) > 1e-3
        return [term for term, moved in zip(self.terms, is_moved, strict=True) if moved]

    def _require_full_rank(self, upper: Array) -> None:
        """Raise an error that names the collinear terms, if the triangle R is singular."""
        size = np.abs(upper).max(axis=0)
        if not size.all():
            empty = [self.terms[k] for k in np.flatnonzero(size == 0)]
            raise ValueError(
                f"The terms {listing(empty)} are zero in every row, which makes the design "
                'collinear. Remove them, or pass collinear="drop". An interaction may have an '
                "empty cell, or a spline more knots than its column has values."
            )
        _, values, directions = np.linalg.svd(upper / size)
        if values[-1] < COLLINEAR * values[0]:
            involved = np.abs(directions[values < COLLINEAR * values[0]]).max(axis=0) > 1e-6
            raise ValueError(
                f"The terms {listing(np.array(self.terms)[involved])} are collinear: one is a "
                'linear combination of the others. Remove one, pass collinear="drop", or '
                "center() a column that varies little around a huge mean."
            )


def gram_root(X: Array, frequency: Array | None) -> Array:
    """An upper triangle R with R'R = X' diag(frequency) X. It may be singular."""

    def weighted_columns(rows: slice) -> Array:
        return X[rows].T if frequency is None else X[rows].T * np.sqrt(frequency[rows])

    @np.errstate(all="ignore")
    def block_gram(rows: slice) -> Array:
        if isinstance(X, CompactDesign):
            return X[rows].gram(np.ones(len(X))[rows] if frequency is None else frequency[rows])
        columns = weighted_columns(rows)
        return columns @ columns.T

    with np.errstate(all="ignore"):
        upper = _root_by_cholesky(np.sum(over_rows(block_gram, len(X)), axis=0))
    if upper is None:
        # QR takes a block of rows at a time. The zeros keep R square if there are too few rows.
        roots = [triangular_root(weighted_columns(rows)) for rows in row_blocks(len(X))]
        terms = X.shape[1]
        upper = triangular_root(np.hstack([*roots, np.zeros((terms, terms))])).T
    return upper


def _root_by_cholesky(gram: Array) -> Array | None:
    """R by factorising X'X, which is several times quicker than QR, or None if it loses digits."""
    size = np.sqrt(np.diag(gram))
    correlation = gram / np.outer(size, size)
    least_eigenvalue = MIN_SINGULAR_VALUE_FOR_CHOLESKY**2
    if np.isfinite(correlation).all() and np.linalg.eigvalsh(correlation)[0] > least_eigenvalue:
        return np.linalg.cholesky(correlation).T * size
    return None


def weighted_gram(Z: Array, weights: Array, chosen: Array | None = None) -> Array:
    """The Gram matrix Z diag(weights) Z'. (p, n) -> (p, p).

    If `chosen` gives the positions of some rows of data, only they count, and `weights` is theirs.
    """
    terms = len(Z)
    if terms <= MAX_NARROW_TERMS:
        Z = Z if chosen is None else Z.take(chosen, axis=1)
        if len(weights) <= GRAM_ROWS:
            return (Z * weights) @ Z.T
        return _narrow_gram(*(np.require(array, float, ["C", "W"]) for array in (Z, weights)))

    gram = np.zeros((terms, terms))
    buffers = np.empty((2, terms * min(len(weights), GRAM_ROWS)))
    for rows in row_blocks(len(weights), GRAM_ROWS):
        block_weights = weights[rows]
        count = len(block_weights)
        taken, scaled = buffers[:, : terms * count].reshape(2, terms, count)
        if chosen is None:
            block = Z[:, rows]
        else:
            block = Z.take(chosen[rows], axis=1, out=taken, mode="clip")
        if block_weights.min() >= 0:
            # For a matrix times its own transpose, BLAS computes only one triangle.
            np.multiply(block, np.sqrt(block_weights), out=scaled)
            gram += scaled @ scaled.T
        else:
            np.multiply(block, block_weights, out=scaled)
            gram += scaled @ block.T
    return gram


@jit
def _narrow_gram(Z: Array, weights: Array) -> Array:
    """Z diag(weights) Z' for a few terms, where BLAS would spend most of its time on packing."""
    gram = np.zeros((len(Z), len(Z)))
    buffer = np.empty(GRAM_ROWS)
    for start in range(0, len(weights), GRAM_ROWS):
        weighted = buffer[: len(weights) - start]
        for j in range(len(Z)):
            multiply(weighted, Z[j][start:], weights[start:])
            for k in range(j + 1):
                gram[j, k] = gram[k, j] = gram[j, k] + dot(weighted, Z[k][start:])
    return gram


def standardised(Z: Array) -> Array:
    """A constant, and then uncorrelated terms of mean zero and variance one that span Z with it.

    The shapes are (p, n) -> (q, n), where q is p if Z spans a constant and p + 1 otherwise.
    """
    centred = Z - Z.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(centred @ centred.T)
    varying = variances > 1e-9
    terms = (axes[:, varying] * np.sqrt(Z.shape[1] / variances[varying])).T @ centred
    return np.vstack([np.ones(Z.shape[1]), terms])


def extended_span(
    span: Array, columns: Array, share: float, lengths: Array | None = None
) -> tuple[Array, list[int]]:
    """Extend the orthonormal columns `span` by each of `columns` that lies outside them.

    A column is added if its part outside the span is over `share` times its length, or times its
    entry in `lengths` if that is given. Returns the new span and the positions of those added.
    """
    thresholds = share * (norms(columns) if lengths is None else lengths)
    added = []
    for position, column in enumerate(columns.T):
        residual = residuals_from_span(span, column)
        length = np.linalg.norm(residual)
        if length > thresholds[position]:
            span = np.column_stack([span, residual / length])
            added.append(position)
    return span, added


def residuals_from_span(span: Array, values: Array) -> Array:
    """The residuals of `values` after projection on the orthonormal columns `span`."""
    # The second pass removes the rounding error of the first.
    for _ in range(2):
        values = values - span @ (span.T @ values)
    return values
