"""A `Tail` fit under a prior that is written in PyMC, and is not a fixed normal or Laplace.

The prior is on beta, the coefficients at each of L quantile levels. The kernel, or compiled log
posterior, has other parameters: a threshold and a scale for each of p terms, and one shape. At a
level r times as rare as the threshold, beta = threshold + growth * scale, where the *growth* is
(r^shape - 1) / shape, with the sign of the tail.

A distribution by term is a density, which simply multiplies the kernel's. A prior with further
variables builds beta instead, so the sampler needs coordinates in which beta is linear. Those exist
for one or two levels. A *point* is the kernel's own argument. In shapes, N counts points.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.compiled import evaluate
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.extensions.tails.pareto import growth
from pymc_quantile.extensions.tails.posterior import TailKernel
from pymc_quantile.fitting.model import BuiltModel
from pymc_quantile.fitting.pymc_prior import PriorSample, sample_prior
from pymc_quantile.fitting.samplers import LocatedDensity
from pymc_quantile.models.priors.model import PriorModel
from pymc_quantile.samplers import blocks
from pymc_quantile.samplers.plan import Draws, Plan
from pymc_quantile.samplers.transport import BatchLikelihood

MAX_UNTIED_LEVELS = 2  # The threshold and the scale can give this many levels any coefficients.


def require_suitable(prior: PriorModel | None, level_count: int) -> None:
    """Raise if a prior builds the coefficients of more levels than the Pareto law leaves free."""
    if prior is None:
        return
    if not prior.is_density and level_count > MAX_UNTIED_LEVELS:
        raise ValueError(
            "The Pareto law ties three or more levels together, so they take only fixed "
            "distributions by term. For a function or hyperparameters, fit one or two levels, "
            "and ask predict for any others."
        )
    prior.require_unused(["threshold", "scale", "shape"])


def sample_tail(
    prior: PriorModel, flat: LocatedDensity, to_prior: Array, plan: Plan, rng: np.random.Generator
) -> tuple[Draws, PriorSample]:
    """Sample the kernel's points and the prior's variables. `flat` lacks only this prior.

    `to_prior` takes the kernel's flattened coefficients to those that have the prior.
    """
    kernel, start = flat
    assert isinstance(kernel, TailKernel)
    size = len(start.mean)
    if prior.is_density:

        def coefficients_at(points: Array) -> Array:
            return kernel.flat_coefficients(points) @ to_prior.T

        likelihood = BatchLikelihood(partial(evaluate, kernel), start, np.eye(size))
        sample = sample_prior(prior, likelihood, plan, rng, coefficients_at)
        points = sample.gamma
    else:
        linear = LinearCoordinates(kernel)
        trials = start.colour(fixed_rng().standard_normal((100 * size, size)))
        frame = Gaussian.of_draws(linear.of_points(trials))
        likelihood = BatchLikelihood(linear.log_density, frame, to_prior @ linear.to_coefficients)
        sample = sample_prior(prior, likelihood, plan, rng)
        points = linear.points(sample.gamma)
    by_chain = points.reshape(plan.chains, plan.draws, size)
    return Draws(by_chain, sample.log_density, sample.diagnostics, blocks.NAME), sample.variables


def with_prior_density(built: BuiltModel, prior: PriorModel | None) -> BuiltModel:
    """The PyMC model of the excesses, with any PyMC prior on its beta as a potential."""
    if prior is None:
        return built
    if not prior.is_density:
        raise ValueError(
            "The model of Tail holds its threshold fixed, so a prior cannot build its "
            "coefficients. Use fit(). To simulate this prior, give it to ALD."
        )
    with built.model as model:
        selection = prior.selection(model.coords["term"] or ())
        pm.Potential("prior_by_term", prior.density_tensor(selection @ model["beta"].ravel()))
    return BuiltModel.as_it_is(model)


class LinearCoordinates(NamedTuple):
    """Coordinates (N, 2 p + 1): one anchor's coefficients, their gap to another's, and the shape.

    The anchors are the two levels, or else the threshold and the one level. The scale is the gap
    between their coefficients, over the gap between their growths.
    """

    kernel: TailKernel

    @property
    def to_coefficients(self) -> Array:
        """The matrix (L p, 2 p + 1) that takes these coordinates to the levels' coefficients."""
        by_level = np.array([[1, 0], [1, 1]])[-len(self.kernel.rarity) :]
        matrix = np.kron(by_level, np.eye(len(self.kernel.threshold)))
        return np.pad(matrix, ((0, 0), (0, 1)))

    def of_points(self, points: Array) -> Array:
        threshold, scale, shape = self.kernel.parameters(points)
        first, gap = self._growths(shape)
        return np.column_stack([threshold + first * scale, gap * scale, shape])

    def points(self, coordinates: Array) -> Array:
        kernel = self.kernel
        at_first, between, shape = np.split(coordinates, [len(kernel.threshold), -1], axis=1)
        first, gap = self._growths(shape[:, 0])
        scale = between / gap
        outward = kernel.side * (at_first - first * scale - kernel.threshold)
        u = np.linalg.solve(kernel.threshold_root, outward.T).T
        return np.hstack([u, scale - shape * outward, shape])

    def log_density(self, coordinates: Array) -> Array:
        """The kernel's log density (N,), with the Jacobian of these coordinates."""
        _, gap = self._growths(coordinates[:, -1])
        log_jacobian = -len(self.kernel.threshold) * np.log(np.abs(gap[:, 0]))
        return evaluate(self.kernel, self.points(coordinates)) + log_jacobian

    def _growths(self, shape: Array) -> tuple[Array, Array]:
        """The growth (N, 1) at the first anchor, and its gap to that at the second."""
        rarities = np.append(0, self.kernel.rarity)[-2:]
        growths = self.kernel.side * growth(shape[:, None], rarities)
        return growths[:, :1], np.diff(growths)
