"""A design that is known through its replicate weights.

A score is linear in the weights, so it is replicated with no refit. That holds for jackknife
weights too, which fail for a quantile itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, fixed_rng, row_blocks
from pymc_quantile.engine.data.by_row import by_row
from pymc_quantile.engine.data.dependence import Contributions, Dependence, Reweigh

# An eigenvalue under this share of the mean one comes from rounding, raking or a stray cell.
MIN_EIGENVALUE_SHARE = 0.1
ROWS_PER_REPLICATE = 50  # So many rows are enough to show the replicates' rank.
MOVED = (
    0.4  # A replicate moves a row if it changes its weight by this share of the most that any does.
)
# The replicates' mean may hold this share of their departures from the full weights, and so many
# times the 1 / R that chance gives it.
SHIFTED, SHIFTED_BY_CHANCE = 0.1, 3
FAY = 0.4  # A resample moves the weights by this share of the design's spread, so few fall to zero.


@dataclass(frozen=True, eq=False, kw_only=True)
class Replicated(Dependence):
    """Each `cluster` holds rows that the replicates move up and down together, as a PSU's are."""

    cluster: Array = by_row()
    ratios: Array = by_row()  # (R, n): each replicate's weight over the full one, less one
    scale: Array  # (R,)

    @classmethod
    def of_weights(cls, weights: Array, replicates: Sequence[Array], scale: Array) -> Replicated:
        """From the full weights (n,), and R columns of replicate weights."""
        inverse = 1 / np.where(weights, weights, np.inf)
        ratios = np.empty((len(replicates), len(weights)))
        for ratio, replicate in zip(ratios, replicates, strict=True):
            np.multiply(replicate - weights, inverse, out=ratio)
        return cls(cluster=_moving_together(ratios), ratios=ratios, scale=scale)

    def __str__(self) -> str:
        return f"a survey with {len(self.ratios):,} replicates ({self.df:,} degrees of freedom)"

    @cached_property
    def df(self) -> int:
        """The rank of the replicates' departures from the full weights, but under their number."""
        replicates, rows = self.ratios.shape
        size = min(rows, ROWS_PER_REPLICATE * replicates)
        some = self.ratios[:, fixed_rng(rows).choice(rows, size, replace=False)]
        some = some * np.sqrt(self.scale)[:, None]
        eigenvalues = np.linalg.eigvalsh(some @ some.T)
        rank = np.count_nonzero(eigenvalues > MIN_EIGENVALUE_SHARE * eigenvalues.mean())
        return int(np.clip(rank, 1, replicates - 1))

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


def require_replicates_of(weights: Array, replicates: Sequence[Array]) -> None:
    """Raise unless the replicates scatter about these full weights.

    In every scheme a row's mean replicate weight is close to its full one. Factors, and the
    replicates of another weight, all depart from it in the same direction.
    """
    count = len(replicates)
    mean = sum(replicates) / count
    mean_square = sum(np.sum((replicate - weights) ** 2) for replicate in replicates) / count
    if not mean_square:
        raise ValueError("The replicates all equal the full weights, so they show no variance.")
    shift = np.sum((mean - weights) ** 2) / mean_square
    if shift <= min(SHIFTED + SHIFTED_BY_CHANCE / count, 0.9):
        return
    if np.sum((mean - 1) ** 2) < np.sum((mean - weights) ** 2) / 10:
        raise ValueError(
            "The replicates are factors around one, and they must be whole weights. Multiply each "
            "by the full weights."
        )
    raise ValueError(
        "The replicates are not those of these weights: a row's mean over them is far from its "
        "full weight. They must be whole weights on the same scale. Check that weights= names the "
        "column that they go with, and that every column in replicates= is one of them."
    )


def _moving_together(ratios: Array) -> Array:
    """A number for each row, shared by the rows that the same replicates raise and lower. (n,).

    Each row has its own threshold, so that a stray cell affects no other row.
    """
    largest = np.maximum(ratios.max(axis=0), -ratios.min(axis=0))
    threshold = MOVED * largest.clip(max=1)
    hashes = np.zeros(ratios.shape[1], np.int64)
    for ratio, key in zip(ratios, fixed_rng().integers(2**62, size=len(ratios)), strict=True):
        hashes += ((ratio > threshold).view(np.int8) - (ratio < -threshold)) * key
    return pd.factorize(hashes)[0]
