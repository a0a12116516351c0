"""Whether dependent rows fall into enough clusters or periods for their variance to be known."""

from collections.abc import Sequence

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.warning import QuantileWarning, doubt, stop
from pymc_quantile.engine.wording import listing

FEW_CLUSTERS = 20
CLUSTERS_PER_TERM = 5
FEW_PERIODS = 50  # They give three degrees of freedom.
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
    return messages + equations.dependence.warnings()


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
