"""A `pareto_potential`, at the data that its model now holds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
import xarray as xr

from pymc_quantile.adjustments.own_models.graphs import SampledModel
from pymc_quantile.arviz.chunks import in_chunks
from pymc_quantile.arviz.potential import Potential
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.extensions.tails.pareto import Excesses, excesses_of, growth
from pymc_quantile.models.quantile import current_value, rows_of

LEVELS = np.array([0.25, 0.5, 0.75, 0.9])  # Of the excess, for a plot of calibration.


@dataclass(frozen=True, eq=False)
class Pareto(Potential):
    """The generalised Pareto law of some excesses, at each draw of its scale and shape."""

    model: pm.Model
    parts: Excesses

    @property
    def tau(self) -> Array:
        return LEVELS

    @property
    def limits(self) -> tuple[Array, Array]:
        return np.zeros(self._count), np.full(self._count, np.inf)

    @property
    def y(self) -> Array | None:
        values = np.asarray(current_value(self.parts.excess))
        return values if len(values) == self._count else None

    @property
    def rows(self) -> Equations:
        if self.y is None:
            raise ValueError("The scale has new rows. Make excess a pm.Data, and set it too.")
        return rows_of(LEVELS, {"y": self.y})

    @property
    def has_law(self) -> bool:
        return True

    def quantiles(self, some: slice) -> Array:
        return self._excess(some, -np.log1p(-LEVELS)[:, None] + np.zeros(self._count))

    def responses(self, rng: np.random.Generator) -> Array:
        def drawn(some: slice) -> Array:
            size = len(self._parameters[1][some]), 1, self._count
            return self._excess(some, rng.standard_exponential(size))[:, 0]

        return in_chunks(drawn, *self.shape)

    def log_likelihood(self) -> Array:
        _, at = self.rows, SampledModel(self.model, self.draws).at_draws([self.parts.pointwise])
        return in_chunks(lambda some: at(some)[0], *self.shape)

    def _excess(self, some: slice, rarity: Array) -> Array:
        scale, shape = self._parameters[0](some)[0], self._parameters[1][some]
        scale = np.where(scale > 0, scale, np.nan).reshape(len(shape), 1, -1)
        return scale * growth(shape[:, None, None], rarity)

    @cached_property
    def _parameters(self) -> tuple:
        """The scale as a function of some draws, and the shape at all."""
        sampled = SampledModel(self.model, self.draws)
        return sampled.at_draws([self.parts.scale]), sampled.at_draws([self.parts.shape])(
            slice(None)
        )[0]

    @cached_property
    def _count(self) -> int:
        scale = self._parameters[0](slice(1))[0]
        return scale.shape[1] if scale.ndim > 1 else len(current_value(self.parts.excess))


def pareto_potentials(draws: xr.Dataset, model: pm.Model) -> dict[str, Pareto]:
    """Each `pareto_potential` of a model by its name, at these draws."""
    return {name: Pareto(draws, model, parts) for name, parts in excesses_of(model).items()}
