"""The sparse Cholesky root of W'DW + P, which is the posterior precision of the K group effects.

W (n, K) is the design of the effects, the diagonal matrix D has each row's precision, and P is the
effects' prior precision, which has a block for each group. D and P change in every sweep of a
sampler, but the places of the root's entries do not. So that pattern is worked out once.

A factor is one way to group the rows, such as by school, and a `Membership` holds W and each row's
group under every factor. Factors are eliminated from the finest, which has most effects, to the
coarsest. Nested factors then cause no fill, that is, no entries in the root where the matrix has
none. Crossed factors leave a dense corner. Where that corner would be too large, each group's
diagonal block is factorised alone, and the result serves as a preconditioner for conjugate
gradients.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import add_by, jit, lean, multiply
from pymc_quantile.extensions.groups.membership import Membership

# An exact root may take this many multiplications for each row of the table. Beyond that,
# conjugate gradients are quicker.
WORK_PER_ROW = 300
# A fixed effect is redundant if its pivot is below this share of its diagonal entry. Other effects
# can then stand in for it, as firms' effects can for one of the years'.
REDUNDANT_PIVOT_SHARE = 1e-10


class Pattern(NamedTuple):
    """Where the lower root has entries, row by row. Each row ends with its diagonal entry."""

    order: Array  # (K,): the effect that each row of the root belongs to
    starts: Array  # (K + 1,): where each row starts among the entries
    columns: Array  # (entries,): the column of each entry
    term: Array  # (K,): each row's position within its group's block
    pairs: Array  # (m, 2): the pairs of entries in a row of W whose products go into W'DW
    slots: Array  # (m, n): the entry of the root to which each such product is added
    # For this many of its first rows, the root is that of the whole matrix. The count is K for an
    # exact root, and the number of the finest factor's effects for a preconditioner.
    exact_rows: int

    def tolerance(self, if_iterative: float) -> float | None:
        """The tolerance for solving equations by this root, which is None if the root is exact."""
        return None if self.exact_rows == len(self.order) else if_iterative

    @classmethod
    def of(cls, membership: Membership) -> Pattern:
        """The pattern of the exact root if that is affordable, or else of the groups' blocks."""
        factors = membership.factors
        size = membership.size
        finest_first = sorted(membership.places, key=lambda place: place.start - place.stop)
        order = np.concatenate([np.arange(place.start, place.stop) for place in finest_first])
        ends = np.cumsum([place.stop - place.start for place in finest_first])

        term_counts = [len(factor.terms) for factor in factors]
        effect_counts = [factor.groups * len(factor.terms) for factor in factors]
        block_widths = np.repeat(term_counts, effect_counts)
        terms_by_factor = [np.tile(range(len(factor.terms)), factor.groups) for factor in factors]
        term = np.concatenate(terms_by_factor)[order]
        block_start = np.arange(size) - term
        blocks = _true_at(block_start[:, None], size) @ _true_at(block_start[:, None], size).T

        # For each row of the table, these are the rows of the root that hold its effects.
        row_count = membership.W.shape[0]
        root_rows = np.argsort(order)[membership.W.indices].reshape(row_count, -1)
        filled = None
        if len(factors) > 1:
            linked = _true_at(root_rows, size).T @ _true_at(root_rows, size) + blocks
            budget = WORK_PER_ROW * row_count
            filled = _with_fill(linked, ends, block_widths[order[ends - 1]], budget)
        lower = scipy.sparse.tril(blocks if filled is None else filled, format="csr")
        lower.sort_indices()

        # Every row of W has its factors in the same order, so the first row speaks for all.
        in_root = root_rows[0][:, None] >= root_rows[0]
        if filled is None:
            in_root &= block_start[root_rows[0]][:, None] == block_start[root_rows[0]]
        pairs = np.argwhere(in_root)
        entry_keys = np.repeat(np.arange(size), np.diff(lower.indptr)) * size + lower.indices
        slots = [
            entry_keys.searchsorted(root_rows[:, j] * size + root_rows[:, k]) for j, k in pairs
        ]

        indices = order, lower.indptr, lower.indices, term, pairs, slots
        unsigned = [np.array(index, np.uint32, order="C") for index in indices]
        exact_rows = int(ends[0]) if filled is None else size
        return cls._make([*unsigned, exact_rows])


def _true_at(columns: Array, size: int) -> Any:
    """A sparse boolean matrix (rows, size), whose row i is true in the columns `columns[i]`."""
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    entries = np.ones(columns.size, bool)
    return scipy.sparse.csr_array((entries, columns.ravel(), starts), (len(columns), size))


def _with_fill(matrix: Any, ends: Array, widths: Array, budget: float) -> Any:
    """A symmetric pattern, together with the entries that Cholesky's elimination would add to it.

    Each factor's rows stop at its entry in `ends`, and its groups' blocks have its entry in
    `widths`. The result is None if the factorisation would take over `budget` multiplications.
    """
    size = matrix.shape[0]
    for start, end, width in zip([0, *ends[:-1]], ends, widths, strict=True):
        if matrix[start:end, start:end].nnz > (end - start) * width:
            # An earlier factor has linked this one's groups, so all that is left counts as dense.
            if (size - start) ** 3 / 6 > budget:
                return None
            links = _true_at(np.arange(start, size)[None], size)
            end = size
        else:
            # To eliminate an effect links all of the later effects that share a row with it.
            links = matrix[start:end].multiply(np.arange(size) >= end).tocsr()
            links.eliminate_zeros()
            if np.sum(np.diff(links.indptr).astype(float) ** 2) > 2 * budget:
                return None
        matrix = (matrix + links.T @ links).tocsr()
        if end == size:
            break
    lower = scipy.sparse.tril(matrix, -1, format="csr")
    multiplications = np.diff(lower.indptr)[lower.indices].sum()
    return matrix if multiplications <= budget else None


@jit
def factorised(pattern: Pattern, value: Array, precision: Array, prior: Array) -> Array:
    """The entries of the lower root of W'DW + P, in the order of the `pattern`.

    `value` (entries in a row, n) has the entries of W, `precision` (n,) the diagonal of D, and
    `prior` each effect's row of its block of P. Each diagonal entry of the root is stored as its
    inverse. That is set to zero for a redundant effect, which holds the effect at zero.
    """
    order, starts, columns, term, pairs, slots, _ = pattern
    root = np.zeros(len(columns))
    dense_row = np.zeros(len(order))
    weighted = np.empty(len(precision))
    # W'DW is first summed into the entries that its root will overwrite.
    for m in range(len(pairs)):
        multiply(weighted, value[pairs[m, 0]], precision)
        add_by(slots[m], weighted, value[pairs[m, 1]], root)

    for k in range(len(order)):
        diagonal = starts[k + 1] - 1
        prior_row = prior[order[k]]
        for j in range(term[k] + 1):
            root[diagonal - term[k] + j] += prior_row[j]
        pivot = root[diagonal]
        for entry in range(starts[k], diagonal):
            j = columns[entry]
            total = root[entry]
            for earlier in range(starts[j], starts[j + 1] - 1):
                total -= root[earlier] * dense_row[columns[earlier]]
            dense_row[j] = root[entry] = total * root[starts[j + 1] - 1]
            pivot -= dense_row[j] ** 2
        for entry in range(starts[k], diagonal):
            dense_row[columns[entry]] = 0
        is_redundant = prior_row[term[k]] == 0 and pivot <= REDUNDANT_PIVOT_SHARE * root[diagonal]
        root[diagonal] = 0 if is_redundant else 1 / math.sqrt(max(pivot, 1e-15 * root[diagonal]))
    return root


@jit
def add_solution(pattern: Pattern, root: Array, count: int, right: Array, result: Array) -> None:
    """Solve `(root root') u = right` on the root's first `count` rows, and add u to `result`.

    `right` and `result` are in the effects' usual order, and not in that of the root.
    """
    order = pattern.order
    starts = pattern.starts
    columns = pattern.columns
    x = np.empty(count)
    for k in range(count):
        total = right[order[k]]
        diagonal = starts[k + 1] - 1
        for entry in range(starts[k], diagonal):
            total -= root[entry] * x[columns[entry]]
        x[k] = total * root[diagonal]
    add_backward(pattern, root, x, result)


@lean
def add_backward(pattern: Pattern, root: Array, x: Array, result: Array) -> None:
    """Solve `root' u = x` by back substitution, and add u to `result`. This overwrites x."""
    order = pattern.order
    starts = pattern.starts
    columns = pattern.columns
    for k in range(len(x) - 1, -1, -1):
        diagonal = starts[k + 1] - 1
        solved = x[k] * root[diagonal]
        result[order[k]] += solved
        for entry in range(starts[k], diagonal):
            x[columns[entry]] -= root[entry] * solved
