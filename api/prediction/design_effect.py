"""How much weights and dependent rows raise the variance of the share that lies below a quantile.

The design effect is that variance, over the one that independent rows would give. It is needed for
the case that the quantile is right, which a check cannot assume: a table with no response beyond a
fitted quantile would show no dependence at all. So the rows are split at the same quantile of their
residuals, where the share on each side is right by construction. The rows on the smaller side of
that split are called the outer rows.

References
----------
Korn and Graubard (1998). Confidence intervals for proportions with small expected number of
positive counts estimated from survey data. Survey Methodology 24.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, effective_sample_size, weighted_quantile
from pymc_quantile.engine.data.dependence import Dependence
from pymc_quantile.engine.levels import side_of

# A split leaves at least this many outer rows, since fewer would show no dependence.
MIN_OUTER_ROWS = 10
# Much of a rare event's variance comes from large clusters of it, which a table may happen to lack.
# So the effect of dependence is averaged with that at a split with this many times the outer rows.
MILDER_SPLIT = 2
# The variance over time comes from at most this many of the slowest cosine waves. Extremes come in
# spells that can last for years, as in finance, and faster waves would miss those.
MAX_WAVES = 6


class ShareInflation(NamedTuple):
    """The design effect on the variance of a share, and the degrees of freedom of its estimate."""

    ratio: float  # The comparison is with Kish's effective number of independent rows.
    df: float
    of_weights: float  # The ratio if the rows had these weights, and were independent.

    @classmethod
    def of(
        cls, residuals: Array, tau: float, weights: Array, frequency: Array, dependence: Dependence
    ) -> ShareInflation:
        """Estimate the effect at level `tau`, from n rows' responses less their fitted quantiles.

        A row stands for `frequency` observations, which share its weight. The weights may be zero.
        """
        size = effective_sample_size(weights, frequency)
        outward = side_of(tau) * residuals
        rate = min(max(min(tau, 1 - tau), MIN_OUTER_ROWS / size), 0.5)
        is_outer = _outer_rows(outward, weights, rate)
        share = np.average(is_outer, weights=weights)
        if share == 1:  # The residuals are all equal.
            return cls(ratio=1, df=np.inf, of_weights=1)
        variance_of_share = _contributions(is_outer, weights) ** 2 @ (1 / frequency)
        of_weights = float(variance_of_share * size / (share * (1 - share)))
        if not dependence:
            return cls(of_weights, np.inf, of_weights)

        at_level, df = _of_dependence(is_outer, weights, frequency, dependence)
        is_milder = _outer_rows(outward, weights, min(MILDER_SPLIT * rate, 0.5))
        at_milder_level, _ = _of_dependence(is_milder, weights, frequency, dependence)
        return cls(of_weights * (at_level + at_milder_level) / 2, df, of_weights)


class SlowestWaves(Dependence):
    """Dependence over time, whose variance is estimated from only the few slowest cosine waves."""

    @property
    def cosines(self) -> int:
        return min(super().cosines, MAX_WAVES)


def _outer_rows(outward: Array, weights: Array, rate: float) -> Array:
    """A mask of the rows with the largest values, which hold about `rate` of the weight."""
    split = weighted_quantile(outward, weights, 1 - rate)
    is_beyond = outward > split  # It is empty if the largest values are tied.
    return is_beyond if weights @ is_beyond else outward >= split


def _contributions(is_outer: Array, weights: Array) -> Array:
    """Each row's part (n,) in the error of the weighted share of outer rows."""
    return (is_outer - np.average(is_outer, weights=weights)) * weights / weights.sum()


def _variance(dependence: Dependence, contributions: Array) -> float:
    """The variance of the sum of the rows' contributions (n,)."""
    return dependence.covariance(contributions[:, None].__getitem__).item()


def _of_dependence(
    is_outer: Array, weights: Array, frequency: Array, dependence: Dependence
) -> tuple[float, float]:
    """The factor by which dependence alone raises the variance, and its degrees of freedom."""
    contributions = _contributions(is_outer, weights)
    if dependence.period is None:
        variance = _variance(dependence, contributions)
        df = min(dependence.df, _df_of_outer_rows(dependence, is_outer * weights, frequency))
    else:
        variance, df = _variance_over_time(dependence, contributions)
    return variance / float(contributions**2 @ (1 / frequency)), df


def _df_of_outer_rows(dependence: Dependence, outer_weights: Array, frequency: Array) -> float:
    """The degrees of freedom that are left if only a few clusters hold the outer rows.

    They are the effective number of those clusters. By Satterthwaite's rule that is raised, since
    only the part of the variance that comes from pairs of rows in one cluster is in doubt.
    """
    totals = np.bincount(dependence.clusters[0], outer_weights)
    effective_clusters = totals.sum() ** 2 / (totals @ totals)
    share_from_pairs = 1 - outer_weights**2 @ (1 / frequency) / (totals @ totals)
    return float(effective_clusters / max(share_from_pairs, 1e-9) ** 2)


def _variance_over_time(dependence: Dependence, contributions: Array) -> tuple[float, float]:
    """The variance of a sum over periods and any clusters, and its degrees of freedom.

    A fit gives up one cosine wave for a trend that it may have fitted. Nothing is fitted here, so
    that wave is taken back. With clusters, the degrees of freedom are Satterthwaite's.
    """
    by_period = SlowestWaves(period=dependence.period)
    waves = by_period.cosines
    with_every_wave = (waves - 1) / waves
    of_periods = with_every_wave * _variance(by_period, contributions)
    if dependence.cluster is None:
        return of_periods, waves
    by_cluster = Dependence(dependence.cluster)
    of_clusters = _variance(by_cluster, contributions)
    of_both = _variance(SlowestWaves(dependence.cluster, period=dependence.period), contributions)
    total = max(of_clusters + with_every_wave * (of_both - of_clusters), of_clusters, of_periods)
    noise = of_clusters**2 / by_cluster.df + of_periods**2 / waves
    return total, min(total**2 / max(noise, 1e-300), by_cluster.df + waves)
