"""What a working likelihood supplies to the rest of the library."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from pymc_quantile.models.arrays import Array
from pymc_quantile.models.compiled import Density
from pymc_quantile.models.gaussian import Gaussian
from pymc_quantile.models.problem import Problem
from pymc_quantile.models.region import Region


class Kernel(Density, Protocol):
    def statistic(self, gamma: Array) -> Array:
        """The value of the likelihood's `statistic`, without a pass over the rows."""


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """A working likelihood in two forms: a plain PyTensor expression, and a sublinear kernel."""

    problem: Problem
    separable: ClassVar[bool] = False  # Whether it is a product over levels, with a `select`.
    rows_needed: ClassVar[float] = 4  # Expected beyond the quantile, for each term.
    rows_advice: ClassVar[str | None] = None  # What to say of a thin tail, in place of the usual.
    edge_limit: ClassVar[float] = 0.005  # The share of draws that may lie at the region's edge.

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the coefficients: that of beta, unless they describe a curve of betas."""
        return self.problem.shape

    @property
    def free(self) -> Array:
        """The positions of the flattened coefficients that are not fixed at zero."""
        return np.arange(np.prod(self.shape))

    @property
    def to_coefficients(self) -> Array:
        """Takes gamma, the point that samplers see, to the flattened coefficients."""
        return np.kron(np.eye(self.shape[0]), self.problem.basis.to_beta)[:, self.free]

    @property
    def to_gamma(self) -> Array:
        """The way back."""
        return np.kron(np.eye(self.shape[0]), self.problem.basis.to_gamma)[self.free]

    @abstractmethod
    def statistic(self, beta: Any, name: str) -> Any:
        """The part of the potential that reads every row, as a vector. `beta` has `shape`."""

    @abstractmethod
    def kernel(self, frames: Sequence[Gaussian]) -> Kernel:
        """The log likelihood of gamma: exact everywhere, and quick near each level's frame."""

    @property
    @abstractmethod
    def pilot(self) -> Gaussian:
        """Roughly the posterior of gamma under a flat prior."""

    @property
    def region_width(self) -> float | None:
        """How many pilot SDs the default prior spans; None where a flat prior is proper."""
        return None

    @property
    def walls(self) -> Array:
        """Forms (m, d) of gamma that are positive wherever the likelihood is: the nearest ones."""
        return np.empty((0, len(self.free)))

    def admissible(self, frame: Gaussian) -> Gaussian:
        """`frame`, moved if need be so that the likelihood is positive around its mean."""
        return frame

    def select(self, levels: Sequence[int]) -> Likelihood:
        """The factor for some of the levels."""
        raise NotImplementedError

    def frames_at(self, gamma: Array) -> list[Gaussian]:
        """Each level's pilot, centred at `gamma` (d,)."""
        return self.pilot._replace(mean=gamma).marginals(len(self.problem.tau))

    def region(self, gamma: Array) -> Region:
        """The support of the default prior, centred at `gamma` (d,)."""
        if self.region_width is None:
            return Region.everywhere(gamma.size)
        return Region.around(self.problem.basis, self.frames_at(gamma), self.region_width)
