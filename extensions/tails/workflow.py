"""Predictive draws and pointwise log likelihoods for a model that has a `pareto_potential`.

That potential is the log likelihood of a generalised Pareto distribution, or law. PyMC cannot
simulate from a potential, so the exports to ArviZ do that through the class here. They use the data
that the model holds now, which `pm.set_data` may have replaced since sampling. The responses are
excesses over a threshold. In shapes, N counts draws, L quantile levels and n rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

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

# A plot of calibration checks these quantile levels of the excess.
CALIBRATION_LEVELS = np.array([0.25, 0.5, 0.75, 0.9])


@dataclass(frozen=True, eq=False)
class Pareto(Potential):
    """The generalised Pareto law of some excesses, at each draw of its scale and shape."""

    model: pm.Model
    parts: Excesses  # The potential's tensors: its excesses, scale, shape and log likelihood.

    @property
    def tau(self) -> Array:
        return CALIBRATION_LEVELS

    @property
    def limits(self) -> tuple[Array, Array]:
        """The bounds (n,) of each excess, which are zero and infinity."""
        return np.zeros(self._row_count), np.full(self._row_count, np.inf)

    @property
    def y(self) -> Array | None:
        """The observed excesses, or None if the scale has new rows that came without them."""
        values = np.asarray(current_value(self.parts.excess))
        return values if len(values) == self._row_count else None

    @property
    def rows(self) -> Equations:
        """The observed excesses as the responses of a table. It is an error if there are none."""
        if self.y is None:
            raise ValueError("The scale has new rows. Make excess a pm.Data, and set it too.")
        return rows_of(CALIBRATION_LEVELS, {"y": self.y})

    @property
    def has_law(self) -> bool:
        """The Pareto law is a whole distribution, so none is interpolated from quantiles."""
        return True

    def quantiles(self, some: slice) -> Array:
        """Each row's quantiles at the calibration levels, in `some` of the draws. (draws, L, n)."""
        rarity = -np.log1p(-CALIBRATION_LEVELS)[:, None] + np.zeros(self._row_count)
        return self._excess_at(some, rarity)

    def responses(self, rng: np.random.Generator) -> Array:
        """One simulated excess for each draw and row. Shape (N, n)."""

        def simulate(chunk: slice) -> Array:
            size = len(self._shape_draws[chunk]), 1, self._row_count
            return self._excess_at(chunk, rng.standard_exponential(size))[:, 0]

        return in_chunks(simulate, *self.shape)

    def log_likelihood(self) -> Array:
        """Each observed excess's weighted log density at each draw. Shape (N, n)."""
        _ = self.rows  # This raises if new rows came without their excesses.
        pointwise_at = SampledModel(self.model, self.draws).at_draws([self.parts.pointwise])
        return in_chunks(lambda chunk: pointwise_at(chunk)[0], *self.shape)

    def _excess_at(self, chunk: slice, rarity: Array) -> Array:
        """The excess that is passed with the chance exp(-rarity), in a `chunk` of the draws.

        It is NaN wherever the scale is not positive.
        """
        scale = self._scale_at(chunk)[0]
        shape = self._shape_draws[chunk]
        scale = np.where(scale > 0, scale, np.nan).reshape(len(shape), 1, -1)
        return scale * growth(shape[:, None, None], rarity)

    @cached_property
    def _sampled_model(self) -> SampledModel:
        return SampledModel(self.model, self.draws)

    @cached_property
    def _scale_at(self) -> Callable[[slice], Any]:
        """A function that evaluates the scale in a slice of the draws, as a list of one array."""
        return self._sampled_model.at_draws([self.parts.scale])

    @cached_property
    def _shape_draws(self) -> Array:
        """The Pareto shape in every draw. Shape (N,)."""
        return self._sampled_model.at_draws([self.parts.shape])(slice(None))[0]

    @cached_property
    def _row_count(self) -> int:
        """The number of rows that the scale has now, or of excesses if the scale is a scalar."""
        scale = self._scale_at(slice(1))[0]
        return scale.shape[1] if scale.ndim > 1 else len(current_value(self.parts.excess))


def pareto_potentials(draws: xr.Dataset, model: pm.Model) -> dict[str, Pareto]:
    """The law of each `pareto_potential` in a model at these draws, keyed by its name."""
    return {name: Pareto(draws, model, parts) for name, parts in excesses_of(model).items()}
