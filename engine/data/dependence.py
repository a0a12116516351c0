"""Rows that depend on one another: in clusters, in two sets of clusters, or over time.

References
----------
Cameron, Gelbach and Miller (2011). Robust inference with multiway clustering. Journal of Business
and Economic Statistics 29.
Lazarus, Lewis, Stock and Watson (2018). HAR inference: recommendations for practice. Journal of
Business and Economic Statistics 36.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.gaussian import matrix_power
from pymc_quantile.engine.groups.membership import Members

COSINES = 0.3  # Times periods^(2/3). Lazarus and others take 0.4, which trades coverage for power.
MOST_COSINES = 200  # Beyond it a t is all but normal, and more would only add bias.
FLOOR = 0.5  # Two ways give at least this share of the variance that their cells alone do.

Contributions = Callable[[slice], Array]  # Of some rows to a sum. Shape (rows, d).
Reweigh = Callable[[Array], Array]  # Of the clusters' centred sums, (G, d).


class Dependence(NamedTuple):
    """One or two ways in which rows are tied. Codes run from zero, and periods are in order."""

    clusters: tuple[Array, ...]
    period: Array | None = None

    @classmethod
    def within(cls, factors: Sequence[Members]) -> Dependence:
        """With each factor's groups as clusters."""
        return cls(tuple(pd.factorize(factor.codes, sort=True)[0] for factor in factors))

    @property
    def ways(self) -> tuple[Array, ...]:
        return self.clusters if self.period is None else (*self.clusters, self.period)

    @property
    def counts(self) -> list[int]:
        """Of the clusters or periods in each way."""
        return [int(codes.max()) + 1 for codes in self.ways]

    @property
    def cosines(self) -> int:
        """How many slow waves measure the variance of a sum over time.

        They count as one fewer, since a fitted trend would take up about one.
        """
        return int(np.clip(COSINES * self.counts[-1] ** (2 / 3), 2, MOST_COSINES))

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
        return at_least(_of_clusters(by_a, reweigh) + other - both, FLOOR * both)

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


def sums_by(codes: Array, contributions: Contributions) -> Array:
    """The sum over the rows with each code. Shape (codes, d)."""
    sums = np.zeros((codes.max() + 1, contributions(slice(1)).shape[1]))
    for rows in row_blocks(len(codes), 4096):
        present, local = np.unique(codes[rows], return_inverse=True)
        members = scipy.sparse.csr_array((np.ones(local.size), (local, np.arange(local.size))))
        sums[present] += members @ contributions(rows)
    return sums


def _of_clusters(sums: Array, reweigh: Reweigh | None) -> Array:
    sums = sums - sums.mean(axis=0)
    if reweigh:
        sums = reweigh(sums)
    return sums.T @ sums * len(sums) / (len(sums) - 1)


def at_least(covariance: Array, floor: Array) -> Array:
    """The covariance, raised in each direction where it is below the floor."""
    if not (least := 1e-12 * np.trace(floor)):
        return covariance
    root, white = (matrix_power(floor, power, low=least) for power in (0.5, -0.5))
    return root @ matrix_power(white @ covariance @ white, 1, low=1) @ root
