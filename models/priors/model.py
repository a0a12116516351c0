"""`PriorModel`: a prior that is written in PyMC, held as a small PyMC model with no data.

The model has the coords "tau" and "term", and some free variables. They give the coefficients of k
of the p terms, at each of L quantile levels. The other terms have a flat prior. Since the model has
no data, the refits of a cross-validation or a bootstrap all share it.

A *point* (D,) has the free variables on the unconstrained scale on which PyMC samples them,
flattened and joined. Their *values* are the same variables on their own scale, as a user sees them.
In shapes, N counts points, and c = L k counts the coefficients that have this prior.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_quantile.engine.arrays import Array
from pymc_quantile.models.contract.bounds import Bounds, bounds_behind
from pymc_quantile.models.priors.batches import PYTENSOR_LOCK, BatchFunction, constant_value

# A variable that only repeats some coefficients of beta has this attribute, so that a summary by
# term can leave it out.
REPEATS_BETA = "repeats_beta"


class TermBlock(NamedTuple):
    """The coefficients of some terms, as a tensor that has a row for each level."""

    terms: tuple[str, ...]
    tensor: Any


@dataclass(frozen=True, eq=False)
class PriorModel:
    """A PyMC model of some terms' coefficients."""

    # This adds the prior's variables to the current model, and returns its coefficients.
    add_variables: Callable[[], list[TermBlock]]
    model: pm.Model  # A model that has those variables alone.
    blocks: list[TermBlock]

    @classmethod
    def of(
        cls, add_variables: Callable[[], list[TermBlock]], tau: Array, terms: Sequence[str]
    ) -> PriorModel:
        """Build the prior's own model, for these levels and terms."""
        with PYTENSOR_LOCK, pm.Model(coords={"tau": tau, "term": list(terms)}, model=None) as model:
            return cls(add_variables, model, add_variables())

    # What the prior is on.

    @property
    def terms(self) -> list[str]:
        """The k terms that have this prior, in the order of its coefficients."""
        return [term for block in self.blocks for term in block.terms]

    def selection(self, terms: Sequence[str]) -> Array:
        """The matrix (c, L p) that picks this prior's coefficients from those of all the terms."""
        columns = [list(terms).index(term) for term in self.terms]
        return np.kron(np.eye(len(self.model.coords["tau"] or ())), np.eye(len(terms))[columns])

    @cached_property
    def coefficients(self) -> Any:
        """The coefficients as one tensor (c,), level after level."""
        return coefficients_of_blocks(self.blocks).ravel()

    @property
    def hyperparameters(self) -> list[str]:
        """The names of the model's variables and deterministics, other than the coefficients."""
        coefficients = [block.tensor for block in self.blocks]
        variables = self.model.free_RVs + self.model.deterministics
        return [variable.name for variable in variables if variable not in coefficients]

    @property
    def is_density(self) -> bool:
        """Whether the coefficients are the only variables, so that they have a density."""
        return self.model.free_RVs == [tensor for _, tensor in self.blocks]

    @cached_property
    def bounds(self) -> tuple[Bounds, ...]:
        """The fixed bounds of the variables from which the coefficients are built."""
        with PYTENSOR_LOCK:
            return bounds_behind(self.coefficients, self.model)

    def require_unused(self, names: Sequence[str]) -> None:
        """Raise if one of the prior's variables has a name that the fit needs for its own."""
        for name in filter(self.model.named_vars.__contains__, names):
            raise ValueError(
                f"The prior makes a variable called {name!r}, a name that this fit needs. Rename "
                'it. Only the returned coefficients, of shape (tau, term), may be called "beta".'
            )

    def density_tensor(self, coefficients: Any) -> Any:
        """The log prior of a tensor (c,) of coefficients, for a prior that `is_density`."""
        by_level = coefficients.reshape((-1, len(self.terms)))
        unconstrained = {}
        start = 0
        for terms, variable in self.blocks:
            part = by_level[:, start : start + len(terms)].reshape(self._shapes[variable.name])
            value = self.model.rvs_to_values[variable]
            forward = self._forward(variable, part).astype(value.dtype)
            unconstrained[value] = value.type.filter_variable(forward)
            start += len(terms)
        total: Any = clone_replace(self.model.logp(jacobian=False), unconstrained)
        return pt.where(pt.isnan(total), -np.inf, total)  # A transform gives NaN out of bounds.

    @cached_property
    def checksum(self) -> int:
        """A number that is the same for two priors with the same operations and constants."""
        checksum = 0
        for tensor in ancestors([self.coefficients, *self.model.basic_RVs, *self.model.potentials]):
            if tensor.owner:
                checksum = zlib.crc32(type(tensor.owner.op).__name__.encode(), checksum)
            elif isinstance(tensor, pt.TensorConstant):
                checksum = zlib.crc32(np.asarray(tensor.data, float).tobytes(), checksum)
        return checksum

    # The prior at many points at once.

    @cached_property
    def initial_point(self) -> dict[str, Array]:
        """PyMC's own starting value of each unconstrained variable, in the order of a point."""
        with PYTENSOR_LOCK, pytensor.config.change_flags(mode="FAST_COMPILE"):
            point = self.model.initial_point(0)
        return {value.name: point[value.name] for value in self.model.value_vars}

    def function(self, outputs: Sequence[Any]) -> BatchFunction:
        """A function of points, for tensors that are written in the unconstrained variables."""
        shapes = [values.shape for values in self.initial_point.values()]
        return BatchFunction(self.model.value_vars, shapes, outputs)

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """The log prior (N,) of the variables' values, and the coefficients (N, c), at points.

        The log prior is -inf wherever the prior rules the point out.
        """
        log_prior, coefficients = self._log_prior_and_coefficients(points)
        is_allowed = (log_prior[:, 0] < np.inf) & np.isfinite(coefficients).all(axis=1)
        is_allowed &= np.isfinite(points).all(axis=1)
        return np.where(is_allowed, log_prior[:, 0], -np.inf), coefficients

    def log_prior_of(self, coefficients: Array) -> Array:
        """The log prior (N,) of coefficients (N, c), for a prior that `is_density`."""
        return self.evaluate(self.points_of(coefficients))[0]

    def log_density(self, points: Array) -> Array:
        """The log prior (N,) of the points themselves, which is what a PyMC sampler records."""
        return self._log_density(points)[0][:, 0]

    def values_at(self, points: Array) -> dict[str, Array]:
        """The values (N, ...) of every free variable and deterministic, by name."""
        outputs = zip(self._shapes.items(), self._values(points), strict=True)
        return {name: flat.reshape(len(points), *shape) for (name, shape), flat in outputs}

    def points_at(self, values: Mapping[str, Array]) -> Array:
        """The points (N, D) at which the free variables have these values. Out of bounds is NaN."""
        by_variable = [values[variable.name] for variable in self.model.free_RVs]
        joined = np.hstack([part.reshape(len(part), -1) for part in by_variable])
        return np.hstack(self._unconstrained(joined))

    def points_of(self, coefficients: Array) -> Array:
        """The points (N, D) that give these coefficients (N, c), for a prior that `is_density`."""
        by_level = coefficients.reshape(len(coefficients), -1, len(self.terms))
        ends = np.cumsum([len(block.terms) for block in self.blocks])[:-1]
        parts = zip(self.blocks, np.split(by_level, ends, axis=2), strict=True)
        return self.points_at({block.tensor.name: part for block, part in parts})

    @cached_property
    def _log_prior_and_coefficients(self) -> BatchFunction:
        (coefficients,) = self.model.replace_rvs_by_values([self.coefficients])
        return self.function([self.model.logp(jacobian=False), coefficients])

    @cached_property
    def _log_density(self) -> BatchFunction:
        return self.function([self.model.logp()])

    @cached_property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each free variable and deterministic, by name."""
        variables = self.model.free_RVs + self.model.deterministics
        return {variable.name: tuple(constant_value(variable.shape)) for variable in variables}

    @cached_property
    def _values(self) -> BatchFunction:
        variables = [self.model[name] for name in self._shapes]
        return self.function(self.model.replace_rvs_by_values(variables))

    @cached_property
    def _unconstrained(self) -> BatchFunction:
        free = self.model.free_RVs
        outputs = [self._forward(variable, variable) for variable in free]
        values = {variable: variable.type() for variable in free}
        shapes = [self._shapes[variable.name] for variable in free]
        return BatchFunction(list(values.values()), shapes, clone_replace(outputs, values))

    def _forward(self, variable: Any, value: Any) -> Any:
        """A tensor of a variable's values, taken to its unconstrained scale."""
        transform = self.model.rvs_to_transforms.get(variable)
        # The transform may read its bounds from the variable's inputs.
        return transform.forward(value, *variable.owner.inputs) if transform else value


@cache
def flat_stand_in() -> PriorModel:
    """A flat prior on one coefficient, for a sampler that needs some `PriorModel`."""
    return PriorModel.of(
        lambda: [TermBlock(("any",), pm.Flat("any", dims="tau"))], np.zeros(1), ["any"]
    )


def coefficients_of_blocks(blocks: Sequence[TermBlock]) -> Any:
    """The coefficients of all the blocks, as one tensor (L, k)."""
    matrices = [tensor[:, None] if tensor.ndim == 1 else tensor for _, tensor in blocks]
    return pt.concatenate(matrices, axis=1) if len(matrices) > 1 else matrices[0]
