"""The reduced problem, which the rest of the library takes for an ordinary one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.estimate import classical_fit
from pymc_quantile.engine.classical.powell import descend
from pymc_quantile.engine.data.problem import Problem
from pymc_quantile.engine.data.validation import require_clusters
from pymc_quantile.engine.reduction.globs import Sieve, Sifted
from pymc_quantile.engine.reduction.location import SPARE, Ball, locate
from pymc_quantile.engine.reduction.overview import OVERVIEW, Overview, Totals, sample_size
from pymc_quantile.engine.reduction.source import Pass, Source
from pymc_quantile.engine.threads import in_parallel

LEAST_ROWS = 100_000  # With fewer in memory, the passes cost more than they save.
MOST_KEPT = 0.15  # Likewise with a larger share of the rows near the fit, or in the sample.


@dataclass(frozen=True, eq=False)
class Reduction:
    """What the first two passes found. `problem` takes the third."""

    source: Source
    sample: Problem
    totals: Totals
    noise: float
    sieve: Sieve

    @classmethod
    def of(cls, source: Source, ordered: bool) -> Reduction:
        overview: Overview = source.run(OVERVIEW)
        sample = overview.sample()
        sample.require_informative()
        sample.require_estimable()
        balls, noise = locate(source, sample, overview.unit)
        sieve = Sieve(balls, sample.basis.to_beta, ordered)
        return cls(source, sample, overview.totals, noise, sieve)

    def problem(self) -> Reduced:
        sample, totals = self.sample, self.totals
        near = self.sieve.sort(sample, sample.basis.Z)[0]
        self.source.require_room(
            totals.rows * np.average(near, weights=sample.frequency), sample.shape[1]
        )
        sifted: Sifted = self.source.run(
            Pass("keeping the near rows", self.sieve.sift, Sifted.merge)
        )
        rows = sifted.as_problem(sample.basis.to_gamma, totals.weight / totals.observations)
        require_clusters(rows.cluster)
        starts = np.array([ball.frame.mean for ball in self.sieve.balls])
        parts = rows.basis, rows.y, rows.tau, rows.weights, sample.survey, rows.cluster
        return Reduced(*parts, rows.lower, rows.upper, reduction=self, starts=starts)


@dataclass(frozen=True, eq=False, kw_only=True)
class Reduced(Problem):
    """Rows whose loss, scores and score covariance are the whole table's, within the balls."""

    reduction: Reduction
    starts: Array  # (L, p): the balls' centres

    @property
    def overview(self) -> Problem:
        return self.reduction.sample

    @property
    def noise(self) -> float:
        return self.reduction.noise

    def widened(self, gamma: Array) -> Reduced | None:
        """More rows from another pass, unless these are exact at all of some points (N, L p)."""
        sieve, gamma = self.reduction.sieve, gamma.reshape(-1, *self.shape)
        reach = np.array([ball.reach(gamma[:, level]) for level, ball in enumerate(sieve.balls)])
        if (reach <= 1).all() or not len(self.basis.scatter.rows):  # type: ignore[union-attr]
            return None
        # Beyond a ball the loss is too flat, so a point's distance may be far too large.
        growth = np.where(reach <= 1, 1, (1.5 * reach).clip(2, 8))
        balls = [Ball(b.frame, b.radius * g) for b, g in zip(sieve.balls, growth, strict=True)]
        return replace(self.reduction, sieve=sieve._replace(balls=balls)).problem()

    def select(self, levels: Sequence[int]) -> Reduced:
        return replace(self, tau=self.tau[list(levels)], starts=self.starts[list(levels)])

    @cached_property
    def _solutions(self) -> list[Array]:
        rows = self.basis.Z, self.basis.length, self.y, self.weights[0]

        def solve(level: int) -> Array:
            tau, start = self.tau[level], self.starts[level]
            if self.censored:
                return descend(self.censored_rows(self.weights[0]), start, tau)[None]
            return classical_fit(*rows, tau, start)[None]

        return in_parallel(solve, range(len(self.tau)), self.threaded)


def worth_reducing(rows: Problem) -> bool:
    """Whether a fit to rows in memory is quicker by way of their reduction."""
    count, terms = len(rows.y), rows.shape[1]
    if count < LEAST_ROWS or rows.second_cluster is not None or rows.period is not None:
        return False
    if rows.cluster is not None and rows.cluster.max() > count / 50:
        return False
    near = 2.6 * (SPARE + np.sqrt(terms)) * np.sqrt(rows.tau * (1 - rows.tau) * terms / count).sum()
    return max(near, sample_size(count, terms, rows.tau) / count) < MOST_KEPT
