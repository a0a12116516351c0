"""The classical quantile regression estimate, found exactly and quickly on any number of rows.

The check loss rho is linear in the rows that stay on one side of the fit. So, from a good start,
the rows far above the fit can be replaced by their weighted mean, and so can those far below. The
linear program is solved on those two and a band of near rows. If no far row has changed sides, the
solution is exact. Otherwise the band grows, and the program is solved again.

Z is the design matrix, made orthonormal and transposed to the shape (p, n) for p terms and n rows.
Its coefficients are gamma, so the fitted values are `gamma @ Z`. `length` (n,) holds the norm of
each row of data in Z, and tau is the quantile level. A `Split` holds a fit's residuals, how far
gamma must move for each row to change sides, and weighted sums over the rows on each side.

References
----------
Portnoy and Koenker (1997). The Gaussian hare and the Laplacian tortoise. Statistical Science 12.
"""

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.classical.linear_program import minimise_loss
from pymc_quantile.engine.classical.split import Split
from pymc_quantile.engine.compiled import dot, jit
from pymc_quantile.engine.loss import rounding_error

# With up to this many rows, one program over all of them is the quickest way.
MAX_DIRECT_ROWS = 3000
# The band has this many times sqrt(n p) rows, or some three standard errors each side of the start.
BAND_WIDTH = 3.0
# Multiples of this fractional part of the golden ratio spread evenly over (0, 1).
GOLDEN = 0.6180339887498949


def classical_fit(
    Z: Array, length: Array, y: Array, weights: Array, tau: float, start: Array | None = None
) -> Array:
    """The gamma (p,) that minimises the sum of `weights * rho(y - gamma @ Z)`."""
    terms, count = Z.shape
    sample_size = min(int((count * terms) ** (2 / 3)), count // 5)
    band_size = int(BAND_WIDTH * np.sqrt(count * terms))
    if count <= max(MAX_DIRECT_ROWS, 5 * band_size):
        return minimise_loss(Z, y, weights, tau, np.zeros(terms) if start is None else start)

    if start is None:
        rows, sample_weights = subsample(length, weights, sample_size)
        start = classical_fit(Z.take(rows, axis=1), length[rows], y[rows], sample_weights, tau)
    start, split = _newton_step(Z, length, y, weights, tau, start, sample_size)
    while band_size < count / 2:
        near = np.flatnonzero(split.distance <= _order_statistic(split.distance, band_size))
        for _ in range(4):
            gamma = minimise_loss(*_sum_far_rows(Z, y, weights, split, near), tau, start)
            crossed = _crossed_far_rows(Z, y, split, gamma - start, near)
            if not crossed.size:
                # Summing rows can only lower the loss, and here it has not, so gamma is optimal.
                return gamma
            if crossed.size > band_size:
                break
            near = np.append(near, crossed)
        band_size *= 3
    return minimise_loss(Z, y, weights, tau, start)


def tilted_fit(
    Z: Array,
    length: Array,
    y: Array,
    weights: Array,
    tau: float,
    jump: Array | float,
    start: Array | None = None,
) -> Array:
    """Minimise the weighted loss r (tau - jump 1{r < 0}), where each row's `jump` is at least one.

    That loss is `jump` times the check loss, plus a term that is linear in gamma. One extra row,
    placed far below the fit, supplies the linear term, so the usual solver applies.
    """
    if np.all(jump == 1):
        return classical_fit(Z, length, y, weights, tau, start)
    excess = weights * (jump - 1)
    if excess.any():
        extra_row = Z @ excess / excess.sum()
        Z = np.column_stack([Z, extra_row])
        length = np.append(length, np.linalg.norm(extra_row))
        y = np.append(y, y.min() - np.ptp(y))
        weights = np.append(weights * jump, excess.sum() * tau / (1 - tau))
    return classical_fit(Z, length, y, weights, tau, start)


def _newton_step(
    Z: Array, length: Array, y: Array, weights: Array, tau: float, start: Array, window: int
) -> tuple[Array, Split]:
    """Improve `start` by one Newton step, if that lowers the loss, and split the rows there.

    The Hessian is a kernel estimate from the `window` rows that are nearest to the fit.
    """
    split = Split.at(start, Z, length, y, weights)
    bandwidth = _order_statistic(split.distance, window)
    if bandwidth > 0:
        rows = np.flatnonzero((split.distance <= bandwidth) & (length > 0))
        hessian = weighted_gram(Z, weights[rows] / (2 * bandwidth * length[rows]), rows)
        stepped = start + np.linalg.lstsq(hessian, split.score(tau))[0]
        new_split = Split.at(stepped, Z, length, y, weights)
        if new_split.loss(stepped, tau) <= split.loss(start, tau):
            return stepped, new_split
    return start, split


def _crossed_far_rows(Z: Array, y: Array, split: Split, step: Array, near: Array) -> Array:
    """The rows outside the band `near` that a step in gamma takes to the other side of the fit."""
    in_reach = split.distance <= np.linalg.norm(step)
    in_reach[near] = False
    rows = np.flatnonzero(in_reach)
    if not rows.size:
        return rows
    before = split.residual[rows]
    after = before - step @ Z.take(rows, axis=1)
    return rows[np.where(before < 0, -after, after) < -rounding_error(y)]


def _order_statistic(values: Array, rank: int) -> float:
    """Roughly the `rank`th smallest value. A large rank is found among evenly spaced values."""
    stride = 1 + rank // 500
    return float(np.partition(values[::stride], rank // stride)[rank // stride])


@jit
def subsample(length: Array, weights: Array, size: int) -> tuple[Array, Array]:
    """Sample about `size` rows. Returns their positions, and their weights over their chances.

    A row's chance grows with its leverage, `length**2`, and with `weights * length`, so the rows of
    rare dummies stay in. The sample only steers a search, so multiples of the golden ratio serve as
    random numbers.
    """
    per_influence = size / dot(weights, length)
    per_leverage = size / dot(length, length)
    rows = np.empty(len(length), np.intp)
    sample_weights = np.empty(len(length))
    count = 0
    uniform = 0.0
    for i in range(len(length)):
        chance = min(length[i] * (per_influence * weights[i] + per_leverage * length[i]) / 2, 1.0)
        uniform += GOLDEN if uniform < 1 - GOLDEN else GOLDEN - 1
        if uniform < chance:
            rows[count] = i
            sample_weights[count] = weights[i] / chance
            count += 1
    return rows[:count], sample_weights[:count]


def _sum_far_rows(
    Z: Array, y: Array, weights: Array, split: Split, near: Array
) -> tuple[Array, Array, Array]:
    """Z, y and weights for the `near` rows, and one mean row for the far rows on each side."""
    # Each row of data becomes the column (1, y, z), which is how the split lays out its sums.
    rows = np.vstack([np.ones(len(near)), y[near], Z.take(near, axis=1)])
    is_below = split.residual[near] < 0
    far_sums = split.sums - (weights[near] * [~is_below, is_below]) @ rows.T
    has_far_rows = far_sums[:, 0] > 1e-12 * split.sums[:, 0].sum()
    far_sums = far_sums[has_far_rows]
    rows = np.hstack([rows, (far_sums / far_sums[:, :1]).T])
    return rows[2:], rows[1], np.append(weights[near], far_sums[:, 0])
