"""A large table, reduced to a few rows that give the same posterior near the fit.

A row's check loss has a kink where its fitted quantile crosses its response or a censoring limit,
and is linear elsewhere. The reduction makes three passes over the table. The first draws a sample
of rows. The second sets a ball of coefficients around the fit at each quantile level. The third
keeps the "near" rows, which can reach a kink within a ball, and aggregates the others into a few
weighted mean rows. Within the balls, the result has the whole table's loss.

`Equations` are rows together with the quantile levels to fit. The coefficients gamma are those of
an orthonormal basis Z of the design. In shapes, L counts quantile levels, p terms and N draws.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.dependence import require_clusters
from pymc_quantile.engine.data.validation import require_estimable, require_informative
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.solutions import Solutions, solve_each
from pymc_quantile.engine.reduction.aggregation import RowSplitter, SplitRows
from pymc_quantile.engine.reduction.location import RADIUS_MARGIN, Ball, locate
from pymc_quantile.engine.reduction.overview import Overview, Totals, sample_size
from pymc_quantile.engine.reduction.rotation import DenseRows
from pymc_quantile.engine.reduction.source import Pass, Source

# With fewer rows in memory than this, the passes of a reduction cost more time than they save.
MIN_ROWS_TO_REDUCE = 100_000
# A reduction does not pay if the near rows, or the sample, are a larger share of the table.
MAX_RETAINED_SHARE = 0.15
# Each cluster has aggregated rows of its own, so small clusters leave little to save.
MIN_ROWS_PER_CLUSTER = 50


@dataclass(frozen=True, eq=False)
class Reduction:
    """The results of the first two passes: a sample of the rows, and a ball for each level.

    `equations` runs the third pass, which gives the reduced rows.
    """

    source: Source  # The whole table, in memory or in Dask partitions, which runs each pass.
    sample: Equations  # A sample of the rows, weighted to stand for the whole table.
    totals: Totals
    default_sigma: float  # The whole table's mean check loss at the median, with outliers capped.
    splitter: RowSplitter  # It holds the balls, and tells near rows from far ones.

    @classmethod
    def of(
        cls, source: Source, overview: Overview, ordered: bool, sample: Equations | None = None
    ) -> Reduction:
        """Run the second pass, which locates the fit, from the first pass's `overview`.

        If `ordered`, rows in which neighbouring quantile levels could cross will count as near.
        Pass the overview's `sample` if it has been built and solved already.
        """
        sample = sample or checked_sample(overview.sample())
        balls, default_sigma = locate(source, sample, overview.mean_weight)
        splitter = RowSplitter(balls, sample.basis.to_beta, ordered)
        return cls(source, sample, overview.totals, default_sigma, splitter)

    def equations(self) -> Reduced:
        """Run the third pass, which keeps the near rows and aggregates the others."""
        sample = self.sample
        totals = self.totals

        # The sample predicts the number of near rows, so too many are refused before the pass.
        is_near = self.splitter.classify(sample, DenseRows(sample.basis.Z))[0]
        expected_near = totals.rows * np.average(is_near, weights=sample.frequency)
        self.source.require_room(expected_near, sample.shape[1])

        third_pass = Pass("keeping the near rows", self.splitter.split, SplitRows.merge, bulky=True)
        split: SplitRows = self.source.run(third_pass)
        rows = split.as_equations(sample.basis.to_gamma, totals.weight / totals.observations)
        require_clusters(rows.dependence.cluster)
        centres = np.array([ball.frame.mean for ball in self.splitter.balls])
        return Reduced.of(
            replace(rows, survey=sample.survey, smooths=sample.smooths),
            rows.tau,
            reduction=self,
            starts=centres,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Reduced(Equations):
    """Reduced rows, which the rest of the library can use as ordinary `Equations`.

    For coefficients within the balls, their loss, their scores (the gradient of the loss) and the
    covariance of those scores equal the whole table's.
    """

    reduction: Reduction
    starts: Array  # (L, p): the centre of each level's ball, from which its classical fit starts.

    @property
    def overview(self) -> Equations:
        """The sample of real rows, for checks that aggregated rows would mislead."""
        return self.reduction.sample

    def widened(self, gamma: Array) -> Reduced | None:
        """Reduce the table again with larger balls, if any of the draws (N, L p) lies outside one.

        Returns None if these rows are already exact at every draw.
        """
        splitter = self.reduction.splitter
        gamma = gamma.reshape(-1, *self.shape)
        distance = np.array(
            [ball.relative_distance(gamma[:, level]) for level, ball in enumerate(splitter.balls)]
        )
        if (distance <= 1).all():
            return None
        if not len(self.basis.scatter.rows):  # type: ignore[union-attr]
            return None  # No rows were aggregated, so the loss is exact everywhere.

        # Outside a ball the reduced loss is too flat, so a draw may have strayed much farther than
        # the true posterior allows. The growth of a radius is therefore capped.
        growth = np.where(distance <= 1, 1, (1.5 * distance).clip(2, 8))
        balls = [
            Ball(ball.frame, ball.radius * factor)
            for ball, factor in zip(splitter.balls, growth, strict=True)
        ]
        return replace(self.reduction, splitter=splitter._replace(balls=balls)).equations()

    def select(self, levels: Sequence[int]) -> Reduced:
        """These rows, with only the quantile levels at the given positions."""
        return replace(super().select(levels), starts=self.starts[list(levels)])

    @cached_property
    def solutions(self) -> Solutions:
        """The classical fit at each quantile level, with the whole table's scale of errors.

        Without a penalty, each level is solved from the centre of its ball. The median's fit then
        comes from the sample, since the reduced rows need not be exact at the median.
        """
        default_sigma = self.reduction.default_sigma
        if self.has_penalised_fit:
            return Solutions.of(self)._replace(median_loss=default_sigma)
        tasks = [
            (tau, self.weights[0], 1, start)
            for tau, start in zip(self.tau, self.starts, strict=True)
        ]
        return Solutions(solve_each(self, tasks), self.overview.solutions.median, default_sigma)


def checked_sample(sample: Equations) -> Equations:
    """Return the sample, or raise if it shows that its table cannot be fitted."""
    require_informative(sample)
    require_estimable(sample)
    return sample


def worth_reducing(rows: Equations) -> bool:
    """Whether rows in memory are fitted more quickly if they are reduced first."""
    row_count = len(rows.y)
    terms = rows.shape[1]
    if row_count < MIN_ROWS_TO_REDUCE:
        return False
    if set(rows.dependence.named) - {"cluster"}:
        return False  # Aggregating preserves one set of clusters, but not a second set or periods.
    if rows.dependence and rows.dependence.df > row_count / MIN_ROWS_PER_CLUSTER:
        return False

    # A row is near if its residual is within `radius` standard errors of its fitted quantile. On
    # the scale of probability, that standard error is about sqrt(tau (1 - tau) p / n).
    radius = RADIUS_MARGIN + np.sqrt(terms)
    standard_errors = np.sqrt(rows.tau * (1 - rows.tau) * terms / row_count)
    near_share = 2.6 * radius * standard_errors.sum()
    sampled_share = sample_size(row_count, terms, rows.tau) / row_count
    return max(near_share, sampled_share) < MAX_RETAINED_SHARE
