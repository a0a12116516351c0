"""From a model and its draws, to draws of every variable that have a valid spread.

levels -> components of their quantiles -> sandwich -> moved points -> posterior

Moves each draw of a model's variables, until its quantiles are where they should be.
"""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_quantile.adjustments.own_models import checks
from pymc_quantile.adjustments.own_models.bambi import SampledByBambi, is_from_bambi
from pymc_quantile.adjustments.own_models.components import Components, Quantiles
from pymc_quantile.adjustments.own_models.derived import carry_along
from pymc_quantile.adjustments.own_models.graphs import SampledModel
from pymc_quantile.adjustments.own_models.sandwich import sandwich
from pymc_quantile.adjustments.own_models.terms import levels_of
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import matrix_power
from pymc_quantile.engine.mixing import ess_and_r_hat
from pymc_quantile.engine.stack import Groups, draws_of
from pymc_quantile.engine.warning import QuantileWarning

LEAST_DRAWS = 40

CLOSE = 0.005  # A squared gap that is left, as a share of the quantiles' variance.
SLACK = 0.25  # The first step is undone where it adds this share to the gap.
NUDGE = 1e-4  # In SDs of a variable: the step that measures its slopes.
DAMPING = 0.01  # The gap that a move of one SD must close. It keeps draws from going far astray.
STEPS = 6


def calibrated(
    groups: Groups, model: Any, cluster: Any, method: str
) -> tuple[xr.Dataset, list[str], list[QuantileWarning]]:
    """The adjusted `posterior`, those of its variables that could not follow, and any warnings."""
    raw = groups["posterior"]
    if raw.sizes["chain"] * raw.sizes["draw"] < LEAST_DRAWS:
        raise ValueError(f"The adjustment needs at least {LEAST_DRAWS} draws, and better 1,000.")
    sampled, messages = _as_sampled(groups, model)
    levels = levels_of(sampled)
    if cluster is not None:
        levels = [each.clustered(cluster) for each in levels]

    components = Components.of(Quantiles.of(sampled, levels), sampled.points)
    by_chain = components.u.reshape(raw.sizes["chain"], raw.sizes["draw"], -1)
    ess = np.average(np.nan_to_num(ess_and_r_hat(by_chain)[0]), weights=components.variances)
    ess = float(np.clip(ess, 1, len(components.u)))
    found = sandwich(components, components.loadings(sampled.points, method == "ij"), ess)

    wanted = components.u @ matrix_power(found.covariance, 0.5)
    points, reached = moved(sampled.points, components, wanted)
    messages += checks.of_model(sampled.model, components, found, ess)
    messages += checks.unreached(components, wanted, reached)
    posterior, stale = _with_draws(raw, sampled.variables_at(points), sampled.parameters)
    return posterior.assign_attrs(adjustment=method), stale, messages


def _as_sampled(groups: Groups, model: Any) -> tuple[SampledModel, list[QuantileWarning]]:
    """PyMC 6 writes a prediction's rows over the fitted ones. The draws' log density shows that."""
    raw, stats = groups["posterior"], groups.get("sample_stats", xr.Dataset())
    if is_from_bambi(raw) or not isinstance(model, pm.Model):
        return SampledByBambi.of(model, raw), []
    data = (groups.get(name, xr.Dataset()) for name in ("constant_data", "observed_data"))
    recorded, present = SampledModel(model, raw, *data), SampledModel(model, raw)
    names = [name for name in ("lp", "logp") if name in stats and stats[name].ndim == 2]
    can_change = any(hasattr(variable, "set_value") for variable in model.data_vars)
    if not (names and can_change and {"posterior_predictive", "predictions"} & set(groups)):
        return recorded, []
    for sampled in (recorded, present):
        if sampled.has_density(draws_of(stats, names[0])):
            return sampled, []
    return recorded, checks.other_rows()


def _with_draws(
    raw: xr.Dataset, draws: dict[str, Array], parameters: list[str]
) -> tuple[xr.Dataset, list[str]]:
    """The variables that have no new draws follow the `parameters`, if they are linear in those."""
    posterior = raw.copy()
    for name, values in draws.items():
        old = raw[name].transpose("chain", "draw", ...)
        new = old.copy(data=values.reshape(old.shape).astype(old.dtype))
        posterior[name] = new.transpose(*raw[name].dims)
    if set(raw.data_vars) <= set(draws):
        return posterior, []
    before, after = (_side_by_side(group, parameters) for group in (raw, posterior))
    return carry_along(posterior, before, after, draws)


def _side_by_side(group: xr.Dataset, names: list[str]) -> Array:
    return np.hstack([(own := draws_of(group, name)).reshape(len(own), -1) for name in names])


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
