"""Hamiltonian Monte Carlo with short paths, for kernels that have a `force`: their gradient.

Paths bounce off the likelihood's walls. The Metropolis step uses the density alone, so the chain is
exact even where the force is not, as at the cusp of a prior or beyond a wall that was left out.

References
----------
Neal (2011). MCMC using Hamiltonian dynamics. Handbook of Markov Chain Monte Carlo.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import jit
from pymc_quantile.models.contract.posterior import Factor
from pymc_quantile.samplers.chains import Chains, Walk, step_factor
from pymc_quantile.samplers.plan import Draws, Plan

LEAPS = 5
FIRST_LEAP = 0.3  # In SDs, so that a path is about a quarter of an orbit.
ACCEPTANCE = 0.65
MAX_BOUNCES = 1000
MAX_THIN = 16


class Walls(NamedTuple):
    """The constraints `forms @ point > 0`, as a path in the frame's coordinates meets them."""

    forms: Array  # (m, d)
    normals: Array  # (m, d), in those coordinates
    gram: Array  # (m, m), of the normals


def hamiltonian(factor: Factor, plan: Plan, rng: np.random.Generator) -> Draws:
    """Its cost for each useful draw grows far more slowly with d than that of a random walk."""
    move = partial(_move, factor.density, factor.likelihood.walls)
    chains = Chains("hmc", move, factor.density, factor.start, plan, rng)
    return chains.run(1, MAX_THIN, lambda accepted: np.sqrt(step_factor(accepted, ACCEPTANCE)))


def _move(
    density: Any,
    forms: Array,
    point: Array,
    scale: Array,
    draws: int,
    thin: int,
    rng: np.random.Generator,
) -> Walk:
    leap = FIRST_LEAP * scale.copy("C")
    normals = forms @ leap
    walls = Walls(forms, normals, normals @ normals.T)
    return Walk(*_walk(density, walls, point.copy(), leap, draws, thin, rng))


@jit
def _walk(
    density: Any,
    walls: Walls,
    point: Array,
    leap: Array,
    draws: int,
    thin: int,
    rng: np.random.Generator,
) -> tuple[Array, Array, float]:
    points, values = np.empty((draws, len(point))), np.empty(draws)
    here, push, accepted = density.log_density(point), density.force(point) @ leap, 0
    for i in range(draws * thin):
        momentum, size = rng.standard_normal(len(point)), rng.uniform(0.5, 1.5)
        energy, proposed, new_push = momentum @ momentum / 2 - here, point, push
        for _ in range(LEAPS):
            momentum += size / 2 * new_push
            proposed = proposed + leap @ _glide(walls, proposed, momentum, size)
            new_push = density.force(proposed) @ leap
            momentum += size / 2 * new_push
        there = density.log_density(proposed)
        if energy + there - momentum @ momentum / 2 > -rng.standard_exponential():
            point, here, push, accepted = proposed, there, new_push, accepted + 1
        if (i + 1) % thin == 0:
            values[i // thin] = here
            for k in range(len(point)):
                points[i // thin, k] = point[k]
    return points, values, accepted / (draws * thin)


@jit
def _glide(walls: Walls, point: Array, momentum: Array, time: float) -> Array:
    """The distance covered in `time`. Each bounce turns `momentum` in place."""
    height, rate, moved = walls.forms @ point, walls.normals @ momentum, np.zeros_like(point)
    for _ in range(MAX_BOUNCES):
        wait, hit = time, -1
        for w in range(len(height)):
            if rate[w] < 0 and height[w] + wait * rate[w] < 0:
                wait, hit = -height[w] / rate[w], w
        moved += wait * momentum
        if hit < 0:
            return moved
        kick, time = -2 * rate[hit] / walls.gram[hit, hit], time - wait
        momentum += kick * walls.normals[hit]
        for w in range(len(height)):
            height[w] += wait * rate[w]
            rate[w] += kick * walls.gram[hit, w]
    return moved * np.nan  # Caught in a corner, so the path is rejected.
