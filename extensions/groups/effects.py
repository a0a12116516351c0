"""A fit's group effects: their table, and their part in predictions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.data.design import NewRows
from pymc_quantile.extensions.groups.membership import UNSEEN, Membership
from pymc_quantile.extensions.groups.spreads import Spreads, of_rows
from pymc_quantile.extensions.groups.term import Grouping

CELLS = 2_000_000  # Rows times draws, in one chunk.


class Effects(NamedTuple):
    """Joint draws of the effects and of beta. They are fewer than the fit's draws of beta."""

    draws: Array  # (J, K)
    beta: Array  # (J, L, p + m): with the coefficients of any group means
    roots: list[Array]  # (q, q): of the covariance of a new group's effects, for each factor
    fitted: Membership  # Of the fitted rows.
    spreads: Spreads

    def quantiles(self, X: Array, rows: Membership, beta: Array) -> Array:
        """Those of rows (n, p) in their groups, given the estimate (L, p). Shape (n, L)."""
        beta = np.hstack([beta, self.beta[..., X.shape[1] :].mean(axis=0)])
        X, location = self.spreads.design(X, rows), self.spreads.location.mean(axis=0)
        centre = X @ location + rows.W @ self.draws.mean(axis=0)
        return centre[:, None] + of_rows(self.spreads.estimate, rows) * (X @ (beta - location).T)

    def errors(self, X: Array, rows: Membership, typical: Array, of_spreads: bool) -> Array:
        """The standard errors (n, L) of those, given the ones for a `typical` group.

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

        Each unseen group gets its own, which its rows share. `variations` are those of `Spreads`.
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

    def drawn(self, X: Array, rows: Membership, picks: Array, shift: Array, spread: Array) -> Array:
        """The quantiles (d, L, n) that go with those. X is (n, p), or (d, n, p)."""
        X, location = self.spreads.design(X, rows).mT, self.spreads.location[picks, None]
        return shift[:, None] + location @ X + spread[:, None] * ((self.beta[picks] - location) @ X)


def effects_index(groupings: Sequence[Grouping]) -> pd.MultiIndex:
    """Of all effects. Its codes rise, so that a group is found quickly and without a warning."""
    labels = [(g.name, name, term) for g in groupings for name in g.names for term in g.terms]
    levels = [pd.factorize(pd.Series(part, dtype=object)) for part in zip(*labels, strict=True)]
    codes, distinct = zip(*levels, strict=True)
    tidy = [values.infer_objects() for values in distinct]
    return pd.MultiIndex(tidy, codes, names=["factor", "group", "term"])
