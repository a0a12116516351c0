"""Wider intervals where the errors are dependent, though the imputation took them as independent.

The effects are imputed from the model `y = x'b + u + s w(x) e`, where a row's groups add the
*shift* u and multiply its error e by the *spread* s, and the *width* w(x) scales the error with the
covariates. Each imputation leaves a *completed* table, which is free of u and s. It would not be
enough to cluster the standard errors of each such table. The effects were drawn given slopes b
whose uncertainty was understated, and that error passes into every table alike.

So each row's influence on the combined estimate is written out. It has three routes: the quantile
fit, the slopes b, and the width w(x). The covariance of the summed influence under the dependence,
less that under the model, is then added to the covariance of the draws.

Gamma means the p coefficients in an orthonormal basis of the design, in which a row's covariates
are z. There are n rows, L quantile levels and N draws, and a flattened gamma has L p entries. A
*factor* is one way to group the rows, such as by school. `Newton` holds the completed tables, their
fit, and its `bread`, which is the inverse Hessian of the check loss.

References
----------
Bell and McCaffrey (2002). Bias reduction in standard errors for linear regression with multi-stage
samples. Survey Methodology 28.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri, stdtrit

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.data.dependence import Contributions, Dependence, sums_by
from pymc_quantile.engine.gaussian import at_least, matrix_power
from pymc_quantile.engine.loss import psi
from pymc_quantile.engine.tables.labels import lies_within
from pymc_quantile.extensions.groups.combining.completion import Newton
from pymc_quantile.extensions.groups.combining.rubin import ImputedEstimates

# In a row's influence on the slopes b, its error is clipped at this many SDs. The imputing model's
# errors have heavy tails, so a row beyond that pulls little harder.
SLOPE_INFLUENCE_CLIP = 1.5
# In a row's influence on the width w(x), its error is clipped at this many SDs. A row beyond that
# says little more about the width.
SPREAD_INFLUENCE_CLIP = 2.5
AVERAGED_TABLES = 4  # The added covariance is the mean over at most this many completed tables.


class Influence(NamedTuple):
    """How each row of one completed table moves the combined estimate of gamma."""

    newton: Newton
    y: Array  # (n,): the completed response
    errors: Array  # (n,): clipped, so that an outlier counts about as it does in the imputing model
    shifts: list[Array]  # (n,) for each factor: what its effects add to each row
    to_slopes: Array  # (p, n): the change in the slopes b when a row's error or shift rises by one
    # (p, p): times a row's z, weight and precision, the linear part of its error's influence on the
    # completed table's fit.
    to_fit: Array
    width_scores: Array  # (n,): the derivative of each row's log likelihood in its width w(x)
    feedback: Array  # (L, p, p): times a row's z and width score, its influence by way of w(x)

    def of_errors(self, block: slice) -> Array:
        """The influence (rows, L p) of the errors in a block of rows.

        It is the influence on the quantile fit, with its linear part replaced by the influence on
        the slopes b, plus the influence by way of the width.
        """
        completion, gamma, bread = self.newton
        rows = completion.rows
        y = self.y[block]
        Z = rows.basis.Z[:, block]
        weights = rows.weights[0, block]
        scores = psi(y - gamma @ Z, rows.tau[:, None]) * weights
        linear = self.to_slopes[:, block] - self.to_fit @ Z * weights * completion.precision[block]
        nonlinear = bread @ Z * scores[:, None] + self.feedback @ (Z * self.width_scores[block])
        return (nonlinear + linear * self.errors[block]).reshape(-1, len(y)).T

    def of_effects(self, factor: int, block: slice) -> Array:
        """The influence (rows, L p) of one factor's effects, which is the same at every level."""
        on_slopes = self.to_slopes[:, block] * self.shifts[factor][block]
        return np.tile(on_slopes.T, len(self.newton.start))

    def of_all(self, factors: list[int], block: slice) -> Array:
        """The influence (rows, L p) of the errors, together with these factors' effects."""
        return self.of_errors(block) + sum(self.of_effects(k, block) for k in factors)


class DesignEffect(NamedTuple):
    """What the dependence between rows adds to the covariance of gamma."""

    excess: Array  # (L p, L p): the added covariance
    df: int  # The degrees of freedom of its estimate.

    @classmethod
    def of(
        cls,
        newton: Newton,
        dependence: Dependence,
        estimates: ImputedEstimates,
        table_count: int = AVERAGED_TABLES,
    ) -> DesignEffect:
        """Estimate the added covariance, as a mean over the first few completed tables."""
        influences = islice(_influences(newton, estimates), table_count)
        excesses = [_excess(influence, dependence) for influence in influences]
        return cls(np.mean(excesses, axis=0), dependence.df)

    def added_variance(self, to_beta: Array) -> Array:
        """Roughly what the dependence adds to the variance of each `beta = to_beta @ gamma`."""
        level_count = len(self.excess) // to_beta.shape[1]
        blocks = _by_level(self.excess, level_count)
        return (to_beta @ blocks * to_beta).sum(axis=2).clip(0)

    def applied(self, gamma: Array) -> Array:
        """Stretch draws (N, L, p) about their mean, so that their covariance gains the excess.

        The covariance has a floor, so that no 95% interval from Student's t ends up narrower than
        the normal one was. The more directions there are, the more that floor adds. So each level
        is then given the covariance that it would have if it had been fitted alone.
        """
        level_count = gamma.shape[1]
        deviations = (gamma - gamma.mean(axis=0)).reshape(len(gamma), -1)
        before = _gram(deviations) / len(gamma)
        after = before + self.excess
        floor = before * (ndtri(0.975) / stdtrit(self.df, 0.975)) ** 2

        joint = at_least(after, floor)
        alone = map(at_least, _by_level(after, level_count), _by_level(floor, level_count))
        joint_to_alone = block_diag(*map(_stretch, _by_level(joint, level_count), alone))
        stretch = joint_to_alone @ _stretch(before, joint)
        return gamma.mean(axis=0) + (deviations @ stretch.T).reshape(gamma.shape)


def _influences(newton: Newton, estimates: ImputedEstimates) -> Iterator[Influence]:
    """The rows' influence in each of the few completed tables whose posterior was sampled."""
    completion = newton.completion
    rows = completion.rows
    basis = rows.basis
    membership = completion.membership
    precision = completion.precision
    weights = rows.weights[0] * precision

    # The slopes b rest on the part of the covariates that the effects do not explain. The design's
    # last columns, which are means in the groups of fixed effects, have no such slopes.
    columns = completion.location_columns
    effects_on_design = completion.effects_on_design[:, :columns]
    within = (basis.Z[:columns] - (membership.W @ effects_on_design).T) * weights
    to_slopes = np.zeros(basis.Z.shape)
    to_slopes[:columns] = np.linalg.solve(within @ basis.Z[:columns].T, within)

    # A change in those slopes is divided by the groups' spreads before it reaches completed errors.
    density = rows.weights[0] * np.sqrt(precision)
    slopes_to_fit = np.linalg.solve(basis.gram(density * completion.spreads), basis.gram(density))
    to_fit = slopes_to_fit @ np.linalg.inv(basis.gram(weights))

    width = completion.error_sds
    width *= np.mean(estimates.width @ basis.Z.mean(axis=1)) / width.mean()
    # The imputing model's weights sum to the effective number of rows.
    counts = rows.weights[0] * rows.weights[0].sum() / (rows.weights[0] @ rows.weights[0])
    for effects, y in zip(completion.copy_effects, completion.copy_responses, strict=True):
        scaled = completion.scaled_errors(y)
        clipped = scaled.clip(-SLOPE_INFLUENCE_CLIP, SLOPE_INFLUENCE_CLIP)
        unclipped_share = np.mean(np.abs(clipped) < SLOPE_INFLUENCE_CLIP)
        errors = (clipped - clipped.mean()) / unclipped_share / np.sqrt(precision)
        effects_by_factor = zip(membership.factors, membership.by_factor(effects), strict=True)
        shifts = [
            (factor.values * group_effects[factor.codes]).sum(axis=1)
            for factor, group_effects in effects_by_factor
        ]
        width_scores = counts * _score_of_scale(scaled) / width
        yield Influence(
            newton, y, errors, shifts, to_slopes, to_fit, width_scores, estimates.feedback
        )


def _score_of_scale(errors: Array) -> Array:
    """Approximately, the derivative of each standardised error's log likelihood in its log scale.

    The errors' density is not at hand, so this is the regression of that derivative on the clipped
    squared errors. Their covariance is twice the mean of the squares that are not clipped, where a
    clipped one counts as zero.
    """
    squares = errors.clip(-SPREAD_INFLUENCE_CLIP, SPREAD_INFLUENCE_CLIP) ** 2
    mean_unclipped = np.mean(squares * (squares < SPREAD_INFLUENCE_CLIP**2))
    return (squares - squares.mean()) * 2 * mean_unclipped / squares.var()


def _excess(influence: Influence, dependence: Dependence) -> Array:
    """The covariance of the summed influence under the dependence, less that under the model.

    Random effects count only if each of their groups lies within one cluster. An effect whose rows
    span several clusters is one independent draw under both views, and so cancels.
    """
    blocks = row_blocks(len(influence.y), 4096)
    under_model = np.sum([_gram(influence.of_errors(block)) for block in blocks], axis=0)
    of_crossing_effects = np.zeros(under_model.shape)
    nested_factors = []
    for k, factor in enumerate(influence.newton.completion.membership.factors):
        if factor.absorbed:
            continue
        of_effects = _gram(sums_by(factor.codes, partial(influence.of_effects, k)))
        if any(lies_within(factor.codes, codes) for codes in dependence.ways):
            under_model += of_effects
            nested_factors.append(k)
        else:
            of_crossing_effects += of_effects
    total = under_model + of_crossing_effects
    contributions = _corrected_for_leverage(influence, nested_factors, dependence, total)
    return dependence.covariance(contributions) - under_model


def _corrected_for_leverage(
    influence: Influence, nested_factors: list[int], dependence: Dependence, under_model: Array
) -> Contributions:
    """The rows' influence as a function of a block, with each cluster's sum S raised by H S / 2.

    A cluster draws the fit toward itself, and so shrinks its residuals, by its leverage H. That is
    its share of the covariance `under_model`. To first order, this correction is the CR2 of Bell
    and McCaffrey (2002).
    """
    shape = influence.newton.start.shape
    uncorrected = partial(influence.of_all, nested_factors)
    inverse = block_diag(*np.linalg.pinv(_by_level(under_model, shape[0]), hermitian=True))
    ways = dependence.clusters
    scaled_sums = [sums_by(codes, uncorrected) @ inverse / (2 * len(ways)) for codes in ways]

    def contributions(block: slice) -> Array:
        corrected = uncorrected(block)
        of_errors = influence.of_errors(block).reshape(-1, *shape)
        for codes, sums in zip(ways, scaled_sums, strict=True):
            multiple = np.einsum("ijk,ijk->ij", of_errors, sums[codes[block]].reshape(-1, *shape))
            corrected += (of_errors * multiple[..., None]).reshape(corrected.shape)
        return corrected

    return contributions


def _stretch(before: Array, after: Array) -> Array:
    """The linear map T that turns one covariance into another: `T before T' = after`.

    Of all such maps, it is the one that is symmetric in coordinates where `before` is the identity.
    """
    least_eigenvalue = 1e-14 * np.trace(before)
    root = matrix_power(before, 0.5, least_eigenvalue)
    inverse_root = matrix_power(before, -0.5, least_eigenvalue)
    return root @ matrix_power(inverse_root @ after @ inverse_root, 0.5) @ inverse_root


def _by_level(covariance: Array, level_count: int) -> Array:
    """The diagonal blocks (L, p, p) of a covariance (L p, L p), one for each quantile level."""
    term_count = len(covariance) // level_count
    blocks = covariance.reshape(level_count, term_count, level_count, term_count)
    return np.einsum("jkjl->jkl", blocks)


def _gram(values: Array) -> Array:
    """The sum of the outer products of the rows of `values`."""
    return values.T @ values
