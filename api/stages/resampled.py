"""The path of a plain fit that ties hold: resampled solutions take the place of the posterior.

rows -> the classical fit, and its solutions for many scores -> result
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import xarray as xr

from pymc_quantile.adjustments.checks import draws as draw_checks
from pymc_quantile.adjustments.checks.convergence import Diagnostics
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.support import support_of
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.progress import progress
from pymc_quantile.engine.reduction.overview import overview_of
from pymc_quantile.engine.reduction.reduced import checked
from pymc_quantile.engine.stack import Groups
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.models.ald import ALDLikelihood
from pymc_quantile.models.contract.record import RESAMPLED, Record
from pymc_quantile.models.priors.families import AppliedPrior, apply_priors
from pymc_quantile.results.layout import FittedRows, Layout
from pymc_quantile.results.report import Intervals, describe_rows
from pymc_quantile.samplers.plan import Plan
from pymc_quantile.samplers.resampling.solutions import classical_estimate, resample, solution_count
from pymc_quantile.stages.path import Result, Sampling, Setup

SAMPLER = "resampling"
INTERVALS = "from percentiles of resampled solutions, by the Parzen-Wei-Ying method for ties"
GATHERED_CELLS = 30_000_000  # Of a Dask frame's design. A larger one is sampled down to 240 MB.


@dataclass(frozen=True, eq=False)
class Resampled(Setup):
    """Its `posterior` serves only `template.model`."""

    rows: Equations  # In memory, even if they came from a Dask frame.

    cannot_sample_model = "fit() resamples a tied response unless it is given resolution="

    @classmethod
    def of(cls, plain: Setup) -> Resampled:
        rows = _gathered(plain) if plain.in_memory is None else plain.in_memory
        _ = rows.solutions.default_sigma  # Raises if the fit is exact.
        return cls(plain.method, plain.table, plain.rounding, plain.source, plain.in_memory, rows)

    @property
    def equations(self) -> Equations:
        return self.rows

    @property
    def layout(self) -> Layout:
        classical, support = classical_estimate(self.rows), support_of(self.table.design)
        return super().layout._replace(classical=classical, support=support)

    @cached_property
    def prior(self) -> AppliedPrior:
        return apply_priors(self.method.priors, self.rows, np.eye(len(self.rows.tau))[None])

    @property
    def size(self) -> int:
        return int(np.prod(self.rows.shape))

    @property
    def details(self) -> dict[str, str]:
        lines = describe_rows(self.table.design, self.rows, self.rounding, efficient=False)
        if self.in_memory is None and len(self.rows.y) < self.table.tally.used:
            lines["Sample"] = f"{len(self.rows.y):,} rows drawn at random, since ties need memory"
        return lines

    def run(self, sample: Sampling, plan: Plan, rng: np.random.Generator, shown: bool) -> Result:
        count = solution_count(self.rows, plan.total)
        with progress(1, shown) as report:
            draws = resample(self.rows, count, rng, partial(report, 0, SAMPLER))
        diagnostics = Diagnostics(np.full(self.size, float(count)), np.ones(self.size), count)
        groups = self._groups(_repeated(draws, plan.total, rng), plan)
        warnings = draw_checks.of_data(self.rows, ALDLikelihood)
        return Result(groups, diagnostics, SAMPLER, Intervals(INTERVALS), warnings)

    def kept(self, as_built: bool) -> tuple[FittedRows, None]:
        if self.in_memory is None:
            return FittedRows(None, self.table.labels), None
        record = Record(self.method.kind.name, self.rows)
        return FittedRows(record, self.written_out(self.table.labels)), None

    def warnings(self, result: Result) -> list[QuantileWarning]:
        return []

    def _groups(self, draws: Array, plan: Plan) -> Groups:
        chains = {"chain": np.arange(plan.chains), "draw": np.arange(plan.draws)}
        coords = chains | {"tau": self.rows.tau, "term": list(self.rows.basis.terms)}
        beta = (list(coords), draws.reshape(plan.chains, plan.draws, *self.rows.shape))
        posterior = xr.Dataset({"beta": beta}, coords, {"adjustment": RESAMPLED})
        return {"posterior": posterior, "sample_stats": xr.Dataset(coords=chains)}


def _repeated(draws: Array, total: int, rng: np.random.Generator) -> Array:
    """The distinct draws, and then the same in fresh orders, until there are so many in all."""
    copies = [rng.permutation(draws) for _ in range(math.ceil(total / len(draws)))]
    return np.concatenate(copies)[:total]


def _gathered(plain: Setup) -> Equations:
    """A Dask frame's rows, or a weighted sample of them in which no rare category is lost."""
    count, terms = plain.table.tally.used, len(plain.table.design.formula.terms)
    overview = overview_of(plain.source, count, GATHERED_CELLS // terms)
    rows, (least, most) = overview.drawn, overview.weight_range
    weights = rows.weights / overview.chance
    uneven = most > least * (1 + 1e-12) or overview.chance.min() < 1
    return checked(
        replace(
            rows,
            weights=weights * rows.frequency.sum() / weights.sum(),
            survey=bool(uneven),
            dependence=rows.dependence.renumbered(sort=False),
        )
    )
