"""The strengths of penalties that make the data likeliest, under a normal likelihood.

References
----------
MacKay (1992). Bayesian interpolation. Neural Computation 4.
Wood and Fasiolo (2017). A generalized Fellner-Schall method for smoothing parameter optimization.
Biometrics 73.
Chung, Rabe-Hesketh, Dorie, Gelman and Liu (2013). A nondegenerate penalized likelihood estimator
for variance parameters in multilevel models. Psychometrika 78.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array

# A prior on a curve's SD, in proportion to this power of it. Without one, a gentle bend is often
# taken for a straight line, whose band is then too narrow.
BEND = 0.6
MOST_ROUNDS = 100
SETTLED = 0.005  # A change in any block's degrees of freedom.
REACH = 1e10  # How far a strength may be from the information in its block.


class Shrunk(NamedTuple):
    """A normal posterior of p coefficients, with a penalty on each of K blocks of them."""

    mean: Array
    covariance: Array
    strength: Array  # (K,)
    freedom: Array  # (K,)

    @classmethod
    def at(cls, information: Array, pull: Array, blocks: Array, strength: Array) -> Shrunk:
        """Under the log likelihood `pull @ b - b @ information @ b / 2`. `blocks` is (K, p)."""
        penalty = strength @ blocks
        size = np.sqrt(np.diag(information) + penalty)
        scales = np.outer(size, size)
        covariance = np.linalg.inv((information + np.diag(penalty)) / scales) / scales
        freedom = blocks @ np.einsum("ij,ij->i", covariance, information)
        return cls(covariance @ pull, covariance, strength, freedom.clip(0))


def weak_strength(information: Array, blocks: Array) -> Array:
    """A start from the rough side, since a search from the smooth one can stall there.

    One far input gives a curve's broadest shape nearly all of the information, hence the median.
    """
    each = np.diag(information)
    typical = [np.median(each[block > 0]) if block.any() else 0 for block in blocks]
    return np.minimum(1e-4 * blocks @ each, typical).clip(1e-300)


def likeliest(
    information: Array,
    pull: Array,
    blocks: Array,
    strength: Array,
    bend: float = BEND,
    rounds: int = MOST_ROUNDS,
) -> Shrunk:
    """From a first `strength`, toward `strength * |b|^2 = freedom - bend` in each block."""
    bend_of = bend * np.minimum(blocks.sum(axis=1) / 2, 1)
    scale = weak_strength(information, blocks)
    found = Shrunk.at(information, pull, blocks, strength)
    for _ in range(rounds):
        wanted = found.freedom / (found.strength * (blocks @ found.mean**2) + bend_of).clip(1e-12)
        strength = (found.strength * wanted.clip(0.05, 20)).clip(scale / REACH, scale * REACH)
        before, found = found, Shrunk.at(information, pull, blocks, strength)
        if np.abs(found.freedom - before.freedom).max(initial=0) < SETTLED:
            break
    return found
