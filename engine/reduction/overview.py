"""The first of three passes that shrink a large table: its totals, its basis, and a sample.

The later passes start from the sample's fit, and aggregate the rows that lie far from the fit. A
pass summarises each block of rows, and merges the summaries. Rows arrive as `Equations`: the design
matrix, response and weights, with the quantile levels tau to fit.

The basis is the triangle R with `R'R = X' diag(frequency) X`, for a design X with p terms. It makes
the design orthonormal. Rows are sampled by weight and by leverage, so that no rare category is
lost.

Weights and leverages are known relative to the whole table only when the pass ends. So each row
gets one uniform random number, and stays in the sample while that number is below its inclusion
probability. The probabilities are lowered, and the sample thinned, each time that blocks merge.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, fixed_rng, norms, row_blocks
from pymc_quantile.engine.classical.basis import COLLINEAR, gram_root
from pymc_quantile.engine.classical.compact import CompactDesign
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import triangular_root
from pymc_quantile.engine.reduction.source import Pass, Seed, Source

# A sample with more cells than this (64 MB) may be cut to as little as half of its ideal size.
MAX_SAMPLED_CELLS = 8_000_000
# While blocks merge, an ordinary row needs only this multiple of its likely final probability.
PROBABILITY_MARGIN = 2
# A row counts as rare, and not as ordinary, if its probability is this many times the mean.
RARE_ROW_RATIO = 10


class Quota(NamedTuple):
    """What is known in advance of a table's size, and asked of the size of its sample."""

    table_rows: int  # The number of rows in the whole table, or zero if it is not known.
    min_sampled: int  # The sample should have at least about this many rows.


class Totals(NamedTuple):
    """Counts and sums over all the rows that have been seen."""

    rows: float
    observations: float  # A row stands for several observations if it has a frequency.
    weight: float
    censored: float  # The number of observations that lie at a censoring limit.

    @classmethod
    def of(cls, rows: Equations) -> Totals:
        censored = rows.frequency[~rows.inside(rows.y)].sum() if rows.censored else 0
        return cls(len(rows.y), rows.frequency.sum(), rows.weights[0].sum(), censored)


class Overview(NamedTuple):
    """The first pass's summary of some rows: their totals, their basis and a sample of them."""

    totals: Totals
    root: Array  # (p, p): the triangle R, with R'R = X' diag(frequency) X.
    weight_range: tuple[float, float]  # The smallest and the largest sampling weight.
    drawn: Equations  # The sampled rows, with their original weights.
    chance: Array  # The probability with which each sampled row was included.
    uniforms: Array  # Each sampled row's random number, which is below its `chance`.
    quota: Quota

    @classmethod
    def of(cls, rows: Equations, seed: Seed, quota: Quota) -> Overview:
        """Summarise one block of rows."""
        root = gram_root(rows.basis.X, rows.basis.frequency)
        sampling_weights = rows.weights / rows.frequency
        weight_range = sampling_weights.min(), sampling_weights.max()
        uniforms = fixed_rng(*seed).random(len(rows.y))
        totals = Totals.of(rows)
        every_row = cls(totals, root, weight_range, rows, np.ones(len(uniforms)), uniforms, quota)
        if isinstance(rows.basis.X, CompactDesign):
            # A bound on the leverage rules out most rows before their columns are built. The exact
            # leverage thins the others when blocks merge.
            lengths = rows.basis.X.length_bounds(_whitener(root).T)
            return every_row._thinned_by(lengths**2 * rows.frequency, totals)
        return every_row._thinned(totals, root)

    @classmethod
    def merge(cls, parts: Sequence[Overview]) -> Overview:
        """Join the summaries of several blocks, and thin their samples to suit the union."""
        if len(parts) == 1:
            return parts[0]
        totals = Totals(*np.sum([part.totals for part in parts], axis=0))
        root = triangular_root(np.vstack([part.root for part in parts]).T).T
        thinned = [part._thinned(totals, root) for part in parts]
        weight_ranges = [part.weight_range for part in thinned]
        return cls(
            totals,
            root,
            weight_range=(np.min(weight_ranges), np.max(weight_ranges)),
            drawn=Equations.concat([part.drawn for part in thinned]),
            chance=np.concatenate([part.chance for part in thinned]),
            uniforms=np.concatenate([part.uniforms for part in thinned]),
            quota=thinned[0].quota,
        )

    @property
    def mean_weight(self) -> float:
        """The mean weight of an observation."""
        return self.totals.weight / self.totals.observations

    def sample(self) -> Equations:
        """The sampled rows in the whole table's basis, each standing for `1 / chance` rows."""
        rows = self.drawn
        lightest, heaviest = self.weight_range
        return replace(
            rows,
            basis=replace(rows.basis, frequency=rows.frequency / self.chance, root=self.root),
            weights=rows.weights / (self.chance * self.mean_weight),
            survey=bool(heaviest > lightest * (1 + 1e-12)),
            dependence=rows.dependence.renumbered(sort=False),
        )

    def as_a_table(self) -> Equations:
        """The sample, with its weights scaled down so that it counts as a table of its own size."""
        rows = self.sample()
        fraction = len(self.chance) / np.sum(1 / self.chance)
        basis = replace(
            rows.basis, frequency=rows.frequency * fraction, root=self.root * fraction**0.5
        )
        return replace(rows, basis=basis, weights=rows.weights * fraction)

    def _thinned(self, totals: Totals, root: Array) -> Overview:
        """Thin the sample to suit a larger set of rows, with these `totals` and this `root`."""
        return self._thinned_by(_leverage(self.drawn, root), totals)

    def _thinned_by(self, leverage: Array, totals: Totals) -> Overview:
        """Thin the sample, given each sampled row's `leverage` among rows with these `totals`.

        A row's probability is in proportion to the mean of two shares: its share of the weight, and
        its share of the leverage. Both fall as blocks merge, so a row that has been dropped is
        never needed again.
        """
        rows = self.drawn
        terms = rows.shape[1]
        share = (rows.weights[0] / totals.weight + leverage / terms) / 2
        wanted = sample_size(totals.rows, terms, rows.tau) * share

        table_rows, min_sampled = self.quota
        if table_rows:
            # The final size of the sample is known, so ordinary rows can be thinned early.
            final_size = sample_size(table_rows, terms, rows.tau)
            enough = PROBABILITY_MARGIN * final_size * totals.rows / table_rows * share
            is_rare = share * totals.rows > RARE_ROW_RATIO
            wanted = np.where(is_rare, wanted, np.minimum(wanted, enough))

        min_chance = min_sampled / max(table_rows, 1)
        chance = np.minimum(self.chance, np.maximum(wanted, min_chance))
        included = np.flatnonzero(self.uniforms < chance)
        return self._replace(
            drawn=rows.take(included), chance=chance[included], uniforms=self.uniforms[included]
        )


def _leverage(rows: Equations, root: Array) -> Array:
    """Each row's leverage, `frequency * x' (R'R)^-1 x`, in a table whose triangle R is `root`."""
    whitener = _whitener(root)
    blocks = row_blocks(max(len(rows.y), 1), 4096)
    lengths = np.concatenate([norms(whitener @ rows.basis.X[block].T) for block in blocks])
    return lengths**2 * rows.frequency


def _whitener(root: Array) -> Array:
    """The inverse of R'. It is a pseudo-inverse, as terms may be collinear in a part of a table."""
    column_sizes = np.abs(root).max(axis=0).clip(1e-300)
    return np.linalg.pinv(root / column_sizes, COLLINEAR).T / column_sizes


def sample_size(rows: float, terms: int, tau: Array) -> float:
    """How many rows to sample, so that one Newton step from their fit reaches the table's fit.

    The ideal is `8 sqrt(rows * terms)`, and more if a quantile level is below 0.1 or above 0.9.
    """
    tail_factor = max(1, 0.1 / np.minimum(tau, 1 - tau).min())
    ideal = 8 * np.sqrt(rows * terms * tail_factor)
    return min(ideal, max(MAX_SAMPLED_CELLS / terms, ideal / 2))


def overview_of(source: Source, table_rows: int = 0, min_sampled: int = 0) -> Overview:
    """Run the first pass over a table.

    Give `table_rows` if the number of rows is known. `min_sampled` then sets a lower bound on the
    expected size of the sample.
    """
    summarise = partial(Overview.of, quota=Quota(table_rows, min_sampled))
    return source.run(Pass("sampling the rows", summarise, Overview.merge))
