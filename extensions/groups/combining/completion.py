"""Completed tables, which are the rows less their imputed group effects, and their quantile fits.

The user's quantile regression is sampled in full on only a few completed tables, called the
*copies*. From one imputation to another, the fit then moves in two ways. The part of the effects
that is linear in the covariates shifts the coefficients at every quantile level alike. That *shift*
can be large, but it is known exactly, and so is taken out. What is left is small, and one Newton
step finds it.

Gamma means the coefficients in an orthonormal basis Z (p, n) of the design, for n rows. There are L
quantile levels, C copies, M imputations, and K effects with q in a group.

The imputing model is `y = x'b + u + s w(x) e`, where u is the sum of a row's effects, its groups'
*spread* s multiplies its error, and w(x) scales the error with the covariates. Completing a table
removes both u and s, and replaces any censored response by a draw. A *factor* is one way to group
the rows, such as by school, and a `Membership` holds each row's group under every factor.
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

# A Newton step handles this many imputations times levels times rows at once, to stay in cache.
BLOCK_CELLS = 100_000
# A Newton step takes its curvature from an asymmetric Laplace likelihood whose scale is this many
# times its default scale, sigma. A steady estimate of the density matters more here than a local
# one.
NEWTON_SIGMA_MULTIPLE = 4


@dataclass(frozen=True, eq=False)
class Completion:
    """The rows and the first few imputations, from which any imputation's table is completed.

    The design has three sets of columns: the formula's terms, then covariates' means in the groups
    of random effects, and last their means in the groups of fixed effects.
    """

    rows: Equations  # Their response is the recorded one, with its effects. They have no limits.
    term_count: int  # The number of columns in the first set.
    location_columns: int  # The number in the first two sets, which the imputing model's mean uses.
    membership: Membership  # The effects here multiply standardised covariates, such as a scaled x.
    precision: Array  # (n,): about the inverse of each error's variance
    # (p, n): takes a value for each row to the coefficients of its weighted regression on Z. A
    # row's weight is roughly the height of its error's density.
    to_gamma: Array
    priors: Sequence[Array]  # (q, q) for each factor: about the prior precision of its effects
    copy_effects: Array  # (C, K): the imputed effects of the copies
    copy_removed: Array  # (C, n): what each copy's imputation takes out of the response
    spreads: Array  # (n,): about the spread of each row's groups
    # (n,): 1 where the true response lies above the recorded one, -1 where below, and otherwise 0
    directions: Array

    @property
    def effects_per_row(self) -> float:
        """The number of effects in groups that have rows, over the number of rows."""
        factors = self.membership.factors
        effects = sum(np.count_nonzero(factor.totals()) * len(factor.terms) for factor in factors)
        return effects / len(self.rows.y)

    @property
    def error_sds(self) -> Array:
        """About the SD (n,) of each row's completed error, which is free of its groups' spread."""
        return 1 / (np.sqrt(self.precision) * self.spreads)

    def shift(self, effects: Array) -> Array:
        """How far these effects (M, K) move gamma at every level, from the copies' fit. (M, p)."""
        return (self._mean_copy_effects - effects) @ self._effects_to_gamma

    def responses(self, effects: Array, removed: Array) -> Array:
        """The completed responses (M, n), less the linear part that `shift` accounts for.

        Each imputation has these `effects` (M, K), and takes `removed` (M, n) out of the response.
        """
        responses = self.rows.y - self.shift(effects) @ self.rows.basis.Z
        responses -= removed
        return responses

    @cached_property
    def copy_responses(self) -> Array:
        """The completed responses of the copies. Shape (C, n)."""
        return self.responses(self.copy_effects, self.copy_removed)

    def scaled_errors(self, y: Array) -> Array:
        """The residuals of a completed response (n,) from the median fit, in about their SDs."""
        return (y - self._fitted_medians) * np.sqrt(self.precision) * self.spreads

    def stacked(self) -> Equations:
        """The copies' tables, one above another, with the rows weighted by 1 / C.

        The loss of this table is the mean of the copies' losses, so it has one table's information.
        """
        rows = replace(self.rows, dependence=INDEPENDENT)
        count = len(self.copy_effects)
        y = self.copy_responses.ravel()
        if count == 1:
            return replace(rows, y=y)
        X = np.tile(rows.basis.X.T, count).T
        frequency = np.full(len(y), 1 / count)
        basis = Basis(X, rows.basis.terms, frequency, rows.basis.to_gamma)
        weights = np.tile(rows.weights, count) / count
        return replace(rows, basis=basis, y=y, weights=weights)

    @cached_property
    def effects_on_design(self) -> Array:
        """How far each effect falls when a coefficient in gamma rises by one. Shape (K, p).

        The effects can stand in for whatever part of a covariate is common to a group.
        """
        effects = explained(self.membership, self.rows.basis.Z, self.precision, self.priors)
        self.membership.centre(effects, self.rows.weights[0])
        return effects

    @cached_property
    def _fitted_medians(self) -> Array:
        """Each row's fitted value (n,) in the median regression of the first copy."""
        first = replace(self.rows, y=self.copy_responses[0])
        return solve(first, 0.5, first.weights[0])[0] @ first.basis.Z

    @cached_property
    def _mean_copy_effects(self) -> Array:
        return self.copy_effects.mean(axis=0)

    @cached_property
    def _effects_to_gamma(self) -> Array:
        """The linear map (K, p) from effects to the regression of their sum in each row on Z."""
        return self.membership.W.T @ self.to_gamma.T


class Newton(NamedTuple):
    """The quantile fit to any completed table, by one Newton step from near the copies' fit."""

    completion: Completion
    start: Array  # (L, p): the gamma of the classical fit to the stacked copies
    bread: Array  # (L, p, p): the inverse of the check loss's expected Hessian at each level

    @classmethod
    def of(cls, completion: Completion, stacked: Equations) -> Newton:
        """Take the starting point and the curvature from the `stacked` copies."""
        sigma = NEWTON_SIGMA_MULTIPLE * stacked.solutions.default_sigma
        # A pilot is a normal approximation to one level's asymmetric Laplace posterior.
        pilots = ald_pilots(stacked, np.full(len(stacked.tau), sigma))
        bread = np.array([pilot.scale @ pilot.scale.T for pilot in pilots]) / sigma
        return cls(completion, stacked.solutions.classical, bread)

    def step(self, y: Array, gamma: Array) -> Array:
        """One step from `gamma` (L, p) toward the fit to each response in y (M, n). (M, L, p).

        The step is the bread times the score, `sum of weight * z * (tau - 1{y < z'gamma})`.
        """
        rows = self.completion.rows
        score = np.zeros((len(y), *gamma.shape))
        for block in row_blocks(len(rows.y), 1 + BLOCK_CELLS // score[..., 0].size):
            Z = rows.basis.Z[:, block]
            weighted = Z * rows.weights[0, block]
            is_below = (y[:, None, block] < gamma @ Z).reshape(-1, Z.shape[1])
            sums_below = is_below.astype(np.float32) @ weighted.T.astype(np.float32)
            score += np.outer(rows.tau, weighted.sum(axis=1)) - sums_below.reshape(score.shape)
        return gamma + np.einsum("jkl,mjl->mjk", self.bread, score)

    @property
    def variance(self) -> Array:
        """Roughly each coefficient's sandwich variance, if the effects were known. Shape (L, p)."""
        rows = self.completion.rows
        score_to_beta = rows.basis.to_beta @ self.bread
        meat = rows.basis.gram(rows.weights[0] ** 2)
        sandwich = (score_to_beta @ meat * score_to_beta).sum(axis=2)
        return sandwich * (rows.tau * (1 - rows.tau))[:, None]
