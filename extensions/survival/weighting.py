"""From times that were not all seen, to rows whose weighted check loss finds their quantiles."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.observed import canonical_order
from pymc_quantile.engine.data.validation import require_estimable
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.solutions import solve
from pymc_quantile.engine.threads import in_parallel
from pymc_quantile.extensions.survival.follow_up import FollowUp

WEIGHT_REFITS = 3  # The weights need a fit, and the first is the Cox model's.
FOLLOW_UP_FLOOR_SCALE = (
    0.25  # In rows below the fit, for each term. It keeps a posterior near the data.
)
MAX_FOLLOW_UP_FLOOR = 0.2  # For one row.
THIN = 0.1  # A share of rows at risk.
NONE_AT_RISK = 1e-6  # Fewer rows than this are none, but for rounding error.


def follow_up_of(rows: Equations, weights: Array | None = None) -> FollowUp:
    """By default, under the rows' own weights."""
    weights = rows.weights[0] if weights is None else weights
    return FollowUp.of(rows.basis.X, rows.recorded, rows.seen, weights, rows.smooths.blocks)


def _classical(level: Equations) -> Array:
    return solve(level, level.tau[0], level.weights[0], level.jump_at(0))[0] @ level.basis.Z


def weighted_for_censoring(
    rows: Equations, fit: Callable[[Equations], Array] = _classical
) -> Equations:
    """The rows with the weights of `FollowUp.score_weights`, if they have censored times.

    `fit` gives the fitted values (n,) of such rows at one level. A censored time moves to beyond
    the last one. Its loss rises again from there, so that every level has a proper posterior.
    """
    if rows.event is None:
        return rows
    if rows.censored:
        raise ValueError(
            "event= goes with lower= or upper= only in LID. For a ceiling, leave upper= out and "
            "mark the rows at it as having no event."
        )
    require_estimable(rows)
    follow_up, y = follow_up_of(rows), rows.y
    beyond = np.empty(len(y))
    beyond[canonical_order(rows)] = y.max() + np.ptp(y) * np.linspace(1, 2, len(y))
    moved = replace(rows, y=np.where(rows.event, y, beyond), last_seen=y)

    def near(tau: float, fitted: Array, last: bool = False) -> Equations:
        least = np.clip(
            FOLLOW_UP_FLOOR_SCALE * rows.basis.length**2 / tau, 1e-9, MAX_FOLLOW_UP_FLOOR
        )
        weight, jump = follow_up.score_weights(tau, fitted, least)
        if last:  # A row that is left out stays as a faint, plain one.
            lost = follow_up.followed(fitted) <= least
            weight[lost], jump[lost] = least[lost], 1
        return replace(
            moved, tau=np.array([tau]), weights=rows.weights * weight, score_jump=jump[None]
        )

    def settled(tau: float) -> Equations:
        fitted = follow_up.quantile(tau)
        for _ in range(WEIGHT_REFITS):
            fitted = fit(near(tau, fitted))
        return near(tau, fitted, last=True)

    _ = follow_up.censoring, follow_up.events  # Before the threads share them.
    levels = in_parallel(settled, rows.tau.tolist(), rows.threaded)
    weights = np.vstack([level.weights for level in levels])
    jump = np.vstack([level.jump_at() for level in levels])
    return replace(moved, weights=weights, score_jump=jump)


class Direction(NamedTuple):
    """A change in the fitted values (n,), of unit length, that concerns about `size` rows."""

    change: Array
    size: float
    at_risk: float  # How many of those outlast the fit.


def thinnest_directions(rows: Equations, fitted: Array) -> list[Direction]:
    """The axes of the terms along which under a tenth of the rows outlast the `fitted` values.

    A category whose follow-up ends before its quantile is one. A smooth's penalty holds its own.
    """
    basis, counts = rows.basis.only(~rows.smooths.penalised), rows.frequency
    shares, axes = np.linalg.eigh(basis.gram(counts * (rows.recorded > fitted)))
    changes = axes[:, shares < THIN].T @ basis.Z
    sizes = 1 / (changes**4 @ counts)
    return [*map(Direction, changes, sizes, sizes * shares[: len(sizes)])]


def unfollowed_steps(rows: Equations, gamma: Array) -> list[Array]:
    """The directions in which no row outlasts one level's fit, so the data bound it only below.

    Each is a step (p,) of gamma that adds about one to the fitted values of the rows concerned.
    """
    if rows.score_jump is None:
        return []
    Z = rows.basis.Z
    return [
        Z @ (rows.frequency * change) * np.sqrt(size)
        for change, size, at_risk in thinnest_directions(rows, gamma @ Z)
        if at_risk < NONE_AT_RISK
    ]
