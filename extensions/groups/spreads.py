"""A fit's draws of its groups' spreads, which say how widely each group's responses vary.

In a row's groups, the quantile at a level with coefficients beta is `u + x'b + s (x'beta - x'b)`.
Here u is the sum of the row's effects, and the spread s stretches the quantiles about the location
x'b. With several factors, which are ways to group the rows, s is the product of their spreads.

The covariates x include m group means, and those can widen a group's errors too. The *total* spread
of a group counts that widening, and is what a fit reports. In shapes, n counts the rows, p the
formula's terms, K the effects, S the groups that have spreads, and J the draws. A `Membership`
holds each row's group under every factor, and a group is *unseen* if it had no fitted rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.extensions.groups.means import MIN_RELATIVE_SPREAD
from pymc_quantile.extensions.groups.membership import UNSEEN, Membership

BLOCK_CELLS = 2_000_000  # To bound the memory, this many groups times draws are handled at once.


class GroupSpreads(NamedTuple):
    """The draws of each group's spread s, and of the location x'b about which it acts."""

    draws: Array  # (J, S): the spreads s
    location: Array  # (J, p + m): the coefficients b
    means: Array  # (K, m): the covariates' group means, in the rows of the groups' intercepts
    widening: Array  # (J, m): the share by which a unit of each mean widens the errors

    @classmethod
    def equal(cls, beta: Array, fitted: Membership) -> GroupSpreads:
        """A spread of one in every group, for an old saved fit with these draws beta (J, L, p)."""
        draw_count = len(beta)
        group_count = sum(factor.groups for factor in fitted.with_spreads)
        return cls(
            draws=np.ones((draw_count, group_count), np.float32),
            location=0 * beta[:, 0],
            means=np.empty((fitted.size, 0)),
            widening=np.empty((draw_count, 0)),
        )

    @property
    def vary(self) -> bool:
        """Whether the fit estimated any spreads, and did not just take them all to be one."""
        return bool((self.draws[0] != 1).any())

    @property
    def estimate(self) -> Array:
        """The posterior mean of each spread. Shape (1, S)."""
        return self.draws.mean(axis=0, dtype=float, keepdims=True)

    def design(self, X: Array, rows: Membership) -> Array:
        """The design X (..., n, p), with each row's m group means as further columns.

        The means are centred, so an unseen group is given the average, which is zero.
        """
        means = rows.W @ self.means
        return np.concatenate([X, np.broadcast_to(means, (*X.shape[:-1], means.shape[1]))], -1)

    def columns(self, fitted: Membership, critical: float) -> dict[str, Array]:
        """Each group's estimated total spread, with its standard error and interval.

        The posterior is taken to be lognormal, so an interval is symmetric on the log scale. It
        reaches `critical` standard deviations to either side.
        """
        if not fitted.with_spreads:
            raise ValueError("Groups with slopes alone have no spread. Write (1 + x | g).")
        if not self.vary:
            raise ValueError("This fit was saved before groups had spreads. Fit it again.")
        mean, sd = self._log_moments(fitted)
        estimate = np.exp(mean + sd**2 / 2)
        margin = critical * sd
        return {
            "estimate": estimate,
            "se": estimate * np.expm1(sd**2) ** 0.5,
            "lower": np.exp(mean - margin),
            "upper": np.exp(mean + margin),
        }

    def variations(self, fitted: Membership) -> Array:
        """The SD of the total spreads among a factor's groups, over their mean, for each factor."""
        mean, sd = self._log_moments(fitted)
        first_moment = np.exp(mean + sd**2 / 2)
        second_moment = np.exp(2 * mean + 2 * sd**2)
        ratios = [
            second_moment[place].mean() / first_moment[place].mean() ** 2
            for place in fitted.spread_places
        ]
        return np.sqrt(np.maximum(ratios, 1) - 1)

    def log_variances(self, fitted: Membership, rows: Membership) -> tuple[Array, Array]:
        """The variance of the log of each new row's spread, in two parts of shape (n,).

        The first is the posterior variance from those of its groups that the fit saw. The second is
        the variance between groups, from those that it did not.
        """
        from_seen, from_unseen = np.zeros((2, len(rows.factors[0].codes)))
        for k, factor in enumerate(rows.with_spreads):
            unseen = factor.codes == UNSEEN
            if unseen.any():
                from_unseen[unseen] += np.log1p(self.variations(fitted)[k] ** 2)
            groups, group_of_row = np.unique(factor.codes[~unseen], return_inverse=True)
            positions = rows.spread_places[k].start + groups
            from_seen[~unseen] += np.log(self.draws[:, positions]).var(axis=0)[group_of_row]
        return from_seen, from_unseen

    def total(self, fitted: Membership, groups: slice) -> Array:
        """Draws (J, groups) of these groups' spreads, times the widening by their group means."""
        intercept_rows = [
            means[:, 0]
            for factor, means in zip(fitted.factors, fitted.by_factor(self.means), strict=True)
            if factor.has_spread
        ]
        means = np.vstack([self.means[:0], *intercept_rows])
        widening = (1 + self.widening @ means[groups].T).clip(MIN_RELATIVE_SPREAD)
        return self.draws[:, groups] * widening

    def _log_moments(self, fitted: Membership) -> Array:
        """The posterior mean and SD of the log of each group's total spread. Shape (2, S)."""
        draw_count, group_count = self.draws.shape
        moments = np.empty((2, group_count))
        for block in row_blocks(group_count, BLOCK_CELLS // draw_count):
            logs = np.log(self.total(fitted, block))
            moments[0, block] = logs.mean(axis=0)
            moments[1, block] = logs.std(axis=0, ddof=1)
        return moments


def row_spreads(spreads: Array, rows: Membership) -> Array:
    """The product (n, d) of each row's groups' spreads, from d draws (d, S) of those.

    An unseen group counts as average, with a spread of one.
    """
    products = np.ones((len(rows.factors[0].codes), len(spreads)))
    for factor, place in zip(rows.with_spreads, rows.spread_places, strict=True):
        seen = factor.codes != UNSEEN
        products[seen] *= spreads.T[place][factor.codes[seen]]
    return products
