"""A PyMC prior, seen as a normal distribution of the coefficients given its other variables.

A horseshoe, a hierarchy and a random walk across levels all have the form

    coefficients = offset(h) + loadings @ deviations,    deviations = scale(h) * z,

where the matrix `loadings` is fixed, and the m entries of z are standard normal or flat. The H
other variables h are called *outer*. A prior such as a half-normal has outer variables alone.

The form is the same whether the user wrote `pm.Normal("beta", 0, s)` or `s * pm.Normal("z")`, so
a sampler that works with it need not care. It is found by trial at random points.

A *standard point* (D,) consists of z and h, and `standard.py` relates it to the model's own
variables. In shapes, N counts points and c the prior's coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.models.priors.batches import PYTENSOR_LOCK
from pymc_quantile.models.priors.model import PriorModel
from pymc_quantile.models.priors.standard import StandardGraph

TRIAL_POINTS = 6  # The form of the prior is tested at this many random points.
# Two numbers count as equal within this share of their size, which allows for single precision.
TRIAL_TOLERANCE = 1e-5


class GivenOuter(NamedTuple):
    """What N values of the outer variables imply."""

    offset: Array  # (N, c)
    scale: Array  # (N, m): but for its sign, a deviation's SD, or the unit of a flat one
    log_factors: Array  # (N, T): the log prior of the outer variables, as a sum of T factors


@dataclass(frozen=True, eq=False)
class ConditionallyNormal:
    """The split of a prior's variables into normal ones and outer ones."""

    prior: PriorModel
    graph: StandardGraph
    is_normal: Array  # (D,): the entries of a point that are z
    loadings: Array  # (c, m)
    reference_slopes: Array  # (m,): the `slopes` of the graph, where each scale is one

    @property
    def initial_outer(self) -> Array:
        """PyMC's own starting value (H,) of the outer variables."""
        return self.graph.initial[~self.is_normal]

    @cached_property
    def is_flat(self) -> Array:
        """A mask (m,) of the deviations whose prior is flat."""
        return self.graph.is_flat[self.is_normal]

    def given(self, outer: Array) -> GivenOuter:
        """The distribution of the coefficients, given values (N, H) of the outer variables."""
        standard = np.zeros((len(outer), len(self.is_normal)))
        standard[:, ~self.is_normal] = outer
        offset, slopes, log_factors = self.graph.at(standard)
        # A variable that no coefficient depends on keeps its own scale.
        is_used = self.reference_slopes != 0
        scale = np.ones((len(outer), len(is_used)))
        np.divide(slopes[:, self.is_normal], self.reference_slopes, scale, where=is_used)
        return GivenOuter(
            offset, scale, log_factors[:, ~self.is_normal[self.graph.owner_of_factor]]
        )

    def log_factors(self, given: GivenOuter, deviations: Array) -> Array:
        """The log prior of the outer variables and the deviations, as factors (N, T + m).

        It leaves out the model's potentials and observed variables.
        """
        squares = np.where(self.is_flat, 0, (deviations / given.scale) ** 2)
        return np.hstack([given.log_factors, -np.log(np.abs(given.scale)) - squares / 2])

    def log_potentials(self, outer: Array, given: GivenOuter, deviations: Array) -> Array:
        """The rest (N,) of the log prior, from any potentials and observed variables."""
        if self.graph.potentials is None:
            return np.zeros(len(outer))
        return self.graph.potentials(self.standard(outer, given, deviations))[0][:, 0]

    def standard(self, outer: Array, given: GivenOuter, deviations: Array) -> Array:
        """The standard points (N, D), from the outer variables and the deviations."""
        standard = np.empty((len(outer), len(self.is_normal)))
        standard[:, ~self.is_normal] = outer
        standard[:, self.is_normal] = deviations / given.scale
        return standard

    @cached_property
    def is_confined(self) -> bool:
        """Whether the prior fixes some sum of coefficients, as it does if levels share a slope."""
        points = self.graph.random_points(2 * len(self.loadings) + TRIAL_POINTS)
        coefficients = self.graph.at(points).coefficients
        changes = np.nan_to_num(coefficients - coefficients[0])
        scaled = changes / np.abs(changes).max(axis=0).clip(1e-300)
        return bool(np.linalg.matrix_rank(scaled, rtol=1e-10) < len(self.loadings))

    @property
    def allows_anything(self) -> bool:
        """Whether the prior is sure to allow all values of the coefficients, as a normal does."""
        return not (self.shifts.any() or self.graph.potentials or self.is_confined)

    @property
    def shifts(self) -> Array:
        """A mask (H,) of the outer variables that move the offset. The others only set SDs."""
        return self._dependence[0]

    @property
    def bound_counts(self) -> Array:
        """How many fixed bounds (H,) each outer variable has on its own scale: 0, 1 or 2."""
        counts = np.zeros(len(self.is_normal), int)
        model = self.prior.model
        for name, lower, upper, _ in self.prior.bounds:
            entries = self.graph.variable_of_entry == model.free_RVs.index(model[name])
            counts[entries] = np.isfinite(lower).all() * 1 + np.isfinite(upper).all()
        return counts[~self.is_normal]

    @property
    def touches(self) -> Array:
        """A mask (H, T + m) of the `log_factors` that each outer variable enters."""
        return self._dependence[1]

    @cached_property
    def _dependence(self) -> tuple[Array, Array]:
        """Find `shifts` and `touches`, by changing one outer variable at a time."""
        rng = fixed_rng()
        shifts = []
        touches = []
        for point in self.graph.random_points(TRIAL_POINTS):
            outer = point[~self.is_normal]
            changes = np.diag(rng.normal(size=len(outer)))
            given = self.given(np.vstack([outer, outer + changes]))
            deviations = given.scale[:1] * rng.normal(size=len(self.is_flat))
            factors = self.log_factors(given, deviations)
            shifts.append((given.offset[1:] != given.offset[0]).any(axis=1))
            touches.append(factors[1:] != factors[0])
        return np.any(shifts, axis=0), np.any(touches, axis=0)


@lru_cache(16)  # The refits of one template share their prior, and so its split.
@np.errstate(all="ignore")
def conditionally_normal(prior: PriorModel) -> ConditionallyNormal:
    """Split a prior. Each candidate in turn joins z, if the prior keeps its form with it."""
    with PYTENSOR_LOCK:
        graph = StandardGraph(prior)
    split = _with_normal(prior, graph, np.zeros_like(graph.is_candidate))
    for variable in np.unique(graph.variable_of_entry[graph.is_candidate])[::-1]:
        trial = _with_normal(prior, graph, split.is_normal | (graph.variable_of_entry == variable))
        if _has_the_form(trial):
            split = trial
    return split


def _with_normal(prior: PriorModel, graph: StandardGraph, is_normal: Array) -> ConditionallyNormal:
    """The split with these entries as z. Its loadings are measured at the first trial point."""
    origin = np.where(is_normal, 0, graph.random_points(1)[0])
    values = graph.at(np.vstack([origin, origin + np.eye(len(origin))[is_normal]]))
    loadings = (values.coefficients[1:] - values.coefficients[0]).T
    slopes = values.slopes[0, is_normal]
    return ConditionallyNormal(prior, graph, is_normal, loadings, slopes)


def _has_the_form(split: ConditionallyNormal) -> bool:
    """Whether the split reproduces the prior's coefficients at every trial point."""
    points = split.graph.random_points(TRIAL_POINTS)
    given = split.given(points[:, ~split.is_normal])
    deviations = given.scale * points[:, split.is_normal]
    errors = given.offset + deviations @ split.loadings.T - split.graph.at(points).coefficients
    sizes = np.abs(given.offset) + np.abs(deviations) @ np.abs(split.loadings.T)
    return bool((np.abs(errors) <= TRIAL_TOLERANCE * sizes).all())
