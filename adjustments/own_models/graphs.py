"""A model's tensors at each of its draws, and the draws on their unconstrained scale."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import clone_replace
from pytensor.scalar import Cast

from pymc_quantile.engine.arrays import Array, require_finite
from pymc_quantile.engine.stack import draws_of
from pymc_quantile.engine.wording import listing

MOST_HALVINGS = 10

ALL = slice(None)
MISFITS = ValueError, IndexError, AssertionError  # What a graph raises if its data's sizes differ.

# From points (k, D), and which draws lend them any discrete variables, to each point's values.
Evaluate = Callable[[Array, Any], Iterator[list[Array]]]


@dataclass(frozen=True, eq=False)
class SampledModel:
    """A model with the posterior that it gave, and the data that it then held.

    Without that data, it has the model's present data. A point is a draw's continuous variables,
    unconstrained and side by side.
    """

    model: pm.Model
    posterior: xr.Dataset
    constant_data: xr.Dataset = field(default_factory=xr.Dataset)
    observed_data: xr.Dataset = field(default_factory=xr.Dataset)

    @cached_property
    def variables(self) -> list[Any]:
        """Those whose draws settle everything else."""
        if absent := [v.name for v in self.model.free_RVs if v.name not in self.posterior]:
            raise ValueError(
                f"The posterior lacks the model's variables {listing(absent)}. Pass the model that "
                "was sampled, and keep all of its free variables in the draws."
            )
        return list(self.model.free_RVs)

    @cached_property
    def points(self) -> Array:
        """Shape (N, D)."""
        columns = [v.reshape(len(v), -1) for v in self._values if v.dtype.kind == "f"]
        points = np.hstack([np.empty((len(self._values[0]), 0)), *columns])
        require_finite(points, "The posterior, on the model's unconstrained scale,")
        return points

    @property
    def parameters(self) -> list[str]:
        """The names in the posterior from which a prediction follows."""
        return [variable.name for variable in self.variables]

    def has_density(self, log_density: Array) -> bool:
        """Whether the draws' own (N,) is this model's, but for a constant."""
        some = slice(None, None, 1 + len(log_density) // 50)
        with suppress(*MISFITS):
            found = np.ravel(list(self._compiled([self._log_density])(self.points[some], some)))
            return bool(np.std(log_density[some] - found) < 0.05 * log_density.std())
        return False

    def value_of(self, data: Any) -> Any:
        """Of an array, or of a tensor that has no random part."""
        if not isinstance(data, pt.Variable):
            return data
        return self._as_sampled([data])[0].eval(mode="FAST_COMPILE")

    def evaluator(self, tensors: Sequence[Any]) -> Evaluate:
        return self._compiled(self.model.replace_rvs_by_values(list(tensors)))

    def function_of_variables(self, outputs: list[Any], **options: Any) -> Any:
        """Of their own values, not unconstrained. The options are those of `pytensor.function`."""
        inputs = {variable: variable.type() for variable in self.variables}
        observed = {v: self.model.rvs_to_values[v] for v in self.model.observed_RVs}
        outputs = self._as_sampled(clone_replace(outputs, inputs | observed))
        return _function(list(inputs.values()), outputs, **options)

    def at_draws(self, tensors: Sequence[Any]) -> Callable[[Any], list[Array]]:
        """From a choice of d draws to each tensor's values there, with shapes (d, ...)."""
        function = self.function_of_variables([pt.as_tensor_variable(each) for each in tensors])
        draws = [self.draws(variable.name) for variable in self.variables]

        def at(some: Any) -> list[Array]:
            found = [function(*draw) for draw in zip(*(own[some] for own in draws), strict=True)]
            return [np.array(values, float) for values in zip(*found, strict=True)]

        return at

    def variables_at(self, points: Array) -> dict[str, Array]:
        """Draws (N, ...) at moved points, of as much of the posterior as the model accounts for.

        A move that leaves the model's support is cut short.
        """
        model, values = self.model, self.model.value_vars
        named = [
            *self.variables,
            *model.deterministics,
            *(v for v in values if v.name.endswith("__")),
        ]
        named = [variable for variable in named if variable.name in self.posterior]
        evaluate = self._compiled([self._log_density, *model.replace_rvs_by_values(named)])
        found = list(evaluate(points, ALL))
        for halving in range(1, MOST_HALVINGS + 1):
            if not (outside := np.flatnonzero([not np.isfinite(each[0]) for each in found])).size:
                break
            share = 0.5**halving if halving < MOST_HALVINGS else 0
            nearer = self.points + share * (points - self.points)
            for number, own in zip(outside, evaluate(nearer[outside], outside), strict=True):
                found[number] = own
        (_, *columns), (_, *first) = zip(*found, strict=True), next(evaluate(self.points[:1], [0]))
        moved = {v.name: np.array(column) for v, column in zip(named, columns, strict=True)}
        for variable, value in zip(named, first, strict=True):
            if variable in model.deterministics and not alike(value, self.draws(variable.name)[0]):
                del moved[variable.name]
                moved |= self._at_present_data(variable, moved)
        return moved

    def _at_present_data(self, variable: Any, moved: dict[str, Array]) -> dict[str, Array]:
        """The moved draws of a deterministic, if the posterior has it for the model's new rows."""
        present, names = SampledModel(self.model, self.posterior), [v.name for v in self.variables]
        function = present.function_of_variables([variable])
        with suppress(*MISFITS):
            (first,) = function(*(self.draws(name)[0] for name in names))
            if alike(first, self.draws(variable.name)[0]):
                draws = zip(*(moved[name] for name in names), strict=True)
                return {variable.name: np.array([function(*draw)[0] for draw in draws])}
        return {}

    def draws(self, name: str) -> Array:
        """Shape (N, ...)."""
        return draws_of(self.posterior, name)

    @cached_property
    def _log_density(self) -> Any:
        """After a prediction, PyMC 5 lists each observed variable twice, and `logp()` fails."""
        return self.model.logp(list(dict.fromkeys(self.model.basic_RVs + self.model.potentials)))

    @cached_property
    def _values(self) -> list[Array]:
        """Each variable's draws, as the sampler saw them."""
        outputs = []
        for variable in self.variables:
            transform = self.model.rvs_to_transforms.get(variable)
            inputs = variable.owner.inputs  # Its bounds may be among them.
            outputs.append(transform.forward(variable, *inputs) if transform else variable)
        forward = self.function_of_variables(outputs, mode="FAST_COMPILE")
        draws = zip(*(self.draws(variable.name) for variable in self.variables), strict=True)
        with np.errstate(all="ignore"):
            found = [forward(*draw) for draw in draws]
        return [np.array(values) for values in zip(*found, strict=True)]

    def _compiled(self, outputs: list[Any]) -> Evaluate:
        inputs = [self.model.rvs_to_values[variable] for variable in self.variables]
        function = _function(inputs, self._as_sampled(outputs))

        def evaluate(points: Array, draws: Any) -> Iterator[list[Array]]:
            for values in zip(*self.split(points, draws), strict=True):
                with np.errstate(all="ignore"):
                    found = function(*values)
                yield found

        return evaluate

    def split(self, points: Array, draws: Any) -> list[Array]:
        """Into each variable's values. A discrete one has those of the `draws`."""
        parts, start = [], 0
        for values in self._values:
            if values.dtype.kind != "f":
                parts.append(values[draws])
                continue
            own = points[:, start : start + values[0].size]
            parts.append(own.reshape(len(points), *values.shape[1:]))
            start += own.shape[1]
        return parts

    def _as_sampled(self, outputs: list[Any]) -> list[Any]:
        """`pm.set_data` may have changed the model's data since."""
        model = self.model
        then: dict[Any, Any] = {}
        for data in (self.constant_data, self.observed_data):
            then |= {
                model.dim_lengths[k]: n for k, n in data.sizes.items() if k in model.dim_lengths
            }
        then |= {
            v: self.constant_data[v.name] for v in model.data_vars if v.name in self.constant_data
        }
        for variable in model.observed_RVs:
            if variable.name in self.observed_data:
                then[_uncast(model.rvs_to_values[variable])] = self.observed_data[variable.name]

        earlier = {}
        for data, given in then.items():
            values = np.asarray(given).astype(data.dtype)
            values = values if data.ndim else values.reshape(())
            if not isinstance(data, pt.TensorConstant) and not np.array_equal(values, _now(data)):
                earlier[data] = data.type.filter_variable(pt.constant(values))
        return list(clone_replace(outputs, earlier)) if earlier else outputs


def alike(first: Array, second: Array) -> bool:
    """Whether they differ by no more than single precision could explain."""
    slack = 1e-5 * np.abs(np.nan_to_num(second * 1.0, posinf=0, neginf=0)).max(initial=0)
    return first.shape == second.shape and np.allclose(first, second, 0, slack, equal_nan=True)


def _now(data: Any) -> Array:
    return data.get_value(borrow=True) if data.owner is None else data.eval(mode="FAST_COMPILE")


def _uncast(value: Any) -> Any:
    is_cast = value.owner and isinstance(getattr(value.owner.op, "scalar_op", None), Cast)
    return value.owner.inputs[0] if is_cast else value


def _function(inputs: list[Any], outputs: list[Any], **options: Any) -> Any:
    options |= {"on_unused_input": "ignore", "allow_input_downcast": True}
    return pm.pytensorf.compile(inputs, outputs, **options)
