"""A likelihood, a prior and its support, joined into compiled densities for the samplers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import compiled, evaluate
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import Gaussian, times
from pymc_quantile.engine.kernels.noncrossing import nearest_walls
from pymc_quantile.engine.kernels.region import Region
from pymc_quantile.engine.levels import level_correlation
from pymc_quantile.engine.threads import in_parallel
from pymc_quantile.models.contract.likelihood import Kernel, Likelihood
from pymc_quantile.models.priors.families import AppliedPrior, Prior, apply_priors
from pymc_quantile.models.priors.penalty import Penalty


class PosteriorKernel(NamedTuple):
    """The log posterior of gamma."""

    likelihood: Kernel
    penalty: Penalty
    region: Region

    @compiled
    def log_density(self, point: Array) -> float:
        if not self.region.contains(point):
            return -np.inf
        value = self.likelihood.log_density(point)
        if self.penalty.mean.size or self.penalty.cap.size:
            value += self.penalty.log_density(point)
        return value

    def at_each(self, points: Array) -> Array:
        """`log_density` of many, by matrix products if the likelihood has those. (N, d) -> (N,)."""
        if not hasattr(self.likelihood, "at_each"):
            return evaluate(self, points)
        values = self.likelihood.at_each(points) + self.penalty.at_each(points)
        return np.where(self.region.holds_each(points), values, -np.inf)

    @compiled
    def force(self, point: Array) -> Array:
        """The gradient, for a likelihood that has one."""
        force = self.likelihood.force(point)  # type: ignore[attr-defined]
        self.penalty.add_force(point, force)
        return force


@dataclass(frozen=True, eq=False)
class Factor:
    """Levels that are independent of the rest, ready to sample."""

    likelihood: Likelihood
    penalty: Penalty
    region: Region
    start: Gaussian
    frames: list[Gaussian]  # Near which each level's kernel is quick.

    @cached_property
    def density(self) -> PosteriorKernel:
        """Its kernel takes a sort of the rows, which not every sampler needs."""
        return PosteriorKernel(self.likelihood.kernel(self.frames), self.penalty, self.region)

    @cached_property
    def to_coefficients(self) -> Array:
        return self.likelihood.to_coefficients

    def walls(self, frame: Gaussian) -> Array:
        """Forms (m, d) of gamma that must be positive: those that draws from `frame` could meet."""
        return nearest_walls(self.likelihood.equations.basis, frame, self.likelihood.to_gaps)


@dataclass(frozen=True, eq=False)
class Posterior:
    """A working likelihood times a prior."""

    likelihood: Likelihood
    prior: AppliedPrior

    @classmethod
    def of(cls, likelihood: Likelihood, priors: Sequence[Prior]) -> "Posterior":
        rows = likelihood.targets
        if likelihood.variable.takes_prior:
            rows = replace(rows, tau=likelihood.variable.labels)
        # Where the likelihood's errors are correlated across levels, so are a curve's wiggles.
        tied = np.eye(len(rows.tau)) if likelihood.separable else level_correlation(rows.tau)
        return cls(likelihood, apply_priors(priors, rows, tied[None]))

    def on(self, equations: Equations) -> "Posterior":
        """The same posterior, computed from other rows that give it: a reduction, or the whole."""
        return Posterior(replace(self.likelihood, equations=equations), self.prior)

    @cached_property
    def penalty(self) -> Penalty:
        """The prior of the flattened coefficients."""
        to_beta = self.likelihood.to_targets
        if to_beta is None or self.likelihood.variable.takes_prior:
            return self.prior.penalty
        return self.prior.penalty.substitute(to_beta)

    @property
    def coordinates(self) -> dict[str, Any]:
        """The labels of beta's dims, and of the coefficients'."""
        rows, variable = self.likelihood.targets, self.likelihood.variable
        return {"tau": rows.tau, "term": list(rows.basis.terms), variable.dim: variable.labels}

    @cached_property
    def start(self) -> Gaussian:
        """Roughly the posterior of gamma."""
        return self.likelihood.admissible(self.unconstrained)

    @cached_property
    def unconstrained(self) -> Gaussian:
        """The same, if levels were free to cross."""
        pilot, prior = self.likelihood.pilot, self._prior_of_gamma
        if prior.is_flat:
            return pilot
        parts = map(self._columns, range(self.factor_count))
        updated = in_parallel(lambda own: prior.restrict(own).update(pilot.block(own)), parts)
        return Gaussian.independent(updated)

    @property
    def rough_scale(self) -> Array:
        """That one's, for the flattened coefficients. No seed affects it."""
        return times(self.likelihood.to_coefficients, self.unconstrained.scale)

    @cached_property
    def region(self) -> Region:
        """The prior's support, in gamma."""
        return self.likelihood.region(self.start.mean)

    @cached_property
    def _prior_of_gamma(self) -> Penalty:
        return self.penalty.substitute(self.likelihood.to_coefficients)

    @cached_property
    def factor_count(self) -> int:
        """One factor for each level where nothing ties levels together, and otherwise one."""
        levels = len(self.likelihood.equations.tau)
        return levels if self.likelihood.separable and not self.penalty.couples(levels) else 1

    def landmarks(self) -> Array:
        """Points (N, L p) at the rim of the start, and the classical fit."""
        mean, scale = self.start
        classical = self.likelihood.equations.solutions.classical.ravel()
        steps = (3 + np.sqrt(self.likelihood.shape[1])) * scale.T
        return np.vstack([mean + steps, mean - steps, classical])

    def prepare(self) -> None:
        """Compute what the factors share, before threads ask for it."""
        _ = self.region, self._frames

    def factor(self, index: int) -> Factor:
        """Separate factors may be built and sampled on separate threads."""
        likelihood, frames, columns = self.likelihood, self._frames, self._columns(index)
        if self.factor_count > 1:
            likelihood, frames = likelihood.select([index]), [frames[index]]
        prior = self._prior_of_gamma.restrict(columns), self.region.restrict(columns)
        return Factor(likelihood, *prior, self.start.block(columns), frames)

    def _columns(self, index: int) -> slice:
        """Those of gamma that belong to a factor."""
        size = len(self.likelihood.free) // self.factor_count
        return slice(index * size, (index + 1) * size)

    @cached_property
    def _frames(self) -> list[Gaussian]:
        return self.likelihood.frames_at(self.start.mean)
