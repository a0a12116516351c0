"""Weight rows with censored survival times, so that the usual check loss finds their quantiles.

Write G(t | x) for the probability that a row is still followed at time t. `follow_up.py` uses G to
give each row a score of the form `weight * (tau - jump * 1{y < q})`, near its fitted quantile q.
That is the slope of a convex loss, which the asymmetric Laplace and score likelihoods can use as
they do the check loss. The weights depend on q, so they are renewed a few times from classical
fits, and then held fixed.

The second half of the file finds the parts of the design, such as a category, in which few rows are
*at risk*: still followed, with no event, at their fitted quantile.

Z (p, n) is the design in an orthonormal basis, and *gamma* has the coefficients in that basis. In
shapes, p counts the terms and n the rows.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.observed import Sample, canonical_order
from pymc_quantile.engine.data.validation import require_estimable
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.solutions import solve
from pymc_quantile.engine.threads import in_parallel
from pymc_quantile.extensions.survival.follow_up import FollowUp, with_offset

# The weights need a fit. They start from the Cox model's, and are renewed this many times.
WEIGHT_REFITS = 3
# In a row of leverage h, G counts as at least this multiple of h / tau. For each term, that floor
# adds about the weight of this many rows below the fit. It keeps a poorly followed category's
# posterior near its data.
FOLLOW_UP_FLOOR_SCALE = 0.25
# That floor on G is at most this, so that it leaves alone the rows that are well followed.
MAX_FOLLOW_UP_FLOOR = 0.2
# A direction of the design is thin if less than this share of its rows are at risk.
THIN_SHARE_AT_RISK = 0.1
# A number of rows at risk that is below this is zero, but for rounding error.
NONE_AT_RISK = 1e-6


def follow_up_of(rows: Equations, weights: Array | None = None) -> FollowUp:
    """The follow-up of some rows, whose Cox models use `weights` (n,), or else the rows' own."""
    weights = rows.weights[0] if weights is None else weights
    covariates = with_offset(rows.basis.X, rows.offset)
    smooths = rows.smooths.padded(covariates.shape[1] - len(rows.basis.terms))
    return FollowUp.of(covariates, rows.recorded, rows.seen, weights, smooths.blocks)


def _classical_fitted_values(rows: Equations) -> Array:
    """The fitted values (n,) of a classical quantile regression, for rows at a single level."""
    gamma = solve(rows, rows.tau[0], rows.weights[0], rows.jump_at(0))[0]
    return gamma @ rows.basis.Z


def require_no_limits_beside_events(rows: Sample) -> None:
    """Raise if the rows have both censoring limits and censored survival times."""
    if rows.censored and rows.event is not None:
        raise ValueError(
            "event= goes with lower= or upper= only in LID. For a ceiling, leave upper= out and "
            "mark the rows at it as having no event."
        )


def weighted_for_censoring(
    rows: Equations, fit: Callable[[Equations], Array] = _classical_fitted_values
) -> Equations:
    """Give the rows the weights and jumps that allow for censored times, if they have any.

    `fit` takes weighted rows at a single level, and returns their fitted values (n,).

    A censored time must count as lying above the quantile, so it is moved beyond the last time of
    all. It stays finite so that the loss rises again there, which gives every level a proper
    posterior.
    """
    if rows.event is None:
        return rows
    require_no_limits_beside_events(rows)
    require_estimable(rows)
    follow_up = follow_up_of(rows)
    y = rows.y
    distant_times = np.empty(len(y))
    distant_times[canonical_order(rows)] = y.max() + np.ptp(y) * np.linspace(1, 2, len(y))
    moved = replace(rows, y=np.where(rows.event, y, distant_times), last_seen=y)

    def weighted_near(tau: float, fitted: Array, is_final: bool = False) -> Equations:
        """The rows at one level, with the weights that hold near these fitted quantiles."""
        floor = FOLLOW_UP_FLOOR_SCALE * rows.basis.length**2 / tau
        floor = np.clip(floor, 1e-9, MAX_FOLLOW_UP_FLOOR)
        weight, jump = follow_up.score_weights(tau, fitted, floor)
        if is_final:
            # A row whose quantile is beyond its follow-up keeps a plain check loss of small weight.
            unfollowed = follow_up.followed(fitted) <= floor
            weight[unfollowed] = floor[unfollowed]
            jump[unfollowed] = 1
        return replace(
            moved, tau=np.array([tau]), weights=rows.weights * weight, score_jump=jump[None]
        )

    def weighted_at_level(tau: float) -> Equations:
        """The rows at one level, after the weights and the fit have been renewed in turn."""
        fitted = follow_up.quantile(tau)
        for _ in range(WEIGHT_REFITS):
            fitted = fit(weighted_near(tau, fitted))
        return weighted_near(tau, fitted, is_final=True)

    _ = follow_up.censoring, follow_up.events  # Fit both Cox models before the threads share them.
    levels = in_parallel(weighted_at_level, rows.tau.tolist(), rows.threaded)
    weights = np.vstack([level.weights for level in levels])
    jump = np.vstack([level.jump_at() for level in levels])
    return replace(moved, weights=weights, score_jump=jump)


# Where few rows are at risk.


class Direction(NamedTuple):
    """A way in which the coefficients can move the fitted values, as by raising one category."""

    change: Array  # (n,): the change in the fitted values, scaled to have length one
    size: float  # Roughly how many rows it moves.
    at_risk: float  # Roughly how many of those rows outlast their fitted quantile.


def thinnest_directions(rows: Equations, fitted: Array) -> list[Direction]:
    """The directions of the design in which under a tenth of the rows outlast their `fitted` value.

    A category whose follow-up ends before its quantile gives one. They are eigenvectors of Z Z',
    summed over the rows at risk, whose eigenvalues are the shares at risk. The penalised columns of
    smooth terms are left out, because their penalty holds them in place.
    """
    basis = rows.basis.only(~rows.smooths.penalised)
    counts = rows.frequency
    shares, axes = np.linalg.eigh(basis.gram(counts * (rows.recorded > fitted)))
    changes = axes[:, shares < THIN_SHARE_AT_RISK].T @ basis.Z
    sizes = 1 / (changes**4 @ counts)  # This is m for a change that is equal over m rows.
    at_risk = sizes * shares[: len(sizes)]  # The eigenvalues ascend, so the thin ones come first.
    return list(map(Direction, changes, sizes, at_risk))


def unfollowed_steps(rows: Equations, gamma: Array) -> list[Array]:
    """The directions in which no row outlasts one level's fit, so the data bound it only below.

    Each is a step (p,) of gamma that moves the fitted values of the rows concerned by about one.
    """
    if rows.score_jump is None:
        return []
    Z = rows.basis.Z
    return [
        Z @ (rows.frequency * change) * np.sqrt(size)
        for change, size, at_risk in thinnest_directions(rows, gamma @ Z)
        if at_risk < NONE_AT_RISK
    ]
