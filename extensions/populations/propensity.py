"""Who is treated: a multinomial logistic regression of each row's arm on its other terms."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import log_softmax

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.classical.basis import standardised, weighted_gram

PROPENSITY_PRIOR_SD = (
    2.5  # Of a standardised term's coefficient. It keeps a perfect separation finite.
)
ROUNDS = 100


class Propensity(NamedTuple):
    """Of n rows in C arms, on k terms."""

    terms: Array  # (k, n)
    arm: Array  # (n,)
    weights: Array  # (n,), summing to the number of observations
    log_chance: Array  # (n, C)

    @classmethod
    def fit(cls, designs: Iterable[Array], arm: Array, weights: Array) -> Propensity:
        """Its terms span the `designs`, each of which puts every row in one arm."""
        terms, count = _spanning(designs, len(arm)), arm.max() + 1

        def at(coefficients: Array) -> tuple[Propensity, float]:
            log_chance = log_softmax(terms.T @ coefficients.reshape(count, -1).T, axis=1)
            fit = weights @ log_chance[np.arange(len(arm)), arm]
            found = cls(terms, arm, weights, log_chance)
            return found, fit - found._precision @ coefficients**2 / 2

        coefficients = np.zeros(count * len(terms))
        found, value = at(coefficients)
        for _ in range(ROUNDS):
            gradient = (terms @ found._residuals).T.ravel() - found._precision * coefficients
            step = np.linalg.solve(found.information(), gradient)
            if gradient @ step < 1e-6:
                break
            while (tried := at(coefficients + step))[1] < value:
                step /= 2
            coefficients, (found, value) = coefficients + step, tried
        return found

    def odds(self, arm: int, among: int | None) -> Array:
        """The density of the rows of `among`, or of all, over that of the arm's, up to a factor."""
        wanted = 0 if among is None else self.log_chance[:, among]
        return np.exp((wanted - self.log_chance[:, arm]).clip(-300, 300))

    def influence(self, arm: int, among: int | None, parts: Array, inverse: Array) -> Array:
        """What each row adds, by way of this fit, to sums of `parts` (n, K) weighted by `odds`.

        `inverse` is that of the information.
        """
        slopes = np.exp(self.log_chance) * (among is None)
        slopes[:, arm] -= 1
        if among is not None:
            slopes[:, among] += 1
        gradient = np.vstack([(self.terms * slope) @ parts for slope in slopes.T])
        each = zip(self._residuals.T, np.split(inverse @ gradient, len(slopes.T)), strict=True)
        return sum(
            (residual[:, None] * (self.terms.T @ part) for residual, part in each), 0 * parts
        )

    def information(self) -> Array:
        """Shape (C k, C k)."""
        chance = np.exp(self.log_chance).T
        total = block_diag(*(weighted_gram(self.terms, self.weights * own) for own in chance))
        for some in row_blocks(len(self.arm), 4096):
            products = np.concatenate(chance[:, None, some] * self.terms[:, some])
            total -= (products * self.weights[some]) @ products.T
        return total + np.diag(self._precision)

    @property
    def _residuals(self) -> Array:
        inside = self.arm[:, None] == np.arange(self.log_chance.shape[1])
        return self.weights[:, None] * (inside - np.exp(self.log_chance))

    @property
    def _precision(self) -> Array:
        """The intercepts are all but free."""
        own = np.append(1e-4, np.ones(len(self.terms) - 1)) / PROPENSITY_PRIOR_SD**2
        return np.tile(own, self.log_chance.shape[1])


def _spanning(designs: Iterable[Array], count: int) -> Array:
    """A constant, and uncorrelated terms of unit variance. Shape (k, n)."""
    terms = np.ones((1, count))
    for X in designs:
        own = X.T[np.ptp(X, axis=0) > 0]
        centred = np.vstack([terms[1:], own - own.mean(axis=1, keepdims=True)])
        terms = standardised(centred / np.linalg.norm(centred, axis=1, keepdims=True))
    return terms
