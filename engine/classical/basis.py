"""An orthonormal basis for the design, in which no computation feels the units of the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from pymc_quantile.engine.arrays import Array, norms, row_blocks
from pymc_quantile.engine.compiled import dot, jit, multiply
from pymc_quantile.engine.gaussian import triangular_root
from pymc_quantile.engine.threads import over_rows
from pymc_quantile.engine.wording import listing

GRAM_LIMIT = 1e-3  # X'X squares the condition number, so columns closer than this need QR.
NARROW = 16  # Terms.
GRAM_ROWS = 1024  # At a time, so that they stay in the cache.
COLLINEAR = 1e-12  # Above rounding error, and below the 1e-9 of a unit spread around 1e9.


class Scatter(NamedTuple):
    """Rows that are means of many others, and the second moments that those others add to z z'."""

    rows: Array  # (k,)
    moments: Array  # (k, p, p)


@dataclass(frozen=True, eq=False)
class Basis:
    """`X @ beta = Z.T @ gamma`, with `Z diag(frequency) Z' = I`. Nothing is computed until used."""

    X: Array
    terms: tuple[str, ...]
    frequency: Array | None = None
    root: Array | None = None  # R, where these rows stand for a larger table.
    scatter: Scatter | None = None

    @cached_property
    def to_gamma(self) -> Array:
        """The upper triangle R with gamma = R beta. Raises if the terms are collinear."""
        upper = gram_root(self.X, self.frequency) if self.root is None else self.root
        self._require_full_rank(upper)
        return upper

    @cached_property
    def to_beta(self) -> Array:
        """The inverse of R."""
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
        Z, length, rotation = np.empty(self.X.shape[::-1]), np.empty(len(self.X)), self.to_beta.T

        def fill(rows: slice) -> None:
            length[rows] = norms(np.matmul(rotation, self.X[rows].T, out=Z[:, rows]))

        over_rows(fill, len(length))
        return Z, length

    @cached_property
    def constant(self) -> Array:
        """Which terms are the same in every row, as an intercept is. Shape (p,)."""
        same = (self.X[:100] == self.X[0]).all(axis=0)
        same[same] = [(self.X[:, k] == self.X[0, k]).all() for k in np.flatnonzero(same)]
        return same

    def take(self, rows: Array | slice) -> Basis:
        X = self.X
        X = X[rows] if isinstance(rows, slice) or not X.flags.f_contiguous else X.T.take(rows, 1).T
        return Basis(X, self.terms, None if self.frequency is None else self.frequency[rows])

    @staticmethod
    def concat(parts: Sequence[Basis]) -> Basis:
        counted = any(part.frequency is not None for part in parts)
        frequency = np.concatenate([part.counts for part in parts]) if counted else None
        return Basis(np.hstack([part.X.T for part in parts]).T, parts[0].terms, frequency)

    def only(self, kept: Array) -> Basis:
        """Of the terms that a mask keeps."""
        if kept.all():
            return self
        return Basis(self.X[:, kept], tuple(np.compress(kept, self.terms).tolist()), self.frequency)

    @property
    def counts(self) -> Array:
        """How many observations each row stands for. Shape (n,)."""
        return np.broadcast_to(1.0, len(self.X)) if self.frequency is None else self.frequency

    def gram(self, weights: Array) -> Array:
        """Z diag(weights) Z'. Equal weights on single rows need no pass over Z."""
        if self.frequency is None and weights.min() == weights.max():
            return np.eye(len(self.terms)) * weights[0]
        gram = weighted_gram(self.Z, weights)
        if self.scatter is not None:
            gram += np.tensordot(weights[self.scatter.rows], self.scatter.moments, 1)
        return gram

    def terms_along(self, directions: Array) -> list[str]:
        """The terms whose coefficients move when gamma does along some (p, k) unit vectors."""
        unit = self.to_beta / np.linalg.norm(self.to_beta, axis=1, keepdims=True)
        moved = np.abs(unit @ directions).max(axis=1) > 1e-3
        return [term for term, chosen in zip(self.terms, moved, strict=True) if chosen]

    def _require_full_rank(self, upper: Array) -> None:
        size = np.abs(upper).max(axis=0)
        if not size.all():
            empty = [term for term, s in zip(self.terms, size, strict=True) if s == 0]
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
    rooted = X if frequency is None else X * np.sqrt(frequency)[:, None]
    upper = _by_cholesky(rooted)
    if upper is None:
        roots = [triangular_root(rooted[rows].T) for rows in row_blocks(len(rooted))]
        upper = triangular_root(np.hstack([*roots, np.zeros((X.shape[1],) * 2)])).T
    return upper


def _by_cholesky(X: Array) -> Array | None:
    """R from X'X, which is several times quicker than QR; None where that loses digits."""

    @np.errstate(all="ignore")
    def block_gram(rows: slice) -> Array:
        return X[rows].T @ X[rows]

    with np.errstate(all="ignore"):
        gram = np.sum(over_rows(block_gram, len(X)), axis=0)
        size = np.sqrt(np.diag(gram))
        correlation = gram / np.outer(size, size)
    if np.isfinite(correlation).all() and np.linalg.eigvalsh(correlation)[0] > GRAM_LIMIT**2:
        return np.linalg.cholesky(correlation).T * size
    return None


def weighted_gram(Z: Array, weights: Array, chosen: Array | None = None) -> Array:
    """Z diag(weights) Z', of all (p, n) or of the `chosen` rows of data. Shape (p, p)."""
    if len(Z) <= NARROW:
        Z = Z if chosen is None else Z.take(chosen, axis=1)
        return _narrow_gram(*(np.require(a, float, ["C", "W"]) for a in (Z, weights)))
    gram, room = np.zeros((len(Z), len(Z))), np.empty((2, len(Z) * min(len(weights), GRAM_ROWS)))
    for rows in row_blocks(len(weights), GRAM_ROWS):
        own = weights[rows]
        taken, scaled = room[:, : len(Z) * len(own)].reshape(2, len(Z), len(own))
        block = Z[:, rows] if chosen is None else Z.take(chosen[rows], 1, taken, "clip")
        symmetric = own.min() >= 0  # BLAS then computes one triangle.
        np.multiply(block, np.sqrt(own) if symmetric else own, out=scaled)
        gram += scaled @ (scaled if symmetric else block).T
    return gram


@jit
def _narrow_gram(Z: Array, weights: Array) -> Array:
    """With so few terms, BLAS would spend most of its time on packing them."""
    gram, scaled = np.zeros((len(Z), len(Z))), np.empty(GRAM_ROWS)
    for start in range(0, len(weights), GRAM_ROWS):
        own = scaled[: len(weights) - start]
        for j in range(len(Z)):
            multiply(own, Z[j][start:], weights[start:])
            for k in range(j + 1):
                gram[j, k] = gram[k, j] = gram[j, k] + dot(own, Z[k][start:])
    return gram


def standardised(Z: Array) -> Array:
    """A constant, and then centred terms of unit variance that span the rest. (p, n) -> (p', n)."""
    centred = Z - Z.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(centred @ centred.T)
    varying = variances > 1e-9
    terms = (axes[:, varying] * np.sqrt(Z.shape[1] / variances[varying])).T @ centred
    return np.vstack([np.ones(Z.shape[1]), terms])


def extended_span(
    span: Array, columns: Array, share: float, lengths: Array | None = None
) -> tuple[Array, list[int]]:
    """An orthonormal span with these columns too, and which of them added to it.

    One does if over this `share` of its length, or of its entry in `lengths`, lies outside.
    """
    kept, least = [], share * (norms(columns) if lengths is None else lengths)
    for number, column in enumerate(columns.T):
        left = beyond_span(span, column)
        if (length := np.linalg.norm(left)) > least[number]:
            span = np.column_stack([span, left / length])
            kept.append(number)
    return span, kept


def beyond_span(span: Array, values: Array) -> Array:
    """What an orthonormal span leaves. A second pass removes the first one's rounding error."""
    for _ in range(2):
        values = values - span @ (span.T @ values)
    return values
