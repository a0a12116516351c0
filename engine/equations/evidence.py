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

from statistics import median
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri

from pymc_quantile.engine.arrays import Array

# A prior on a curve's SD, in proportion to this power of it. Without one, a gentle bend is often
# taken for a straight line, whose band is then too narrow.
BEND = 0.6
MOST_ROUNDS = 100
SETTLED = 0.005  # A change in any block's degrees of freedom.
RIDGE = 1e-13  # Keeps rounding error from making a precision singular.
REACH = 1e10  # How far a penalty's `lam` may be from the information in its block.


class Shrunk(NamedTuple):
    """A normal posterior of p coefficients, with a penalty on each of K blocks of them."""

    mean: Array
    root: Array  # The covariance is root' root.
    lam: Array  # (K,)
    edf: Array  # (K,)

    @classmethod
    def at(cls, information: Array, pull: Array, blocks: Array, lam: Array) -> Shrunk:
        """Under the log likelihood `pull @ b - b @ information @ b / 2`. `blocks` is (K, p)."""
        penalty = lam @ blocks
        size = np.sqrt(np.diag(information) + penalty)
        precision = information * (1 / size)
        precision *= 1 / size[:, None]
        np.fill_diagonal(precision, 1 + RIDGE)
        root = dtrtri(np.linalg.cholesky(precision.T).T, overwrite_c=True)[0].T
        root *= 1 / size
        edf = blocks @ (1 - penalty * np.einsum("ij,ij->j", root, root))
        return cls(root @ pull @ root, root, lam, edf.clip(0))

    @property
    def covariance(self) -> Array:
        return self.root.T @ self.root


def weak_lam(information: Array, blocks: Array) -> Array:
    """A start from the rough side, since a search from the smooth one can stall there.

    One far input gives a curve's broadest shape nearly all of the information, hence the median.
    """
    each = np.diag(information)
    typical = [median(each[block > 0].tolist() or [0]) for block in blocks]
    return np.minimum(1e-4 * blocks @ each, typical).clip(1e-300)


def fellner_schall(
    information: Array,
    pull: Array,
    blocks: Array,
    lam: Array,
    bend: float = BEND,
    rounds: int = MOST_ROUNDS,
) -> Shrunk:
    """From a first `lam`, toward `lam * |b|^2 = edf - bend` in each block."""
    bend_of = bend * np.minimum(blocks.sum(axis=1) / 2, 1)
    scale = weak_lam(information, blocks)
    found = Shrunk.at(information, pull, blocks, lam)
    for _ in range(rounds):
        wanted = found.edf / (found.lam * (blocks @ found.mean**2) + bend_of).clip(1e-12)
        lam = (found.lam * wanted.clip(0.05, 20)).clip(scale / REACH, scale * REACH)
        before, found = found, Shrunk.at(information, pull, blocks, lam)
        if np.abs(found.edf - before.edf).max(initial=0) < SETTLED:
            break
    return found
