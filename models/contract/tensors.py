"""Small questions about the tensors that a user gives to a potential."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise

from pymc_quantile.engine.arrays import Array
from pymc_quantile.models.contract.dims import without_names

CHANGED_DATA = (
    "The data of a linear potential of pymc-quantile has changed since it was built. To fit other "
    "rows, build the model again, or use quantile_potential, which follows pm.set_data."
)


class ReadData(NamedTuple):
    """Data tensors by the names of their arguments, and the values that were read from them."""

    tensors: dict[str, Any]
    values: dict[str, Array]

    @classmethod
    def of(cls, tensors: dict[str, Any]) -> ReadData:
        return cls(tensors, {key: np.array(current_value(data)) for key, data in tensors.items()})

    @property
    def has_changed(self) -> bool:
        """Whether `pm.set_data` has given any of the tensors other values."""
        now = ReadData.of(self.tensors).values
        return not all(np.array_equal(now[key], then, True) for key, then in self.values.items())

    def guard(self, result: Any, name: str) -> Any:
        """A tensor equal to `result`, whose evaluation raises if the data has changed."""
        conditions = []
        for key, tensor in self.tensors.items():
            now = tensor.ravel()
            then = stored(self.values[key].ravel(), f"{name}::read_{key}")
            # Both are cut to the shorter length, so that a new length gives the same message.
            conditions += [
                pt.eq(now.size, then.size),
                pt.eq(now[: then.size], then[: now.size]).all(),
            ]
        return (
            CheckAndRaise(ValueError, CHANGED_DATA)(result, *conditions) if conditions else result
        )


def current_value(data: Any) -> Any:
    """The numbers in an argument, which may be `pm.Data` or an expression of it."""
    data = without_names(data)
    return data.eval(mode="FAST_COMPILE") if isinstance(data, pt.Variable) else data


def shape_of(tensor: Any) -> tuple[int, ...]:
    """The shape of a tensor as integers. A shape that the model's dims determine is evaluated."""
    tensor = pt.as_tensor_variable(without_names(tensor))
    if None not in tensor.type.shape:
        return tuple(tensor.type.shape)
    sizes = tensor.shape.eval(mode="FAST_COMPILE", on_unused_input="ignore")
    return tuple(int(size) for size in sizes)


def is_random(value: Any, model: pm.Model) -> bool:
    """Whether `value` depends on a free variable of the model."""
    return isinstance(value, pt.Variable) and not set(ancestors([value])).isdisjoint(model.free_RVs)


def stored(values: Array, name: str) -> Any:
    """Copy an array to a shared variable, which PyTensor neither hashes nor compiles into code."""
    return pytensor.shared(np.array(values), name=name, shape=values.shape, borrow=True)
