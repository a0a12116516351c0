"""The ways from a template to draws: on its kernels, or through its PyMC model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pymc.step_methods.hmc.quadpotential import QuadPotentialFull

from pymc_quantile._progress import progress
from pymc_quantile.models.arrays import Array
from pymc_quantile.models.compiled import Density
from pymc_quantile.models.gaussian import Gaussian
from pymc_quantile.models.posterior import Factor, Posterior
from pymc_quantile.models.stack import groups_of
from pymc_quantile.models.threads import in_parallel
from pymc_quantile.samplers.coordinate import coordinate
from pymc_quantile.samplers.dram import dram
from pymc_quantile.samplers.gibbs import gibbs
from pymc_quantile.samplers.importance import NoWeight, ada_is
from pymc_quantile.samplers.model_density import ModelDensity
from pymc_quantile.samplers.plan import Diagnostics, Draws, Plan
from pymc_quantile.samplers.sample_model import data_groups, labelled, to_variables
from pymc_quantile.samplers.step import DRAM
from pymc_quantile.samplers.step_gibbs import ALDGibbs

# Proposals for each draw that Ada-IS may spend before the next sampler would have been cheaper.
PATIENCE = {"dram": 40, "coordinate": 8}

Extras = Callable[[Factor, Array, np.random.Generator], dict[str, Array]]


class Sampled(NamedTuple):
    """Unadjusted draws, with the diagnostics of the flattened beta."""

    groups: dict[str, xr.Dataset]
    diagnostics: Diagnostics
    sampler: str


def sample_kernels(
    posterior: Posterior,
    samplers: Sequence[str],
    extras: Extras,
    plan: Plan,
    rng: np.random.Generator,
    shown: bool,
) -> Sampled:
    """Sample each independent factor with the first of `samplers` that converges on it.

    `extras(factor, gamma, rng)` draws any variables that were integrated out, as (N, levels).
    """
    streams = rng.spawn(posterior.factor_count)
    with progress(len(streams), shown) as report:
        posterior.prepare()

        def sample(index: int) -> tuple[Draws, dict[str, Array]]:
            factor, stream = posterior.factor(index), streams[index]
            own = replace(plan, view=factor.to_beta, report=partial(report, index))
            draws = _first_to_converge(samplers, factor.density, factor.start, own, stream, factor)
            report(index, draws.sampler, 1)
            beta = draws.points @ factor.to_beta.T
            return draws, {"beta": beta, **extras(factor, np.concatenate(draws.points), stream)}

        results, variables = zip(*in_parallel(sample, range(len(streams))), strict=True)

    problem, shape = posterior.likelihood.problem, (plan.chains, plan.draws)
    joined = {k: np.concatenate([part[k] for part in variables], axis=-1) for k in variables[0]}
    beta = ("chain", "draw", "tau", "term"), joined.pop("beta").reshape(shape + problem.shape)
    others = {k: (("chain", "draw", "tau"), v.reshape(*shape, -1)) for k, v in joined.items()}
    coords = {"chain": np.arange(plan.chains), "draw": np.arange(plan.draws)}
    labels = {"tau": problem.tau, "term": list(problem.basis.terms)}
    log_density = ("chain", "draw"), sum(draws.log_density for draws in results)
    groups = {
        "posterior": xr.Dataset({"beta": beta, **others}, coords | labels),
        "sample_stats": xr.Dataset({"lp": log_density}, coords),
    }
    ess, r_hat, _, k = zip(*(draws.diagnostics for draws in results), strict=True)
    diagnostics = Diagnostics(
        np.concatenate(ess), np.concatenate(r_hat), plan.total, np.fmax.reduce(k)
    )
    return Sampled(groups, diagnostics, " and ".join(dict.fromkeys(d.sampler for d in results)))


def sample_model(
    model: pm.Model, samplers: Sequence[str], plan: Plan, rng: np.random.Generator, shown: bool
) -> Sampled:
    """Sample a model as it stands, with whatever its user has added."""
    if samplers == ["coordinate"]:
        raise ValueError('sampler="coordinate" cannot serve a changed model. Use "auto" or "nuts".')
    if samplers[0] in ("nuts", "gibbs") or model.discrete_value_vars:
        return _by_pymc(model, samplers, plan, rng, shown)

    point = model.initial_point(0)
    with progress(1, shown) as report:
        density = ModelDensity(model, model.value_vars, point)
        general = ["dram" if name == "coordinate" else name for name in samplers][:2]
        plan = replace(plan, report=partial(report, 0))
        draws = _first_to_converge(general, density, density.locate(point, rng), plan, rng)
        posterior = labelled(model, to_variables(model, density, draws.points))
    groups = {"posterior": posterior, "sample_stats": labelled(model, {"lp": draws.log_density})}
    of_beta = _diagnose(posterior)
    if draws.sampler == "ada_is":
        ess = np.minimum(of_beta.ess, draws.diagnostics.ess.min())
        of_beta = of_beta._replace(ess=ess, pareto_k=draws.diagnostics.pareto_k)
    return Sampled(groups | data_groups(model), of_beta, draws.sampler)


def _first_to_converge(
    samplers: Sequence[str],
    density: Density,
    start: Gaussian,
    plan: Plan,
    rng: np.random.Generator,
    factor: Factor | None = None,
) -> Draws:
    name, *fallbacks = samplers
    if name == "gibbs":
        assert factor is not None
        return gibbs(factor, plan, rng)
    if name == "ada_is" and fallbacks:
        try:
            draws = ada_is(density, start, plan, rng, PATIENCE[fallbacks[0]])
        except NoWeight:
            return _first_to_converge(fallbacks, density, start, plan, rng)
    else:
        draws = {"ada_is": ada_is, "dram": dram, "coordinate": coordinate}[name](
            density, start, plan, rng
        )
    if draws.diagnostics.meets(plan) or not fallbacks:
        return draws
    return _first_to_converge(fallbacks, density, start, plan, rng)


def _by_pymc(
    model: pm.Model, samplers: Sequence[str], plan: Plan, rng: np.random.Generator, shown: bool
) -> Sampled:
    name, start = samplers[-1].replace("coordinate", "dram"), None
    if name == "ada_is":
        raise ValueError('sampler="ada_is" cannot serve a model with discrete variables.')
    if name == "nuts":
        # NUTS works in the frame that a search finds, so that the data's units do not slow it.
        point = model.initial_point(0)
        density = ModelDensity(model, model.continuous_value_vars, point)
        mean, scale = density.locate(point, rng)
        mass = QuadPotentialFull(scale @ scale.T, rng=rng)
        step = pm.NUTS(model.continuous_value_vars, potential=mass, model=model)
        start = density.unravel(mean)
    else:
        step = (ALDGibbs if name == "gibbs" else DRAM)(model=model)
    idata = pm.sample(
        plan.draws,
        chains=plan.chains,
        step=step,
        initvals=start,
        model=model,
        random_seed=rng,
        progressbar=shown,
        quiet=not shown,
        compute_convergence_checks=False,
    )
    groups = groups_of(idata)
    groups = {k: group for k, group in groups.items() if group.data_vars}
    return Sampled(groups, _diagnose(groups["posterior"]), name)


def _diagnose(posterior: xr.Dataset) -> Diagnostics:
    beta = posterior["beta"].values
    return Diagnostics.of_chains(beta.reshape(*beta.shape[:2], -1))
