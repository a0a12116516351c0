"""The fit of plain rows: sample the method's posterior, calibrate the draws, and check them.

Plain rows have no group effects, no Pareto tail and no ties that need resampling. To calibrate the
draws is to give them the spread of valid intervals, which a working likelihood may not have.
`sample_and_calibrate` is the step that the fits for groups and for a tail call too.

A method holds the options of a model such as `ALD`, without the data. A set-up, or `Setup`, holds
all that is known before sampling. A smooth is a penalised spline, such as `s(x)` in a formula. The
classical fit is the one that minimises the check loss.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
import pymc as pm

from pymc_quantile.adjustments.checks import draws as draw_checks
from pymc_quantile.adjustments.own_models.graphs import SampledModel
from pymc_quantile.adjustments.own_models.moving import follow_coefficients
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.data.rounding import Rounding
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.reduction.reduced import Reduced
from pymc_quantile.engine.stack import InferenceGroups, draws_of, sampled_posterior
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.extensions.smooths.checks import cluster_df_used_up, contradicted_shapes
from pymc_quantile.extensions.ties.checks import coarse_rounding, smoothed_away
from pymc_quantile.extensions.ties.values import support_of
from pymc_quantile.fitting.method import Method
from pymc_quantile.fitting.model import BuiltModel
from pymc_quantile.fitting.model_sampling import sample_model
from pymc_quantile.fitting.own_draws import divergences
from pymc_quantile.fitting.parts import sample_in_parts
from pymc_quantile.fitting.posterior import PosteriorSource, on_every_row
from pymc_quantile.fitting.pymc_prior import sample_posterior, within_prior
from pymc_quantile.fitting.samplers import samplers_to_try
from pymc_quantile.fitting.sampling import Sampled, beta_of
from pymc_quantile.fitting.setup import FitRequest, FitResult, PreliminaryFit
from pymc_quantile.fitting.table import Table
from pymc_quantile.inference.layout import Layout
from pymc_quantile.models.contract.posterior import Posterior
from pymc_quantile.models.contract.record import Record
from pymc_quantile.models.priors.families import AppliedPrior
from pymc_quantile.prediction.distribution import Distribution
from pymc_quantile.reporting.report import Intervals, describe_rows, describe_smooths
from pymc_quantile.samplers.plan import Plan


def fit_plain(setup: PlainSetup, request: FitRequest) -> FitResult:
    """Sample one posterior, and keep the rows and the distribution that go with its draws."""
    source = setup.posterior_source
    design = setup.table.design
    plan = request.plan(setup.method, setup.equations)
    result = sample_and_calibrate(source, design, plan, request)

    if request.wants_warnings:
        beta = beta_of(result.groups)
        estimate = beta.mean(axis=0)
        se = beta.std(axis=0)
        # An offset blurs the response's steps, unless what is left of it has steps too.
        response = None if design.formula.offset else design.response
        of_ties = coarse_rounding(setup.equations, estimate, se, response, setup.rounding)
        of_smooths = cluster_df_used_up((source.in_memory or setup.equations).overview)
        result = result._replace(warnings=result.warnings + of_ties + of_smooths)

    record = None
    if source.in_memory is not None:
        record = Record.of_posterior(source.posterior, as_built=request.extended_model is None)
        if isinstance(record.equations, Reduced):
            record = replace(record, equations=source.in_memory)
    likelihood = source.posterior.likelihood
    under_prior = likelihood.variable.name if likelihood.variable.takes_prior else "beta"
    return result._replace(
        record=record,
        prior_draws=draws_of(sampled_posterior(result.groups), under_prior),
        distribution=Distribution.of(likelihood),
    )


def sample_and_calibrate(
    source: PosteriorSource, design: Design, plan: Plan, request: FitRequest
) -> FitResult:
    """Draw from a posterior, and give the draws the spread of valid intervals."""
    method = source.method
    extended = request.extended_model
    if request.own_draws:
        posterior = on_every_row(source)
        sampled = request.own_draws
    elif extended or (request.sampler and request.sampler.needs_model):
        posterior = on_every_row(source)
        model = extended or BuiltModel.of(posterior).model
        plan = replace(plan, work=posterior.likelihood.work)
        sampled = sample_model(model, request.sampler, plan, request.rng, request.show_progress)
    else:
        posterior, sampled = _sample_kernels(source, plan, request)

    groups = sampled.groups
    # A smooth's shape, such as increasing, is imposed in the calibration, so even its estimate
    # needs that step.
    if request.wants_intervals or posterior.likelihood.equations.smooths.shape is not None:
        groups = method.calibrated(groups, posterior, as_built=extended is None)
        if extended:
            groups = _within_model(groups, extended, posterior.likelihood.variable.name)
        elif posterior.prior.model:
            fit_flat = partial(_without_pymc_prior, method, posterior, request.rng)
            groups = within_prior(groups, posterior, fit_flat)
    if not request.wants_warnings:
        return FitResult(groups, sampled.diagnostics, sampled.sampler, Intervals(""), [])

    is_adjusted = "posterior_unadjusted" in groups
    if extended is None:  # The fit stores the rows itself, with the prior, so PyMC's copy goes.
        groups = {name: group for name, group in groups.items() if name != "constant_data"}
    intervals = method.intervals(posterior, is_adjusted)
    has_own_prior = extended is None and posterior.prior.model is None
    warnings = _warnings(method, design, posterior, sampled, groups, as_built=has_own_prior)
    return FitResult(groups, sampled.diagnostics, sampled.sampler, intervals, warnings)


def _within_model(groups: InferenceGroups, model: pm.Model, coefficients: str) -> InferenceGroups:
    """Make a model's other variables follow the calibrated draws, and keep its constraints.

    `coefficients` names the likelihood's own variable, which is beta or else gives beta.
    """
    raw = sampled_posterior(groups)
    calibrated = groups["posterior"]
    changed = [name for name in (coefficients, "beta") if not calibrated[name].equals(raw[name])]
    if not changed:
        return groups
    moved = follow_coefficients(SampledModel(model, raw), calibrated, changed[:1])
    return groups | {"posterior": moved.posterior}


def _without_pymc_prior(
    method: Method, posterior: Posterior, rng: np.random.Generator
) -> InferenceGroups:
    """Sample and calibrate a posterior with the PyMC part of its prior left out."""
    flat = replace(posterior, prior=posterior.prior._replace(model=None))
    flat.prepare()
    rows = flat.likelihood.targets
    samplers = method.samplers(rows, flat.prior.penalty).automatic
    plan = Plan(chains=4, draws=1000, efficiency=method.efficiency_on(rows))
    sampled = sample_in_parts(flat, samplers, plan, rng, shown=False)
    return method.calibrated(sampled.groups, flat, as_built=True)


def _sample_kernels(
    source: PosteriorSource, plan: Plan, request: FitRequest
) -> tuple[Posterior, Sampled]:
    """Sample the compiled log densities. Returns the posterior that was sampled, and its draws.

    A large table is sampled through a reduction, in which rows far from the fit are summed. That is
    exact only within some distance of the fit. If a draw goes farther, the reduction is widened and
    sampled again.
    """
    posterior = source.posterior
    menu = source.method.samplers(posterior.likelihood.targets, posterior.prior.penalty)
    samplers = samplers_to_try(menu, request.sampler)
    while True:
        if posterior.prior.model:
            sampled = sample_posterior(posterior, plan, request.rng, request.show_progress)
        else:
            sampled = sample_in_parts(posterior, samplers, plan, request.rng, request.show_progress)
        rows = posterior.likelihood.equations
        if not isinstance(rows, Reduced):
            return posterior, sampled
        wider = rows.widened(beta_of(sampled.groups) @ rows.basis.to_gamma.T)
        if not wider:
            return posterior, sampled
        posterior = posterior.on(wider)


def _warnings(
    method: Method,
    design: Design,
    posterior: Posterior,
    sampled: Sampled,
    calibrated: InferenceGroups,
    as_built: bool,
) -> list[QuantileWarning]:
    """What the draws show of the method's assumptions, and of how the sampling went."""
    raw_beta = beta_of(sampled.groups)
    beta = beta_of(calibrated)
    warnings = [
        *method.warnings(design, posterior, beta, as_built),
        *contradicted_shapes(posterior.likelihood.targets, raw_beta.mean(axis=0), beta),
        *draw_checks.check_fit(posterior, sampled.diagnostics, sampled.sampler, raw_beta, beta),
        *divergences(sampled.groups),
    ]
    rows = posterior.likelihood.equations
    # A censored loss has several minima, so there the classical fit is no guide to the posterior.
    is_comparable = as_built and posterior.penalty.is_flat and not rows.censored
    if method.centres_on_classical and is_comparable:
        warnings += smoothed_away(rows, beta)
    return warnings


@dataclass(frozen=True, eq=False)
class PlainSetup:
    """The `Setup` of a fit that samples one posterior, with any weights, limits and smooths."""

    table: Table
    rounding: Rounding | None
    posterior_source: PosteriorSource

    cannot_sample_model: ClassVar[str | None] = None

    @property
    def method(self) -> Method:
        return self.posterior_source.method

    @property
    def posterior(self) -> Posterior:
        return self.posterior_source.posterior

    @property
    def equations(self) -> Equations:
        return self.posterior.likelihood.targets

    @property
    def prior(self) -> AppliedPrior:
        return self.posterior.prior

    @property
    def layout(self) -> Layout:
        rows = self.equations
        layout = layout_of(rows, self.table, self.rounding)
        if rows.smooths.detail is None or not self.method.kind.needs_sandwich:
            return layout
        return layout._replace(detail=(rows.smooths.detail @ rows.basis.to_beta.T).ravel())

    @property
    def size(self) -> int:
        return max(math.prod(self.posterior.likelihood.shape), math.prod(self.equations.shape))

    @property
    def details(self) -> dict[str, str]:
        rows = self.equations
        lines = describe_rows(self.table.design, rows, self.rounding, self.method.efficient)
        return lines | describe_smooths(rows.smooths) | self.method.description(self.posterior)

    def preliminary_fit(self) -> PreliminaryFit:
        return PreliminaryFit.of(self.equations, self.posterior_source.in_memory)

    def model(self) -> BuiltModel:
        return BuiltModel.of(on_every_row(self.posterior_source))

    def fit(self, request: FitRequest) -> FitResult:
        return fit_plain(self, request)


def layout_of(equations: Equations, table: Table, rounding: Rounding | None) -> Layout:
    """The levels and terms of some equations, and the range of a response that was jittered."""
    layout = Layout.of(equations)
    return layout._replace(support=support_of(table.design)) if rounding else layout
