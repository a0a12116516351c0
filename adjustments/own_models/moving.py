"""Moves each draw of a model's variables, until its quantiles are where they should be."""

from typing import Any

import numpy as np

from pymc_quantile.adjustments.own_models.components import Components
from pymc_quantile.engine.arrays import Array

CLOSE = 0.005  # A squared gap that is left, as a share of the quantiles' variance.
SLACK = 0.25  # The first step is undone where it adds this share to the gap.
NUDGE = 1e-4  # In SDs of a variable: the step that measures its slopes.
DAMPING = 0.01  # The gap that a move of one SD must close. It keeps draws from going far astray.
STEPS = 6


def moved(points: Array, components: Components, wanted: Array) -> tuple[Array, Array]:
    """Points (N, D) whose components are near the `wanted` ones (N, r), and those components.

    Each variable moves by its regression on the components. That gives it the valid variance, and
    in a linear model it is exact. Where a draw is left with a gap, small steps of its own close it.
    """
    weights = components.variances / (wanted.var(axis=0) @ components.variances)
    slopes = components.u.T @ (points - points.mean(axis=0)) / (len(points) - 1)
    trial = points + (wanted - components.u) @ slopes
    with np.errstate(all="ignore"):
        reached = components.at(trial)
        left, before = ((wanted - u) ** 2 @ weights for u in (reached, components.u))
        kept = (left < before + SLACK)[:, None]
        trial, reached = np.where(kept, trial, points), np.where(kept, reached, components.u)
        left, sd = (wanted - reached) ** 2 @ weights, points.std(axis=0)
        for draw in np.flatnonzero((left > CLOSE) & (left.mean() > CLOSE)):
            found = _closed(trial[draw], wanted[draw], draw, components, weights, sd)
            trial[draw], reached[draw] = found
    return trial, reached


def _closed(
    point: Array, wanted: Array, draw: Any, components: Components, weights: Array, sd: Array
) -> tuple[Array, Array]:
    """Damped Gauss-Newton steps, with the slopes at the first point."""
    nudged = point + np.vstack([np.zeros(len(sd)), np.diag(NUDGE * sd)])
    found = components.at(nudged, np.full(len(nudged), draw))
    reached, slopes = found[0], np.nan_to_num((found[1:] - found[0]) / NUDGE, posinf=0, neginf=0)
    to_step = np.linalg.solve(slopes.T @ slopes + np.diag(DAMPING / weights), slopes.T) * sd
    length = 1.0
    for _ in range(STEPS):
        trial = point + length * (wanted - reached) @ to_step
        there = components.at(trial[None], [draw])[0]
        left, before = ((wanted - u) ** 2 @ weights for u in (there, reached))
        if left < before:
            point, reached = trial, there
        else:
            length /= 3
        if left < CLOSE:
            break
    return point, reached
