"""The directions along which the coordinate sampler moves.

They are all but uncorrelated under the frame, which leaves a choice of rotation. It is used to give
an axis of its own to whatever is far from normal: a category, the cusp of a prior, a lone row.
"""

from collections.abc import Iterator
from math import gcd

import numpy as np
from scipy.linalg import qr

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.models.contract.posterior import Factor

SHARP_ROWS = 4  # For each axis: the rows of highest leverage, to which axes are turned.


def choose_axes(factor: Factor, frame: Gaussian) -> Array:
    """One axis in each row, each one conditional SD long. Shape (d, d)."""
    likelihood, laplace = factor.likelihood, factor.penalty.laplace
    units = np.linalg.inv(factor.to_coefficients[likelihood.free] @ frame.scale)
    sharp = (laplace if laplace.size else _sharp_rows(factor)) @ frame.scale
    term = likelihood.free % likelihood.shape[1]
    dummies = _disjoint_terms(likelihood.equations.basis.X)

    found = []
    for block, carried in _blocks(factor):
        if not carried.size:
            alone = [block[term[block] == dummy] for dummy in dummies]
            found += [np.linalg.qr(units[:, own]).Q for own in alone]
            carried = block[np.isin(term[block], dummies)]
            block = np.setdiff1d(block, carried)
        rest = np.linalg.qr(units[:, np.append(carried, block)]).Q[:, len(carried) :]
        found.append(rest @ qr((sharp @ rest).T, pivoting=True)[0] if block.size else rest)
    return (frame.scale @ np.hstack(found)).T.copy()


def _blocks(factor: Factor) -> Iterator[tuple[Array, Array]]:
    """Coefficients that move together, and those that they carry along.

    A move of few levels passes few kinks. So unless something ties the levels, every second one
    moves alone, every fourth carries its neighbours, every eighth three on each side, and so on.
    """
    likelihood, count = factor.likelihood, factor.likelihood.shape[0]
    tied = likelihood.to_targets is not None or factor.penalty.couples(count)
    blocks = np.split(np.arange(len(likelihood.free)), 1 if tied else count)
    for index, block in enumerate(blocks):
        reach = gcd(index + 1, 2**30) - 1
        yield block, np.setdiff1d(np.hstack(blocks[index - reach : index + reach + 1]), block)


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
    basis, (count, terms) = factor.likelihood.equations.basis, factor.likelihood.shape
    highest = np.argsort(-basis.length.round(12), kind="stable")[: SHARP_ROWS * terms]
    return np.kron(np.eye(count), basis.Z[:, highest].T)[:, factor.likelihood.free]
