"""The reduced equations, which the rest of the library takes for an ordinary one."""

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
from pymc_quantile.engine.reduction.globs import Sieve, Sifted
from pymc_quantile.engine.reduction.location import SPARE, Ball, locate
from pymc_quantile.engine.reduction.overview import Overview, Totals, sample_size
from pymc_quantile.engine.reduction.source import Pass, Source

LEAST_ROWS = 100_000  # With fewer in memory, the passes cost more than they save.
MOST_KEPT = 0.15  # Likewise with a larger share of the rows near the fit, or in the sample.


@dataclass(frozen=True, eq=False)
class Reduction:
    """What the first two passes found. `equations` takes the third."""

    source: Source
    sample: Equations
    totals: Totals
    default_sigma: float
    sieve: Sieve

    @classmethod
    def of(
        cls, source: Source, overview: Overview, ordered: bool, sample: Equations | None = None
    ) -> Reduction:
        """`sample` is the overview's own, if that has been built and solved already."""
        sample = sample or checked(overview.sample())
        balls, noise = locate(source, sample, overview.unit)
        sieve = Sieve(balls, sample.basis.to_beta, ordered)
        return cls(source, sample, overview.totals, noise, sieve)

    def equations(self) -> Reduced:
        sample, totals = self.sample, self.totals
        near = self.sieve.sort(sample, sample.basis.Z)[0]
        self.source.require_room(
            totals.rows * np.average(near, weights=sample.frequency), sample.shape[1]
        )
        sifted: Sifted = self.source.run(
            Pass("keeping the near rows", self.sieve.sift, Sifted.merge, bulky=True)
        )
        rows = sifted.as_equations(sample.basis.to_gamma, totals.weight / totals.observations)
        require_clusters(rows.dependence.cluster)
        starts = np.array([ball.frame.mean for ball in self.sieve.balls])
        return Reduced.of(
            replace(rows, survey=sample.survey, smooths=sample.smooths),
            rows.tau,
            reduction=self,
            starts=starts,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Reduced(Equations):
    """Rows whose loss, scores and score covariance are the whole table's, within the balls."""

    reduction: Reduction
    starts: Array  # (L, p): the balls' centres

    @property
    def overview(self) -> Equations:
        return self.reduction.sample

    def widened(self, gamma: Array) -> Reduced | None:
        """More rows from another pass, unless these are exact at all of some points (N, L p)."""
        sieve, gamma = self.reduction.sieve, gamma.reshape(-1, *self.shape)
        reach = np.array([ball.reach(gamma[:, level]) for level, ball in enumerate(sieve.balls)])
        if (reach <= 1).all() or not len(self.basis.scatter.rows):  # type: ignore[union-attr]
            return None
        # Beyond a ball the loss is too flat, so a point's distance may be far too large.
        growth = np.where(reach <= 1, 1, (1.5 * reach).clip(2, 8))
        balls = [Ball(b.frame, b.radius * g) for b, g in zip(sieve.balls, growth, strict=True)]
        return replace(self.reduction, sieve=sieve._replace(balls=balls)).equations()

    def select(self, levels: Sequence[int]) -> Reduced:
        return replace(super().select(levels), starts=self.starts[list(levels)])

    @cached_property
    def solutions(self) -> Solutions:
        noise = self.reduction.default_sigma
        if self.has_penalised_fit:
            return Solutions.of(self)._replace(median_loss=noise)
        tasks = [
            (tau, self.weights[0], 1, start)
            for tau, start in zip(self.tau, self.starts, strict=True)
        ]
        return Solutions(solve_each(self, tasks), self.overview.solutions.median, noise)


def checked(sample: Equations) -> Equations:
    """Raises unless the table that it stands for can be fitted."""
    require_informative(sample)
    require_estimable(sample)
    return sample


def worth_reducing(rows: Equations) -> bool:
    """Whether a fit to rows in memory is quicker by way of their reduction."""
    count, terms = len(rows.y), rows.shape[1]
    if count < LEAST_ROWS or set(rows.dependence.named) - {"cluster"}:
        return False
    if rows.dependence and rows.dependence.df > count / 50:
        return False
    near = 2.6 * (SPARE + np.sqrt(terms)) * np.sqrt(rows.tau * (1 - rows.tau) * terms / count).sum()
    return max(near, sample_size(count, terms, rows.tau) / count) < MOST_KEPT
