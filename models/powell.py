"""Powell's (1986) censored estimate. Its loss is not convex, so the search has several starts."""

from typing import NamedTuple

import numpy as np

from pymc_quantile.models.arrays import Array
from pymc_quantile.models.classical import classical_fit, subsample
from pymc_quantile.models.loss import check_loss, rounding_error

SEARCH_ROWS = 2000  # Starts are compared on a subsample; only the optima found see every row.
MAX_REFITS = 30
LEAST_GAIN = 0.1  # In the loss of an average row, which is about one unit of log density.
BYSTANDER = 1e-6  # The weight of a row left out. Above zero, it keeps the design of full rank.


class CensoredRows(NamedTuple):
    """One level's data. Z is (p, n), the others (n,); a limit that is absent is infinite."""

    Z: Array
    length: Array
    y: Array
    weights: Array
    lower: Array
    upper: Array

    def loss(self, gamma: Array, tau: float) -> float:
        """sum w rho(y - clip(x' beta, lower, upper))."""
        fitted = (gamma @ self.Z).clip(self.lower, self.upper)
        return float(check_loss(self.y - fitted, tau) @ self.weights)

    def fit(self, chosen: Array, tau: float, start: Array | None = None) -> Array:
        """The uncensored fit to the chosen rows."""
        weights = self.weights * np.where(chosen, 1, BYSTANDER)
        return classical_fit(self.Z, self.length, self.y, weights, tau, start)


def powell_optima(rows: CensoredRows, tau: float) -> Array:
    """Local minima of the censored loss, best first. Shape (optima, p)."""
    size = max(SEARCH_ROWS, 50 * len(rows.Z))
    search = rows
    if len(rows.y) > 2 * size:
        chosen, weights = subsample(rows.length, rows.weights, size)
        search = CensoredRows(*(a.take(chosen, axis=-1) for a in rows))._replace(weights=weights)
    optima = [_descend(search, search.fit(chosen, tau), tau) for chosen in _starting_rows(search)]
    optima.sort(key=lambda gamma: rows.loss(gamma, tau))
    if search is not rows:
        optima[0] = _descend(rows, optima[0], tau)
    return np.array(optima)


def _starting_rows(rows: CensoredRows) -> list[Array]:
    """All rows, the uncensored ones, and those least likely to be censored given their x."""
    at_limit = np.column_stack([rows.y <= rows.lower, rows.y >= rows.upper])
    chance = rows.Z.T @ np.linalg.lstsq(rows.Z.T, at_limit.astype(float))[0]
    risk = chance[:, at_limit.any(axis=0)].max(axis=1, initial=-np.inf).clip(-9).round(9)
    safest = [risk <= cut for cut in np.quantile(risk, [0.5, 0.2])]
    return [np.ones(len(risk), bool), ~at_limit.any(axis=1), *safest]


def _descend(rows: CensoredRows, gamma: Array, tau: float) -> Array:
    """Refit to the rows fitted inside their limits, for as long as the loss falls."""
    margin = rounding_error(rows.y)
    loss = rows.loss(gamma, tau)
    for _ in range(MAX_REFITS):
        fitted = gamma @ rows.Z
        inside = (fitted > rows.lower + margin) & (fitted < rows.upper - margin)
        step = rows.fit(inside, tau, gamma) - gamma
        wanted = loss * (1 - LEAST_GAIN / len(rows.y))
        trials = (gamma + share * step for share in (1, 1 / 2, 1 / 4, 1 / 16))
        better = next((t for t in trials if rows.loss(t, tau) < wanted), None)
        if better is None:
            break
        gamma, loss = better, rows.loss(better, tau)
    return gamma
