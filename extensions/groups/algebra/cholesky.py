"""The sparse Cholesky root of W'DW + P, whose pattern is the same in every sweep of a sampler.

Factors are eliminated from the finest to the coarsest. Nested ones then cause no fill, and crossed
ones leave a dense corner. Where that would be too large, the root is of each group's own block
alone, and serves as a preconditioner.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import add_by, jit, lean, multiply
from pymc_quantile.extensions.groups.membership import Membership

WORK_PER_ROW = 300  # Multiplications. Beyond it, conjugate gradients are quicker.
REDUNDANT = 1e-10  # A free effect's pivot over its diagonal, if other effects can stand in for it.


class Pattern(NamedTuple):
    """Where the lower root has entries, row by row. Each row ends with its diagonal."""

    order: Array  # (K,): the effect that each row is of
    starts: Array  # (K + 1,)
    columns: Array  # (entries,)
    term: Array  # (K,): each row's place in its group's block
    pairs: Array  # (m, 2): entries of a row of W, whose product goes into the matrix
    slots: Array  # (m, n): where it goes
    exact: int  # For how many of the first rows the root is that of the whole matrix.

    @classmethod
    def of(cls, membership: Membership) -> Pattern:
        factors, size = membership.factors, membership.size
        places = sorted(membership.places, key=lambda place: place.start - place.stop)
        order = np.concatenate([np.arange(place.start, place.stop) for place in places])
        widths = np.repeat(
            *np.transpose([(len(f.terms), f.groups * len(f.terms)) for f in factors])
        )
        term = np.concatenate([np.tile(range(len(f.terms)), f.groups) for f in factors])[order]
        first = np.arange(size) - term
        blocks = _ones(first[:, None], size) @ _ones(first[:, None], size).T

        count = membership.W.shape[0]
        row = np.argsort(order)[membership.W.indices].reshape(count, -1)
        ends = np.cumsum([place.stop - place.start for place in places])
        whole = None
        if len(factors) > 1:
            touching = _ones(row, size).T @ _ones(row, size) + blocks
            whole = _filled(touching, ends, widths[order[ends - 1]], WORK_PER_ROW * count)
        lower = scipy.sparse.tril(blocks if whole is None else whole, format="csr")
        lower.sort_indices()

        kept = row[0][:, None] >= row[0]
        if whole is None:
            kept &= first[row[0]][:, None] == first[row[0]]
        pairs = np.argwhere(kept)
        keys = np.repeat(np.arange(size), np.diff(lower.indptr)) * size + lower.indices
        slots = [keys.searchsorted(row[:, j] * size + row[:, k]) for j, k in pairs]
        parts = order, lower.indptr, lower.indices, term, pairs, slots
        exact = int(ends[0]) if whole is None else size
        return cls._make([*(np.array(part, np.uint32, order="C") for part in parts), exact])


def _ones(columns: Array, size: int) -> Any:
    """A sparse matrix, each of whose rows is true in these `columns` (rows, j)."""
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    entries = np.ones(columns.size, bool), columns.ravel(), starts
    return scipy.sparse.csr_array(entries, (len(columns), size))


def _filled(matrix: Any, ends: Array, widths: Array, budget: float) -> Any:
    """A symmetric pattern with its fill, or None if factoring it would pass the budget."""
    size = matrix.shape[0]
    for start, end, width in zip([0, *ends[:-1]], ends, widths, strict=True):
        if matrix[start:end, start:end].nnz > (end - start) * width:  # Its groups have been linked.
            if (size - start) ** 3 / 6 > budget:
                return None
            links, end = _ones(np.arange(start, size)[None], size), size
        else:
            links = matrix[start:end].multiply(np.arange(size) >= end).tocsr()
            links.eliminate_zeros()
            if np.sum(np.diff(links.indptr).astype(float) ** 2) > 2 * budget:
                return None
        matrix = (matrix + links.T @ links).tocsr()
        if end == size:
            break
    lower = scipy.sparse.tril(matrix, -1, format="csr")
    return matrix if np.diff(lower.indptr)[lower.indices].sum() <= budget else None


@jit
def factorised(pattern: Pattern, value: Array, precision: Array, prior: Array) -> Array:
    """The root's entries, from those of W (J, n), D (n,) and P (K, Q).

    Each diagonal is stored as its inverse, which is zero for a redundant effect.
    """
    order, starts, columns, term, pairs, slots, _ = pattern
    root, row = np.zeros(len(columns)), np.zeros(len(order))
    weighted = np.empty(len(precision))
    for m in range(len(pairs)):
        multiply(weighted, value[pairs[m, 0]], precision)
        add_by(slots[m], weighted, value[pairs[m, 1]], root)

    for k in range(len(order)):
        last, own = starts[k + 1] - 1, prior[order[k]]
        for j in range(term[k] + 1):
            root[last - term[k] + j] += own[j]
        pivot = root[last]
        for entry in range(starts[k], last):
            j = columns[entry]
            total = root[entry]
            for other in range(starts[j], starts[j + 1] - 1):
                total -= root[other] * row[columns[other]]
            row[j] = root[entry] = total * root[starts[j + 1] - 1]
            pivot -= row[j] ** 2
        for entry in range(starts[k], last):
            row[columns[entry]] = 0
        redundant = own[term[k]] == 0 and pivot <= REDUNDANT * root[last]
        root[last] = 0 if redundant else 1 / math.sqrt(max(pivot, 1e-15 * root[last]))
    return root


@jit
def add_solution(pattern: Pattern, root: Array, count: int, right: Array, result: Array) -> None:
    """result += (root root')^-1 right, on the effects of the first `count` rows."""
    order, starts, columns, x = pattern.order, pattern.starts, pattern.columns, np.empty(count)
    for k in range(count):
        total, last = right[order[k]], starts[k + 1] - 1
        for entry in range(starts[k], last):
            total -= root[entry] * x[columns[entry]]
        x[k] = total * root[last]
    add_backward(pattern, root, x, result)


@lean
def add_backward(pattern: Pattern, root: Array, x: Array, result: Array) -> None:
    """result += root'^-1 x, which uses up x."""
    order, starts, columns = pattern.order, pattern.starts, pattern.columns
    for k in range(len(x) - 1, -1, -1):
        last = starts[k + 1] - 1
        solved = x[k] * root[last]
        result[order[k]] += solved
        for entry in range(starts[k], last):
            x[columns[entry]] -= root[entry] * solved
