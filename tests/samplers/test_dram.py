"""DRAM, the delayed-rejection adaptive Metropolis sampler, leaves its target invariant."""

import numpy as np
from scipy import stats

from pymc_quantile.samplers.dram import dram_move


class Exponential:
    """The standard exponential density."""

    def log_density(self, point):
        return -point[0] if point[0] > 0 else -np.inf


def test_second_tries_leave_the_target_invariant(rng):
    """The first step is far too long, so most moves are second tries."""
    starts = rng.exponential(size=(20_000, 1))
    walks = [dram_move(Exponential(), 2 * np.eye(1), start, 1, 6, rng) for start in starts]
    ends = np.array([walk.points[0, 0] for walk in walks])
    assert np.mean([walk.acceptance for walk in walks]) < 0.2
    assert np.mean(ends != starts[:, 0]) > 0.9
    assert stats.kstest(ends, "expon").pvalue > 1e-3
