"""The steps that smooths add to a fit: on a Dask frame, and in the search for a large enough k.

On a Dask frame, a sample gives the errors' spread and density. The reduced rows, weighted by that
spread, give the whole table's scores, and so each curve's smoothness. A last pass over the
partitions looks for patterns that a curve misses.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.rounding import Rounding
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import counted_rows, known_covariance, score_covariance
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.reduction.overview import Overview, overview_of
from pymc_quantile.engine.reduction.reduced import Reduction, checked
from pymc_quantile.engine.reduction.source import Source
from pymc_quantile.extensions.smooths import checks
from pymc_quantile.extensions.smooths.cells import Cells
from pymc_quantile.extensions.smooths.smoothness import Centre
from pymc_quantile.fitting.dask_table import Block, DaskSource, DaskTable
from pymc_quantile.fitting.method import Method
from pymc_quantile.fitting.plain import PlainSetup
from pymc_quantile.fitting.posterior import posterior_of
from pymc_quantile.fitting.setup import PreliminaryFit, Setup, written_out
from pymc_quantile.models.contract.posterior import Posterior

LEAST_SAMPLED = 100_000  # Rows. They give the spread and the density to about 2%.


@dataclass(frozen=True, eq=False)
class FromSmoothedPartitions:
    """The `PosteriorSource` of a Dask frame whose formula has smooths."""

    method: Method
    source: DaskSource  # Its rows are weighted by the inverse of the errors' spread.
    overview: Overview  # The first pass, whose sampled rows are not so weighted.
    centre: Centre

    in_memory: ClassVar[None] = None
    is_reduced: ClassVar[bool] = True

    @classmethod
    def of(
        cls, method: Method, table: DaskTable, rounding: Rounding | None
    ) -> FromSmoothedPartitions:
        source = table.source(rounding)
        overview = overview_of(source, table.tally.used, LEAST_SAMPLED)
        centre = Centre.of(checked(overview.as_a_table()), method.bend)
        source = source._replace(encoder=source.encoder._replace(weighted=centre.spread.weighted))
        return cls(method, source, overview, centre)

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


def curves_that_miss(setup: Setup, fit: PreliminaryFit) -> list[checks.Miss]:
    """The curves whose residuals show a pattern. None may grow if they use up the clusters."""
    if checks.units_used_up(fit.rows.overview):
        return []
    table = setup.table
    if isinstance(table, DaskTable):
        assert isinstance(setup, PlainSetup)
        sums, inflation = _sums_over_partitions(setup.posterior_source.source, table, fit)
    else:
        row_numbers = written_out(np.arange(len(table.rows.y)), table, len(fit.rows.y))
        cells = [indicators[row_numbers] for indicators in table.clues.cells]
        sums, inflation = checks.sums_in_memory(fit.rows, fit.beta, cells)
    heap = checks.heap_share(fit.rows.overview, fit.beta)
    return checks.missed_patterns(fit.rows, table.design, sums, inflation, heap)


def _sums_over_partitions(
    source: Source, table: DaskTable, fit: PreliminaryFit
) -> tuple[list[Array], checks.Inflation]:
    """What `checks.sums_in_memory` gives for rows in memory, by one pass over a Dask frame."""
    assert isinstance(source, DaskSource)
    task = partial(_cell_sums, table.design.formula, table.cells, fit.beta)
    sums = source.run_on_blocks("checking the curves", task, _added, bulky=False)
    design_effects = _design_effects(fit.rows, fit.beta @ fit.rows.basis.to_gamma.T)
    return sums, lambda _curve, level, _forms: design_effects[level]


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
