"""The propensity score: each row's chance of each treatment, given its other covariates.

An arm is the set of rows with one value of the treatment. The model is a multinomial logistic
regression of the arm on k standardised terms, with a weak normal prior. Each of the C arms has its
own k coefficients, and the prior makes them unique. n is the number of rows.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import log_softmax

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.classical.basis import standardised, weighted_gram

# Each standardised term's coefficient has a normal prior with this SD, which keeps it finite under
# perfect separation.
PROPENSITY_PRIOR_SD = 2.5
# The fit stops after this many Newton steps, even if it has not converged.
MAX_NEWTON_STEPS = 100


class Propensity(NamedTuple):
    """A fitted multinomial logistic regression of each row's treatment arm on its other terms."""

    terms: Array  # (k, n): a constant, and then uncorrelated terms of unit variance.
    arm: Array  # (n,): the index of each row's arm.
    weights: Array  # (n,): the rows' weights, which sum to the number of observations.
    log_chance: Array  # (n, C): the log of each row's fitted chance of each arm.

    @classmethod
    def fit(cls, designs: Iterable[Array], arm: Array, weights: Array) -> Propensity:
        """Find the posterior mode by Newton's method, halving any step that lowers the posterior.

        Each of the `designs` is the quantile regression's design matrix, with all rows put in one
        arm. The terms span all of their columns, and so hold the other covariates but not the
        treatment.
        """
        terms = _spanning_terms(designs, len(arm))
        arm_count = arm.max() + 1

        def model_and_log_posterior(coefficients: Array) -> tuple[Propensity, float]:
            log_chance = log_softmax(terms.T @ coefficients.reshape(arm_count, -1).T, axis=1)
            log_likelihood = weights @ log_chance[np.arange(len(arm)), arm]
            model = cls(terms, arm, weights, log_chance)
            return model, log_likelihood - model._prior_precision @ coefficients**2 / 2

        coefficients = np.zeros(arm_count * len(terms))
        model, value = model_and_log_posterior(coefficients)
        for _ in range(MAX_NEWTON_STEPS):
            score = (terms @ model._weighted_residuals).T.ravel()
            gradient = score - model._prior_precision * coefficients
            step = np.linalg.solve(model.information(), gradient)
            if gradient @ step < 1e-6:
                break
            model, new_value = model_and_log_posterior(coefficients + step)
            while new_value < value:
                step /= 2
                model, new_value = model_and_log_posterior(coefficients + step)
            coefficients = coefficients + step
            value = new_value
        return model

    def odds(self, arm: int, among: int | None) -> Array:
        """The weights (n,) that make the rows of `arm` resemble those of `among`, or all if None.

        They are P(among | x) / P(arm | x), or 1 / P(arm | x) for all rows.
        """
        log_numerator = 0 if among is None else self.log_chance[:, among]
        return np.exp((log_numerator - self.log_chance[:, arm]).clip(-300, 300))

    def influence(self, arm: int, among: int | None, parts: Array, inverse: Array) -> Array:
        """Each row's influence (n, K) on K weighted sums, by way of the estimated propensity.

        `parts` (n, K) are the summands, which already include the weights `odds(arm, among)`.
        `inverse` is the inverse of `information()`.
        """
        # These are the derivatives (n, C) of a row's log weight by each arm's linear predictor.
        if among is None:
            slopes = np.exp(self.log_chance)
        else:
            slopes = np.zeros_like(self.log_chance)
            slopes[:, among] += 1
        slopes[:, arm] -= 1

        gradient = np.vstack([(self.terms * slope) @ parts for slope in slopes.T])
        effects_of_scores = np.split(inverse @ gradient, len(slopes.T))
        influence = 0 * parts
        for residual, effect in zip(self._weighted_residuals.T, effects_of_scores, strict=True):
            influence = influence + residual[:, None] * (self.terms.T @ effect)
        return influence

    def information(self) -> Array:
        """Minus the Hessian of the log posterior, with one block for each arm. Shape (C k, C k)."""
        chances = np.exp(self.log_chance).T
        total = block_diag(*(weighted_gram(self.terms, self.weights * p) for p in chances))
        for block in row_blocks(len(self.arm), 4096):
            products = np.concatenate(chances[:, None, block] * self.terms[:, block])
            total -= (products * self.weights[block]) @ products.T
        return total + np.diag(self._prior_precision)

    @property
    def _weighted_residuals(self) -> Array:
        """Each row's weight, times its indicator of each arm less its chance. Shape (n, C)."""
        is_in_arm = self.arm[:, None] == np.arange(self.log_chance.shape[1])
        return self.weights[:, None] * (is_in_arm - np.exp(self.log_chance))

    @property
    def _prior_precision(self) -> Array:
        """Each coefficient's prior precision (C k,). That of an intercept is nearly zero."""
        of_one_arm = np.append(1e-4, np.ones(len(self.terms) - 1)) / PROPENSITY_PRIOR_SD**2
        return np.tile(of_one_arm, self.log_chance.shape[1])


def _spanning_terms(designs: Iterable[Array], row_count: int) -> Array:
    """A constant, and uncorrelated terms of unit variance that span all the designs. (k, n)."""
    terms = np.ones((1, row_count))
    for X in designs:
        varying = X.T[np.ptp(X, axis=0) > 0]
        centred = np.vstack([terms[1:], varying - varying.mean(axis=1, keepdims=True)])
        terms = standardised(centred / np.linalg.norm(centred, axis=1, keepdims=True))
    return terms
