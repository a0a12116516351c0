"""The interface by which one of this library's likelihoods is evaluated at each of some draws.

In a PyMC model each likelihood is a potential, which is one number. ArviZ needs more: each row's
quantiles, its log likelihood, and new responses. There are N draws, L quantile levels and n rows.
"""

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
    """A likelihood together with draws of its parameters, from a posterior or from a prior."""

    draws: xr.Dataset

    @property
    @abstractmethod
    def tau(self) -> Array:
        """The quantile levels, which may be in any order. Shape (L,)."""

    @property
    @abstractmethod
    def limits(self) -> tuple[Array, Array]:
        """The lower and upper censoring limits, each of shape (n,). They may be infinite."""

    @property
    @abstractmethod
    def y(self) -> Array | None:
        """The responses (n,), or None if new rows came without theirs."""

    @property
    @abstractmethod
    def rows(self) -> Equations:
        """The rows with their responses, weights and limits. Raises if they have no responses."""

    @abstractmethod
    def quantiles(self, chunk: slice) -> Array:
        """The fitted quantiles at a chunk of k draws, before any censoring. Shape (k, L, n)."""

    @abstractmethod
    def log_likelihood(self) -> Array:
        """The log of each row's factor in the posterior that was sampled. Shape (N, n)."""

    @property
    def has_law(self) -> bool:
        """Whether the likelihood gives each row a whole distribution, and not just quantiles."""
        return False

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of draws, levels and rows: (N, L, n)."""
        count = self.draws.sizes["chain"] * self.draws.sizes["draw"]
        return count, len(self.tau), len(self.limits[0])

    def responses(self, rng: np.random.Generator) -> Array:
        """A new response for each draw and row, within the censoring limits. Shape (N, n).

        By default, a row's distribution comes from joining its quantiles by straight lines against
        the normal score Phi^-1(tau).
        """
        lines = QuantileLines.of(self.tau)
        limits = self.limits

        def simulate(chunk: slice) -> Array:
            return lines.responses(self.quantiles(chunk), rng).clip(*limits)

        return in_chunks(simulate, *self.shape)


def scaled_loss(rows: Equations, quantiles: Array, sigma: Array) -> Array:
    """Each row's weight times its check loss over sigma, summed over the levels.

    For k draws, `quantiles` has shape (k, L, n), `sigma` (k, L), and the result (k, n).
    """
    loss = check_loss(rows.y - quantiles.clip(*rows.limits), rows.tau[:, None])
    return np.sum(rows.weights * loss / sigma[..., None], axis=1)
