"""Whether dependent rows were declared as such, and fall into enough clusters or periods."""

from collections.abc import Sequence

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.dependence import Dependence, sums_by
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import counted_rows, row_scores
from pymc_quantile.engine.surveys.strata import Stratified
from pymc_quantile.engine.warning import QuantileWarning, doubt, note, stop
from pymc_quantile.engine.wording import listing

FEW_CLUSTERS = 20
CLUSTERS_PER_TERM = 5
FEW_PERIODS = 50  # They give three degrees of freedom.
PLAIN_CORRELATION = 0.15  # Of neighbouring periods' scores. 90% intervals then cover about 84%.
PLAIN_Z = 4  # It must be so many of its standard errors too, as each coefficient has one.


def too_few_units(equations: Equations) -> list[QuantileWarning]:
    ways = equations.dependence.named
    keys = sorted(set(ways) - {"period"}, key=lambda key: (ways[key].max(), key))
    messages = [message for key in keys for message in _few_clusters(equations, key)][:1]
    if "period" in ways and (count := ways["period"].max() + 1) < FEW_PERIODS:
        messages.append(
            doubt(
                "few-periods",
                f"There are only {count} periods.",
                f"With under {FEW_PERIODS}, intervals that allow for dependence over time are "
                "wide and unreliable. For a short panel, leave time= out and pass the unit as "
                "cluster=. Lags then follow the order of the rows.",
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


def autocorrelated(
    equations: Equations, beta: Array, period: Array, dated_by: str
) -> list[QuantileWarning]:
    """Whether the scores at the estimate (L, p) are autocorrelated, given any groups."""
    to_terms, gamma = equations.moments.to_beta, beta @ equations.basis.to_gamma.T
    counted = counted_rows(equations, gamma)

    def sways(codes: Array) -> Array:
        sums = sums_by(codes, lambda rows: row_scores(equations, gamma, counted, rows))
        return (sums - sums.mean(axis=0)).reshape(len(sums), len(beta), -1) @ to_terms.T

    sway = sways(period)
    products = sway[1:] * sway[:-1]
    for cluster in equations.dependence.clusters:
        keys, cell = np.unique(cluster * (len(sway) + 1) + period, return_inverse=True)
        own, first = sways(cell), np.flatnonzero(np.diff(keys) == 1)
        np.subtract.at(products, keys[first] % (len(sway) + 1), own[first] * own[first + 1])
    products /= np.sum(sway**2, axis=0).clip(1e-300)
    correlation = products.sum(axis=0)
    plain = correlation > np.maximum(PLAIN_CORRELATION, PLAIN_Z * np.linalg.norm(products, axis=0))
    if not plain.any():
        return []
    return [
        doubt(
            "autocorrelated",
            f"In the order of {dated_by}, the residuals are autocorrelated: their scores have a "
            f"correlation of {correlation[plain].max():.2f}.",
            "The intervals take the rows to be independent, so they are too narrow. Use ALD or "
            "Score with time=, or add terms for any trend or season that the formula misses.",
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
    sizes = np.bincount(equations.dependence.named[key], equations.weights[0])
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
    basis, cluster = equations.overview.basis, equations.overview.dependence.named[key]
    confined = dict.fromkeys(
        term
        for term, column in zip(equations.names, basis.X.T, strict=True)
        if any(
            0 < np.count_nonzero(np.bincount(cluster[column != end])) < CLUSTERS_PER_TERM
            for end in (column.min(), column.max())
        )
    )
    if not confined:
        return []
    return [
        stop(
            "confined-term",
            f"The terms {listing(confined)} set apart fewer than {CLUSTERS_PER_TERM} clusters, so "
            "their clustered intervals are too narrow.",
        )
    ]
