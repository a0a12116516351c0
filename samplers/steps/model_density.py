"""A PyMC model as a log density of one vector, with our potentials on their kernels."""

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
from pymc_quantile.models.contract.likelihood import Kernel, Likelihood
from pymc_quantile.models.contract.potential import Link, links_of
from pymc_quantile.samplers.search import locate

Point = Mapping[str, Array]


class Shortcut(NamedTuple):
    """One of our potentials, ready to be evaluated without PyTensor."""

    kernel: Kernel
    likelihood: Likelihood
    to_gamma: Array
    pilot: Gaussian  # In gamma.
    whitener: Array | None  # The pilot's, where the likelihood has a plateau to keep a search off.

    @classmethod
    def of(cls, link: Link) -> Shortcut | None:
        likelihood = link.likelihood
        try:
            require_estimable(likelihood.equations)
            _ = likelihood.equations.solutions.default_sigma
            pilot = likelihood.admissible(likelihood.pilot)
        except ValueError:  # Only the prior makes this model sound, so there is no fit to sort by.
            return None
        whitener = np.linalg.inv(pilot.scale) if likelihood.region_width else None
        kernel = likelihood.kernel(likelihood.frames_at(pilot.mean))
        return cls(kernel, likelihood, likelihood.to_gamma, pilot, whitener)


class ModelDensity:
    """The log density of some value variables, raveled, given the values of all the others."""

    def __init__(
        self, model: pm.Model, variables: Sequence[Any], point: Point, **compile_kwargs: Any
    ) -> None:
        if discrete := [v.name for v in variables if not v.dtype.startswith("float")]:
            raise ValueError(f"Ada-IS and DRAM sample continuous variables only, not {discrete}.")
        self.shapes = {v.name: np.shape(point[v.name]) for v in variables}
        others = [v for v in model.value_vars if v not in variables]
        self.other_names = [v.name for v in others]
        self.condition(point)

        found = {
            p: (link, Shortcut.of(link))
            for p, link in links_of(model).items()
            if link.offset is None
        }
        links = {p: link for p, (link, shortcut) in found.items() if shortcut}
        self.shortcuts = [shortcut for _, shortcut in found.values() if shortcut]
        effects_on_design = [link.statistic.type() for link in links.values()]
        swapped = [
            graph_replace(p, {link.statistic: stand_in})
            for (p, link), stand_in in zip(links.items(), effects_on_design, strict=True)
        ]
        rest = model.basic_RVs + [p for p in model.potentials if p not in links]
        total = model.logp(vars=rest) + sum(model.replace_rvs_by_values(swapped))
        betas = model.replace_rvs_by_values([link.beta.ravel() for link in links.values()])
        graphs, vector = pm.pytensorf.join_nonshared_inputs(point, [total, *betas], list(variables))

        self._total = compile_graph(
            [vector, *others, *effects_on_design], graphs[0], **compile_kwargs
        )
        self._places = [self._place(link, model) for link in links.values()]
        self._betas = None
        if None in self._places:
            self._betas = compile_graph([vector, *others], graphs[1:], **compile_kwargs)

    def condition(self, point: Point) -> None:
        """Hold the other variables at their values in `point`."""
        self._others = [np.asarray(point[name]) for name in self.other_names]

    def ravel(self, point: Point) -> Array:
        return np.concatenate([np.ravel(point[name]) for name in self.shapes]).astype(float)

    def unravel(self, vector: Array) -> dict[str, Array]:
        return {
            name: vector[place].reshape(self.shapes[name]) for name, place in self._slices().items()
        }

    def log_density(self, point: Array) -> float:
        gammas = self._gammas(point)
        statistics = [s.kernel.statistic(g) for s, g in zip(self.shortcuts, gammas, strict=True)]
        return self._evaluate(point, statistics)

    def locate(self, point: Point, rng: np.random.Generator) -> Gaussian:
        """Roughly this density's mean and covariance, searching from `point` or from the pilots."""
        self.condition(point)
        given = self.ravel(point)
        guide, frame = _Guide(self), Gaussian(given.copy(), np.eye(len(given)))
        for place, shortcut in zip(self._places, self.shortcuts, strict=True):
            if place is not None:
                to_beta = shortcut.likelihood.to_coefficients
                frame.mean[place] = to_beta @ shortcut.pilot.mean
                frame.scale[place, place] = to_beta @ shortcut.pilot.scale
        if not np.isfinite(guide.log_density(frame.mean)):
            frame = frame._replace(mean=given)
        return locate(guide, frame, rng)

    def _gammas(self, point: Array) -> list[Array]:
        betas = (
            self._betas(point, *self._others) if self._betas else [point[p] for p in self._places]
        )
        return [s.to_gamma @ beta for s, beta in zip(self.shortcuts, betas, strict=True)]

    def _evaluate(self, point: Array, statistics: Sequence[Array]) -> float:
        value = float(self._total(point, *self._others, *statistics))
        return value if value < np.inf else -np.inf  # Overflow and NaN count as impossible.

    def _slices(self) -> dict[str, slice]:
        ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in self.shapes.values())])
        return {name: slice(ends[k], ends[k + 1]) for k, name in enumerate(self.shapes)}

    def _place(self, link: Link, model: pm.Model) -> slice | None:
        """Where beta sits in the vector, if it is simply one of the variables."""
        return self._slices().get(link.source.name) if link.source in model.free_RVs else None


class _Guide:
    """The density with each plateaued likelihood replaced by its pilot, which slopes everywhere."""

    def __init__(self, density: ModelDensity) -> None:
        self.density = density
        self.at_pilots = [s.kernel.statistic(s.pilot.mean) for s in density.shortcuts]

    def log_density(self, point: Array) -> float:
        statistics, distance = list(self.at_pilots), 0.0
        for k, gamma in enumerate(self.density._gammas(point)):
            kernel, *_, pilot, whitener = self.density.shortcuts[k]
            if whitener is None:
                statistics[k] = kernel.statistic(gamma)
            else:
                distance += np.sum((whitener @ (gamma - pilot.mean)) ** 2)
        return self.density._evaluate(point, statistics) - distance / 2


class PointValues:
    """Takes a point of the model to the values that `graphs` have there."""

    def __init__(
        self, model: pm.Model, graphs: list[Any], compile_kwargs: Mapping[str, Any] | None
    ) -> None:
        self._names = [value.name for value in model.value_vars]
        outputs = model.replace_rvs_by_values(graphs)
        self._function = compile_graph(model.value_vars, outputs, **(compile_kwargs or {}))

    def __call__(self, point: Point) -> list[Array]:
        return self._function(*(np.asarray(point[name]) for name in self._names))


def compile_graph(inputs: Sequence[Any], outputs: Any, **compile_kwargs: Any) -> Any:
    """A function that skips its input checks, which would cost more than these small graphs do."""
    if isinstance(outputs, list):
        outputs = [pt.as_tensor_variable(output) for output in outputs]
    function = pm.pytensorf.compile(
        list(inputs), outputs, on_unused_input="ignore", **compile_kwargs
    )
    function.trust_input = True
    if all(variable.dtype != "float32" for variable in inputs):
        return function
    return partial(_with_types, function, [variable.dtype for variable in inputs])


def _with_types(function: Any, dtypes: list[str], *values: Array) -> Any:
    """Our arrays are doubles, whatever `floatX` is."""
    return function(*map(np.asarray, values, dtypes))
