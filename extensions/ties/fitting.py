"""The fit of a quantile regression with a flat prior, whose quantile lies on a tie.

Where many responses lie exactly on the fit, the estimate is not normal, and a posterior cannot be
calibrated to it. So no sampler runs. Each draw is instead the classical solution for a random value
of the score (Parzen, Wei and Ying, 1994), and intervals are percentiles of those draws.

A *set-up* holds all that is settled before sampling, and a *plain* one would sample the usual
posterior. A `Method` holds the model's options, and a `Layout` the labels of its results.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
import xarray as xr

from pymc_quantile.adjustments.checks import draws as draw_checks
from pymc_quantile.adjustments.checks.convergence import Diagnostics
from pymc_quantile.engine.data.rounding import Rounding
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.loss import rounding_error
from pymc_quantile.engine.progress import progress
from pymc_quantile.engine.reduction.overview import overview_of
from pymc_quantile.engine.reduction.reduced import checked_sample
from pymc_quantile.extensions.ties.solutions import (
    classical_estimate,
    repeated,
    resample,
    solution_count,
)
from pymc_quantile.extensions.ties.values import support_of
from pymc_quantile.fitting.dask_table import DaskTable
from pymc_quantile.fitting.method import Method
from pymc_quantile.fitting.model import BuiltModel
from pymc_quantile.fitting.plain import PlainSetup
from pymc_quantile.fitting.posterior import PosteriorSource, on_every_row, prior_on_each_level
from pymc_quantile.fitting.setup import FitRequest, FitResult, PreliminaryFit
from pymc_quantile.fitting.table import InMemoryTable, Table
from pymc_quantile.inference.layout import Layout
from pymc_quantile.models.ald import ALDLikelihood
from pymc_quantile.models.contract.record import RESAMPLED, Record
from pymc_quantile.models.priors.families import AppliedPrior
from pymc_quantile.reporting.report import Intervals, describe_rows

SAMPLER = "resampling"
INTERVALS = "from percentiles of resampled solutions, by the Parzen-Wei-Ying method for ties"
# Resampling needs the rows in memory. A Dask frame whose design has more cells than this is sampled
# down to this size, which is 240 MB.
GATHERED_CELLS = 30_000_000


def fit_resampled(setup: ResampledSetup, request: FitRequest) -> FitResult:
    """Solve the equations for many random scores, and take the solutions as the draws."""
    rows = setup.equations
    total = request.chains * request.draws
    count = solution_count(rows, total)
    with progress(1, request.show_progress) as report:
        solutions = resample(rows, count, request.rng, partial(report, 0, SAMPLER))
    draws = repeated(solutions, total, request.rng)

    chain_coords = {"chain": np.arange(request.chains), "draw": np.arange(request.draws)}
    coords = chain_coords | {"tau": rows.tau, "term": list(rows.basis.terms)}
    beta = (list(coords), draws.reshape(request.chains, request.draws, *rows.shape))
    groups = {
        "posterior": xr.Dataset({"beta": beta}, coords, {"adjustment": RESAMPLED}),
        "sample_stats": xr.Dataset(coords=chain_coords),
    }
    # The effective sample size is the number of distinct solutions, and there is no chain to mix.
    diagnostics = Diagnostics(np.full(setup.size, float(count)), np.ones(setup.size), count)
    warnings = draw_checks.check_rows(rows, ALDLikelihood)
    is_in_memory = isinstance(setup.table, InMemoryTable)
    record = Record(setup.method.kind.name, rows) if is_in_memory else None
    return FitResult(groups, diagnostics, SAMPLER, Intervals(INTERVALS), warnings, record)


@dataclass(frozen=True, eq=False)
class ResampledSetup:
    """All that precedes the draws, in a fit that resamples the classical solution."""

    table: Table
    rounding: Rounding | None
    posterior_source: PosteriorSource  # The posterior is built only for the user to inspect.
    equations: Equations  # The rows, in memory even if they came from a Dask frame.

    cannot_sample_model: ClassVar[str | None] = (
        "fit() resamples a tied response unless it is given resolution="
    )

    @classmethod
    def of(cls, plain: PlainSetup) -> ResampledSetup:
        """Replace a plain set-up whose fit sticks to a tie, bringing its rows into memory."""
        source = plain.posterior_source
        rows = _gathered(plain) if source.in_memory is None else source.in_memory
        _ = rows.solutions.default_sigma  # This raises if a line passes through every row.
        return cls(plain.table, plain.rounding, source, rows)

    @property
    def method(self) -> Method:
        return self.posterior_source.method

    @cached_property
    def prior(self) -> AppliedPrior:
        return prior_on_each_level(self.method, self.equations)

    @property
    def layout(self) -> Layout:
        classical = classical_estimate(self.equations)
        support = support_of(self.table.design)
        return Layout.of(self.equations)._replace(classical=classical, support=support)

    @property
    def size(self) -> int:
        """The number of coefficients, over all quantile levels."""
        return math.prod(self.equations.shape)

    @property
    def details(self) -> dict[str, str]:
        """The lines of the printed header that describe the rows, and any sample of them."""
        lines = describe_rows(self.table.design, self.equations, self.rounding, efficient=False)
        row_count = len(self.equations.y)
        if isinstance(self.table, DaskTable) and row_count < self.table.row_usage.used:
            lines["Sample"] = f"{row_count:,} rows drawn at random, since ties need memory"
        return lines

    def preliminary_fit(self) -> PreliminaryFit:
        """The classical fit, whose residuals guide the choice of default options."""
        rows = self.equations
        # Rounding error must not decide on which side of the fit a tied row lies.
        raised = replace(rows, y=rows.y + rounding_error(rows.y))
        return PreliminaryFit(raised, classical_estimate(rows))

    def model(self) -> BuiltModel:
        """The PyMC model that would be used if there were no ties. `fit` does not sample it."""
        return BuiltModel.of(on_every_row(self.posterior_source))

    def fit(self, request: FitRequest) -> FitResult:
        return fit_resampled(self, request)


def _gathered(plain: PlainSetup) -> Equations:
    """A Dask frame's rows, or a weighted sample of them in which no rare category is lost."""
    row_count = plain.table.row_usage.used
    term_count = len(plain.table.design.formula.terms)
    overview = overview_of(plain.posterior_source.source, row_count, GATHERED_CELLS // term_count)
    rows = overview.drawn
    # Each row is weighted by the inverse of its chance of being drawn, as in a survey.
    weights = rows.weights / overview.chance
    least_weight, greatest_weight = overview.weight_range
    has_sampling_weights = greatest_weight > least_weight * (1 + 1e-12) or overview.chance.min() < 1
    return checked_sample(
        replace(
            rows,
            weights=weights * rows.frequency.sum() / weights.sum(),
            survey=bool(has_sampling_weights),
            dependence=rows.dependence.renumbered(sort=False),
        )
    )
