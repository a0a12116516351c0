"""Evaluating a `quantile_potential` at each draw, for the data that its model now holds.

That potential is an asymmetric Laplace likelihood with the scale sigma. Its quantile mu may be any
tensor, so mu is computed from the model's graph. After `pm.set_data` the rows are new ones, and may
differ in number from the responses. There are N draws, L quantile levels and n rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm

from pymc_quantile.adjustments.own_models.graphs import SampledModel
from pymc_quantile.arviz.chunks import in_chunks
from pymc_quantile.arviz.potential import Potential, scaled_loss
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.models.contract.tensors import current_value
from pymc_quantile.models.quantile import PotentialParts, rows_of


@dataclass(frozen=True, eq=False)
class GeneralPotential(Potential):
    """A `quantile_potential`, whose quantile may be any function of the model's variables."""

    model: pm.Model
    parts: PotentialParts  # These are its tensors and its data.

    @property
    def tau(self) -> Array:
        return self.parts.tau

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        return self._column("lower", -np.inf), self._column("upper", np.inf)

    @property
    def y(self) -> Array | None:
        y = self._data["y"]
        return y if len(y) == self._row_count else None

    @cached_property
    def rows(self) -> Equations:
        return rows_of(self.tau, {key: self._column(key) for key in self._data})

    def quantiles(self, chunk: slice) -> Array:
        mu = self._mu_at(chunk)[0]
        return np.broadcast_to(mu, (len(mu), *self.shape[1:]))

    def log_likelihood(self) -> Array:
        """Each row's `w (height - rho / sigma)`, summed over the levels. Shape (N, n).

        Here w is the row's weight, rho its check loss, and height the log density at zero loss.
        """
        rows = self.rows
        sigma, height = self._sampled.at_draws([self.parts.sigma, self.parts.height])(slice(None))

        def values(chunk: slice) -> Array:
            loss = scaled_loss(rows, self.quantiles(chunk), sigma[chunk])
            return height[chunk].sum(axis=1, keepdims=True) * rows.weights - loss

        return in_chunks(values, *self.shape)

    @cached_property
    def _sampled(self) -> SampledModel:
        return SampledModel(self.model, self.draws)

    @cached_property
    def _mu_at(self) -> Callable[[Any], list[Array]]:
        """A function that takes a slice of the draws, and gives a list with mu at those draws."""
        return self._sampled.at_draws([self.parts.mu])

    @cached_property
    def _data(self) -> dict[str, Array]:
        """The present values of the response, and of any limits and weights."""
        return {key: np.asarray(current_value(data)) for key, data in self.parts.per_row.items()}

    @cached_property
    def _row_count(self) -> int:
        """The number of rows that the quantile has, or of responses if all share one quantile."""
        if self.parts.mu.type.shape[1] == 1:
            return len(self._data["y"])
        return int(self._mu_at(slice(1))[0].shape[2])

    def _column(self, key: str, default: float = np.nan) -> Array:
        """One of the potential's arguments, such as "y" or "lower", with a value for each row."""
        values = self._data.get(key, np.array(default))
        if values.ndim and len(values) != self._row_count:
            raise ValueError(
                f"The quantile now has {self._row_count:,} rows, and {key} has {len(values):,}. "
                f"Give {key} to the potential as pm.Data, and set it along with the other columns."
            )
        return np.broadcast_to(values, self._row_count)
