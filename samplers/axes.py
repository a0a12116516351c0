"""The directions along which the coordinate sampler moves.

They are all but uncorrelated under the frame, which leaves a choice of rotation. It is used to give
an axis of its own to whatever is far from normal: a category, the cusp of a prior, a lone row.
"""

import numpy as np
from scipy.linalg import qr

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.models.contract.posterior import Factor

SHARP_ROWS = 4  # For each axis: the rows of highest leverage, to which axes are turned.


def choose_axes(factor: Factor, frame: Gaussian) -> Array:
    """One axis in each row, each one conditional SD long. Shape (d, d)."""
    likelihood, penalty = factor.likelihood, factor.density.penalty
    (count, terms), size = likelihood.shape, len(frame.mean)
    whitener, term = np.linalg.inv(frame.scale), likelihood.free % terms
    units = whitener @ np.linalg.inv(factor.to_coefficients[likelihood.free])
    dummies = _disjoint_terms(likelihood.problem.basis.X)

    # A move of one level passes fewer kinks, so levels go singly unless something ties them.
    tied = likelihood.to_targets is not None or penalty.couples(count)
    blocks = np.split(np.arange(size), 1 if tied else count)
    sharp = (penalty.laplace if penalty.cap.size else _sharp_rows(factor)) @ frame.scale

    found = []
    for block in blocks:
        own = [units[:, block[term[block] == dummy]] for dummy in dummies]
        found += [np.linalg.qr(vectors).Q for vectors in own]
        others = block[~np.isin(term[block], dummies)]
        rest = np.linalg.qr(np.hstack([*own, units[:, others]])).Q[:, len(block) - len(others) :]
        found.append(rest @ qr((sharp @ rest).T, pivoting=True)[0] if others.size else rest)
    return (frame.scale @ np.hstack(found)).T.copy()


def _disjoint_terms(X: Array) -> range:
    """The longest run of terms of which no two are nonzero in one row: a factor's, as a rule."""
    best, start, taken = range(0), 0, np.zeros(len(X), bool)
    for term, column in enumerate(X.T != 0):
        if (taken & column).any():
            start, taken = term, np.zeros(len(X), bool)
        taken |= column
        if term > start:
            best = max(best, range(start, term + 1), key=len)
    return best


def _sharp_rows(factor: Factor) -> Array:
    """The fitted values of the rows of highest leverage, as forms of the point."""
    basis, (count, terms) = factor.likelihood.problem.basis, factor.likelihood.shape
    highest = np.argsort(-basis.length.round(12), kind="stable")[: SHARP_ROWS * terms]
    return np.kron(np.eye(count), basis.Z[:, highest].T)[:, factor.likelihood.free]
