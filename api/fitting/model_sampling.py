"""Sampling a posterior as a `pm.Model`, for a formula's template and for `Custom`.

That is slower than sampling a compiled density. So a formula's template does it only for NUTS, and
for a model that holds some PyMC code of the user's. `shown` says whether to show a progress bar.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.step_methods.hmc.quadpotential import QuadPotentialFull

from pymc_quantile.adjustments.checks.convergence import Diagnostics
from pymc_quantile.adjustments.own_models.graphs import SampledModel, log_density_without
from pymc_quantile.adjustments.prior_variables import far_coefficients
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.progress import progress
from pymc_quantile.engine.stack import InferenceGroups, groups_of
from pymc_quantile.fitting.samplers import (
    ADA_IS,
    DRAM,
    FOR_ANY_DENSITY,
    NUTS,
    LocatedDensity,
    Sampler,
    first_to_converge,
    samplers_to_try,
)
from pymc_quantile.fitting.sampling import Sampled
from pymc_quantile.models.contract.record import POTENTIAL
from pymc_quantile.samplers.plan import INTERPRETED_WORK, Draws, Plan
from pymc_quantile.samplers.steps.model_density import ModelDensity, compile_graph
from pymc_quantile.samplers.steps.sample_model import data_groups, labelled, to_variables

OWN_POTENTIALS = POTENTIAL, "support", "shape_prior"  # A template adds these to its model.
EXPLORED_DRAWS = 500  # So many draws give the directions in which to explore a model's support.


def sample_model(
    model: pm.Model, sampler: Sampler | None, plan: Plan, rng: np.random.Generator, shown: bool
) -> Sampled:
    """Sample a PyMC model, with whatever its user has added. A `sampler` of None means "auto"."""
    if sampler not in (None, ADA_IS, DRAM) or model.discrete_value_vars:
        return _sample_by_pymc(model, sampler or DRAM, plan, rng, shown)

    point = model.initial_point(0)
    with progress(1, shown) as report:
        density = ModelDensity(model, model.value_vars, point)
        target = LocatedDensity(density, density.locate(point, rng))
        plan = replace(plan, work=plan.work + INTERPRETED_WORK, report=partial(report, 0))
        draws = first_to_converge(samplers_to_try(FOR_ANY_DENSITY, sampler), target, plan, rng)
        groups = as_model_groups(model, draws, to_variables(model, density, draws.points))
    diagnostics = diagnose(groups["posterior"], model)
    if draws.sampler == ADA_IS.name:
        ess, _, _, pareto_k = draws.diagnostics
        diagnostics = with_importance_weights(diagnostics, ess.min(), pareto_k)
    return Sampled(groups | data_groups(model), diagnostics, draws.sampler)


def _sample_by_pymc(
    model: pm.Model, sampler: Sampler, plan: Plan, rng: np.random.Generator, shown: bool
) -> Sampled:
    """Run `pm.sample` with the sampler's step method."""
    if sampler.step is None:
        raise ValueError(f'sampler="{sampler.name}" cannot serve this changed model. Use "auto".')
    # A search finds a normal approximation to the posterior, whose mean keeps every constraint.
    point = model.initial_point(0)
    density = ModelDensity(model, model.continuous_value_vars, point)
    mean, scale = density.locate(point, rng)
    options = {}
    if sampler is NUTS:
        # The mass matrix comes from that approximation, so that the data's units do not slow NUTS.
        mass = QuadPotentialFull(scale @ scale.T, rng=rng)
        options = {"vars": model.continuous_value_vars, "potential": mass}
    step = sampler.step(model=model, **options)
    groups = run_pymc(model, plan, rng, shown, step=step, initvals=density.unravel(mean))
    return Sampled(groups, diagnose(groups["posterior"], model), sampler.name)


def run_pymc(
    model: pm.Model, plan: Plan, rng: np.random.Generator, shown: bool, **options: Any
) -> InferenceGroups:
    """The datasets that `pm.sample` gives under these options, without its own diagnostics."""
    idata = pm.sample(
        plan.draws,
        chains=plan.chains,
        model=model,
        random_seed=rng,
        progressbar=shown,
        quiet=not shown,
        compute_convergence_checks=False,
        **options,
    )
    return {name: group for name, group in groups_of(idata).items() if group.data_vars}


def as_model_groups(model: pm.Model, draws: Draws, variables: dict[str, Array]) -> InferenceGroups:
    """Lay out one of our samplers' draws as `pm.sample` would, given the variables at each."""
    stats = {"lp": draws.log_density}
    return {"posterior": labelled(model, variables), "sample_stats": labelled(model, stats)}


def diagnose(posterior: xr.Dataset, model: pm.Model) -> Diagnostics:
    """The convergence diagnostics of any beta, and then of the other continuous variables."""
    others = [
        variable.name
        for variable in model.free_RVs
        if variable.name != "beta" and variable.dtype.startswith("float")
    ]
    arrays = (posterior[name].values for name in ["beta", *others] if name in posterior)
    flattened = [values.reshape(*values.shape[:2], -1) for values in arrays]
    return Diagnostics.of_chains(np.dstack(flattened))


def with_importance_weights(diagnostics: Diagnostics, ess: Any, pareto_k: Any) -> Diagnostics:
    """The diagnostics of resampled draws, with the ESS and the Pareto k of their weights.

    Such draws can look independent although a few proposals had most of the weight.
    """
    capped = np.minimum(diagnostics.ess, float(ess))
    return diagnostics._replace(ess=capped, pareto_k=float(pareto_k))


def allowed_beta(model: pm.Model, beta: Any, posterior: xr.Dataset) -> Array:
    """Values (M, L p) of the tensor `beta`, which show how far the model's priors let it go."""
    # These potentials depend on the rows, and are no part of what the user believes.
    log_prior = log_density_without(model, OWN_POTENTIALS)
    (beta,) = model.replace_rvs_by_values([beta.ravel()])
    function = compile_graph(model.value_vars, [log_prior, beta], mode="FAST_COMPILE")
    sampled = SampledModel(model, posterior.isel(chain=[0], draw=slice(EXPLORED_DRAWS)))

    @np.errstate(all="ignore")
    def evaluate(points: Array) -> tuple[Array, Array]:
        by_variable = sampled.split(points, np.zeros(len(points), int))
        by_point = [function(*map(np.asarray, values)) for values in zip(*by_variable, strict=True)]
        log_priors, betas = zip(*by_point, strict=True)
        return np.array(log_priors), np.array(betas, float)

    return far_coefficients(evaluate, sampled.points, posterior.sizes["tau"])
