"""Wider intervals where the errors are dependent, though the imputation took them not to be.

Clustering each completed table would not do. The effects were drawn given slopes whose own
uncertainty was understated, and that passes into every table alike. So each row's influence on the
pooled estimate is written out, by way of the quantile fit, those slopes, and the line w(x) of the
spread. Its sum's covariance with the dependence, less that without, is added to the draws' own.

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

SLOPE_INFLUENCE_CLIP = (
    1.5  # In SDs of an error. The mixture lets a row beyond it pull little harder.
)
SPREAD_INFLUENCE_CLIP = 2.5  # In SDs of an error. A row beyond it says little more of the spread.
COPIES = 4  # Completed tables to average over.


class Influence(NamedTuple):
    """How each row of one completed table moves the flattened gamma."""

    newton: Newton
    y: Array  # (n,)
    errors: Array  # (n,): bounded, so that a wild row counts as it does in the mixture
    shifts: list[Array]  # (n,): each factor's effect
    to_slopes: Array  # (p, n): the influence of a unit of either on the imputation's slopes
    to_fit: Array  # (p, p): times the row's z, weight and precision, that on the completed table's
    of_width: Array  # (n,): the log likelihood's derivative in the row's w(x)
    feedback: Array  # (L, p, p): times that and the row's z, the influence by way of w

    def of_errors(self, some: slice) -> Array:
        """The quantile fit's own, less its linear part, which the slopes' replaces."""
        (completion, gamma, bread), y = self.newton, self.y[some]
        rows = completion.rows
        Z, weights = rows.basis.Z[:, some], rows.weights[0, some]
        scores = psi(y - gamma @ Z, rows.tau[:, None]) * weights
        linear = self.to_slopes[:, some] - self.to_fit @ Z * weights * completion.precision[some]
        found = bread @ Z * scores[:, None] + self.feedback @ (Z * self.of_width[some])
        return (found + linear * self.errors[some]).reshape(-1, len(y)).T

    def of_effects(self, factor: int, some: slice) -> Array:
        found = self.to_slopes[:, some] * self.shifts[factor][some]
        return np.tile(found.T, len(self.newton.start))

    def of_all(self, factors: list[int], some: slice) -> Array:
        """Of the errors, and of the effects of these factors."""
        return self.of_errors(some) + sum(self.of_effects(k, some) for k in factors)


class DesignEffect(NamedTuple):
    excess: Array  # (d, d): what the dependence adds to the covariance of gamma
    df: int

    @classmethod
    def of(
        cls,
        newton: Newton,
        dependence: Dependence,
        estimates: ImputedEstimates,
        copies: int = COPIES,
    ) -> DesignEffect:
        influences = islice(_influences(newton, estimates), copies)
        return cls(
            np.mean([_excess(each, dependence) for each in influences], axis=0), dependence.df
        )

    def added(self, to_beta: Array) -> Array:
        """About what it adds to each beta's variance. Shape (L, p)."""
        own = _by_level(self.excess, len(self.excess) // to_beta.shape[1])
        return (to_beta @ own * to_beta).sum(axis=2).clip(0)

    def applied(self, gamma: Array) -> Array:
        """To (N, L, p) draws, about their mean. No 95% interval ends up narrower than it was.

        That floor adds more, the more directions there are. So each level is then given the
        covariance that it would have if it were fitted alone.
        """
        deviations = (gamma - gamma.mean(axis=0)).reshape(len(gamma), -1)
        before, own = _squares(deviations) / len(gamma), partial(_by_level, levels=gamma.shape[1])
        after, floor = before + self.excess, before * (ndtri(0.975) / stdtrit(self.df, 0.975)) ** 2
        joint, alone = at_least(after, floor), map(at_least, own(after), own(floor))
        stretch = block_diag(*map(_between, own(joint), alone)) @ _between(before, joint)
        return gamma.mean(axis=0) + (deviations @ stretch.T).reshape(gamma.shape)


def _influences(newton: Newton, estimates: ImputedEstimates) -> Iterator[Influence]:
    completion = newton.completion
    rows, membership, precision = completion.rows, completion.membership, completion.precision
    basis, terms, weights = rows.basis, completion.located, rows.weights[0] * precision
    within = (
        basis.Z[:terms] - (membership.W @ completion.effects_on_design[:, :terms]).T
    ) * weights
    to_slopes = np.zeros(basis.Z.shape)  # The imputation has no slopes on absorbed means.
    to_slopes[:terms] = np.linalg.solve(within @ basis.Z[:terms].T, within)

    # A change of those slopes reaches the completed errors divided by their groups' spreads.
    density = rows.weights[0] * np.sqrt(precision)
    response = np.linalg.solve(basis.gram(density * completion.spreads), basis.gram(density))
    to_fit = response @ np.linalg.inv(basis.gram(weights))

    width = 1 / (np.sqrt(precision) * completion.spreads)
    width *= np.mean(estimates.width @ basis.Z.mean(axis=1)) / width.mean()
    counts = rows.weights[0] * rows.weights[0].sum() / (rows.weights[0] @ rows.weights[0])
    for effects, y in zip(completion.copies, completion.copied, strict=True):
        bounded = (scaled := completion.scaled_errors(y)).clip(
            -SLOPE_INFLUENCE_CLIP, SLOPE_INFLUENCE_CLIP
        )
        errors = (
            (bounded - bounded.mean())
            / np.mean(np.abs(bounded) < SLOPE_INFLUENCE_CLIP)
            / np.sqrt(precision)
        )
        parts = zip(membership.factors, membership.by_factor(effects), strict=True)
        shifts = [(factor.values * own[factor.codes]).sum(axis=1) for factor, own in parts]
        of_width = counts * _score_of_scale(scaled) / width
        yield Influence(newton, y, errors, shifts, to_slopes, to_fit, of_width, estimates.feedback)


def _score_of_scale(errors: Array) -> Array:
    """The log likelihood's derivative in a log scale, as far as bounded squares predict it."""
    squares = errors.clip(-SPREAD_INFLUENCE_CLIP, SPREAD_INFLUENCE_CLIP) ** 2
    return (
        (squares - squares.mean())
        * 2
        * np.mean(squares * (squares < SPREAD_INFLUENCE_CLIP**2))
        / squares.var()
    )


def _excess(influence: Influence, dependence: Dependence) -> Array:
    """The covariance of the summed influence under the dependence, less that under the model.

    A pooled effect whose rows lie in several clusters is one draw under both, and so drops out.
    """
    blocks = row_blocks(len(influence.y), 4096)
    assumed = np.sum([_squares(influence.of_errors(some)) for some in blocks], axis=0)
    apart, nested = np.zeros(assumed.shape), []
    for k, factor in enumerate(influence.newton.completion.membership.factors):
        if factor.absorbed:
            continue
        own = _squares(sums_by(factor.codes, partial(influence.of_effects, k)))
        if any(lies_within(factor.codes, codes) for codes in dependence.ways):
            assumed += own
            nested.append(k)
        else:
            apart += own
    return (
        dependence.covariance(_unshrunk(influence, nested, dependence, assumed + apart)) - assumed
    )


def _unshrunk(
    influence: Influence, nested: list[int], dependence: Dependence, assumed: Array
) -> Contributions:
    """The rows' influence, with each cluster's sum S raised to (I + H / 2) S.

    A cluster draws the fit toward itself by its leverage H, which is its share of the `assumed`
    covariance. To first order, this is Bell and McCaffrey's CR2.
    """
    shape, plain = influence.newton.start.shape, partial(influence.of_all, nested)
    inverse = block_diag(*np.linalg.pinv(_by_level(assumed, shape[0]), hermitian=True))
    ways = dependence.clusters
    pulls = [sums_by(codes, plain) @ inverse / (2 * len(ways)) for codes in ways]

    def contributions(some: slice) -> Array:
        found, own = plain(some), influence.of_errors(some).reshape(-1, *shape)
        for codes, pull in zip(ways, pulls, strict=True):
            size = np.einsum("ijk,ijk->ij", own, pull[codes[some]].reshape(own.shape))
            found += (own * size[..., None]).reshape(found.shape)
        return found

    return contributions


def _between(before: Array, after: Array) -> Array:
    """The map T with T before T' = after, which is symmetric where `before` is the identity."""
    least = 1e-14 * np.trace(before)
    root, white = matrix_power(before, 0.5, least), matrix_power(before, -0.5, least)
    return root @ matrix_power(white @ after @ white, 0.5) @ white


def _by_level(covariance: Array, levels: int) -> Array:
    """Its diagonal blocks. (L p, L p) -> (L, p, p)."""
    return np.einsum("jkjl->jkl", covariance.reshape(2 * (levels, len(covariance) // levels)))


def _squares(values: Array) -> Array:
    return values.T @ values
