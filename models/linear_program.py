"""Minimise the weighted check loss over every row: an interior point, then an exact vertex.

References
----------
Portnoy and Koenker (1997). The Gaussian hare and the Laplacian tortoise. Statistical Science 12.
"""

import numpy as np
from scipy.optimize import linprog

from pymc_quantile.models.arrays import Array
from pymc_quantile.models.basis import weighted_gram
from pymc_quantile.models.loss import psi, rounding_error, spread, typical_size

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
    return _walk_to_vertex(Z, y, weights, tau, start + unit * step)


def _interior_point(Z: Array, y: Array, weights: Array, tau: float) -> Array | None:
    """Mehrotra's predictor-corrector on: maximise y'a, with Z a = (1 - tau) Z w and 0 <= a <= w."""
    gamma = np.zeros(len(Z))
    # `slack` holds a and w - a; `part` holds their partners, each residual's two signed parts.
    slack = np.array([(1 - tau) * weights, tau * weights])
    part = np.array([np.maximum(-y, 0), np.maximum(y, 0)]) + 0.1
    balance = Z @ slack[0]

    for _ in range(MAX_ITERATIONS):
        residual = y - gamma @ Z
        gap = np.vdot(slack, part)
        tolerance = GAP_PER_ROW * len(y)
        if gap < tolerance and gap < tolerance * max(typical_size(residual), 1e-4):
            return gamma
        ratio = part / slack
        curvature = 1 / ratio.sum(axis=0)
        normal = weighted_gram(Z, curvature)
        normal[np.diag_indices_from(normal)] += 1e-15 * normal.trace()
        excess = Z @ slack[0] - balance

        aim = np.zeros_like(slack)
        for corrector in (False, True):
            pull = aim / slack
            drive = residual + pull[0] - pull[1]
            d_gamma = np.linalg.solve(normal, Z @ (curvature * drive) + excess)
            d_dual = curvature * (drive - d_gamma @ Z)
            d_slack = np.array([d_dual, -d_dual])
            d_part = pull - part - ratio * d_slack
            dual_step, primal_step = _longest_step(slack, d_slack), _longest_step(part, d_part)
            if not corrector:
                predicted = np.vdot(slack + dual_step * d_slack, part + primal_step * d_part)
                aim = (predicted / gap) ** 3 * gap / slack.size - d_slack * d_part

        slack += dual_step * d_slack
        part += primal_step * d_part
        gamma += primal_step * d_gamma
    return None


def _longest_step(positive: Array, change: Array) -> float:
    return BOUNDARY_SHARE / max(BOUNDARY_SHARE, -(change / positive).min())


def _simplex(Z: Array, y: Array, weights: Array, tau: float) -> Array:
    """The same program by HiGHS: far slower, for the rare case in which the above stalls."""
    bounds = np.column_stack([(tau - 1) * weights, tau * weights])
    result = linprog(-y, A_eq=Z, b_eq=np.zeros(len(Z)), bounds=bounds)
    if not result.success:
        raise RuntimeError(f"The classical fit failed: {result.message}")
    return -result.eqlin.marginals


def _walk_to_vertex(Z: Array, y: Array, weights: Array, tau: float, gamma: Array) -> Array:
    """Pin one more row to the fit with each of p moves, none of which raises the loss."""
    length = np.sqrt(np.einsum("ki,ki->i", Z, Z))
    free = np.eye(len(Z))  # The projection on the directions that keep pinned rows pinned.
    pinned = []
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
        gamma = gamma + distance[nearest] * direction
        pinned.append(moving[nearest])
        new = free @ Z[:, moving[nearest]]
        free -= np.outer(new, new) / (new @ new)
    corner = Z[:, pinned].T
    return gamma + np.linalg.solve(corner, y[pinned] - corner @ gamma)
