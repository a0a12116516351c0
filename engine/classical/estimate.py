"""The classical estimate, exact at any size because rows far from the fit can be summed.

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

DIRECT_ROWS = 3000  # Up to here, one program over every row is the quickest way.
BAND_WIDTH = 3.0  # Times sqrt(n p) rows: some three standard errors on each side of the start.
GOLDEN = 0.6180339887498949


def classical_fit(
    Z: Array, length: Array, y: Array, weights: Array, tau: float, start: Array | None = None
) -> Array:
    """Minimise sum w rho(y - Z' gamma). Z is (p, n), and `length` the norms of its columns."""
    terms, count = Z.shape
    size = min(int((count * terms) ** (2 / 3)), count // 5)
    kept = int(BAND_WIDTH * np.sqrt(count * terms))
    if count <= max(DIRECT_ROWS, 5 * kept):
        return minimise_loss(Z, y, weights, tau, np.zeros(terms) if start is None else start)

    if start is None:
        rows, scaled = subsample(length, weights, size)
        start = classical_fit(Z.take(rows, axis=1), length[rows], y[rows], scaled, tau)
    start, split = _newton_step(Z, length, y, weights, tau, start, size)
    while kept < count / 2:
        near = np.flatnonzero(split.distance <= _order_statistic(split.distance, kept))
        for _ in range(4):
            gamma = minimise_loss(*_sum_far_rows(Z, y, weights, split, near), tau, start)
            crossed = _crossed(Z, y, split, gamma - start, near)
            if not crossed.size:
                return gamma  # The summed loss is a lower bound, and here it is attained.
            if crossed.size > kept:
                break
            near = np.append(near, crossed)
        kept *= 3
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
    """`classical_fit` of the loss whose slope changes by `jump`, which is at least one.

    That is a plain check loss plus a linear term, and one more row, far below the fit, adds this.
    """
    if np.all(jump == 1) or not (excess := weights * (jump - 1)).any():
        return classical_fit(Z, length, y, weights, tau, start)
    below = Z @ excess / excess.sum()
    Z, length = np.column_stack([Z, below]), np.append(length, np.linalg.norm(below))
    y = np.append(y, y.min() - np.ptp(y))
    weights = np.append(weights * jump, excess.sum() * tau / (1 - tau))
    return classical_fit(Z, length, y, weights, tau, start)


def _newton_step(
    Z: Array, length: Array, y: Array, weights: Array, tau: float, start: Array, window: int
) -> tuple[Array, Split]:
    """A better start. The Hessian comes from the `window` nearest rows."""
    split = Split.at(start, Z, length, y, weights)
    reach = _order_statistic(split.distance, window)
    if reach > 0:
        rows = np.flatnonzero((split.distance <= reach) & (length > 0))
        hessian = weighted_gram(Z, weights[rows] / (2 * reach * length[rows]), rows)
        better = start + np.linalg.lstsq(hessian, split.score(tau))[0]
        after = Split.at(better, Z, length, y, weights)
        if after.loss(better, tau) <= split.loss(start, tau):
            return better, after
    return start, split


def _crossed(Z: Array, y: Array, split: Split, step: Array, near: Array) -> Array:
    """The rows, but for the `near` ones, that a step takes to the other side."""
    reached = split.distance <= np.linalg.norm(step)
    reached[near] = False
    if not (rows := np.flatnonzero(reached)).size:
        return rows
    before = split.residual[rows]
    after = before - step @ Z.take(rows, axis=1)
    return rows[np.where(before < 0, -after, after) < -rounding_error(y)]


def _order_statistic(values: Array, rank: int) -> float:
    """Roughly the `rank`th smallest value, from an even sample that has hundreds below it."""
    stride = 1 + rank // 500
    return float(np.partition(values[::stride], rank // stride)[rank // stride])


@jit
def subsample(length: Array, weights: Array, size: int) -> tuple[Array, Array]:
    """About `size` rows and their weights. Rows of high leverage, as of rare dummies, stay in.

    The rows only steer a search, so multiples of the golden ratio serve as random numbers.
    """
    influence, leverage = size / dot(weights, length), size / dot(length, length)
    rows, scaled = np.empty(len(length), np.intp), np.empty(len(length))
    count, uniform = 0, 0.0
    for i in range(len(length)):
        chance = min(length[i] * (influence * weights[i] + leverage * length[i]) / 2, 1.0)
        uniform += GOLDEN if uniform < 1 - GOLDEN else GOLDEN - 1
        if uniform < chance:
            rows[count], scaled[count], count = i, weights[i] / chance, count + 1
    return rows[:count], scaled[:count]


def _sum_far_rows(
    Z: Array, y: Array, weights: Array, split: Split, near: Array
) -> tuple[Array, Array, Array]:
    """The near rows, and one weighted mean row each for the far rows above and below the fit."""
    rows = np.vstack([np.ones(len(near)), y[near], Z.take(near, axis=1)])
    below = split.residual[near] < 0
    far = split.sums - (weights[near] * [~below, below]) @ rows.T
    far = far[far[:, 0] > 1e-12 * split.sums[:, 0].sum()]
    rows = np.hstack([rows, (far / far[:, :1]).T])
    return rows[2:], rows[1], np.append(weights[near], far[:, 0])
