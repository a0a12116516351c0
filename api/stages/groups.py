"""The stages that group effects add, around the sampling of any method.

rows in groups -> impute -> completed rows -> the method's result -> pool -> result, effects
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_quantile.adjustments.checks.assumptions import contradicted_shapes
from pymc_quantile.adjustments.checks.convergence import Diagnostics, not_converged
from pymc_quantile.adjustments.checks.dependence import too_few_units
from pymc_quantile.adjustments.pooling import checks
from pymc_quantile.adjustments.pooling.completion import Newton
from pymc_quantile.adjustments.pooling.design_effect import DesignEffect
from pymc_quantile.adjustments.pooling.heaps import Heap, heaps_in, require_small
from pymc_quantile.adjustments.pooling.prior import under_priors
from pymc_quantile.adjustments.pooling.related import RelatedMeans
from pymc_quantile.adjustments.pooling.rubin import Estimates, bounded
from pymc_quantile.adjustments.pooling.shape import plainly_biased, skew_errors
from pymc_quantile.adjustments.pooling.spreads import sampling_errors
from pymc_quantile.adjustments.sandwich.shapes import with_shapes
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.data.clustering import clusters_of, default_clusters
from pymc_quantile.engine.data.dependence import INDEPENDENT, Dependence
from pymc_quantile.engine.data.identification import identified, require_long_groups
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.data.rounding import Rounding
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import Gaussian, matrix_power
from pymc_quantile.engine.groups.means import group_means
from pymc_quantile.engine.groups.membership import ENOUGH_CLUSTERS, Membership
from pymc_quantile.engine.progress import progress
from pymc_quantile.engine.reduction.source import InMemory
from pymc_quantile.engine.stack import Groups, sampled_posterior
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.models.contract.likelihood import Likelihood
from pymc_quantile.models.contract.posterior import Posterior
from pymc_quantile.models.contract.record import IMPUTED, Record
from pymc_quantile.models.priors.families import AppliedPrior, Flat, apply_priors
from pymc_quantile.models.smooths.checks import units_used_up
from pymc_quantile.models.smooths.smoothness import with_smoothness
from pymc_quantile.results.effects import Effects
from pymc_quantile.results.layout import FittedRows
from pymc_quantile.results.report import Intervals, describe_groups, describe_rows, describe_smooths
from pymc_quantile.results.spreads import Spreads
from pymc_quantile.samplers.effects.imputer import Imputations, Imputer
from pymc_quantile.samplers.plan import Plan
from pymc_quantile.stages.method import Method
from pymc_quantile.stages.model import BuiltModel, usual_effects
from pymc_quantile.stages.path import Result, Sampling, Setup, posterior_of
from pymc_quantile.stages.sampling import beta_of
from pymc_quantile.stages.table import InMemoryTable, Table


class Imputed(NamedTuple):
    completed: Setup  # On a few copies of the rows less their groups, and with a flat prior.
    newton: Newton
    imputations: Imputations
    to_units: list[Array]  # (q, q): from the completion's effects to the data's, for each factor
    means: Array  # (K, m): the terms' group means, which the completed rows have too
    related: RelatedMeans  # The first of those, which are in pooled groups.


@dataclass(frozen=True, eq=False)
class Grouped(Setup):
    """Rows whose y still holds the effects. Their `posterior` serves only `template.model`."""

    in_memory: Equations  # With the dependence that was declared, or else that within groups.
    membership: Membership
    declared: Dependence
    clustered_by: tuple[str, ...]  # The factors that are the clusters, if none were declared.
    heaps: list[Heap]

    cannot_sample_model = "fit() imputes the group effects"

    @classmethod
    def of(cls, method: Method, table: Table, rounding: Rounding | None, data: Data) -> Grouped:
        data = data.one_row_each()
        membership = identified(data)
        require_long_groups(data, table.design.formula, table.tally.used)
        assert isinstance(table, InMemoryTable)
        recorded = table.rows.y.repeat(table.rows.frequency.astype(int))
        heaps = heaps_in(recorded, data, table.tau)
        require_small(heaps, data)
        factors = [] if data.dependence else default_clusters(data)
        dependence = data.dependence or clusters_of(factors, data.weights[0])
        rows = replace(Equations.of(data, table.tau), dependence=dependence)
        names = tuple(factor.name for factor in factors)
        return cls(
            method, table, rounding, InMemory(rows), rows, membership, data.dependence, names, heaps
        )

    @cached_property
    def posterior(self) -> Posterior:
        rows = replace(self.in_memory, dependence=self.declared)
        if rows.smooths:  # The effects would be taken for uneven noise.
            rows = with_smoothness(rows, False, self.method.bend, even=True)
        return posterior_of(self.method, replace(rows, dependence=INDEPENDENT))

    @property
    def equations(self) -> Equations:
        return self.in_memory

    @cached_property
    def prior(self) -> AppliedPrior:
        return apply_priors(self.method.priors, self.in_memory, np.eye(len(self.table.tau))[None])

    @property
    def size(self) -> int:
        return math.prod(self.in_memory.shape)

    @property
    def details(self) -> dict[str, str]:
        rows = replace(self.in_memory, dependence=self.declared)
        lines = describe_rows(self.table.design, rows, self.rounding, False)
        return lines | describe_groups(self.membership) | describe_smooths(rows.smooths)

    def model(self) -> BuiltModel:
        return BuiltModel.of(self.posterior, partial(usual_effects, self.membership))

    def run(self, sample: Sampling, plan: Plan, rng: np.random.Generator, shown: bool) -> Result:
        imputed = impute(self, plan, rng, shown)
        # The group means add coefficients, whose covariance may take more draws than were asked.
        needed = 2 * imputed.newton.start.size // plan.chains + 1
        within = sample(imputed.completed, replace(plan, draws=max(plan.draws, needed)))
        found, asked = pool(self, imputed, within, rng), {"draw": slice(plan.draws)}
        groups = {k: own.isel(asked, missing_dims="ignore") for k, own in found.groups.items()}
        ess, r_hat, _, pareto_k = found.diagnostics
        diagnostics = Diagnostics(ess.clip(max=plan.total), r_hat, plan.total, pareto_k)
        return found._replace(groups=groups, diagnostics=diagnostics)

    def kept(self, as_built: bool) -> tuple[FittedRows, None]:
        rows = Equations.of(self.data, self.table.tau)
        return FittedRows(
            Record(self.method.kind.name, rows, sampled_offset=True), self.table.labels
        ), None

    def under_prior(self, groups: Groups) -> Array:
        return beta_of(groups)

    def warnings(self, result: Result) -> list[QuantileWarning]:
        found = too_few_units(replace(self.in_memory, dependence=self.declared))
        found += checks.like_an_instrument(self.data) + checks.within_heaps(self.heaps)
        return found + checks.few_groups(self.in_memory, self.membership)

    @property
    def data(self) -> Data:
        """As the table has them, with no counted row written out."""
        assert isinstance(self.table, InMemoryTable)
        return self.table.rows


def impute(setup: Grouped, plan: Plan, rng: np.random.Generator, shown: bool) -> Imputed:
    """Draw the effects, and find the fit that each draw leaves."""
    method, membership = replace(setup.method, priors=[Flat()]), setup.membership.by_appearance()[0]
    largest = max(membership.factors, key=lambda factor: factor.groups)
    order = np.argsort(largest.codes, kind="stable")  # A pass then stays in cache.
    in_order, membership = setup.in_memory.take(order), membership.take(order)
    in_order = replace(in_order, smooths=in_order.smooths.unpenalised())
    related, terms = RelatedMeans(np.zeros((membership.size, 0))), in_order.shape[1]
    with progress(1, shown) as report:
        while True:
            sources = [
                (term, membership.factors[factor].name)
                for term, factor in zip(related.terms, related.factors, strict=True)
            ]
            located = _with_means(in_order, membership, related.values, sources)
            absorbed, sources = group_means(membership, located.basis.Z, located.weights[0])
            rows = _with_means(located, membership, absorbed, sources)
            imputer = Imputer(located, rows, terms, membership, rng, partial(report, 0))
            extended = related.extended(imputer.completion, imputer.tuned, membership)
            if extended is None:
                break
            related = extended
        stacked = imputer.completion.stacked()
        completed = Setup(method, setup.table, None, InMemory(stacked), stacked)
        newton = Newton.of(imputer.completion, completed.equations)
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


def _rough_excess(newton: Newton, estimates: Estimates) -> Array | float:
    """Without the part by way of the spread, which a short run can put at many times its size."""
    rows, width = newton.completion.rows, estimates.width
    if not (dependence := rows.dependence):
        return 0.0
    estimates = estimates._replace(width=np.broadcast_to(width.mean(axis=(0, 1)), width.shape))
    return DesignEffect.of(newton, dependence, estimates, copies=1).added(rows.basis.to_beta)


def pool(setup: Grouped, imputed: Imputed, within: Result, rng: np.random.Generator) -> Result:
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
    assert setup.data.membership is not None
    effects, sds = _effects(setup.data.membership, imputed, plain, gamma, imputation)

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
    return Result(groups, diagnostics, within.sampler, intervals, warnings, effects, lines)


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


def _spreads(imputed: Imputed, moves: Array) -> Spreads:
    """Their centre follows the `moves` (J, p) of gamma."""
    completion, draws = imputed.newton.completion, imputed.imputations.draws
    basis, (location, width) = completion.rows.basis, np.moveaxis(draws.lines, 1, 0)
    widening = width @ basis.to_beta[completion.terms :].T / (width @ basis.Z.mean(axis=1))[:, None]
    return Spreads(draws.spreads, (location + moves) @ basis.to_beta.T, imputed.means, widening)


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
