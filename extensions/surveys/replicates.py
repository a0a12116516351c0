"""A survey design that is known only through its replicate weights.

Such a survey publishes R more columns of weights, each from a half-sample, a jackknife or a
bootstrap. If s is a weighted sum over the n rows, and s_r is that sum under replicate r's weights,
then the covariance of s is `sum_r scale_r (s_r - s)(s_r - s)'`.

The sum that is replicated here is the score of the quantile regression. It is linear in the
weights, so no refit is needed. That also works with jackknife weights, which fail for the estimate
of a quantile itself.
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

# An eigenvalue under this share of the mean one comes from rounding, raking or a stray cell. It
# does not count toward the degrees of freedom.
MIN_EIGENVALUE_SHARE = 0.1
ROWS_PER_REPLICATE = 50  # A sample of this many rows for each replicate shows their rank.
# A replicate moves a row if it changes the row's weight by this share of the most that any does.
MOVED_WEIGHT_SHARE = 0.4
# Replicates scatter about the full weights, so their mean should hold little of their squared
# departures from those. It may hold this share, plus a multiple of the 1 / R that chance gives it.
MAX_SHIFT_SHARE = 0.1
CHANCE_SHIFT_MULTIPLE = 3
# A bootstrap resample moves the weights by only this share of the design's spread, as in Fay's
# method, so that few of them fall to zero.
RESAMPLE_SPREAD = 0.4


@dataclass(frozen=True, eq=False, kw_only=True)
class Replicated(Dependence):
    """The dependence between a survey's rows, as its replicate weights describe it."""

    # Rows that the replicates move up and down together share a cluster, as those of one sampled
    # unit do.
    cluster: Array = by_row()
    ratios: Array = by_row()  # (R, n): each replicate's weight over the full weight, less one
    scale: Array  # (R,): what multiplies each replicate's squared departure in the variance

    @classmethod
    def of_weights(cls, weights: Array, replicates: Sequence[Array], scale: Array) -> Replicated:
        """The design that has these full weights (n,), and these R columns of replicate weights."""
        inverse_weights = 1 / np.where(weights, weights, np.inf)  # A zero weight gives zero ratios.
        ratios = np.empty((len(replicates), len(weights)))
        for ratio, replicate in zip(ratios, replicates, strict=True):
            np.multiply(replicate - weights, inverse_weights, out=ratio)
        return cls(cluster=_moving_together(ratios), ratios=ratios, scale=scale)

    def __str__(self) -> str:
        return f"a survey with {len(self.ratios):,} replicates ({self.df:,} degrees of freedom)"

    @cached_property
    def df(self) -> int:
        """The degrees of freedom: the rank of the replicates' departures, but at most R - 1."""
        replicate_count, row_count = self.ratios.shape
        sample_size = min(row_count, ROWS_PER_REPLICATE * replicate_count)
        sampled_rows = fixed_rng(row_count).choice(row_count, sample_size, replace=False)
        departures = self.ratios[:, sampled_rows] * np.sqrt(self.scale)[:, None]
        eigenvalues = np.linalg.eigvalsh(departures @ departures.T)
        rank = np.count_nonzero(eigenvalues > MIN_EIGENVALUE_SHARE * eigenvalues.mean())
        return int(np.clip(rank, 1, replicate_count - 1))

    def covariance(self, contributions: Contributions, reweigh: Reweigh | None = None) -> Array:
        """The covariance of a weighted sum over rows, from how the replicates change that sum.

        `contributions` gives the terms of the sum for a slice of the rows. `reweigh` may correct
        the replicates' changes for their leverage.
        """
        blocks = row_blocks(len(self.cluster), 4096)
        changes = sum(self.ratios[:, rows] @ contributions(rows) for rows in blocks)
        changes = changes * np.sqrt(self.scale)[:, None]
        if reweigh:
            changes = reweigh(changes)
        return changes.T @ changes

    def multipliers(self, rng: np.random.Generator) -> Array:
        """The factors (n,) for the weights in one resample: the replicates, with random signs."""
        signs = rng.choice([-1, 1], len(self.scale))
        return (1 + RESAMPLE_SPREAD * signs * np.sqrt(self.scale) @ self.ratios).clip(0)


def require_replicates_of(weights: Array, replicates: Sequence[Array]) -> None:
    """Raise unless the replicates scatter about these full weights.

    In every scheme, a row's mean replicate weight is close to its full weight. That fails if the
    columns are factors and not whole weights, or if they are the replicates of another weight.
    """
    count = len(replicates)
    mean = sum(replicates) / count
    mean_square = sum(np.sum((replicate - weights) ** 2) for replicate in replicates) / count
    if not mean_square:
        raise ValueError("The replicates all equal the full weights, so they show no variance.")
    squared_shift = np.sum((mean - weights) ** 2)
    if squared_shift / mean_square <= min(MAX_SHIFT_SHARE + CHANCE_SHIFT_MULTIPLE / count, 0.9):
        return
    if np.sum((mean - 1) ** 2) < squared_shift / 10:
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
    """A cluster code for each row, shared by the rows that the same replicates raise and lower.

    Each row has its own threshold for a move, so that a stray cell affects no other row. A row's
    pattern of moves is hashed into one integer, by a random key for each replicate.
    """
    largest_move = np.maximum(ratios.max(axis=0), -ratios.min(axis=0))
    threshold = MOVED_WEIGHT_SHARE * largest_move.clip(max=1)
    keys = fixed_rng().integers(2**62, size=len(ratios))
    hashes = np.zeros(ratios.shape[1], np.int64)
    for ratio, key in zip(ratios, keys, strict=True):
        direction = (ratio > threshold).view(np.int8) - (ratio < -threshold)  # It is 1, 0 or -1.
        hashes += direction * key
    return pd.factorize(hashes)[0]
