"""The two ways to draw from the posterior of one of the library's models, such as `ALD`.

`sample_kernels` is the usual one. It runs our own samplers on kernels, which are compiled log
densities. It samples each factor by itself: a factor is a part of the posterior, such as one
quantile level, that is independent of the rest. The samplers work with gamma, the coefficients in
an orthonormal basis of the design, and their draws are turned into beta afterwards.

`sample_model` samples the same posterior as a `pm.Model`. It serves NUTS, and models that a user
has added to. In both functions, `shown` says whether to show a progress bar.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pymc.step_methods.hmc.quadpotential import QuadPotentialFull

from pymc_quantile.adjustments.checks.convergence import Diagnostics
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.progress import progress
from pymc_quantile.engine.stack import InferenceGroups, groups_of
from pymc_quantile.engine.threads import in_parallel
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
from pymc_quantile.models.contract.likelihood import DrawsByName, Likelihood
from pymc_quantile.models.contract.posterior import Factor, Posterior
from pymc_quantile.samplers.plan import INTERPRETED_WORK, Draws, Plan
from pymc_quantile.samplers.steps.model_density import ModelDensity
from pymc_quantile.samplers.steps.sample_model import data_groups, labelled, to_variables


class Sampled(NamedTuple):
    """A sampler's draws, before any rescaling to give valid intervals."""

    groups: InferenceGroups  # ArviZ's groups, such as "posterior".
    diagnostics: Diagnostics  # Those of the flattened beta come first.
    sampler: str  # The name of the sampler that made the draws, or of each if there were several.


def beta_of(groups: InferenceGroups) -> Array:
    """The posterior draws of beta, with the chains joined. Shape (draws, levels, terms)."""
    beta = groups["posterior"].variables["beta"].values
    return beta.reshape(-1, *beta.shape[2:])


def as_groups(
    variables: dict[str, Any], log_density: Array, posterior: Posterior, plan: Plan
) -> InferenceGroups:
    """ArviZ's groups, from each variable's dimensions and draws, and their log density."""
    coords = {"chain": np.arange(plan.chains), "draw": np.arange(plan.draws)}
    return {
        "posterior": xr.Dataset(variables, coords | posterior.coordinates),
        "sample_stats": xr.Dataset({"lp": (("chain", "draw"), log_density)}, coords),
    }


def sample_kernels(
    posterior: Posterior,
    samplers: Sequence[Sampler],
    plan: Plan,
    rng: np.random.Generator,
    shown: bool,
) -> Sampled:
    """Sample each independent factor with the first of `samplers` that converges on it."""
    view = _diagnosed_forms(posterior.likelihood)
    plan = replace(plan, view=view, siblings=posterior.factor_count - 1)
    streams = rng.spawn(posterior.factor_count)
    with progress(len(streams), shown) as report:

        def sample(index: int) -> tuple[Draws, DrawsByName]:
            """Sample one factor. Returns its draws, and the model's variables at each."""
            factor = posterior.factor(index)
            stream = streams[index]
            factor_plan = replace(
                plan,
                view=plan.viewed(factor.to_coefficients.T).T,
                work=factor.likelihood.work + len(factor.start.mean) ** 2,
                report=partial(report, index),
            )
            draws = first_to_converge(samplers, factor, factor_plan, stream)
            report(index, draws.sampler, 1)
            return draws, _model_variables(factor, np.concatenate(draws.points), stream)

        results, variables = zip(*in_parallel(sample, range(len(streams))), strict=True)
    return _joined_factors(results, variables, posterior, plan)


def _joined_factors(
    results: Sequence[Draws], variables: Sequence[DrawsByName], posterior: Posterior, plan: Plan
) -> Sampled:
    """Join the draws and the diagnostics of independent factors, level after level."""
    joined = {}
    for name, (dims, _) in variables[0].items():
        values = np.hstack([of_factor[name][1] for of_factor in variables])
        shape = plan.chains, plan.draws, *values.shape[1:]
        joined[name] = ("chain", "draw", *dims), values.reshape(shape)
    log_density = np.sum([draws.log_density for draws in results], axis=0)
    groups = as_groups(joined, log_density, posterior, plan)

    ess, r_hat, _, pareto_k = zip(*(draws.diagnostics for draws in results), strict=True)
    worst_k = np.fmax.reduce(pareto_k)
    diagnostics = Diagnostics(np.hstack(ess), np.hstack(r_hat), plan.total, worst_k)
    sampler_names = dict.fromkeys(draws.sampler for draws in results)
    return Sampled(groups, diagnostics, " and ".join(sampler_names))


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
        posterior = labelled(model, to_variables(model, density, draws.points))
    groups = {"posterior": posterior, "sample_stats": labelled(model, {"lp": draws.log_density})}
    diagnostics = _diagnose(posterior, model)
    if draws.sampler == ADA_IS.name:
        # Resampled draws can look independent although a few proposals had most of the weight.
        # So the effective sample size is capped by the one that Ada-IS measured itself.
        ess = np.minimum(diagnostics.ess, draws.diagnostics.ess.min())
        diagnostics = diagnostics._replace(ess=ess, pareto_k=draws.diagnostics.pareto_k)
    return Sampled(groups | data_groups(model), diagnostics, draws.sampler)


def _diagnosed_forms(likelihood: Likelihood) -> Array | None:
    """The matrix that takes the model's coefficients to the quantities checked for convergence.

    Where beta is a curve across levels, those are beta and then the curve's free coefficients.
    Otherwise the coefficients are beta itself, and the result is None.
    """
    to_beta = likelihood.to_targets
    if to_beta is None:
        return None
    return np.vstack([to_beta, np.eye(to_beta.shape[1])[likelihood.free]])


def _model_variables(factor: Factor, gamma: Array, rng: np.random.Generator) -> DrawsByName:
    """Turn a factor's draws of gamma, one to a row, into the model's variables by name.

    Beta comes first. A variable that the kernel integrates out, such as sigma, is drawn here.
    """
    likelihood = factor.likelihood
    coefficients = (gamma @ factor.to_coefficients.T).reshape(len(gamma), *likelihood.shape)
    named = likelihood.variable.named(coefficients)
    curve = likelihood.curve(likelihood.targets.tau)
    if curve is not None:
        named = {"beta": (("tau", "term"), curve @ coefficients), **named}
    if not likelihood.has_companions:
        return named
    return named | likelihood.draw_companions(factor.density.likelihood, gamma, rng)


def _sample_by_pymc(
    model: pm.Model, sampler: Sampler, plan: Plan, rng: np.random.Generator, shown: bool
) -> Sampled:
    """Run `pm.sample` with the sampler's step method."""
    if sampler.step is None:
        raise ValueError(f'sampler="{sampler.name}" cannot serve this changed model. Use "auto".')
    options = {}
    start = None
    if sampler is NUTS:
        # A search finds a normal approximation to the posterior. NUTS starts at its mean, and takes
        # its mass matrix from its covariance, so that the data's units do not slow it.
        point = model.initial_point(0)
        density = ModelDensity(model, model.continuous_value_vars, point)
        mean, scale = density.locate(point, rng)
        mass = QuadPotentialFull(scale @ scale.T, rng=rng)
        options = {"vars": model.continuous_value_vars, "potential": mass}
        start = density.unravel(mean)
    idata = pm.sample(
        plan.draws,
        chains=plan.chains,
        step=sampler.step(model=model, **options),
        initvals=start,
        model=model,
        random_seed=rng,
        progressbar=shown,
        quiet=not shown,
        compute_convergence_checks=False,
    )
    groups = {name: group for name, group in groups_of(idata).items() if group.data_vars}
    return Sampled(groups, _diagnose(groups["posterior"], model), sampler.name)


def _diagnose(posterior: xr.Dataset, model: pm.Model) -> Diagnostics:
    """The convergence diagnostics of beta, followed by those of the other continuous variables."""
    others = [
        variable.name
        for variable in model.free_RVs
        if variable.name != "beta" and variable.dtype.startswith("float")
    ]
    arrays = (posterior[name].values for name in ["beta", *others])
    flattened = [values.reshape(*values.shape[:2], -1) for values in arrays]
    return Diagnostics.of_chains(np.dstack(flattened))
