"""`sample_ada_is`, which samples a whole PyMC model by adaptive importance sampling.

The samplers join a model's variables into one vector of length d. The other functions here turn
draws of that vector back into the labelled datasets that ArviZ expects.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations
from pymc.util import get_default_varnames

from pymc_quantile.adjustments.checks.convergence import not_converged
from pymc_quantile.engine.arrays import Array, whole_number
from pymc_quantile.engine.stack import InferenceData, InferenceGroups, container
from pymc_quantile.engine.threads import serial_blas
from pymc_quantile.engine.warning import warn
from pymc_quantile.samplers.importance import Batch, Proposal, adapt, resample
from pymc_quantile.samplers.plan import Plan
from pymc_quantile.samplers.steps.model_density import ModelDensity, compile_graph


def sample_ada_is(
    draws: int = 2500,
    model: pm.Model | None = None,
    *,
    chains: int = 4,
    proposal: str = "t",
    random_seed: Any = None,
) -> InferenceData:
    """Sample a continuous model by adaptive importance sampling.

    The proposal is refitted to its own weighted draws a few times. Then `draws * chains` points
    are drawn from it, weighted, and resampled. A `QuantileWarning` says when the weights fail.

    Parameters
    ----------
    draws : int
        The number of draws in each chain.
    model : pm.Model, optional
        By default, the model of the enclosing `with` block.
    chains : int
        How many parts to lay the draws out in. They share one proposal.
    proposal : "t" or "normal"
    random_seed : int or Generator, optional

    Returns
    -------
    InferenceData
        `posterior` holds equally weighted draws. `sample_stats` holds the weights' `ess` and
        `pareto_k`, and `source`, each draw's index among the proposals. `importance_sample` holds
        the proposals themselves, with their `log_weight`.

    Examples
    --------
    >>> with pm.Model():
    ...     centre = pm.Normal("centre", 0, 10)
    ...     y = pm.Laplace("y", centre, 1, observed=[0.3, 1.1, 1.4, 2.9])
    ...     idata = pmq.sample_ada_is(1000, random_seed=1)

    References
    ----------
    Wu and Narisetty (2021). Bayesian multiple quantile regression for linear models using a score
    likelihood. Bayesian Analysis 16.
    """
    model = pm.modelcontext(model)
    rng = np.random.default_rng(random_seed)
    plan = Plan(whole_number(chains, "chains"), whole_number(draws, "draws", least=25))
    point = model.initial_point(0)
    with serial_blas():
        density = ModelDensity(model, model.value_vars, point)
        fitted = Proposal.named(proposal, density.locate(point, rng))
        fitted, _ = adapt(density, fitted, rng, enough=1)
        batch = Batch.draw(density, fitted, plan.total, rng)
        result, source = resample(batch, plan, rng)

    proposals = to_variables(model, density, batch.points.reshape(plan.chains, plan.draws, -1))
    log_weight = (batch.log_weight - batch.log_weight.max()).reshape(source.shape)
    stats = {"lp": result.log_density, "source": source}
    totals = {"ess": batch.ess(), "pareto_k": result.diagnostics.pareto_k}
    resampled = {name: np.concatenate(values)[source] for name, values in proposals.items()}
    groups = {
        "posterior": labelled(model, resampled),
        "sample_stats": labelled(model, stats).assign(totals),
        "importance_sample": labelled(model, proposals | {"log_weight": log_weight}),
    }
    advice = "Draw more, or use pm.sample(step=pmq.DRAM())."
    # The proposals are independent, so R-hat over their parts is noise, and the weights decide.
    diagnostics = result.diagnostics._replace(r_hat=np.ones_like(result.diagnostics.r_hat))
    warn(not_converged(diagnostics, "ada_is", advice))
    return container(groups | data_groups(model))


def to_variables(model: pm.Model, density: ModelDensity, points: Array) -> dict[str, Array]:
    """The values of the model's variables and deterministics at (chain, draw, d) points."""
    outputs = get_default_varnames(model.unobserved_value_vars, include_transformed=False)
    function = compile_graph(model.value_vars, list(outputs))
    return at_points(outputs, lambda point: function(*density.unravel(point).values()), points)


def at_points(
    outputs: Sequence[Any], evaluate: Callable[[Array], list[Array]], points: Array
) -> dict[str, Array]:
    """The named tensors `outputs` at (chain, draw, d) points, given their values at any one."""
    rows = [evaluate(point) for point in np.concatenate(points)]
    stacks = (np.array(values) for values in zip(*rows, strict=True))
    return {
        output.name: stack.reshape(points.shape[:2] + stack.shape[1:])
        for output, stack in zip(outputs, stacks, strict=True)
    }


def labelled(model: pm.Model, arrays: Mapping[str, Array], sampled: bool = True) -> xr.Dataset:
    """A dataset of `arrays`, labelled with the model's dimensions and coordinates.

    If the arrays are `sampled`, their first two axes are the chain and the draw.
    """
    leading = ["chain", "draw"] if sampled else []
    variables = {}
    for name, values in arrays.items():
        unnamed = [None] * (np.ndim(values) - len(leading))
        declared = model.named_vars_to_dims.get(name, unnamed)
        dims = [dim or f"{name}_dim_{k}" for k, dim in enumerate(declared)]
        variables[name] = leading + dims, values
    dataset = xr.Dataset(variables)
    labels = {dim: model.coords.get(dim) or range(size) for dim, size in dataset.sizes.items()}
    return dataset.assign_coords({dim: list(values) for dim, values in labels.items()})


def data_groups(model: pm.Model) -> InferenceGroups:
    """ArviZ's datasets `constant_data` and `observed_data`, where the model has any such data."""
    data = {"constant_data": find_constants(model), "observed_data": find_observations(model)}
    return {name: labelled(model, arrays, sampled=False) for name, arrays in data.items() if arrays}
