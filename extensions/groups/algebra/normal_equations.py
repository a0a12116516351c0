"""Henderson's mixed model equations, solved in a time that is linear in the number of rows.

    [X'DX  X'DW    ] [b]   [X'Dy]
    [W'DX  W'DW + P] [u] = [W'Dy]

X (n, p) has the covariates, with coefficients b, and the code holds its transpose Z. The sparse
matrix W (n, K) is the design of the group effects u. The diagonal matrix D has each row's
precision. P is the effects' prior precision, which has a block for each group and is zero for
fixed effects. It is stored as (K, Q): each effect's row of its block, where a group has q effects
and Q is the greatest q. A factor is one way to group the rows, such as by school, and the finest
has most effects. A `Membership` holds each row's group under every factor.

The effects are eliminated by a sparse Cholesky root, which leaves a small dense system for b. Large
crossed factors have no cheap root, and are solved by preconditioned conjugate gradients.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import add_to, copy_to, dot, jit, multiply
from pymc_quantile.engine.triangular import factorise, solve_lower, solve_upper
from pymc_quantile.extensions.groups.algebra.cholesky import add_backward, add_solution, factorised
from pymc_quantile.extensions.groups.algebra.sparse import (
    Sparse,
    add_block_product,
    add_shifts,
    add_sums,
)
from pymc_quantile.extensions.groups.membership import Membership

MAX_ITERATIONS = 5000  # Conjugate gradients give up after this many, with the message below.
NO_OVERLAP = (
    "The factors' groups overlap too little to tell their effects apart. Use fewer factors."
)


class NormalEquations(NamedTuple):
    """The factorised matrix of the mixed model equations. Their unknowns are b and then u.

    If the root is only a preconditioner, the last two fields eliminate just the finest factor.
    """

    Z: Array  # (p, n): X'
    W: Sparse
    precision: Array  # (n,): the diagonal of D
    prior: Array  # (K, Q): P
    gram: Array  # (p, p): X'DX
    cross: Array  # (p, K): X'DW
    root: Array  # The entries of the Cholesky root of W'DW + P, in the order of `W.pattern`.
    effects_on_terms: Array  # (p, K): X'DW (W'DW + P)^-1, how far u falls as each b rises by one
    covariance: Array  # (p, p): the covariance of b, with the effects integrated out


@jit
def equations_of(Z: Array, W: Sparse, precision: Array, prior: Array) -> NormalEquations:
    """Factorise the mixed model equations, so that they can be solved for any response."""
    root = factorised(W.pattern, W.value, precision, prior)
    term_count = len(Z)
    cross = np.zeros((term_count, len(prior)))
    effects_on_terms = np.zeros((term_count, len(prior)))
    gram = np.empty((term_count, term_count))
    schur_complement = np.empty((term_count, term_count))
    weighted = np.empty(Z.shape[1])
    for j in range(term_count):
        multiply(weighted, Z[j], precision)
        add_sums(W, weighted, cross[j])
        add_solution(W.pattern, root, W.pattern.exact_rows, cross[j], effects_on_terms[j])
        for k in range(j + 1):
            gram[j, k] = gram[k, j] = dot(weighted, Z[k])
            schur_complement[j, k] = gram[j, k] - dot(cross[j], effects_on_terms[k])
    factorise(schur_complement, 0.0)
    covariance = inverse_from_root(schur_complement, term_count)
    return NormalEquations(Z, W, precision, prior, gram, cross, root, effects_on_terms, covariance)


@jit
def inverse_from_root(root: Array, size: int) -> Array:
    """The inverse of a matrix (size, size), whose lower Cholesky root is the corner of `root`."""
    inverse = np.zeros((size, size))
    for k in range(size):
        inverse[k, k] = 1
        solve_lower(root, inverse[k])
        solve_upper(root, inverse[k])
    return inverse


@jit
def right_side(Z: Array, W: Sparse, weighted: Array) -> Array:
    """The right side (X'Dy, W'Dy) of the equations, from the `weighted` response Dy (n,)."""
    right = np.zeros(len(Z) + W.places[-1])
    for k in range(len(Z)):
        right[k] = dot(Z[k], weighted)
    add_sums(W, weighted, right[len(Z) :])
    return right


@jit
def solve(equations: NormalEquations, right: Array, tolerance: float | None) -> Array:
    """The solution (b, u), to within about `tolerance` posterior standard deviations.

    An exact root needs no tolerance, and with None the conjugate gradients are not even compiled.
    Where fixed effects can stand in for one another, this is one of the many solutions.
    """
    direction = _preconditioned(equations, right)
    if tolerance is None:
        return direction

    # The root is not exact, so conjugate gradients refine its answer.
    small_enough = tolerance**2 * _least_eigenvalue(equations)
    solution = np.zeros(len(right))
    residual = right.copy()
    squared_residual = dot(right, direction)
    for _ in range(MAX_ITERATIONS):
        if squared_residual <= small_enough:
            return solution
        product = _times(equations, direction)
        step = squared_residual / dot(direction, product)
        add_to(solution, step, direction)
        add_to(residual, -step, product)
        next_direction = _preconditioned(equations, residual)
        previous = squared_residual
        squared_residual = dot(residual, next_direction)
        add_to(next_direction, squared_residual / previous, direction)
        direction = next_direction
    raise ValueError(NO_OVERLAP)


@jit
def add_posterior_noise(
    equations: NormalEquations, solution: Array, rng: np.random.Generator
) -> None:
    """Turn the solution (b, u) into a draw from its normal posterior. The root must be exact."""
    term_count = len(equations.Z)
    normals = np.empty(len(solution))
    for k in range(len(normals)):
        normals[k] = rng.standard_normal()
    add_backward(equations.W.pattern, equations.root, normals[term_count:], solution[term_count:])
    scale = equations.covariance.copy()
    factorise(scale, 0.0)
    for k in range(term_count):
        move = dot(scale[k], normals)
        solution[k] += move
        add_to(solution[term_count:], -move, equations.effects_on_terms[k])


@jit
def _least_eigenvalue(equations: NormalEquations) -> float:
    """Roughly the least eigenvalue of the preconditioned matrix.

    The squared error of a solution can be as large as its squared residual over this number. It is
    small where effects can stand in for one another, since only their prior or a single row then
    tells them apart.
    """
    pattern = equations.W.pattern
    least = 1 / len(equations.precision)
    for k in range(len(pattern.order)):
        prior = equations.prior[pattern.order[k], pattern.term[k]]
        if prior:
            least = min(least, prior * equations.root[pattern.starts[k + 1] - 1] ** 2)
    return least


@jit
def _times(equations: NormalEquations, unknowns: Array) -> Array:
    """The matrix of the equations, times a vector (b, u)."""
    W = equations.W
    term_count = len(equations.Z)
    result = np.zeros(len(unknowns))
    u = unknowns[term_count:]
    effects_part = result[term_count:]
    shifts = np.zeros(len(equations.precision))
    add_shifts(W, 1.0, u, shifts)
    multiply(shifts, shifts, equations.precision)
    add_sums(W, shifts, effects_part)
    for factor in range(len(W.places) - 1):
        add_block_product(W, factor, equations.prior, u, effects_part)
    for k in range(term_count):
        result[k] = dot(equations.gram[k], unknowns) + dot(equations.cross[k], u)
        add_to(effects_part, unknowns[k], equations.cross[k])
    return result


@jit
def _preconditioned(equations: NormalEquations, right: Array) -> Array:
    """The solution (b, u) by block elimination, which is exact if the effects' root is."""
    term_count = len(equations.Z)
    result = np.zeros(len(right))
    effects_right = right[term_count:]
    b = result[:term_count]
    u = result[term_count:]
    for k in range(term_count):
        reduced_right = right[k] - dot(equations.effects_on_terms[k], effects_right)
        add_to(b, reduced_right, equations.covariance[k])
    add_solution(equations.W.pattern, equations.root, len(u), effects_right, u)
    for k in range(term_count):
        add_to(u, -b[k], equations.effects_on_terms[k])
    return result


def least_squares(
    membership: Membership, Z: Array, y: Array, precision: Array, priors: Sequence[Array]
) -> tuple[Array, Array, Array]:
    """Fit the linear mixed model to each of m responses y (m, n).

    `priors` has the prior precision (q, q) of one group's effects, for each factor. Returns the
    coefficients b (p, m), their covariance (p, p), and the effects u (K, m).
    """
    W = Sparse.of(membership)
    Z = np.ascontiguousarray(Z)
    prior = np.zeros((membership.size, W.width))
    for blocks, factor_prior in zip(membership.by_factor(prior), priors, strict=True):
        blocks[..., : len(factor_prior)] = factor_prior

    # Each response is scaled to a length of one, so that one tolerance suits them all.
    lengths = np.sqrt(y**2 @ precision)
    lengths[lengths == 0] = 1
    weighted = np.ascontiguousarray(y * precision / lengths[:, None])
    solutions = np.empty((len(y), len(Z) + membership.size))
    covariance = _solve_each(Z, W, precision, prior, weighted, W.pattern.tolerance(1e-7), solutions)
    b, u = np.split(np.ascontiguousarray(solutions.T * lengths), [len(Z)])
    return b, covariance, u


@jit
def _solve_each(
    Z: Array,
    W: Sparse,
    precision: Array,
    prior: Array,
    weighted: Array,
    tolerance: float | None,
    solutions: Array,
) -> Array:
    """Fill in the solution (b, u) for each `weighted` response Dy, and return b's covariance."""
    equations = equations_of(Z, W, precision, prior)
    for k in range(len(weighted)):
        copy_to(solutions[k], solve(equations, right_side(Z, W, weighted[k]), tolerance))
    return equations.covariance


def explained(membership: Membership, Z: Array, precision: Array, priors: Sequence[Array]) -> Array:
    """Regress each covariate in Z (p, n) on the groups alone, and return the effects (K, p).

    With one factor of fixed effects, these are the covariates' weighted means in each group.
    `priors` has the prior precision (q, q) of one group's effects, for each factor.
    """
    no_covariates = np.empty((0, len(precision)))
    _, _, effects = least_squares(membership, no_covariates, Z, precision, priors)
    return effects
