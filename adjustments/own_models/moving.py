"""Moving the draws of a model's variables, until what they predict has been given a valid spread.

An adjustment says where each draw's quantiles, or its coefficients, should go. Those are functions
of the model's variables, and are described by r components u of unit variance. Here the variables
are moved to match, so that every deterministic and every constraint of the model still holds.

There are N draws. A "point" is one draw's D continuous values, on their unconstrained scale. A
draw's "gap" is the squared distance from its components to the wanted ones, as a share of the total
variance that they should have.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from pymc_quantile.adjustments.own_models.derived import carry_along
from pymc_quantile.adjustments.own_models.graphs import ALL_DRAWS, Evaluator, SampledModel
from pymc_quantile.adjustments.sandwich.whitened import ROUNDING_SD_SHARE
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.stack import draws_of
from pymc_quantile.models.contract.dims import without_names

NEGLIGIBLE_GAP = 0.005  # A draw whose gap is smaller than this is moved no further.
MAX_GAP_GROWTH = 0.25  # A draw's first, linear move is undone if it adds this much to its gap.
DIFFERENCE_STEP = 1e-4  # Slopes come from finite differences, over this many SDs of a variable.
# A move of one SD is worth making only if it closes this much gap. That keeps draws from going far
# astray in directions that hardly affect the quantiles.
STEP_DAMPING = 0.01
MAX_GAUSS_NEWTON_STEPS = 6  # Each step evaluates the model once more, for one draw.


class Directions(Protocol):
    """The r directions in which a model's quantiles vary over its draws."""

    @property
    def u(self) -> Array:
        """The components (N, r) at each draw, which have the identity as their covariance."""

    @property
    def variances(self) -> Array:
        """How much each component matters to the quantiles. Shape (r,)."""

    def at(self, points: Array, draws: Any = ALL_DRAWS) -> Array:
        """The components (k, r) at k other points, with the discrete variables of these `draws`."""


class CoefficientDirections(NamedTuple):
    """The `Directions` of a linear quantile, which are its c coefficients, whitened."""

    evaluate: Evaluator  # It yields the coefficients (c,) at each of some points.
    mean: Array  # (c,)
    to_components: Array  # (c, r)
    u: Array
    variances: Array

    @classmethod
    def of(cls, sampled: SampledModel, names: Sequence[str]) -> CoefficientDirections:
        """Whiten the draws of the model's variables or deterministics that have these names."""
        draws = side_by_side(sampled.posterior, names)
        mean = draws.mean(axis=0)
        sd = np.where(np.ptp(draws, axis=0) > 0, draws.std(axis=0), np.inf)
        _, singular_values, axes = np.linalg.svd((draws - mean) / sd, full_matrices=False)
        varies = singular_values > ROUNDING_SD_SHARE * singular_values[0]
        whitening = axes[varies].T * np.sqrt(len(draws) - 1) / singular_values[varies]
        to_components = whitening / sd[:, None]
        tensor = pt.concatenate([without_names(sampled.model[name]).ravel() for name in names])
        u = (draws - mean) @ to_components
        return cls(sampled.evaluator([tensor]), mean, to_components, u, np.ones(u.shape[1]))

    def of_coefficients(self, coefficients: Array) -> Array:
        """The components (k, r) of k draws (k, c) of the coefficients."""
        return (coefficients - self.mean) @ self.to_components

    def at(self, points: Array, draws: Any = ALL_DRAWS) -> Array:
        return self.of_coefficients(np.array([value for (value,) in self.evaluate(points, draws)]))


class Moved(NamedTuple):
    """A posterior whose draws have been moved."""

    posterior: xr.Dataset
    stale: list[str]  # These variables depend on the others, but could not be moved with them.
    reached: Array  # (N, r): the components of the moved draws, before any was cut short


def move(sampled: SampledModel, raw: xr.Dataset, directions: Directions, wanted: Array) -> Moved:
    """Move the `raw` posterior's draws, until their components are the `wanted` ones (N, r)."""
    points, reached = _moved_points(sampled.points, directions, wanted)
    posterior, stale = _with_draws(raw, sampled.variables_at(points), sampled.parameters)
    return Moved(posterior, stale, reached)


def follow_coefficients(sampled: SampledModel, adjusted: xr.Dataset, names: Sequence[str]) -> Moved:
    """Move a model's draws, until the named coefficients are as near as it allows to `adjusted`."""
    directions = CoefficientDirections.of(sampled, names)
    wanted = directions.of_coefficients(side_by_side(adjusted, names))
    moved = move(sampled, sampled.posterior, directions, wanted)
    return moved._replace(posterior=moved.posterior.assign_attrs(adjusted.attrs))


def _moved_points(points: Array, components: Directions, wanted: Array) -> tuple[Array, Array]:
    """New points (N, D) whose components are near the `wanted` ones (N, r), and their components.

    Each variable first moves by its regression on the components. That gives it the valid variance,
    and in a linear model it is exact. If gaps remain, each draw closes its own by further steps.
    """
    weights = components.variances / (wanted.var(axis=0) @ components.variances)
    slopes = components.u.T @ (points - points.mean(axis=0)) / (len(points) - 1)
    moved = points + (wanted - components.u) @ slopes
    with np.errstate(all="ignore"):
        reached = components.at(moved)
        gap_before = _gap(wanted, components.u, weights)
        # A gap that is NaN fails this test too, so that draw stays where it was.
        is_accepted = _gap(wanted, reached, weights) < gap_before + MAX_GAP_GROWTH
        moved = np.where(is_accepted[:, None], moved, points)
        reached = np.where(is_accepted[:, None], reached, components.u)

        gap = _gap(wanted, reached, weights)
        if gap.mean() > NEGLIGIBLE_GAP:
            sd = np.maximum(points.std(axis=0), moved.std(axis=0))
            for draw in np.flatnonzero(gap > NEGLIGIBLE_GAP):
                moved[draw], reached[draw] = _close_gap(
                    moved[draw], wanted[draw], draw, components, weights, sd
                )
    return moved, reached


def _close_gap(
    point: Array, wanted: Array, draw: Any, components: Directions, weights: Array, sd: Array
) -> tuple[Array, Array]:
    """Move one point (D,) toward the `wanted` components (r,), by damped Gauss-Newton steps.

    The slopes are measured once, at the start, in units of each variable's `sd`. Any discrete
    variables keep their values in this `draw`. The result is the point and its components.
    """
    nudged = point + np.vstack([np.zeros(len(sd)), np.diag(DIFFERENCE_STEP * sd)])
    at_nudged = components.at(nudged, np.full(len(nudged), draw))
    reached = at_nudged[0]
    slopes = np.nan_to_num((at_nudged[1:] - reached) / DIFFERENCE_STEP, posinf=0, neginf=0)
    to_step = np.linalg.solve(slopes.T @ slopes + np.diag(STEP_DAMPING / weights), slopes.T) * sd
    step_length = 1.0
    for _ in range(MAX_GAUSS_NEWTON_STEPS):
        trial = point + step_length * (wanted - reached) @ to_step
        at_trial = components.at(trial[None], [draw])[0]
        trial_gap = _gap(wanted, at_trial, weights)
        if trial_gap < _gap(wanted, reached, weights):
            point = trial
            reached = at_trial
        else:
            step_length /= 3
        if trial_gap < NEGLIGIBLE_GAP:
            break
    return point, reached


def _gap(wanted: Array, reached: Array, weights: Array) -> Array:
    """The weighted squared distance between two sets of components, along their last axis."""
    return (wanted - reached) ** 2 @ weights


def _with_draws(
    raw: xr.Dataset, new_draws: dict[str, Array], parameters: list[str]
) -> tuple[xr.Dataset, list[str]]:
    """A copy of the posterior with the new draws, and the names of the variables left behind.

    A variable that has no new draws follows the `parameters`, if it is linear in them.
    """
    posterior = raw.copy()
    for name, values in new_draws.items():
        old = raw[name].transpose("chain", "draw", ...)
        new = old.copy(data=values.reshape(old.shape).astype(old.dtype))
        posterior[name] = new.transpose(*raw[name].dims)
    if set(raw.data_vars) <= set(new_draws):
        return posterior, []
    before = side_by_side(raw, parameters)
    after = side_by_side(posterior, parameters)
    return carry_along(posterior, before, after, new_draws)


def side_by_side(posterior: xr.Dataset, names: Sequence[str]) -> Array:
    """The named variables as one matrix, with a row for each draw."""
    variables = [draws_of(posterior, name) for name in names]
    return np.hstack([draws.reshape(len(draws), -1) for draws in variables])
