"""How wide each group of a fit is."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.extensions.groups.means import NARROWEST
from pymc_quantile.extensions.groups.membership import UNSEEN, Membership

CELLS = 2_000_000  # Groups times draws, in one chunk.


class GroupSpreads(NamedTuple):
    """A group's quantile is `u + x'b + s (x'beta - x'b)`, where x includes its group means."""

    draws: Array  # (J, S): s
    location: Array  # (J, p + m): b
    means: Array  # (K, m): those of each absorbed group
    widening: Array  # (J, m): the share by which each mean widens the errors

    @classmethod
    def equal(cls, beta: Array, fitted: Membership) -> GroupSpreads:
        """For the (J, L, p) draws of a fit that has no spreads."""
        ones = np.ones((len(beta), sum(f.groups for f in fitted.with_spreads)), np.float32)
        return cls(ones, 0 * beta[:, 0], np.empty((fitted.size, 0)), np.empty((len(beta), 0)))

    @property
    def vary(self) -> bool:
        return bool((self.draws[0] != 1).any())

    @property
    def estimate(self) -> Array:
        """Shape (1, S)."""
        return self.draws.mean(axis=0, dtype=float, keepdims=True)

    def design(self, X: Array, rows: Membership) -> Array:
        """With each row's group means. Those of an unseen group are average, which is zero."""
        means = rows.W @ self.means
        return np.concatenate([X, np.broadcast_to(means, (*X.shape[:-1], means.shape[1]))], -1)

    def columns(self, fitted: Membership, critical: float) -> dict[str, Array]:
        """Those of `Fit.effects`. An interval is symmetric on the log scale."""
        if not fitted.with_spreads:
            raise ValueError("Groups with slopes alone have no spread. Write (1 + x | g).")
        if not self.vary:
            raise ValueError("This fit was saved before groups had spreads. Fit it again.")
        mean, sd = self._log_moments(fitted)
        estimate, margin = np.exp(mean + sd**2 / 2), critical * sd
        columns = {"estimate": estimate, "se": estimate * np.expm1(sd**2) ** 0.5}
        return columns | {"lower": np.exp(mean - margin), "upper": np.exp(mean + margin)}

    def variations(self, fitted: Membership) -> Array:
        """The SD of the spreads among each factor's groups, over their mean."""
        mean, sd = self._log_moments(fitted)
        first, second = np.exp(mean + sd**2 / 2), np.exp(2 * mean + 2 * sd**2)
        ratios = [second[own].mean() / first[own].mean() ** 2 for own in fitted.spread_places]
        return np.sqrt(np.maximum(ratios, 1) - 1)

    def doubt(self, fitted: Membership, rows: Membership) -> tuple[Array, Array]:
        """The variance of the log of each row's spread, from its seen and its unseen groups."""
        seen, unseen = np.zeros((2, len(rows.factors[0].codes)))
        for k, (factor, place) in enumerate(
            zip(rows.with_spreads, rows.spread_places, strict=True)
        ):
            if (new := factor.codes == UNSEEN).any():
                unseen[new] += np.log1p(self.variations(fitted)[k] ** 2)
            groups, row = np.unique(factor.codes[~new], return_inverse=True)
            seen[~new] += np.log(self.draws[:, place.start + groups]).var(axis=0)[row]
        return seen, unseen

    def whole(self, fitted: Membership, groups: slice) -> Array:
        """Draws of some groups' spreads at average terms, with their means' part. (J, groups)."""
        of_effects = zip(fitted.factors, fitted.by_factor(self.means), strict=True)
        means = np.vstack([self.means[:0], *(own[:, 0] for f, own in of_effects if f.has_spread)])
        return self.draws[:, groups] * (1 + self.widening @ means[groups].T).clip(NARROWEST)

    def _log_moments(self, fitted: Membership) -> Array:
        """The mean and SD of the log of each group's whole spread. (2, S)."""
        found = np.empty((2, self.draws.shape[1]))
        for some in row_blocks(self.draws.shape[1], CELLS // len(self.draws)):
            logs = np.log(self.whole(fitted, some))
            found[:, some] = logs.mean(axis=0), logs.std(axis=0, ddof=1)
        return found


def of_rows(spreads: Array, rows: Membership) -> Array:
    """The product over each row's groups, where an unseen one is average. (j, S) -> (n, j)."""
    found = np.ones((len(rows.factors[0].codes), len(spreads)))
    for factor, place in zip(rows.with_spreads, rows.spread_places, strict=True):
        seen = factor.codes != UNSEEN
        found[seen] *= spreads.T[place][factor.codes[seen]]
    return found
