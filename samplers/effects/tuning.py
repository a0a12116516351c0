"""A chain that has found the errors' distribution, and is lightly held there.

Many mixtures have nearly the same shape, and a chain would wander among them for thousands of
sweeps. So a few imagined rows anchor it to the one that tuning finds. Tuning uses no seed, which
makes the anchor part of the model: a function of the data alone.
"""

from collections.abc import Callable

import numpy as np

from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.data.problem import Problem
from pymc_quantile.engine.groups.membership import Membership
from pymc_quantile.samplers.effects.chain import Chain, advance, start

ROUNDS, AVERAGED, SWEEPS = 50, 10, 4  # In all, at the end, and in each.
EXACT = 1e-10  # Noise that is this small a share of the effects' prior scale is rounding error.
# The imagined rows for each real one. In larger groups the shape matters less, so there are more.
ANCHOR, LEAST_ANCHOR, MOST_ANCHOR = 0.005, 0.015, 0.08


def tuned(rows: Problem, membership: Membership, report: Callable[[], None]) -> Chain:
    chain, rng = start(rows, membership), fixed_rng(len(rows.y))
    moments = _settle(chain, rng, report)
    share = np.clip(ANCHOR * len(rows.y) / membership.size, LEAST_ANCHOR, MOST_ANCHOR)
    chain.noise.anchor[:] = moments * share * chain.noise.weights.sum()
    return chain


def _settle(chain: Chain, rng: np.random.Generator, report: Callable[[], None]) -> Array:
    """Returns the mixture's moments in the last rounds."""
    moments = []
    for _ in range(ROUNDS):
        report()
        chain.noise.tune(chain.errors)
        if not chain.noise.unit > EXACT * chain.model.scale:
            raise ValueError(
                "The terms and the group effects fit most responses exactly, so there is no spread "
                "to model. Does the response vary within groups? If it was rounded or is a count, "
                "pass its unit as resolution=."
            )
        advance(chain, SWEEPS, True, rng)
        moments.append(chain.noise.moments)
    return np.mean(moments[-AVERAGED:], axis=0)
