"""A working likelihood times a prior, in the form that the library's own samplers need.

Samplers move *gamma* (d,), the flattened coefficients in an orthonormal basis of the design. They
call a *kernel*, which is a compiled log density. Every prior has been reduced to a `Penalty`, a
product of normal and Laplace densities. It is cut to a bounded `Region` if the likelihood levels
off far from the data, as the score likelihood and the censored asymmetric Laplace do. The one
exception is a prior that is written in PyMC. The kernels leave it out, and its own sampler adds it.

A *frame* is a normal distribution, held as a mean and a square root of its covariance. The *pilot*
is the likelihood's own frame, which approximates the posterior under a flat prior. In shapes, L
counts the quantile levels, p the terms and N the points.
"""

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
    """The compiled log posterior of gamma, up to a constant. It is -inf outside the region."""

    likelihood: Kernel
    penalty: Penalty
    region: Region

    @compiled
    def log_density(self, point: Array) -> float:
        if not self.region.contains(point):
            return -np.inf
        value = self.likelihood.log_density(point)
        if self.penalty.mean.size or self.penalty.cap.size:  # A flat prior has neither.
            value += self.penalty.log_density(point)
        return value

    def at_each(self, points: Array) -> Array:
        """The log posterior (N,) at points (N, d), by matrix products if the likelihood can."""
        if not hasattr(self.likelihood, "at_each"):
            return evaluate(self, points)
        values = self.likelihood.at_each(points) + self.penalty.at_each(points)
        return np.where(self.region.contains_each(points), values, -np.inf)

    @compiled
    def force(self, point: Array) -> Array:
        """The gradient of the log posterior, for a likelihood whose kernel has a `force`."""
        force = self.likelihood.force(point)  # type: ignore[attr-defined]
        self.penalty.add_force(point, force)
        return force


@dataclass(frozen=True, eq=False)
class Factor:
    """The posterior of some levels that are independent of the rest, ready to be sampled alone."""

    likelihood: Likelihood
    penalty: Penalty
    region: Region
    start: Gaussian  # A normal approximation to this factor, from which samplers begin.
    frames: list[Gaussian]  # One for each level. The kernel is quickest near them.

    @cached_property
    def density(self) -> PosteriorKernel:
        """The compiled log posterior.

        It is built on first use, because that sorts the rows, and not every sampler needs it.
        """
        return PosteriorKernel(self.likelihood.kernel(self.frames), self.penalty, self.region)

    @cached_property
    def to_coefficients(self) -> Array:
        """The matrix that takes this factor's gamma to its flattened coefficients."""
        return self.likelihood.to_coefficients

    def walls(self, frame: Gaussian) -> Array:
        """The constraints against crossing that draws from `frame` could meet.

        They are the rows of a matrix (m, d), whose product with gamma must be positive.
        """
        return nearest_walls(self.likelihood.equations.basis, frame, self.likelihood.to_gaps)


@dataclass(frozen=True, eq=False)
class Posterior:
    """A working likelihood times a prior."""

    likelihood: Likelihood
    prior: AppliedPrior

    @classmethod
    def of(cls, likelihood: Likelihood, priors: Sequence[Prior]) -> "Posterior":
        """Join a likelihood to the user's priors, and to the penalties of any spline terms."""
        equations = likelihood.targets
        if likelihood.variable.takes_prior:
            equations = replace(equations, tau=likelihood.variable.labels)
        # If the likelihood correlates the errors of different levels, a spline's prior does too.
        if likelihood.separable:
            correlation = np.eye(len(equations.tau))
        else:
            correlation = level_correlation(equations.tau)
        return cls(likelihood, apply_priors(priors, equations, correlation[None]))

    def on(self, equations: Equations) -> "Posterior":
        """This posterior, computed from an equivalent set of rows.

        Those are the whole table, or a reduction of it, which merges the rows far from the fit.
        """
        return Posterior(replace(self.likelihood, equations=equations), self.prior)

    @cached_property
    def penalty(self) -> Penalty:
        """The prior, as a density of the likelihood's flattened coefficients."""
        to_beta = self.likelihood.to_targets
        if to_beta is None or self.likelihood.variable.takes_prior:
            return self.prior.penalty
        return self.prior.penalty.substitute(to_beta)

    @property
    def coordinates(self) -> dict[str, Any]:
        """The labels along each dim of beta and of the likelihood's coefficients, for xarray."""
        targets = self.likelihood.targets
        variable = self.likelihood.variable
        terms = list(targets.basis.terms)
        return {"tau": targets.tau, "term": terms, variable.dim: variable.labels}

    @cached_property
    def start(self) -> Gaussian:
        """A normal approximation to the posterior of gamma, whose mean obeys any constraint."""
        return self.likelihood.admissible(self.unconstrained)

    @cached_property
    def unconstrained(self) -> Gaussian:
        """The pilot updated by the prior: roughly the posterior of gamma, if levels could cross."""
        pilot = self.likelihood.pilot
        prior = self._prior_of_gamma
        if prior.is_flat:
            return pilot

        def update(columns: slice) -> Gaussian:
            return prior.restrict(columns).update(pilot.block(columns))

        columns_by_factor = map(self._columns, range(self.factor_count))
        return Gaussian.independent(in_parallel(update, columns_by_factor))

    @property
    def rough_scale(self) -> Array:
        """A square root of the rough posterior covariance of the flattened coefficients.

        It ignores any constraint against crossing. It uses no draws, so no seed affects it.
        """
        return times(self.likelihood.to_coefficients, self.unconstrained.scale)

    @cached_property
    def region(self) -> Region:
        """The values of gamma to which the prior is cut."""
        return self.likelihood.region(self.start.mean)

    @cached_property
    def _prior_of_gamma(self) -> Penalty:
        return self.penalty.substitute(self.likelihood.to_coefficients)

    @cached_property
    def factor_count(self) -> int:
        """The number of independent factors: L if nothing ties the levels together, or else 1."""
        levels = len(self.likelihood.equations.tau)
        is_separable = self.likelihood.separable and self.prior.model is None
        return levels if is_separable and not self.penalty.couples(levels) else 1

    def landmarks(self) -> Array:
        """Values (N, L p) of gamma that outline where the draws may go.

        They are the classical (check loss) fit, and the points 3 + sqrt(p) SDs each way along every
        axis of `start`. If a large table's far rows have been merged, fewer are merged until the
        loss is exact at all of these points.
        """
        mean, scale = self.start
        classical = self.likelihood.equations.solutions.classical.ravel()
        steps = (3 + np.sqrt(self.likelihood.shape[1])) * scale.T
        return np.vstack([mean + steps, mean - steps, classical])

    def prepare(self) -> None:
        """Compute the cached values that all factors share, before several threads ask for them."""
        _ = self.region, self._frames

    def factor(self, index: int) -> Factor:
        """Build one of the independent factors. Each may be built and sampled on its own thread."""
        likelihood = self.likelihood
        frames = self._frames
        columns = self._columns(index)
        if self.factor_count > 1:
            likelihood = likelihood.select([index])
            frames = [frames[index]]
        penalty = self._prior_of_gamma.restrict(columns)
        region = self.region.restrict(columns)
        return Factor(likelihood, penalty, region, self.start.block(columns), frames)

    def _columns(self, index: int) -> slice:
        """The entries of gamma that belong to one factor."""
        size = len(self.likelihood.free) // self.factor_count
        return slice(index * size, (index + 1) * size)

    @cached_property
    def _frames(self) -> list[Gaussian]:
        return self.likelihood.frames_at(self.start.mean)
