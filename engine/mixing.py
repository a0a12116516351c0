"""The bulk ESS and R-hat of many columns at once.

They are ArviZ's figures. ArviZ takes one column at a time, which for a wide model costs more than
the sampling does.

References
----------
Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Rank-normalization, folding, and
localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis 16.
"""

from functools import lru_cache

import numpy as np
import scipy
from scipy.special import ndtri

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.compiled import jit, lean
from pymc_quantile.engine.threads import in_parallel

COLUMNS = 8  # At a time, so that they stay in the cache.


def ess_and_r_hat(draws: Array) -> tuple[Array, Array]:
    """Of each column, from the ranks of its values. (chain, draw, d) -> (d,), (d,)."""

    @np.errstate(all="ignore")
    def of(columns: slice) -> tuple[Array, Array]:
        bulk, tail = _normal_scores(_halves(draws[..., columns]))
        return _ess(bulk), np.maximum(_r_hat(bulk), _r_hat(tail))

    ess, r_hat = zip(*in_parallel(of, row_blocks(draws.shape[2], COLUMNS)), strict=True)
    return np.concatenate(ess), np.concatenate(r_hat)


@np.errstate(all="ignore")
def split_r_hat(draws: Array) -> Array:
    """R-hat of the values themselves. (chain, draw, d) -> (d,)."""
    return _r_hat(_halves(draws))


def _halves(draws: Array) -> Array:
    """Each half of a chain as a chain of its own. Shape (d, 2 chain, draw / 2)."""
    columns, half = np.moveaxis(draws, -1, 0), draws.shape[1] // 2
    return np.ascontiguousarray(np.hstack([columns[..., :half], columns[..., -half:]]))


def _normal_scores(chains: Array) -> Array:
    """The normal quantile of each value's rank in its column, and then of its folded value's."""
    values = chains.reshape(len(chains), -1)
    scores, table = np.empty((2, *values.shape)), _scores_by_half_rank(values.shape[1])
    for column, order, bulk, tail in zip(values, values.argsort(), *scores, strict=True):
        _score_both(column, order, table, bulk, tail)
    return scores.reshape(2, *chains.shape)


@jit
def _score_both(values: Array, order: Array, table: Array, bulk: Array, tail: Array) -> None:
    """Folding is about the two middle values. About a median, rounding would break their tie."""
    _score(values, order, table, bulk)
    count, folded, outward = len(values), np.empty(len(values)), np.empty(len(values), np.int64)
    down, up = count // 2 - 1, count // 2
    low, high = values[order[down]], values[order[up]]
    for i in range(count):
        folded[i] = max(low - values[i], values[i] - high)
    for rank in range(count):
        lower = up == count or (down >= 0 and folded[order[down]] < folded[order[up]])
        outward[rank], down, up = order[down if lower else up], down - lower, up + 1 - lower
    _score(folded, outward, table, tail)


@lean
def _score(values: Array, order: Array, table: Array, scores: Array) -> None:
    """Ties share their mean rank."""
    first = 0
    for last in range(len(order)):
        if last + 1 == len(order) or values[order[last + 1]] != values[order[first]]:
            for rank in range(first, last + 1):
                scores[order[rank]] = table[first + last]
            first = last + 1


@lru_cache(4)
def _scores_by_half_rank(count: int) -> Array:
    return ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


def _r_hat(chains: Array) -> Array:
    within = chains.var(axis=2, ddof=1).mean(axis=1)
    between = chains.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt(1 - 1 / chains.shape[2] + between / within)


def _ess(chains: Array) -> Array:
    """Autocorrelations are summed in pairs, for as long as those are positive (Geyer 1992)."""
    count, total = chains.shape[2], chains[0].size
    fft, means = scipy.fft, chains.mean(axis=2, keepdims=True)
    spectrum = fft.rfft(chains - means, 2 * fft.next_fast_len(count, real=True))
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1))[:, :count] / count
    within = covariance[:, :1] * count / (count - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1))
    correlation[:, 0] = 1

    even, odd = correlation[:, : count - 2 : 2], correlation[:, 1 : count - 1 : 2]
    summed = np.logical_and.accumulate(even + odd > 0, axis=1)
    summed[:, -1] = False
    pairs = np.minimum.accumulate(even + odd, axis=1)
    following = even[np.arange(len(even)), summed.sum(axis=1)]
    time = 2 * (pairs * summed).sum(axis=1) - 1 + following.clip(0)
    return np.where(within[:, 0] > 0, total / np.maximum(time, 1 / np.log10(total)), total)
