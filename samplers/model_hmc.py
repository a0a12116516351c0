"""Hamiltonian Monte Carlo for any log density with a gradient, such as a compiled PyMC model's.

A path is a series of leapfrog steps, or *leaps*. A *frame* is a normal approximation to the
posterior, whose covariance is the inverse of the mass matrix. Frames are learned from the draws and
their gradients together: a normal density's gradients have the inverse of its covariance, and the
geometric mean of the two estimates needs far fewer draws than either. So the sampler starts from a
prior's centre, in any units, and needs no mode. In shapes, d counts dimensions.

References
----------
Neal (2011). MCMC using Hamiltonian dynamics. Handbook of Markov Chain Monte Carlo.
"""

from functools import partial
from math import ceil
from typing import Protocol

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import Gaussian, matrix_power, triangular_root
from pymc_quantile.samplers.adaptation import efficiency
from pymc_quantile.samplers.chains import Chains, Move, Transition, Walk, step_factor
from pymc_quantile.samplers.plan import Draws, Plan

# These constants affect the speed alone.
SDS_PER_PATH = 3.0  # A path is this long on average, which is over a quarter of an orbit.
SDS_PER_LEAP = 0.25  # A leap is this long before any tuning.
MOST_LEAPS = 200
ACCEPTANCE_GOAL = 0.62
# The search for the posterior makes this many climbs, each of some rounds of short paths.
CLIMBS = 3
ROUNDS_PER_CLIMB = 12
PATHS_PER_ROUND = 16
LEAPS_IN_CLIMB = 12


class Differentiable(Protocol):
    """A log density of one vector, with its gradient."""

    def log_density(self, point: Array) -> float: ...

    def with_gradient(self, point: Array) -> tuple[Array, Array]:
        """The log density at a point (d,), and its gradient (d,)."""


def model_hmc(
    density: Differentiable, start: Gaussian, plan: Plan, rng: np.random.Generator
) -> Draws:
    """Sample from near the frame `start`, until the chains have mixed or the budget is spent."""
    transition = Transition(
        "hmc",
        partial(_make_move, density),
        _leaps,
        retune=lambda acceptance, _: step_factor(acceptance, ACCEPTANCE_GOAL) ** 0.6,
        refit=partial(_refit, density),
    )
    return Chains(transition, density, start, plan, rng).run()


def climb(density: Differentiable, point: Array, rng: np.random.Generator) -> Gaussian:
    """Roughly the posterior's centre and scales, from a point at which its density is positive.

    A nonlinear curve may have poor local modes, so the best of several climbs is kept.
    """
    climbs = [_one_climb(density, point, stream) for stream in rng.spawn(CLIMBS)]
    return max(climbs, key=lambda result: result[1])[0]


def _one_climb(
    density: Differentiable, point: Array, rng: np.random.Generator
) -> tuple[Gaussian, float]:
    """A frame with a diagonal scale, and the mean log density of the climb's last round.

    The step adapts after every path and the scales after every round, so this is no valid chain.
    """
    _, gradient = density.with_gradient(point)
    scales = 1 / np.abs(np.nan_to_num(gradient)).clip(1) ** 0.5
    step = SDS_PER_LEAP
    for _ in range(ROUNDS_PER_CLIMB):
        scale = np.diag(scales)
        walks = []
        for _ in range(PATHS_PER_ROUND):
            walks.append(_walk(density, scale, scale**2, step, LEAPS_IN_CLIMB, point, 1, 1, rng))
            point = walks[-1].points[0]
            step *= np.exp(walks[-1].acceptance - ACCEPTANCE_GOAL)
        points = np.vstack([walk.points for walk in walks])
        with np.errstate(all="ignore"):
            measured = np.sqrt(points.std(axis=0) / _gradients(density, points).std(axis=0))
        # Where the density is linear, or no path was accepted, only the step says how far to go.
        is_measured = np.isfinite(measured) & (measured > 0)
        by_step = scales * step / SDS_PER_LEAP
        scales = np.where(is_measured, measured.clip(by_step / 100, by_step * 100), by_step)
        step = SDS_PER_LEAP
    height = float(np.mean([walk.log_density for walk in walks]))
    return Gaussian(point, np.diag(scales)), height


def _make_move(density: Differentiable, frame: Gaussian, step_size: float) -> Move:
    covariance = frame.scale @ frame.scale.T
    leap = SDS_PER_LEAP * step_size
    return partial(_walk, density, frame.scale, covariance, leap, _leaps(step_size))


def _leaps(step_size: float) -> int:
    """The number of leaps in a path, which is also its cost in evaluations of the density."""
    return min(ceil(SDS_PER_PATH / SDS_PER_LEAP / step_size), MOST_LEAPS)


def _walk(
    density: Differentiable,
    scale: Array,
    covariance: Array,
    leap: float,
    leaps: int,
    point: Array,
    draws: int,
    thin: int,
    rng: np.random.Generator,
) -> Walk:
    """Make `draws` draws that are `thin` paths apart. The acceptance is the mean chance of it."""
    points = np.empty((draws, len(point)))
    values = np.empty(draws)
    value, gradient = density.with_gradient(point)
    total_chance = 0.0
    with np.errstate(all="ignore"):
        for path in range(draws * thin):
            # Short leaps let a path enter the neck of a funnel, which long ones would jump over.
            time = leap * rng.uniform(0.2, 1.8)
            momentum = rng.standard_normal(len(point))
            shift = time * (scale @ momentum + time / 2 * (covariance @ gradient))
            impulse = gradient / 2
            proposed = point
            for _ in range(leaps):
                proposed = proposed + shift
                new_value, new_gradient = density.with_gradient(proposed)
                shift += covariance @ (time * time * new_gradient)
                impulse += new_gradient
            final_momentum = momentum + time * (impulse - new_gradient / 2) @ scale

            gain = new_value - value + (momentum @ momentum - final_momentum @ final_momentum) / 2
            chance = np.exp(min(gain, 0)) if np.isfinite(gain) else 0.0
            total_chance += chance
            if rng.random() < chance:
                point, value, gradient = proposed, new_value, new_gradient
            points[path // thin] = point
            values[path // thin] = value
    return Walk(points, values, total_chance / (draws * thin))


def _refit(density: Differentiable, frame: Gaussian, points: Array) -> tuple[Gaussian, float]:
    """Fit a new frame to (chain, draw, d) points. Also returns the least effective share of draws.

    In the old frame's coordinates, let A be the covariance of the draws and B that of their
    gradients. The new covariance S solves S B S = A. Both are first shrunk toward the identity.
    """
    pooled = np.concatenate(points)
    size = pooled.shape[1]
    old_share = size / (size + 4 * len(pooled))

    def shrunk_covariance(values: Array) -> Array:
        covariance = np.atleast_2d(np.cov(values, rowvar=False))
        return (1 - old_share) * covariance + old_share * np.eye(size)

    root = matrix_power(shrunk_covariance(frame.whiten(pooled)), 0.5)
    of_gradients = shrunk_covariance(_gradients(density, pooled) @ frame.scale)
    scale = frame.scale @ root @ matrix_power(root @ of_gradients @ root, -0.25, low=1e-12)
    new_frame = Gaussian(pooled.mean(axis=0), triangular_root(scale))
    return new_frame, efficiency(frame, points).min()


def _gradients(density: Differentiable, points: Array) -> Array:
    """The gradient at each point. (N, d) -> (N, d)."""
    return np.nan_to_num([density.with_gradient(point)[1] for point in points])
