"""Draws from Bambi, which are not quite those of its PyMC model.

It reports the intercept of uncentred terms, and drops the offsets behind group effects. So the
model's graph cannot be run on them. The quantile is linear in what they hold, and Bambi gives it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_quantile.adjustments.own_models.graphs import ALL, Evaluate, SampledModel, alike
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.stack import container, draws_of, groups_of


@dataclass(frozen=True, eq=False)
class SampledByBambi(SampledModel):
    """Every variable of the posterior is part of a point, the quantile `mu` among them."""

    given: xr.Dataset = field(kw_only=True)  # The posterior as the user has it.

    @classmethod
    def of(cls, model: Any, posterior: xr.Dataset) -> SampledByBambi:
        if not isinstance(model, pm.Model):
            if model.backend is None:
                model.build()
            bare = posterior.drop_dims("__obs__", errors="ignore")  # They may be other rows.
            predicted = model.predict(container({"posterior": bare}), inplace=False)
            return cls(model.backend.model, groups_of(predicted)["posterior"], given=posterior)
        if "mu" not in posterior:
            raise ValueError(
                "Bambi has changed these draws, so its PyMC model no longer fits them. Pass the "
                "Bambi model itself as model=."
            )
        return cls(model, posterior, given=posterior)

    @cached_property
    def variables(self) -> list[Any]:
        named = (*self.model.free_RVs, *self.model.deterministics)
        return [variable for variable in named if variable.name in self.posterior]

    @property
    def parameters(self) -> list[str]:
        given = (name for name in super().parameters if name in self.given and name != "mu")
        return [name for name in given if "__obs__" not in self.given[name].dims]

    def evaluator(self, tensors: Sequence[Any]) -> Evaluate:
        function = self.function_of_variables(list(tensors), mode="FAST_COMPILE")

        def evaluate(points: Array, _: Any) -> Iterator[list[Array]]:
            return (function(*draw) for draw in zip(*self._constrained(points), strict=True))

        return evaluate

    def variables_at(self, points: Array) -> dict[str, Array]:
        moved = zip((v.name for v in self.variables), self._constrained(points), strict=True)
        return {
            name: values
            for name, values in moved
            if name in self.given and alike(draws_of(self.given, name)[0], self.draws(name)[0])
        }

    def _constrained(self, points: Array) -> list[Array]:
        found = self.split(points, ALL)
        for number, variable in enumerate(self.variables):
            if transform := self.model.rvs_to_transforms.get(variable):
                back = transform.backward(found[number], *variable.owner.inputs)
                found[number] = np.asarray(self.value_of(back))
        return found


def is_from_bambi(posterior: xr.Dataset) -> bool:
    return bool(posterior.attrs.get("modeling_interface") == "bambi")
