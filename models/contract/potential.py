"""Adding a working likelihood to a PyMC model, as a `pm.Potential`.

The public functions `ald_potential`, `score_potential` and the like share these steps. They check
their arrays, build a `Likelihood`, and add it here. The potential keeps a `Link` to that
likelihood, so that the library's step methods can evaluate it by compiled code.

*Equations* are the validated rows, with their weights and quantile levels. In shapes, L counts the
levels, p the terms and n the rows.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations, from_arrays
from pymc_quantile.engine.threads import serial_blas
from pymc_quantile.models.contract import seams
from pymc_quantile.models.contract.bounds import bounds_behind
from pymc_quantile.models.contract.gradient_free import mark_gradient_free, without_gradient
from pymc_quantile.models.contract.likelihood import Likelihood
from pymc_quantile.models.contract.record import Record


class Link(NamedTuple):
    """The likelihood and the tensors behind a potential, which keeps this on its `tag`.

    A step method uses it to replace `statistic`, the part of the graph that reads every row, with
    a call to the likelihood's compiled kernel.
    """

    likelihood: Likelihood
    source: Any  # The coefficients, as the caller gave them.
    beta: Any  # The coefficients, reshaped to have one column for each term.
    statistic: Any
    sigma: Any = None  # The scale of an asymmetric Laplace likelihood, as the caller gave it.

    @property
    def offset(self) -> Any:
        return self.likelihood.offset


def checked_equations(X: Any, y: Any, quantiles: Any, **per_row: Any) -> Equations:
    """Validate the arrays that a potential was given, and gather them as equations."""
    arrays = {key: fixed_values(value, key) for key, value in {"X": X, "y": y, **per_row}.items()}
    return from_arrays(quantiles=quantiles, **arrays)


def for_check_loss(equations: Equations) -> Equations:
    """Let the extensions prepare the rows for a check loss, as by weighting any censored times."""
    with serial_blas():
        return seams.changed_equations(equations)


def add(model: pm.Model, name: str, likelihood: Likelihood, given: Any, sigma: Any = None) -> Any:
    """Add the likelihood of the `given` coefficients to a model, as a potential with a `Link`."""
    coefficients = as_coefficients(given, likelihood.shape, likelihood.variable.name)
    statistic = likelihood.statistic(coefficients, model.name_for(name))
    if not likelihood.has_gradient:
        statistic = without_gradient(statistic, coefficients)
        mark_gradient_free(given, model)
    potential = pm.Potential(name, likelihood.of_statistic(statistic, sigma).sum(), model=model)
    potential.tag.quantile_link = Link(likelihood, given, coefficients, statistic, sigma)
    return potential


def add_recorded(
    model: pm.Model,
    name: str,
    likelihood: Likelihood,
    given: Any,
    sigma: Any = None,
    known_offset: Array | None = None,
) -> Any:
    """Add a likelihood to a user's own model, with a copy of its rows as constant data.

    `pmq.adjust` reads that copy from the draws, to rescale them so that their intervals are valid.
    `known_offset` (n,) is a fixed offset that has already been subtracted from the response.
    """
    with serial_blas():
        potential = add(model, name, likelihood, given, sigma)
    coefficients_name = sampled_name(given, f"{name}_{likelihood.variable.name}", model)
    if is_random(sigma, model):
        sigma = sampled_name(sigma, f"{name}_scale", model)
    record = Record.of(likelihood, coefficients_name, sigma)
    record = replace(record, known_offset=known_offset, bounds=bounds_behind(given, model) or None)
    record.register(name, model)
    return potential


def links_of(model: pm.Model) -> dict[Any, Link]:
    """The link of each of this library's potentials in a model, by the potential's tensor.

    A rewritten graph keeps its tags but has new nodes. A link is left out if its `statistic` is no
    longer a node of its potential.
    """
    links = {}
    for potential in model.potentials:
        link = getattr(potential.tag, "quantile_link", None)
        if link and link.statistic in ancestors([potential]):
            links[potential] = link
    return links


def named_links(model: pm.Model) -> dict[str, Link]:
    """The link of each of this library's potentials by name, even in a copy of a model.

    Beta, sigma and the offset then refer to the copy's variables. `statistic` and `source` may
    still refer to the original's.
    """
    links = {}
    for potential in model.potentials:
        if link := getattr(potential.tag, "quantile_link", None):
            beta, sigma, offset = rebound([link.beta, link.sigma, link.offset], potential, model)
            likelihood = replace(link.likelihood, offset=offset)
            links[potential.name] = link._replace(likelihood=likelihood, beta=beta, sigma=sigma)
    return links


def rebound(values: list[Any], potential: Any, model: pm.Model) -> list[Any]:
    """Rewrite the tensors from a potential's tag in terms of this model's variables.

    A copied, frozen or intervened model has new variables under the old names, but its tags still
    hold the old variables. Values that are not tensors are returned as they are.
    """
    tensors = [value for value in values if isinstance(value, pt.Variable)]
    current = model.dim_lengths | model.named_vars
    in_graph = set(ancestors([potential]))
    stale = [node for node in ancestors(tensors) if node.name in current and node not in in_graph]
    # Replacing a variable replaces its ancestors too, so only the outermost ones need a swap.
    outermost = set(ancestors(tensors, blockers=stale)).intersection(stale)
    swaps = {
        node: node.type.filter_variable(current[node.name])
        for node in outermost
        if current[node.name] is not node
    }
    rewritten = dict(zip(tensors, graph_replace(tensors, swaps, strict=False), strict=True))
    return [rewritten[value] if isinstance(value, pt.Variable) else value for value in values]


def as_coefficients(beta: Any, shape: tuple[int, int], name: str = "beta") -> Any:
    """Check that `beta` has the shape (L, p), or (p,) for one level, and return it as (L, p)."""
    beta = pt.as_tensor_variable(beta)
    actual = shape_of(beta)
    if actual != shape and (1, *actual) != shape:
        raise ValueError(f"{name} has shape {actual}, but quantiles and X call for {shape}.")
    return beta.reshape(shape)


def shape_of(tensor: Any) -> tuple[int, ...]:
    """The shape of a tensor as integers. A shape that the model's dims determine is evaluated."""
    if None not in tensor.type.shape:
        return tuple(tensor.type.shape)
    sizes = tensor.shape.eval(mode="FAST_COMPILE", on_unused_input="ignore")
    return tuple(int(size) for size in sizes)


def is_random(value: Any, model: pm.Model) -> bool:
    """Whether `value` depends on a free variable of the model."""
    return isinstance(value, pt.Variable) and not set(ancestors([value])).isdisjoint(model.free_RVs)


def sampled_name(tensor: Any, fallback: str, model: pm.Model) -> str:
    """The name under which a tensor's draws will appear in the posterior.

    An expression that the model does not yet record becomes a deterministic named `fallback`.
    """
    tensor = pt.as_tensor_variable(tensor)
    if tensor not in model.free_RVs + model.deterministics:
        tensor = pm.Deterministic(fallback, tensor, model=model)
    return str(tensor.name)


def fixed_values(value: Any, name: str) -> Any:
    """The numbers in an argument that must not change once the potential is built."""
    if isinstance(value, pt.TensorConstant):
        return value.data
    if isinstance(value, pt.Variable):
        raise TypeError(
            f"{name} must be an array, not a tensor or pm.Data: the potential checks, sorts and "
            "records its rows once. For pm.Data, pass its .get_value(), or use "
            "quantile_potential."
        )
    return value


def stored_jump(equations: Equations, name: str) -> Any:
    """A tensor of the `jump` in each row's score, psi(r) = tau - jump * 1{r < 0}.

    The jump is one unless the rows have been weighted for censored times.
    """
    return stored(np.atleast_2d(equations.jump_at()), f"{name}::jump")


def stored(values: Array, name: str) -> Any:
    """Copy an array to a shared variable, which PyTensor neither hashes nor compiles into code."""
    return pytensor.shared(np.array(values), name=name, shape=values.shape, borrow=True)
