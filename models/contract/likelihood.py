"""The base class of the working likelihoods: what each must supply to the rest of the library.

A likelihood is written twice. Its PyTensor expression goes into PyMC models. Its *kernel* is a
compiled function of the same value, which the library's own samplers call.

Three sets of coordinates are in use.

- *beta* (L, p) has the regression coefficients of p terms, at each of L quantile levels.
- The *coefficients* (K, p) are the likelihood's own parameters. They are usually beta itself, but
  two models have K rows of parameters from which beta follows linearly: the joint asymmetric
  Laplace (ALD), and the linearly interpolated density (LID).
- *gamma* (d,) is the point that samplers move. It has the free coefficients, flattened, and
  expressed in an orthonormal basis of the design, where the units of the data play no part.

A *frame* is a normal distribution, held as a mean and a square root of its covariance. The *pilot*
is a frame that approximates the posterior before any sampling. In shapes, n counts the rows of
data and N the draws.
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

# Draws by the name of their variable. Each entry has the dims after the draw's, and the values.
DrawsByName = dict[str, tuple[tuple[str, ...], Array]]

# Every kind of likelihood, by its `name`. Defining a subclass of `Likelihood` adds it.
LIKELIHOODS_BY_NAME: dict[str, type[Likelihood]] = {}


class Part(NamedTuple):
    """Some of a likelihood's coefficients, which a PyMC model holds as a separate variable."""

    name: str
    dims: tuple[str, ...]
    positions: Array | int  # Where they lie in the flattened coefficients.


class Variable(NamedTuple):
    """How a likelihood's coefficients (K, p) appear in a PyMC model, and among its draws.

    The variable has the dims (`dim`, "term"), and `labels` names its K rows. If it has `parts`,
    only those are free, and its other entries are fixed at zero.
    """

    name: str
    dim: str
    labels: Array
    parts: tuple[Part, ...] = ()
    takes_prior: bool = False  # Whether the user's prior applies to this variable, and not to beta.

    def named(self, draws: Array) -> DrawsByName:
        """Label draws (N, K, p) with this variable's name, and its parts' draws with theirs."""
        flat = draws.reshape(len(draws), -1)
        parts = {part.name: (part.dims, flat[:, part.positions]) for part in self.parts}
        return {self.name: ((self.dim, "term"), draws), **parts}

    def free(self, terms: int) -> Array:
        """The positions of the flattened coefficients that are not fixed at zero."""
        if not self.parts:
            return np.arange(len(self.labels) * terms)
        return np.sort(np.hstack([part.positions for part in self.parts]))


class Kernel(Density, Protocol):
    """A compiled log likelihood of gamma, up to a constant."""

    def statistic(self, gamma: Array) -> Array:
        """The value of `Likelihood.statistic` at gamma (d,), computed by the kernel."""


class Needs(NamedTuple):
    """The thresholds past which a likelihood's intervals are doubtful, or its sampling is slow."""

    # A fit warns of a thin tail if it expects fewer rows than this beyond the quantile, per term.
    rows: float = 4
    # This advice replaces the usual one in that warning.
    advice: str | None = None
    # Past this roughness (see `suits_importance`), chains are quicker than importance sampling.
    roughness: float = 8
    # A fit warns if more than this share of its draws lie at the edge of the prior's region.
    edge: float = 0.005


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """A working likelihood of some rows, as both a PyTensor expression and a compiled kernel.

    A subclass must give a `name`, and the members `statistic`, `kernel` and `pilot`. The others
    have defaults. `equations` holds the rows, their weights and the quantile levels.
    """

    equations: Equations
    # A random tensor that is added to the fitted quantiles. The kernel cannot be used with one.
    offset: Any = field(default=None, kw_only=True)

    # Saved fits hold the name, so it must never change.
    name: ClassVar[str]
    # Whether the likelihood is exp(-check loss / sigma), whose posterior has the wrong width until
    # the sandwich formula corrects it.
    needs_sandwich: ClassVar[bool] = False
    # Whether it gives each row a whole distribution for its response.
    has_law: ClassVar[bool] = False
    # Whether samplers such as NUTS may use the gradient of its PyTensor expression.
    has_gradient: ClassVar[bool] = True
    # Whether it is a product of one factor for each level. If so, it must define `select`.
    separable: ClassVar[bool] = False
    needs: ClassVar[Needs] = Needs()

    def __init_subclass__(cls) -> None:
        LIKELIHOODS_BY_NAME.setdefault(cls.name, cls)

    # The likelihood itself.

    @abstractmethod
    def statistic(self, coefficients: Any, name: str) -> Any:
        """The part of the log likelihood that reads every row, as a PyTensor vector.

        For the ALD it is each level's check loss. `name` is a prefix for the names of its data.
        """

    def of_statistic(self, statistic: Any, sigma: Any) -> Any:
        """The terms whose sum is the log likelihood, given the `statistic` and the scale sigma."""
        return statistic

    @abstractmethod
    def kernel(self, frames: Sequence[Gaussian]) -> Kernel:
        """The compiled log likelihood of gamma.

        It is exact everywhere, and quickest near `frames`, which has one frame for each level.
        """

    @property
    @abstractmethod
    def pilot(self) -> Gaussian:
        """A normal approximation to the posterior of gamma under a flat prior."""

    # The coefficients, for a likelihood whose parameters are not simply beta at each level.

    @property
    def variable(self) -> Variable:
        """The name and the dims of the coefficients."""
        return Variable("beta", "tau", self.equations.tau)

    def curve(self, tau: Array) -> Array | None:
        """The matrix (L, K) from the coefficients to beta at `tau`, or None if they are beta."""
        return None

    @property
    def targets(self) -> Equations:
        """The rows at the levels that the user asked for, which may differ from those fitted."""
        return self.equations

    # Companions: the variables beside the coefficients, such as a sampled sigma.

    @property
    def recorded_sigma(self) -> Array | str | None:
        """The scale sigma for the sandwich: its value at each level, or its variable's name."""
        return None

    def add_companions(self, coefficients: Any, start: Array) -> Any:
        """Add any further variables and priors to the current PyMC model, and return its sigma.

        `start` (d,) is the gamma at which sampling will begin.
        """
        return self.recorded_sigma

    @property
    def has_companions(self) -> bool:
        """Whether a variable is sampled beside the coefficients, which so far is always sigma."""
        return isinstance(self.recorded_sigma, str)

    def draw_companions(self, kernel: Any, gamma: Array, rng: np.random.Generator) -> DrawsByName:
        """Draw the variables that the kernel integrates out, given draws (N, d) of gamma."""
        return {}

    def shifted_by(self, offset: Any) -> Likelihood:
        """This likelihood, with a random tensor (n,) of group effects added to every quantile."""
        raise ValueError(
            f"The {self.name} likelihood cannot hold group effects as variables, so this template "
            "has no model. Use fit(), or ALD."
        )

    # Where the likelihood is zero, or flat.

    @property
    def constrained(self) -> bool:
        """Whether the likelihood is zero wherever the fitted quantiles of two levels cross.

        The sandwich treats that constraint as a part of the prior.
        """
        return False

    @property
    def region_width(self) -> float | None:
        """How many pilot SDs the prior reaches each way, or None if it needs no bound.

        A likelihood that levels off far from the data needs a bound for a proper posterior. The
        score likelihood and the censored ALD do.
        """
        return None

    @property
    def to_gaps(self) -> Array:
        """The matrices (gaps, p, d) that state the constraint against crossing.

        Each takes gamma to p coefficients, such as the difference of two levels, whose fitted
        value must be positive at every row. There are none by default.
        """
        return np.empty((0, self.shape[1], len(self.free)))

    def admissible(self, frame: Gaussian) -> Gaussian:
        """Move a frame, if need be, so that the likelihood is positive around its mean."""
        if not self.constrained:
            return frame
        return nearest_ordered(self.equations.basis, frame, self.to_gaps)

    # Levels at which the data cannot support the likelihood.

    @property
    def unsound_levels(self) -> Array:
        """A mask (L,) of the levels at which no sampler could give a valid interval."""
        return np.zeros(len(self.equations.tau), bool)

    def warnings(self) -> list[QuantileWarning]:
        """The warnings that explain the `unsound_levels`."""
        return []

    # What decides the choice of a sampler.

    @property
    def work(self) -> float:
        """Roughly the number of multiplications in one evaluation of the kernel.

        A kernel visits only the rows near the fit, whose number grows as the root of n.
        """
        levels, terms = self.equations.shape
        rows = len(self.equations.y)
        visited_rows = min(rows, 4 * terms * rows**0.5)
        return visited_rows * levels * terms

    @property
    def suits_importance(self) -> bool:
        """Whether the posterior is near enough to normal for importance sampling to be tried.

        The *roughness* is how far the check loss departs from a quadratic, summed over levels. It
        is about p sqrt(p / (n tau (1 - tau))) at each, or more if a category has few rows.
        """
        equations = self.equations
        root_leverage = equations.basis.length
        design_factor = (equations.frequency * root_leverage) @ root_leverage**2
        level_factor = np.sum((equations.tau - equations.tau**2) ** -0.5)
        return bool(design_factor * level_factor < self.needs.roughness)

    def select(self, levels: Sequence[int]) -> Likelihood:
        """The factor of a `separable` likelihood for the levels at these positions."""
        raise NotImplementedError

    # What the base class derives from the members above.

    @property
    def shape(self) -> tuple[int, int]:
        """The shape (K, p) of the coefficients."""
        return len(self.variable.labels), self.equations.shape[1]

    @property
    def free(self) -> Array:
        """The positions (d,) of the flattened coefficients that are not fixed at zero."""
        return self.variable.free(self.equations.shape[1])

    @property
    def to_coefficients(self) -> Array:
        """The matrix (K p, d) that takes gamma to the flattened coefficients."""
        return np.kron(np.eye(self.shape[0]), self.equations.basis.to_beta)[:, self.free]

    @property
    def to_gamma(self) -> Array:
        """The matrix (d, K p) that takes the flattened coefficients to gamma."""
        return np.kron(np.eye(self.shape[0]), self.equations.basis.to_gamma)[self.free]

    @cached_property
    def to_targets(self) -> Array | None:
        """The matrix from the coefficients to beta at the reported levels, both flattened.

        It is None if the coefficients are that beta already.
        """
        curve = self.curve(self.targets.tau)
        return None if curve is None else np.kron(curve, np.eye(self.shape[1]))

    @cached_property
    def to_levels(self) -> Array:
        """The matrix (L p, d) from gamma to each fitted level's beta, in the orthonormal basis."""
        curve = self.curve(self.equations.tau)
        if curve is None:
            return np.eye(len(self.free))
        return np.kron(curve, np.eye(self.shape[1])).take(self.free, axis=1)

    def frames_at(self, gamma: Array) -> list[Gaussian]:
        """One frame for each level: the pilot's marginal, once its mean is moved to gamma (d,)."""
        frame = self.pilot._replace(mean=gamma)
        if self.curve(self.equations.tau) is not None:
            frame = Gaussian(self.to_levels @ frame.mean, self.to_levels @ frame.scale)
        return frame.marginals(len(self.equations.tau))

    def region(self, gamma: Array) -> Region:
        """The box around gamma (d,) to which the prior is cut, or the whole space if none is."""
        if self.region_width is None:
            return Region.everywhere(gamma.size)
        return Region.around(self.equations.basis, self.frames_at(gamma), self.region_width)
