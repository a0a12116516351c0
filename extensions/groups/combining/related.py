"""Random effects that are related to a covariate, and the group means that then join the design.

A model of random effects assumes that they are unrelated to the covariates. Where that is false, a
slope mixes a comparison within groups with one between them. Hausman's (1978) test detects this, by
how far the slope moves when the effects are treated as fixed. The remedy is Mundlak's (1978): the
covariate's mean in each group becomes a further column. The slope is then the one within groups,
and what is left of the effects can be treated as random.

There are n rows, and K effects with the sparse design W (n, K), of which a group has q. A group's
*shift* is its effect on the intercept. A *factor* is one way to group the rows, such as by school,
and a `Membership` holds each row's group under every factor. A `Completion` holds the rows, with
their errors' rough precisions from the model that imputes the effects. Gamma means the p
coefficients in an orthonormal basis of the design, at each of L quantile levels.

References
----------
Hausman (1978). Specification tests in econometrics. Econometrica 46.
Mundlak (1978). On the pooling of time series and cross section data. Econometrica 46.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import extended_span, standardised
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.extensions.groups.algebra.normal_equations import least_squares
from pymc_quantile.extensions.groups.combining.completion import Completion
from pymc_quantile.extensions.groups.means import group_level_basis, random_group_means
from pymc_quantile.extensions.groups.membership import Membership

P_VALUE_TO_ADD = 0.02  # A mean is added if Hausman's test, over all terms, has a smaller p-value.
P_VALUE_TO_WARN = 1e-3  # Below this the fit warns too. Otherwise only its printout says so.
# Once one term is found to be related, another needs only a Hausman statistic above this.
FURTHER_TERM_STATISTIC = 2
# A slope must also move by this many standard errors for its bias to matter. At this bias, a 90%
# interval at the median covers 81%.
MATERIAL_BIAS = 0.95
# To treat shifts as fixed, their prior precision is cut to this share of itself, or of one row's
# precision if that is less. That leaves them all but free.
FREED_PRECISION_SHARE = 1e-4
OUTLIER_CLIP = 4  # The test uses least squares, so errors are first clipped at this many SDs.


class Tuned(NamedTuple):
    """The state of the model that imputes the effects, after a tuning run that ignores the seed."""

    y: Array  # (n,): the response, less a median regression that ignores the groups
    errors: Array  # (n,): the response, less the fitted covariates and effects
    priors: Sequence[Array]  # (q, q) for each factor: the prior precision of a group's effects


class RelatedMeans(NamedTuple):
    """The r group means that have joined the design because their covariates are related."""

    values: Array  # (K, r): centred over the groups, and such that `W @ values` gives the columns
    terms: tuple[int, ...] = ()  # The position of each mean's covariate in the design.
    factors: tuple[int, ...] = ()  # The position of each mean's factor among all factors.
    p_value: float = 1.0  # The least p-value of the tests that called for the means.

    def named(self, rows: Equations, membership: Membership) -> dict[str, list[str]]:
        """The names of the terms whose means were added, under each factor's name."""
        by_factor: dict[str, list[str]] = {}
        for term, factor in sorted(zip(self.terms, self.factors, strict=True)):
            names = by_factor.setdefault(membership.factors[factor].name, [])
            if rows.names[term] not in names:
                names.append(rows.names[term])
        return by_factor

    def extended(
        self, completion: Completion, tuned: Tuned, membership: Membership
    ) -> RelatedMeans | None:
        """Add the means of further related terms for one factor, or return None if none needs any.

        `membership` has the same rows and groups as `completion.membership`. But the covariates
        that the effects multiply, such as x in `(1 + x | g)`, are in the data's units, and not
        standardised.
        """
        rows = completion.rows
        weights = rows.weights[0]
        for position, factor in enumerate(membership.factors):
            if factor.absorbed or not factor.has_spread:  # Only random intercepts are tested.
                continue
            terms, p_value = _related_terms(completion, tuned, position)
            if p_value > P_VALUE_TO_ADD or not terms.size:
                continue
            means = random_group_means(membership, position, rows.basis.X[:, terms].T, weights)

            # A mean must add at least one row's worth of variation to the design.
            least_length = len(rows.y) ** -0.5
            span = rows.basis.Z[: completion.location_columns].T
            new = extended_span(span, membership.W @ means, least_length, np.ones(len(terms)))[1]
            # The group-level columns must also stay fewer than the groups.
            group_level_columns = len(group_level_basis(factor, span.T, factor.shares(weights)))
            spare_groups = int(np.count_nonzero(factor.totals())) - group_level_columns - 1
            new = new[: max(spare_groups, 0)]
            if new:
                return RelatedMeans(
                    values=np.hstack([self.values, means[:, new]]),
                    terms=(*self.terms, *terms[new].tolist()),
                    factors=self.factors + (position,) * len(new),
                    p_value=min(self.p_value, p_value),
                )
        return None

    def centring_errors(self, completion: Completion, gamma: Array) -> Array:
        """One SD of each of r independent errors (r, L, p) that centring the means gives gamma.

        The intercept is that of a group with average means. These groups are only a sample, so
        their average has a sampling error, which the means' slopes pass on to the intercept.
        """
        rows = completion.rows
        membership = completion.membership
        term_count = completion.term_count
        slopes = gamma @ rows.basis.to_beta[term_count : completion.location_columns].T

        squared_shares = np.zeros(membership.size)
        views = membership.by_factor(squared_shares)
        for factor, view in zip(membership.factors, views, strict=True):
            view[:, 0] = factor.shares(rows.weights[0]) ** 2 * factor.groups / (factor.groups - 1)
        covariance_root = np.linalg.qr(self.values * np.sqrt(squared_shares)[:, None], mode="r")

        gamma_of_constant = np.zeros(gamma.shape[1])
        gamma_of_constant[:term_count] = rows.basis.Z[:term_count].sum(axis=1)
        return (covariance_root @ slopes.T)[..., None] * gamma_of_constant


def _related_terms(completion: Completion, tuned: Tuned, factor: int) -> tuple[Array, float]:
    """Hausman's test of which slopes move when one factor's random shifts are treated as fixed.

    Returns the positions of those terms, with the largest statistic first, and the p-value of that
    statistic. The p-value has Bonferroni's correction for all terms that vary within the groups.
    """
    rows = completion.rows
    membership = completion.membership
    varying = np.flatnonzero(~rows.basis.constant[: completion.term_count])
    if not varying.size:
        return varying, 1.0

    error_sds = completion.precision**-0.5
    errors = (tuned.errors / error_sds).clip(-OUTLIER_CLIP, OUTLIER_CLIP)
    y = tuned.y - tuned.errors + errors * error_sds
    weights = rows.weights[0] * rows.weights[0].sum() / (rows.weights[0] @ rows.weights[0])
    precision = weights * completion.precision / errors.var()
    first_column = 1 if membership.absorbs else 0  # Fixed effects stand in for the constant.
    Z = standardised(rows.basis.Z[: completion.location_columns])[first_column:]
    to_beta = (rows.basis.to_beta @ rows.basis.Z @ Z.T)[varying]

    def slopes_and_variances(priors: Sequence[Array]) -> tuple[Array, Array]:
        b, covariance, _ = least_squares(membership, Z, y[None], precision, priors)
        return to_beta @ b[:, 0], (to_beta @ covariance * to_beta).sum(axis=1)

    # This frees the factor's shifts, and leaves the marginal prior of its random slopes as it was.
    shift_row = tuned.priors[factor][0]
    remaining_share = FREED_PRECISION_SHARE * min(precision.mean() / shift_row[0], 1)
    removed_precision = (1 - remaining_share) * np.outer(shift_row, shift_row) / shift_row[0]
    freed_priors = list(tuned.priors)
    freed_priors[factor] = freed_priors[factor] - removed_precision
    random_slopes, random_variance = slopes_and_variances(tuned.priors)
    fixed_slopes, fixed_variance = slopes_and_variances(freed_priors)

    gap = np.abs(fixed_slopes - random_slopes)
    statistic = gap / np.sqrt((fixed_variance - random_variance).clip(1e-9 * random_variance))
    statistic[gap <= MATERIAL_BIAS * np.sqrt(random_variance)] = 0
    # A term that is constant within groups has a huge variance beside free shifts, and is no test.
    varies_within = fixed_variance < random_variance / FREED_PRECISION_SHARE**0.5
    test_count = max(int(np.count_nonzero(varies_within)), 1)
    p_value = float(2 * test_count * ndtr(-statistic.max()))
    largest_first = np.argsort(-statistic)
    related = largest_first[statistic[largest_first] > FURTHER_TERM_STATISTIC]
    return varying[related], p_value
