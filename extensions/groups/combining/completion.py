"""Rows less their imputed group effects, and the quantiles of each such completed table.

Between imputations the fit moves in two ways. The part of the effects that is linear in the terms
shifts every level alike. That can be large, and is known exactly, so it is taken out. What is left
is small, and one Newton step finds it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.data.dependence import INDEPENDENT
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.solutions import solve
from pymc_quantile.engine.kernels.pilot import ald_pilots
from pymc_quantile.extensions.groups.algebra.normal_equations import explained
from pymc_quantile.extensions.groups.membership import Membership

CELLS = 100_000  # Imputations times levels times rows, so that they stay in cache.
NEWTON_SIGMA_MULTIPLE = (
    4  # Times the default sigma. A steady density matters more here than a local one.
)


@dataclass(frozen=True, eq=False)
class Completion:
    """The rows, and a few imputations. Effects are in the units of `membership`."""

    rows: Equations  # With the group means of the terms as further columns.
    terms: int  # Without them.
    located: int  # With the means in pooled groups, which enter the imputing model's x'b too.
    membership: Membership
    precision: Array  # (n,): about one over each error's variance
    to_gamma: Array  # (p, n): the least squares fit, weighted by about each error's density
    priors: Sequence[Array]  # (q, q): about the precision of each factor's effects
    copies: Array  # (C, K): imputed effects
    removed: Array  # (C, n): what each of those imputations takes out of y
    spreads: Array  # (n,): about each row's groups' spread

    @property
    def effects_per_row(self) -> float:
        return sum(
            np.count_nonzero(f.totals()) * len(f.terms) for f in self.membership.factors
        ) / len(self.rows.y)

    def shift(self, effects: Array) -> Array:
        """How far gamma moves at every level from where the copies put it. (M, K) -> (M, p)."""
        return (self._reference - effects) @ self._to_shift

    def responses(self, effects: Array, removed: Array) -> Array:
        """The completed y, less that shift. (M, K), (M, n) -> (M, n)."""
        found = self.rows.y - self.shift(effects) @ self.rows.basis.Z
        found -= removed
        return found

    @cached_property
    def copied(self) -> Array:
        """The copies' responses. Shape (C, n)."""
        return self.responses(self.copies, self.removed)

    def scaled_errors(self, y: Array) -> Array:
        """How far a completed response (n,) is from the median fit, in about its own SDs."""
        return (y - self._median) * np.sqrt(self.precision) * self.spreads

    def stacked(self) -> Equations:
        """Each copy's rows in turn, as parts of one observation. Its loss is the copies' mean."""
        rows = replace(self.rows, dependence=INDEPENDENT)
        count, y = len(self.copies), self.copied.ravel()
        if count == 1:
            return replace(rows, y=y)
        X, share = np.tile(rows.basis.X.T, count).T, np.full(len(y), 1 / count)
        basis = Basis(X, rows.basis.terms, share, rows.basis.to_gamma)
        weights = np.tile(rows.weights, count) / count
        return replace(rows, basis=basis, y=y, weights=weights)

    @cached_property
    def effects_on_design(self) -> Array:
        """How far the effects fall when gamma rises, since they stand in for terms. (K, p)."""
        found = explained(self.membership, self.rows.basis.Z, self.precision, self.priors)
        self.membership.centre(found, self.rows.weights[0])
        return found

    @cached_property
    def _median(self) -> Array:
        first = replace(self.rows, y=self.copied[0])
        return solve(first, 0.5, first.weights[0])[0] @ first.basis.Z

    @cached_property
    def _reference(self) -> Array:
        return self.copies.mean(axis=0)

    @cached_property
    def _to_shift(self) -> Array:
        """The fit of the rows' effects on the terms. Shape (K, p)."""
        return self.membership.W.T @ self.to_gamma.T


class Newton(NamedTuple):
    """One step toward the fit to a completed table, from near the fit to the copies."""

    completion: Completion
    start: Array  # (L, p)
    bread: Array  # (L, p, p): the inverse of each level's expected Hessian

    @classmethod
    def of(cls, completion: Completion, stacked: Equations) -> Newton:
        sigma = NEWTON_SIGMA_MULTIPLE * stacked.solutions.default_sigma
        pilots = ald_pilots(stacked, np.full(len(stacked.tau), sigma))
        bread = np.array([pilot.scale @ pilot.scale.T for pilot in pilots]) / sigma
        return cls(completion, stacked.solutions.classical, bread)

    def step(self, y: Array, gamma: Array) -> Array:
        """From `gamma` (L, p), the fit to each of (M, n) responses. Shape (M, L, p)."""
        rows = self.completion.rows
        score = np.zeros((len(y), *gamma.shape))
        for some in row_blocks(len(rows.y), 1 + CELLS // score[..., 0].size):
            Z = rows.basis.Z[:, some]
            weighted, below = Z * rows.weights[0, some], y[:, None, some] < gamma @ Z
            counted = below.reshape(-1, Z.shape[1]).astype(np.float32) @ weighted.T.astype(
                np.float32
            )
            score += np.outer(rows.tau, weighted.sum(axis=1)) - counted.reshape(score.shape)
        return gamma + np.einsum("jkl,mjl->mjk", self.bread, score)

    @property
    def variance(self) -> Array:
        """About that of each beta, if the effects were known. Shape (L, p)."""
        rows = self.completion.rows
        to_beta, meat = rows.basis.to_beta @ self.bread, rows.basis.gram(rows.weights[0] ** 2)
        return (to_beta @ meat * to_beta).sum(axis=2) * (rows.tau * (1 - rows.tau))[:, None]
