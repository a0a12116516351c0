"""Turn a PyMC model into a log density of one vector, which the samplers can take.

Each quantile likelihood in the model is a `pm.Potential` that depends on the rows only through a
*statistic*, such as the summed check loss. PyTensor would read every row to compute it. Here it
comes from the likelihood's *kernel*, a compiled version that reads only the rows near the fit, and
PyTensor evaluates the rest of the model. A potential's `Link` holds its likelihood, and the tensors
for its coefficients and its statistic.

A likelihood's *pilot* is a normal approximation to its posterior. Kernels and pilots work on gamma,
which holds the coefficients beta in an orthonormal basis of the design.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.validation import require_estimable
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.models.contract.dims import without_names
from pymc_quantile.models.contract.likelihood import Kernel, Likelihood
from pymc_quantile.models.contract.potential import Link, links_of
from pymc_quantile.samplers.search import locate, point_in_support

Point = Mapping[str, Array]


class KernelPotential(NamedTuple):
    """A quantile potential whose statistic can be computed by its kernel, without PyTensor."""

    kernel: Kernel
    likelihood: Likelihood
    to_gamma: Array
    pilot: Gaussian
    # This inverts the pilot's scale. It is None unless the likelihood levels off far from the fit.
    whitener: Array | None

    @classmethod
    def of(cls, link: Link) -> KernelPotential | None:
        """Prepare a potential's kernel, or return None if the data alone give no fit."""
        likelihood = link.likelihood
        try:
            require_estimable(likelihood.equations)
            _ = likelihood.equations.solutions.default_sigma
            pilot = likelihood.admissible(likelihood.pilot)
        except ValueError:
            # Only its prior can make this model sound, and a kernel needs a fit to sort rows by.
            return None
        whitener = np.linalg.inv(pilot.scale) if likelihood.region_width else None
        kernel = likelihood.kernel(likelihood.frames_at(pilot.mean))
        return cls(kernel, likelihood, likelihood.to_gamma, pilot, whitener)


class ModelDensity:
    """A model's log density in some variables, joined as one vector, with the others held fixed."""

    def __init__(
        self, model: pm.Model, variables: Sequence[Any], point: Point, **compile_kwargs: Any
    ) -> None:
        discrete = [v.name for v in variables if not v.dtype.startswith("float")]
        if discrete:
            raise ValueError(f"Ada-IS and DRAM sample continuous variables only, not {discrete}.")
        self.shapes = {v.name: np.shape(point[v.name]) for v in variables}
        others = [v for v in model.value_vars if v not in variables]
        self.other_names = [v.name for v in others]
        self.condition(point)

        # A potential with an offset is left to PyTensor, as is one that has no kernel.
        links = {}
        self.kernel_potentials: list[KernelPotential] = []
        for potential, link in links_of(model).items():
            prepared = KernelPotential.of(link) if link.offset is None else None
            if prepared is not None:
                links[potential] = link
                self.kernel_potentials.append(prepared)

        # In the graph of each remaining potential, the statistic is replaced by a new input.
        statistic_inputs = [link.statistic.type() for link in links.values()]
        rewritten = [
            graph_replace(potential, {link.statistic: statistic})
            for (potential, link), statistic in zip(links.items(), statistic_inputs, strict=True)
        ]
        rest = model.basic_RVs + [p for p in model.potentials if p not in links]
        total = model.logp(vars=rest) + sum(model.replace_rvs_by_values(rewritten))
        betas = model.replace_rvs_by_values([link.beta.ravel() for link in links.values()])
        graphs, vector = pm.pytensorf.join_nonshared_inputs(point, [total, *betas], list(variables))
        self._total = compile_graph(
            [vector, *others, *statistic_inputs], graphs[0], **compile_kwargs
        )

        # The betas need a compiled function only if some beta is not simply a part of the vector.
        self._beta_places = [self._beta_place(link, model) for link in links.values()]
        self._betas = None
        if any(place is None for place in self._beta_places):
            self._betas = compile_graph([vector, *others], graphs[1:], **compile_kwargs)

    def condition(self, point: Point) -> None:
        """Hold the other variables at their values in `point`."""
        self._others = [np.asarray(point[name]) for name in self.other_names]

    def ravel(self, point: Point) -> Array:
        """Join the sampled variables of a PyMC point into one vector."""
        return np.concatenate([np.ravel(point[name]) for name in self.shapes]).astype(float)

    def unravel(self, vector: Array) -> dict[str, Array]:
        """Split a vector into the sampled variables, by name."""
        return {
            name: vector[place].reshape(self.shapes[name]) for name, place in self._slices().items()
        }

    def log_density(self, point: Array) -> float:
        statistics = [
            potential.kernel.statistic(gamma)
            for potential, gamma in zip(self.kernel_potentials, self._gammas(point), strict=True)
        ]
        return self._evaluate(point, statistics)

    def locate(self, point: Point, rng: np.random.Generator) -> Gaussian:
        """Search for roughly this density's mean and covariance.

        The search starts from `point`, except that each beta starts from its pilot if it can.
        """
        self.condition(point)
        vector = self.ravel(point)
        search_density = _SearchDensity(self)
        start = Gaussian(vector.copy(), np.eye(len(vector)))
        for place, potential in zip(self._beta_places, self.kernel_potentials, strict=True):
            if place is not None:
                to_beta = potential.likelihood.to_coefficients
                start.mean[place] = to_beta @ potential.pilot.mean
                start.scale[np.ix_(place, place)] = to_beta @ potential.pilot.scale
        if not np.isfinite(search_density.log_density(start.mean)):
            is_possible = np.isfinite(search_density.log_density(vector))
            inside = vector if is_possible else point_in_support(search_density, start, rng)
            start = start._replace(mean=inside)
        return locate(search_density, start, rng)

    def _gammas(self, point: Array) -> list[Array]:
        """The gamma of each potential that has a kernel, at a value of the vector."""
        if self._betas:
            betas = self._betas(point, *self._others)
        else:
            betas = [point[place] for place in self._beta_places]
        return [
            potential.to_gamma @ beta
            for potential, beta in zip(self.kernel_potentials, betas, strict=True)
        ]

    def _evaluate(self, point: Array, statistics: Sequence[Array]) -> float:
        """The log density, given the statistic of each potential that has a kernel."""
        value = float(self._total(point, *self._others, *statistics))
        return value if value < np.inf else -np.inf  # Overflow and NaN count as impossible.

    def _slices(self) -> dict[str, slice]:
        """Where each sampled variable sits in the vector."""
        ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in self.shapes.values())])
        return {name: slice(ends[k], ends[k + 1]) for k, name in enumerate(self.shapes)}

    def _beta_place(self, link: Link, model: pm.Model) -> Array | None:
        """Where a potential's beta sits in the vector, or None if it is not a sampled variable."""
        if link.source not in model.free_RVs or link.source.name not in self.shapes:
            return None
        name = link.source.name
        place = self._slices()[name]
        return link.oriented(np.arange(place.start, place.stop).reshape(self.shapes[name])).ravel()


class _SearchDensity:
    """The density that the search for a start follows.

    The score likelihood and the censored asymmetric Laplace one level off far from the fit, and a
    search would get lost on that plateau. Each of those is replaced by its normal pilot, which
    slopes toward the fit from everywhere.
    """

    def __init__(self, density: ModelDensity) -> None:
        self.density = density
        self.statistics_at_pilots = [
            potential.kernel.statistic(potential.pilot.mean)
            for potential in density.kernel_potentials
        ]

    def log_density(self, point: Array) -> float:
        """The model's log density, with the pilots in place of the likelihoods that level off."""
        statistics = list(self.statistics_at_pilots)
        squared_distance = 0.0
        for k, gamma in enumerate(self.density._gammas(point)):
            potential = self.density.kernel_potentials[k]
            if potential.whitener is None:
                statistics[k] = potential.kernel.statistic(gamma)
            else:
                whitened = potential.whitener @ (gamma - potential.pilot.mean)
                squared_distance += np.sum(whitened**2)
        return self.density._evaluate(point, statistics) - squared_distance / 2


class PointValues:
    """A compiled function that gives the values of some PyTensor `graphs` at a point of a model."""

    def __init__(
        self, model: pm.Model, graphs: list[Any], compile_kwargs: Mapping[str, Any] | None
    ) -> None:
        self._names = [value.name for value in model.value_vars]
        outputs = model.replace_rvs_by_values(graphs)
        self._function = compile_graph(model.value_vars, outputs, **(compile_kwargs or {}))

    def __call__(self, point: Point) -> list[Array]:
        return self._function(*(np.asarray(point[name]) for name in self._names))


def compile_graph(inputs: Sequence[Any], outputs: Any, **compile_kwargs: Any) -> Any:
    """Compile a graph without checks of its inputs, which would cost more than a small graph."""
    if isinstance(outputs, list):
        outputs = [pt.as_tensor_variable(without_names(output)) for output in outputs]
    function = pm.pytensorf.compile(
        list(inputs), outputs, on_unused_input="ignore", **compile_kwargs
    )
    function.trust_input = True
    if all(variable.dtype != "float32" for variable in inputs):
        return function
    return partial(_with_types, function, [variable.dtype for variable in inputs])


def _with_types(function: Any, dtypes: list[str], *values: Array) -> Any:
    """Call `function` with each value cast to its dtype, as the samplers pass only doubles."""
    return function(*map(np.asarray, values, dtypes))
