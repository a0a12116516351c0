"""The set-up and the fit of a formula with random or fixed effects.

The effects are not sampled under the quantile regression's working likelihood, which would bias
them in small groups. `fit_groups` treats them as missing data, in three steps:

1. The effects are imputed many times, from a model with a true likelihood. So are
   any censored responses.
2. The user's model is sampled on a few *completed* tables, which are the rows less their effects.
3. The results of all the imputations are combined by Rubin's rules.

A *factor* is one way to group the rows, such as by school. In shapes, K counts the effects of all
factors, m the group means that join the design, L the quantile levels, and p the coefficients. A
`Membership` holds each row's group under every factor. A `Method` holds the model's options, such
as its likelihood and priors, and a `Plan` the numbers of chains and draws. A *heap* is a value of
the response that many rows share.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from pymc_quantile.adjustments.checks.dependence import too_few_units
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.data.dependence import INDEPENDENT, Dependence
from pymc_quantile.engine.data.observed import Data, censoring_directions
from pymc_quantile.engine.data.rounding import Rounding
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.progress import progress
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.extensions.groups import checks
from pymc_quantile.extensions.groups.clustering import clusters_of, default_clusters
from pymc_quantile.extensions.groups.combining.censoring import ShownShares
from pymc_quantile.extensions.groups.combining.combine import Imputed, combine
from pymc_quantile.extensions.groups.combining.completion import Newton
from pymc_quantile.extensions.groups.combining.design_effect import DesignEffect
from pymc_quantile.extensions.groups.combining.related import RelatedMeans
from pymc_quantile.extensions.groups.combining.rubin import ImputedEstimates
from pymc_quantile.extensions.groups.heaps import Heap, heaps_in, require_small
from pymc_quantile.extensions.groups.identification import identified, require_long_groups
from pymc_quantile.extensions.groups.imputing.imputer import Imputer
from pymc_quantile.extensions.groups.least_squares import less_rough_effects
from pymc_quantile.extensions.groups.means import group_means
from pymc_quantile.extensions.groups.membership import Membership
from pymc_quantile.extensions.groups.model import model_with_effects
from pymc_quantile.extensions.groups.questions import describe_groups
from pymc_quantile.extensions.groups.sd_priors import sd_priors
from pymc_quantile.extensions.groups.unbounded import require_groups_to_stand_in
from pymc_quantile.extensions.smooths.smoothness import with_smoothness
from pymc_quantile.extensions.survival.weighting import (
    require_no_limits_beside_events,
    weighted_for_censoring,
)
from pymc_quantile.fitting.method import Method
from pymc_quantile.fitting.model import BuiltModel
from pymc_quantile.fitting.plain import layout_of, sample_and_calibrate
from pymc_quantile.fitting.posterior import FromRows, posterior_of, prior_on_each_level
from pymc_quantile.fitting.sampling import beta_of
from pymc_quantile.fitting.setup import FitRequest, FitResult, PreliminaryFit
from pymc_quantile.fitting.table import InMemoryTable
from pymc_quantile.inference.layout import Layout
from pymc_quantile.models.contract.record import Record
from pymc_quantile.models.priors.families import AppliedPrior, Flat
from pymc_quantile.reporting.report import describe_rows, describe_smooths
from pymc_quantile.samplers.plan import Plan


def fit_groups(setup: GroupedSetup, request: FitRequest) -> FitResult:
    """Impute the effects, sample the user's model on the completed rows, and combine the fits."""
    plan = request.plan(setup.method, setup.equations)
    imputed = impute(setup, plan, request.rng, request.show_progress)

    # The group means add coefficients, whose covariance may take more draws than were asked for.
    least_draws = 2 * imputed.newton.start.size // plan.chains + 1
    longer_plan = replace(plan, draws=max(plan.draws, least_draws))
    within = sample_and_calibrate(imputed.completed, setup.table.design, longer_plan, request)

    combined = _first_draws(combine(setup, imputed, within, longer_plan, request.rng), plan)
    warnings = combined.warnings + (_table_warnings(setup) if request.wants_warnings else [])
    rows = Equations.of(setup.table.rows, setup.table.tau)
    record = Record(setup.method.kind.name, rows, sampled_offset=True)
    return combined._replace(warnings=warnings, record=record, prior_draws=beta_of(combined.groups))


def set_up_groups(
    method: Method, table: InMemoryTable, rounding: Rounding | None, data: Data
) -> GroupedSetup:
    """Check that the rows can tell the effects from the terms, and choose the default clusters."""
    require_no_limits_beside_events(data)
    data = data.one_row_each()
    membership = identified(data)
    require_groups_to_stand_in(data, membership)
    require_long_groups(data, table.design.formula, table.row_usage.used)
    recorded = table.rows.y.repeat(table.rows.frequency.astype(int))
    heaps = heaps_in(recorded, data, table.tau)
    require_small(heaps, data)

    factors = [] if data.dependence else default_clusters(data)
    dependence = data.dependence or clusters_of(factors, data.weights[0])
    return GroupedSetup(
        method=method,
        table=table,
        rounding=rounding,
        equations=replace(Equations.of(data, table.tau), dependence=dependence),
        membership=membership,
        declared=data.dependence,
        clustered_by=tuple(factor.name for factor in factors),
        heaps=heaps,
    )


@dataclass(frozen=True, eq=False)
class GroupedSetup:
    """All that is settled before sampling, for a fit with random or fixed effects."""

    method: Method
    table: InMemoryTable
    rounding: Rounding | None
    # The rows, whose response still holds the effects. Their dependence is what the user declared,
    # or else clusters by the factors in `clustered_by`.
    equations: Equations
    membership: Membership
    declared: Dependence  # What the user gave as cluster=, time= or survey=.
    clustered_by: tuple[str, ...]  # The factors that serve as clusters, if none were declared.
    heaps: list[Heap]  # Any heaps of equal responses, all of which are small enough to fit.

    cannot_sample_model: ClassVar[str | None] = "fit() imputes the group effects"

    @cached_property
    def prior(self) -> AppliedPrior:
        return prior_on_each_level(self.method, self.equations)

    @property
    def layout(self) -> Layout:
        return layout_of(self.equations, self.table, self.rounding)

    @property
    def size(self) -> int:
        """The number of coefficients, over all quantile levels."""
        return math.prod(self.equations.shape)

    @property
    def details(self) -> dict[str, str]:
        """The lines of the printed header that describe the rows, the groups and the smooths."""
        rows = replace(self.equations, dependence=self.declared)
        lines = describe_rows(self.table.design, rows, self.rounding, efficient=False)
        return lines | describe_groups(self.membership) | describe_smooths(rows.smooths)

    def preliminary_fit(self) -> PreliminaryFit:
        """A quick fit to the rows less their least squares effects, for choosing defaults."""
        rows = less_rough_effects(self.equations, self.membership)
        return PreliminaryFit.of(self._ready_to_solve(rows))

    def model(self) -> BuiltModel:
        """The usual PyMC model, with the effects as variables. `fit` does not sample it."""
        rows = self._ready_to_solve(replace(self.equations, dependence=self.declared))
        posterior = posterior_of(self.method, replace(rows, dependence=INDEPENDENT))
        return model_with_effects(posterior, self.membership, self.method.priors)

    def fit(self, request: FitRequest) -> FitResult:
        return fit_groups(self, request)

    def _ready_to_solve(self, rows: Equations) -> Equations:
        """Weight any censored times, and choose any smooths' penalties.

        The noise is taken to be equally large in all rows, since the group effects would mislead an
        estimate of how it varies.
        """
        if not rows.smooths:
            return weighted_for_censoring(rows)
        return with_smoothness(rows, False, self.method.bend, even=True)


def impute(
    setup: GroupedSetup, plan: Plan, rng: np.random.Generator, show_progress: bool
) -> Imputed:
    """Draw the effects many times, and find the quantile fit to the table that each draw leaves.

    If a covariate proves to be related to the random effects, its group mean joins the design, and
    the imputer is tuned again.
    """
    # Groups are numbered as they appear, so that the draws do not depend on their labels. The rows
    # are then sorted by the factor with most groups, so that a pass over them stays in cache.
    membership = setup.membership.by_appearance()[0]
    finest = max(membership.factors, key=lambda factor: factor.groups)
    order = np.argsort(finest.codes, kind="stable")
    membership = membership.take(order)
    recorded = setup.equations.take(order)
    directions = censoring_directions(recorded)
    smooths = recorded.smooths.unpenalised()
    sorted_rows = replace(recorded, smooths=smooths, lower=None, upper=None, event=None)
    term_count = sorted_rows.shape[1]

    log_priors = {
        number: prior.log_density(name)
        for number, (prior, name) in sd_priors(setup.method.priors, membership).items()
    }
    related = RelatedMeans(np.zeros((membership.size, 0)))
    with progress(1, show_progress) as report:
        while True:
            related_sources = [
                (term, membership.factors[factor].name)
                for term, factor in zip(related.terms, related.factors, strict=True)
            ]
            location_rows = _with_means(sorted_rows, membership, related.values, related_sources)
            fixed_means, fixed_sources = group_means(
                membership, location_rows.basis.Z, location_rows.weights[0]
            )
            rows = _with_means(location_rows, membership, fixed_means, fixed_sources)
            imputer = Imputer(
                location_rows,
                rows,
                fixed_means,
                directions,
                term_count,
                membership,
                log_priors,
                rng,
                partial(report, 0),
            )
            extended = related.extended(imputer.completion, imputer.tuned, membership)
            if extended is None:
                break
            related = extended

        # The user's prior is applied to the combined draws, so each completed table has a flat one.
        flat_method = replace(setup.method, priors=[Flat()])
        completed = FromRows.of(flat_method, setup.table, imputer.completion.stacked())
        stacked = completed.posterior.likelihood.targets
        newton = Newton.of(imputer.completion, stacked)
        shown = None
        least_simulations = 0.0
        if directions.any():
            shown = ShownShares.of(recorded, newton, stacked.solutions.median)
            least_simulations = shown.simulations_needed(newton)
        added_variance = partial(_rough_added_variance, newton, shown)
        imputations = imputer.run(newton, plan, added_variance, least_simulations)
    means = np.hstack([related.values, fixed_means])
    return Imputed(completed, newton, imputations, imputer.to_units, means, related, shown)


def _with_means(
    rows: Equations, membership: Membership, means: Array, sources: list[tuple[int, str]]
) -> Equations:
    """The rows, with covariates' group means (K, m) as further columns of the design.

    Beside its mean, a covariate's slope rests on its variation within groups. For each mean,
    `sources` has the position of its covariate and the name of its factor.
    """
    if not sources:
        return rows
    terms = rows.basis.terms
    names = [f"the mean of {terms[term]} by {factor}" for term, factor in sources]
    basis = Basis(np.hstack([rows.basis.X, membership.W @ means]), (*terms, *names))
    return replace(rows, basis=basis, smooths=rows.smooths.padded(len(sources)))


def _rough_added_variance(
    newton: Newton, shown: ShownShares | None, estimates: ImputedEstimates
) -> Array | float:
    """Roughly what dependence and censoring add to each variance (L, p), from a short run.

    It serves to decide how long to impute. It leaves out the rows' influence on the errors' fitted
    width, which a short run can put at many times its true size. To do so, it holds that width at
    its mean.
    """
    rows = newton.completion.rows
    of_censoring = shown.added_variance(newton) if shown else 0.0
    if not rows.dependence:
        return of_censoring
    mean_width = np.broadcast_to(estimates.width.mean(axis=(0, 1)), estimates.width.shape)
    estimates = estimates._replace(width=mean_width)
    if shown:
        design_effect = shown.design_effect(newton, estimates, table_count=1)
    else:
        design_effect = DesignEffect.of(newton, rows.dependence, estimates, table_count=1)
    return of_censoring + design_effect.added_variance(rows.basis.to_beta)


def _first_draws(result: FitResult, plan: Plan) -> FitResult:
    """The result with only as many draws in each chain as the plan asks for."""
    requested = {"draw": slice(plan.draws)}
    groups = {
        name: group.isel(requested, missing_dims="ignore") for name, group in result.groups.items()
    }
    ess = result.diagnostics.ess.clip(max=plan.total)
    diagnostics = result.diagnostics._replace(ess=ess, total=plan.total)
    return result._replace(groups=groups, diagnostics=diagnostics)


def _table_warnings(setup: GroupedSetup) -> list[QuantileWarning]:
    """The warnings about the table's groups, clusters and heaps, which need no draws."""
    return [
        *too_few_units(replace(setup.equations, dependence=setup.declared)),
        *checks.like_an_instrument(setup.table.rows),
        *checks.within_heaps(setup.heaps),
        *checks.few_groups(setup.equations, setup.membership),
        *checks.censored_groups(setup.equations, setup.membership),
    ]
