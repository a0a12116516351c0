"""The warm-up of the chain that imputes group effects, which finds the shape of the errors.

The model is `y = x'b + u + s w(x) e`, where u is the sum of a row's group effects, the *spread* s
is its groups' multiplier of the error, and the *width* w(x) scales the error with the covariates.
The error e comes from a mixture, whose normals have means and SDs that follow the covariates.

Many mixtures have nearly the same shape, and a chain would wander among them for thousands of
sweeps. So a few imagined rows *anchor* it to the one that tuning finds, and of the ways in which
the covariates can change its shape, only the skew stays free. Tuning ignores the user's seed, which
makes all that it settles a function of the data alone.

A *factor* is one way to group the rows, and a `Membership` holds each row's group under every one.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.extensions.groups.imputing.chain import Chain, advance
from pymc_quantile.extensions.groups.imputing.noise import FIRST_TILT
from pymc_quantile.extensions.groups.imputing.shape import with_free_shape, with_free_skew
from pymc_quantile.extensions.groups.membership import Membership

# Tuning has four phases, each of which is a number of short rounds. The first finds the errors'
# size. In the second they have one shape, in the third their shape is free, and the fourth adjusts
# the steps to a free skew.
SIZE_ROUNDS = 6
ONE_SHAPE_ROUNDS = 20
FREE_SHAPE_ROUNDS = 20
FREE_SKEW_ROUNDS = 3
AVERAGED_ROUNDS = 10  # What a phase finds is the average over this many of its final rounds.
SWEEPS_PER_ROUND = 4
LARGE_TABLE_ROWS = 50_000  # From this size on, a round has half as many sweeps.
EXACT_FIT_SHARE = 1e-10  # Errors below this share of the effects' prior scale are rounding error.
# The anchor's imagined rows are a share of the real ones. The errors' shape matters less in larger
# groups, so the share grows with the number of rows for each effect, between two limits.
ANCHOR_SHARE_PER_ROW = 0.01
MIN_ANCHOR_SHARE = 0.02
MAX_ANCHOR_SHARE = 0.16


def tuned(chain: Chain, membership: Membership, report: Callable[[], None]) -> Chain:
    """The chain after tuning, which changes the state of the one that is given."""
    rng = fixed_rng(len(chain.y))
    share = ANCHOR_SHARE_PER_ROW * len(chain.y) / membership.size
    imagined_rows = np.clip(share, MIN_ANCHOR_SHARE, MAX_ANCHOR_SHARE) * chain.noise.weights.sum()

    _run_phase(chain, SIZE_ROUNDS, rng, report)
    chain.noise.restart_mixture()
    moments, _ = _run_phase(chain, ONE_SHAPE_ROUNDS, rng, report)
    chain.noise.anchor[:] = imagined_rows * moments
    chain.spreads.separate(membership, chain.noise)

    chain = chain._replace(noise=with_free_shape(chain.noise))
    moments, slopes = _run_phase(chain, FREE_SHAPE_ROUNDS, rng, report)
    chain.noise.anchor[:] = imagined_rows * moments
    chain.noise.set_slopes(np.vstack([chain.noise.slopes[:FIRST_TILT], slopes[FIRST_TILT:]]))

    chain = chain._replace(noise=with_free_skew(chain.noise))
    _run_phase(chain, FREE_SKEW_ROUNDS, rng, report)
    return chain


def _run_phase(
    chain: Chain, rounds: int, rng: np.random.Generator, report: Callable[[], None]
) -> tuple[Array, Array]:
    """Run one phase, and return the mean moments and slopes over its last rounds."""
    noise = chain.noise
    sweep_count = SWEEPS_PER_ROUND if len(chain.y) < LARGE_TABLE_ROWS else SWEEPS_PER_ROUND // 2
    moments = []
    slopes = []
    for _ in range(rounds):
        report()
        noise.tune(chain.errors)
        chain.spreads.tune()
        if not noise.unit > EXACT_FIT_SHARE * chain.model.scale:
            raise ValueError(
                "The terms and the group effects fit most responses exactly, so there is no spread "
                "to model. Does the response vary within groups? If it was rounded or is a count, "
                "pass its unit as resolution=."
            )
        advance(chain, sweep_count, True, rng)
        moments.append(noise.moments)
        slopes.append(noise.slopes)
    return np.mean(moments[-AVERAGED_ROUNDS:], axis=0), np.mean(slopes[-AVERAGED_ROUNDS:], axis=0)
