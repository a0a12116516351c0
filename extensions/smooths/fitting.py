"""The steps that smooths add to a fit: on a Dask frame, and in the search for a large enough basis.

A Dask frame is too large to hold, so two small tables stand for it. A random sample of its rows
gives the spread and the density of the errors. A reduction, which keeps the rows near the fit and
merges the others, gives the whole table's quantile scores, and so each curve's penalty.

A curve's basis is too small if its residuals show a pattern when they are summed in cells, which
are narrow bins of its covariate. On a Dask frame, those sums take one more pass over the rows.
In shapes, L counts quantile levels and p coefficients. A `Method` holds the model's options, a
`Setup` all that is settled before sampling, and a `PreliminaryFit` a quick estimate with its rows.
A row's *spread* is the fitted size of its errors.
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
from pymc_quantile.engine.reduction.reduced import Reduction, checked_sample
from pymc_quantile.engine.reduction.source import Source
from pymc_quantile.extensions.smooths import checks
from pymc_quantile.extensions.smooths.cells import Cells
from pymc_quantile.extensions.smooths.smoothness import MedianFit
from pymc_quantile.fitting.dask_table import Block, DaskSource, DaskTable
from pymc_quantile.fitting.method import Method
from pymc_quantile.fitting.plain import PlainSetup
from pymc_quantile.fitting.posterior import posterior_of
from pymc_quantile.fitting.setup import PreliminaryFit, Setup, repeated_by_frequency
from pymc_quantile.models.contract.posterior import Posterior

# A Dask frame's sample has at least this many rows, which give the errors' spread and density to
# about 2%.
MIN_SAMPLED_ROWS = 100_000


@dataclass(frozen=True, eq=False)
class FromSmoothedPartitions:
    """Builds the posterior for a Dask frame with smooth terms, from its sample and reduction."""

    method: Method
    source: DaskSource  # The partitions, with each row weighted by the inverse of its spread.
    overview: Overview  # The first pass's summary. Its sampled rows lack those weights.
    median_fit: MedianFit  # The sample's penalised fit at the median, and the spread around it.

    in_memory: ClassVar[None] = None
    is_reduced: ClassVar[bool] = True

    @classmethod
    def of(
        cls, method: Method, table: DaskTable, rounding: Rounding | None
    ) -> FromSmoothedPartitions:
        """Sample the frame, fit the errors' spread, and weight later passes by its inverse."""
        source = table.source(rounding)
        overview = overview_of(source, table.row_usage.used, MIN_SAMPLED_ROWS)
        median_fit = MedianFit.of(checked_sample(overview.as_a_table()), method.bend)
        encoder = source.encoder._replace(weighted=median_fit.spread.weighted)
        return cls(method, source._replace(encoder=encoder), overview, median_fit)

    @cached_property
    def sampled_rows(self) -> Equations:
        """The random sample of the frame's rows, without the weights for their spread."""
        return self.overview.sample()

    @cached_property
    def posterior(self) -> Posterior:
        """Reduce the frame, choose the curves' penalties, and build the reduced rows' posterior."""
        method = self.method
        spread = self.median_fit.spread
        weighted = self.overview._replace(drawn=spread.weighted(self.overview.drawn))
        rows = Reduction.of(self.source, weighted, method.keeps_order).equations()

        # Choosing the penalties applies the spread itself, so its weights are first taken out.
        exact = replace(rows, weights=rows.weights * spread.at(rows.basis.X) * spread.mean_inverse)
        sample = self.overview.sample()
        smooths = self.median_fit.penalties(sample, method.tempers_smooths, exact, rows.starts)
        reduction = replace(rows.reduction, sample=replace(rows.overview, smooths=smooths))
        return posterior_of(method, replace(rows, smooths=smooths, reduction=reduction))


def curves_that_miss(setup: Setup, fit: PreliminaryFit) -> list[checks.Miss]:
    """The curves whose residuals show a pattern, so that they may need a larger basis.

    The list is empty if the curves already use up the degrees of freedom of the clusters or
    periods, since none of them should then grow.
    """
    if checks.cluster_df_used_up(fit.rows.overview):
        return []
    table = setup.table
    if isinstance(table, DaskTable):
        assert isinstance(setup, PlainSetup)
        sums, inflation = _sums_over_partitions(setup.posterior_source.source, table, fit)
    else:
        # A row with a frequency may stand in the fit as several copies.
        row_numbers = repeated_by_frequency(np.arange(len(table.rows.y)), table, len(fit.rows.y))
        cells = [indicators[row_numbers] for indicators in table.facts.cells]
        sums, inflation = checks.sums_in_memory(fit.rows, fit.beta, cells)
    heap = checks.heap_share(fit.rows.overview, fit.beta)
    return checks.missed_patterns(fit.rows, table.design, sums, inflation, heap)


def _sums_over_partitions(
    source: Source, table: DaskTable, fit: PreliminaryFit
) -> tuple[list[Array], checks.Inflation]:
    """Sum each curve's scores by cell, in one pass over a Dask frame.

    The second result gives the factor by which clusters raise the variance of those sums.
    """
    assert isinstance(source, DaskSource)
    task = partial(_cell_sums, table.design.formula, table.cells, fit.beta)
    sums = source.run_on_blocks("checking the curves", task, _add_cell_sums, bulky=False)
    design_effects = _design_effects(fit.rows, fit.beta @ fit.rows.basis.to_gamma.T)
    return sums, lambda _curve, level, _contrasts: design_effects[level]


def _cell_sums(formula: Formula, cells: list[Cells], beta: Array, block: Block) -> list[Array]:
    """Each curve's sums by cell over one block of rows, at the estimate `beta` (L, p)."""
    arguments = formula.smooth_arguments(block.variables)
    indicators = [of_curve.columns(arguments[of_curve.curve.smooth]) for of_curve in cells]
    weights, scores = checks.weights_and_scores(block.rows, beta)
    return checks.cell_sums(block.rows, weights, scores, indicators)


def _add_cell_sums(parts: Sequence[list[Array]]) -> list[Array]:
    """Add up the results of `_cell_sums` from several blocks, curve by curve."""
    return [np.sum(of_curve, axis=0) for of_curve in zip(*parts, strict=True)]


def _design_effects(rows: Equations, gamma: Array) -> Array:
    """The median factor (L,) by which clusters raise the variance of the curves' scores.

    `gamma` (L, p) is the estimate, in an orthonormal basis of the design.
    """
    if not rows.dependence:
        return np.ones(len(rows.tau))
    clustered = np.diag(score_covariance(rows, gamma))
    independent = np.diag(known_covariance(rows, counted_rows(rows, gamma)))
    ratios = (clustered / independent).reshape(rows.shape)
    return np.median(ratios[:, ~rows.smooths.linear], axis=1)
