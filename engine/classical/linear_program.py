"""Minimise the weighted check loss over every row, as a linear program.

Z is the transposed design matrix, of shape (p, n) for p terms and n rows, gamma holds its
coefficients, w the weights, and tau is the quantile level. The dual of the program is

    maximise y'a, subject to Z a = (1 - tau) Z w and 0 <= a <= w,

and gamma is the multiplier of its equality constraint. An interior point method, with Mehrotra's
predictor and corrector, comes very near to the optimum. The result is then moved to a *vertex*,
where the fit passes exactly through p rows.

The method keeps two positive arrays of shape (2, n). `slack` holds a and w - a, and `part` holds
the negative and positive parts of each residual. The sum of their products is the duality gap.

References
----------
Portnoy and Koenker (1997). The Gaussian hare and the Laplacian tortoise. Statistical Science 12.
"""

from typing import NamedTuple

import numpy as np
import scipy

from pymc_quantile.engine.arrays import Array, norms
from pymc_quantile.engine.compiled import add_to, dot, jit, lean, project
from pymc_quantile.engine.loss import psi, rounding_error, spread, typical_size

MAX_ITERATIONS = 150  # Most problems take under 30.
# The method stops at this duality gap for each row, relative to a typical row's loss. That is far
# below what a wrong vertex would cost.
GAP_PER_ROW = 1e-12
# One step may go this share of the way to the boundary, so that the point stays in the interior.
BOUNDARY_SHARE = 0.9995


def minimise_loss(Z: Array, y: Array, weights: Array, tau: float, start: Array) -> Array:
    """A gamma (p,) that minimises the weighted check loss, and whose fit passes through p rows."""
    # The program is solved for the step from `start`, with residuals and weights of about one.
    residual = y - start @ Z
    residual[np.abs(residual) <= rounding_error(y)] = 0
    unit = spread(residual) or typical_size(residual) or 1.0
    scaled_residual = residual / unit
    scaled_weights = weights / np.median(weights)
    step = _interior_point(Z, scaled_residual, scaled_weights, tau)
    if step is None:
        step = _solve_by_highs(Z, scaled_residual, scaled_weights, tau)
    gamma = start + unit * step

    # If the optimum is unique, p rows are now far nearer to the fit than any other row is. Solving
    # for the fit through them gives the vertex at once.
    terms, count = Z.shape
    residual = y - gamma @ Z
    nearest = np.argpartition(np.abs(residual), min(terms, count - 1))[: terms + 1]
    distance = np.abs(residual[nearest])
    vertex_rows = Z[:, nearest[:-1]].T
    stand_apart = count > terms and distance[:-1].max() < 1e-4 * distance[-1]
    if stand_apart and np.linalg.cond(vertex_rows) < 1e4:
        return gamma + np.linalg.solve(vertex_rows, residual[nearest[:-1]])
    return _walk_to_vertex(Z, y, weights, tau, gamma)


def _interior_point(Z: Array, y: Array, weights: Array, tau: float) -> Array | None:
    """A gamma very near the optimum, by the interior point method, or None if the method stalls."""
    Z = np.require(Z, float, ["C", "W"])
    gamma = np.zeros(len(Z))
    residual = y.copy()
    slack = np.array([(1 - tau) * weights, tau * weights])
    part = np.array([np.maximum(-y, 0), np.maximum(y, 0)]) + 0.1
    balance = Z @ slack[0]  # This is the right-hand side of the constraint on Z a.
    work = _Workspace(*map(np.empty_like, (y, y, y, slack, slack, slack, Z)))
    tolerance = GAP_PER_ROW * len(y)
    # The second run tightens the tolerance, in case the residuals have proved far smaller than y.
    for _ in range(2):
        if not _close_gap(Z, balance, gamma, residual, slack, part, tolerance, work):
            return None
        tolerance *= np.clip(typical_size(residual), 1e-4, 1)
    return gamma


class _Workspace(NamedTuple):
    """The arrays that every iteration reuses. Each solves a weighted least squares problem."""

    curvature: Array  # (n,): the rows' weights in that problem
    response: Array  # (n,): the response in that problem
    moved: Array  # (n,): the change in the fitted values
    correction: Array  # (2, n): the corrector's addition to the step in `part`
    d_slack: Array  # (2, n): the step in `slack`
    d_part: Array  # (2, n): the step in `part`
    scaled: Array  # (p, n): Z times the curvature


@jit
def _close_gap(
    Z: Array,
    balance: Array,
    gamma: Array,
    residual: Array,
    slack: Array,
    part: Array,
    tolerance: float,
    work: _Workspace,
) -> bool:
    """Iterate until the duality gap is below `tolerance`, and return whether that was reached.

    `gamma`, `residual`, `slack` and `part` are updated in place.
    """
    curvature = work.curvature
    scaled = work.scaled
    d_gamma = np.empty(len(Z))
    for _ in range(MAX_ITERATIONS):
        gap = dot(slack[0], part[0]) + dot(slack[1], part[1])
        if not gap >= tolerance:  # A gap of NaN ends the loop too, as a failure.
            return gap < tolerance
        for i in range(len(residual)):
            curvature[i] = 1 / (part[0, i] / slack[0, i] + part[1, i] / slack[1, i])
        for k in range(len(Z)):
            for i in range(len(residual)):
                scaled[k, i] = Z[k, i] * curvature[i]
        root = scaled @ Z.T
        _factorise(root)
        step = _mehrotra_step(Z, balance, root, residual, slack, part, gap, d_gamma, work)
        add_to(gamma, step, d_gamma)
        add_to(residual, -step, work.moved)
    return False


@lean
def _mehrotra_step(
    Z: Array,
    balance: Array,
    root: Array,
    residual: Array,
    slack: Array,
    part: Array,
    gap: float,
    d_gamma: Array,
    work: _Workspace,
) -> float:
    """Take one predictor-corrector step, given the Cholesky `root` of Z diag(curvature) Z'.

    It updates `slack` and `part`, fills in the direction `d_gamma`, and returns the share of that
    direction by which gamma should move.
    """
    curvature, response, moved, correction, d_slack, d_part, _ = work
    count = len(residual)
    for i in range(count):
        correction[0, i] = correction[1, i] = 0

    for is_corrector in range(2):
        # Until it is overwritten below, `moved` holds each row's part of the normal equations.
        for i in range(count):
            response[i] = residual[i] + correction[0, i] - correction[1, i]
            moved[i] = curvature[i] * response[i] + slack[0, i]
        for k in range(len(Z)):
            d_gamma[k] = dot(moved, Z[k]) - balance[k]
        _solve(root, d_gamma)
        project(Z, d_gamma, moved)
        for side in range(2):
            for i in range(count):
                change = (1 - 2 * side) * curvature[i] * (response[i] - moved[i])
                d_slack[side, i] = change
                d_part[side, i] = correction[side, i] - part[side, i] * (
                    1 + change / slack[side, i]
                )
        dual_step = _longest_step(slack, d_slack)
        primal_step = _longest_step(part, d_part)
        if is_corrector:
            break

        # The more the predictor would close the gap, the smaller the gap that the corrector seeks.
        predicted_gap = 0.0
        for side in range(2):
            for i in range(count):
                new_slack = slack[side, i] + dual_step * d_slack[side, i]
                predicted_gap += new_slack * (part[side, i] + primal_step * d_part[side, i])
        target = (predicted_gap / gap) ** 3 * gap / slack.size
        for side in range(2):
            for i in range(count):
                correction[side, i] = (target - d_slack[side, i] * d_part[side, i]) / slack[side, i]

    for side in range(2):
        for i in range(count):
            slack[side, i] += dual_step * d_slack[side, i]
            part[side, i] += primal_step * d_part[side, i]
    return primal_step


@lean
def _factorise(matrix: Array) -> None:
    """Overwrite a matrix's lower triangle with its Cholesky factor, kept regular by a tiny ridge.

    numba's own Cholesky factorisation takes seconds to compile.
    """
    ridge = 0.0
    for k in range(len(matrix)):
        ridge += 1e-15 * matrix[k, k]
    for k in range(len(matrix)):
        for j in range(k):
            matrix[k, j] = (matrix[k, j] - dot(matrix[j, :j], matrix[k])) / matrix[j, j]
        matrix[k, k] = np.sqrt(max(matrix[k, k] - dot(matrix[k, :k], matrix[k]), 0) + ridge)


@lean
def _solve(root: Array, values: Array) -> None:
    """Overwrite `values` with the x that solves `root @ root.T @ x = values`, for a lower root."""
    for k in range(len(values)):
        values[k] = (values[k] - dot(values[:k], root[k])) / root[k, k]
    for k in range(len(values) - 1, -1, -1):
        values[k] /= root[k, k]
        add_to(values[:k], -values[k], root[k])


@lean
def _longest_step(positive: Array, change: Array) -> float:
    """The longest step along `change`, up to one, that keeps `positive` (2, n) just above zero."""
    fastest = BOUNDARY_SHARE
    for side in range(2):
        for i in range(positive.shape[1]):
            if change[side, i] + fastest * positive[side, i] < 0:
                fastest = -change[side, i] / positive[side, i]
    return BOUNDARY_SHARE / fastest


def _solve_by_highs(Z: Array, y: Array, weights: Array, tau: float) -> Array:
    """Solve the program by HiGHS, which is far slower, when the interior point method stalls."""
    bounds = np.column_stack([(tau - 1) * weights, tau * weights])
    result = scipy.optimize.linprog(-y, A_eq=Z, b_eq=np.zeros(len(Z)), bounds=bounds)
    if not result.success:
        raise RuntimeError(f"The classical fit failed: {result.message}")
    return -result.eqlin.marginals


def _walk_to_vertex(Z: Array, y: Array, weights: Array, tau: float, gamma: Array) -> Array:
    """Move an optimal gamma to a vertex, in p moves that do not raise the loss.

    Each move pins one more row to the fit, and keeps the rows that are pinned already.
    """
    terms = len(Z)
    length = norms(Z)
    rounding = rounding_error(y)
    pinned = []
    free = np.eye(terms)  # This projects on the directions that leave the pinned rows on the fit.
    for _ in range(terms):
        direction = free[np.argmax(np.diag(free) > 0.5 / terms)]
        residual = y - gamma @ Z
        rate = direction @ Z
        moving = np.flatnonzero(np.abs(rate) > 1e-9 * length)
        if not moving.size:  # These rows do not span the design, so the caller will add more.
            return gamma

        # The move goes to the nearest row that can be reached without raising the loss.
        distance = residual[moving] / rate[moving]
        descent = (weights * psi(residual, tau)) @ rate
        is_flat = np.abs(descent) < 1e-9 * np.abs(rate).max() * weights.min()
        is_downhill = is_flat | (distance * descent >= 0)
        nearest = np.argmin(np.where(is_downhill, np.abs(distance), np.inf))
        # Among rows that are on the fit already, the one that moves fastest is taken. One that is
        # nearly the same as a pinned row would barely constrain the fit.
        is_on_fit = np.abs(residual[moving]) <= rounding
        if is_on_fit.any():
            nearest = np.argmax(is_on_fit * np.abs(rate[moving]) / length[moving])

        gamma = gamma + distance[nearest] * direction
        pinned.append(moving[nearest])
        lost_direction = free @ Z[:, moving[nearest]]
        free -= np.outer(lost_direction, lost_direction) / (lost_direction @ lost_direction)
    vertex_rows = Z[:, pinned].T
    return gamma + np.linalg.lstsq(vertex_rows, y[pinned] - vertex_rows @ gamma)[0]
