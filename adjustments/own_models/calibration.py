"""Giving every variable of a user's own model a valid spread, whatever the form of its quantile.

The asymmetric Laplace is only a working likelihood, so its posterior has the wrong width. The rows
bear on a model only through their fitted quantiles, and so the correction takes these steps:

1. Find each asymmetric Laplace likelihood in the model, one quantile level at a time.
2. Take the principal components u of the fitted quantiles over the draws, scaled to unit variance.
3. Compute the sandwich covariance that u should have, and stretch the draws of u to match it.
4. Move each draw of the model's variables until its quantiles have those stretched components.
5. Write the moved draws, and the deterministics that follow from them, into a new posterior.

There are N draws and r components. A "point" is one draw's D continuous values, on their
unconstrained scale. A draw's "gap" is the squared distance from its components to the wanted ones,
as a share of the total variance that the quantiles should have.
"""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_quantile.adjustments.own_models import checks
from pymc_quantile.adjustments.own_models.bambi import SampledByBambi, is_from_bambi
from pymc_quantile.adjustments.own_models.components import Components, StackedQuantiles
from pymc_quantile.adjustments.own_models.derived import carry_along
from pymc_quantile.adjustments.own_models.graphs import SampledModel
from pymc_quantile.adjustments.own_models.sandwich import sandwich
from pymc_quantile.adjustments.own_models.terms import levels_of
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import matrix_power
from pymc_quantile.engine.mixing import ess_and_r_hat
from pymc_quantile.engine.stack import InferenceGroups, draws_of
from pymc_quantile.engine.warning import QuantileWarning

MIN_DRAWS = 40  # Fewer draws give no usable estimate of a covariance.
NEGLIGIBLE_GAP = 0.005  # A draw whose gap is smaller than this is moved no further.
MAX_GAP_GROWTH = 0.25  # A draw's first, linear move is undone if it adds this much to its gap.
DIFFERENCE_STEP = 1e-4  # Slopes come from finite differences, over this many SDs of a variable.
# A move of one SD is worth making only if it closes this much gap. That keeps draws from going far
# astray in directions that hardly affect the quantiles.
STEP_DAMPING = 0.01
MAX_GAUSS_NEWTON_STEPS = 6  # Each step evaluates the model once more, for one draw.


def calibrate_model(
    groups: InferenceGroups, model: Any, cluster: Any, method: str
) -> tuple[xr.Dataset, list[str], list[QuantileWarning]]:
    """Adjust the posterior of a PyMC or Bambi model, by the `method` "sandwich" or "ij".

    "ij" is the infinitesimal jackknife. The result is the new posterior, the names of any variables
    in it that could not be moved with the rest, and any warnings.
    """
    raw = groups["posterior"]
    if raw.sizes["chain"] * raw.sizes["draw"] < MIN_DRAWS:
        raise ValueError(f"The adjustment needs at least {MIN_DRAWS} draws, and better 1,000.")
    sampled, warnings = _model_as_sampled(groups, model)
    levels = levels_of(sampled)
    if cluster is not None:
        levels = [level.clustered(cluster) for level in levels]

    components = Components.of(StackedQuantiles.of(sampled, levels), sampled.points)
    ess = _effective_draws(components, raw)
    loadings = components.loadings(sampled.points, with_loss=method == "ij")
    valid = sandwich(components, loadings, ess)

    wanted = components.u @ matrix_power(valid.covariance, 0.5)
    points, reached = _moved_points(sampled.points, components, wanted)
    warnings += checks.check_model(sampled.model, components, valid, ess)
    warnings += checks.unreached_spread(components, wanted, reached)
    posterior, stale = _with_draws(raw, sampled.variables_at(points), sampled.parameters)
    return posterior.assign_attrs(adjustment=method), stale, warnings


def _model_as_sampled(
    groups: InferenceGroups, model: Any
) -> tuple[SampledModel, list[QuantileWarning]]:
    """The model with the data that it held when it was sampled, or a warning if that is lost.

    The InferenceData's groups normally record that data. But PyMC 6 writes a prediction's rows over
    the fitted ones. So after a prediction, the draws' log density decides between the recorded data
    and the model's present data.
    """
    raw = groups["posterior"]
    if is_from_bambi(raw) or not isinstance(model, pm.Model):
        return SampledByBambi.of(model, raw), []
    constant_data = groups.get("constant_data", xr.Dataset())
    observed_data = groups.get("observed_data", xr.Dataset())
    with_recorded_data = SampledModel(model, raw, constant_data, observed_data)

    stats = groups.get("sample_stats", xr.Dataset())
    density_names = [name for name in ("lp", "logp") if name in stats and stats[name].ndim == 2]
    data_can_change = any(hasattr(variable, "set_value") for variable in model.data_vars)
    has_predictions = "posterior_predictive" in groups or "predictions" in groups
    if not (density_names and data_can_change and has_predictions):
        return with_recorded_data, []
    for candidate in (with_recorded_data, SampledModel(model, raw)):
        if candidate.matches_log_density(draws_of(stats, density_names[0])):
            return candidate, []
    return with_recorded_data, checks.other_rows()


def _effective_draws(components: Components, posterior: xr.Dataset) -> float:
    """The components' effective sample size, averaged with their variances as weights."""
    by_chain = components.u.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)
    ess, _ = ess_and_r_hat(by_chain)
    mean_ess = np.average(np.nan_to_num(ess), weights=components.variances)
    return float(np.clip(mean_ess, 1, len(components.u)))


def _moved_points(points: Array, components: Components, wanted: Array) -> tuple[Array, Array]:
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
            sd = points.std(axis=0)
            for draw in np.flatnonzero(gap > NEGLIGIBLE_GAP):
                moved[draw], reached[draw] = _close_gap(
                    moved[draw], wanted[draw], draw, components, weights, sd
                )
    return moved, reached


def _close_gap(
    point: Array, wanted: Array, draw: Any, components: Components, weights: Array, sd: Array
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
    before = _side_by_side(raw, parameters)
    after = _side_by_side(posterior, parameters)
    return carry_along(posterior, before, after, new_draws)


def _side_by_side(posterior: xr.Dataset, names: list[str]) -> Array:
    """The named variables as one matrix, with a row for each draw."""
    variables = [draws_of(posterior, name) for name in names]
    return np.hstack([draws.reshape(len(draws), -1) for draws in variables])
