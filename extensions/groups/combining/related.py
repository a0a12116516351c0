"""Pooled effects that are related to a term, and the group means that then join the terms.

Pooling takes the effects to be unrelated to the terms. Where they are not, a slope mixes a
comparison within groups and one between them. Beside the term's mean in each group, its slope is
that within groups, and what is left of the effects can be pooled.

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
from pymc_quantile.extensions.groups.means import group_level, pooled_means
from pymc_quantile.extensions.groups.membership import Membership

CHANCE = 0.02  # That a mean is added though the effects are related to no term.
PLAIN_CHANCE = 1e-3  # That the fit then warns of it too, beyond a line of its header.
SUSPECT = 2  # Once one term is related, another needs only so many errors in Hausman's test.
MATERIAL = 0.95  # A bias, in errors of the mean's slope. A median's 90% interval then covers 81%.
LOOSE = 1e-4  # Times the precision of pooled shifts, or of a row. It leaves them all but free.
WILD = 4  # In SDs of an error.


class Tuned(NamedTuple):
    """The imputing model after its first run, which is the same whatever the seed."""

    y: Array  # (n,): the response, less any line in the terms
    errors: Array  # (n,)
    priors: Sequence[Array]  # (q, q): the precision of each factor's effects


class RelatedMeans(NamedTuple):
    """The r means that have been added. `W @ values` has them as columns."""

    values: Array  # (K, r): centred over the groups
    terms: tuple[int, ...] = ()  # (r,): the position of each one's term
    factors: tuple[int, ...] = ()  # (r,): and of its factor
    p_value: float = 1.0  # The least of Hausman's tests that called for them.

    def named(self, rows: Equations, membership: Membership) -> dict[str, list[str]]:
        """The terms whose means were added, under each factor's name."""
        found: dict[str, list[str]] = {}
        for term, factor in sorted(zip(self.terms, self.factors, strict=True)):
            names = found.setdefault(membership.factors[factor].name, [])
            if rows.names[term] not in names:
                names.append(rows.names[term])
        return found

    def extended(
        self, completion: Completion, tuned: Tuned, membership: Membership
    ) -> RelatedMeans | None:
        """With the means of any further related terms, or None if there are none.

        The `membership` is the completion's, in the data's units.
        """
        rows = completion.rows
        for position, factor in enumerate(membership.factors):
            if factor.absorbed or not factor.has_spread:
                continue
            terms, p_value = _related_terms(completion, tuned, position)
            if p_value > CHANCE or not terms.size:
                continue
            means = pooled_means(membership, position, rows.basis.X[:, terms].T, rows.weights[0])
            least = len(rows.y) ** -0.5  # A mean must add one row's worth to the design.
            span = rows.basis.Z[: completion.located].T
            new = extended_span(span, membership.W @ means, least, np.ones(len(terms)))[1]
            taken = len(group_level(factor, span.T, factor.shares(rows.weights[0])))
            spare_groups = int(np.count_nonzero(factor.totals())) - taken - 1
            if new := new[: max(spare_groups, 0)]:
                return RelatedMeans(
                    np.hstack([self.values, means[:, new]]),
                    (*self.terms, *terms[new].tolist()),
                    self.factors + (position,) * len(new),
                    min(self.p_value, p_value),
                )
        return None

    def sampling_errors(self, completion: Completion, gamma: Array) -> Array:
        """Independent errors (r, L, p) of gamma (L, p), which come of centring the means.

        The intercept is that of a group with average means, and these groups are only a sample.
        """
        rows, membership, terms = completion.rows, completion.membership, completion.terms
        slopes = gamma @ rows.basis.to_beta[terms : completion.located].T
        squared_shares = np.zeros(membership.size)
        for factor, own in zip(
            membership.factors, membership.by_factor(squared_shares), strict=True
        ):
            own[:, 0] = factor.shares(rows.weights[0]) ** 2 * factor.groups / (factor.groups - 1)
        root = np.linalg.qr(self.values * np.sqrt(squared_shares)[:, None], mode="r")
        constant = np.zeros(gamma.shape[1])
        constant[:terms] = rows.basis.Z[:terms].sum(axis=1)
        return (root @ slopes.T)[..., None] * constant


def _related_terms(completion: Completion, tuned: Tuned, factor: int) -> tuple[Array, float]:
    """The terms whose slopes move when this factor's shifts are left free, the worst first.

    Also the p-value of the worst, which allows for all terms that vary within its groups.
    """
    rows, membership, terms = completion.rows, completion.membership, completion.terms
    varying = np.flatnonzero(~rows.basis.constant[:terms])
    if not varying.size:
        return varying, 1.0
    error_sds = completion.precision**-0.5
    errors = (tuned.errors / error_sds).clip(-WILD, WILD)
    y = tuned.y - tuned.errors + errors * error_sds
    weights = rows.weights[0] * rows.weights[0].sum() / (rows.weights[0] @ rows.weights[0])
    precision = weights * completion.precision / errors.var()
    Z = standardised(rows.basis.Z[: completion.located])[int(membership.absorbs) :]
    to_beta = (rows.basis.to_beta @ rows.basis.Z @ Z.T)[varying]

    def slopes(priors: Sequence[Array]) -> tuple[Array, Array]:
        b, covariance, _ = least_squares(membership, Z, y[None], precision, priors)
        return to_beta @ b[:, 0], (to_beta @ covariance * to_beta).sum(axis=1)

    freed, shift = list(tuned.priors), tuned.priors[factor][0]
    left = LOOSE * min(precision.mean() / shift[0], 1)
    freed[factor] = freed[factor] - (1 - left) * np.outer(shift, shift) / shift[0]
    pooled, pooled_variance = slopes(tuned.priors)
    within, within_variance = slopes(freed)

    gap = np.abs(within - pooled)
    statistic = gap / np.sqrt((within_variance - pooled_variance).clip(1e-9 * pooled_variance))
    statistic[gap <= MATERIAL * np.sqrt(pooled_variance)] = 0
    tests = max(int(np.count_nonzero(within_variance < pooled_variance / LOOSE**0.5)), 1)
    order = np.argsort(-statistic)
    return varying[order[statistic[order] > SUSPECT]], float(2 * tests * ndtr(-statistic.max()))
