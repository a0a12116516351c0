"""Minimise the weighted check loss over every row: an interior point, then an exact vertex.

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
GAP_PER_ROW = 1e-12  # Relative to a typical row's loss; far below the cost of a wrong vertex.
BOUNDARY_SHARE = 0.9995  # How much of the way to the boundary one step may go.


def minimise_loss(Z: Array, y: Array, weights: Array, tau: float, start: Array) -> Array:
    """A minimiser that interpolates p rows. (p, n), (n,), (n,), float, (p,) -> (p,)."""
    residual = y - start @ Z
    residual[np.abs(residual) <= rounding_error(y)] = 0
    unit = spread(residual) or typical_size(residual) or 1.0
    scaled = residual / unit, weights / np.median(weights)
    step = _interior_point(Z, *scaled, tau)
    if step is None:
        step = _simplex(Z, *scaled, tau)
    gamma = start + unit * step

    # A lone optimum is all but on its p rows already, and they are far nearer than any other.
    residual = y - gamma @ Z
    nearest = np.argpartition(np.abs(residual), min(len(Z), len(y) - 1))[: len(Z) + 1]
    corner, size = Z[:, nearest[:-1]].T, np.abs(residual[nearest])
    if len(y) > len(Z) and size[:-1].max() < 1e-4 * size[-1] and np.linalg.cond(corner) < 1e4:
        return gamma + np.linalg.solve(corner, residual[nearest[:-1]])
    return _walk_to_vertex(Z, y, weights, tau, gamma)


def _interior_point(Z: Array, y: Array, weights: Array, tau: float) -> Array | None:
    """Maximise y'a, with Z a = (1 - tau) Z w and 0 <= a <= w. Its multiplier is gamma."""
    Z, gamma = np.require(Z, float, ["C", "W"]), np.zeros(len(Z))
    # `slack` holds a and w - a; `part` holds their partners, each residual's two signed parts.
    slack = np.array([(1 - tau) * weights, tau * weights])
    part = np.array([np.maximum(-y, 0), np.maximum(y, 0)]) + 0.1
    residual, balance, tolerance = y.copy(), Z @ slack[0], GAP_PER_ROW * len(y)
    work = _Work(*map(np.empty_like, (y, y, y, slack, slack, slack, Z)))
    for _ in range(2):  # The second time, for residuals that have proved far smaller than y.
        if not _close_gap(Z, balance, gamma, residual, slack, part, tolerance, work):
            return None
        tolerance *= np.clip(typical_size(residual), 1e-4, 1)
    return gamma


class _Work(NamedTuple):
    curvature: Array  # (n,)
    drive: Array
    moved: Array
    pull: Array  # (2, n)
    d_slack: Array
    d_part: Array
    scaled: Array  # (p, n)


@jit
def _close_gap(
    Z: Array,
    balance: Array,
    gamma: Array,
    residual: Array,
    slack: Array,
    part: Array,
    tolerance: float,
    work: _Work,
) -> bool:
    """Move gamma, `residual`, `slack` and `part` in place. False if the gap will not close."""
    curvature, scaled, d_gamma = work.curvature, work.scaled, np.empty(len(Z))
    for _ in range(MAX_ITERATIONS):
        gap = dot(slack[0], part[0]) + dot(slack[1], part[1])
        if not gap >= tolerance:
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
    work: _Work,
) -> float:
    """Predict, then correct. Moves `slack` and `part`, and returns the share of `d_gamma` to go."""
    curvature, drive, moved, pull, d_slack, d_part, _ = work
    count = len(residual)
    for i in range(count):
        pull[0, i] = pull[1, i] = 0

    for corrector in range(2):
        for i in range(count):
            drive[i] = residual[i] + pull[0, i] - pull[1, i]
            moved[i] = curvature[i] * drive[i] + slack[0, i]
        for k in range(len(Z)):
            d_gamma[k] = dot(moved, Z[k]) - balance[k]
        _solve(root, d_gamma)
        project(Z, d_gamma, moved)
        for side in range(2):
            for i in range(count):
                change = d_slack[side, i] = (1 - 2 * side) * curvature[i] * (drive[i] - moved[i])
                d_part[side, i] = pull[side, i] - part[side, i] * (1 + change / slack[side, i])
        dual, primal = _longest_step(slack, d_slack), _longest_step(part, d_part)
        if corrector:
            break
        predicted = 0.0
        for side in range(2):
            for i in range(count):
                after = slack[side, i] + dual * d_slack[side, i]
                predicted += after * (part[side, i] + primal * d_part[side, i])
        aim = (predicted / gap) ** 3 * gap / slack.size
        for side in range(2):
            for i in range(count):
                pull[side, i] = (aim - d_slack[side, i] * d_part[side, i]) / slack[side, i]

    for side in range(2):
        for i in range(count):
            slack[side, i] += dual * d_slack[side, i]
            part[side, i] += primal * d_part[side, i]
    return primal


@lean
def _factorise(matrix: Array) -> None:
    """Cholesky's factor, in the lower triangle. numba's own takes seconds to compile."""
    ridge = 0.0
    for k in range(len(matrix)):
        ridge += 1e-15 * matrix[k, k]
    for k in range(len(matrix)):
        for j in range(k):
            matrix[k, j] = (matrix[k, j] - dot(matrix[j, :j], matrix[k])) / matrix[j, j]
        matrix[k, k] = np.sqrt(max(matrix[k, k] - dot(matrix[k, :k], matrix[k]), 0) + ridge)


@lean
def _solve(root: Array, values: Array) -> None:
    """In place, given that factor."""
    for k in range(len(values)):
        values[k] = (values[k] - dot(values[:k], root[k])) / root[k, k]
    for k in range(len(values) - 1, -1, -1):
        values[k] /= root[k, k]
        add_to(values[:k], -values[k], root[k])


@lean
def _longest_step(positive: Array, change: Array) -> float:
    fastest = BOUNDARY_SHARE
    for side in range(2):
        for i in range(positive.shape[1]):
            if change[side, i] + fastest * positive[side, i] < 0:
                fastest = -change[side, i] / positive[side, i]
    return BOUNDARY_SHARE / fastest


def _simplex(Z: Array, y: Array, weights: Array, tau: float) -> Array:
    """The same program by HiGHS: far slower, for the rare case in which the above stalls."""
    bounds = np.column_stack([(tau - 1) * weights, tau * weights])
    result = scipy.optimize.linprog(-y, A_eq=Z, b_eq=np.zeros(len(Z)), bounds=bounds)
    if not result.success:
        raise RuntimeError(f"The classical fit failed: {result.message}")
    return -result.eqlin.marginals


def _walk_to_vertex(Z: Array, y: Array, weights: Array, tau: float, gamma: Array) -> Array:
    """Pin one more row to the fit with each of p moves, none of which raises the loss."""
    length = norms(Z)
    free = np.eye(len(Z))  # The projection on the directions that keep pinned rows pinned.
    pinned, rounding = [], rounding_error(y)
    for _ in range(len(Z)):
        direction = free[np.argmax(np.diag(free) > 0.5 / len(Z))]
        residual, rate = y - gamma @ Z, direction @ Z
        moving = np.flatnonzero(np.abs(rate) > 1e-9 * length)
        if not moving.size:  # These rows do not span the design; the caller will add more.
            return gamma
        distance = residual[moving] / rate[moving]
        descent = (weights * psi(residual, tau)) @ rate
        downhill = np.abs(descent) < 1e-9 * np.abs(rate).max() * weights.min()
        downhill |= distance * descent >= 0
        nearest = np.argmin(np.where(downhill, np.abs(distance), np.inf))
        # Of rows that are on the fit already, one beside a pinned row would pin next to nothing.
        if (tied := np.abs(residual[moving]) <= rounding).any():
            nearest = np.argmax(tied * np.abs(rate[moving]) / length[moving])
        gamma = gamma + distance[nearest] * direction
        pinned.append(moving[nearest])
        new = free @ Z[:, moving[nearest]]
        free -= np.outer(new, new) / (new @ new)
    corner = Z[:, pinned].T
    return gamma + np.linalg.lstsq(corner, y[pinned] - corner @ gamma)[0]
