"""The sparse design W of the group effects, in a form that compiled code can read.

W has n rows and a column for each of the K effects u, so that `W u` is the sum of each row's
effects, called its total shift. A factor is one way to group the rows, such as by school, and there
are F of them. Every row of W has J entries, one for each term of each factor: `(1 + x | school)`
gives it two.

A block diagonal matrix, with a block for each group, is stored with the shape (K, Q). Its row k is
effect k's row of its group's block, and Q is the greatest number of terms in any factor.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import add_by, jit, multiply
from pymc_quantile.extensions.groups.algebra.cholesky import Pattern
from pymc_quantile.extensions.groups.membership import Membership


class Sparse(NamedTuple):
    """The design W of the effects, as the column and the value of each row's J entries."""

    effect: Array  # (J, n): the effect that each entry multiplies, which is its column of W
    value: Array  # (J, n)
    entries: Array  # (F + 1,): where each factor starts among the J entries
    places: Array  # (F + 1,): where each factor starts among the K effects
    width: int  # Q, the greatest number of terms in any factor
    pattern: Pattern  # Where the Cholesky root of the effects' posterior precision has entries.

    @classmethod
    def of(cls, membership: Membership) -> Sparse:
        """The design of the effects from each row's group under every factor."""
        W = membership.W
        row_count = W.shape[0]
        term_counts = [len(factor.terms) for factor in membership.factors]
        pattern = Pattern.of(membership)
        return cls(
            effect=W.indices.reshape(row_count, -1).T.astype(np.uint32, "C"),
            value=W.data.reshape(row_count, -1).T.copy(),
            entries=np.cumsum([0, *term_counts]),
            places=np.array([0, *(place.stop for place in membership.places)]),
            width=max(term_counts),
            pattern=pattern,
        )


@jit
def add_shifts(W: Sparse, multiple: float, effects: Array, result: Array) -> None:
    """Add a multiple of each row's total shift to `result` (n,): `result += multiple * W u`."""
    for j in range(len(W.effect)):
        effect = W.effect[j]
        value = W.value[j]
        for i in range(len(result)):
            result[i] += multiple * value[i] * effects[effect[i]]


@jit
def add_sums(W: Sparse, per_row: Array, result: Array) -> None:
    """Add each group's sums of a value for each row to `result` (K,): `result += W' per_row`."""
    for j in range(len(W.effect)):
        add_by(W.effect[j], W.value[j], per_row, result)


@jit
def diagonal_blocks(W: Sparse, factor: int, precision: Array) -> Array:
    """One factor's blocks on the diagonal of W'DW, where D has the rows' `precision` (n,).

    The shape is (K, Q), and the rows of the other factors' effects are zero.
    """
    blocks = np.zeros((W.places[-1], W.width))
    weighted = np.empty(len(precision))
    first = W.entries[factor]
    last = W.entries[factor + 1]
    for k in range(first, last):
        multiply(weighted, W.value[k], precision)
        for j in range(first, last):
            add_by(W.effect[j], W.value[j], weighted, blocks[:, k - first])
    return blocks


@jit
def add_block_product(W: Sparse, factor: int, blocks: Array, effects: Array, result: Array) -> None:
    """Multiply one factor's effects by the block diagonal `blocks`, and add them to `result`."""
    term_count = W.entries[factor + 1] - W.entries[factor]
    for start in range(W.places[factor], W.places[factor + 1], term_count):
        for k in range(start, start + term_count):
            for j in range(term_count):
                result[k] += blocks[k, j] * effects[start + j]
