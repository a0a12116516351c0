"""A model's tensors at each of its draws, and the draws on their unconstrained scale."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import clone_replace

from pymc_quantile.engine.arrays import Array, require_finite
from pymc_quantile.engine.wording import listing

MOST_HALVINGS = 10

ALL = slice(None)

# From points (k, D), and which draws lend them any discrete variables, to each point's values.
Evaluate = Callable[[Array, Any], Iterator[list[Array]]]


@dataclass(frozen=True, eq=False)
class SampledModel:
    """A model with the posterior that it gave, and the data that it then held.

    A point is a draw's continuous variables, unconstrained and side by side.
    """

    model: pm.Model
    posterior: xr.Dataset
    constant_data: xr.Dataset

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

    def value_of(self, data: Any) -> Any:
        """Of an array, or of a tensor that has no random part."""
        if not isinstance(data, pt.Variable):
            return data
        return self._as_sampled([data])[0].eval(mode="FAST_COMPILE")

    def evaluator(self, tensors: Sequence[Any]) -> Evaluate:
        return self._compiled(self.model.replace_rvs_by_values(list(tensors)))

    def function_of_variables(self, outputs: list[Any]) -> Any:
        """Of their own values, not unconstrained. It is not compiled, so it suits a small graph."""
        effects_on_design = {variable: variable.type() for variable in self.variables}
        outputs = self._as_sampled(clone_replace(outputs, effects_on_design))
        return _function(list(effects_on_design.values()), outputs, mode="FAST_COMPILE")

    def posterior_at(self, points: Array) -> xr.Dataset:
        """The posterior at moved points. A move that leaves the model's support is cut short."""
        named = [
            v for v in (*self.variables, *self.model.deterministics) if v.name in self.posterior
        ]
        evaluate = self._compiled([self.model.logp(), *self.model.replace_rvs_by_values(named)])
        found = list(evaluate(points, ALL))
        for halving in range(1, MOST_HALVINGS + 1):
            if not (outside := np.flatnonzero([not np.isfinite(each[0]) for each in found])).size:
                break
            share = 0.5**halving if halving < MOST_HALVINGS else 0
            nearer = self.points + share * (points - self.points)
            for number, values in zip(outside, evaluate(nearer[outside], outside), strict=True):
                found[number] = values
        _, *columns = zip(*found, strict=True)
        return self.with_draws({v.name: np.array(c) for v, c in zip(named, columns, strict=True)})

    def draws(self, name: str) -> Array:
        """Shape (N, ...)."""
        return np.concatenate(self.posterior[name].transpose("chain", "draw", ...).values)

    def with_draws(self, draws: dict[str, Array]) -> xr.Dataset:
        result = self.posterior.copy()
        for name, values in draws.items():
            old = self.posterior[name].transpose("chain", "draw", ...)
            new = old.copy(data=values.reshape(old.shape).astype(old.dtype))
            result[name] = new.transpose(*self.posterior[name].dims)
        return result

    @cached_property
    def _values(self) -> list[Array]:
        """Each variable's draws, as the sampler saw them."""
        outputs = []
        for variable in self.variables:
            transform = self.model.rvs_to_transforms.get(variable)
            inputs = variable.owner.inputs  # Its bounds may be among them.
            outputs.append(transform.forward(variable, *inputs) if transform else variable)
        forward = self.function_of_variables(outputs)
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
        earlier = {}
        for data in self.model.data_vars:
            if hasattr(data, "get_value") and data.name in self.constant_data:
                values = self.constant_data[data.name].values.astype(data.dtype)
                values = values if data.ndim else values.reshape(())
                if not np.array_equal(values, data.get_value(borrow=True)):
                    earlier[data] = data.type.filter_variable(pt.constant(values))
        return list(clone_replace(outputs, earlier)) if earlier else outputs


def _function(inputs: list[Any], outputs: list[Any], **options: Any) -> Any:
    options |= {"on_unused_input": "ignore", "allow_input_downcast": True}
    return pm.pytensorf.compile(inputs, outputs, **options)
