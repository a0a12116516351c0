"""The fit of a formula with group effects. `fit_groups` has its three steps.

The effects are not sampled under the working likelihood, which would bias them in small groups.
They are imputed from a true model, the method is fitted to the rows less their effects, and the
results are combined by Rubin's rules.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import numpy as np
import xarray as xr

from pymc_quantile.adjustments.checks.convergence import not_converged
from pymc_quantile.adjustments.checks.dependence import too_few_units
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.constraints import with_shapes
from pymc_quantile.engine.data.dependence import INDEPENDENT, Dependence
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.data.rounding import Rounding
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import Gaussian, matrix_power
from pymc_quantile.engine.progress import progress
from pymc_quantile.engine.stack import Groups, sampled_posterior
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.extensions.groups import checks
from pymc_quantile.extensions.groups.clustering import clusters_of, default_clusters
from pymc_quantile.extensions.groups.combining.allowances import (
    plainly_biased,
    sampling_errors,
    skew_errors,
)
from pymc_quantile.extensions.groups.combining.completion import Newton
from pymc_quantile.extensions.groups.combining.design_effect import DesignEffect
from pymc_quantile.extensions.groups.combining.prior import under_priors
from pymc_quantile.extensions.groups.combining.related import RelatedMeans
from pymc_quantile.extensions.groups.combining.rubin import ImputedEstimates, bounded
from pymc_quantile.extensions.groups.effects import Effects
from pymc_quantile.extensions.groups.heaps import Heap, heaps_in, require_small
from pymc_quantile.extensions.groups.identification import identified, require_long_groups
from pymc_quantile.extensions.groups.imputing.imputer import Imputations, Imputer
from pymc_quantile.extensions.groups.least_squares import less_rough_effects
from pymc_quantile.extensions.groups.means import group_means
from pymc_quantile.extensions.groups.membership import ENOUGH_CLUSTERS, Membership
from pymc_quantile.extensions.groups.model import model_with_effects
from pymc_quantile.extensions.groups.questions import describe_groups
from pymc_quantile.extensions.groups.spreads import GroupSpreads
from pymc_quantile.extensions.smooths.checks import contradicted_shapes, units_used_up
from pymc_quantile.extensions.smooths.smoothness import with_smoothness
from pymc_quantile.fitting.method import Method
from pymc_quantile.fitting.model import BuiltModel
from pymc_quantile.fitting.plain import layout_of, sample_and_calibrate
from pymc_quantile.fitting.posterior import FromRows, posterior_of, prior_on_each_level
from pymc_quantile.fitting.sampling import beta_of
from pymc_quantile.fitting.setup import FitRequest, FitResult, PreliminaryFit
from pymc_quantile.fitting.table import InMemoryTable
from pymc_quantile.inference.layout import Layout
from pymc_quantile.models.contract.likelihood import Likelihood
from pymc_quantile.models.contract.record import IMPUTED, Record
from pymc_quantile.models.priors.families import AppliedPrior, Flat
from pymc_quantile.reporting.report import (
    Intervals,
    describe_rows,
    describe_smooths,
)
from pymc_quantile.samplers.plan import Plan


class Imputed(NamedTuple):
    completed: FromRows  # On a few copies of the rows less their groups, and with a flat prior.
    newton: Newton
    imputations: Imputations
    to_units: list[Array]  # (q, q): from the completion's effects to the data's, for each factor
    means: Array  # (K, m): the terms' group means, which the completed rows have too
    related: RelatedMeans  # The first of those, which are in pooled groups.


def fit_groups(setup: GroupedSetup, request: FitRequest) -> FitResult:
    """Impute the effects, sample the rows that they leave, and allow for the imputation."""
    plan = request.plan(setup.method, setup.equations)
    imputed = impute(setup, plan, request.rng, request.show_progress)

    # The group means add coefficients, whose covariance may take more draws than were asked for.
    least_draws = 2 * imputed.newton.start.size // plan.chains + 1
    longer_plan = replace(plan, draws=max(plan.draws, least_draws))
    within = sample_and_calibrate(imputed.completed, setup.table.design, longer_plan, request)

    combined = _first_draws(combine(setup, imputed, within, request.rng), plan)
    warnings = combined.warnings + (_table_warnings(setup) if request.wants_warnings else [])
    rows = Equations.of(setup.table.rows, setup.table.tau)
    record = Record(setup.method.kind.name, rows, sampled_offset=True)
    return combined._replace(warnings=warnings, record=record, prior_draws=beta_of(combined.groups))


def set_up_groups(
    method: Method, table: InMemoryTable, rounding: Rounding | None, data: Data
) -> GroupedSetup:
    """Check that the rows can tell the effects from the terms, and choose the default clusters."""
    data = data.one_row_each()
    membership = identified(data)
    require_long_groups(data, table.design.formula, table.tally.used)
    recorded = table.rows.y.repeat(table.rows.frequency.astype(int))
    heaps = heaps_in(recorded, data, table.tau)
    require_small(heaps, data)

    factors = [] if data.dependence else default_clusters(data)
    dependence = data.dependence or clusters_of(factors, data.weights[0])
    rows = replace(Equations.of(data, table.tau), dependence=dependence)
    clustered_by = tuple(factor.name for factor in factors)
    return GroupedSetup(
        method, table, rounding, rows, membership, data.dependence, clustered_by, heaps
    )


@dataclass(frozen=True, eq=False)
class GroupedSetup:
    """The `Setup` of a fit with random or fixed effects."""

    method: Method
    table: InMemoryTable
    rounding: Rounding | None
    # The response still holds the effects. The dependence is the user's, or else by `clustered_by`.
    equations: Equations
    membership: Membership
    declared: Dependence  # What the user gave as cluster=, time= or survey=.
    clustered_by: tuple[str, ...]  # The factors that serve as clusters, if none were declared.
    heaps: list[Heap]

    cannot_sample_model: ClassVar[str | None] = "fit() imputes the group effects"
    uses_sampler: ClassVar[bool] = True

    @cached_property
    def prior(self) -> AppliedPrior:
        return prior_on_each_level(self.method, self.equations)

    @property
    def layout(self) -> Layout:
        return layout_of(self.equations, self.table, self.rounding)

    @property
    def size(self) -> int:
        return math.prod(self.equations.shape)

    @property
    def details(self) -> dict[str, str]:
        rows = replace(self.equations, dependence=self.declared)
        lines = describe_rows(self.table.design, rows, self.rounding, efficient=False)
        return lines | describe_groups(self.membership) | describe_smooths(rows.smooths)

    def preliminary_fit(self) -> PreliminaryFit:
        rows = less_rough_effects(self.equations, self.membership)
        return PreliminaryFit.of(self._with_even_smoothness(rows))

    def model(self) -> BuiltModel:
        rows = self._with_even_smoothness(replace(self.equations, dependence=self.declared))
        posterior = posterior_of(self.method, replace(rows, dependence=INDEPENDENT))
        return model_with_effects(posterior, self.membership)

    def fit(self, request: FitRequest) -> FitResult:
        return fit_groups(self, request)

    def _with_even_smoothness(self, rows: Equations) -> Equations:
        """Choose any smooths' penalties for even noise, since the effects would mislead."""
        return with_smoothness(rows, False, self.method.bend, even=True) if rows.smooths else rows


def _first_draws(result: FitResult, plan: Plan) -> FitResult:
    """The result with only as many draws in each chain as the plan asks for."""
    first = {"draw": slice(plan.draws)}
    groups = {
        name: group.isel(first, missing_dims="ignore") for name, group in result.groups.items()
    }
    ess = result.diagnostics.ess.clip(max=plan.total)
    diagnostics = result.diagnostics._replace(ess=ess, total=plan.total)
    return result._replace(groups=groups, diagnostics=diagnostics)


def _table_warnings(setup: GroupedSetup) -> list[QuantileWarning]:
    """What the groups and clusters show by themselves, whatever the draws."""
    return [
        *too_few_units(replace(setup.equations, dependence=setup.declared)),
        *checks.like_an_instrument(setup.table.rows),
        *checks.within_heaps(setup.heaps),
        *checks.few_groups(setup.equations, setup.membership),
    ]


def impute(setup: GroupedSetup, plan: Plan, rng: np.random.Generator, shown: bool) -> Imputed:
    """Draw the effects many times, and find the classical fit that each draw leaves.

    A term that is related to the random effects gets its group mean as a further column, and the
    imputer is then tuned again.
    """
    membership = setup.membership.by_appearance()[0]
    largest = max(membership.factors, key=lambda factor: factor.groups)
    order = np.argsort(largest.codes, kind="stable")  # A pass over the rows then stays in cache.
    membership = membership.take(order)
    in_order = setup.equations.take(order)
    in_order = replace(in_order, smooths=in_order.smooths.unpenalised())
    term_count = in_order.shape[1]

    related = RelatedMeans(np.zeros((membership.size, 0)))
    with progress(1, shown) as report:
        while True:
            sources = [
                (term, membership.factors[factor].name)
                for term, factor in zip(related.terms, related.factors, strict=True)
            ]
            located = _with_means(in_order, membership, related.values, sources)
            absorbed, sources = group_means(membership, located.basis.Z, located.weights[0])
            rows = _with_means(located, membership, absorbed, sources)
            imputer = Imputer(located, rows, term_count, membership, rng, partial(report, 0))
            extended = related.extended(imputer.completion, imputer.tuned, membership)
            if extended is None:
                break
            related = extended

        # The user's prior meets the combined draws, and so each completed table has a flat one.
        flat_method = replace(setup.method, priors=[Flat()])
        completed = FromRows.of(flat_method, setup.table, imputer.completion.stacked())
        newton = Newton.of(imputer.completion, completed.posterior.likelihood.targets)
        imputations = imputer.run(newton, plan, partial(_rough_excess, newton))
    means = np.hstack([related.values, absorbed])
    return Imputed(completed, newton, imputations, imputer.to_units, means, related)


def _with_means(
    rows: Equations, membership: Membership, means: Array, sources: list[tuple[int, str]]
) -> Equations:
    """The rows with these group means (K, m) as further columns. Each has a term and a factor.

    Each such term's slope then rests on its variation within groups.
    """
    if not sources:
        return rows
    basis = rows.basis
    names = (f"the mean of {basis.terms[term]} by {factor}" for term, factor in sources)
    basis = Basis(np.hstack([basis.X, membership.W @ means]), (*basis.terms, *names))
    return replace(rows, basis=basis, smooths=rows.smooths.padded(len(sources)))


def _rough_excess(newton: Newton, estimates: ImputedEstimates) -> Array | float:
    """Without the part by way of the spread, which a short run can put at many times its size."""
    rows, width = newton.completion.rows, estimates.width
    if not (dependence := rows.dependence):
        return 0.0
    estimates = estimates._replace(width=np.broadcast_to(width.mean(axis=(0, 1)), width.shape))
    return DesignEffect.of(newton, dependence, estimates, copies=1).added(rows.basis.to_beta)


def combine(
    setup: GroupedSetup, imputed: Imputed, within: FitResult, rng: np.random.Generator
) -> FitResult:
    """From the result on the completed rows, to one that allows for the unknown effects."""
    completion, found = imputed.newton.completion, imputed.imputations
    basis, estimates = completion.rows.basis, found.estimates
    to_beta, given = basis.to_beta[: completion.terms], beta_of(within.groups) @ basis.to_gamma.T
    imputation = found.spread_over(len(given))
    bias = estimates.bias(given, completion.effects_per_row)
    scaled = estimates.mean - found.draws.lines[:, 0].mean(axis=0)
    luck = sampling_errors(completion, scaled, found.spread_variances)
    misfit = plainly_biased(imputed.newton, bias)
    allowance = np.where(misfit.any(axis=1)[:, None], bias, bounded(bias, given))
    unknown_skew = skew_errors(completion, estimates)
    plain = estimates.pooled(given, imputation, np.concatenate([[allowance], luck, unknown_skew]))
    flat = plain
    if dependence := completion.rows.dependence:
        flat = DesignEffect.of(imputed.newton, dependence, estimates).applied(plain)
    if imputed.related.terms:
        of_centring = imputed.related.sampling_errors(completion, estimates.mean)
        normals = rng.standard_normal((len(flat), len(of_centring)))
        flat = flat + np.tensordot(normals - normals.mean(axis=0), of_centring, axes=1)

    gamma, rows = under_priors(
        flat, plain, setup.equations, setup.method.priors, imputed.newton, rng
    )
    free = _in_order(gamma, likelihood := imputed.completed.posterior.likelihood)
    forms = None if rows.smooths.shape is None else rows.smooths.shape @ to_beta
    gamma = with_shapes(free, forms, None, basis.Z.T if likelihood.constrained else None)
    assert setup.table.rows.membership is not None
    effects, sds = _effects(setup.table.rows.membership, imputed, plain, gamma, imputation)

    # A few clusters can give a smaller variance than the model's, but never a narrower interval.
    variance = np.maximum((flat @ to_beta.T).var(axis=0), (plain @ to_beta.T).var(axis=0))
    ess, r_hat = estimates.diagnostics(to_beta, variance)
    diagnostics = within.diagnostics._replace(ess=ess.clip(max=len(given)), r_hat=r_hat)
    warnings = within.warnings + not_converged(diagnostics, "imputation", "Ask for more draws=.")
    related = imputed.related.named(setup.equations, setup.membership)
    warnings += checks.related_effects(related, imputed.related.p_value)
    widened = misfit & ((bias @ to_beta.T) ** 2 > checks.NOTABLE_WIDENING * variance)
    warnings += checks.error_shape(setup.equations, widened) + checks.tiny_groups(setup.membership)
    groups = _groups(within.groups, gamma @ to_beta.T, effects.fitted, sds[imputation])
    warnings += contradicted_shapes(rows, free.mean(axis=0) @ to_beta.T, beta_of(groups))
    warnings += units_used_up(rows)

    lines = describe_groups(
        effects.fitted, sds.mean(axis=0), effects.spreads.variations(effects.fitted)
    )
    lines |= describe_smooths(rows.smooths)
    if related:
        added = (f"{', '.join(terms)} in each group of {name}" for name, terms in related.items())
        lines["Means"] = f"added for {'; '.join(added)}"
    settings = f"{len(sds):,} imputations"
    if setup.clustered_by and dependence.df + 1 < ENOUGH_CLUSTERS:
        settings += f", {dependence.df} degrees of freedom"
    intervals = Intervals(
        "pooled over imputations of the group effects", settings, setup.clustered_by
    )
    return FitResult(
        groups, diagnostics, within.sampler, intervals, warnings, effects=effects, details=lines
    )


def _in_order(gamma: Array, likelihood: Likelihood) -> Array:
    """(N, L, p) draws, moved if need be so that their mean is ordered, where levels must be."""
    if not likelihood.constrained:
        return gamma
    if (np.diff(gamma.mean(axis=0), axis=0) @ likelihood.equations.basis.Z >= 0).all():
        return gamma
    frame = Gaussian.of_draws(gamma.reshape(len(gamma), -1))
    return gamma + (likelihood.admissible(frame).mean - frame.mean).reshape(gamma.shape[1:])


def _effects(
    fitted: Membership, imputed: Imputed, plain: Array, gamma: Array, imputation: Array
) -> tuple[Effects, Array]:
    """The effects in the data's units, and the SD of each kind in each imputation. (M, kinds).

    Where a prior or dependence has moved gamma from its `plain` draws, the effects make up for it.
    """
    found, completion = imputed.imputations, imputed.newton.completion
    paired = np.searchsorted(imputation, found.kept)
    before, after = (g[paired] - g[paired].mean(axis=0) + g.mean(axis=0) for g in (plain, gamma))
    draws, moves = found.draws.effects, (after - before).mean(axis=1)
    for draw, move in zip(draws, moves, strict=True):  # They may be large, so they change in place.
        draw -= completion.effects_on_design @ move

    roots, sds = [], []
    parts = completion.membership.by_factor(draws.T), imputed.to_units, _covariances(imputed)
    for own, to_units, covariance in zip(*parts, strict=True):
        for some in np.array_split(own, 100):
            some[:] = to_units @ some
        roots.append(to_units @ matrix_power(covariance.mean(axis=0), 0.5))
        sds.append(np.sqrt((to_units @ covariance * to_units).sum(axis=2)))
    beta, spreads = after @ completion.rows.basis.to_beta.T, _spreads(imputed, moves)
    # What a pooled group's means add to x'b is part of its shift, as it is in an absorbed group.
    related = slice(completion.terms, completion.located)
    for draw, slopes in zip(draws, spreads.location[:, related], strict=True):
        draw += imputed.related.values @ slopes
    beta[..., related] -= spreads.location[:, None, related]
    spreads.location[:, related] = 0

    _, of_effects, of_spreads = fitted.by_appearance()
    for draw, widths in zip(draws, spreads.draws, strict=True):
        draw[:], widths[:] = draw[of_effects], widths[of_spreads]
    spreads = spreads._replace(means=spreads.means[of_effects])
    return Effects(draws, beta, roots, fitted, spreads), np.hstack(sds)


def _covariances(imputed: Imputed) -> list[Array]:
    """Of each factor's effects in each imputation, with any part that its means explain."""
    found, completion = imputed.imputations, imputed.newton.completion
    to_slopes = completion.rows.basis.to_beta[completion.terms : completion.located]
    explained = imputed.related.values @ (to_slopes @ found.draws.lines[:, 0].mean(axis=0))
    shifts, covariances = completion.membership.by_factor(explained), []
    for own, to_units, covariance in zip(shifts, imputed.to_units, found.covariances, strict=True):
        unit_shift = np.linalg.inv(to_units)[:, 0]
        covariances.append(covariance + own[:, 0].var(ddof=1) * np.outer(unit_shift, unit_shift))
    return covariances


def _spreads(imputed: Imputed, moves: Array) -> GroupSpreads:
    """Their centre follows the `moves` (J, p) of gamma."""
    completion, draws = imputed.newton.completion, imputed.imputations.draws
    basis, (location, width) = completion.rows.basis, np.moveaxis(draws.lines, 1, 0)
    widening = width @ basis.to_beta[completion.terms :].T / (width @ basis.Z.mean(axis=1))[:, None]
    return GroupSpreads(
        draws.spreads, (location + moves) @ basis.to_beta.T, imputed.means, widening
    )


def _groups(within: Groups, beta: Array, membership: Membership, sds: Array) -> Groups:
    """The posterior has beta and the effects' SDs. The method's own draws are the unadjusted."""
    raw = sampled_posterior(within).isel(term=slice(beta.shape[-1]))
    kinds = [f"{term}|{factor.name}" for factor in membership.factors for term in factor.terms]
    shape, dims = raw["beta"].shape, ("chain", "draw", "effect")
    posterior = raw.assign(
        beta=raw["beta"].copy(data=beta.reshape(shape)),
        group_sd=xr.DataArray(sds.reshape(*shape[:2], -1), {"effect": kinds}, dims),
    )
    posterior = posterior.assign_attrs(adjustment=IMPUTED)
    return within | {"posterior": posterior, "posterior_unadjusted": raw}
