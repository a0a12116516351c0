"""The covariance of a sum over dependent rows: in clusters, in two sets of clusters, or over time.

Standard errors rest on the covariance of a sum of the rows' contributions, such as their scores.

- With clusters, it is estimated from the sum within each cluster.
- Over time, the sums within the periods are split into cosine waves, and it is estimated from the
  slowest waves (Lazarus and others, 2018).
- With two "ways" of dependence a and b, which are two sets of clusters or clusters and time, it is
  `C_a + C_b - C_ab` (Cameron and others, 2011). The last term is the part that both ways count.

"Codes" number each row's cluster or period from zero. In shapes, G counts clusters, T periods, and
d the elements of one contribution.

References
----------
Cameron, Gelbach and Miller (2011). Robust inference with multiway clustering. Journal of Business
and Economic Statistics 29.
Lazarus, Lewis, Stock and Watson (2018). HAR inference: recommendations for practice. Journal of
Business and Economic Statistics 36.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pymc_quantile.engine.arrays import Array, one_value_per_row, row_blocks
from pymc_quantile.engine.data.by_row import ByRow, by_row
from pymc_quantile.engine.gaussian import at_least
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.tables.labels import codes as label_codes
from pymc_quantile.engine.warning import QuantileWarning

# The number of cosine waves is this times T^(2/3). Lazarus and others take 0.4, which gives more
# power but lower coverage.
COSINE_COUNT_SCALE = 0.3
# With this many waves Student's t is almost normal, so more would only add bias.
MAX_COSINES = 200
# In no direction may `C_a + C_b - C_ab`, which can be negative, fall below this share of `C_ab`.
MIN_TWO_WAY_SHARE = 0.5
# The cap on a cluster's excess leverage keeps its variance from being inflated more than fourfold.
MAX_CLUSTER_LEVERAGE = 0.75

DEPENDENCE = ("cluster", "second_cluster", "time")  # These are the arguments of `Dependence.of`.

# A function that gives the contributions (rows, d) of a slice of the rows to a sum.
Contributions = Callable[[slice], Array]
# A function that adjusts the clusters' centred sums (G, d) before their covariance is taken.
Reweigh = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Dependence(ByRow):
    """The clusters and periods of some rows, in up to two ways of dependence.

    Each field holds a code from zero for every row, and periods are numbered in order of time. The
    object is false if the rows are independent. Later stages learn of dependence only through its
    methods, so a subclass can describe a survey's strata and sampling units.
    """

    cluster: Array | None = by_row(default=None)
    second_cluster: Array | None = by_row(default=None)
    period: Array | None = by_row(default=None)

    @classmethod
    def of(
        cls, count: int, cluster: Any = None, second_cluster: Any = None, time: Any = None
    ) -> Dependence:
        """Check the cluster labels and the times of `count` rows, and convert them to codes."""
        if second_cluster is not None and time is not None:
            raise ValueError("time= goes with one column in cluster=, and not with two.")
        first = None if cluster is None else _cluster_codes(cluster, count)
        second = None if second_cluster is None else _cluster_codes(second_cluster, count)
        period = None if time is None else table.periods(time)
        if period is not None and not period.any():
            raise ValueError("time is the same in every row, and a variance needs several periods.")
        return cls(first, second, period)

    def __bool__(self) -> bool:
        return bool(self.ways)

    def __str__(self) -> str:
        counts = [f"{count:,}" for count in self.counts]
        phrases = []
        if self.clusters:
            phrases.append(" by ".join(counts[: len(self.clusters)]) + " clusters")
        phrases += [f"{count} periods" for count in counts[len(self.clusters) :]]
        return ", ".join(phrases)

    def renumbered(self, sort: bool = True) -> Dependence:
        """A copy whose codes run from zero without gaps, as is needed after rows are dropped."""
        codes = {name: pd.factorize(old, sort)[0] for name, old in self.named.items()}
        return replace(self, **codes)

    def folds(self, count: int, rng: np.random.Generator) -> Array:
        """Assign each row to one of `count` folds for cross-validation.

        Clusters stay whole. Periods are split into consecutive runs, since a held-out row would be
        too easy to predict from its neighbours in time.
        """
        if self.period is not None:
            return self.period * count // self.fold_units
        return (rng.permutation(self.fold_units) % count)[self.clusters[0]]

    def warnings(self) -> list[QuantileWarning]:
        """Warnings that are particular to this kind of dependence. Only subclasses have any."""
        return []

    @property
    def inclusion(self) -> Array:
        """Each row's probability of being sampled from a finite population, or zero if infinite."""
        return np.zeros(())

    @property
    def fold_units(self) -> int:
        """The number of periods, or else of clusters, that cross-validation divides into folds."""
        return self.counts[0 if self.period is None else -1]

    @property
    def named(self) -> dict[str, Array]:
        """The codes of each way of dependence that is present, by the name of its field."""
        ways = {way.name: getattr(self, way.name) for way in fields(Dependence)}
        return {name: codes for name, codes in ways.items() if codes is not None}

    @property
    def clusters(self) -> tuple[Array, ...]:
        """The codes of each set of clusters. There may be none, one or two."""
        return tuple(codes for codes in (self.cluster, self.second_cluster) if codes is not None)

    @property
    def ways(self) -> tuple[Array, ...]:
        """The codes of each way of dependence: any clusters first, and then any periods."""
        return tuple(self.named.values())

    @property
    def counts(self) -> list[int]:
        """The number of clusters or periods in each way of dependence."""
        return [int(codes.max()) + 1 for codes in self.ways]

    @property
    def cosines(self) -> int:
        """The number of slow cosine waves from which the variance of a sum over time is estimated.

        The estimate has one degree of freedom fewer, since a fitted trend would use up about one.
        """
        return int(np.clip(COSINE_COUNT_SCALE * self.counts[-1] ** (2 / 3), 2, MAX_COSINES))

    @property
    def df(self) -> int:
        """The degrees of freedom of `covariance`: the fewest that any way of dependence has."""
        degrees = [count - 1 for count in self.counts[: len(self.clusters)]]
        if self.period is not None:
            degrees.append(self.cosines - 1)
        return min(degrees)

    def covariance(self, contributions: Contributions, reweigh: Reweigh | None = None) -> Array:
        """Estimate the covariance (d, d) of the sum of the rows' contributions.

        With two ways of dependence it is `C_a + C_b - C_ab`, raised where needed to a floor.
        """
        if len(self.ways) == 1:
            sums = sums_by(self.ways[0], contributions)
            if self.period is None:
                return _cluster_covariance(sums, reweigh)
            return self._covariance_over_time(sums)

        # A cell holds the rows that share both their code in way a and their code in way b.
        a, b = self.ways[:2]
        cell, cell_keys = pd.factorize(a * self.counts[1] + b)
        cell_sums = sums_by(cell, contributions)
        a_of_cell, b_of_cell = np.divmod(cell_keys, self.counts[1])
        sums_by_a = sums_by(a_of_cell, cell_sums.__getitem__)
        sums_by_b = sums_by(b_of_cell, cell_sums.__getitem__)
        if self.period is None:
            C_b = _cluster_covariance(sums_by_b, reweigh)
            C_ab = _cluster_covariance(cell_sums, None)
        else:
            C_b = self._covariance_over_time(sums_by_b)
            C_ab = self._covariance_over_time_within_clusters(cell_sums, a_of_cell, b_of_cell)
        C_a = _cluster_covariance(sums_by_a, reweigh)
        return at_least(C_a + C_b - C_ab, MIN_TWO_WAY_SHARE * C_ab)

    def _covariance_over_time(self, sums: Array) -> Array:
        """The covariance (d, d) of the total of the periods' sums (T, d).

        It is T times the mean outer product of the amplitudes of their slowest cosine waves.
        """
        amplitudes = scipy.fft.dct(sums, axis=0, norm="ortho")[1 : 1 + self.cosines]
        return amplitudes.T @ amplitudes * len(sums) / (self.cosines - 1)

    def _covariance_over_time_within_clusters(
        self, sums: Array, cluster: Array, period: Array
    ) -> Array:
        """The cosine estimate of covariance within each cluster, added up over the clusters.

        This is the part that the clusters and the periods both count. `sums` has a row for each
        pair of a `cluster` and a `period` that occurs.
        """
        size = sums.shape[1]
        total = np.zeros((size, size))
        angles = np.pi * (period + 0.5) / self.counts[-1]
        for k in range(1, 1 + self.cosines):
            waves = scipy.sparse.csr_array((np.cos(k * angles), (cluster, np.arange(len(sums)))))
            amplitudes = waves @ sums
            total += amplitudes.T @ amplitudes
        return total * 2 / (self.cosines - 1)


INDEPENDENT = Dependence()


def cluster_arguments(cluster: Any) -> dict[str, Any]:
    """Split the user's `cluster=` into the arguments `cluster` and, if given, `second_cluster`.

    A list of up to three items is taken as a list of columns, and a longer one as rows' labels.
    """
    if isinstance(cluster, pd.DataFrame):
        ways = [column for _, column in cluster.items()]
    elif isinstance(cluster, np.ndarray) and cluster.ndim == 2:
        ways = list(cluster.T)
    elif isinstance(cluster, list | tuple) and len(cluster) <= 3:
        ways = list(cluster)
    else:
        ways = [cluster]
    if not 0 < len(ways) <= 2:
        raise ValueError(f"cluster takes one column or a list of two, and not {len(ways)}.")
    return dict(zip(("cluster", "second_cluster"), ways, strict=False))


def _cluster_codes(labels: Any, count: int) -> Array:
    """Check the cluster labels of `count` rows, and number them from zero."""
    codes = label_codes(one_value_per_row(table.as_column(labels), "cluster", count))
    if (codes < 0).any():
        raise ValueError("cluster has missing values. Remove those rows or give them a label.")
    require_clusters(codes)
    return codes


def require_clusters(codes: Array | None) -> None:
    """Raise if the rows are clustered, but all lie in a single cluster."""
    if codes is not None and not codes.any():
        raise ValueError("cluster has one cluster only, and a variance needs several.")


def sums_by(codes: Array, contributions: Contributions) -> Array:
    """Sum the contributions of the rows that share each code. Shape (number of codes, d)."""
    sums = np.zeros((codes.max() + 1, contributions(slice(1)).shape[1]))
    for rows in row_blocks(len(codes), 4096):
        present, local = np.unique(codes[rows], return_inverse=True)
        members = scipy.sparse.csr_array((np.ones(local.size), (local, np.arange(local.size))))
        sums[present] += members @ contributions(rows)
    return sums


def dominant_clusters(sums: Array, parts: int = 1) -> Array:
    """Inflate the sums (G, d) of the clusters that have a high leverage.

    At an extreme quantile level, a few clusters hold most of the variance, and pull the fit toward
    themselves. That shrinks their sums, so each sum is divided by `sqrt(1 - h)`, where h is the
    cluster's leverage in excess of the mean. The columns are split into `parts` equal runs, and
    leverage is computed within each run.
    """
    inflated = []
    for part in np.split(sums, parts, axis=1):
        leverage = np.einsum("gk,kg->g", part, np.linalg.pinv(part, 1e-9))
        excess = (leverage - leverage.mean()).clip(0, MAX_CLUSTER_LEVERAGE)
        inflated.append(part / np.sqrt(1 - excess)[:, None])
    return np.hstack(inflated)


def _cluster_covariance(sums: Array, reweigh: Reweigh | None) -> Array:
    """The covariance (d, d) of the total of independent clusters' sums (G, d)."""
    sums = sums - sums.mean(axis=0)
    if reweigh:
        sums = reweigh(sums)
    return sums.T @ sums * len(sums) / (len(sums) - 1)
