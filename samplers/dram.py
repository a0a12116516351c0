"""Delayed rejection adaptive Metropolis (DRAM), for any log density in d dimensions.

It is a random walk with normal steps. When a step is rejected, a second and shorter one is tried,
with an acceptance probability that keeps the chain reversible. This file has the move. Whoever runs
the chain adapts the steps' size and covariance during warm-up.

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

# The first step is this many SDs over sqrt(d), which is the best size for a normal target.
FIRST_STEP = 2.38
# The second step is this share of the first. Much shorter ones are accepted, but go nowhere.
SECOND_STEP = 0.3


def dram(density: Density, start: Gaussian, plan: Plan, rng: np.random.Generator) -> Draws:
    """Sample any density, beginning from `start`, a normal approximation to it.

    `plan` sets the number of draws, the effective sample size to reach, and the budget of work.
    """

    def make_move(frame: Gaussian, step_size: float) -> Move:
        return partial(dram_move, density, frame.scale * step_size)

    # A random walk needs some d steps for each useful draw.
    transition = Transition("dram", make_move, cost=lambda _: 2, thin=len(start.mean))
    return Chains(transition, density, start, plan, rng).run()


def dram_move(
    density: Density, scale: Array, point: Array, draws: int, thin: int, rng: np.random.Generator
) -> Walk:
    """Walk from `point`, given a root `scale` (d, d) of the target's covariance.

    The draws are `thin` transitions apart. The acceptance rate counts the first tries alone.
    """
    step = np.ascontiguousarray(scale) * (FIRST_STEP / np.sqrt(len(point)))
    return Walk(*_walk(density, point.copy(), step, draws, thin, rng))


@for_any_density
def _walk(
    density: Density, point: Array, step: Array, draws: int, thin: int, rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """Return draws, their log densities and the acceptance rate. A first try is `step @ normal`."""
    points = np.empty((draws, len(point)))
    values = np.empty(draws)
    at_point = density.log_density(point)
    accepted = 0
    for i in range(draws * thin):
        first = rng.standard_normal(len(point))
        proposed = point + step @ first
        at_first = density.log_density(proposed)
        if at_first - at_point > -rng.standard_exponential():
            point = proposed
            at_point = at_first
            accepted += 1
        else:
            second = SECOND_STEP * rng.standard_normal(len(point))
            proposed = point + step @ second
            at_second = density.log_density(proposed)
            # The reverse move must propose the same first try and reject it too, which it can do
            # only if the second try has the higher density.
            if at_second > at_first:
                reverse_first = first - second
                log_proposal_ratio = (first @ first - reverse_first @ reverse_first) / 2
                log_ratio = at_second - at_point + log_proposal_ratio
                log_ratio += np.log(np.expm1(at_first - at_second) / np.expm1(at_first - at_point))
                if log_ratio > -rng.standard_exponential():
                    point = proposed
                    at_point = at_second
        if (i + 1) % thin == 0:
            values[i // thin] = at_point
            for k in range(len(point)):
                points[i // thin, k] = point[k]
    return points, values, accepted / (draws * thin)
