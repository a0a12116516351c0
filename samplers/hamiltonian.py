"""Hamiltonian Monte Carlo, for kernels that have a `force`: about their gradient.

Paths bounce off the likelihood's walls. The Metropolis step uses the density alone, so the chain is
exact even where the force is not: at the cusp of a prior, beyond a wall that was left out, or where
a kernel has softened a spike that would throw the path off.

References
----------
Neal (2011). MCMC using Hamiltonian dynamics. Handbook of Markov Chain Monte Carlo.
"""

from functools import partial
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import add_to, copy_to, dot, jit, lean, product, project
from pymc_quantile.engine.gaussian import Gaussian, matrix_power, triangular_root
from pymc_quantile.models.contract.posterior import Factor
from pymc_quantile.samplers.adaptation import efficiency
from pymc_quantile.samplers.chains import Chains, Move, Transition, Walk, step_factor
from pymc_quantile.samplers.plan import Draws, Plan

PATH = 2.4  # In SDs: over a quarter of an orbit, since the posterior has long tails.
FIRST_LEAP = 0.2
FEW_LEAPS, MOST_LEAPS = 16, 100
ACCEPTANCE = 0.42  # Lower than for smooth targets, as shorter leaps gain little here.
MAX_BOUNCES = 1000
CURVATURES = 8  # The draws at which a round of warm-up measures the curvature.


class Course(NamedTuple):
    """The frame's coordinates, in units of one leap, and the walls `forms @ point > 0` in them."""

    leap: Array  # (d, d): each row is what a unit of momentum adds to the point
    leaps: int
    forms: Array  # (m, d)
    normals: Array  # (d, m)
    gram: Array  # (m, m), of the normals


def hamiltonian(factor: Factor, plan: Plan, rng: np.random.Generator) -> Draws:
    """Its cost for each useful draw grows far more slowly with d than that of a random walk."""
    shaped, refit = partial(_shaped, factor), partial(_refit, factor)
    transition = Transition("hmc", shaped, _leaps, retune=_retune, refit=refit)
    return Chains(transition, factor.density, factor.start, plan, rng).run()


def _leaps(step_size: float) -> int:
    return min(ceil(PATH / FIRST_LEAP / step_size), MOST_LEAPS)


def _retune(acceptance: float, step_size: float) -> float:
    """Among spikes no leap is short enough to accept much, so a dear path settles for less."""
    goal = ACCEPTANCE * min(FEW_LEAPS / _leaps(step_size), 1) ** 0.4
    return step_factor(acceptance, goal) ** 0.75


def _refit(factor: Factor, frame: Gaussian, points: Array) -> tuple[Gaussian, float]:
    """The draws' covariance, blended with that which the curvature at some of them implies.

    A chain creeps along a direction in which its frame is too narrow, so draws alone would take
    many rounds to correct a poor start. The forces at the draws show where it is too wide.
    """
    pooled, share = np.concatenate(points), efficiency(frame, points)
    some = pooled[np.linspace(0, len(pooled) - 1, CURVATURES).astype(int)]
    precision = factor.likelihood.precision_at(some)  # type: ignore[attr-defined]
    drawn = Gaussian.of_draws(pooled)
    kernel = factor.density.likelihood.softened(FIRST_LEAP * drawn.scale.T / 4)  # type: ignore[attr-defined]
    forces = np.cov(_forces(kernel, pooled), rowvar=False)

    def narrowed(scale: Array, power: float) -> Array:
        return scale @ matrix_power(scale.T @ forces @ scale, -power, low=1)

    implied = drawn._replace(scale=narrowed(np.linalg.inv(np.linalg.cholesky(precision)).T, 0.5))
    implied, ess = factor.penalty.update(implied), share.mean() * len(pooled)
    weight = ess / (ess + len(share))
    blend = np.hstack([weight**0.5 * drawn.scale, (1 - weight) ** 0.5 * implied.scale])
    return drawn._replace(
        scale=triangular_root(narrowed(triangular_root(blend), 0.25))
    ), share.min()


def _shaped(factor: Factor, frame: Gaussian, step_size: float) -> Move:
    leap, forms = FIRST_LEAP * step_size * frame.scale.T.copy(), factor.walls(frame)
    normals = leap @ forms.T
    course = Course(leap, _leaps(step_size), forms, normals, normals.T @ normals)
    likelihood = factor.density.likelihood.softened(leap)  # type: ignore[attr-defined]
    density = factor.density._replace(likelihood=likelihood)

    def move(point: Array, draws: int, thin: int, rng: np.random.Generator) -> Walk:
        points, values = np.empty((draws, len(point))), np.empty(draws)
        return Walk(points, values, _walk(density, course, point.copy(), points, values, thin, rng))

    return move


@jit
def _forces(kernel: Any, points: Array) -> Array:
    forces = np.empty(points.shape)
    for i in range(len(points)):
        copy_to(forces[i], kernel.force(points[i]))
    return forces


@jit
def _walk(
    density: Any,
    course: Course,
    point: Array,
    points: Array,
    values: Array,
    thin: int,
    rng: np.random.Generator,
) -> float:
    """Fill in points and values, and return the acceptance."""
    momentum, moved, rate = np.empty(len(point)), np.empty(len(point)), np.empty(len(course.forms))
    here, accepted = density.log_density(point), 0
    push = product(course.leap, density.force(point))
    for i in range(len(points) * thin):
        for k in range(len(point)):
            momentum[k] = rng.standard_normal()
        energy, time = dot(momentum, momentum) / 2 - here, 0.5 + rng.random()
        proposed, new_push, height = point.copy(), push, product(course.forms, point)
        for _ in range(course.leaps):
            add_to(momentum, time / 2, new_push)
            _glide(course, height, rate, momentum, moved, time)
            for k in range(len(point)):
                add_to(proposed, moved[k], course.leap[k])
            new_push = product(course.leap, density.force(proposed))
            add_to(momentum, time / 2, new_push)
        there = density.log_density(proposed)
        if energy + there - dot(momentum, momentum) / 2 > np.log(rng.random()):
            point, here, push, accepted = proposed, there, new_push, accepted + 1
        values[i // thin] = here
        for k in range(len(point)):
            points[i // thin, k] = point[k]
    return accepted / (len(points) * thin)


@lean
def _glide(
    course: Course, height: Array, rate: Array, momentum: Array, moved: Array, time: float
) -> None:
    """Set `moved` to the distance covered in `time`. Each bounce turns `momentum` in place."""
    project(course.normals, momentum, rate)
    for k in range(len(moved)):
        moved[k] = 0
    for _ in range(MAX_BOUNCES):
        wait, hit = time, -1
        for w in range(len(height)):
            if height[w] + wait * rate[w] < 0 and rate[w] < 0:
                wait, hit = -height[w] / rate[w], w
        add_to(moved, wait, momentum)
        add_to(height, wait, rate)
        if hit < 0:
            return
        kick, time = -2 * rate[hit] / course.gram[hit, hit], time - wait
        add_to(momentum, kick, course.normals[:, hit])
        add_to(rate, kick, course.gram[hit])
    moved[0] = np.nan  # Caught in a corner, so the path is rejected.
