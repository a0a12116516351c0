"""`compute_log_likelihood`, which adds the log likelihood and the log prior to a user's draws.

ArviZ reads them for leave-one-out cross-validation and for prior sensitivity. PyMC cannot compute
them for this library's likelihoods, since a potential is one number and has no value for each row.
"""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_quantile.adjustments.own_models.graphs import SampledModel
from pymc_quantile.arviz.finding import (
    RowLabels,
    model_to_use,
    potentials_of,
    required_group,
    with_variables,
)
from pymc_quantile.engine.limits import require_storable
from pymc_quantile.engine.stack import InferenceData, container, groups_of, sampled_posterior

FLAT_PRIOR_RAMP = 1e-10  # A flat log prior rises by this much over the draws, so that it varies.


def compute_log_likelihood(idata: InferenceData, model: pm.Model | None = None) -> InferenceData:
    """A copy of `idata` with each row's log likelihood and the log prior, which PyMC cannot give.

    They are what `az.loo`, `az.compare` and `az.psense_summary` need. Both are computed at the
    sampler's own draws, so this function can be called before or after `pmq.adjust`, which rescales
    the draws to give valid intervals.

    A row's value is its factor in the posterior, summed over levels. For `lid_potential`, which
    models the response's whole distribution, that is a true density. Otherwise it is the asymmetric
    Laplace's, so `az.compare` ranks models by their pinball loss on left-out rows. Compare only
    models with the same levels and the same kind of potential, and leave sigma to the same rule in
    each. The score likelihood, which is built on the summed gradient of that loss, is not a product
    over rows. Nor is the asymmetric Laplace for survival times (`event=`), so both raise an error.

    Parameters
    ----------
    idata : InferenceData
        Draws times rows may be up to 300 million. For fewer, pass `idata.sel(draw=slice(250))`.
    model : pm.Model, optional
        By default, the model of the enclosing `with` block. The rows are those that it now holds,
        so after `pm.set_data` the result scores new rows, and is not for `az.loo`. Potentials whose
        quantile is `X @ beta` can do without a model, but then there is no log prior.

    Returns
    -------
    InferenceData
        `log_likelihood` has each potential of this library, under its name, and each observed
        variable. `log_prior` has each free variable, and any other potential.

    Examples
    --------
    >>> import arviz as az
    >>> data = pmq.datasets.engel()
    >>> with pm.Model() as model:
    ...     mu = pm.Beta("share", 1, 1) * data["income"].to_numpy()
    ...     fit = pmq.quantile_potential("fit", mu, data["foodexp"], 0.75)
    ...     idata = pmq.sample_ada_is(1000, random_seed=1)
    >>> az.loo(pmq.compute_log_likelihood(idata, model))
    """
    groups = groups_of(idata)
    model = model_to_use(model)
    required_group(groups, "posterior")
    draws = sampled_posterior(groups)
    potentials = potentials_of(groups, draws, model)
    if not (potentials or (model and model.observed_RVs)):
        raise ValueError("The model has no potential of this library, and no observed variable.")
    row_count = sum(potential.shape[2] for potential in potentials.values())
    require_storable(draws.sizes["chain"] * draws.sizes["draw"], row_count, "rows")

    log_likelihood = {}
    observed = {}
    for name, potential in potentials.items():
        labels = RowLabels.of(name, potential, model, groups)
        log_likelihood[name] = labels.by_draw_and_row(potential.log_likelihood(), draws)
        observed[name] = labels.by_row(potential.rows.recorded)
    if model:
        log_likelihood |= _by_pymc(pm.compute_log_likelihood, model.observed_RVs, draws, model)
        log_prior = _by_pymc(pm.stats.compute_log_prior, model.free_RVs, draws, model)
        log_prior |= _other_potentials(model, draws, set(potentials))
        groups["log_prior"] = as_log_prior(log_prior)
    groups["log_likelihood"] = xr.Dataset(log_likelihood)
    return container(with_variables(groups, "observed_data", observed), idata.attrs)


def as_log_prior(variables: dict[str, Any]) -> xr.Dataset:
    """The "log_prior" group that holds these variables.

    ArviZ raises if the prior is the same at every draw, so a flat one gets a negligible ramp.
    """
    group = xr.Dataset(variables)
    is_flat = all(
        (values == values.isel(chain=0, draw=0)).all() for values in group.data_vars.values()
    )
    if is_flat:
        name = next(iter(variables))
        values = group[name]
        group[name] = values + np.linspace(0, FLAT_PRIOR_RAMP, values.size).reshape(values.shape)
    return group


def _by_pymc(compute: Any, variables: list[Any], draws: xr.Dataset, model: pm.Model) -> dict:
    """The log densities that PyMC's function `compute` gives for these variables, by name."""
    if not variables:
        return {}
    free_draws = container({"posterior": draws[SampledModel(model, draws).parameters]})
    # PyMC refuses a model that has initial values, though they play no part in a density.
    without_starts = object.__new__(type(model))  # `copy` would refuse it too.
    vars(without_starts).update(vars(model))
    without_starts.rvs_to_initial_values = dict.fromkeys(model.rvs_to_initial_values)
    densities = compute(
        free_draws, model=without_starts, extend_inferencedata=False, progressbar=False
    )
    return dict(densities.data_vars)


def _other_potentials(model: pm.Model, draws: xr.Dataset, likelihoods: set[str]) -> dict:
    """The total at each draw of every potential that is not among the `likelihoods`, by name."""
    others = [potential for potential in model.potentials if potential.name not in likelihoods]
    if not others:
        return {}
    sums = [potential.sum() for potential in others]
    totals = SampledModel(model, draws).at_draws(sums)(slice(None))
    shape = draws.sizes["chain"], draws.sizes["draw"]
    return {
        potential.name: (("chain", "draw"), total.reshape(shape))
        for potential, total in zip(others, totals, strict=True)
    }
