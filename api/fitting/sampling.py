"""The ways from a template to draws: on its kernels, or through its PyMC model."""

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
from pymc_quantile.engine.stack import Groups, groups_of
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
from pymc_quantile.models.contract.likelihood import Likelihood, Named
from pymc_quantile.models.contract.posterior import Factor, Posterior
from pymc_quantile.samplers.plan import INTERPRETED, Draws, Plan
from pymc_quantile.samplers.steps.model_density import ModelDensity
from pymc_quantile.samplers.steps.sample_model import data_groups, labelled, to_variables


class Sampled(NamedTuple):
    """Unadjusted draws, with diagnostics that begin with those of the flattened beta."""

    groups: Groups
    diagnostics: Diagnostics
    sampler: str


def beta_of(groups: Groups) -> Array:
    """The posterior's draws. Shape (N, L, p)."""
    beta = groups["posterior"].variables["beta"].values
    return beta.reshape(-1, *beta.shape[2:])


def as_groups(
    variables: dict[str, Any], log_density: Array, posterior: Posterior, plan: Plan
) -> Groups:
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
    plan = replace(plan, view=_diagnosed(posterior.likelihood), siblings=posterior.factor_count - 1)
    streams = rng.spawn(posterior.factor_count)
    with progress(len(streams), shown) as report:

        def sample(index: int) -> tuple[Draws, Named]:
            factor, stream = posterior.factor(index), streams[index]
            view = plan.viewed(factor.to_coefficients.T).T
            work = factor.likelihood.work + len(factor.start.mean) ** 2
            own = replace(plan, view=view, work=work, report=partial(report, index))
            draws = first_to_converge(samplers, factor, own, stream)
            report(index, draws.sampler, 1)
            return draws, _named(factor, np.concatenate(draws.points), stream)

        results, parts = zip(*in_parallel(sample, range(len(streams))), strict=True)

    joined = {}
    for name, (dims, _) in parts[0].items():
        values = np.hstack([part[name][1] for part in parts])
        shape = plan.chains, plan.draws, *values.shape[1:]
        joined[name] = ("chain", "draw", *dims), values.reshape(shape)
    log_density = np.sum([draws.log_density for draws in results], axis=0)
    groups = as_groups(joined, log_density, posterior, plan)
    ess, r_hat, _, k = zip(*(draws.diagnostics for draws in results), strict=True)
    diagnostics = Diagnostics(np.hstack(ess), np.hstack(r_hat), plan.total, np.fmax.reduce(k))
    return Sampled(groups, diagnostics, " and ".join(dict.fromkeys(d.sampler for d in results)))


def sample_model(
    model: pm.Model, sampler: Sampler | None, plan: Plan, rng: np.random.Generator, shown: bool
) -> Sampled:
    """Sample a model as it stands, with whatever its user has added. None means "auto"."""
    if sampler not in (None, ADA_IS, DRAM) or model.discrete_value_vars:
        return _by_pymc(model, sampler or DRAM, plan, rng, shown)

    point = model.initial_point(0)
    with progress(1, shown) as report:
        density = ModelDensity(model, model.value_vars, point)
        target = LocatedDensity(density, density.locate(point, rng))
        plan = replace(plan, work=plan.work + INTERPRETED, report=partial(report, 0))
        draws = first_to_converge(samplers_to_try(FOR_ANY_DENSITY, sampler), target, plan, rng)
        posterior = labelled(model, to_variables(model, density, draws.points))
    groups = {"posterior": posterior, "sample_stats": labelled(model, {"lp": draws.log_density})}
    diagnostics = _diagnose(posterior, model)
    if draws.sampler == ADA_IS.name:
        ess = np.minimum(diagnostics.ess, draws.diagnostics.ess.min())
        diagnostics = diagnostics._replace(ess=ess, pareto_k=draws.diagnostics.pareto_k)
    return Sampled(groups | data_groups(model), diagnostics, draws.sampler)


def _diagnosed(likelihood: Likelihood) -> Array | None:
    """What diagnostics look at for a curve: beta, and then the free coefficients behind it."""
    if (to_beta := likelihood.to_targets) is None:
        return None
    return np.vstack([to_beta, np.eye(to_beta.shape[1])[likelihood.free]])


def _named(factor: Factor, gamma: Array, rng: np.random.Generator) -> Named:
    """The model's variables at a factor's (N, d) draws, beginning with beta."""
    likelihood = factor.likelihood
    coefficients = (gamma @ factor.to_coefficients.T).reshape(len(gamma), *likelihood.shape)
    named = likelihood.variable.named(coefficients)
    if (curve := likelihood.curve(likelihood.targets.tau)) is not None:
        named = {"beta": (("tau", "term"), curve @ coefficients), **named}
    if not likelihood.has_companions:
        return named
    return named | likelihood.draw_companions(factor.density.likelihood, gamma, rng)


def _by_pymc(
    model: pm.Model, sampler: Sampler, plan: Plan, rng: np.random.Generator, shown: bool
) -> Sampled:
    if sampler.step is None:
        raise ValueError(f'sampler="{sampler.name}" cannot serve this changed model. Use "auto".')
    options, start = {}, None
    if sampler is NUTS:
        # NUTS works in the frame that a search finds, so that the data's units do not slow it.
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
    """Of beta, and then of the other continuous variables."""
    others = [v.name for v in model.free_RVs if v.name != "beta" and v.dtype.startswith("float")]
    columns = (posterior[name].values for name in ["beta", *others])
    return Diagnostics.of_chains(np.dstack([c.reshape(*c.shape[:2], -1) for c in columns]))
