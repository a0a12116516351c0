"""Delayed rejection adaptive Metropolis (DRAM). The adapting is done by whoever runs the chain.

References
----------
Haario, Laine, Mira and Saksman (2006). DRAM: efficient adaptive MCMC. Statistics and Computing 16.
"""

from functools import partial

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import Density, for_any_density
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.samplers.chains import Chains, Move, Transition, Walk
from pymc_quantile.samplers.plan import Draws, Plan

FIRST_STEP = 2.38  # Over sqrt(d): the best step for a normal target.
SECOND_STEP = 0.3  # Of the first. Much shorter tries are accepted, but go nowhere.


def dram(density: Density, start: Gaussian, plan: Plan, rng: np.random.Generator) -> Draws:
    """Sample any density. A random walk needs some d steps for each useful draw."""

    def shaped(frame: Gaussian, step_size: float) -> Move:
        return partial(dram_move, density, frame.scale * step_size)

    transition = Transition("dram", shaped, cost=lambda _: 2, thin=len(start.mean))
    return Chains(transition, density, start, plan, rng).run()


def dram_move(
    density: Density, scale: Array, point: Array, draws: int, thin: int, rng: np.random.Generator
) -> Walk:
    """A `Move`, given a root of the covariance. Its acceptance is that of the first tries."""
    step = np.ascontiguousarray(scale) * (FIRST_STEP / np.sqrt(len(point)))
    return Walk(*_walk(density, point.copy(), step, draws, thin, rng))


@for_any_density
def _walk(
    density: Density, point: Array, step: Array, draws: int, thin: int, rng: np.random.Generator
) -> tuple[Array, Array, float]:
    points, values = np.empty((draws, len(point))), np.empty(draws)
    here, accepted = density.log_density(point), 0
    for i in range(draws * thin):
        first = rng.standard_normal(len(point))
        proposed = point + step @ first
        at_first = density.log_density(proposed)
        if at_first - here > -rng.standard_exponential():
            point, here, accepted = proposed, at_first, accepted + 1
        else:
            second = SECOND_STEP * rng.standard_normal(len(point))
            proposed = point + step @ second
            at_second = density.log_density(proposed)
            # The way back must propose the same first try, and reject it too.
            if at_second > at_first:
                back = first - second
                ratio = at_second - here + (first @ first - back @ back) / 2
                ratio += np.log(np.expm1(at_first - at_second) / np.expm1(at_first - here))
                if ratio > -rng.standard_exponential():
                    point, here = proposed, at_second
        if (i + 1) % thin == 0:
            values[i // thin] = here
            for k in range(len(point)):
                points[i // thin, k] = point[k]
    return points, values, accepted / (draws * thin)
