"""Smooths on a Dask frame.

The sample gives the errors' spread and density. The reduced rows, weighted by that spread, give the
whole table's scores, and so its smoothness. A last pass looks for patterns that a curve misses.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.rounding import Rounding
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import counted_rows, known_covariance, score_covariance
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.reduction.overview import Overview, overview_of
from pymc_quantile.engine.reduction.reduced import Reduction, checked
from pymc_quantile.engine.smooths.cells import Cells
from pymc_quantile.models.contract.posterior import Posterior
from pymc_quantile.models.smooths import checks
from pymc_quantile.models.smooths.smoothness import Centre
from pymc_quantile.stages.dask_table import Block, DaskSource, DaskTable
from pymc_quantile.stages.method import Method
from pymc_quantile.stages.path import Setup, posterior_of

LEAST_SAMPLED = 100_000  # Rows. They give the spread and the density to about 2%.


@dataclass(frozen=True, eq=False)
class SmoothedPartitions(Setup):
    table: DaskTable
    source: DaskSource  # Its rows are weighted by the spread.
    overview: Overview  # These are not.
    centre: Centre

    @classmethod
    def of(cls, method: Method, table: DaskTable, rounding: Rounding | None) -> SmoothedPartitions:
        source = table.source(rounding)
        overview = overview_of(source, table.tally.used, LEAST_SAMPLED)
        centre = Centre.of(checked(overview.as_a_table()), method.bend)
        source = source._replace(encoder=source.encoder._replace(weighted=centre.spread.weighted))
        return cls(method, table, rounding, source, None, overview, centre)

    @cached_property
    def sampled_rows(self) -> Equations:
        return self.overview.sample()

    @cached_property
    def posterior(self) -> Posterior:
        method, spread = self.method, self.centre.spread
        weighted = self.overview._replace(drawn=spread.weighted(self.overview.drawn))
        rows = Reduction.of(self.source, weighted, method.keeps_order).equations()
        exact = replace(rows, weights=rows.weights * spread.at(rows.basis.X) * spread.mean_inverse)
        sample = self.overview.sample()
        smooths = self.centre.smooths(sample, method.tempers_smooths, exact, rows.starts)
        reduction = replace(rows.reduction, sample=replace(rows.overview, smooths=smooths))
        return posterior_of(method, replace(rows, smooths=smooths, reduction=reduction))

    def cell_sums(self, rows: Equations, beta: Array) -> tuple[list[Array], checks.Inflation]:
        """What `checks.sums_in_memory` gives, by a pass over the partitions."""
        task = partial(_cell_sums, self.table.design.formula, self.table.cells, beta)
        sums = self.source.run_on_blocks("checking the curves", task, _added, bulky=False)
        effects = _design_effects(rows, beta @ rows.basis.to_gamma.T)
        return sums, lambda _, level, __: effects[level]


def _cell_sums(formula: Formula, cells: list[Cells], beta: Array, block: Block) -> list[Array]:
    given = formula.smooth_arguments(block.variables)
    steps = [own.columns(given[own.curve.smooth]) for own in cells]
    return checks.cell_sums(block.rows, *checks.weights_and_scores(block.rows, beta), steps)


def _added(parts: Sequence[list[Array]]) -> list[Array]:
    return [np.sum(of_curve, axis=0) for of_curve in zip(*parts, strict=True)]


def _design_effects(rows: Equations, gamma: Array) -> Array:
    """How much clusters raise the variance of a curve's scores, at each level. Shape (L,)."""
    if not rows.dependence:
        return np.ones(len(rows.tau))
    variances = score_covariance(rows, gamma), known_covariance(rows, counted_rows(rows, gamma))
    ratios = np.divide(*map(np.diag, variances)).reshape(rows.shape)
    return np.median(ratios[:, ~rows.smooths.linear], axis=1)
