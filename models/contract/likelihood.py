"""What a working likelihood supplies to the rest of the library.

How a likelihood's coefficients appear in a PyMC model, and among its draws.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import Density
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.kernels.noncrossing import nearest_ordered
from pymc_quantile.engine.kernels.region import Region
from pymc_quantile.engine.warning import QuantileWarning

Named = dict[str, tuple[tuple[str, ...], Array]]  # By name: the dims after the draw, and the draws.

ZOO: dict[str, type[Likelihood]] = {}  # By name. Defining a subclass enters it.


class Part(NamedTuple):
    """Some of the coefficients, as a variable of their own."""

    name: str
    dims: tuple[str, ...]
    positions: Array | int  # In the flattened coefficients.


class Variable(NamedTuple):
    """Has dims (dim, term). With `parts`, only those are free, and the rest of it is zero."""

    name: str
    dim: str
    labels: Array
    parts: tuple[Part, ...] = ()
    takes_prior: bool = False  # Whether a template's prior is on it, in place of beta.

    def named(self, draws: Array) -> Named:
        """Draws (N, K, p) under this variable's name, and under those of its parts."""
        flat = draws.reshape(len(draws), -1)
        parts = {part.name: (part.dims, flat[:, part.positions]) for part in self.parts}
        return {self.name: ((self.dim, "term"), draws), **parts}

    def free(self, terms: int) -> Array:
        """The positions of the flattened coefficients that are not fixed at zero."""
        if not self.parts:
            return np.arange(len(self.labels) * terms)
        return np.sort(np.hstack([part.positions for part in self.parts]))


class Kernel(Density, Protocol):
    def statistic(self, gamma: Array) -> Array:
        """The value of the likelihood's `statistic`, without a pass over the rows."""


class Needs(NamedTuple):
    """Where a likelihood stops being sound, or quick."""

    rows: float = 4  # Expected beyond the quantile, for each term.
    advice: str | None = None  # What to say of a thin tail, in place of the usual.
    roughness: float = 8  # Beyond it, chains are quicker than importance weights.
    edge: float = 0.005  # The share of draws that may lie at the region's edge.


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """A working likelihood in two forms: a plain PyTensor expression, and a compiled kernel.

    A subclass must give a `name` and the three abstract members. The others have defaults.
    """

    equations: Equations
    offset: Any = field(default=None, kw_only=True)  # A sampled tensor. It rules out the kernel.

    name: ClassVar[str]  # Saved fits hold it, so it never changes.
    needs_sandwich: ClassVar[bool] = False  # Whether it is exp(-check loss / sigma).
    has_law: ClassVar[bool] = False  # Whether it gives each row a whole distribution.
    has_gradient: ClassVar[bool] = True
    separable: ClassVar[bool] = False  # Whether it is a product over levels, with a `select`.
    needs: ClassVar[Needs] = Needs()

    def __init_subclass__(cls) -> None:
        ZOO.setdefault(cls.name, cls)

    # The likelihood itself.

    @abstractmethod
    def statistic(self, coefficients: Any, name: str) -> Any:
        """The part of the log likelihood that reads every row, as a vector. `name` is a prefix."""

    def of_statistic(self, statistic: Any, sigma: Any) -> Any:
        """The log likelihood, in terms that are then summed."""
        return statistic

    @abstractmethod
    def kernel(self, frames: Sequence[Gaussian]) -> Kernel:
        """The log likelihood of gamma: exact everywhere, and quick near each level's frame."""

    @property
    @abstractmethod
    def pilot(self) -> Gaussian:
        """Roughly the posterior of gamma under a flat prior."""

    # Its coefficients, where they are not simply beta at each level.

    @property
    def variable(self) -> Variable:
        return Variable("beta", "tau", self.equations.tau)

    def curve(self, tau: Array) -> Array | None:
        """The matrix that takes the coefficients to beta at these levels. Shape (L, K)."""
        return None

    @property
    def targets(self) -> Equations:
        """The rows, at the levels to report."""
        return self.equations

    # Its scale, and whatever else it brings to a template.

    @property
    def recorded_sigma(self) -> Array | str | None:
        """The scale that the sandwich needs: its value at each level, or its variable's name."""
        return None

    def add_companions(self, coefficients: Any, start: Array) -> Any:
        """Add any further variables and priors to the current model. Returns its sigma."""
        return self.recorded_sigma

    @property
    def has_companions(self) -> bool:
        """Whether there are such variables, as when sigma is sampled."""
        return isinstance(self.recorded_sigma, str)

    def draw_companions(self, kernel: Any, gamma: Array, rng: np.random.Generator) -> Named:
        """Draws of those variables, which the kernel integrates out, given (N, d) of gamma."""
        return {}

    def shifted_by(self, offset: Any) -> Likelihood:
        """The same, with a sampled tensor (n,) of group effects added to each level."""
        raise ValueError(
            f"The {self.name} likelihood cannot hold group effects as variables, so this template "
            "has no model. Use fit(), or ALD."
        )

    # Where it is zero, or flat.

    @property
    def constrained(self) -> bool:
        """Whether it is zero where levels cross. To the sandwich, that is part of the prior."""
        return False

    @property
    def region_width(self) -> float | None:
        """How many pilot SDs the default prior spans; None where a flat prior is proper."""
        return None

    @property
    def to_gaps(self) -> Array:
        """Takes gamma to coefficients that must be positive at every row. Shape (gaps, p, d)."""
        return np.empty((0, self.shape[1], len(self.free)))

    def admissible(self, frame: Gaussian) -> Gaussian:
        """`frame`, moved if need be so that the likelihood is positive around its mean."""
        if not self.constrained:
            return frame
        return nearest_ordered(self.equations.basis, frame, self.to_gaps)

    # Where the rows cannot bear it out.

    @property
    def unsound_levels(self) -> Array:
        """At which levels (L,) its posterior gives no valid interval, whatever the sampler."""
        return np.zeros(len(self.equations.tau), bool)

    def warnings(self) -> list[QuantileWarning]:
        """Why any of its levels are unsound."""
        return []

    # What sampling it takes.

    @property
    def work(self) -> float:
        """Roughly the multiplications in one evaluation of the kernel."""
        (levels, terms), rows = self.equations.shape, len(self.equations.y)
        return min(rows, 4 * terms * rows**0.5) * levels * terms

    @property
    def suits_importance(self) -> bool:
        """Whether it is near enough to normal for importance sampling to be worth a try.

        The loss is p sqrt(p / (n tau (1 - tau))) from a quadratic, or more with a rare category.
        """
        rows, length = self.equations, self.equations.basis.length
        of_levels = np.sum((rows.tau - rows.tau**2) ** -0.5)
        return bool((rows.frequency * length) @ length**2 * of_levels < self.needs.roughness)

    def select(self, levels: Sequence[int]) -> Likelihood:
        """The factor for some of the levels, if it is `separable`."""
        raise NotImplementedError

    # What follows from the above.

    @property
    def shape(self) -> tuple[int, int]:
        """That of the coefficients: (K, p)."""
        return len(self.variable.labels), self.equations.shape[1]

    @property
    def free(self) -> Array:
        return self.variable.free(self.equations.shape[1])

    @property
    def to_coefficients(self) -> Array:
        """Takes gamma, the point that samplers see, to the flattened coefficients."""
        return np.kron(np.eye(self.shape[0]), self.equations.basis.to_beta)[:, self.free]

    @property
    def to_gamma(self) -> Array:
        """The way back."""
        return np.kron(np.eye(self.shape[0]), self.equations.basis.to_gamma)[self.free]

    @cached_property
    def to_targets(self) -> Array | None:
        """From the flattened coefficients to the flattened beta reported, if they differ."""
        curve = self.curve(self.targets.tau)
        return None if curve is None else np.kron(curve, np.eye(self.shape[1]))

    @cached_property
    def to_levels(self) -> Array:
        """Takes the sampled point to the flattened gamma of each level."""
        curve = self.curve(self.equations.tau)
        if curve is None:
            return np.eye(len(self.free))
        return np.kron(curve, np.eye(self.shape[1])).take(self.free, axis=1)

    def frames_at(self, gamma: Array) -> list[Gaussian]:
        """Each level's pilot, centred at the point `gamma` (d,)."""
        frame = self.pilot._replace(mean=gamma)
        if self.curve(self.equations.tau) is not None:
            frame = Gaussian(self.to_levels @ frame.mean, self.to_levels @ frame.scale)
        return frame.marginals(len(self.equations.tau))

    def region(self, gamma: Array) -> Region:
        """The support of the default prior, centred at `gamma` (d,)."""
        if self.region_width is None:
            return Region.everywhere(gamma.size)
        return Region.around(self.equations.basis, self.frames_at(gamma), self.region_width)
