"""`compute_log_likelihood`: the groups that leave-one-out and prior sensitivity read."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_quantile.adjustments.own_models.graphs import SampledModel
from pymc_quantile.arviz.finding import (
    RowLabels,
    group_of,
    model_to_use,
    potentials_of,
    with_variables,
)
from pymc_quantile.engine.limits import require_storable
from pymc_quantile.engine.stack import InferenceData, container, groups_of, sampled_posterior

RAMP = 1e-10


def compute_log_likelihood(idata: InferenceData, model: pm.Model | None = None) -> InferenceData:
    """A copy of `idata` with each row's log likelihood and the log prior, which PyMC cannot give.

    They are what `az.loo`, `az.compare` and `az.psense_summary` need. Both are taken at the
    sampler's own draws, which belong to the likelihood, so it can come before `adjust` or after it.

    A row's value is its factor in the posterior, summed over levels. For `lid_potential` that is a
    true density. Otherwise it is the asymmetric Laplace's, so `az.compare` ranks models by their
    pinball loss on left-out rows. Compare only models with the same levels and the same kind of
    potential, and leave sigma to the same rule in each. The score likelihood is no product over
    rows, and `event=` makes the ALD none, so those raise.

    Parameters
    ----------
    idata : InferenceData
        Draws times rows may be up to 300 million. For fewer, pass `idata.sel(draw=slice(250))`.
    model : pm.Model, optional
        By default, the model of the enclosing `with` block. The rows are those that it now holds,
        so after `pm.set_data` the result scores new rows, and is not for `az.loo`. Linear
        potentials can do without a model, but then there is no log prior.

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
    groups, model = groups_of(idata), model_to_use(model)
    group_of(groups, "posterior")
    draws = sampled_posterior(groups)
    potentials = potentials_of(groups, draws, model)
    if not (potentials or (model and model.observed_RVs)):
        raise ValueError("The model has no potential of this library, and no observed variable.")
    rows = sum(potential.shape[2] for potential in potentials.values())
    require_storable(draws.sizes["chain"] * draws.sizes["draw"], rows, "rows")

    found, observed = {}, {}
    for name, potential in potentials.items():
        labels = RowLabels.of(name, potential, model)
        found[name] = labels.drawn(potential.log_likelihood(), draws)
        observed[name] = labels.observed(potential.rows.recorded)
    if model:
        found |= _by_pymc(pm.compute_log_likelihood, model.observed_RVs, draws, model)
        prior = _by_pymc(pm.stats.compute_log_prior, model.free_RVs, draws, model)
        groups["log_prior"] = as_log_prior(prior | _other_potentials(model, draws, set(potentials)))
    groups["log_likelihood"] = xr.Dataset(found)
    return container(with_variables(groups, "observed_data", observed), idata.attrs)


def as_log_prior(variables: dict[str, Any]) -> xr.Dataset:
    """ArviZ raises if a prior is the same at every draw, so a flat one gets a negligible ramp."""
    found = xr.Dataset(variables)
    if all((own == own.isel(chain=0, draw=0)).all() for own in found.data_vars.values()):
        first = found[name := next(iter(variables))]
        found[name] = first + np.linspace(0, RAMP, first.size).reshape(first.shape)
    return found


def _by_pymc(compute: Any, variables: list[Any], draws: xr.Dataset, model: pm.Model) -> dict:
    if not variables:
        return {}
    free = container({"posterior": draws[SampledModel(model, draws).parameters]})
    return dict(compute(free, model=model, extend_inferencedata=False, progressbar=False).data_vars)


def _other_potentials(model: pm.Model, draws: xr.Dataset, ours: set[str]) -> dict:
    if not (others := [potential for potential in model.potentials if potential.name not in ours]):
        return {}
    totals = SampledModel(model, draws).at_draws([each.sum() for each in others])(slice(None))
    shape = draws.sizes["chain"], draws.sizes["draw"]
    pairs = zip(others, totals, strict=True)
    return {each.name: (("chain", "draw"), total.reshape(shape)) for each, total in pairs}
