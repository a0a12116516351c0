"""A chain that has found the errors' distribution, and is lightly held there.

Many mixtures have nearly the same shape, and a chain would wander among them for thousands of
sweeps. So a few imagined rows anchor it to the one that tuning finds. Tuning uses no seed, which
makes the anchor part of the model: a function of the data alone.
"""

from collections.abc import Callable

import numpy as np

from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.extensions.groups.imputing.chain import Chain, advance
from pymc_quantile.extensions.groups.membership import Membership

ROUNDS, AVERAGED, SWEEPS = 25, 8, 4  # Of a stage, at the end, and in each.
LARGE = 50_000  # Rows. From here on a round has half of the sweeps.
EXACT = 1e-10  # Noise that is this small a share of the effects' prior scale is rounding error.
# The imagined rows for each real one. In larger groups the shape matters less, so there are more.
ANCHOR, LEAST_ANCHOR, MOST_ANCHOR = 0.01, 0.02, 0.16


def tune(chain: Chain, membership: Membership, report: Callable[[], None]) -> None:
    """The mixture settles once with a fixed shape, and again with one that tilts."""
    rng, noise = fixed_rng(len(chain.y)), chain.noise
    share = np.clip(ANCHOR * len(chain.y) / len(chain.model.shares), LEAST_ANCHOR, MOST_ANCHOR)
    noise.anchor[:] = _settle(chain, rng, report) * share * noise.weights.sum()
    chain.spreads.separate(membership, noise)
    noise.start_tilting()
    noise.anchor[:] = _settle(chain, rng, report) * share * noise.weights.sum()


def _settle(chain: Chain, rng: np.random.Generator, report: Callable[[], None]) -> Array:
    """Returns the mixture's moments in the last rounds."""
    moments = []
    for _ in range(ROUNDS):
        report()
        chain.noise.tune(chain.errors)
        chain.spreads.tune()
        if not chain.noise.unit > EXACT * chain.model.scale:
            raise ValueError(
                "The terms and the group effects fit most responses exactly, so there is no spread "
                "to model. Does the response vary within groups? If it was rounded or is a count, "
                "pass its unit as resolution=."
            )
        advance(chain, SWEEPS // (1 + (len(chain.y) >= LARGE)), True, rng)
        moments.append(chain.noise.moments)
    return np.mean(moments[-AVERAGED:], axis=0)
