"""Intervals, bands and tests from the percentiles of draws that are far from normal.

The draws of an extreme quantile are skewed, and those for a tied response stick to a few values.
So a value is judged by its normal score among the draws: the z whose normal tail has the same
probability as the share of draws at or beyond that value. Counting the draws that equal it keeps
every interval closed, so an estimate that sticks to zero is never significant.

There are N draws of k quantities, or of q coefficients at each of L quantile levels.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr
from scipy.stats import rankdata

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.threads import in_parallel
from pymc_quantile.inference.bands import departures, p_value

# A sum that is smaller than this share of its parts is rounding error, and is set to zero.
CANCELLATION = 1e-10
BLOCK_CELLS = 500_000  # To bound memory, rows times draws are about this many in one block.


def rank_of(chance: Array, count: int) -> Array:
    """The position among `count` sorted draws that leaves the share `chance` of them below it."""
    return np.round(chance * (count - 1)).astype(int)


def percentile_interval(draws: Array, critical: Array) -> dict[str, Array]:
    """The percentile intervals of draws (N, k), with the coverage of `critical` normal SDs."""
    ordered = np.sort(draws, axis=0)
    columns = np.arange(draws.shape[1])
    rank = rank_of(ndtr(-critical), len(draws))
    return {"lower": ordered[rank, columns], "upper": ordered[-1 - rank, columns]}


def percentile_ends(X: Array, beta: Array, chance: Array | float) -> Array:
    """The intervals (2, n, L) for the quantiles of rows X (n, p), from draws of beta (N, L, p).

    Each end leaves the share `chance` of the draws beyond it.
    """
    draw_count, level_count, _ = beta.shape
    ends = np.empty((2, len(X), level_count))
    ranks = rank_of(np.resize(chance, level_count), draw_count)

    def fill(block: slice) -> None:
        for level, rank in enumerate(ranks):
            ordered = np.sort(X[block] @ beta[:, level].T)
            ends[:, block, level] = ordered[:, [rank, -1 - rank]].T

    in_parallel(fill, row_blocks(len(X), 1 + BLOCK_CELLS // draw_count))
    return ends


def combined(draws: Array, forms: Array) -> Array:
    """Weighted sums (N, k) of draws (N, d), with weights `forms` (k, d).

    A sum whose parts cancel is set to exactly zero, so that rounding error cannot break a tie.
    """
    values = draws @ forms.T
    size_of_parts = np.abs(draws) @ np.abs(forms).T
    return np.where(np.abs(values) <= CANCELLATION * size_of_parts, 0.0, values)


def score_of_zero(draws: Array) -> Array:
    """A z-score for each column of draws (N, k), from the share of them that reach zero.

    The score is positive if most draws are. If no draw reaches zero, the share cannot tell how
    far away it is, so the mean over the SD is used wherever that is larger.
    """
    at_or_below = np.mean(draws <= 0, axis=0)
    at_or_above = np.mean(draws >= 0, axis=0)
    scores = _normal_scores(at_or_below, at_or_above, len(draws))
    with np.errstate(divide="ignore", invalid="ignore"):
        distance = draws.mean(axis=0) / draws.std(axis=0, ddof=1)
    none_reach_zero = at_or_below * at_or_above == 0
    return np.where(none_reach_zero & (np.abs(distance) > np.abs(scores)), distance, scores)


def largest_scores(draws: Array, hypothesis: str = "zero") -> Array:
    """The null distribution (N,) of the most extreme normal score among the k columns of draws.

    Each draw in turn stands for the true value, and is scored among all the draws.
    """
    at_or_below = rankdata(draws, "max", axis=0) / len(draws)
    at_or_above = rankdata(-draws, "max", axis=0) / len(draws)
    return _most_extreme(_normal_scores(at_or_below, at_or_above, len(draws)), hypothesis)


def at_every_level(draws: Array, tau: Array, hypothesis: str, df: float) -> pd.Series:
    """Test from draws (N, L, q) that q coefficients meet the hypothesis at every level."""
    flat = draws.reshape(len(draws), -1)
    if hypothesis == "constant":  # Their departures from their means over the levels are then zero.
        flat = combined(flat, np.kron(departures(tau), np.eye(draws.shape[2])))
    return joint_test(flat, hypothesis, df)


def joint_test(draws: Array, hypothesis: str, df: float) -> pd.Series:
    """Test from draws (N, k) that all k quantities are zero, all positive, or all negative.

    The statistic is the most extreme of their z-scores. The p-value is never below the one that
    this quantity would get if it were tested alone.
    """
    statistic = float(_most_extreme(score_of_zero(draws)[None], hypothesis)[0])
    # With few clusters the statistic is a t, so it is converted to the normal score of equal tail.
    score = -ndtri(stdtr(df, -statistic))
    sides = 1 if hypothesis in ("positive", "negative") else 2
    joint = p_value(largest_scores(draws, hypothesis), score)
    return pd.Series({"statistic": statistic, "p_value": max(joint, sides * ndtr(-score))})


def _normal_scores(at_or_below: Array, at_or_above: Array, count: int) -> Array:
    """The normal scores of values, given the shares of `count` draws on each side of them.

    A score is positive if most draws lie above the value, and zero if the value is their median.
    """
    tail = np.minimum(at_or_below, at_or_above).clip(0.5 / count, 0.5)
    return ndtri(tail) * np.where(at_or_below < at_or_above, -1, 1)


def _most_extreme(scores: Array, hypothesis: str) -> Array:
    """The size of the score in each row that most contradicts the hypothesis, or 0 if none does."""
    if hypothesis in ("positive", "negative"):
        violations = scores if hypothesis == "negative" else -scores
        return violations.max(axis=1).clip(0)
    return np.abs(scores).max(axis=1)
