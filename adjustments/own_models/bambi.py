"""Draws from Bambi, which are not quite those of its PyMC model.

It reports the intercept of uncentred terms, and drops the offsets behind group effects. So the
model's graph cannot be run on them. The quantile is linear in what they hold, and Bambi gives it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_quantile.adjustments.own_models.graphs import ALL, Evaluate, SampledModel
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.stack import container, groups_of


@dataclass(frozen=True, eq=False)
class SampledByBambi(SampledModel):
    """Every variable of the posterior is part of a point, the quantile `mu` among them."""

    added: tuple[str, ...] = ()  # Asked of Bambi, and not to be returned.

    @classmethod
    def of(cls, model: Any, posterior: xr.Dataset) -> SampledByBambi:
        if not isinstance(model, pm.Model):
            if model.backend is None:
                model.build()
            predicted = model.predict(container({"posterior": posterior.copy()}), inplace=False)
            whole = groups_of(predicted)["posterior"]
            added = tuple(str(name) for name in whole.data_vars if name not in posterior)
            return cls(model.backend.model, whole, xr.Dataset(), added)
        if "mu" not in posterior:
            raise ValueError(
                "Bambi has changed these draws, so its PyMC model no longer fits them. Pass the "
                "Bambi model itself as model=."
            )
        return cls(model, posterior, xr.Dataset())

    @cached_property
    def variables(self) -> list[Any]:
        named = (*self.model.free_RVs, *self.model.deterministics)
        return [variable for variable in named if variable.name in self.posterior]

    def evaluator(self, tensors: Sequence[Any]) -> Evaluate:
        function = self.function_of_variables(list(tensors))

        def evaluate(points: Array, _: Any) -> Iterator[list[Array]]:
            return (function(*draw) for draw in zip(*self._constrained(points), strict=True))

        return evaluate

    def posterior_at(self, points: Array) -> xr.Dataset:
        names = (variable.name for variable in self.variables)
        moved = self.with_draws(dict(zip(names, self._constrained(points), strict=True)))
        moved = moved.drop_vars(self.added)
        used = {dim for variable in moved.data_vars.values() for dim in variable.dims}
        return moved.drop_dims(set(moved.dims) - used)

    def _constrained(self, points: Array) -> list[Array]:
        found = self.split(points, ALL)
        for number, variable in enumerate(self.variables):
            if transform := self.model.rvs_to_transforms.get(variable):
                back = transform.backward(found[number], *variable.owner.inputs)
                found[number] = np.asarray(self.value_of(back))
        return found


def is_from_bambi(posterior: xr.Dataset) -> bool:
    return bool(posterior.attrs.get("modeling_interface") == "bambi")
