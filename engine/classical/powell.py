"""Powell's (1986) censored estimate. Its loss is not convex, so the search has several starts."""

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.estimate import classical_fit, subsample
from pymc_quantile.engine.loss import check_loss, rounding_error

SEARCH_ROWS = 2000  # Starts are compared on a subsample; only the optima found see every row.
MAX_REFITS = 30
LEAST_GAIN = 0.1  # In the loss of an average row, which is about one unit of log density.
LONG_STEPS = 1.0, 2.0  # Each refit tends to go about half of the way that is left.
SHORT_STEPS = 1 / 2, 1 / 4, 1 / 16
BYSTANDER = 1e-6  # The weight of a row left out. Above zero, it keeps the design of full rank.


class CensoredRows(NamedTuple):
    """One level's data. Z is (p, n), the others (n,); a limit that is absent is infinite."""

    Z: Array
    length: Array
    y: Array
    weights: Array
    lower: Array
    upper: Array

    def loss(self, fitted: Array, tau: float) -> float:
        """sum w rho(y - clip(fitted, lower, upper))."""
        observed = np.minimum(np.maximum(fitted, self.lower), self.upper)
        return float(check_loss(self.y - observed, tau) @ self.weights)

    def fit(self, chosen: Array, tau: float, start: Array | None = None) -> Array:
        """The uncensored fit to the chosen rows."""
        weights = self.weights * np.where(chosen, 1, BYSTANDER)
        return classical_fit(self.Z, self.length, self.y, weights, tau, start)


def powell_optima(rows: CensoredRows, tau: float) -> Array:
    """Local minima of the censored loss, best first. Shape (optima, p)."""
    size = max(SEARCH_ROWS, 50 * len(rows.Z))
    search, gain = rows, LEAST_GAIN
    if len(rows.y) > 2 * size:
        chosen, weights = subsample(rows.length, rows.weights, size)
        search = CensoredRows(*(a.take(chosen, axis=-1) for a in rows))._replace(weights=weights)
        gain = len(rows.Z) / 2  # A subsample's own optimum is about this far from the true one.
    starts = (search.fit(chosen, tau) for chosen in _starting_rows(search))
    optima = [descend(search, start, tau, gain) for start in starts]
    optima.sort(key=lambda gamma: rows.loss(gamma @ rows.Z, tau))
    if search is not rows:
        optima[0] = descend(rows, optima[0], tau, len(rows.Z) * LEAST_GAIN)
    return np.array(optima)


def _starting_rows(rows: CensoredRows) -> list[Array]:
    """All rows, the uncensored ones, and those least likely to be censored given their x."""
    at_limit = np.column_stack([rows.y <= rows.lower, rows.y >= rows.upper])
    chance = rows.Z.T @ np.linalg.lstsq(rows.Z.T, at_limit.astype(float))[0]
    risk = chance[:, at_limit.any(axis=0)].max(axis=1, initial=-np.inf).clip(-9).round(9)
    safest = [risk <= cut for cut in np.quantile(risk, [0.5, 0.2])]
    return [np.ones(len(risk), bool), ~at_limit.any(axis=1), *safest]


def descend(rows: CensoredRows, gamma: Array, tau: float, least_gain: float = LEAST_GAIN) -> Array:
    """Refit to the rows fitted inside their limits, for as long as the loss falls."""
    margin, fitted = rounding_error(rows.y), gamma @ rows.Z
    loss = rows.loss(fitted, tau)
    slack = loss * least_gain / len(rows.y)
    for _ in range(MAX_REFITS):
        inside = (fitted > rows.lower + margin) & (fitted < rows.upper - margin)
        step = rows.fit(inside, tau, gamma) - gamma
        move = step @ rows.Z
        losses = {share: rows.loss(fitted + share * move, tau) for share in LONG_STEPS}
        if min(losses.values()) >= loss - slack:
            if losses[1] <= loss + slack:
                return gamma + step  # As good, and exactly on some rows.
            losses = {share: rows.loss(fitted + share * move, tau) for share in SHORT_STEPS}
        share = min(losses, key=losses.__getitem__)
        if losses[share] >= loss - slack:
            break
        gamma, fitted, loss = gamma + share * step, fitted + share * move, losses[share]
    return gamma
