"""A working likelihood at each draw of a posterior or a prior."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pymc_quantile.arviz.chunks import in_chunks
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.loss import check_loss
from pymc_quantile.prediction.lines import QuantileLines


@dataclass(frozen=True, eq=False)
class Potential(ABC):
    """For N draws, L levels in any order, and n rows."""

    draws: xr.Dataset

    @property
    @abstractmethod
    def tau(self) -> Array: ...

    @property
    @abstractmethod
    def limits(self) -> tuple[Array, Array]:
        """Each of shape (n,)."""

    @property
    @abstractmethod
    def y(self) -> Array | None:
        """None where new rows came without their responses."""

    @property
    @abstractmethod
    def rows(self) -> Equations:
        """With their responses."""

    @abstractmethod
    def quantiles(self, some: slice) -> Array:
        """At some of the draws, and before any censoring. Shape (d, L, n)."""

    @abstractmethod
    def log_likelihood(self) -> Array:
        """Each row's factor of the posterior that was sampled. Shape (N, n)."""

    @property
    def has_law(self) -> bool:
        """Whether it has a distribution of its own, and so needs no lines."""
        return False

    @property
    def shape(self) -> tuple[int, int, int]:
        """(N, L, n)."""
        count = self.draws.sizes["chain"] * self.draws.sizes["draw"]
        return count, len(self.tau), len(self.limits[0])

    def responses(self, rng: np.random.Generator) -> Array:
        """One for each draw and row. Shape (N, n)."""
        lines, limits = QuantileLines.of(self.tau), self.limits
        return in_chunks(
            lambda some: lines.responses(self.quantiles(some), rng).clip(*limits), *self.shape
        )


def scaled_loss(rows: Equations, quantiles: Array, sigma: Array) -> Array:
    """w rho / sigma, summed over levels. (d, L, n), (d, L) -> (d, n)."""
    loss = check_loss(rows.y - quantiles.clip(*rows.limits), rows.tau[:, None])
    return np.sum(rows.weights * loss / sigma[..., None], axis=1)
