"""Draws from Bambi, which are not quite those of the PyMC model that Bambi builds.

Bambi samples with centred covariates, but reports the intercept of the uncentred ones. It also
drops the offsets behind its random effects. So the PyMC model's graph cannot be run on its draws.
The quantile `mu` is linear in what they do hold, and Bambi can compute it. So `mu` is treated here
as one more sampled variable, and moves with the others when the draws are rescaled to give valid
intervals.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_quantile.adjustments.own_models.graphs import (
    ALL_DRAWS,
    Evaluator,
    SampledModel,
    nearly_equal,
)
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.stack import container, draws_of, groups_of


@dataclass(frozen=True, eq=False)
class SampledByBambi(SampledModel):
    """A Bambi model with its draws.

    A point holds every variable of the posterior, on its unconstrained scale. That includes the
    deterministics, such as the quantile `mu`.
    """

    # The posterior as the user has it, which may lack `mu`, or have it for other rows.
    original: xr.Dataset = field(kw_only=True)

    @classmethod
    def of(cls, model: Any, posterior: xr.Dataset) -> SampledByBambi:
        """Pair the draws with their Bambi model, or with its PyMC model if they include `mu`."""
        if not isinstance(model, pm.Model):
            if model.backend is None:
                model.build()
            # Any values for each row may come from a prediction, so they are computed afresh.
            parameters = posterior.drop_dims("__obs__", errors="ignore")
            predicted = model.predict(container({"posterior": parameters}), inplace=False)
            return cls(model.backend.model, groups_of(predicted)["posterior"], original=posterior)
        if "mu" not in posterior:
            raise ValueError(
                "Bambi has changed these draws, so its PyMC model no longer fits them. Pass the "
                "Bambi model itself as model=."
            )
        return cls(model, posterior, original=posterior)

    @cached_property
    def variables(self) -> list[Any]:
        """The model's free variables and deterministics for which the posterior has draws."""
        candidates = (*self.model.free_RVs, *self.model.deterministics)
        return [variable for variable in candidates if variable.name in self.posterior]

    @property
    def parameters(self) -> list[str]:
        """The names of the user's variables, except for those with a value for each row."""
        return [
            name
            for name in super().parameters
            if name in self.original and name != "mu" and "__obs__" not in self.original[name].dims
        ]

    def evaluator(self, tensors: Sequence[Any]) -> Evaluator:
        """A function that yields the values of these tensors at each of some points."""
        function = self.function_of_variables(list(tensors), mode="FAST_COMPILE")

        def evaluate(points: Array, _: Any) -> Iterator[list[Array]]:
            return (function(*draw) for draw in zip(*self._constrained(points), strict=True))

        return evaluate

    def variables_at(self, points: Array) -> dict[str, Array]:
        """The draws at moved points, by name. A variable of a prediction's rows is left out."""
        names = [variable.name for variable in self.variables]
        return {
            name: values
            for name, values in zip(names, self._constrained(points), strict=True)
            if name in self.original
            and nearly_equal(draws_of(self.original, name)[0], self.draws(name)[0])
        }

    def _constrained(self, points: Array) -> list[Array]:
        """Each variable's values at these points, taken back from the unconstrained scale."""
        values = self.split(points, ALL_DRAWS)
        for position, variable in enumerate(self.variables):
            transform = self.model.rvs_to_transforms.get(variable)
            if transform:
                constrained = transform.backward(values[position], *variable.owner.inputs)
                values[position] = np.asarray(self.value_of(constrained))
        return values


def is_from_bambi(posterior: xr.Dataset) -> bool:
    return bool(posterior.attrs.get("modeling_interface") == "bambi")
