"""The classical estimate, exact at any size because rows far from the fit can be summed.

References
----------
Portnoy and Koenker (1997). The Gaussian hare and the Laplacian tortoise. Statistical Science 12.
"""

import numpy as np

from pymc_quantile.models.arrays import Array
from pymc_quantile.models.basis import weighted_gram
from pymc_quantile.models.linear_program import minimise_loss
from pymc_quantile.models.loss import check_loss, psi, rounding_error

DIRECT_ROWS = 3000  # Up to here, one program over every row is the quickest way.
BAND_WIDTH = 3.0  # Times sqrt(n p) rows: some three standard errors on each side of the start.


def classical_fit(
    Z: Array, length: Array, y: Array, weights: Array, tau: float, start: Array | None = None
) -> Array:
    """Minimise sum w rho(y - Z' gamma). Z is (p, n), and `length` the norms of its columns."""
    terms, count = Z.shape
    size = int((count * terms) ** (2 / 3))
    if count <= max(DIRECT_ROWS, 3 * size):
        return minimise_loss(Z, y, weights, tau, np.zeros(terms) if start is None else start)

    if start is None:
        rows, scaled = subsample(length, weights, size)
        start = classical_fit(Z.take(rows, axis=1), length[rows], y[rows], scaled, tau)
    length = np.maximum(length, 1e-12 * length.max())
    start, residual = _newton_step(Z, length, y, weights, tau, start, size)
    distance, zero = np.abs(residual) / length, rounding_error(y)

    kept = int(BAND_WIDTH * np.sqrt(count * terms))
    while kept < count / 2:
        near = distance <= _order_statistic(distance, kept)
        for _ in range(4):
            gamma = minimise_loss(*_sum_far_rows(Z, y, weights, residual, near), tau, start)
            crossed = ~near & ((y - gamma @ Z) * np.sign(residual) < -zero)
            if not crossed.any():
                return gamma  # The summed loss is a lower bound, and here it is attained.
            if np.count_nonzero(crossed) > kept:
                break
            near |= crossed
        kept *= 3
    return minimise_loss(Z, y, weights, tau, start)


def _newton_step(
    Z: Array, length: Array, y: Array, weights: Array, tau: float, start: Array, window: int
) -> tuple[Array, Array]:
    """A better start and its residuals. The Hessian comes from the `window` nearest rows."""
    residual = y - start @ Z
    distance = np.abs(residual) / length
    reach = _order_statistic(distance, window)
    if reach > 0:
        rows = np.flatnonzero(distance <= reach)
        hessian = weighted_gram(Z.take(rows, axis=1), weights[rows] / (2 * reach * length[rows]))
        sign = weights * psi(residual, tau)
        better = start + np.linalg.lstsq(hessian, Z @ sign)[0]
        after = y - better @ Z
        if check_loss(after, tau) @ weights < residual @ sign:
            return better, after
    return start, residual


def _order_statistic(values: Array, rank: int) -> float:
    """Roughly the `rank`th smallest value, from an even sample that has hundreds below it."""
    stride = 1 + rank // 500
    return float(np.partition(values[::stride], rank // stride)[rank // stride])


def subsample(length: Array, weights: Array, size: int) -> tuple[Array, Array]:
    """About `size` rows and their weights. Rows of high leverage, as of rare dummies, stay in."""
    influence = weights * length
    chance = np.minimum(
        size * influence / influence.sum() + size * length**2 / (length @ length), 2
    )
    chance /= 2
    # The seed is fixed because the rows only steer the search; the optimum does not depend on them.
    rows = np.flatnonzero(np.random.default_rng(0).random(len(chance)) < chance)
    return rows, weights[rows] / chance[rows]


def _sum_far_rows(
    Z: Array, y: Array, weights: Array, residual: Array, near: Array
) -> tuple[Array, Array, Array]:
    """The near rows, and one weighted mean row each for the far rows above and below the fit."""
    rows = np.flatnonzero(near)
    sides = [weights * (side & ~near) for side in (residual > 0, residual < 0)]
    sides = [side for side in sides if side.any()]
    return (
        np.column_stack([Z.take(rows, axis=1), *(Z @ side / side.sum() for side in sides)]),
        np.append(y[rows], [y @ side / side.sum() for side in sides]),
        np.append(weights[rows], [side.sum() for side in sides]),
    )
