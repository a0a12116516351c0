"""The last of three passes that shrink a large table: keep the near rows, and aggregate the rest.

A row's check loss has a kink where its fitted quantile equals its response or a censoring limit.
The second pass gave each quantile level a ball of coefficients that should hold the posterior. A
row is "near" if some point of a ball takes its fitted quantile to a kink, and "far" otherwise.

A far row stays on one side of each kink, so its loss is linear throughout the balls. Far rows that
have the same pattern of sides, and the same cluster, are therefore aggregated. Their weighted mean
row, with their total weight, has the same loss and the same score (the gradient of the loss).

Z (p, n) is the design in an orthonormal basis, z is one row's column of it, and w is that row's
weight. In shapes, L counts quantile levels, p terms and n rows.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, norms
from pymc_quantile.engine.classical.basis import Basis, Scatter, weighted_gram
from pymc_quantile.engine.data.dependence import Dependence
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import spectral_norm
from pymc_quantile.engine.reduction.location import Ball
from pymc_quantile.engine.reduction.rotation import DenseRows, Rotated, rotated
from pymc_quantile.engine.reduction.source import Seed

# An aggregate's key is `pattern * HASH_MULTIPLIER + cluster`. The multiplier is odd and irregular,
# so that no two aggregates share a key in practice.
HASH_MULTIPLIER = np.int64(0x2545F4914F6CDD1D)


class RowSplitter(NamedTuple):
    """Splits rows into those that are near the fit, and aggregates of those that are not."""

    balls: list[Ball]  # There is one for each quantile level.
    to_beta: Array  # (p, p): the whole table's change of basis, with Z = to_beta' X'.
    ordered: bool  # Whether a row is also near if its fits at neighbouring levels could cross.

    def classify(self, rows: Equations, Z: Rotated) -> tuple[Array, Array]:
        """Which rows are near (n,), and a code (n,) for each row's pattern of sides.

        The code has a digit in base 5 for each level: the number of the row's kinks that lie below
        its fitted quantile. With very many levels it wraps around, and serves as a hash.
        """
        fitted = Z.fitted(np.array([ball.frame.mean for ball in self.balls]))
        kinks = np.array([kink for kink in (rows.y, rows.lower, rows.upper) if kink is not None])
        patterns = np.zeros(len(rows.y), np.int64)
        for fitted_at_level in fitted:
            patterns = 5 * patterns + np.sum(kinks < fitted_at_level, axis=0)

        # Within a ball, a fitted quantile moves by at most its reach, radius * ||scale' z||. A
        # cheap upper bound on the reach rules out most rows before the exact one is computed.
        length = Z.length_bounds()
        bounds = (radius * spectral_norm(frame.scale) * length for frame, radius in self.balls)
        near = self._within_reach(kinks, fitted, bounds)
        candidates = Z.take(np.flatnonzero(near))
        reaches = (radius * norms(frame.scale.T @ candidates) for frame, radius in self.balls)
        near[near] = self._within_reach(kinks[:, near], fitted[:, near], reaches)
        return near, patterns

    def _within_reach(self, kinks: Array, fitted: Array, reaches: Iterable[Array]) -> Array:
        """Which rows have a fitted quantile (L, n) that can reach a kink, at any level.

        `reaches` gives, for each level, how far each row's fitted quantile can move. If the levels
        are `ordered`, reaching the fitted quantile of the level below also counts.
        """
        near = np.zeros(kinks.shape[1], bool)
        top_of_level_below = -np.inf
        for fitted_at_level, reach in zip(fitted, reaches, strict=True):
            near |= (np.abs(kinks - fitted_at_level) <= reach).any(axis=0)
            if self.ordered:
                near |= fitted_at_level - reach <= top_of_level_below
                top_of_level_below = fitted_at_level + reach
        return near

    def split(self, rows: Equations, seed: Seed) -> SplitRows:
        """Keep the near rows of one block, and aggregate its far rows."""
        Z = rotated(rows.basis.X, self.to_beta)
        near, patterns = self.classify(rows, Z)

        # Near rows get a weight of zero here, so that they add nothing to any aggregate.
        weights = rows.weights[0] * ~near
        frequency = rows.frequency * ~near
        cluster = rows.dependence.clusters[0] if rows.dependence else np.zeros_like(patterns)
        limits = rows.limits if rows.censored else ()
        y_and_limits = DenseRows(np.array([rows.y, *limits]))
        aggregates = _aggregated(patterns, cluster, np.array([frequency, weights]), Z, y_and_limits)

        squared_weights = weights**2 / rows.frequency
        grams = {}
        for pattern in np.unique(aggregates.patterns):
            members = np.flatnonzero((patterns == pattern) & ~near)
            grams[pattern] = Z.gram(squared_weights[members], members)
        return SplitRows([rows.take(np.flatnonzero(near))], aggregates, grams)


class RowAggregates(NamedTuple):
    """Sums over far rows, with one aggregate for each pattern of sides in each cluster."""

    patterns: Array  # The code for the side of each kink on which an aggregate's rows lie.
    cluster: Array
    # There is a column for each aggregate. The rows hold the sums of the frequency, of w, of each
    # element of w z, of w y, and with censoring of w times the lower and the upper limit.
    sums: Array


class SplitRows(NamedTuple):
    """The third pass's summary of some rows: the near ones in full, and the far ones aggregated."""

    near: list[Equations]  # There is one for each block, as joining them at every merge is slow.
    aggregates: RowAggregates
    # For each pattern of sides, the sum of w^2 z z' / frequency over its far rows. The covariance
    # of the score needs this, and mean rows cannot supply it.
    grams: dict[int, Array]

    @classmethod
    def merge(cls, parts: Sequence[SplitRows]) -> SplitRows:
        """Join the summaries of several blocks, adding up the aggregates that they share."""
        aggregates = _aggregated(
            np.hstack([part.aggregates.patterns for part in parts]),
            np.hstack([part.aggregates.cluster for part in parts]),
            np.hstack([part.aggregates.sums for part in parts]),
        )
        grams: dict[int, Array] = {}
        for part in parts:
            for pattern, gram in part.grams.items():
                grams[pattern] = gram + grams.get(pattern, 0)
        return cls([rows for part in parts for rows in part.near], aggregates, grams)

    def as_equations(self, root: Array, mean_weight: float) -> Equations:
        """The reduced table: the near rows, followed by the mean row of each aggregate.

        `root` (p, p) is the whole table's triangle R, with X = Z' R. All weights are divided by
        `mean_weight`.
        """
        near = self.near[0]
        sums = self.aggregates.sums
        terms = len(root)
        frequency, weights = sums[:2]
        means = sums[2:] / weights
        Z = means[:terms]
        y, *limits = means[terms:]
        mean_rows = replace(
            near,
            basis=Basis(Z.T @ root, near.basis.terms, frequency),
            y=y,
            weights=weights[None],
            dependence=Dependence(self.aggregates.cluster if near.dependence else None),
            lower=None if near.lower is None else limits[0],
            upper=None if near.upper is None else limits[1],
        )
        scatter = self._scatter_within_aggregates(Z, weights**2 / frequency)

        all_rows = Equations.concat([*self.near, mean_rows])
        return replace(
            all_rows,
            basis=replace(all_rows.basis, root=root, scatter=scatter),
            weights=all_rows.weights / mean_weight,
            dependence=all_rows.dependence.renumbered(sort=False),
        )

    def _scatter_within_aggregates(self, Z: Array, squared_weights: Array) -> Scatter:
        """The part of the far rows' second moments that is lost when they are replaced by means.

        `Z` (p, aggregates) holds the mean rows, and `squared_weights` their w^2 / frequency. What
        is lost for each pattern of sides is attached to the heaviest mean row with that pattern.
        """
        carriers = []
        lost_moments = []
        for pattern, gram in self.grams.items():
            members = np.flatnonzero(self.aggregates.patterns == pattern)
            heaviest = members[squared_weights[members].argmax()]
            gram_of_means = weighted_gram(Z[:, members], squared_weights[members])
            carriers.append(heaviest)
            lost_moments.append((gram - gram_of_means) / squared_weights[heaviest])
        positions = sum(len(rows.y) for rows in self.near) + np.array(carriers, int)
        return Scatter(positions, np.reshape(lost_moments, (-1, len(Z), len(Z))))


def _aggregated(
    patterns: Array, cluster: Array, unweighted: Array, *weighted: Rotated
) -> RowAggregates:
    """Sum some arrays (k, n) over the rows that share a pattern of sides and a cluster.

    `unweighted` begins with the frequencies and the weights, and is summed as it is. The `weighted`
    arrays are first multiplied by those weights. Aggregates with no observations are left out.
    """
    codes, keys = pd.factorize(patterns * HASH_MULTIPLIER + cluster)
    sums = np.vstack(
        [
            DenseRows(unweighted).sums(codes, len(keys), np.ones(len(codes))),
            *(values.sums(codes, len(keys), unweighted[1]) for values in weighted),
        ]
    )

    # Any one member of an aggregate gives the aggregate's pattern and cluster.
    member = np.empty(len(keys), np.intp)
    member[codes] = np.arange(len(codes))
    is_filled = sums[0] > 0
    return RowAggregates(
        patterns[member[is_filled]], cluster[member[is_filled]], sums[:, is_filled]
    )
