"""A fit's draws of its group effects, and the predictions that they give.

In a row's groups, the quantile at a level with coefficients beta is `u + x'b + s (x'beta - x'b)`.
The *shift* u is the sum of the row's effects. The *spread* s, which is one in an average group,
stretches the quantiles about the *location* x'b. Here x includes any group means of the covariates.

In shapes, n counts the rows, L the quantile levels, p the formula's terms, m the group means, K the
effects, q the effects in one group, and J the draws. A group is *unseen* if it had no fitted rows.
A *factor* is one way to group the rows, such as by school, and a `Membership` holds each row's
group under every factor.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr, ndtri

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.data.dependence import DEPENDENCE
from pymc_quantile.engine.data.design import NewRows
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.extensions.groups.membership import UNSEEN, Membership
from pymc_quantile.extensions.groups.spreads import GroupSpreads, row_spreads
from pymc_quantile.prediction.quantiles import fitted_quantiles

BLOCK_CELLS = 2_000_000  # To bound the memory, this many rows times draws are handled at once.
QUADRATURE_NODES = 7  # An uncertain spread is integrated out over this many Gauss-Hermite nodes.
QUANTILE_ITERATIONS = 6  # A quantile of the resulting mixture is found in this many iterations.


class Effects(NamedTuple):
    """J joint draws of the effects and beta. The fit usually has more draws of beta alone."""

    draws: Array  # (J, K): the effects
    beta: Array  # (J, L, p + m): the coefficients of the terms, and then of any group means
    roots: list[Array]  # (q, q) for each factor: a root of the covariance of a new group's effects
    fitted: Membership  # The groups of the fitted rows.
    spreads: GroupSpreads
    # (K,): 1 for a fixed effect whose rows are all censored from above, so that the data give it no
    # upper bound; -1 for one that has no lower bound; and otherwise 0.
    unbounded: Array

    def lacks_bound(self, rows: NewRows) -> Array:
        """A mask (n,) of the rows whose quantiles neither their fixed effects nor a limit bound."""
        assert rows.membership is not None
        W = rows.membership.W
        may_rise = (W @ (self.unbounded > 0) > 0) & np.isinf(rows.upper)
        may_fall = (W @ (self.unbounded < 0) > 0) & np.isinf(rows.lower)
        return may_rise | may_fall

    def quantiles(self, X: Array, rows: Membership, beta: Array) -> Array:
        """The quantiles (n, L) of rows X (n, p) in their groups, given the estimate beta (L, p)."""
        slopes_of_means = self.beta[..., X.shape[1] :].mean(axis=0)
        beta = np.hstack([beta, slopes_of_means])
        location = self.spreads.location.mean(axis=0)
        shift = rows.W @ self.draws.mean(axis=0)
        spread = row_spreads(self.spreads.estimate, rows)[:, 0]
        X = self.spreads.design(X, rows)
        return np.ascontiguousarray(_in_groups(beta, location, X, shift, spread).T)

    def drawn(self, X: Array, rows: Membership, picks: Array, shift: Array, spread: Array) -> Array:
        """The quantiles (d, L, n) under the d draws numbered in `picks`.

        Each row has this `shift` and `spread` (d, n) under each of those draws. X has the shape
        (n, p), or (d, n, p) if the covariates differ between the draws.
        """
        X = self.spreads.design(X, rows)
        return _in_groups(self.beta[picks], self.spreads.location[picks], X, shift, spread)

    def errors(self, X: Array, rows: Membership, typical: Array, of_spreads: bool) -> Array:
        """The standard errors (n, L) of the quantiles of rows X (n, p) in their groups.

        `typical` (n, L) has the standard errors for an average group, from which those of a row
        start if all of its groups are unseen. The uncertainty about the groups' spreads is counted
        only if `of_spreads` is true.
        """
        variance = typical**2
        effect_draws = np.ascontiguousarray(self.draws.T)
        X = self.spreads.design(X, rows)
        location = self.spreads.location
        spreads = self.spreads.draws if of_spreads else self.spreads.estimate
        from_location = self.beta - location[:, None]
        is_unseen = np.array([factor.codes == UNSEEN for factor in rows.factors])

        # A row in any group that the fit saw takes the variance of its quantile over the draws.
        seen_rows = np.flatnonzero(~is_unseen.all(axis=0))
        for block in row_blocks(len(seen_rows), BLOCK_CELLS // len(self.draws)):
            positions = seen_rows[block]
            groups = rows.take(positions)
            centre = X[positions] @ location.T + groups.W @ effect_draws
            spread = row_spreads(spreads, groups)
            for level in range(variance.shape[1]):
                quantile = centre + spread * (X[positions] @ from_location[:, level].T)
                variance[positions, level] = quantile.var(axis=1, ddof=1)

        # An unseen group adds the variance between groups, of the effects and of the spreads.
        for factor, root, unseen in zip(rows.factors, self.roots, is_unseen, strict=True):
            variance[unseen] += np.square(factor.values[unseen] @ root).sum(axis=1, keepdims=True)
        if of_spreads and is_unseen.any():
            distance = row_spreads(self.spreads.estimate, rows) * (X @ from_location.mean(axis=0).T)
            _, log_variance = self.spreads.log_variances(self.fitted, rows)
            variance += np.expm1(log_variance)[:, None] * distance**2
        return np.sqrt(variance)

    def shifts_and_spreads_at(
        self, rows: NewRows, picks: Array, variations: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Each row's shift (d, n) and spread (d, n), under the d draws numbered in `picks`.

        Each unseen group gets new normal effects and a new lognormal spread, which its rows share.
        `variations` has the coefficient of variation of the spreads, for each factor with spreads.
        """
        groups = rows.membership
        assert groups is not None
        shift = (groups.W @ self.draws[picks].T).T
        spread = row_spreads(self.spreads.draws[picks], groups).T
        for k, new_group in enumerate(rows.new_groups):
            factor = groups.factors[k]
            unseen = factor.codes == UNSEEN
            if not unseen.any():
                continue
            shape = len(picks), new_group.max(initial=0) + 1
            new_effects = rng.standard_normal((*shape, len(factor.terms))) @ self.roots[k].T
            shift[:, unseen] += np.sum(
                new_effects[:, new_group[unseen]] * factor.values[unseen], axis=2
            )
            if factor.has_spread:
                position = sum(earlier.has_spread for earlier in groups.factors[:k])
                log_variance = np.log1p(variations[position] ** 2)
                new_spreads = rng.lognormal(-log_variance / 2, log_variance**0.5, shape)
                spread[:, unseen] *= new_spreads[:, new_group[unseen]]
        return shift, spread

    def predictive_distances(
        self, distance: Array, z: Array, shift_variance: Array, rows: Membership
    ) -> Array:
        """Widen each quantile's `distance` (n, L) from the median, for its uncertain group effects.

        `z` (L,) has the levels' normal scores. The shift is normal, with `shift_variance` (n, 1),
        and the spread is lognormal. The result is exact for normal errors, and close for skewed.
        """
        log_spread_variance = np.add(*self.spreads.log_variances(self.fitted, rows))[:, None]
        widened = np.sqrt(distance**2 + z**2 * shift_variance)
        if not log_spread_variance.any():
            return widened

        # Over the spread, the response is a mixture of normals with these SDs.
        z = np.abs(z)
        off_median = z > 0
        nodes, weights = hermegauss(QUADRATURE_NODES)
        log_spreads = np.multiply.outer(nodes, np.sqrt(log_spread_variance))
        spreads = np.exp(log_spreads - log_spread_variance / 2)
        sds = np.sqrt((spreads * distance[:, off_median] / z[off_median]) ** 2 + shift_variance)
        for _ in range(QUANTILE_ITERATIONS):
            tail = np.tensordot(weights / weights.sum(), ndtr(-widened[:, off_median] / sds), 1)
            widened[:, off_median] *= z[off_median] / -ndtri(tail)
        return widened

    def cluster_columns(self, formula: Formula) -> dict[str, tuple[str, ...]]:
        """The label columns of the factors that are chosen as clusters by their numbers of groups.

        The first factor is under "cluster", and any second one under "second_cluster".
        """
        row_count = len(self.fitted.factors[0].codes)
        factors, _ = self.fitted.clustering(np.ones(row_count))
        columns = {grouping.name: tuple(grouping.columns) for grouping in formula.groupings}
        return {key: columns[factor.name] for key, factor in zip(DEPENDENCE, factors, strict=False)}


def _in_groups(beta: Array, location: Array, X: Array, shift: Array, spread: Array) -> Array:
    """The quantiles `u + x'b + s (x'beta - x'b)`, for a shift u, a spread s and a location b.

    The shapes are (L, p) for beta, (p,) for b, (n,) for u and s, and (L, n) for the result. All
    of them may have a leading axis of draws.
    """
    location = location[..., None, :]
    centre = shift[..., None, :] + fitted_quantiles(location, X)
    return centre + spread[..., None, :] * fitted_quantiles(beta - location, X)
