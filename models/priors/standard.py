"""A PyMC prior, rewritten so that as many of its variables as possible are standard normal.

A normal variable is its mean plus its SD times a standard normal z. So is a Laplace, Cauchy or
Student t variable, once its scale is multiplied by a random *mixing* factor (Andrews and Mallows,
1974). Those variables and the flat ones are *candidates* for the normal part of a prior, provided
that they have no transform and that only other candidates depend on them.

A *point* has all the variables of the model, on PyMC's unconstrained scale. A *standard point* (D,)
has z in place of each such variable, and the log of each mixing variance at its end. In shapes, N
counts points and c the prior's coefficients.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import CauchyRV, LaplaceRV, NormalRV, StudentTRV

from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.models.priors.batches import BatchFunction
from pymc_quantile.models.priors.model import PriorModel

MIXTURES_OF_NORMALS = LaplaceRV | CauchyRV | StudentTRV


class GraphValues(NamedTuple):
    """The tensors of a `StandardGraph` at N standard points."""

    coefficients: Array  # (N, c)
    slopes: Array  # (N, D): the gradient of a fixed, random sum of the coefficients, at candidates
    log_factors: Array  # (N, factors): the log density of every entry of every variable


class StandardGraph:
    """A prior's tensors, as functions of standard points."""

    def __init__(self, prior: PriorModel) -> None:
        model = prior.model
        candidates = _candidates(model)
        rewritten = _standardised(model, candidates)
        starts = dict(zip(model.free_RVs, prior.initial_point.values(), strict=True))
        # The variables of a standard point are the model's, and then the mixing variances.
        owners = [*model.free_RVs, *rewritten.mixed]
        shapes = [starts[variable].shape for variable in owners]
        sizes = [starts[variable].size for variable in owners]
        self.variable_of_entry = np.repeat(np.arange(len(owners)), sizes)

        def entries_of(variables: list[Any]) -> Array:
            numbers = [model.free_RVs.index(variable) for variable in variables]
            return np.isin(self.variable_of_entry, numbers)

        self.is_candidate = entries_of(candidates)
        self.is_flat = entries_of([rv for rv in candidates if isinstance(rv.owner.op, FlatRV)])
        is_unchanged = entries_of(model.free_RVs) & (self.is_flat | ~self.is_candidate)
        self.initial = is_unchanged * np.concatenate([starts[rv].ravel() for rv in owners])

        (coefficients,) = rewritten.of(model.replace_rvs_by_values([prior.coefficients]))
        weights = 1 + fixed_rng(1).random(len(prior.selection(prior.terms)))
        slopes = [
            _gradient((coefficients * weights).sum(), rewritten.inputs[model.free_RVs.index(rv)])
            for rv in candidates
        ]
        self._slope_count = len(slopes)
        outputs = [coefficients, *slopes, *rewritten.log_factors]
        self._function = BatchFunction(rewritten.inputs, shapes, outputs)
        self._from_standard = BatchFunction(
            rewritten.inputs, shapes, rewritten.of(model.value_vars)
        )
        self._to_standard = prior.function(rewritten.to_standard)
        self.potentials: BatchFunction | None = None
        if others := model.observed_RVs + model.potentials:
            log_potentials = rewritten.of([model.logp(others)])
            self.potentials = BatchFunction(rewritten.inputs, shapes, log_potentials)

        # Each factor is labelled by the first entry of its variable.
        by_variable = self._function(self.initial[None])[-len(owners) :]
        firsts = np.cumsum([0, *sizes[:-1]])
        self.owner_of_factor = np.repeat(firsts, [part.shape[1] for part in by_variable])

    def at(self, standard: Array) -> GraphValues:
        coefficients, *rest = self._function(standard)
        slopes = np.zeros(standard.shape)
        if self._slope_count:
            slopes[:, self.is_candidate] = np.hstack(rest[: self._slope_count])
        return GraphValues(coefficients, slopes, np.hstack(rest[self._slope_count :]))

    def random_points(self, count: int) -> Array:
        """Standard points near the prior's start, which are the same at every call."""
        return self.initial + fixed_rng().normal(size=(count, len(self.initial))) / 2

    def from_standard(self, standard: Array) -> Array:
        """The model's own points, from standard ones."""
        return np.hstack(self._from_standard(standard))

    def to_standard(self, points: Array) -> Array:
        """Standard points that give the model's own `points`. Their mixing factors are one."""
        standard = np.hstack(self._to_standard(points))
        return np.pad(standard, ((0, 0), (0, len(self.initial) - standard.shape[1])))


class Standardised(NamedTuple):
    """A model's graph, in terms of the variables of a standard point."""

    inputs: list[Any]  # Those variables.
    log_factors: list[Any]  # The log density of each.
    mixed: list[Any]  # The model's variables that have a mixing variance.
    values: dict[Any, Any]  # Each of the model's unconstrained variables, in terms of the inputs.
    to_standard: list[Any]  # The inputs, but for the mixing variances, in terms of those variables.

    def of(self, tensors: list[Any]) -> list[Any]:
        """Rewrite tensors of the model's unconstrained variables in terms of the inputs."""
        return [
            self.values[tensor] if tensor in self.values else clone_replace(tensor, self.values)
            for tensor in tensors
        ]


def _standardised(model: pm.Model, candidates: list[Any]) -> Standardised:
    """Rewrite each candidate in turn. A variable comes after those on which it depends."""
    inputs = [value.type() for value in model.value_vars]
    values = dict(zip(model.value_vars, inputs, strict=True))
    graph = Standardised(inputs, [], [], values, list(model.value_vars))
    mixing_factors = []
    for number, variable in enumerate(model.free_RVs):
        operation = variable.owner.op
        if variable not in candidates or isinstance(operation, FlatRV):
            graph.log_factors.extend(graph.of(model.logp([variable], sum=False)))
            continue
        value = model.rvs_to_values[variable]
        z = inputs[number]
        parameters = model.replace_rvs_by_values(operation.dist_params(variable.owner))
        graph.to_standard[number] = (value - parameters[-2]) / parameters[-1]
        *df, centre, scale = graph.of(parameters)
        # A scale that is not positive must rule the point out, as it does in PyMC.
        scale = pt.where(scale > 0, scale, np.nan)
        if isinstance(operation, MIXTURES_OF_NORMALS):
            log_variance = value.type()
            scale = scale * pt.exp(log_variance / 2)
            inputs.append(log_variance)
            graph.mixed.append(variable)
            mixing_factors.append(_log_mixing_density(operation, log_variance, *df))
        graph.log_factors.append(-(z**2) / 2)
        values[value] = value.type.filter_variable((centre + scale * z).astype(value.dtype))
    graph.log_factors.extend(mixing_factors)
    return graph


def _log_mixing_density(operation: Any, log_variance: Any, df: Any = 1.0) -> Any:
    """The log density of the log mixing variance, up to a constant.

    For a Laplace, the variance is exponential with a mean of two. For a t, its inverse is a gamma
    with the shape and the rate df / 2. A Cauchy is a t with one degree of freedom.
    """
    if isinstance(operation, LaplaceRV):
        return log_variance - pt.exp(log_variance) / 2
    half = df / 2
    return half * (pt.log(half) - log_variance - pt.exp(-log_variance)) - pt.gammaln(half)


def _candidates(model: pm.Model) -> list[Any]:
    """The model's variables that may be part of its normal part."""
    eligible = [
        variable
        for variable in model.free_RVs
        if isinstance(variable.owner.op, NormalRV | FlatRV | MIXTURES_OF_NORMALS)
        if not model.rvs_to_transforms[variable]
    ]
    others = [variable for variable in model.free_RVs if variable not in eligible]
    dfs = [
        variable.owner.op.dist_params(variable.owner)[0]
        for variable in eligible
        if isinstance(variable.owner.op, StudentTRV)
    ]
    behind_others = set(ancestors(others + dfs))
    return [variable for variable in eligible if variable not in behind_others]


def _gradient(total: Any, variable: Any) -> Any:
    """The gradient of a scalar tensor, or NaN if it has none, which fails any test of its form."""
    try:
        return pt.grad(total, variable, disconnected_inputs="ignore")
    except (NullTypeGradError, NotImplementedError):
        return variable * np.nan
