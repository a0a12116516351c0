"""Evaluating a PyMC model's tensors at the draws of its posterior, or at draws that were moved.

There are N draws. A "point" is one draw's continuous variables, transformed to the unconstrained
scale on which they were sampled, and joined into a vector of D values. Points can be moved freely.
Discrete variables are no part of a point, and keep the values that they had in some draw.

`pm.set_data` may have changed the model's data since it was sampled. Where the earlier data is
known, it takes the place of the present data in every graph.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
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

from pymc_quantile.adjustments.support import allowed_shares
from pymc_quantile.engine.arrays import Array, require_finite
from pymc_quantile.engine.stack import draws_of
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.contract.dims import without_names
from pymc_quantile.models.contract.potential import named_links

ALL_DRAWS = slice(None)
# A graph raises one of these if the sizes of its data do not match.
SHAPE_ERRORS = ValueError, IndexError, AssertionError

# An evaluator takes k points (k, D), and an index of the k draws that lend them the values of any
# discrete variables. For each point, it yields a list with the value of each of its tensors.
Evaluator = Callable[[Array, Any], Iterator[list[Array]]]


@dataclass(frozen=True, eq=False)
class SampledModel:
    """A PyMC model, with the posterior that it gave and the data that it held at the time.

    If `constant_data` and `observed_data` are left out, the model's present data is used.
    """

    model: pm.Model
    posterior: xr.Dataset
    constant_data: xr.Dataset = field(default_factory=xr.Dataset)
    observed_data: xr.Dataset = field(default_factory=xr.Dataset)

    @cached_property
    def variables(self) -> list[Any]:
        """The model's free variables, whose draws determine all of its other tensors."""
        free = list(self.model.free_RVs)
        absent = [variable.name for variable in free if variable.name not in self.posterior]
        if absent:
            raise ValueError(
                f"The posterior lacks the model's variables {listing(absent)}. Pass the model that "
                "was sampled, and keep all of its free variables in the draws."
            )
        return free

    @property
    def parameters(self) -> list[str]:
        """The names of the posterior's variables from which a prediction follows."""
        return [variable.name for variable in self.variables]

    def draws(self, name: str) -> Array:
        """The draws of one variable, with the chains end to end. Shape (N, ...)."""
        return draws_of(self.posterior, name)

    # Tensors at the posterior's own draws.

    def value_of(self, data: Any) -> Any:
        """The value of a tensor that has no random part. Anything else is returned as it is."""
        if not isinstance(data, pt.Variable):
            return data
        return self._with_sampled_data([data])[0].eval(mode="FAST_COMPILE")

    def function_of_variables(self, outputs: list[Any], **options: Any) -> Any:
        """Compile the `outputs` as a function of the variables, each on its natural scale.

        The options are those of `pytensor.function`.
        """
        inputs = {variable: variable.type() for variable in self.variables}
        observed = {rv: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}
        outputs = self._with_sampled_data(clone_replace(outputs, inputs | observed))
        return _compile(list(inputs.values()), outputs, **options)

    def at_draws(self, tensors: Sequence[Any]) -> Callable[[Any], list[Array]]:
        """A function that takes an index of k draws, and gives each tensor's values (k, ...)."""
        function = self.function_of_variables(
            [pt.as_tensor_variable(without_names(item)) for item in tensors]
        )
        all_draws = [self.draws(variable.name) for variable in self.variables]

        def evaluate(index: Any) -> list[Array]:
            chosen = [draws[index] for draws in all_draws]
            by_draw = [function(*draw) for draw in zip(*chosen, strict=True)]
            return [np.array(values, float) for values in zip(*by_draw, strict=True)]

        return evaluate

    def matches_log_density(self, log_density: Array) -> bool:
        """Whether the log density (N,) that the sampler recorded is this model's, up to a constant.

        About 50 evenly spaced draws are compared.
        """
        thinned = slice(None, None, 1 + len(log_density) // 50)
        with suppress(*SHAPE_ERRORS):
            evaluate = self._evaluator_of_values([self._log_density])
            computed = np.ravel(list(evaluate(self.points[thinned], thinned)))
            return bool(np.std(log_density[thinned] - computed) < 0.05 * log_density.std())
        return False

    # Points, and tensors at any points.

    @cached_property
    def points(self) -> Array:
        """The posterior's own draws as points. Shape (N, D)."""
        count = len(self._unconstrained[0])
        continuous = [draws for draws in self._unconstrained if draws.dtype.kind == "f"]
        columns = [draws.reshape(count, -1) for draws in continuous]
        points = np.hstack([np.empty((count, 0)), *columns])  # There may be no columns at all.
        require_finite(points, "The posterior, on the model's unconstrained scale,")
        return points

    def split(self, points: Array, draws: Any) -> list[Array]:
        """Split k points into each variable's unconstrained values, of shape (k, ...).

        A discrete variable takes its values from the k draws that the index `draws` picks.
        """
        parts = []
        start = 0
        for values in self._unconstrained:
            if values.dtype.kind != "f":
                parts.append(values[draws])
                continue
            columns = points[:, start : start + values[0].size]
            parts.append(columns.reshape(len(points), *values.shape[1:]))
            start += columns.shape[1]
        return parts

    def evaluator(self, tensors: Sequence[Any]) -> Evaluator:
        """A function that yields the values of these tensors at each of some points."""
        return self._evaluator_of_values(self.model.replace_rvs_by_values(list(tensors)))

    def variables_at(self, points: Array) -> dict[str, Array]:
        """The posterior's variables at N moved points, as far as the model accounts for them.

        Each has shape (N, ...). A move that leaves the model's support is cut short.
        """
        model = self.model
        # PyMC gives such names as "b_log__" to the unconstrained forms of its variables.
        transformed = [value for value in model.value_vars if value.name.endswith("__")]
        candidates = [*self.variables, *model.deterministics, *transformed]
        variables = [variable for variable in candidates if variable.name in self.posterior]
        outputs = [self._log_prior, *model.replace_rvs_by_values(variables)]
        evaluate = self._evaluator_of_values(outputs)

        _, *by_variable = zip(*self._within_support(evaluate, points), strict=True)
        moved = {
            variable.name: np.array(values)
            for variable, values in zip(variables, by_variable, strict=True)
        }
        # A deterministic whose first draw cannot be reproduced was computed from other data.
        _, *at_first_draw = next(evaluate(self.points[:1], [0]))
        for variable, value in zip(variables, at_first_draw, strict=True):
            is_deterministic = variable in model.deterministics
            if is_deterministic and not nearly_equal(value, self.draws(variable.name)[0]):
                del moved[variable.name]
                moved |= self._at_present_data(variable, moved)
        return moved

    def _within_support(self, evaluate: Evaluator, points: Array) -> list[list[Array]]:
        """Evaluate N moved points, with each move cut short where it leaves the model's support.

        The first of the evaluator's outputs must be finite in the support alone.
        """
        moves = points - self.points
        results: dict[int, list[Array]] = {}

        def is_inside(draws: Array, shares: Array) -> Array:
            trials = self.points[draws] + shares[:, None] * moves[draws]
            outputs = dict(zip(draws, evaluate(trials, draws), strict=True))
            inside = np.array([np.isfinite(values[0]) for values in outputs.values()])
            results.update({draw: outputs[draw] for draw in draws[inside]})
            return inside

        unmoved = np.flatnonzero(allowed_shares(is_inside, len(points)) == 0)
        results.update(zip(unmoved, evaluate(self.points[unmoved], unmoved), strict=True))
        return [results[draw] for draw in range(len(points))]

    def _at_present_data(self, variable: Any, moved: dict[str, Array]) -> dict[str, Array]:
        """A deterministic's draws, by its name, from the `moved` variables and the present data.

        The result is empty unless the posterior's own draws of it are for that data too.
        """
        names = [free.name for free in self.variables]
        function = SampledModel(self.model, self.posterior).function_of_variables([variable])
        with suppress(*SHAPE_ERRORS):
            (at_first_draw,) = function(*(self.draws(name)[0] for name in names))
            if nearly_equal(at_first_draw, self.draws(variable.name)[0]):
                draws = zip(*(moved[name] for name in names), strict=True)
                return {variable.name: np.array([function(*draw)[0] for draw in draws])}
        return {}

    @cached_property
    def _log_density(self) -> Any:
        """The model's joint log density, as a tensor."""
        # After a prediction, PyMC 5 lists each observed variable twice, and a plain `logp()` fails.
        factors = list(dict.fromkeys(self.model.basic_RVs + self.model.potentials))
        return self.model.logp(factors)

    @cached_property
    def _log_prior(self) -> Any:
        """The log density without the linear potentials, which are slow and set no constraint."""
        return log_density_without(self.model, named_links(self.model))

    @cached_property
    def _unconstrained(self) -> list[Array]:
        """Each variable's draws (N, ...), on the scale on which the sampler saw them."""
        outputs = []
        for variable in self.variables:
            transform = self.model.rvs_to_transforms.get(variable)
            inputs = variable.owner.inputs  # The transform may read its bounds from these.
            outputs.append(transform.forward(variable, *inputs) if transform else variable)
        forward = self.function_of_variables(outputs, mode="FAST_COMPILE")
        draws = zip(*(self.draws(variable.name) for variable in self.variables), strict=True)
        with np.errstate(all="ignore"):
            by_draw = [forward(*draw) for draw in draws]
        return [np.array(values) for values in zip(*by_draw, strict=True)]

    def _evaluator_of_values(self, outputs: list[Any]) -> Evaluator:
        """An evaluator of tensors that are already written in the unconstrained value variables."""
        inputs = [self.model.rvs_to_values[variable] for variable in self.variables]
        function = _compile(inputs, self._with_sampled_data(outputs))

        def evaluate(points: Array, draws: Any) -> Iterator[list[Array]]:
            for values in zip(*self.split(points, draws), strict=True):
                with np.errstate(all="ignore"):
                    result = function(*values)
                yield result

        return evaluate

    # The data at the time of sampling.

    def _with_sampled_data(self, outputs: list[Any]) -> list[Any]:
        """The outputs, with any data that has changed since sampling put back as it was."""
        replacements = {}
        for tensor, recorded in self._recorded_data().items():
            values = np.asarray(recorded).astype(tensor.dtype)
            if not tensor.ndim:
                values = values.reshape(())
            can_change = not isinstance(tensor, pt.TensorConstant)
            if can_change and not np.array_equal(values, _present_value(tensor)):
                replacements[tensor] = tensor.type.filter_variable(pt.constant(values))
        return list(clone_replace(outputs, replacements)) if replacements else outputs

    def _recorded_data(self) -> dict[Any, Any]:
        """The recorded value of each of the model's dimension lengths, data and observations."""
        model = self.model
        recorded: dict[Any, Any] = {}
        for group in (self.constant_data, self.observed_data):
            for dim, length in group.sizes.items():
                if dim in model.dim_lengths:
                    recorded[model.dim_lengths[dim]] = length
        for variable in model.data_vars:
            if variable.name in self.constant_data:
                recorded[variable] = self.constant_data[variable.name]
        for variable in model.observed_RVs:
            if variable.name in self.observed_data:
                observations = _without_cast(model.rvs_to_values[variable])
                recorded[observations] = self.observed_data[variable.name]
        return recorded


def nearly_equal(first: Array, second: Array) -> bool:
    """Whether two arrays have one shape, and differ by no more than single precision explains."""
    largest = np.abs(np.nan_to_num(second * 1.0, posinf=0, neginf=0)).max(initial=0)
    if first.shape != second.shape:
        return False
    return np.allclose(first, second, rtol=0, atol=1e-5 * largest, equal_nan=True)


def _present_value(tensor: Any) -> Array:
    """The value that a shared variable, or a function of such variables, has now."""
    if tensor.owner is None:
        return tensor.get_value(borrow=True)
    return tensor.eval(mode="FAST_COMPILE")


def _without_cast(tensor: Any) -> Any:
    """The tensor behind any cast to another dtype, which PyMC may put around observed data."""
    is_cast = tensor.owner and isinstance(getattr(tensor.owner.op, "scalar_op", None), Cast)
    return tensor.owner.inputs[0] if is_cast else tensor


def log_density_without(model: pm.Model, left_out: Collection[str]) -> Any:
    """A model's log density as a tensor, less the potentials whose names are `left_out`."""
    potentials = [item for item in model.potentials if item.name not in left_out]
    return model.logp(list(dict.fromkeys(model.basic_RVs + potentials)))


def _compile(inputs: list[Any], outputs: list[Any], **options: Any) -> Any:
    """Compile a function that accepts unused inputs, and inputs of a wider dtype than it needs."""
    options |= {"on_unused_input": "ignore", "allow_input_downcast": True}
    return pm.pytensorf.compile(inputs, outputs, **options)
