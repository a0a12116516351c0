"""Intervals, bands and tests from draws that are far from normal: skewed ones, and those with ties.

Each value is judged by its normal score among the draws, which is the z that leaves as large a
share of them at or beyond it. Counting the draws that equal it keeps every interval closed, so an
estimate that sticks to zero is never significant.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr
from scipy.stats import rankdata

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.threads import in_parallel
from pymc_quantile.inference.bands import departures, p_value

ROUNDING = 1e-10  # Of the size of its parts, below which a sum is taken to be exactly zero.
CELLS = 500_000  # Rows times draws, in one chunk.


def rank_of(chance: Array, count: int) -> Array:
    """The position among `count` sorted draws that leaves this chance below it."""
    return np.round(chance * (count - 1)).astype(int)


def percentile_interval(draws: Array, critical: Array) -> dict[str, Array]:
    """The ends of (N, k) draws that leave the tails which a normal has beyond `critical` SDs."""
    ordered = np.sort(draws, axis=0)
    columns = np.arange(draws.shape[1])
    rank = rank_of(ndtr(-critical), len(draws))
    return {"lower": ordered[rank, columns], "upper": ordered[-1 - rank, columns]}


def percentile_ends(X: Array, beta: Array, chance: Array | float) -> Array:
    """The intervals (2, n, L) for the quantiles of rows X (n, p), from draws of beta (N, L, p).

    Each end leaves the share `chance` of the draws beyond it.
    """
    count, levels, _ = beta.shape
    ends = np.empty((2, len(X), levels))
    ranks = rank_of(np.resize(chance, levels), count)

    def fill(some: slice) -> None:
        for level, rank in enumerate(ranks):
            ordered = np.sort(X[some] @ beta[:, level].T)
            ends[:, some, level] = ordered[:, [rank, -1 - rank]].T

    in_parallel(fill, row_blocks(len(X), 1 + CELLS // count))
    return ends


def combined(draws: Array, forms: Array) -> Array:
    """Linear forms (k, d) of draws (N, d), in which parts that cancel give exactly zero. (N, k)."""
    values = draws @ forms.T
    return np.where(np.abs(values) <= ROUNDING * (np.abs(draws) @ np.abs(forms).T), 0.0, values)


def score_of_zero(draws: Array) -> Array:
    """How far each column of (N, k) draws lies above zero, as a normal score.

    If no draw reaches zero, it is their distance in standard deviations, where that is more.
    """
    at_or_below, at_or_above = np.mean(draws <= 0, axis=0), np.mean(draws >= 0, axis=0)
    scores = _scores(at_or_below, at_or_above, len(draws))
    with np.errstate(divide="ignore", invalid="ignore"):
        distance = draws.mean(axis=0) / draws.std(axis=0, ddof=1)
    beyond_all = (at_or_below * at_or_above == 0) & (np.abs(distance) > np.abs(scores))
    return np.where(beyond_all, distance, scores)


def largest_scores(draws: Array, hypothesis: str = "zero") -> Array:
    """For each of (N, k) draws, how far the others lie from it in the worst column. Shape (N,)."""
    at_or_below = rankdata(draws, "max", axis=0) / len(draws)
    at_or_above = rankdata(-draws, "max", axis=0) / len(draws)
    return _worst(_scores(at_or_below, at_or_above, len(draws)), hypothesis)


def at_every_level(draws: Array, tau: Array, hypothesis: str, df: float) -> pd.Series:
    """The test that draws (N, L, q) are as `hypothesis` says, at each level and in each column."""
    flat = draws.reshape(len(draws), -1)
    if hypothesis == "constant":
        flat = combined(flat, np.kron(departures(tau), np.eye(draws.shape[2])))
    return joint_test(flat, hypothesis, df)


def joint_test(draws: Array, hypothesis: str, df: float) -> pd.Series:
    """The same for every column of (N, k) draws. Its p-value is no less than the best column's."""
    statistic = float(_worst(score_of_zero(draws)[None], hypothesis)[0])
    score = -ndtri(stdtr(df, -statistic))  # What is left of it, once its error is in doubt.
    sides = 1 if hypothesis in ("positive", "negative") else 2
    over_all = p_value(largest_scores(draws, hypothesis), score)
    return pd.Series({"statistic": statistic, "p_value": max(over_all, sides * ndtr(-score))})


def _scores(at_or_below: Array, at_or_above: Array, count: int) -> Array:
    """Positive where most draws lie above the value, and zero where it is their median."""
    tail = np.minimum(at_or_below, at_or_above).clip(0.5 / count, 0.5)
    return ndtri(tail) * np.where(at_or_below < at_or_above, -1, 1)


def _worst(scores: Array, hypothesis: str) -> Array:
    if hypothesis in ("positive", "negative"):
        return (scores if hypothesis == "negative" else -scores).max(axis=1).clip(0)
    return np.abs(scores).max(axis=1)
