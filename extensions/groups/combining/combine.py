"""The last step of a fit with group effects: one posterior, from all of the imputations.

The effects were imputed from the model `y = x'b + u + s w(x) e`, where a row's groups add the
*shift* u and multiply its error e by the *spread* s, and the *width* w(x) scales the error with the
covariates. The user's quantile regression was then sampled on a few *completed* tables, which are
free of those effects. Its draws treat the effects as known, and `combine` adds the uncertainty that
they leave out.

Gamma means the p coefficients in an orthonormal basis of the design. That design has the formula's
terms, and then any group means of the covariates. Draws have the shape (N, L, p), for L quantile
levels. There are M imputations of the K effects, of which a group has q, and the fit retains J of
the imputations.

A *factor* is one way to group the rows, such as by school, and a `Membership` holds each row's
group under every factor. A covariate's group means are *related* means if they were added because
it is correlated with the random effects. An *allowance* is variance added for an error that Rubin's
rules do not count.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from pymc_quantile.adjustments.checks.convergence import Diagnostics, not_converged
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.constraints import with_shapes
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import Gaussian, matrix_power
from pymc_quantile.engine.stack import InferenceGroups, draws_of, sampled_posterior
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.extensions.groups import checks
from pymc_quantile.extensions.groups.combining.allowances import (
    skew_errors,
    spread_sampling_errors,
)
from pymc_quantile.extensions.groups.combining.censoring import ShownShares
from pymc_quantile.extensions.groups.combining.completion import Completion, Newton
from pymc_quantile.extensions.groups.combining.design_effect import DesignEffect
from pymc_quantile.extensions.groups.combining.prior import steadied, under_priors, with_pymc_prior
from pymc_quantile.extensions.groups.combining.related import RelatedMeans
from pymc_quantile.extensions.groups.combining.uneven_censoring import uneven_censoring_errors
from pymc_quantile.extensions.groups.effects import Effects
from pymc_quantile.extensions.groups.imputing.imputer import Imputations
from pymc_quantile.extensions.groups.least_squares import less_shifts
from pymc_quantile.extensions.groups.membership import ENOUGH_CLUSTERS, Membership
from pymc_quantile.extensions.groups.questions import describe_groups
from pymc_quantile.extensions.groups.spreads import GroupSpreads
from pymc_quantile.extensions.groups.unbounded import unbounded_effects
from pymc_quantile.extensions.smooths.checks import cluster_df_used_up, contradicted_shapes
from pymc_quantile.fitting.posterior import FromRows
from pymc_quantile.fitting.sampling import beta_of
from pymc_quantile.fitting.setup import FitResult
from pymc_quantile.models.contract.likelihood import Likelihood
from pymc_quantile.models.contract.record import IMPUTED
from pymc_quantile.reporting.report import Intervals, describe_smooths
from pymc_quantile.samplers import blocks
from pymc_quantile.samplers.plan import Plan

if TYPE_CHECKING:
    from pymc_quantile.extensions.groups.fitting import GroupedSetup

# The user is told of a bias whose square is over this share of a coefficient's variance. The
# allowance for such a bias makes the interval about 1.6 times as wide.
NOTABLE_BIAS_SHARE = 0.6


class Imputed(NamedTuple):
    """Everything that the imputation of the effects hands on to the later steps of the fit."""

    completed: FromRows  # The posterior on a few completed tables, under a flat prior.
    newton: Newton  # It fits any other completed table in one step.
    imputations: Imputations
    to_units: list[Array]  # (q, q) for each factor: from standardised effects to the data's units
    means: Array  # (K, m): the covariates' group means, which are the design's last m columns
    related: RelatedMeans  # The first of those means, which are in the groups of random effects.
    shown: ShownShares | None  # How much of each level the censoring leaves, if there is any.

    @property
    def completion(self) -> Completion:
        """The rows, from which each imputation's table is completed."""
        return self.newton.completion

    @property
    def to_beta(self) -> Array:
        """The matrix (terms, p) that takes gamma to the coefficients of the formula's terms."""
        return self.completion.rows.basis.to_beta[: self.completion.term_count]

    @property
    def is_hidden(self) -> Array:
        """A mask (L, terms) of the formula's coefficients that censoring leaves unidentified."""
        is_hidden = self.shown.is_hidden if self.shown else np.zeros(self.newton.start.shape, bool)
        return is_hidden[:, : self.completion.term_count]


class CombinedDraws(NamedTuple):
    """The draws of gamma that Rubin's rules give, before any dependence or prior is allowed for."""

    gamma: Array  # (N, L, p)
    imputation: Array  # (N,): the imputation that each draw is paired with
    biases: Array  # (2, L, p): how far a wrong imputing model may have moved gamma
    # (k, L, p): how far gamma may be biased by censoring along a slope that differs between groups
    censoring_biases: Array


def combine(
    setup: GroupedSetup, imputed: Imputed, within: FitResult, plan: Plan, rng: np.random.Generator
) -> FitResult:
    """Turn the result `within` the completed tables into one that allows for unknown effects."""
    to_beta = imputed.to_beta
    combined = _by_rubins_rules(imputed, within)
    if_independent = _with_censoring_errors(imputed, combined.gamma, within, rng)
    flat = _with_dependence(imputed, if_independent)
    flat = _with_centring_error(imputed, flat, rng)
    unconstrained, rows = under_priors(
        flat, if_independent, setup.equations, setup.method.priors, imputed.newton, rng
    )
    unconstrained = _with_ordered_mean(unconstrained, imputed.completed.posterior.likelihood)
    gamma = _with_shape_constraints(imputed, rows, unconstrained)
    sample = None
    if prior := setup.prior.model:
        to_all_beta = np.kron(np.eye(len(rows.tau)), to_beta)
        to_prior = prior.selection(rows.basis.terms) @ to_all_beta
        is_moved = rows.smooths or setup.prior.chosen
        model_based = if_independent - if_independent.mean(axis=0) + gamma.mean(axis=0)
        steady = gamma if is_moved else steadied(gamma, model_based)
        sample = with_pymc_prior(
            gamma, steady, prior, to_prior, replace(plan, view=to_all_beta), rng
        )
        gamma = sample.gamma.reshape(gamma.shape)

    effects, sds = _effects(setup.table.rows, imputed, combined, gamma)
    groups = _arviz_groups(
        within.groups, gamma @ to_beta.T, effects.fitted, sds[combined.imputation]
    )

    if sample:
        groups = groups | {"posterior": sample.variables.added_to(groups["posterior"])}

    # A few clusters can give a smaller variance than the model does, but never a narrower interval.
    variance = np.maximum((flat @ to_beta.T).var(axis=0), (if_independent @ to_beta.T).var(axis=0))
    diagnostics = _diagnostics(imputed, within, variance, len(combined.gamma))
    related = imputed.related.named(setup.equations, setup.membership)
    warnings = [
        *within.warnings,
        *_unidentified(setup.membership, rows, imputed, effects, groups),
        *not_converged(diagnostics, "imputation", "Ask for more draws=."),
        *(not_converged(sample.diagnostics, blocks.NAME, "Ask for more draws=.") if sample else ()),
        *checks.related_effects(related, imputed.related.p_value),
        *checks.error_shape(setup.equations, _notably_biased(imputed, combined.biases, variance)),
        *checks.uneven_censoring(
            setup.equations, _notably_biased(imputed, combined.censoring_biases, variance)
        ),
        *checks.tiny_groups(setup.membership),
        *contradicted_shapes(rows, unconstrained.mean(axis=0) @ to_beta.T, beta_of(groups)),
        *cluster_df_used_up(rows),
    ]

    details = _header_lines(effects, sds, rows, related)
    intervals = _intervals(setup, imputed, len(sds))
    return FitResult(
        groups, diagnostics, within.sampler, intervals, warnings, effects=effects, details=details
    )


# The draws of the coefficients.


def _by_rubins_rules(imputed: Imputed, within: FitResult) -> CombinedDraws:
    """Add the variance between imputations, and allowances for what the imputing model misses."""
    completion = imputed.completion
    imputations = imputed.imputations
    estimates = imputations.estimates
    within_gamma = beta_of(within.groups) @ completion.rows.basis.to_gamma.T
    imputation = imputations.assigned_to(len(within_gamma))

    biases = estimates.biases(within_gamma, completion.effects_per_row)

    # A group's spread multiplies the distance of each quantile from the location x'b.
    location = imputations.draws.lines[:, 0].mean(axis=0)
    spread_errors = spread_sampling_errors(
        completion, estimates.mean - location, imputations.spread_variances
    )
    censoring_biases = uneven_censoring_errors(completion)
    errors = np.concatenate(
        [biases, censoring_biases, spread_errors, skew_errors(completion, estimates)]
    )
    gamma = estimates.combined(within_gamma, imputation, errors)
    if imputed.shown:
        gamma += imputed.shown.step(estimates.gap)
    return CombinedDraws(gamma, imputation, biases, censoring_biases)


def _with_censoring_errors(
    imputed: Imputed, gamma: Array, within: FitResult, rng: np.random.Generator
) -> Array:
    """Widen the draws for the rows in which any censoring hides a level."""
    if not imputed.shown:
        return gamma
    within_gamma = beta_of(within.groups) @ imputed.completion.rows.basis.to_gamma.T
    return gamma + imputed.shown.step_errors(within_gamma, rng)


def _with_dependence(imputed: Imputed, gamma: Array) -> Array:
    """Widen the draws for any clusters, time or survey design, which the imputation ignored."""
    dependence = imputed.completion.rows.dependence
    if not dependence:
        return gamma
    estimates = imputed.imputations.estimates
    if imputed.shown:
        return imputed.shown.design_effect(imputed.newton, estimates).applied(gamma)
    return DesignEffect.of(imputed.newton, dependence, estimates).applied(gamma)


def _with_centring_error(imputed: Imputed, gamma: Array, rng: np.random.Generator) -> Array:
    """Add to the intercept the sampling error of the average on which group means are centred."""
    if not imputed.related.terms:
        return gamma
    errors = imputed.related.centring_errors(imputed.completion, imputed.imputations.estimates.mean)
    normals = rng.standard_normal((len(gamma), len(errors)))
    return gamma + np.tensordot(normals - normals.mean(axis=0), errors, axes=1)


def _with_ordered_mean(gamma: Array, likelihood: Likelihood) -> Array:
    """Shift all of the draws, if their mean has quantiles that cross and the model forbids that."""
    if not likelihood.constrained:
        return gamma
    if (np.diff(gamma.mean(axis=0), axis=0) @ likelihood.equations.basis.Z >= 0).all():
        return gamma
    normal = Gaussian.of_draws(gamma.reshape(len(gamma), -1))
    shift = likelihood.admissible(normal).mean - normal.mean
    return gamma + shift.reshape(gamma.shape[1:])


def _with_shape_constraints(imputed: Imputed, rows: Equations, gamma: Array) -> Array:
    """Move the draws so that their mean has any shape, such as rising, that a smooth was given."""
    shape = rows.smooths.shape
    constraints = None if shape is None else shape @ imputed.to_beta
    must_not_cross = imputed.completed.posterior.likelihood.constrained
    ordered_at = imputed.completion.rows.basis.Z.T if must_not_cross else None
    return with_shapes(gamma, constraints, None, ordered_at)


# The draws of the effects. They may be large, so these steps change them in place.


def _effects(
    rows: Data, imputed: Imputed, combined: CombinedDraws, gamma: Array
) -> tuple[Effects, Array]:
    """The retained effects in the data's units, each paired with one of the final draws of gamma.

    Also returns the SD of each factor's effects on each of its terms, with a row for each of the M
    imputations. The `rows` and their groups are in the table's order.
    """
    membership = rows.membership
    assert membership is not None
    completion = imputed.completion
    draws = imputed.imputations.draws.effects
    paired = np.searchsorted(combined.imputation, imputed.imputations.retained)
    before = _recentred_subset(combined.gamma, paired)
    after = _recentred_subset(gamma, paired)

    # Where a prior or dependence has moved gamma, the effects make up for it.
    moves = (after - before).mean(axis=1)
    for draw, move in zip(draws, moves, strict=True):
        draw -= completion.effects_on_design @ move
    for by_group, to_units in zip(
        completion.membership.by_factor(draws.T), imputed.to_units, strict=True
    ):
        for chunk in np.array_split(by_group, 100):
            chunk[:] = to_units @ chunk

    beta = after @ completion.rows.basis.to_beta.T
    spreads = _spreads(imputed, moves)
    _move_related_means_into_shifts(imputed, draws, beta, spreads.location)

    # The imputation numbered the groups in the order of their appearance, which is now undone.
    _, effect_positions, spread_positions = membership.by_appearance()
    for draw, spread_draw in zip(draws, spreads.draws, strict=True):
        draw[:] = draw[effect_positions]
        spread_draw[:] = spread_draw[spread_positions]
    spreads = spreads._replace(means=spreads.means[effect_positions])

    roots, sds = _roots_and_sds(imputed)
    unbounded = unbounded_effects(rows, membership)
    return Effects(draws, beta, roots, membership, spreads, unbounded), sds


def _recentred_subset(draws: Array, subset: Array) -> Array:
    """A subset of the draws, shifted to have the mean of all of them."""
    return draws[subset] - draws[subset].mean(axis=0) + draws.mean(axis=0)


def _spreads(imputed: Imputed, moves: Array) -> GroupSpreads:
    """The retained draws of the groups' spreads, and of the location x'b about which they act.

    The location follows the `moves` (J, p) by which a prior or dependence has changed gamma.
    """
    basis = imputed.completion.rows.basis
    draws = imputed.imputations.draws
    location = draws.lines[:, 0]
    width = draws.lines[:, 1]
    width_on_means = width @ basis.to_beta[imputed.completion.term_count :].T
    mean_width = width @ basis.Z.mean(axis=1)
    return GroupSpreads(
        draws=draws.spreads,
        location=(location + moves) @ basis.to_beta.T,
        means=imputed.means,
        widening=width_on_means / mean_width[:, None],
    )


def _move_related_means_into_shifts(
    imputed: Imputed, effects: Array, beta: Array, location: Array
) -> None:
    """Count what a group's means add to x'b as part of its random effect, as a fixed effect does.

    This changes the `effects` (J, K), `beta` (J, L, p) and b, the `location` (J, p), in place. No
    group's quantiles change.
    """
    related = slice(imputed.completion.term_count, imputed.completion.location_columns)
    for draw, slopes in zip(effects, location[:, related], strict=True):
        draw += imputed.related.values @ slopes
    beta[..., related] -= location[:, None, related]
    location[:, related] = 0


def _roots_and_sds(imputed: Imputed) -> tuple[list[Array], Array]:
    """How the effects vary between groups, in the data's units.

    Returns a root (q, q) of each factor's mean covariance, and each imputation's SDs of all the
    factors' effects side by side. Both include the part of the shifts that group means explain.
    """
    completion = imputed.completion
    imputations = imputed.imputations
    to_slopes = completion.rows.basis.to_beta[completion.term_count : completion.location_columns]
    slopes_of_means = to_slopes @ imputations.draws.lines[:, 0].mean(axis=0)
    explained_by_factor = completion.membership.by_factor(imputed.related.values @ slopes_of_means)

    roots = []
    sds = []
    for explained, to_units, unexplained in zip(
        explained_by_factor, imputed.to_units, imputations.covariances, strict=True
    ):
        unit_shift = np.linalg.inv(to_units)[:, 0]  # A shift of one, as standardised effects.
        covariance = unexplained + explained[:, 0].var(ddof=1) * np.outer(unit_shift, unit_shift)
        roots.append(to_units @ matrix_power(covariance.mean(axis=0), 0.5))
        sds.append(np.sqrt((to_units @ covariance * to_units).sum(axis=2)))
    return roots, np.hstack(sds)


# What the fit reports.


def _arviz_groups(
    within: InferenceGroups, beta: Array, membership: Membership, sds: Array
) -> InferenceGroups:
    """ArviZ's groups, whose posterior has the combined draws of beta and of the effects' SDs.

    The draws `within` the completed tables are stored beside it, as the unadjusted posterior.
    """
    unadjusted = sampled_posterior(within).isel(term=slice(beta.shape[-1]))
    shape = unadjusted["beta"].shape
    names = [f"{term}|{factor.name}" for factor in membership.factors for term in factor.terms]
    sds_by_chain = sds.reshape(*shape[:2], -1)
    posterior = unadjusted.assign(
        beta=unadjusted["beta"].copy(data=beta.reshape(shape)),
        group_sd=xr.DataArray(sds_by_chain, {"effect": names}, ("chain", "draw", "effect")),
    )
    posterior = posterior.assign_attrs(adjustment=IMPUTED)
    return within | {"posterior": posterior, "posterior_unadjusted": unadjusted}


def _diagnostics(
    imputed: Imputed, within: FitResult, variance: Array, draw_count: int
) -> Diagnostics:
    """The imputations' effective sample sizes and R-hats, for coefficients of this variance.

    A coefficient that censoring leaves open may mix very slowly. It counts as converged, since it
    is either withheld or else decided by a smooth's penalty.
    """
    if imputed.shown:
        variance = np.where(imputed.shown.is_open[:, : variance.shape[1]], np.inf, variance)
    ess, r_hat = imputed.imputations.estimates.diagnostics(imputed.to_beta, variance)
    return within.diagnostics._replace(ess=ess.clip(max=draw_count), r_hat=r_hat)


def _unidentified(
    membership: Membership,
    rows: Equations,
    imputed: Imputed,
    effects: Effects,
    groups: InferenceGroups,
) -> list[QuantileWarning]:
    """The warnings about any levels and terms that the censoring of these rows hides.

    The rows' shifts are taken as known. So the checks get draws with the spread that they have in
    a completed table, since the rest of the intercept's error would be offset by the shifts'.
    """
    if not imputed.shown:
        return []
    shifts = membership.W @ effects.draws.mean(axis=0)
    within = draws_of(sampled_posterior(groups), "beta")
    beta = within - within.mean(axis=0) + beta_of(groups).mean(axis=0)
    return checks.hidden_by_censoring(less_shifts(rows, shifts), beta, imputed.is_hidden)


def _notably_biased(imputed: Imputed, biases: Array, variance: Array) -> Array:
    """Which coefficients (L, terms) owe much of their `variance` to these biases (k, L, p)."""
    is_notable = np.square(biases @ imputed.to_beta.T).sum(axis=0) > NOTABLE_BIAS_SHARE * variance
    completion = imputed.completion
    if completion.membership.absorbs:  # Beside fixed effects, the intercept is only a convention.
        is_notable &= ~completion.rows.basis.constant[: completion.term_count]
    return is_notable & ~imputed.is_hidden


def _header_lines(
    effects: Effects, sds: Array, rows: Equations, related: dict[str, list[str]]
) -> dict[str, str]:
    """The lines of the printed fit that describe its groups, smooths and added group means."""
    variations = effects.spreads.variations(effects.fitted)
    lines = describe_groups(effects.fitted, sds.mean(axis=0), variations)
    lines |= describe_smooths(rows.smooths)
    if related:
        added = (f"{', '.join(terms)} in each group of {name}" for name, terms in related.items())
        lines["Means"] = f"added for {'; '.join(added)}"
    return lines


def _intervals(setup: GroupedSetup, imputed: Imputed, imputation_count: int) -> Intervals:
    """The printed account of the intervals, with their degrees of freedom if those are few."""
    dependence = imputed.completion.rows.dependence
    settings = f"{imputation_count:,} imputations"
    if setup.clustered_by and dependence.df + 1 < ENOUGH_CLUSTERS:
        settings += f", {dependence.df} degrees of freedom"
    return Intervals("pooled over imputations of the group effects", settings, setup.clustered_by)
