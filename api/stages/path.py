"""The path of a fit. Each stage is a function from one frozen value to the next.

    method + table -> equations -> reduced equations -> posterior -> draws -> result -> Fit

`features.py` makes the equations. A fold, a resample, `with_data` and the completed rows of
`groups.py` are the same calls on other rows.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm

from pymc_quantile.adjustments.checks import draws as draw_checks
from pymc_quantile.adjustments.checks import reading, ties
from pymc_quantile.adjustments.checks.convergence import Diagnostics
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.rounding import Rounding
from pymc_quantile.engine.data.support import support_of
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.reduction.overview import Overview, overview_of
from pymc_quantile.engine.reduction.reduced import Reduced, Reduction, checked, worth_reducing
from pymc_quantile.engine.reduction.source import Source
from pymc_quantile.engine.stack import Groups, draws_of, sampled_posterior
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.fits.fit import Fit
from pymc_quantile.models.contract.posterior import Posterior
from pymc_quantile.models.contract.record import LOG_PRIOR, Record
from pymc_quantile.models.priors.families import AppliedPrior, Flat
from pymc_quantile.models.smooths.checks import units_used_up
from pymc_quantile.results.distribution import Distribution
from pymc_quantile.results.effects import Effects
from pymc_quantile.results.excess import estimate_of
from pymc_quantile.results.layout import FittedRows, Layout
from pymc_quantile.results.prediction import Predictor
from pymc_quantile.results.report import (
    Intervals,
    Model,
    Report,
    RowCounts,
    describe_rows,
    describe_smooths,
)
from pymc_quantile.samplers.plan import Plan
from pymc_quantile.stages.compatibility import SURVEY, can_be_reduced
from pymc_quantile.stages.method import Method
from pymc_quantile.stages.model import BuiltModel
from pymc_quantile.stages.parts import sample_in_parts
from pymc_quantile.stages.samplers import Sampler, Samplers
from pymc_quantile.stages.sampling import Sampled, beta_of, sample_model
from pymc_quantile.stages.specification import specification_of
from pymc_quantile.stages.table import InMemoryTable, Table, features_of, survey_of

REFIT_CHAINS = 4

Sampling = Callable[["Setup", Plan], "Result"]


@dataclass(frozen=True, eq=False)
class Setup:
    """All that comes before sampling."""

    method: Method
    table: Table
    rounding: Rounding | None
    source: Source
    in_memory: Equations | None  # Unless the rows are in a Dask frame.

    cannot_sample_model: ClassVar[str | None] = None  # Why, if `fit` does not use `model`.

    @cached_property
    def posterior(self) -> Posterior:
        if self.in_memory is None or reduces(self.method, self.table, self.in_memory):
            sample, keeps_order = self.sampled_rows, self.method.keeps_order
            reduction = Reduction.of(self.source, self.drawn_rows, keeps_order, sample)
            return posterior_of(self.method, reduction.equations())
        return posterior_of(self.method, self.in_memory)

    @cached_property
    def drawn_rows(self) -> Overview:
        """The first pass over a large table."""
        return overview_of(self.source)

    @cached_property
    def sampled_rows(self) -> Equations:
        """The sample from that pass, in which each row stands for many."""
        return checked(self.drawn_rows.sample())

    @property
    def whole_posterior(self) -> Posterior:
        """The same posterior, on every row instead of their reduction, and not tempered."""
        if self.in_memory is None:
            raise ValueError(
                "A pm.Model, and so NUTS, needs all rows in memory, and these are in a Dask frame. "
                'Use fit() with sampler="auto", or call .compute() on the frame.'
            )
        rows = self.posterior.likelihood.equations
        if rows.smooths.temperature is not None:
            cooled = rows.smooths._replace(temperature=None)
            return posterior_of(self.method, replace(rows, smooths=cooled))
        return self.posterior.on(self.in_memory) if isinstance(rows, Reduced) else self.posterior

    @property
    def equations(self) -> Equations:
        """The rows that a fit speaks of, at its levels."""
        return self.posterior.likelihood.targets

    @property
    def layout(self) -> Layout:
        rows, layout = self.equations, Layout.of(self.equations)
        if self.rounding:
            layout = layout._replace(support=support_of(self.table.design))
        if rows.smooths.detail is None or not self.method.kind.needs_sandwich:
            return layout
        return layout._replace(detail=(rows.smooths.detail @ rows.basis.to_beta.T).ravel())

    @property
    def prior(self) -> AppliedPrior:
        return self.posterior.prior

    @property
    def size(self) -> int:
        """How many coefficients are drawn, or reported if those are more."""
        return max(math.prod(self.posterior.likelihood.shape), math.prod(self.equations.shape))

    @property
    def samplers(self) -> Samplers:
        return self.method.samplers(self.equations, self.prior.penalty)

    def plan(self, chains: int, draws: int) -> Plan:
        return Plan(chains, draws, self.method.efficiency_on(self.equations))

    @property
    def details(self) -> dict[str, str]:
        """The lines of the printed header that depend on the kind of model."""
        rows = self.equations
        lines = describe_rows(self.table.design, rows, self.rounding, self.method.efficient)
        return lines | describe_smooths(rows.smooths) | self.method.description(self.posterior)

    @property
    def description(self) -> Model:
        """What the printed template and the printed fit both begin with."""
        table, survey = self.table, survey_of(self.table)
        details = self.details | dict(table.choices.lines)
        details |= {"Survey": survey._description} if survey else {}
        prior = None if self.prior.description == repr(Flat()) else self.prior.description
        rows = RowCounts.of(table.tally)
        formula = table.design.formula.text
        specification = specification_of(self.method, table, self.rounding)
        return Model(self.method.title, formula, rows, details, prior, specification)

    def model(self) -> BuiltModel:
        return BuiltModel.of(self.whole_posterior)

    def run(self, sample: Sampling, plan: Plan, rng: np.random.Generator, shown: bool) -> Result:
        return sample(self, plan)

    def kept(self, as_built: bool) -> tuple[FittedRows, Distribution | None]:
        """What a fit keeps of the rows, and its law if it has one."""
        record, labels = None, self.table.labels
        if self.in_memory is not None:
            record, labels = Record.of_posterior(self.posterior, as_built), self.written_out(labels)
            if isinstance(record.equations, Reduced):
                record = replace(record, equations=self.in_memory)
        return FittedRows(record, labels), Distribution.of(self.posterior.likelihood)

    def under_prior(self, groups: Groups) -> Array:
        """The draws that the prior was applied to. Shape (N, K, p)."""
        variable = self.posterior.likelihood.variable
        return draws_of(
            sampled_posterior(groups), variable.name if variable.takes_prior else "beta"
        )

    def warnings(self, result: Result) -> list[QuantileWarning]:
        """What the table shows, given the result."""
        rows, beta, response = self.equations, beta_of(result.groups), self.table.design.response
        found = ties.coarse_rounding(
            rows, beta.mean(axis=0), beta.std(axis=0), response, self.rounding
        )
        return found + units_used_up((self.in_memory or rows).overview)

    def written_out(self, values: Any) -> Any:
        """The values of the table's rows, repeated if its counted rows have been written out."""
        assert isinstance(self.table, InMemoryTable)
        same = len((self.in_memory or self.equations).y) == len(values)
        return values if same else values.repeat(self.table.rows.frequency.astype(int))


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
    intervals: Intervals
    warnings: list[QuantileWarning]
    effects: Effects | None = None
    details: Mapping[str, str] = {}  # They add to the printed header, or replace its lines.


def reduces(method: Method, table: Table, rows: Equations) -> bool:
    """Whether rows in memory are to become few with the same posterior."""
    features = features_of(method, table.reader) + [SURVEY] * (survey_of(table) is not None)
    return worth_reducing(rows) and can_be_reduced(features)


def posterior_of(method: Method, equations: Equations) -> Posterior:
    """The likelihood times the prior. A reduction that does not reach that far is widened."""
    _ = equations.solutions.default_sigma  # Raises if the fit is exact.
    posterior = Posterior.of(method.likelihood(equations), method.priors)
    if isinstance(equations, Reduced) and (wider := equations.widened(posterior.landmarks())):
        return posterior_of(method, wider)
    posterior.prepare()
    return posterior


def draw(
    posterior: Posterior, samplers: list[Sampler], plan: Plan, rng: np.random.Generator, shown: bool
) -> Draws:
    """Sample on the kernels; and again on a wider reduction, if any draw leaves this one."""
    sampled = sample_in_parts(posterior, samplers, plan, rng, shown)
    equations = posterior.likelihood.equations
    if isinstance(equations, Reduced):
        gamma = beta_of(sampled.groups) @ equations.basis.to_gamma.T
        if wider := equations.widened(gamma):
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
    plan = replace(plan, work=posterior.likelihood.work)
    sampled = sample_model(built.model, sampler, plan, rng, shown)
    return Draws(posterior, sampled, built.model if built.changed else None)


def calibrate(setup: Setup, draws: Draws) -> Result:
    """Give the draws the spread of valid intervals, and check them."""
    method, posterior, model, sampled = setup.method, draws.posterior, draws.changed, draws.sampled
    groups = method.calibrated(sampled.groups, posterior, as_built=model is None)
    intervals = method.intervals(posterior, "posterior_unadjusted" in groups)
    if model is None:  # The fit has a record of its own, which knows the prior too.
        groups = {name: group for name, group in groups.items() if name != "constant_data"}
    else:
        if model.deterministics and "posterior_unadjusted" in groups:
            computed = pm.compute_deterministics(
                groups["posterior"], model=model, progressbar=False
            )
            groups = groups | {"posterior": groups["posterior"].assign(computed)}

    beta, valid = beta_of(sampled.groups), beta_of(groups)
    warnings = [
        *method.warnings(setup, posterior, valid, as_built=model is None),
        *draw_checks.of_sampling(posterior, sampled.diagnostics, sampled.sampler, beta, valid),
    ]
    rows = posterior.likelihood.equations
    # A censored loss has several minima, and the lowest may be a narrow one.
    if method.centres_on_classical and not (model or rows.censored) and posterior.penalty.is_flat:
        warnings += ties.smoothed_away(rows, valid)
    return Result(groups, sampled.diagnostics, sampled.sampler, intervals, warnings)


def finish(setup: Setup, result: Result, as_built: bool) -> Fit:
    """Check the table against the result, and keep what a fit needs to answer questions."""
    table, model = setup.table, setup.description.with_details(result.details)
    if not as_built:
        added = ", with what was added to the model"
        model = model._replace(
            prior=setup.prior.description + added,
            specification={
                **model.specification,
                "prior": f"{model.specification['prior']}{added}",
            },
        )
    warnings = warnings_of(setup, result)
    rows, law = setup.kept(as_built)
    report = Report(model, result.intervals, result.sampler, result.diagnostics, warnings)
    groups = _with_log_prior(setup, result.groups) if as_built else result.groups
    return Fit(groups, setup.layout, table.design, rows, report, law, result.effects)


def warnings_of(setup: Setup, result: Result) -> list[QuantileWarning]:
    """Those about how the table was read, the defaults that its rows chose, and the result."""
    table, given_rounding = setup.table, setup.rounding if setup.method.resolution else None
    of_ties = table.ties.warnings if table.ties else ()
    of_reading = reading.of_table(table.design, table.tally, given_rounding)
    return [
        *of_reading,
        *of_ties,
        *table.choices.warnings,
        *result.warnings,
        *setup.warnings(result),
    ]


def _with_log_prior(setup: Setup, groups: Groups) -> Groups:
    if (penalty := setup.prior.chosen) is None:
        return groups
    draws, stats = setup.under_prior(groups), groups["sample_stats"]
    values = penalty.at_each(draws.reshape(len(draws), -1)).reshape(stats.sizes["chain"], -1)
    return groups | {"sample_stats": stats.assign({LOG_PRIOR: (("chain", "draw"), values)})}


def predictor_of(setup: Setup, result: Result) -> Predictor:
    beta = beta_of(result.groups)
    estimate = estimate_of(setup.layout, result.groups["posterior"]).ravel()
    frame = Gaussian.of_draws(beta.reshape(len(beta), -1))._replace(mean=estimate)
    return Predictor(setup.table.design, setup.layout, frame, result.effects)


class Refitter(NamedTuple):
    """Makes quiet fits to folds or resamples."""

    sampler: str
    draws: int
    calibrated: bool
    with_checks: bool = False

    def checked(self, whole: Setup) -> list[QuantileWarning]:
        """Raise unless the sampler can refit this table. Returns any warnings about it."""
        chosen = whole.samplers.named(self.sampler)
        if chosen and chosen.run is None:
            raise ValueError(f'sampler={self.sampler!r} is too slow for many refits. Use "auto".')
        return draw_checks.of_approximation(whole.equations, self.sampler, self.calibrated)

    def __call__(self, setup: Setup, rng: np.random.Generator) -> Result:
        def sample(setup: Setup, plan: Plan) -> Result:
            samplers = setup.samplers
            rough = draw_checks.of_approximation(setup.equations, self.sampler, self.calibrated)
            tried = samplers.tried(None if rough else samplers.named(self.sampler))
            found = draw(setup.posterior, tried, plan, rng, shown=False)
            if self.with_checks:
                return calibrate(setup, found)
            groups = found.sampled.groups
            if self.calibrated or setup.equations.smooths.shape is not None:
                groups = setup.method.calibrated(groups, found.posterior, as_built=True)
            return Result(groups, *found.sampled[1:], Intervals(""), warnings=[])

        plan = setup.plan(REFIT_CHAINS, max(self.draws, setup.size))
        return setup.run(sample, plan, rng, shown=False)
