"""The path of a fit. Each stage is a function from one frozen value to the next.

    method + table -> rows -> reduced rows -> posterior -> draws -> calibrated draws -> Fit

A fold, a wider reduction and `with_data` are the same calls on other rows.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_quantile.adjustments.checks import draws as draw_checks
from pymc_quantile.adjustments.checks import reading, ties
from pymc_quantile.engine.data.density_weights import weight_by_density
from pymc_quantile.engine.data.problem import Problem
from pymc_quantile.engine.data.rounding import Rounding, jitter
from pymc_quantile.engine.limits import require_few_coefficients
from pymc_quantile.engine.reduction.reduced import Reduced, Reduction, worth_reducing
from pymc_quantile.engine.reduction.source import InMemory, Source
from pymc_quantile.engine.stack import Groups
from pymc_quantile.models.contract.posterior import Posterior
from pymc_quantile.models.contract.record import Record
from pymc_quantile.results.distribution import Distribution
from pymc_quantile.results.fit import Fit
from pymc_quantile.results.layout import FittedRows, Layout
from pymc_quantile.results.report import Report, describe_rows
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
        """The same posterior, on every row instead of their reduction."""
        if self.rows.in_memory is None:
            raise ValueError(
                "A pm.Model, and so NUTS, needs all rows in memory, and these are in a Dask frame. "
                'Use fit() with sampler="auto", or call .compute() on the frame.'
            )
        if not isinstance(self.posterior.likelihood.problem, Reduced):
            return self.posterior
        return self.posterior.on(self.rows.in_memory)

    @property
    def description(self) -> dict[str, str]:
        """The lines of a printed header."""
        problem, design = self.posterior.likelihood.targets, self.table.design
        lines = describe_rows(
            design, self.table.tally, problem, self.rows.rounding, self.method.efficient
        )
        lines["Prior"] = self.posterior.prior.description
        return lines | self.method.description(self.posterior)


class Draws(NamedTuple):
    """Draws, and the posterior that they are of."""

    posterior: Posterior
    sampled: Sampled
    changed: pm.Model | None = None  # The model that was sampled, if its user had added to it.


def set_up(method: Method, table: Table) -> Setup:
    """The stages up to the posterior. Whatever is wrong with the input raises here."""
    with table.tally.blamed():
        rows = prepare(method, table)
        posterior = posterior_of(method, reduce(method, rows))
    return Setup(method, table, rows, posterior)


def prepare(method: Method, table: Table) -> Rows:
    """Screen the terms, spread a rounded response, and weight the rows by their density."""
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
    if method.efficient:
        rows = weight_by_density(rows)
    return Rows(InMemory(rows), rows, rounding)


def reduce(method: Method, rows: Rows) -> Problem:
    """Few rows with the same posterior, where that is needed or quicker."""
    if rows.in_memory is not None and not _reduces(method, rows.in_memory):
        return rows.in_memory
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


def calibrate(method: Method, draws: Draws) -> Groups:
    """Give the draws the spread of valid intervals."""
    model = draws.changed
    groups = method.calibrated(draws.sampled.groups, draws.posterior, as_built=model is None)
    if model is None:  # The fit has a record of its own, which knows the prior too.
        return {name: group for name, group in groups.items() if name != "constant_data"}
    if not (model.deterministics and "posterior_unadjusted" in groups):
        return groups
    computed = pm.compute_deterministics(groups["posterior"], model=model, progressbar=False)
    return groups | {"posterior": groups["posterior"].assign(computed)}


def finish(setup: Setup, draws: Draws, calibrated: Groups) -> Fit:
    """Check the result, and keep what a fit needs to answer questions."""
    method, table, posterior = setup.method, setup.table, draws.posterior
    lines = setup.description
    if draws.changed is not None:
        lines["Prior"] += ", with what was added to the model"
    lines["Intervals"] = method.intervals(posterior, "posterior_unadjusted" in calibrated)
    warnings = _warnings(setup._replace(posterior=posterior), draws, calibrated)
    report = Report(method.title, lines, draws.sampled.sampler, draws.sampled.diagnostics, warnings)

    record = None
    if setup.rows.in_memory is not None:
        record = Record.of_posterior(posterior, as_built=draws.changed is None)
        if isinstance(record.problem, Reduced):
            record = replace(record, problem=setup.rows.in_memory)
    layout, rows = Layout.of(posterior.likelihood.targets), FittedRows(record, table.labels)
    distribution = Distribution.of(posterior.likelihood)
    return Fit(calibrated, layout, table.design, rows, report, distribution)


def _warnings(setup: Setup, draws: Draws, calibrated: Groups) -> list[str]:
    design, rounding, sampled = setup.table.design, setup.rows.rounding, draws.sampled
    problem = setup.posterior.likelihood.targets
    beta, valid = beta_of(sampled.groups), beta_of(calibrated)
    estimate = beta.mean(axis=0)
    return [
        *reading.of_table(design, setup.table.tally, rounding if setup.method.resolution else None),
        *setup.method.warnings(setup, valid, as_built=draws.changed is None),
        *draw_checks.of_sampling(
            setup.posterior, sampled.diagnostics, sampled.sampler, beta, valid
        ),
        *ties.coarse_rounding(problem, estimate, valid.std(axis=0), design.response, rounding),
    ]


def _reduces(method: Method, rows: Problem) -> bool:
    return not method.needs_all_rows and worth_reducing(rows)
