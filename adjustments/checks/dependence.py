"""Checks of whether dependent rows fall into enough clusters or periods.

The variance of a clustered estimate is measured from how the clusters differ, and that of a time
series from the low frequencies of its rows' terms in the estimating equations. Either is unreliable
if there are few. A single coefficient can also rest on very few clusters, as the effect of a policy
in two states does.
"""

from collections.abc import Sequence

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.warning import QuantileWarning, doubt, stop
from pymc_quantile.engine.wording import listing

FEW_CLUSTERS = 20  # With fewer clusters, clustered intervals are often too narrow.
CLUSTERS_PER_TERM = 5  # A term that sets fewer clusters apart cannot be told from their own errors.
FEW_PERIODS = 50  # With this many periods, a variance over time has only three degrees of freedom.
# If two clusters hold over this share of a coefficient's variance, too little is left to measure.
MAX_SHARE_OF_TWO_CLUSTERS = 0.85


def too_few_units(equations: Equations) -> list[QuantileWarning]:
    """Warn of too few clusters or periods, whether in the whole table or behind some term."""
    codes = equations.dependence.named  # Each row's cluster or period, for each grouping of rows.
    clusterings = sorted(set(codes) - {"period"}, key=lambda key: (codes[key].max(), key))
    # Of two clusterings that both have too few clusters, only the coarser one is reported.
    warnings = [warning for key in clusterings for warning in _few_clusters(equations, key)][:1]
    warnings += _confined_terms(equations.overview, clusterings)
    if "period" in codes:
        warnings += _few_periods(codes["period"].max() + 1)
    return warnings + equations.dependence.warnings()


def _few_periods(count: int) -> list[QuantileWarning]:
    """Warn if a time series or a panel has too few periods."""
    if count >= FEW_PERIODS:
        return []
    return [
        doubt(
            "few-periods",
            f"There are only {count} periods.",
            f"With under {FEW_PERIODS}, intervals that allow for dependence over time are "
            "wide and rough. For a short panel whose units share no lasting shocks, leave "
            "time= out and pass the unit as cluster=.",
        )
    ]


def _few_clusters(equations: Equations, clustering: str) -> list[QuantileWarning]:
    """Warn if one clustering has few clusters, or if a few large ones outweigh the rest."""
    # A survey's cluster that was sure to be drawn, and was taken whole, adds no sampling error.
    is_sampled = np.broadcast_to(equations.dependence.inclusion < 1, len(equations.y))
    _, cluster = np.unique(equations.dependence.named[clustering][is_sampled], return_inverse=True)
    sizes = np.bincount(cluster, equations.weights[0][is_sampled])
    effective = float(sizes.sum() ** 2 / (sizes @ sizes))  # This is Kish's effective number.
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


def _confined_terms(rows: Equations, clusterings: Sequence[str]) -> list[QuantileWarning]:
    """Warn of the coefficients that rest on too few clusters for their error to be measured."""
    if not clusterings:
        return []
    masks = [_is_confined(rows, rows.dependence.named[key]) for key in clusterings]
    terms = list(dict.fromkeys(rows.names[np.any(masks, axis=0)]))
    if not terms:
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
    """A mask of the design's columns whose coefficients rest on only a few clusters.

    Such a column is at its least or its greatest value in all the other clusters. Or else it is a
    dummy that is measured from a baseline category of few clusters. `cluster` has each row's code.
    """
    basis = rows.basis
    cluster_count = np.count_nonzero(np.bincount(cluster))
    # A table with few clusters in all is asked for proportionally fewer behind each term.
    needed = np.clip(CLUSTERS_PER_TERM * cluster_count / FEW_CLUSTERS, 2, CLUSTERS_PER_TERM)
    is_confined = np.zeros(rows.shape[1], bool)
    is_dummy = np.zeros(rows.shape[1], bool)
    for term, column in enumerate(basis.X.T):
        above_least = column != column.min()
        below_greatest = column != column.max()
        is_confined[term] = any(
            0 < np.count_nonzero(np.bincount(cluster[set_apart])) < needed
            for set_apart in (above_least, below_greatest)
        )
        is_dummy[term] = not (above_least & below_greatest).any()  # The intercept counts as one.
    if cluster_count < FEW_CLUSTERS / 2 or np.count_nonzero(is_dummy) < 2:
        return is_confined

    # A baseline has no column of its own. If it has few clusters, then two clusters with a minority
    # of the rows hold nearly all of the variance of a dummy's least squares coefficient.
    influences = basis.to_beta[is_dummy] @ basis.Z
    sizes = np.bincount(cluster, rows.frequency)
    shares = np.array(
        [np.bincount(cluster, influence**2 * rows.frequency) for influence in influences]
    )
    shares /= shares.sum(axis=1, keepdims=True)
    top_two = np.argsort(shares, axis=1)[:, -2:]
    share_of_top_two = np.take_along_axis(shares, top_two, axis=1).sum(axis=1)
    are_minority = sizes[top_two].sum(axis=1) < sizes.sum() / 2
    is_confined[is_dummy] |= (share_of_top_two > MAX_SHARE_OF_TWO_CLUSTERS) & are_minority
    return is_confined
