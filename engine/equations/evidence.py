"""Choose the strengths of ridge penalties by maximising the marginal likelihood, or evidence.

The p coefficients b have the normal log likelihood `pull @ b - b @ information @ b / 2`. Each of K
blocks of them, such as the columns of one smooth, has the penalty `lam * |b|^2 / 2`. The mask
`blocks` (K, p) marks their members. The evidence is greatest where `lam * |b|^2` equals the block's
effective degrees of freedom (edf), and a fixed-point iteration finds that point.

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

# The SD of a block's coefficients has a prior in proportion to this power of that SD. Without it, a
# gently bending smooth is often taken for a straight line, whose band is then too narrow.
BEND = 0.6
MAX_ROUNDS = 100
# The iteration stops when no block's degrees of freedom change by this much.
EDF_TOLERANCE = 0.005
# This is added to a scaled precision's diagonal, so that rounding error cannot make it singular.
RIDGE = 1e-13
# A penalty stays within this factor of the weak one that the information in its block suggests.
MAX_PENALTY_RATIO = 1e10


class PenalisedPosterior(NamedTuple):
    """A normal posterior of p coefficients, with a penalty on each of K blocks of them."""

    mean: Array  # (p,)
    root: Array  # (p, p): the covariance is root' root
    lam: Array  # (K,): the strength of each penalty
    edf: Array  # (K,): the effective degrees of freedom of each block

    @classmethod
    def at(cls, information: Array, pull: Array, blocks: Array, lam: Array) -> PenalisedPosterior:
        """The posterior for the penalties `lam`, and the log likelihood's information and pull."""
        penalty = lam @ blocks
        # The precision is scaled to a unit diagonal while it is factorised and inverted.
        size = np.sqrt(np.diag(information) + penalty)
        precision = information * (1 / size)
        precision *= 1 / size[:, None]
        np.fill_diagonal(precision, 1 + RIDGE)
        root = dtrtri(np.linalg.cholesky(precision.T).T, overwrite_c=True)[0].T
        root *= 1 / size
        variances = np.einsum("ij,ij->j", root, root)
        edf = blocks @ (1 - penalty * variances)
        return cls(root @ pull @ root, root, lam, edf.clip(0))

    @property
    def covariance(self) -> Array:
        return self.root.T @ self.root


def weak_penalties(information: Array, blocks: Array) -> Array:
    """Weak penalties (K,) to start from, since a search that starts from strong ones can stall.

    Each is a small share of the information in its block. It is also at most the median information
    of a column, because one far input gives a curve's broadest column nearly all of the total.
    """
    by_column = np.diag(information)
    medians = [median(by_column[block > 0].tolist() or [0]) for block in blocks]
    return np.minimum(1e-4 * blocks @ by_column, medians).clip(1e-300)


def fellner_schall(
    information: Array,
    pull: Array,
    blocks: Array,
    lam: Array,
    bend: float = BEND,
    rounds: int = MAX_ROUNDS,
    tolerance: float = EDF_TOLERANCE,
) -> PenalisedPosterior:
    """Update the penalties from `lam` until `lam * |b|^2 = edf - bend` in each block.

    Returns the posterior under the last penalties. A block of one column takes half of `bend`.
    """
    block_bend = bend * np.minimum(blocks.sum(axis=1) / 2, 1)
    weak = weak_penalties(information, blocks)
    posterior = PenalisedPosterior.at(information, pull, blocks, lam)
    for _ in range(rounds):
        previous_edf = posterior.edf
        squared_norms = blocks @ posterior.mean**2
        factor = posterior.edf / (posterior.lam * squared_norms + block_bend).clip(1e-12)
        lam = posterior.lam * factor.clip(0.05, 20)
        lam = lam.clip(weak / MAX_PENALTY_RATIO, weak * MAX_PENALTY_RATIO)
        posterior = PenalisedPosterior.at(information, pull, blocks, lam)
        if np.abs(posterior.edf - previous_edf).max(initial=0) < tolerance:
            break
    return posterior
