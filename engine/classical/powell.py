"""Powell's (1986) estimate, for a response that is censored at known limits.

It minimises the sum of w rho(y - clip(fitted, lower, upper)), where rho is the check loss. That is
not convex, so the search has several starts. From each, it repeats an uncensored fit to the rows
whose fitted values lie inside their limits.

Z is the design matrix, made orthonormal and transposed to the shape (p, n) for p terms and n rows.
Its coefficients are gamma, so the fitted values are `gamma @ Z`. The rows' weights are w, and tau
is the quantile level.
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.estimate import classical_fit, subsample
from pymc_quantile.engine.loss import check_loss, rounding_error

# On a large table, the search from each start uses a sample of about this many rows.
SEARCH_ROWS = 2000
MAX_REFITS = 30
# A refit must lower the loss by this share of an average row's loss. That row's loss is worth about
# one unit of log posterior density.
MIN_GAIN = 0.1
# A refit tends to go about half of the remaining way, so twice its step is tried too.
LONG_STEPS = 1.0, 2.0
# These shares of the step are tried where the whole step raises the loss.
SHORT_STEPS = 1 / 2, 1 / 4, 1 / 16
# A row that is left out keeps this share of its weight, so that the design stays of full rank.
LEFT_OUT_WEIGHT = 1e-6


class CensoredRows(NamedTuple):
    """The data for one quantile level. Z is (p, n) and the other arrays are (n,)."""

    Z: Array
    length: Array  # the norm of each row of data in Z
    y: Array
    weights: Array
    lower: Array  # minus infinity where a row has no lower limit
    upper: Array  # infinity where a row has no upper limit

    def loss(self, fitted: Array, tau: float) -> float:
        """Powell's loss, the sum of w rho(y - clip(fitted, lower, upper))."""
        observed = np.minimum(np.maximum(fitted, self.lower), self.upper)
        return float(check_loss(self.y - observed, tau) @ self.weights)

    def fit(self, chosen: Array, tau: float, start: Array | None = None) -> Array:
        """The uncensored fit to the rows at which the mask `chosen` is true."""
        weights = self.weights * np.where(chosen, 1, LEFT_OUT_WEIGHT)
        return classical_fit(self.Z, self.length, self.y, weights, tau, start)


def powell_optima(rows: CensoredRows, tau: float) -> Array:
    """Local minima of the censored loss, best first. Shape (optima, p)."""
    terms = len(rows.Z)
    sample_size = max(SEARCH_ROWS, 50 * terms)
    searched = rows
    min_gain = MIN_GAIN
    if len(rows.y) > 2 * sample_size:
        chosen, weights = subsample(rows.length, rows.weights, sample_size)
        searched = CensoredRows(*(array.take(chosen, axis=-1) for array in rows))
        searched = searched._replace(weights=weights)
        # A sample's optimum misses the true one by about this much, so smaller gains mean nothing.
        min_gain = terms / 2

    starts = (searched.fit(chosen, tau) for chosen in _starting_rows(searched))
    optima = [descend(searched, start, tau, min_gain) for start in starts]
    optima.sort(key=lambda gamma: rows.loss(gamma @ rows.Z, tau))
    if searched is not rows:
        optima[0] = descend(rows, optima[0], tau, terms * MIN_GAIN)
    return np.array(optima)


def _starting_rows(rows: CensoredRows) -> list[Array]:
    """Four masks of rows, whose uncensored fits are the starts of the search.

    They choose all rows, the uncensored rows, and the half and the fifth of rows that a linear
    probability model finds least likely to be censored.
    """
    at_limit = np.column_stack([rows.y <= rows.lower, rows.y >= rows.upper])
    chance = rows.Z.T @ np.linalg.lstsq(rows.Z.T, at_limit.astype(float))[0]
    risk = chance[:, at_limit.any(axis=0)].max(axis=1, initial=-np.inf).clip(-9).round(9)
    safest = [risk <= cut for cut in np.quantile(risk, [0.5, 0.2])]
    return [np.ones(len(risk), bool), ~at_limit.any(axis=1), *safest]


def descend(rows: CensoredRows, gamma: Array, tau: float, min_gain: float = MIN_GAIN) -> Array:
    """Descend from `gamma` to a local minimum, by refitting to the rows fitted inside their limits.

    The descent stops when the loss falls by less than `min_gain` times that of an average row.
    """
    margin = rounding_error(rows.y)
    fitted = gamma @ rows.Z
    loss = rows.loss(fitted, tau)
    tolerance = loss * min_gain / len(rows.y)
    for _ in range(MAX_REFITS):
        inside = (fitted > rows.lower + margin) & (fitted < rows.upper - margin)
        step = rows.fit(inside, tau, gamma) - gamma
        move = step @ rows.Z
        losses = {share: rows.loss(fitted + share * move, tau) for share in LONG_STEPS}
        if min(losses.values()) >= loss - tolerance:
            if losses[1] <= loss + tolerance:
                # The refit is as good as gamma, and is preferred as it passes exactly through rows.
                return gamma + step
            losses = {share: rows.loss(fitted + share * move, tau) for share in SHORT_STEPS}
        best_share = min(losses, key=losses.__getitem__)
        if losses[best_share] >= loss - tolerance:
            break
        gamma = gamma + best_share * step
        fitted = fitted + best_share * move
        loss = losses[best_share]
    return gamma
