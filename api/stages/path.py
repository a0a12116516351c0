"""The path of a fit. Each stage is a function from one frozen value to the next.

    method + table -> rows -> reduced rows -> posterior -> draws -> result -> Fit

A fold, a wider reduction, `with_data` and the completed rows of `groups.py` are the same calls on
other rows.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_quantile.adjustments.checks import dependence, groups, reading, smooths, ties
from pymc_quantile.adjustments.checks import draws as draw_checks
from pymc_quantile.adjustments.checks.convergence import Diagnostics
from pymc_quantile.engine.data.density_weights import weight_by_density
from pymc_quantile.engine.data.identification import identified
from pymc_quantile.engine.data.problem import Problem
from pymc_quantile.engine.data.rounding import Rounding, jitter
from pymc_quantile.engine.data.smoothness import with_smoothness
from pymc_quantile.engine.data.survival import weighted_for_censoring
from pymc_quantile.engine.limits import require_few_coefficients
from pymc_quantile.engine.reduction.reduced import Reduced, Reduction, worth_reducing
from pymc_quantile.engine.reduction.source import InMemory, Source
from pymc_quantile.engine.stack import Groups
from pymc_quantile.models.contract.posterior import Posterior
from pymc_quantile.models.contract.record import Record
from pymc_quantile.results.distribution import Distribution
from pymc_quantile.results.effects import Effects
from pymc_quantile.results.fit import Fit
from pymc_quantile.results.layout import FittedRows, Layout
from pymc_quantile.results.report import Report, describe_groups, describe_rows, describe_smooths
from pymc_quantile.samplers.plan import Plan
from pymc_quantile.stages.method import Method
from pymc_quantile.stages.model import BuiltModel
from pymc_quantile.stages.samplers import Sampler
from pymc_quantile.stages.sampling import Sampled, beta_of, sample_kernels, sample_model
from pymc_quantile.stages.table import InMemoryTable, Table


class Rows(NamedTuple):
    """A table's rows, as the method will fit them."""

    source: Source
    in_memory: Problem | None  # Unless they are in a Dask frame.
    rounding: Rounding | None


class Setup(NamedTuple):
    """All that comes before sampling."""

    method: Method
    table: Table
    rows: Rows
    posterior: Posterior

    @property
    def whole_posterior(self) -> Posterior:
        """The same posterior, on every row instead of their reduction, and not tempered."""
        if self.rows.in_memory is None:
            raise ValueError(
                "A pm.Model, and so NUTS, needs all rows in memory, and these are in a Dask frame. "
                'Use fit() with sampler="auto", or call .compute() on the frame.'
            )
        problem = self.posterior.likelihood.problem
        if problem.smooths and problem.smooths.temperature is not None:
            cooled = problem.smooths._replace(temperature=None)
            return posterior_of(self.method, replace(problem, smooths=cooled))
        if not isinstance(problem, Reduced):
            return self.posterior
        rows = self.rows.in_memory
        return self.posterior.on(rows.unrelated() if self.grouped else rows)

    @property
    def grouped(self) -> Problem | None:
        """The rows, if they have group effects. The posterior then ignores those."""
        rows = self.rows.in_memory
        return rows if rows is not None and rows.membership else None

    @property
    def problem(self) -> Problem:
        """The rows that a fit speaks of, at its levels."""
        return self.grouped or self.posterior.likelihood.targets

    @property
    def description(self) -> dict[str, str]:
        """The lines of a printed header."""
        design, tally = self.table.design, self.table.tally
        lines = describe_rows(
            design, tally, self.problem, self.rows.rounding, self.method.efficient
        )
        if self.problem.membership:
            lines |= describe_groups(self.problem.membership)
        if self.problem.smooths:
            lines |= describe_smooths(self.problem.smooths)
        lines["Prior"] = self.posterior.prior.description
        return lines | self.method.description(self.posterior)


class Draws(NamedTuple):
    """Draws, and the posterior that they are of."""

    posterior: Posterior
    sampled: Sampled
    changed: pm.Model | None = None  # The model that was sampled, if its user had added to it.


class Result(NamedTuple):
    """Draws with valid intervals, and what there is to say of them."""

    groups: Groups
    diagnostics: Diagnostics
    sampler: str
    lines: dict[str, str]  # They add to the printed header, or replace its lines.
    warnings: list[str]
    effects: Effects | None = None


def set_up(method: Method, table: Table) -> Setup:
    """The stages up to the posterior. Whatever is wrong with the input raises here."""
    with table.tally.blamed():
        rows = prepare(method, table)
        posterior = posterior_of(method, reduce(method, rows))
    return Setup(method, table, rows, posterior)


def prepare(method: Method, table: Table) -> Rows:
    """Screen the terms, spread a rounded response, and weight the rows for density or censoring."""
    response = table.design.response
    rounding = Rounding.of(response, method.resolution) if method.resolution else None
    if not isinstance(table, InMemoryTable):
        require_few_coefficients(len(table.tau), len(table.design.formula.terms))
        return Rows(table.source(rounding), None, rounding)

    rows = method.screened(table.rows)
    require_few_coefficients(*rows.shape)
    if not _reduces(method, rows):  # Or else the reduction's first pass checks.
        rows.require_estimable()
    rounding = rounding or method.assumed_rounding(rows, response)
    if rounding:
        rows = jitter(rows, rounding)
    if rows.membership:
        rows = identified(rows.one_row_each())
    if rows.smooths:  # They bring density weights of their own.
        rows = with_smoothness(rows, method.tempers_smooths, method.bend)
    elif method.efficient:
        rows = weight_by_density(rows)
    elif not method.has_law:
        rows = weighted_for_censoring(rows)
    if rows.membership:
        return Rows(InMemory(rows.unrelated()), rows, rounding)
    return Rows(InMemory(rows), rows, rounding)


def reduce(method: Method, rows: Rows) -> Problem:
    """Few rows with the same posterior, where that is needed or quicker."""
    if isinstance(rows.source, InMemory) and not _reduces(method, rows.source.rows):
        return rows.source.rows
    return Reduction.of(rows.source, method.keeps_order).problem()


def posterior_of(method: Method, problem: Problem) -> Posterior:
    """The likelihood times the prior. A reduction that does not reach that far is widened."""
    _ = problem.noise  # Raises if the fit is exact.
    posterior = Posterior.of(method.likelihood(problem), method.priors)
    if isinstance(problem, Reduced) and (wider := problem.widened(posterior.landmarks())):
        return posterior_of(method, wider)
    posterior.prepare()
    return posterior


def draw(
    posterior: Posterior, samplers: list[Sampler], plan: Plan, rng: np.random.Generator, shown: bool
) -> Draws:
    """Sample on the kernels; and again on a wider reduction, if any draw leaves this one."""
    sampled, problem = (
        sample_kernels(posterior, samplers, plan, rng, shown),
        posterior.likelihood.problem,
    )
    if isinstance(problem, Reduced):
        gamma = beta_of(sampled.groups) @ problem.basis.to_gamma.T
        if wider := problem.widened(gamma):
            return draw(posterior.on(wider), samplers, plan, rng, shown)
    return Draws(posterior, sampled)


def draw_from_model(
    posterior: Posterior,
    built: BuiltModel,
    sampler: Sampler | None,
    plan: Plan,
    rng: np.random.Generator,
    shown: bool,
) -> Draws:
    """Sample the posterior's PyMC model as it stands."""
    sampled = sample_model(built.model, sampler, plan, rng, shown)
    return Draws(posterior, sampled, built.model if built.changed else None)


def calibrate(setup: Setup, draws: Draws) -> Result:
    """Give the draws the spread of valid intervals, and check them."""
    method, posterior, model, sampled = setup.method, draws.posterior, draws.changed, draws.sampled
    groups = method.calibrated(sampled.groups, posterior, as_built=model is None)
    lines = {"Intervals": method.intervals(posterior, "posterior_unadjusted" in groups)}
    if model is None:  # The fit has a record of its own, which knows the prior too.
        groups = {name: group for name, group in groups.items() if name != "constant_data"}
    else:
        lines["Prior"] = f"{posterior.prior.description}, with what was added to the model"
        if model.deterministics and "posterior_unadjusted" in groups:
            computed = pm.compute_deterministics(
                groups["posterior"], model=model, progressbar=False
            )
            groups = groups | {"posterior": groups["posterior"].assign(computed)}

    beta, valid = beta_of(sampled.groups), beta_of(groups)
    warnings = [
        *method.warnings(setup._replace(posterior=posterior), valid, as_built=model is None),
        *draw_checks.of_sampling(posterior, sampled.diagnostics, sampled.sampler, beta, valid),
    ]
    return Result(groups, sampled.diagnostics, sampled.sampler, lines, warnings)


def finish(setup: Setup, result: Result, as_built: bool) -> Fit:
    """Check the table against the result, and keep what a fit needs to answer questions."""
    table, posterior, rows = setup.table, setup.posterior, setup.rows.in_memory
    warnings = _warnings(setup, result)
    lines = setup.description | result.lines
    report = Report(setup.method.title, lines, result.sampler, result.diagnostics, warnings)

    record, labels = None, table.labels
    if isinstance(table, InMemoryTable) and rows is not None:
        record = Record.of_posterior(posterior, as_built)
        if setup.grouped:
            record = replace(record, problem=table.rows, sampled_offset=True)
        else:
            labels = _for_each(rows, table, labels)
            if isinstance(record.problem, Reduced):
                record = replace(record, problem=rows)
    parts = Layout.of(setup.problem), table.design, FittedRows(record, labels), report
    return Fit(result.groups, *parts, Distribution.of(posterior.likelihood), result.effects)


def _warnings(setup: Setup, result: Result) -> list[str]:
    design, rounding, problem = setup.table.design, setup.rows.rounding, setup.problem
    beta = beta_of(result.groups)
    found = reading.of_table(
        design, setup.table.tally, rounding if setup.method.resolution else None
    )
    if isinstance(setup.table, InMemoryTable):
        found += reading.of_clues(setup.table.clues)
    found += result.warnings
    if setup.grouped:
        found += [*dependence.too_few_units(problem), *groups.of_rows(problem, design.formula)]
    else:
        found += ties.coarse_rounding(
            problem, beta.mean(axis=0), beta.std(axis=0), design.response, rounding
        )
    return found + (smooths.units_used_up(problem) or _patterns(setup, result))


def _patterns(setup: Setup, result: Result) -> list[str]:
    """What the residuals still show along each smooth, and over time."""
    table, rows = setup.table, setup.rows.in_memory
    if not (
        isinstance(table, InMemoryTable) and rows and (table.clues.orders or table.clues.cells)
    ):
        return []
    beta = beta_of(result.groups).mean(axis=0)
    if result.effects and rows.membership:
        completed, beta = result.effects.first_completion(rows.basis.X, rows.y)
        rows = replace(rows, y=completed)
    source = _for_each(rows, table, np.arange(len(table.rows.y)))

    if table.clues.cells:
        curves = table.design.formula.fitted_curves
        cells = [steps[source] for steps in table.clues.cells]
        if found := smooths.too_small(rows, beta, curves, cells):
            return found
    for dated_by, period in table.clues.orders.items():
        if found := dependence.autocorrelated(rows, beta, period[source], dated_by):
            return found
    return []


def _for_each(rows: Problem, table: InMemoryTable, values: Any) -> Any:
    """The values of a table's rows, repeated if its counted rows have been written out."""
    return values.repeat(table.rows.frequency.astype(int)) if len(rows.y) > len(values) else values


def _reduces(method: Method, rows: Problem) -> bool:
    whole = method.needs_all_rows or rows.smooths or rows.event is not None
    return not whole and worth_reducing(rows)
