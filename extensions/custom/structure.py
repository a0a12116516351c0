"""What the graph of a user's PyMC model shows: how it uses a column, and which groups it pools.

A *subject* is a category, such as a patient, whose own variables come from a distribution that the
model also learns. A *statistic* is a summary of the rows, such as the mean of a column.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from enum import Flag, auto
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pymc.distributions.distribution import support_point
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_quantile.models.contract.tensors import is_random

# For each tensor, this lists the nodes that read it, each with the tensor's place among its inputs.
Readers = dict[Any, list[tuple[Any, int]]]


class Use(Flag):
    """What a model does with a column of whole numbers."""

    INDEX = auto()  # They pick elements of some tensor, perhaps after arithmetic.
    CHANGED = auto()  # They are computed with, or compared, in any way.
    NUMBER = auto()  # They enter a calculation in floats.


def readers_of(outputs: Sequence[Any]) -> Readers:
    """The nodes that read each tensor, in the graph behind the `outputs`."""
    readers: Readers = defaultdict(list)
    for node in {tensor.owner for tensor in ancestors(outputs) if tensor.owner}:
        for place, tensor in enumerate(node.inputs):
            readers[tensor].append((node, place))
    return readers


def uses_of(column: Any, readers: Readers) -> Use:
    """Every way in which a tensor of whole numbers is used."""
    uses = Use(0)
    for node, place in readers[column]:
        result = node.outputs[0]
        dtype = getattr(result.type, "dtype", "")
        if isinstance(node.op, Shape | Shape_i):
            continue
        if _is_index(node, place):
            uses |= Use.INDEX
        elif dtype.startswith("float"):
            uses |= Use.NUMBER | Use.CHANGED
        elif dtype == "bool":
            uses |= Use.CHANGED
        else:
            uses |= uses_of(result, readers) | (Use(0) if _only_moves(node) else Use.CHANGED)
    return uses


def variables_along(model: pm.Model, dim: str) -> dict[Any, int]:
    """The free variables that have this dim, each with the axis at which it lies."""
    dims = {rv: model.named_vars_to_dims.get(rv.name, ()) for rv in model.free_RVs}
    return {rv: list(names).index(dim) for rv, names in dims.items() if dim in names}


def is_pooled(model: pm.Model, dim: str, readers: Readers) -> bool:
    """Whether the model learns the distribution of every variable that has this dim.

    In the centred form, the variable's prior has random parameters. In the non-centred form, the
    prior is centred at zero, and the variable is multiplied by a random scale.
    """

    def is_centred(rv: Any) -> bool:
        return any(is_random(parameter, model) for parameter in rv.owner.inputs)

    def is_non_centred(rv: Any) -> bool:
        is_scaled = any(is_random(factor, model) for factor in _factors(rv, readers))
        return is_scaled and not np.any(support_point(rv).eval(mode="FAST_COMPILE"))

    variables = variables_along(model, dim)
    return bool(variables) and all(is_centred(rv) or is_non_centred(rv) for rv in variables)


def statistics_of(outputs: Sequence[Any], model: pm.Model, data: Collection[Any]) -> dict[Any, Any]:
    """The statistics of the `data` tensors that the outputs use, each with its present value.

    A statistic reads the values of some data and no random variable, and has a fixed shape.
    """
    blockers = set(model.basic_RVs)

    def is_statistic(tensor: Any) -> bool:
        has_fixed_shape = None not in getattr(tensor.type, "shape", [None])
        if not has_fixed_shape or tensor in data:
            return False
        sizes = [t for t in ancestors([tensor]) if t.owner and isinstance(t.owner.op, Shape)]
        reads_values = not set(data).isdisjoint(ancestors([tensor], blockers=sizes))
        return reads_values and blockers.isdisjoint(ancestors([tensor]))

    statistics = {tensor for tensor in ancestors(outputs) if is_statistic(tensor)}
    outermost = statistics.intersection(ancestors(outputs, blockers=statistics))
    return {tensor: tensor.eval(mode="FAST_COMPILE") for tensor in outermost}


def as_function(outputs: Any, inputs: dict[Any, Any], fixed: dict[Any, Any], **options: Any) -> Any:
    """Compile the `outputs`, with new `inputs` and `fixed` values in place of some tensors.

    The options are those of `pytensor.function`, or else PyMC's `random_seed`.
    """
    constants = {tensor: tensor.type.filter_variable(value) for tensor, value in fixed.items()}
    replaced = clone_replace(outputs, inputs | constants)
    options |= {"on_unused_input": "ignore", "allow_input_downcast": True}
    return pm.pytensorf.compile(list(inputs.values()), replaced, **options)


def _factors(tensor: Any, readers: Readers) -> Iterator[Any]:
    """Yield whatever multiplies a tensor, or its elements, before anything else is done to it."""
    for node, place in readers[tensor]:
        op = getattr(node.op, "core_op", node.op)
        is_product = isinstance(op, Dot) or isinstance(getattr(op, "scalar_op", None), ps.Mul)
        if is_product:
            yield from (other for other in node.inputs if other is not tensor)
        if is_product or (place == 0 and _only_moves(node)):
            yield from _factors(node.outputs[0], readers)


def _is_index(node: Any, place: int) -> bool:
    """Whether the input at this place is an index. PyTensor's versions differ in these classes."""
    name = type(node.op).__name__
    return "Subtensor" in name and place > ("IncSubtensor" in name)


def _only_moves(node: Any) -> bool:
    """Whether a node only picks, rearranges or converts the elements of its first input."""
    is_copy = isinstance(getattr(node.op, "scalar_op", None), ps.Cast | ps.Identity)
    is_view = type(node.op).__name__ == "ViewOp" or _is_index(node, 1)
    return is_copy or is_view or isinstance(node.op, DimShuffle | Reshape | SpecifyShape)
