"""A fit's group effects: their table, and their part in predictions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.formula.grouping import Grouping
from pymc_quantile.engine.groups.means import BEND
from pymc_quantile.engine.groups.membership import UNSEEN, Membership

CELLS = 2_000_000  # Rows times draws, in one chunk.


class Spreads(NamedTuple):
    """A group's quantile is `u + x'b + s (x'beta - x'b)`, where x includes its group means."""

    draws: Array  # (J, S): s
    location: Array  # (J, p + m): b
    means: Array  # (K, m): those of each absorbed group
    widening: Array  # (J, m): the share by which each mean widens the errors

    def of_rows(self, draws: Array, membership: Membership) -> Array:
        """The product over each row's groups. An unseen one is average. (S, j) -> (n, j)."""
        found = np.ones((len(membership.factors[0].codes), draws.shape[1]))
        for factor, place in zip(membership.with_spreads, membership.spread_places, strict=True):
            seen = factor.codes != UNSEEN
            found[seen] *= draws[place][factor.codes[seen]]
        return found

    def log_moments(self, membership: Membership) -> Array:
        """The mean and SD of the log of each group's whole spread, at average terms. (2, S)."""
        of_effects = zip(membership.factors, membership.by_factor(self.means), strict=True)
        none = np.empty((0, self.means.shape[1]))
        means = np.vstack([none, *(own[:, 0] for f, own in of_effects if f.has_spread)])
        found = np.empty((2, len(means)))
        for some in row_blocks(len(means), CELLS // len(self.draws)):
            line = 1 + self.widening @ means[some].T
            bent = (line + np.hypot(line, 2 * BEND)) / (1 + np.hypot(1, 2 * BEND))
            logs = np.log(self.draws[:, some] * bent)
            found[:, some] = logs.mean(axis=0), logs.std(axis=0, ddof=1)
        return found


class Effects(NamedTuple):
    """Joint draws of the effects and of beta. They are fewer than the fit's draws of beta."""

    draws: Array  # (J, K)
    beta: Array  # (J, L, p + m): with the coefficients of any group means
    roots: list[Array]  # (q, q): of the covariance of a new group's effects, for each factor
    fitted: Membership  # Of the fitted rows.
    spreads: Spreads | None  # None in a file of format 5 or less.

    def quantiles(self, X: Array, membership: Membership, beta: Array) -> Array:
        """Those of rows (n, p) in their groups, given the estimate (L, p). Shape (n, L)."""
        shifts = membership.W @ self.draws.mean(axis=0)[:, None]
        if self.spreads is None:
            return X @ beta.T + shifts
        X, of_means = self._design(X, membership), self.beta[..., X.shape[1] :].mean(axis=0)
        location = X @ self.spreads.location.mean(axis=0)[:, None]
        spread = self.spreads.of_rows(self._mean_spreads, membership)
        return shifts + location + spread * (X @ np.hstack([beta, of_means]).T - location)

    def errors(
        self, X: Array, membership: Membership, typical: Array, of_spreads: bool = True
    ) -> Array:
        """The standard errors (n, L) of those, given the ones for a `typical` group.

        Unless `of_spreads`, they leave out the doubt about the groups' spreads.
        """
        variance, draws, X = (
            typical**2,
            np.ascontiguousarray(self.draws.T),
            self._design(X, membership),
        )
        seen = np.flatnonzero(np.any([f.codes != UNSEEN for f in membership.factors], axis=0))
        for some in (seen[block] for block in row_blocks(len(seen), CELLS // len(self.draws))):
            own, spread, location = membership.take(some), 1.0, 0.0
            if spreads := self.spreads:
                spread = spreads.of_rows(spreads.draws.T if of_spreads else self._mean_spreads, own)
                location = X[some] @ spreads.location.T
            shifts = own.W @ draws + (1 - spread) * location
            for level in range(variance.shape[1]):
                fitted = spread * (X[some] @ self.beta[:, level].T) + shifts
                variance[some, level] = fitted.var(axis=1, ddof=1)
        for factor, root in zip(membership.factors, self.roots, strict=True):
            new = factor.codes == UNSEEN
            variance[new] += np.square(factor.values[new] @ root).sum(axis=1, keepdims=True)
        if self.spreads and of_spreads and (doubt := self.doubt(membership, seen=False)).any():
            scaled = X @ (self.beta - self.spreads.location[:, None]).mean(axis=0).T
            scaled *= self.spreads.of_rows(self._mean_spreads, membership)
            variance += np.expm1(doubt)[:, None] * scaled**2
        return np.sqrt(variance)

    def doubt(self, membership: Membership, seen: bool = True) -> Array:
        """The variance of the log of each row's spread (n,); or only its unseen groups' part."""
        found = np.zeros(len(membership.factors[0].codes))
        if self.spreads is None:
            return found
        for k, factor in enumerate(membership.with_spreads):
            if (new := factor.codes == UNSEEN).any():
                found[new] += np.log1p(self.variations[k] ** 2)
            if seen:
                groups, row = np.unique(factor.codes[~new], return_inverse=True)
                own = self.spreads.draws[:, membership.spread_places[k].start + groups]
                found[~new] += np.log(own).var(axis=0)[row]
        return found

    def first_completion(self, X: Array, y: Array) -> tuple[Array, Array]:
        """The fitted rows' y as in a typical group, and beta (L, p), in the first of the draws."""
        assert self.spreads is not None
        terms, X, location = X.shape[1], self._design(X, self.fitted), self.spreads.location[0]
        errors = y - self.fitted.W @ self.draws[0] - X @ location
        errors /= self.spreads.of_rows(self.spreads.draws[:1].T, self.fitted)[:, 0]
        errors /= 1 + (X[:, terms:] @ self.spreads.widening[0]).clip(-0.5)
        return X[:, :terms] @ location[:terms] + errors, self.beta[0, :, :terms]

    def spread_columns(self, critical: float) -> dict[str, Array]:
        """Those of `Fit.effects`. An interval is symmetric on the log scale."""
        if self.spreads is None:
            raise ValueError("This fit was saved before groups had spreads. Fit it again.")
        if not self.fitted.with_spreads:
            raise ValueError("Groups with slopes alone have no spread. Write (1 + x | g).")
        mean, sd = self.spreads.log_moments(self.fitted)
        estimate, margin = np.exp(mean + sd**2 / 2), critical * sd
        columns = {"estimate": estimate, "se": estimate * np.expm1(sd**2) ** 0.5}
        return columns | {"lower": np.exp(mean - margin), "upper": np.exp(mean + margin)}

    @property
    def variations(self) -> list[float]:
        """The SD of the spreads among each factor's groups, over their mean."""
        assert self.spreads is not None
        mean, sd = self.spreads.log_moments(self.fitted)
        logs = (mean[place].var() + np.mean(sd[place] ** 2) for place in self.fitted.spread_places)
        return [float(np.expm1(variance) ** 0.5) for variance in logs]

    @property
    def _mean_spreads(self) -> Array:
        assert self.spreads is not None
        return self.spreads.draws.mean(axis=0, dtype=float)[:, None]

    def _design(self, X: Array, membership: Membership) -> Array:
        return X if self.spreads is None else np.hstack([X, membership.W @ self.spreads.means])


def effects_index(groupings: Sequence[Grouping]) -> pd.MultiIndex:
    """Of all effects. Its codes rise, so that a group is found quickly and without a warning."""
    labels = [(g.name, name, term) for g in groupings for name in g.names for term in g.terms]
    levels = [pd.factorize(pd.Series(part, dtype=object)) for part in zip(*labels, strict=True)]
    codes, distinct = zip(*levels, strict=True)
    tidy = [values.infer_objects() for values in distinct]
    return pd.MultiIndex(tidy, codes, names=["factor", "group", "term"])
