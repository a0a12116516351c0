"""A design that is known through its replicate weights.

A score is linear in the weights, so it is replicated with no refit. That holds for jackknife
weights too, which fail for a quantile itself.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, fixed_rng, row_blocks
from pymc_quantile.engine.data.by_row import by_row
from pymc_quantile.engine.data.dependence import Contributions, Dependence, Reweigh

RANK = 1e-5  # Of the largest eigenvalue. A smaller one comes from rounding the weights.
TELLING = 50  # Clusters for each replicate, which are enough to show their rank.
FAY = 0.4  # A resample moves the weights by this share of the design's spread, so few fall to zero.


@dataclass(frozen=True, eq=False, kw_only=True)
class Replicated(Dependence):
    """Each `cluster` holds rows that the replicates move up and down together, as a PSU's are."""

    cluster: Array = by_row()
    ratios: Array = by_row()  # (R, n): each replicate's weight over the full one, less one
    scale: Array  # (R,)

    @classmethod
    def of_ratios(cls, ratios: Array, scale: Array) -> Replicated:
        keys, least = np.zeros(ratios.shape[1], np.int64), -ratios.min() / 2
        for ratio, key in zip(ratios, fixed_rng().integers(2**62, size=len(ratios)), strict=True):
            keys += ((ratio > least).view(np.int8) - (ratio < -least)) * key
        return cls(cluster=pd.factorize(keys)[0], ratios=ratios, scale=scale)

    def __str__(self) -> str:
        return f"a survey with {len(self.ratios):,} replicates ({self.df:,} degrees of freedom)"

    @cached_property
    def df(self) -> int:
        """The rank of the replicates' departures, but fewer than their number."""
        row = self.one_of_each
        some = self.ratios[:, row[:: 1 + len(row) // (TELLING * len(self.ratios))]]
        values = np.linalg.eigvalsh(some @ some.T)
        return max(min(int(np.sum(values > RANK * values[-1])), len(values) - 1), 1)

    def covariance(self, contributions: Contributions, reweigh: Reweigh | None = None) -> Array:
        """`scale` times the scatter of the replicates' sums, about the full one."""
        blocks = row_blocks(len(self.cluster), 4096)
        changes = sum(self.ratios[:, some] @ contributions(some) for some in blocks)
        changes = changes * np.sqrt(self.scale)[:, None]
        changes = reweigh(changes) if reweigh else changes
        return changes.T @ changes

    def multipliers(self, rng: np.random.Generator) -> Array:
        """Of the weights in one resample: a mix of the replicates, with random signs. (n,)."""
        signs = rng.choice([-1, 1], len(self.scale))
        return (1 + FAY * signs * np.sqrt(self.scale) @ self.ratios).clip(0)
