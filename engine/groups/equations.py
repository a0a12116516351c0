"""Henderson's mixed model equations, solved in a time that is linear in the rows.

    [X'DX  X'DW    ] [b]   [X'Dy]
    [W'DX  W'DW + P] [u] = [W'Dy]

D has each row's precision, and P that of the effects' prior. One factor's part of W'DW is block
diagonal, so with one factor the solution is direct. With more, the direct solution for the largest
preconditions conjugate gradients.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import add_to, dot, jit
from pymc_quantile.engine.groups.membership import Membership
from pymc_quantile.engine.groups.sparse import (
    Sparse,
    add_block_product,
    add_shifts,
    add_sums,
    invert_blocks,
    own_blocks,
)

MOST_ITERATIONS = 5000
NO_OVERLAP = (
    "The factors' groups overlap too little to tell their effects apart. Use fewer factors."
)


class Equations(NamedTuple):
    """The unknowns are b and then u, in one vector."""

    Z: Array  # (p, n): X'
    W: Sparse
    precision: Array  # (n,)
    prior: Array  # (K, Q): P, which is zero for free effects
    gram: Array  # (p, p): X'DX
    cross: Array  # (p, K): X'DW
    blocks: Array  # (K, Q): each group's own part of W'DW
    inverses: Array  # (K, Q): of that plus P
    carried: Array  # (p, K): how the largest factor's effects fall as each b rises
    covariance: Array  # (p, p): of b, with those effects integrated out


@jit
def equations_of(Z: Array, W: Sparse, precision: Array, prior: Array) -> Equations:
    blocks = own_blocks(W, precision)
    inverses = blocks + prior
    invert_blocks(W, inverses)

    largest = 0
    for f in range(len(W.places) - 1):
        if W.places[f + 1] - W.places[f] > W.places[largest + 1] - W.places[largest]:
            largest = f
    weighted = Z * precision
    cross, carried = np.zeros((len(Z), len(blocks))), np.zeros((len(Z), len(blocks)))
    for k in range(len(Z)):
        add_sums(W, weighted[k], cross[k])
        add_block_product(W, inverses, cross[k], carried[k])
    carried[:, : W.places[largest]] = 0
    carried[:, W.places[largest + 1] :] = 0

    gram = weighted @ Z.T
    covariance = np.linalg.inv(gram - cross @ carried.T)
    return Equations(Z, W, precision, prior, gram, cross, blocks, inverses, carried, covariance)


@jit
def right_side(equations: Equations, y: Array) -> Array:
    Z, weighted = equations.Z, y * equations.precision
    right = np.zeros(len(Z) + len(equations.prior))
    for k in range(len(Z)):
        right[k] = dot(Z[k], weighted)
    add_sums(equations.W, weighted, right[len(Z) :])
    return right


@jit
def solve(equations: Equations, right: Array, tolerance: float) -> Array:
    """To within about `tolerance` posterior SDs. Where free effects overlap, it is one solution."""
    direction = _preconditioned(equations, right)
    if len(equations.W.places) == 2:
        return direction
    solution, residual, size = np.zeros(len(right)), right.copy(), dot(right, direction)
    for _ in range(MOST_ITERATIONS):
        if size <= tolerance**2:
            return solution
        image = _times(equations, direction)
        step = size / dot(direction, image)
        add_to(solution, step, direction)
        add_to(residual, -step, image)
        guess = _preconditioned(equations, residual)
        size, before = dot(residual, guess), size
        add_to(guess, size / before, direction)
        direction = guess
    raise ValueError(NO_OVERLAP)


@jit
def _times(equations: Equations, unknowns: Array) -> Array:
    W, terms, result = equations.W, len(equations.Z), np.zeros(len(unknowns))
    u, lower, shifts = unknowns[terms:], result[terms:], np.zeros(len(equations.precision))
    add_shifts(W, 1.0, u, shifts)
    add_sums(W, shifts * equations.precision, lower)
    add_block_product(W, equations.prior, u, lower)
    for k in range(terms):
        result[k] = dot(equations.gram[k], unknowns) + dot(equations.cross[k], u)
        add_to(lower, unknowns[k], equations.cross[k])
    return result


@jit
def _preconditioned(equations: Equations, right: Array) -> Array:
    terms, result = len(equations.Z), np.zeros(len(right))
    lower, b, u = right[terms:], result[:terms], result[terms:]
    for k in range(terms):
        add_to(b, right[k] - dot(equations.carried[k], lower), equations.covariance[k])
    add_block_product(equations.W, equations.inverses, lower, u)
    for k in range(terms):
        add_to(u, -b[k], equations.carried[k])
    return result


def explained(membership: Membership, Z: Array, precision: Array, priors: Sequence[Array]) -> Array:
    """The effects that best stand in for each term, under (q, q) priors. (p, n) -> (K, p)."""
    W = Sparse.of(membership)
    prior = np.zeros((membership.size, W.width))
    for blocks, own in zip(membership.by_factor(prior), priors, strict=True):
        blocks[..., : len(own)] = own
    equations = equations_of(np.empty((0, len(precision))), W, precision, prior)
    found = [
        solve(equations, right_side(equations, z), 1e-9 * (precision @ z**2) ** 0.5) for z in Z
    ]
    return np.column_stack(found)
