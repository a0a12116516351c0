"""Drawing from the posterior of one of the library's models, such as `ALD`, without PyMC.

`sample_kernels` runs our own samplers on kernels, which are compiled log densities. It samples each
factor by itself: a factor is a part of the posterior, such as one quantile level, that is
independent of the rest. The samplers work with gamma, the coefficients in an orthonormal basis of
the design, and their draws are turned into beta afterwards.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_quantile.adjustments.checks.convergence import Diagnostics
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.progress import progress
from pymc_quantile.engine.stack import InferenceGroups
from pymc_quantile.engine.threads import in_parallel
from pymc_quantile.fitting.samplers import (
    Sampler,
    first_to_converge,
)
from pymc_quantile.models.contract.likelihood import DrawsByName, Likelihood
from pymc_quantile.models.contract.posterior import Factor, Posterior
from pymc_quantile.samplers.plan import Draws, Plan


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
    view = diagnosed_forms(posterior.likelihood)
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
            return draws, model_variables(factor, np.concatenate(draws.points), stream)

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


def diagnosed_forms(likelihood: Likelihood) -> Array | None:
    """The matrix that takes the model's coefficients to the quantities checked for convergence.

    Where beta is a curve across levels, those are beta and then the curve's free coefficients.
    Otherwise the coefficients are beta itself, and the result is None.
    """
    to_beta = likelihood.to_targets
    if to_beta is None:
        return None
    return np.vstack([to_beta, np.eye(to_beta.shape[1])[likelihood.free]])


def model_variables(factor: Factor, gamma: Array, rng: np.random.Generator) -> DrawsByName:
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
