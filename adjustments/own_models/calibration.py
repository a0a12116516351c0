"""Giving every variable of a user's own model a valid spread, whatever the form of its quantile.

The asymmetric Laplace is only a working likelihood, so its posterior has the wrong width. The rows
bear on a model only through their fitted quantiles, and so the correction takes these steps:

1. Find each asymmetric Laplace likelihood in the model, one quantile level at a time.
2. Take the principal components u of the fitted quantiles over the draws, scaled to unit variance.
3. Treat the quantiles as linear in u, and correct u as the coefficients of any linear model are.
4. Move each draw of the model's variables until its quantiles have the corrected components.
"""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_quantile.adjustments.own_models import checks
from pymc_quantile.adjustments.own_models.bambi import SampledByBambi, is_from_bambi
from pymc_quantile.adjustments.own_models.components import Components, StackedQuantiles
from pymc_quantile.adjustments.own_models.graphs import SampledModel
from pymc_quantile.adjustments.own_models.linearised import Linearised
from pymc_quantile.adjustments.own_models.moving import move
from pymc_quantile.adjustments.own_models.terms import levels_of
from pymc_quantile.adjustments.sandwich.covariance import valid_covariance
from pymc_quantile.adjustments.sandwich.inputs import SandwichInputs
from pymc_quantile.adjustments.ties import tied_solutions, without_rounding_error
from pymc_quantile.engine.gaussian import matrix_power
from pymc_quantile.engine.mixing import ess_and_r_hat
from pymc_quantile.engine.stack import InferenceGroups, draws_of
from pymc_quantile.engine.warning import QuantileWarning

MIN_DRAWS = 40  # Fewer draws give no usable estimate of a covariance.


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
    sampled, warnings = model_as_sampled(groups, model)
    levels = levels_of(sampled)
    if cluster is not None:
        levels = [level.clustered(cluster) for level in levels]

    components = Components.of(StackedQuantiles.of(sampled, levels), sampled.points)
    ess = _effective_draws(components, raw)
    linear = Linearised.of(components, sampled.points)
    inputs = SandwichInputs.under_unknown_prior(linear.posterior, linear.sigma, ess)

    tied = tied_solutions(inputs)
    if tied:
        wanted = linear.components_of(tied.beta)
    else:
        wanted = components.u @ matrix_power(valid_covariance(inputs, method), 0.5)
    posterior, stale, reached = move(sampled, raw, components, wanted)

    if tied:
        posterior = without_rounding_error(posterior, raw)
        warnings += tied.warnings
    information = checks.RowInformation.of(inputs, linear.places)
    warnings += checks.check_model(sampled.model, components, information, ess, bool(tied))
    warnings += checks.unreached_spread(components, wanted, reached)
    return posterior.assign_attrs(adjustment=method), stale, warnings


def model_as_sampled(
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
