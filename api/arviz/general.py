"""A `quantile_potential`, at the data that its model now holds."""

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
from pymc_quantile.models.quantile import Parts, current_value, rows_of


@dataclass(frozen=True, eq=False)
class General(Potential):
    model: pm.Model
    parts: Parts

    @property
    def tau(self) -> Array:
        return self.parts.tau

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        lower, upper = (
            self._each_row(key, end) for key, end in (("lower", -np.inf), ("upper", np.inf))
        )
        return lower, upper

    @property
    def y(self) -> Array | None:
        return self._data["y"] if len(self._data["y"]) == self._count else None

    @cached_property
    def rows(self) -> Equations:
        return rows_of(self.tau, {key: self._each_row(key) for key in self._data})

    def quantiles(self, some: slice) -> Array:
        mu = self._mu(some)[0]
        return np.broadcast_to(mu, (len(mu), *self.shape[1:]))

    def log_likelihood(self) -> Array:
        rows = self.rows
        sigma, height = self._sampled.at_draws([self.parts.sigma, self.parts.height])(slice(None))

        def values(some: slice) -> Array:
            loss = scaled_loss(rows, self.quantiles(some), sigma[some])
            return height[some].sum(axis=1, keepdims=True) * rows.weights - loss

        return in_chunks(values, *self.shape)

    @cached_property
    def _sampled(self) -> SampledModel:
        return SampledModel(self.model, self.draws)

    @cached_property
    def _mu(self) -> Callable[[Any], list[Array]]:
        return self._sampled.at_draws([self.parts.mu])

    @cached_property
    def _data(self) -> dict[str, Array]:
        return {key: np.asarray(current_value(v)) for key, v in self.parts.per_row.items()}

    @cached_property
    def _count(self) -> int:
        """That of the quantile's rows, unless it is one constant for all."""
        if self.parts.mu.type.shape[1] == 1:
            return len(self._data["y"])
        return int(self._mu(slice(1))[0].shape[2])

    def _each_row(self, key: str, default: float = np.nan) -> Array:
        values = self._data.get(key, np.array(default))
        if values.ndim and len(values) != self._count:
            raise ValueError(
                f"The quantile now has {self._count:,} rows, and {key} has {len(values):,}. Give "
                f"{key} to the potential as pm.Data, and set it along with the other columns."
            )
        return np.broadcast_to(values, self._count)
