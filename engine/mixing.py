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
from pymc_quantile.engine.threads import in_parallel

COLUMNS = 8  # At a time, so that they stay in the cache.


def ess_and_r_hat(draws: Array) -> tuple[Array, Array]:
    """Of each column, from the ranks of its values. (chain, draw, d) -> (d,), (d,)."""

    @np.errstate(all="ignore")
    def of(columns: slice) -> tuple[Array, Array]:
        halves = _halves(draws[..., columns])
        bulk = _normal_scores(halves)
        tail = _normal_scores(_folded(halves))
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


def _folded(chains: Array) -> Array:
    """The distance from the two middle values. From a median, rounding would break their tie."""
    middle = chains[0].size // 2
    ordered = np.partition(chains.reshape(len(chains), -1), [middle - 1, middle])
    low, high = (ordered[:, k, None, None] for k in (middle - 1, middle))
    return np.maximum(low - chains, chains - high)


def _normal_scores(chains: Array) -> Array:
    """Each value's normal quantile, by its rank in its column. Ties share their mean rank."""
    values = chains.reshape(len(chains), -1)
    order, count = values.argsort(axis=1), values.shape[1]
    order += count * np.arange(len(values))[:, None]
    ranked, rises = values.take(order), np.ones(values.shape, bool)
    rises[:, 1:] = ranked[:, 1:] != ranked[:, :-1]
    first = np.flatnonzero(rises)
    tied = np.diff(first, append=values.size)
    scores = np.empty(values.size)
    scores[order.ravel()] = _scores_by_half_rank(count)[2 * (first % count) + tied - 1].repeat(tied)
    return scores.reshape(chains.shape)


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
