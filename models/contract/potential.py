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
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.threads import serial_blas
from pymc_quantile.models.contract import seams
from pymc_quantile.models.contract.arguments import LinearArguments
from pymc_quantile.models.contract.bounds import bounds_behind
from pymc_quantile.models.contract.dims import is_named, labels_of, named_source
from pymc_quantile.models.contract.gradient_free import mark_gradient_free, without_gradient
from pymc_quantile.models.contract.likelihood import Likelihood
from pymc_quantile.models.contract.lowering import differentiable
from pymc_quantile.models.contract.record import Record
from pymc_quantile.models.contract.tensors import (
    CHANGED_DATA,
    ReadData,
    is_random,
    shape_of,
    stored,
)

NO_DATA = ReadData({}, {})
# A potential's rows are labelled by the coordinate of the constant whose name has this suffix.
ROW_LABELS = "_row_labels"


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
    is_transposed: bool = False  # Whether `source` has named dims, with the terms first.
    data: ReadData = NO_DATA  # The arguments that were read from `pm.Data`.

    def oriented(self, values: Array) -> Array:
        """Take values from the order of the axes of `source` to that of `beta`, or back."""
        return np.ascontiguousarray(values.T) if self.is_transposed else values

    @property
    def offset(self) -> Any:
        return self.likelihood.offset


def for_check_loss(equations: Equations) -> Equations:
    """Let the extensions prepare the rows for a check loss, as by weighting any censored times."""
    with serial_blas():
        return seams.changed_equations(equations)


def add(
    model: pm.Model,
    name: str,
    likelihood: Likelihood,
    given: Any,
    sigma: Any = None,
    data: ReadData = NO_DATA,
) -> Any:
    """Add the likelihood of the `given` coefficients to a model, as a potential with a `Link`."""
    coefficients = as_coefficients(
        differentiable(given, model), likelihood.shape, likelihood.variable.name
    )
    statistic = likelihood.statistic(coefficients, model.name_for(name))
    statistic = data.guard(statistic, model.name_for(name))
    if not likelihood.has_gradient:
        statistic = without_gradient(statistic, coefficients)
        mark_gradient_free(given, model)
    potential = pm.Potential(
        name, likelihood.of_statistic(statistic, differentiable(sigma, model)).sum(), model=model
    )
    source, is_transposed = named_source(given)
    potential.tag.quantile_link = Link(
        likelihood, source, coefficients, statistic, sigma, is_transposed, data
    )
    return potential


def add_recorded(
    model: pm.Model,
    name: str,
    likelihood: Likelihood,
    arguments: LinearArguments,
    sigma: Any = None,
) -> Any:
    """Add a likelihood to a user's own model, with a copy of its rows as constant data.

    `pmq.adjust` reads that copy from the draws, to rescale them so that their intervals are valid.
    """
    given = arguments.coefficients
    with serial_blas():
        potential = add(model, name, likelihood, given, sigma, arguments.data)
    coefficients_name = sampled_name(given, f"{name}_{likelihood.variable.name}", model)
    if is_random(sigma, model):
        sigma = sampled_name(sigma, f"{name}_scale", model)
    record = Record.of(likelihood, coefficients_name, sigma)
    record = replace(record, bounds=bounds_behind(given, model) or None)
    record.register(name, model)
    potential.tag.quantile_row_dim = arguments.dims.row
    if arguments.dims.row:
        _record_row_labels(potential.name, arguments.dims.row, model)
    return potential


def _record_row_labels(name: str, dim: str, model: pm.Model) -> None:
    """Copy the rows' labels to a dimension of their own, which `pm.set_data` cannot change."""
    labels = labels_of(dim, model)
    model.add_coord(f"{name}_{dim}", labels)
    numbers = pt.constant(np.arange(len(labels)), name=name + ROW_LABELS)
    model.register_data_var(numbers, dims=(f"{name}_{dim}",))


def links_of(model: pm.Model) -> dict[Any, Link]:
    """The link of each of this library's potentials in a model, by the potential's tensor.

    A rewritten graph keeps its tags but has new nodes. A link is left out if its `statistic` is no
    longer a node of its potential. Samplers call this, so it raises if a link's data has changed.
    """
    links = {}
    for potential in model.potentials:
        link = getattr(potential.tag, "quantile_link", None)
        if link and link.statistic in ancestors([potential]):
            if _rebound_data(link, potential, model).has_changed:
                raise ValueError(CHANGED_DATA)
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
            links[potential.name] = link._replace(
                likelihood=likelihood,
                beta=beta,
                sigma=sigma,
                data=_rebound_data(link, potential, model),
            )
    return links


def _rebound_data(link: Link, potential: Any, model: pm.Model) -> ReadData:
    """A link's data, with the tensors of this model, which may be a copy."""
    tensors = rebound(list(link.data.tensors.values()), potential, model)
    return link.data._replace(tensors=dict(zip(link.data.tensors, tensors, strict=True)))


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


def sampled_name(tensor: Any, fallback: str, model: pm.Model) -> str:
    """The name under which a tensor's draws will appear in the posterior.

    An expression that the model does not yet record becomes a deterministic named `fallback`.
    """
    tensor = pt.as_tensor_variable(tensor)
    source, is_transposed = named_source(tensor)
    if source in model.free_RVs + model.deterministics and not is_transposed:
        return str(source.name)
    dims = None
    if is_named(source) and set(source.dims) <= set(model.dim_lengths):
        dims = source.dims[::-1] if is_transposed else source.dims
    return str(pm.Deterministic(fallback, tensor, model=model, dims=dims).name)


def stored_jump(equations: Equations, name: str) -> Any:
    """A tensor of the `jump` in each row's score, psi(r) = tau - jump * 1{r < 0}.

    The jump is one unless the rows have been weighted for censored times.
    """
    return stored(np.atleast_2d(equations.jump_at()), f"{name}::jump")
