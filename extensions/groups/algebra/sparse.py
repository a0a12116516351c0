"""The design W of group effects, and matrices with a block for each group, for compiled code."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import add_by, jit, multiply
from pymc_quantile.extensions.groups.algebra.cholesky import Pattern
from pymc_quantile.extensions.groups.membership import Membership


class Sparse(NamedTuple):
    """Each row has J entries of W: one for each term of each factor.

    A block diagonal matrix is stored as (K, Q), where row k has effect k's row of its group's
    block, and Q is the most terms in any factor.
    """

    effect: Array  # (J, n): which effect an entry multiplies
    value: Array  # (J, n)
    entries: Array  # (F + 1,): where each factor's entries start
    places: Array  # (F + 1,): where its effects do
    width: int  # Q
    pattern: Pattern

    @classmethod
    def of(cls, membership: Membership) -> Sparse:
        W, terms = membership.W, [len(factor.terms) for factor in membership.factors]
        effect, value = (part.reshape(W.shape[0], -1).T for part in (W.indices, W.data))
        places = np.array([0, *(place.stop for place in membership.places)])
        layout = np.cumsum([0, *terms]), places, max(terms), Pattern.of(membership)
        return cls(effect.astype(np.uint32, "C"), value.copy(), *layout)


@jit
def add_shifts(W: Sparse, factor: float, effects: Array, result: Array) -> None:
    """result += factor * W u."""
    for j in range(len(W.effect)):
        effect, value = W.effect[j], W.value[j]
        for i in range(len(result)):
            result[i] += factor * value[i] * effects[effect[i]]


@jit
def add_sums(W: Sparse, per_row: Array, result: Array) -> None:
    """result += W'v."""
    for j in range(len(W.effect)):
        add_by(W.effect[j], W.value[j], per_row, result)


@jit
def own_blocks(W: Sparse, factor: int, precision: Array) -> Array:
    """One factor's part of the block diagonal of W'DW."""
    blocks, weighted = np.zeros((W.places[-1], W.width)), np.empty(len(precision))
    first, last = W.entries[factor], W.entries[factor + 1]
    for k in range(first, last):
        multiply(weighted, W.value[k], precision)
        for j in range(first, last):
            add_by(W.effect[j], W.value[j], weighted, blocks[:, k - first])
    return blocks


@jit
def add_block_product(W: Sparse, factor: int, blocks: Array, effects: Array, result: Array) -> None:
    """result += blocks @ effects, for one factor."""
    terms = W.entries[factor + 1] - W.entries[factor]
    for start in range(W.places[factor], W.places[factor + 1], terms):
        for k in range(start, start + terms):
            for j in range(terms):
                result[k] += blocks[k, j] * effects[start + j]
