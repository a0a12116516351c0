"""The meeting of a working likelihood and a PyMC model."""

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
from pymc_quantile.models.contract.gradient_free import mark_gradient_free, without_gradient
from pymc_quantile.models.contract.likelihood import Likelihood
from pymc_quantile.models.contract.record import Record


class Link(NamedTuple):
    """Left on a potential's `tag`, so that step methods can swap `statistic` for the kernel."""

    likelihood: Likelihood
    source: Any  # Beta, as it was given.
    beta: Any  # (L, p)
    statistic: Any
    sigma: Any = None  # The ALD's scale, as given.

    @property
    def offset(self) -> Any:
        return self.likelihood.offset


def checked_equations(X: Any, y: Any, quantiles: Any, **per_row: Any) -> Equations:
    """The arguments that every potential takes, validated."""
    arrays = {key: fixed_values(value, key) for key, value in {"X": X, "y": y, **per_row}.items()}
    return from_arrays(quantiles=quantiles, **arrays)


def for_check_loss(equations: Equations) -> Equations:
    """The rows as a check loss needs them: with weights for any censored times."""
    with serial_blas():
        return seams.changed_equations(equations)


def add(model: pm.Model, name: str, likelihood: Likelihood, given: Any, sigma: Any = None) -> Any:
    """Add a likelihood of the `given` coefficients, as a potential that remembers its source."""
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
    """`add`, to a user's own model, with the record from which `adjust` works."""
    with serial_blas():
        potential = add(model, name, likelihood, given, sigma)
    coefficients = sampled_name(given, f"{name}_{likelihood.variable.name}", model)
    if is_random(sigma, model):
        sigma = sampled_name(sigma, f"{name}_scale", model)
    record = replace(Record.of(likelihood, coefficients, sigma), known_offset=known_offset)
    record.register(name, model)
    return potential


def links_of(model: pm.Model) -> dict[Any, Link]:
    """Our potentials in `model`. A rewritten graph keeps its tags but not its nodes, so check."""
    found = {p: getattr(p.tag, "quantile_link", None) for p in model.potentials}
    return {p: link for p, link in found.items() if link and link.statistic in ancestors([p])}


def named_links(model: pm.Model) -> dict[str, Link]:
    """The same by name, and in a copy of a model too. Their `statistic` may be the original's."""
    found = {}
    for potential in model.potentials:
        if link := getattr(potential.tag, "quantile_link", None):
            beta, sigma, offset = rebound([link.beta, link.sigma, link.offset], potential, model)
            likelihood = replace(link.likelihood, offset=offset)
            found[potential.name] = link._replace(likelihood=likelihood, beta=beta, sigma=sigma)
    return found


def rebound(values: list[Any], potential: Any, model: pm.Model) -> list[Any]:
    """Values from a potential's tag, in terms of this model's variables.

    A copied, frozen or intervened model has new variables under the old names, and the old tags.
    """
    tensors = [value for value in values if isinstance(value, pt.Variable)]
    own, present = model.dim_lengths | model.named_vars, set(ancestors([potential]))
    old = [v for v in ancestors(tensors) if v.name in own and v not in present]
    outermost = set(ancestors(tensors, blockers=old)).intersection(old)
    swaps = {v: v.type.filter_variable(own[v.name]) for v in outermost if own[v.name] is not v}
    new = dict(zip(tensors, graph_replace(tensors, swaps, strict=False), strict=True))
    return [new[value] if isinstance(value, pt.Variable) else value for value in values]


def as_coefficients(beta: Any, shape: tuple[int, int], name: str = "beta") -> Any:
    """`beta` as a tensor of shape (L, p); (p,) is accepted for one level."""
    beta = pt.as_tensor_variable(beta)
    found = shape_of(beta)
    if found != shape and (1, *found) != shape:
        raise ValueError(f"{name} has shape {found}, but quantiles and X call for {shape}.")
    return beta.reshape(shape)


def shape_of(tensor: Any) -> tuple[int, ...]:
    """A tensor's shape, evaluated if dims leave it symbolic."""
    if None not in tensor.type.shape:
        return tuple(tensor.type.shape)
    sizes = tensor.shape.eval(mode="FAST_COMPILE", on_unused_input="ignore")
    return tuple(int(size) for size in sizes)


def is_random(value: Any, model: pm.Model) -> bool:
    """Whether `value` depends on a free variable of the model."""
    return isinstance(value, pt.Variable) and not set(ancestors([value])).isdisjoint(model.free_RVs)


def sampled_name(tensor: Any, fallback: str, model: pm.Model) -> str:
    """The name of `tensor` in the posterior; an unnamed expression is saved as `fallback`."""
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
    """The last argument of `psi`, as a tensor."""
    return stored(np.atleast_2d(equations.jump_at()), f"{name}::jump")


def stored(values: Array, name: str) -> Any:
    """An array as a shared variable, which PyTensor neither hashes nor compiles into its code."""
    return pytensor.shared(np.array(values), name=name, shape=values.shape, borrow=True)
