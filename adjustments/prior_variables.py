"""Making the variables of a PyMC prior follow calibrated coefficients, within the prior's support.

Calibration stretches the coefficients' draws, to give them the spread of valid intervals. The
variables from which the prior builds them must move too, and must keep every bound and constraint.
Variables that only set the SD of others, such as the scales of a horseshoe, keep their draws.

There are N draws, and c coefficients that have the prior. A *point* has the prior's variables on
PyMC's unconstrained scale, and their *values* are the same variables on their own scale.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import pymc as pm
import xarray as xr

from pymc_quantile.adjustments.own_models.graphs import SampledModel
from pymc_quantile.adjustments.own_models.moving import follow_coefficients
from pymc_quantile.adjustments.sandwich.whitened import ROUNDING_SD_SHARE
from pymc_quantile.adjustments.support import allowed_shares
from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.stack import draws_of
from pymc_quantile.models.priors.batches import PYTENSOR_LOCK
from pymc_quantile.models.priors.conditional import conditionally_normal
from pymc_quantile.models.priors.model import PriorModel, coefficients_of_blocks

# The coefficients count as linear in the variables, if a regression leaves this share of their SD.
LINEAR_RESIDUAL_SHARE = 1e-4
# A value that would pass a bound stops short of it, by this share of the distance that it had.
BOUND_MARGIN = 1e-3
PROJECTION_ROUNDS = 10  # Keeping one bound may break another, so they are kept in turn this often.
# The support is explored in steps of these many posterior SDs, along each variable and in this many
# random directions.
FAR_STEPS = 1e6, 1e4, 1e3, 100, 30, 10, 3
FAR_DIRECTIONS = 100


def moved_points(prior: PriorModel, points: Array, wanted: Array) -> Array:
    """Move the prior's points, until its coefficients are as near `wanted` (N, c) as it allows."""
    _, coefficients = prior.evaluate(points)
    movable = MovableValues(prior, points)
    centred = coefficients - coefficients.mean(axis=0)
    residuals = centred - regression(movable.start, coefficients)(movable.start)
    if (residuals.std(axis=0) > LINEAR_RESIDUAL_SHARE * centred.std(axis=0) + 1e-300).any():
        return _moved_by_search(prior, points, wanted)

    predicted = regression(coefficients, movable.start)
    moved = movable.start + predicted(wanted) - predicted(coefficients)
    moves = _within_bounds(moved, movable.start, *movable.bounds) - movable.start

    def points_at(draws: Array, shares: Array) -> Array:
        return movable.points(movable.start[draws] + shares[:, None] * moves[draws], draws)

    def is_inside(draws: Array, shares: Array) -> Array:
        return np.isfinite(prior.evaluate(points_at(draws, shares))[0])

    # A move that would break any other constraint is cut short where it meets it.
    shares = allowed_shares(is_inside, len(points))
    return np.where(shares[:, None] > 0, points_at(np.arange(len(points)), shares), points)


def regression(inputs: Array, outputs: Array) -> Callable[[Array], Array]:
    """The least squares prediction of `outputs` (N, k), less their mean, from `inputs` (N, j)."""
    mean = inputs.mean(axis=0)
    sd = np.where(np.ptp(inputs, axis=0) > 0, inputs.std(axis=0), np.inf)
    centred = outputs - outputs.mean(axis=0)
    slopes = np.linalg.lstsq((inputs - mean) / sd, centred, ROUNDING_SD_SHARE)[0]
    return lambda values: (values - mean) / sd @ slopes


class MovableValues:
    """The quantities in which a prior's coefficients are usually linear, at each of N draws.

    They are the deviations of its normal variables, and then its other variables that shift the
    coefficients. Of those, the ones with a transform come last, and are on their own scale.
    """

    def __init__(self, prior: PriorModel, points: Array) -> None:
        self.prior = prior
        self.split = split = conditionally_normal(prior)
        self.standard = split.graph.to_standard(points)
        self.values = prior.values_at(points)
        shifts = np.zeros(len(split.is_normal), bool)
        shifts[~split.is_normal] = split.shifts

        self.is_transformed = np.zeros_like(shifts)
        self.transformed_names = []
        for number, variable in enumerate(prior.model.free_RVs):
            entries = split.graph.variable_of_entry == number
            if prior.model.rvs_to_transforms[variable] and shifts[entries].any():
                self.is_transformed |= entries
                self.transformed_names.append(variable.name)
        self.is_plain = shifts & ~self.is_transformed

        scale = split.given(self.standard[:, ~split.is_normal]).scale
        parts = [
            scale * self.standard[:, split.is_normal],
            self.standard[:, self.is_plain],
            *(self.values[name].reshape(len(points), -1) for name in self.transformed_names),
        ]
        self.start = np.hstack(parts)
        self._ends = np.cumsum([part.shape[1] for part in parts])[:-1]

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The lower and the upper bound of each quantity, which may be infinite."""
        ends = np.repeat([[-np.inf], [np.inf]], self.start.shape[1], axis=1)
        by_variable = np.split(ends, self._ends, axis=1)[2:]  # These are views of `ends`.
        for name, lower, upper, _ in self.prior.bounds:
            if name in self.transformed_names:
                shape = self.values[name].shape[1:]
                of_variable = by_variable[self.transformed_names.index(name)]
                of_variable[:] = [np.broadcast_to(end, shape).ravel() for end in (lower, upper)]
        return ends[0], ends[1]

    def points(self, moved: Array, draws: Array) -> Array:
        """The prior's points, once the quantities of these draws have been `moved`."""
        deviations, plain, *transformed = np.split(moved, self._ends, axis=1)
        values = {name: of_variable[draws] for name, of_variable in self.values.items()}
        values |= dict(zip(self.transformed_names, transformed, strict=True))
        standard = self.standard[draws]
        entries = np.flatnonzero(self.is_transformed)
        standard[:, entries] = self.prior.points_at(values)[:, entries]
        standard[:, self.is_plain] = plain
        outer = standard[:, ~self.split.is_normal]
        with np.errstate(all="ignore"):
            standard = self.split.standard(outer, self.split.given(outer), deviations)
        return self.split.graph.from_standard(standard)


def _within_bounds(moved: Array, start: Array, lower: Array, upper: Array) -> Array:
    """Bring each value that has passed a bound back to it. The others follow by their regression.

    So a bound on one coefficient takes nothing from the spread of those that are unrelated to it.
    """
    with np.errstate(invalid="ignore"):
        least = np.where(np.isfinite(lower), lower + BOUND_MARGIN * (start - lower), lower)
        most = np.where(np.isfinite(upper), upper + BOUND_MARGIN * (start - upper), upper)
    covariance = np.atleast_2d(np.cov(moved, rowvar=False))
    bounded = np.flatnonzero((np.isfinite(lower) | np.isfinite(upper)) & (np.diag(covariance) > 0))
    moved = moved.copy()
    for column in np.tile(bounded, PROJECTION_ROUNDS):
        steps = moved[:, column].clip(least[:, column], most[:, column]) - moved[:, column]
        outside = np.flatnonzero(steps)
        moved[outside] += np.outer(steps[outside], covariance[column] / covariance[column, column])
    return moved.clip(least, most)


def _moved_by_search(prior: PriorModel, points: Array, wanted: Array) -> Array:
    """Move the points as `adjust` does in any model, which takes a compiler and some seconds."""
    name = "calibrated coefficients"
    values = prior.values_at(points) | {name: prior.evaluate(points)[1]}

    def as_posterior(variables: Mapping[str, Array]) -> xr.Dataset:
        return xr.Dataset(
            {
                key: (["chain", "draw", *(f"{key}_{k}" for k in range(1, draws.ndim))], draws[None])
                for key, draws in variables.items()
            }
        )

    coords = {dim: prior.model.coords[dim] for dim in ("tau", "term")}
    with PYTENSOR_LOCK, pm.Model(coords=coords, model=None) as model:
        pm.Deterministic(name, coefficients_of_blocks(prior.add_variables()).ravel())
        sampled = SampledModel(model, as_posterior(values))
        moved = follow_coefficients(sampled, as_posterior({name: wanted}), [name]).posterior
    return prior.points_at({key: draws_of(moved, key) for key in values})


def far_coefficients(
    evaluate: Callable[[Array], tuple[Array, Array]], points: Array, level_count: int
) -> Array:
    """Coefficients (M, c) that a prior allows, and that lie as far out as it lets them go.

    They show whether the prior lets a sum of coefficients be on both sides of zero. `evaluate`
    takes points to their log prior and coefficients, and `points` are draws from the posterior.
    """
    _, coefficients = evaluate(points)
    centred = points - points.mean(axis=0)
    along_variables = np.diag(centred.std(axis=0))
    along_draws = centred[fixed_rng().integers(len(points), size=FAR_DIRECTIONS)]
    # Under a constraint across levels, a term can go far only if all of its levels go together.
    term_sds = coefficients.std(axis=0).reshape(level_count, -1).max(axis=0)
    shifts = np.tile(np.diag(term_sds), level_count)
    along_terms = regression(coefficients, points)(coefficients.mean(axis=0) + shifts)
    directions = np.vstack([along_variables, along_draws, along_terms])
    directions = np.vstack([directions, -directions])

    found = [coefficients[:1]]
    for step in FAR_STEPS:
        log_prior, reached = evaluate(points[0] + step * directions)
        is_allowed = np.isfinite(log_prior) & (np.abs(reached) < 1e100).all(axis=1)
        found.append(reached[is_allowed])
        directions = directions[~is_allowed]
        if not len(directions):
            break
    return np.vstack(found)
