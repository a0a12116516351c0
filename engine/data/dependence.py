"""Rows that depend on one another: in clusters, in two sets of clusters, or over time.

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

from pymc_quantile.engine.arrays import Array, one_for_each, row_blocks
from pymc_quantile.engine.data.by_row import ByRow, by_row
from pymc_quantile.engine.gaussian import at_least
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.tables.labels import codes as label_codes
from pymc_quantile.engine.warning import QuantileWarning

COSINE_COUNT_SCALE = (
    0.3  # Times periods^(2/3). Lazarus and others take 0.4, which trades coverage for power.
)
MAX_COSINES = 200  # Beyond it a t is all but normal, and more would only add bias.
MIN_TWO_WAY_SHARE = (
    0.5  # Two ways give at least this share of the variance that their cells alone do.
)
MAX_CLUSTER_LEVERAGE = 0.75  # A cluster counts at most four times over.

DEPENDENCE = ("cluster", "second_cluster", "time")  # The arguments of `Dependence.of`.

Contributions = Callable[[slice], Array]  # Of some rows to a sum. Shape (rows, d).
Reweigh = Callable[[Array], Array]  # Of the clusters' centred sums, (G, d).


@dataclass(frozen=True, eq=False)
class Dependence(ByRow):
    """Up to two ways in which rows are tied. Codes run from zero, and periods are in order.

    It is false if there is none. All that later stages know of dependence, they ask of it.
    """

    cluster: Array | None = by_row(default=None)
    second_cluster: Array | None = by_row(default=None)
    period: Array | None = by_row(default=None)

    @classmethod
    def of(
        cls, count: int, cluster: Any = None, second_cluster: Any = None, time: Any = None
    ) -> Dependence:
        """From the labels and times of so many rows."""
        if second_cluster is not None and time is not None:
            raise ValueError("time= goes with one column in cluster=, and not with two.")
        first, second = (None if c is None else _codes(c, count) for c in (cluster, second_cluster))
        period = None if time is None else table.periods(time)
        if period is not None and not period.any():
            raise ValueError("time is the same in every row, and a variance needs several periods.")
        return cls(first, second, period)

    def __bool__(self) -> bool:
        return bool(self.ways)

    def __str__(self) -> str:
        counts = [f"{count:,}" for count in self.counts]
        clusters = [" by ".join(counts[: len(self.clusters)]) + " clusters"] * bool(self.clusters)
        return ", ".join(clusters + [f"{count} periods" for count in counts[len(self.clusters) :]])

    def renumbered(self, sort: bool = True) -> Dependence:
        """With no gap in its codes."""
        return replace(self, **{k: pd.factorize(v, sort)[0] for k, v in self.named.items()})

    def folds(self, count: int, rng: np.random.Generator) -> Array:
        """Each row's. Clusters stay whole, and a neighbour in time would give the answer away."""
        if self.period is not None:
            return self.period * count // self.fold_units
        return (rng.permutation(self.fold_units) % count)[self.clusters[0]]

    def warnings(self) -> list[QuantileWarning]:
        """Any doubts that are particular to this kind of dependence."""
        return []

    @property
    def inclusion(self) -> Array:
        """Each row's chance of being drawn from a finite population; zero where there is none."""
        return np.zeros(())

    @property
    def fold_units(self) -> int:
        return self.counts[0 if self.period is None else -1]

    @property
    def named(self) -> dict[str, Array]:
        """The codes of each way, by its field."""
        ways = {way.name: getattr(self, way.name) for way in fields(Dependence)}
        return {name: codes for name, codes in ways.items() if codes is not None}

    @property
    def clusters(self) -> tuple[Array, ...]:
        return tuple(codes for codes in (self.cluster, self.second_cluster) if codes is not None)

    @property
    def ways(self) -> tuple[Array, ...]:
        return tuple(self.named.values())

    @property
    def counts(self) -> list[int]:
        """Of the clusters or periods in each way."""
        return [int(codes.max()) + 1 for codes in self.ways]

    @property
    def cosines(self) -> int:
        """How many slow waves measure the variance of a sum over time.

        They count as one fewer, since a fitted trend would take up about one.
        """
        return int(np.clip(COSINE_COUNT_SCALE * self.counts[-1] ** (2 / 3), 2, MAX_COSINES))

    @property
    def df(self) -> int:
        """The degrees of freedom of `covariance`."""
        found = [count - 1 for count in self.counts[: len(self.clusters)]]
        return min(found if self.period is None else [*found, self.cosines - 1])

    def covariance(self, contributions: Contributions, reweigh: Reweigh | None = None) -> Array:
        """Of a sum over rows. With two ways it is C_a + C_b - C_ab, held above a floor."""
        first, *second = self.ways
        if not second:
            sums = sums_by(first, contributions)
            return _of_clusters(sums, reweigh) if self.period is None else self._over_time(sums)

        cell, keys = pd.factorize(first * self.counts[1] + second[0])
        sums, (a, b) = sums_by(cell, contributions), np.divmod(keys, self.counts[1])
        by_a, by_b = (sums_by(codes, sums.__getitem__) for codes in (a, b))
        if self.period is None:
            other, both = _of_clusters(by_b, reweigh), _of_clusters(sums, None)
        else:
            other, both = self._over_time(by_b), self._over_time_within(sums, a, b)
        return at_least(_of_clusters(by_a, reweigh) + other - both, MIN_TWO_WAY_SHARE * both)

    def _over_time(self, sums: Array) -> Array:
        """The mean square of the periods' slowest cosine waves. (T, d) -> (d, d)."""
        waves = scipy.fft.dct(sums, axis=0, norm="ortho")[1 : 1 + self.cosines]
        return waves.T @ waves * len(sums) / (self.cosines - 1)

    def _over_time_within(self, sums: Array, cluster: Array, period: Array) -> Array:
        """The same in each cluster alone, which is the part that both ways count."""
        total, angles = np.zeros((sums.shape[1],) * 2), np.pi * (period + 0.5) / self.counts[-1]
        for k in range(1, 1 + self.cosines):
            waves = scipy.sparse.csr_array((np.cos(k * angles), (cluster, np.arange(len(sums)))))
            found = waves @ sums
            total += found.T @ found
        return total * 2 / (self.cosines - 1)


INDEPENDENT = Dependence()


def cluster_arguments(given: Any) -> dict[str, Any]:
    """`cluster=` as an argument for each of its ways. A table has more rows than two."""
    if isinstance(given, pd.DataFrame):
        ways = [column for _, column in given.items()]
    elif isinstance(given, np.ndarray) and given.ndim == 2:
        ways = list(given.T)
    else:
        ways = list(given) if isinstance(given, list | tuple) and len(given) <= 3 else [given]
    if not 0 < len(ways) <= 2:
        raise ValueError(f"cluster takes one column or a list of two, and not {len(ways)}.")
    return dict(zip(("cluster", "second_cluster"), ways, strict=False))


def _codes(labels: Any, count: int) -> Array:
    codes = label_codes(one_for_each(table.as_column(labels), "cluster", count))
    if (codes < 0).any():
        raise ValueError("cluster has missing values. Remove those rows or give them a label.")
    require_clusters(codes)
    return codes


def require_clusters(codes: Array | None) -> None:
    if codes is not None and not codes.any():
        raise ValueError("cluster has one cluster only, and a variance needs several.")


def sums_by(codes: Array, contributions: Contributions) -> Array:
    """The sum over the rows with each code. Shape (codes, d)."""
    sums = np.zeros((codes.max() + 1, contributions(slice(1)).shape[1]))
    for rows in row_blocks(len(codes), 4096):
        present, local = np.unique(codes[rows], return_inverse=True)
        members = scipy.sparse.csr_array((np.ones(local.size), (local, np.arange(local.size))))
        sums[present] += members @ contributions(rows)
    return sums


def dominant_clusters(sums: Array, parts: int = 1) -> Array:
    """In a tail a few clusters hold most of the variance, and draw the fit toward themselves.

    That shrinks their sums (G, d), so each is divided by sqrt(1 - its leverage beyond the mean).
    Leverage is taken within each of `parts` equal runs of the columns.
    """
    stressed = []
    for part in np.split(sums, parts, axis=1):
        leverage = np.einsum("gk,kg->g", part, np.linalg.pinv(part, 1e-9))
        excess = (leverage - leverage.mean()).clip(0, MAX_CLUSTER_LEVERAGE)
        stressed.append(part / np.sqrt(1 - excess)[:, None])
    return np.hstack(stressed)


def _of_clusters(sums: Array, reweigh: Reweigh | None) -> Array:
    sums = sums - sums.mean(axis=0)
    if reweigh:
        sums = reweigh(sums)
    return sums.T @ sums * len(sums) / (len(sums) - 1)
