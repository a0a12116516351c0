"""Minimise the weighted check loss over every row, as a linear program.

Z is the transposed design matrix, of shape (p, n) for p terms and n rows, gamma holds its
coefficients, w the weights, and tau is the quantile level. The dual of the program is

    maximise y'a, subject to Z a = (1 - tau) Z w and 0 <= a <= w,

and gamma is the multiplier of its equality constraint. An interior point method, with Mehrotra's
predictor and corrector, comes very near to the optimum. The result is then moved to a *vertex*,
where the fit passes exactly through p rows.

Each of the two bounds on a has a `slack`, which is a or w - a, and a multiplier, which is the
negative or the positive `part` of each residual. The sum of their products is the duality gap.

References
----------
Portnoy and Koenker (1997). The Gaussian hare and the Laplacian tortoise. Statistical Science 12.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from pymc_quantile.engine.arrays import Array, norms
from pymc_quantile.engine.compiled import add_to, dot, jit, multiply, project
from pymc_quantile.engine.loss import psi, rounding_error, spread, typical_size
from pymc_quantile.engine.triangular import factorise, solve_lower, solve_upper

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
    lower = _Bound((1 - tau) * weights, np.maximum(-y, 0) + 0.1, *np.empty((3, len(y))))
    upper = _Bound(tau * weights, np.maximum(y, 0) + 0.1, *np.empty((3, len(y))))
    balance = Z @ lower.slack  # This is the right-hand side of the constraint on Z a.
    gram = np.empty((len(Z), len(Z)))
    work = _Workspace(*map(np.empty_like, (y, y, y, Z, gram, gamma)))
    close_gap = partial(_close_gap, Z, balance, gamma, residual, lower, upper, work)
    tolerance = GAP_PER_ROW * len(y)
    if not close_gap(tolerance):
        return None
    # A second run tightens the tolerance, in case the residuals have proved far smaller than y.
    tolerance *= min(max(typical_size(residual), 1e-4), 1)
    return gamma if close_gap(tolerance) else None


class _Bound(NamedTuple):
    """The method's variables for the lower or the upper bound on a. Each has the shape (n,)."""

    slack: Array  # The distance of a from the bound, which stays positive.
    part: Array  # The bound's multiplier, which stays positive.
    d_slack: Array  # The direction in which `slack` moves.
    d_part: Array  # The direction in which `part` moves.
    correction: Array  # The corrector's addition to `d_part`.


class _Workspace(NamedTuple):
    """The arrays that every iteration reuses. Each solves a weighted least squares problem."""

    curvature: Array  # (n,): the rows' weights in that problem
    response: Array  # (n,): the response in that problem
    moved: Array  # (n,): the change in the fitted values
    scaled: Array  # (p, n): Z times the curvature
    root: Array  # (p, p): the Cholesky root of Z diag(curvature) Z'
    d_gamma: Array  # (p,): the solution, which is the direction in which gamma moves


@jit
def _close_gap(
    Z: Array,
    balance: Array,
    gamma: Array,
    residual: Array,
    lower: _Bound,
    upper: _Bound,
    work: _Workspace,
    tolerance: float,
) -> bool:
    """Iterate until the duality gap is below `tolerance`, and return whether that was reached.

    `gamma`, `residual` and the two bounds are updated in place.
    """
    for _ in range(MAX_ITERATIONS):
        gap = dot(lower.slack, lower.part) + dot(upper.slack, upper.part)
        if not gap >= tolerance:  # A gap of NaN ends the loop too, as a failure.
            return gap < tolerance
        _start_iteration(Z, lower, upper, work)

        # The more the predictor would close the gap, the smaller the gap that the corrector seeks.
        dual, primal = _newton_step(Z, balance, residual, lower, upper, work)
        share = (_gap_after(lower, dual, primal) + _gap_after(upper, dual, primal)) / gap
        target = share * share * share * gap / (2 * len(residual))
        _correct(lower, target)
        _correct(upper, target)
        dual, primal = _newton_step(Z, balance, residual, lower, upper, work)

        for bound in (lower, upper):
            add_to(bound.slack, dual, bound.d_slack)
            add_to(bound.part, primal, bound.d_part)
        add_to(gamma, primal, work.d_gamma)
        add_to(residual, -primal, work.moved)
    return False


@jit
def _start_iteration(Z: Array, lower: _Bound, upper: _Bound, work: _Workspace) -> None:
    """Weigh the rows, factorise their least squares problem, and clear the last corrections."""
    curvature, _, _, scaled, root, _ = work
    for i in range(len(curvature)):
        curvature[i] = 1 / (lower.part[i] / lower.slack[i] + upper.part[i] / upper.slack[i])
        lower.correction[i] = upper.correction[i] = 0
    for k in range(len(Z)):
        multiply(scaled[k], Z[k], curvature)
    np.dot(scaled, Z.T, root)
    trace = 0.0
    for k in range(len(Z)):
        trace += root[k, k]
    factorise(root, 1e-15 * trace)


@jit
def _newton_step(
    Z: Array, balance: Array, residual: Array, lower: _Bound, upper: _Bound, work: _Workspace
) -> tuple[float, float]:
    """Fill in Newton's direction for every variable, given the bounds' corrections.

    Returns the lengths of two steps in that direction: the dual one, which the slacks may take,
    and the primal one, which the parts and gamma may take.
    """
    curvature, response, moved, _, root, d_gamma = work
    # Until it is overwritten below, `moved` holds each row's part of the normal equations.
    for i in range(len(residual)):
        response[i] = residual[i] + lower.correction[i] - upper.correction[i]
        moved[i] = curvature[i] * response[i] + lower.slack[i]
    for k in range(len(Z)):
        d_gamma[k] = dot(moved, Z[k]) - balance[k]
    solve_lower(root, d_gamma)
    solve_upper(root, d_gamma)
    project(Z, d_gamma, moved)

    _direct(lower, 1.0, curvature, response, moved)
    _direct(upper, -1.0, curvature, response, moved)
    dual = _longest_step(lower.slack, lower.d_slack, 1.0)
    primal = _longest_step(lower.part, lower.d_part, 1.0)
    dual = _longest_step(upper.slack, upper.d_slack, dual)
    primal = _longest_step(upper.part, upper.d_part, primal)
    return dual, primal


@jit
def _direct(bound: _Bound, sign: float, curvature: Array, response: Array, moved: Array) -> None:
    """Fill in the directions of a bound, whose slack changes by `sign` times the change in a."""
    slack, part, d_slack, d_part, correction = bound
    for i in range(len(slack)):
        change = sign * curvature[i] * (response[i] - moved[i])
        d_slack[i] = change
        d_part[i] = correction[i] - part[i] * (1 + change / slack[i])


@jit
def _longest_step(positive: Array, change: Array, limit: float) -> float:
    """The longest step along `change`, up to `limit`, that keeps `positive` just above zero."""
    fastest = BOUNDARY_SHARE / limit
    for i in range(len(positive)):
        if change[i] + fastest * positive[i] < 0:
            fastest = -change[i] / positive[i]
    return BOUNDARY_SHARE / fastest


@jit
def _gap_after(bound: _Bound, dual: float, primal: float) -> float:
    """A bound's part of the duality gap, if steps of these lengths were taken."""
    slack, part, d_slack, d_part, _ = bound
    gap = 0.0
    for i in range(len(slack)):
        gap += (slack[i] + dual * d_slack[i]) * (part[i] + primal * d_part[i])
    return gap


@jit
def _correct(bound: _Bound, target: float) -> None:
    """Set the correction that aims each product of a slack and its part at the `target`."""
    slack, _, d_slack, d_part, correction = bound
    for i in range(len(slack)):
        correction[i] = (target - d_slack[i] * d_part[i]) / slack[i]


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
