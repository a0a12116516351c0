"""Henderson's mixed model equations, solved in a time that is linear in the rows.

    [X'DX  X'DW    ] [b]   [X'Dy]
    [W'DX  W'DW + P] [u] = [W'Dy]

D has each row's precision, and P that of the effects' prior. The effects are eliminated by a sparse
Cholesky root, which leaves a small dense system for b. Large crossed factors have no cheap root,
and take conjugate gradients.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import add_to, dot, jit, multiply
from pymc_quantile.extensions.groups.algebra.cholesky import add_backward, add_solution, factorised
from pymc_quantile.extensions.groups.algebra.dense import cholesky, inner, lower_inverse, transposed
from pymc_quantile.extensions.groups.algebra.sparse import (
    Sparse,
    add_block_product,
    add_shifts,
    add_sums,
)
from pymc_quantile.extensions.groups.membership import Membership

MOST_ITERATIONS = 5000
NO_OVERLAP = (
    "The factors' groups overlap too little to tell their effects apart. Use fewer factors."
)


class NormalEquations(NamedTuple):
    """The unknowns are b and then u, in one vector."""

    Z: Array  # (p, n): X'
    W: Sparse
    precision: Array  # (n,)
    prior: Array  # (K, Q): P, which is zero for free effects
    gram: Array  # (p, p): X'DX
    cross: Array  # (p, K): X'DW
    root: Array  # Of W'DW + P, in the pattern of W.
    carried: Array  # (p, K): how the effects with an exact root fall as each b rises
    covariance: Array  # (p, p): of b, with those effects integrated out


@jit
def equations_of(Z: Array, W: Sparse, precision: Array, prior: Array) -> NormalEquations:
    root, terms = factorised(W.pattern, W.value, precision, prior), len(Z)
    cross, carried = np.zeros((terms, len(prior))), np.zeros((terms, len(prior)))
    gram, schur, weighted = np.empty((terms, terms)), np.empty((terms, terms)), np.empty(Z.shape[1])
    for j in range(terms):
        multiply(weighted, Z[j], precision)
        add_sums(W, weighted, cross[j])
        add_solution(W.pattern, root, W.pattern.exact, cross[j], carried[j])
        for k in range(j + 1):
            gram[j, k] = gram[k, j] = dot(weighted, Z[k])
            schur[j, k] = gram[j, k] - dot(cross[j], carried[k])
    white = transposed(lower_inverse(cholesky(schur)))
    covariance = inner(white, white)
    return NormalEquations(Z, W, precision, prior, gram, cross, root, carried, covariance)


@jit
def right_side(Z: Array, W: Sparse, weighted: Array) -> Array:
    """From Dy."""
    right = np.zeros(len(Z) + W.places[-1])
    for k in range(len(Z)):
        right[k] = dot(Z[k], weighted)
    add_sums(W, weighted, right[len(Z) :])
    return right


@jit
def solve(equations: NormalEquations, right: Array, tolerance: float) -> Array:
    """To within about `tolerance` posterior SDs. Where free effects overlap, it is one solution."""
    direction = _preconditioned(equations, right)
    if equations.W.pattern.exact == len(equations.prior):
        return direction
    enough = tolerance**2 * _least_eigenvalue(equations)
    solution, residual, size = np.zeros(len(right)), right.copy(), dot(right, direction)
    for _ in range(MOST_ITERATIONS):
        if size <= enough:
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
def add_error(equations: NormalEquations, solution: Array, rng: np.random.Generator) -> None:
    """Turn the solution into a draw from its normal posterior. The root must be exact."""
    terms, luck = len(equations.Z), np.empty(len(solution))
    for k in range(len(luck)):
        luck[k] = rng.standard_normal()
    add_backward(equations.W.pattern, equations.root, luck[terms:], solution[terms:])
    scale = cholesky(equations.covariance)
    for k in range(terms):
        move = dot(scale[k], luck)
        solution[k] += move
        add_to(solution[terms:], -move, equations.carried[k])


@jit
def _least_eigenvalue(equations: NormalEquations) -> float:
    """About that of the preconditioned matrix. A squared error can be the residual's over it.

    Where effects can stand in for one another, only their prior or a single row tells them apart.
    """
    pattern, least = equations.W.pattern, 1 / len(equations.precision)
    for k in range(len(pattern.order)):
        prior = equations.prior[pattern.order[k], pattern.term[k]]
        if prior:
            least = min(least, prior * equations.root[pattern.starts[k + 1] - 1] ** 2)
    return least


@jit
def _times(equations: NormalEquations, unknowns: Array) -> Array:
    W, terms, result = equations.W, len(equations.Z), np.zeros(len(unknowns))
    u, lower, shifts = unknowns[terms:], result[terms:], np.zeros(len(equations.precision))
    add_shifts(W, 1.0, u, shifts)
    multiply(shifts, shifts, equations.precision)
    add_sums(W, shifts, lower)
    for factor in range(len(W.places) - 1):
        add_block_product(W, factor, equations.prior, u, lower)
    for k in range(terms):
        result[k] = dot(equations.gram[k], unknowns) + dot(equations.cross[k], u)
        add_to(lower, unknowns[k], equations.cross[k])
    return result


@jit
def _preconditioned(equations: NormalEquations, right: Array) -> Array:
    terms, result = len(equations.Z), np.zeros(len(right))
    lower, b, u = right[terms:], result[:terms], result[terms:]
    for k in range(terms):
        add_to(b, right[k] - dot(equations.carried[k], lower), equations.covariance[k])
    add_solution(equations.W.pattern, equations.root, len(u), lower, u)
    for k in range(terms):
        add_to(u, -b[k], equations.carried[k])
    return result


def least_squares(
    membership: Membership, Z: Array, y: Array, precision: Array, priors: Sequence[Array]
) -> tuple[Array, Array, Array]:
    """b (p, m), its covariance (p, p) and u (K, m), for each of (m, n) responses.

    `priors` has each factor's precision (q, q).
    """
    W, Z = Sparse.of(membership), np.ascontiguousarray(Z)
    prior = np.zeros((membership.size, W.width))
    for blocks, own in zip(membership.by_factor(prior), priors, strict=True):
        blocks[..., : len(own)] = own
    equations, found = equations_of(Z, W, precision, prior), []
    for values in y:
        right = right_side(Z, W, precision * values)
        found.append(solve(equations, right, 1e-7 * (precision @ values**2) ** 0.5))
    b, u = np.split(np.column_stack(found), [len(Z)])
    return b, equations.covariance, u


def explained(membership: Membership, Z: Array, precision: Array, priors: Sequence[Array]) -> Array:
    """The effects that best stand in for each term, under (q, q) priors. (p, n) -> (K, p)."""
    return least_squares(membership, np.empty((0, len(precision))), Z, precision, priors)[2]
