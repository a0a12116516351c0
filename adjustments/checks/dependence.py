"""Whether dependent rows were declared as such, and fall into enough clusters or periods."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.data.dependence import Dependence, sums_by
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.surveys.strata import Stratified
from pymc_quantile.engine.warning import QuantileWarning, doubt, note, stop
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.smooths.checks import weights_and_scores

FEW_CLUSTERS = 20
CLUSTERS_PER_TERM = 5
FEW_PERIODS = 50  # They give three degrees of freedom.
PLAIN_CORRELATION = 0.15  # Of neighbouring periods' scores. 90% intervals then cover about 84%.
FALSE_ALARMS = 0.01  # The share of independent tables that may get time=, and so wider intervals.
CERTAIN_Z = 4  # In standard errors: the evidence for an error, or for withholding the intervals.
MOST_PERIODS = 20_000  # The first so many measure a correlation to 0.01.
DOMINANT = 0.85  # Two clusters with this share of a coefficient's variance leave none to measure.


def too_few_units(equations: Equations) -> list[QuantileWarning]:
    ways = equations.dependence.named
    keys = sorted(set(ways) - {"period"}, key=lambda key: (ways[key].max(), key))
    messages = [message for key in keys for message in _few_clusters(equations, key)][:1]
    messages += _confined_terms(equations.overview, keys)
    if "period" in ways and (count := ways["period"].max() + 1) < FEW_PERIODS:
        messages.append(
            doubt(
                "few-periods",
                f"There are only {count} periods.",
                f"With under {FEW_PERIODS}, intervals that allow for dependence over time are "
                "wide and rough. For a short panel whose units share no lasting shocks, leave "
                "time= out and pass the unit as cluster=.",
            )
        )
    return messages + _lonely_strata(equations.dependence)


def too_few_to_resample(count: int, units: str) -> list[QuantileWarning]:
    if count >= FEW_CLUSTERS / 2:
        return []
    return [
        doubt(
            "few-resampled",
            f"The bootstrap draws from only {count} {units}.",
            "Its own errors are then rough and too small, so it is a weak check.",
        )
    ]


def failed_refits(errors: Sequence[str], replications: int) -> list[QuantileWarning]:
    if not errors:
        return []
    return [
        note(
            "failed-refits",
            f"{len(errors):,} of {replications:,} refits failed, and the bootstrap leaves them "
            "out.",
            f"The first said: {errors[0]}",
        )
    ]


class Autocorrelation(NamedTuple):
    """Of the scores in neighbouring periods."""

    size: float
    is_certain: bool


def autocorrelation(
    rows: Equations, beta: Array, period: Array, whole: Basis
) -> Autocorrelation | None:
    """The largest plain one at `beta` (L, p), among the scores of each coefficient and their level.

    The rows may be part of a table, whose `whole` basis says how they move each coefficient. What
    lies within a cluster does not count, since the intervals allow for that already.
    """
    used = np.flatnonzero(period < MOST_PERIODS)
    period, scores = period[used], weights_and_scores(rows, beta)[1].T

    def contributions(some: slice) -> Array:
        moves = rows.moments.X[used[some]] @ whole.to_beta @ whole.to_beta.T
        moves = np.column_stack([moves, np.ones(len(moves))])
        return (scores[used[some], :, None] * moves[:, None]).reshape(len(moves), -1)

    def centred_sums(codes: Array) -> Array:
        sums = sums_by(codes, contributions)
        return sums - sums.mean(axis=0)

    by_period = centred_sums(period)
    products, stride = by_period[1:] * by_period[:-1], len(by_period) + 1
    for cluster in rows.dependence.clusters:
        keys, cell = np.unique(cluster[used] * stride + period, return_inverse=True)
        by_cell, first = centred_sums(cell), np.flatnonzero(np.diff(keys) == 1)
        np.subtract.at(products, keys[first] % stride, by_cell[first] * by_cell[first + 1])
    products /= np.sum(by_period**2, axis=0).clip(1e-300)
    size = products.sum(axis=0)
    z = size / np.linalg.norm(products, axis=0).clip(1e-300)

    # With few periods, time= costs so many degrees of freedom that it needs the firmer evidence.
    # So do clusters, since their own lasting errors make z too large.
    is_cheap = len(by_period) >= FEW_PERIODS and not rows.dependence.clusters
    least_z = -ndtri(FALSE_ALARMS / len(z)) if is_cheap else CERTAIN_Z
    if not (plain := (size > PLAIN_CORRELATION) & (z > least_z)).any():
        return None
    return Autocorrelation(float(size[plain].max()), bool(z[plain].max() > CERTAIN_Z))


def unmended_autocorrelation(
    order: str, found: Autocorrelation, obstacle: str
) -> list[QuantileWarning]:
    """For a fit that cannot take `time=`. The `obstacle` says why, and what to do."""
    if not found.is_certain:
        return []
    return [
        stop(
            "autocorrelated",
            f"The residuals are autocorrelated ({found.size:.2f}) by {order}, so the intervals "
            "are unbounded.",
            f"{obstacle} Or add terms for any trend, season or lag that the formula misses.",
            withholds="intervals",
        )
    ]


def _lonely_strata(design: Dependence) -> list[QuantileWarning]:
    if not (isinstance(design, Stratified) and design.lonely):
        return []
    return [
        note(
            "lonely-psu",
            f"The survey has a single PSU in {design.lonely:,} of its strata, which shows no "
            "variance there.",
            "Each is measured from the mean of all instead, so the intervals may be too wide. "
            "Merge such strata with like ones, or mark a PSU that was sure to be drawn by an fpc "
            "of 1.",
        )
    ]


def _few_clusters(equations: Equations, key: str) -> list[QuantileWarning]:
    is_sampled = (
        equations.dependence.inclusion < 1
    )  # A PSU that was sure to be drawn adds no error.
    is_sampled = np.broadcast_to(is_sampled, len(equations.y))
    cluster = np.unique(equations.dependence.named[key][is_sampled], return_inverse=True)[1]
    sizes = np.bincount(cluster, equations.weights[0][is_sampled])
    effective = float(sizes.sum() ** 2 / (sizes @ sizes))
    if len(sizes) < FEW_CLUSTERS:
        return [
            doubt(
                "few-clusters",
                f"There are only {len(sizes)} clusters.",
                f"With under {FEW_CLUSTERS}, clustered intervals are unreliable and often too "
                "narrow.",
            )
        ]
    if effective < FEW_CLUSTERS / 2:
        return [
            doubt(
                "uneven-clusters",
                f"The {len(sizes):,} clusters are so uneven in size that they count as about "
                f"{effective:.0f}.",
                "Clustered intervals are then unreliable and often too narrow.",
            )
        ]
    return []


def _confined_terms(rows: Equations, keys: Sequence[str]) -> list[QuantileWarning]:
    """Whether some coefficients rest on so few clusters that those cannot show their error."""
    if not keys:
        return []
    confined = np.any([_is_confined(rows, rows.dependence.named[key]) for key in keys], axis=0)
    if not (terms := list(dict.fromkeys(rows.names[confined]))):
        return []
    return [
        stop(
            "confined-term",
            f"The terms {listing(terms)} rest on fewer than {CLUSTERS_PER_TERM} clusters, so their "
            "intervals are unbounded.",
            "Their effects cannot be told from those clusters' own errors. The other terms hold. "
            "Merge rare categories, or cluster by a smaller unit if those are independent.",
            terms=terms,
            withholds="intervals",
        )
    ]


def _is_confined(rows: Equations, cluster: Array) -> Array:
    """Which columns set apart a few clusters, or are measured from a baseline that does. (p,)."""
    count, basis = np.count_nonzero(np.bincount(cluster)), rows.basis
    least = np.clip(CLUSTERS_PER_TERM * count / FEW_CLUSTERS, 2, CLUSTERS_PER_TERM)
    confined = np.zeros(rows.shape[1], bool)
    is_dummy = np.zeros(rows.shape[1], bool)
    for term, column in enumerate(basis.X.T):
        away = [column != end for end in (column.min(), column.max())]
        confined[term] = any(0 < np.count_nonzero(np.bincount(cluster[a])) < least for a in away)
        is_dummy[term] = not (away[0] & away[1]).any()  # The intercept is one too.
    if count < FEW_CLUSTERS / 2 or np.count_nonzero(is_dummy) < 2:
        return confined

    # A baseline has no column. It shows in each cluster's share of a coefficient's variance.
    influence = basis.to_beta[is_dummy] @ basis.Z
    sizes = np.bincount(cluster, rows.frequency)
    shares = np.array([np.bincount(cluster, each**2 * rows.frequency) for each in influence])
    shares /= shares.sum(axis=1, keepdims=True)
    largest = np.argsort(shares, axis=1)[:, -2:]
    dominant = np.take_along_axis(shares, largest, axis=1).sum(axis=1) > DOMINANT
    confined[is_dummy] |= dominant & (sizes[largest].sum(axis=1) < sizes.sum() / 2)
    return confined
