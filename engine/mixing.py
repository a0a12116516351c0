"""Convergence diagnostics for many parameters at once: the effective sample size (ESS) and R-hat.

They are the figures that ArviZ gives. ArviZ takes one parameter at a time, which for a wide model
costs more than the sampling does. In shapes, d counts the parameters.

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

# Parameters are taken this many at a time, so that their draws stay in the processor's cache.
PARAMETERS_PER_BLOCK = 8


def ess_and_r_hat(draws: Array) -> tuple[Array, Array]:
    """Each parameter's bulk ESS and rank-normalised R-hat. (chain, draw, d) -> (d,), (d,)."""

    @np.errstate(all="ignore")
    def of_block(parameters: slice) -> tuple[Array, Array]:
        bulk, tail = _normal_scores(_split_chains(draws[..., parameters]))
        return _ess(bulk), np.maximum(_r_hat(bulk), _r_hat(tail))

    blocks = row_blocks(draws.shape[2], PARAMETERS_PER_BLOCK)
    ess, r_hat = zip(*in_parallel(of_block, blocks), strict=True)
    return np.concatenate(ess), np.concatenate(r_hat)


@np.errstate(all="ignore")
def split_r_hat(draws: Array) -> Array:
    """Each parameter's split R-hat, from its values and not ranks. (chain, draw, d) -> (d,)."""
    return _r_hat(_split_chains(draws))


def _split_chains(draws: Array) -> Array:
    """Make each half of a chain a chain of its own. (chain, draw, d) -> (d, 2 chain, draw / 2)."""
    by_parameter = np.moveaxis(draws, -1, 0)
    half = draws.shape[1] // 2
    return np.ascontiguousarray(np.hstack([by_parameter[..., :half], by_parameter[..., -half:]]))


def _normal_scores(chains: Array) -> Array:
    """The normal quantiles of the draws' ranks. (d, chain, draw) -> (2, d, chain, draw).

    The first result ranks the draws themselves, for the bulk of the distribution. The second ranks
    their distances from the median, for its tails.
    """
    values = chains.reshape(len(chains), -1)
    scores = np.empty((2, *values.shape))
    table = _scores_by_half_rank(values.shape[1])
    for draws, order, bulk, tail in zip(values, values.argsort(), *scores, strict=True):
        _fill_bulk_and_tail(draws, order, table, bulk, tail)
    return scores.reshape(2, *chains.shape)


@jit
def _fill_bulk_and_tail(
    values: Array, order: Array, table: Array, bulk: Array, tail: Array
) -> None:
    """Fill in the normal scores of one parameter's `values`, and of their folded values.

    A folded value is the distance beyond the two middle values. Measured from the median itself,
    those two would tie, and rounding error would break the tie. `order` sorts the values.
    """
    _fill_scores(values, order, table, bulk)

    count = len(values)
    down = count // 2 - 1
    up = count // 2
    lower_middle = values[order[down]]
    upper_middle = values[order[up]]
    folded = np.empty(count)
    for i in range(count):
        folded[i] = max(lower_middle - values[i], values[i] - upper_middle)

    # Merging the two halves outward from the middle orders the folded values without another sort.
    folded_order = np.empty(count, np.int64)
    for rank in range(count):
        takes_lower = up == count or (down >= 0 and folded[order[down]] < folded[order[up]])
        folded_order[rank] = order[down if takes_lower else up]
        down -= takes_lower
        up += 1 - takes_lower
    _fill_scores(folded, folded_order, table, tail)


@lean
def _fill_scores(values: Array, order: Array, table: Array, scores: Array) -> None:
    """Fill `scores` with the normal score of each value's rank. Ties share their mean rank."""
    first = 0
    for last in range(len(order)):
        if last + 1 == len(order) or values[order[last + 1]] != values[order[first]]:
            for rank in range(first, last + 1):
                scores[order[rank]] = table[first + last]
            first = last + 1


@lru_cache(4)
def _scores_by_half_rank(count: int) -> Array:
    """The normal scores of the ranks 1, 1.5, 2, ..., `count`. Ties give the half ranks."""
    ranks = np.arange(2, 2 * count + 1) / 2
    return ndtri((ranks - 3 / 8) / (count + 1 / 4))


def _r_hat(chains: Array) -> Array:
    """The SD of all chains together, over that within a chain. (d, chain, draw) -> (d,)."""
    within = chains.var(axis=2, ddof=1).mean(axis=1)
    between = chains.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt(1 - 1 / chains.shape[2] + between / within)


def _ess(chains: Array) -> Array:
    """The number of draws over their autocorrelation time. (d, chain, draw) -> (d,).

    Autocorrelations are summed in pairs, for as long as the pairs are positive (Geyer 1992).
    """
    length = chains.shape[2]
    total = chains[0].size
    means = chains.mean(axis=2, keepdims=True)
    spectrum = scipy.fft.rfft(chains - means, 2 * scipy.fft.next_fast_len(length, real=True))
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    autocovariance = scipy.fft.irfft(power)[:, :length] / length
    within = autocovariance[:, :1] * length / (length - 1)
    pooled_variance = autocovariance[:, :1] + means.var(axis=1, ddof=1)
    autocorrelation = 1 - (within - autocovariance) / pooled_variance
    autocorrelation[:, 0] = 1

    even = autocorrelation[:, : length - 2 : 2]
    odd = autocorrelation[:, 1 : length - 1 : 2]
    is_summed = np.logical_and.accumulate(even + odd > 0, axis=1)
    is_summed[:, -1] = False
    falling_pairs = np.minimum.accumulate(even + odd, axis=1)
    next_even = even[np.arange(len(even)), is_summed.sum(axis=1)]
    time = 2 * (falling_pairs * is_summed).sum(axis=1) - 1 + next_even.clip(0)
    return np.where(within[:, 0] > 0, total / np.maximum(time, 1 / np.log10(total)), total)
