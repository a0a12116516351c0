"""A fit's group effects, and their part in predictions."""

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
from pymc_quantile.extensions.groups.spreads import GroupSpreads, of_rows
from pymc_quantile.prediction.quantiles import fitted_quantiles

CELLS = 2_000_000  # Rows times draws, in one chunk.
NODES = 7  # Of the quadrature over a spread that is in doubt.
ROUNDS = 6  # Of the search for a quantile of that mixture.


class Effects(NamedTuple):
    """Joint draws of the effects and of beta. They are fewer than the fit's draws of beta."""

    draws: Array  # (J, K)
    beta: Array  # (J, L, p + m): with the coefficients of any group means
    roots: list[Array]  # (q, q): of the covariance of a new group's effects, for each factor
    fitted: Membership  # Of the fitted rows.
    spreads: GroupSpreads

    def quantiles(self, X: Array, rows: Membership, beta: Array) -> Array:
        """The quantiles (n, L) of rows X (n, p) in their groups, given the estimate beta (L, p)."""
        beta = np.hstack([beta, self.beta[..., X.shape[1] :].mean(axis=0)])
        location = self.spreads.location.mean(axis=0)
        shift = rows.W @ self.draws.mean(axis=0)
        spread = of_rows(self.spreads.estimate, rows)[:, 0]
        X = self.spreads.design(X, rows)
        return np.ascontiguousarray(_in_groups(beta, location, X, shift, spread).T)

    def drawn(self, X: Array, rows: Membership, picks: Array, shift: Array, spread: Array) -> Array:
        """The quantiles (d, L, n) at some draws, with the shifts and spreads of `of_rows_at`.

        X is (n, p), or (d, n, p) if each draw has rows of its own.
        """
        X = self.spreads.design(X, rows)
        return _in_groups(self.beta[picks], self.spreads.location[picks], X, shift, spread)

    def errors(self, X: Array, rows: Membership, typical: Array, of_spreads: bool) -> Array:
        """The standard errors (n, L) of `quantiles`, given those for a `typical` group.

        Unless `of_spreads`, they leave out the doubt about the groups' spreads.
        """
        variance, draws = typical**2, np.ascontiguousarray(self.draws.T)
        X = self.spreads.design(X, rows)
        location = self.spreads.location
        spreads = self.spreads.draws if of_spreads else self.spreads.estimate
        scaled = self.beta - location[:, None]
        new = np.array([factor.codes == UNSEEN for factor in rows.factors])
        seen = np.flatnonzero(~new.all(axis=0))
        for some in (seen[block] for block in row_blocks(len(seen), CELLS // len(self.draws))):
            own = rows.take(some)
            centre, spread = X[some] @ location.T + own.W @ draws, of_rows(spreads, own)
            for level in range(variance.shape[1]):
                fitted = centre + spread * (X[some] @ scaled[:, level].T)
                variance[some, level] = fitted.var(axis=1, ddof=1)

        for factor, root, unseen in zip(rows.factors, self.roots, new, strict=True):
            variance[unseen] += np.square(factor.values[unseen] @ root).sum(axis=1, keepdims=True)
        if of_spreads and new.any():
            distance = of_rows(self.spreads.estimate, rows) * (X @ scaled.mean(axis=0).T)
            variance += np.expm1(self.spreads.doubt(self.fitted, rows)[1])[:, None] * distance**2
        return np.sqrt(variance)

    def of_rows_at(
        self, rows: NewRows, picks: Array, variations: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Each row's shift and spread, at some of the J draws. Shapes (d, n).

        Each unseen group gets its own, which its rows share. `variations` come from `spreads`.
        """
        groups = rows.membership
        assert groups is not None
        shift, spread = (
            (groups.W @ self.draws[picks].T).T,
            of_rows(self.spreads.draws[picks], groups).T,
        )
        for k, numbers in enumerate(rows.new_groups):
            factor, count = groups.factors[k], numbers.max(initial=0) + 1
            if not (new := factor.codes == UNSEEN).any():
                continue
            shifts = rng.standard_normal((len(picks), count, len(factor.terms))) @ self.roots[k].T
            shift[:, new] += np.sum(shifts[:, numbers[new]] * factor.values[new], axis=2)
            if factor.has_spread:
                variance = np.log1p(variations[sum(f.has_spread for f in groups.factors[:k])] ** 2)
                widths = rng.lognormal(-variance / 2, variance**0.5, (len(picks), count))
                spread[:, new] *= widths[:, numbers[new]]
        return shift, spread

    def predictive_distances(
        self, distance: Array, z: Array, shift_variance: Array, rows: Membership
    ) -> Array:
        """Each quantile's `distance` (n, L) from the median, widened by the doubt about its group.

        `z` (L,) has the levels' normal scores. The shift is normal, with `shift_variance` (n, 1),
        and the spread is lognormal. The result is exact for normal errors, and close for skewed.
        """
        log_spread_variance = np.add(*self.spreads.doubt(self.fitted, rows))[:, None]
        widened = np.sqrt(distance**2 + z**2 * shift_variance)
        if not log_spread_variance.any():
            return widened
        z = np.abs(z)
        outer = z > 0
        nodes, weights = hermegauss(NODES)
        log_spreads = np.multiply.outer(nodes, np.sqrt(log_spread_variance))
        spreads = np.exp(log_spreads - log_spread_variance / 2)
        sds = np.sqrt((spreads * distance[:, outer] / z[outer]) ** 2 + shift_variance)
        for _ in range(ROUNDS):
            beyond = np.tensordot(weights / weights.sum(), ndtr(-widened[:, outer] / sds), 1)
            widened[:, outer] *= z[outer] / -ndtri(beyond)
        return widened

    def cluster_columns(self, formula: Formula) -> dict[str, tuple[str, ...]]:
        """The columns of the factors that serve as clusters, under the keys of `DEPENDENCE`."""
        factors = self.fitted.clustering(np.ones(len(self.fitted.factors[0].codes)))[0]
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
