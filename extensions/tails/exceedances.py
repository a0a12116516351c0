"""The rows beyond a threshold, the priors of their generalised Pareto law, and its posterior mode.

Of the n rows, k pass the threshold, each by an amount called its excess. The law's parameters are
theta = (g, shape). A row's scale is z'g, where z holds its p terms in an orthonormal basis of the
design. The chance of an excess above e is (1 + shape e / scale)^(-1 / shape).

The shape has a Student t prior. The prior of g is a wide normal about a scale that is the same in
every row, times 1 / scale^leverage for each excess. That product is Jeffreys's prior for the scale
of each category, if the design has only categories. The typical scale is the 63% quantile of the
excesses, which is the scale itself if they are exponential.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from pymc_quantile.engine.arrays import Array, weighted_quantile
from pymc_quantile.engine.compiled import lean
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import Gaussian, matrix_power
from pymc_quantile.engine.levels import side_of
from pymc_quantile.extensions.tails.pareto import TINY_SHAPE, rarity_of

# The shape's prior is a Student t with this centre, scale and degrees of freedom, cut off at -1,
# below which the likelihood has no maximum.
SHAPE_MEAN = 0.15
SHAPE_SD = 0.3
SHAPE_DF = 4.0
# The scale of a category, or of an outlying row, has a prior SD of about this many typical scales.
TAIL_SCALE_PRIOR_SD = 5.0
# The search for the mode keeps every row's scale above this many typical scales, and so away from
# the boundary at zero.
MIN_RELATIVE_SCALE = 0.02
# The expected information is taken at no lower a shape than this, since it has no bound at -0.5.
MIN_SHAPE_FOR_INFORMATION = -0.4
# The search stops after this many steps of Fisher scoring, even if it has not converged.
MAX_STEPS = 30
# The search has converged once a step would raise the log posterior by at most about this much.
TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class Exceedances:
    """The k rows whose responses pass a threshold, and the posterior of their Pareto law."""

    rows: Equations  # All n rows, at the threshold's quantile level.
    positions: Array  # (k,): the rising positions of the rows that pass the threshold.
    excess: Array  # (k,): how far each passes it, which is positive in either tail.

    @classmethod
    def over(cls, rows: Equations, gamma: Array) -> Exceedances:
        """The rows beyond a threshold whose coefficients in the orthonormal basis are `gamma`."""
        excess = side_of(rows.tau[0]) * rows.residuals(gamma)
        positions = np.flatnonzero(excess > 0)
        return cls(rows, positions, excess[positions])

    @cached_property
    def Z(self) -> Array:
        """The terms of the rows beyond the threshold, in the orthonormal basis. Shape (k, p)."""
        return np.ascontiguousarray(self.rows.basis.Z[:, self.positions].T)

    @cached_property
    def weights(self) -> Array:
        """The excesses' weights (k,), rescaled to sum to Kish's effective number of excesses."""
        weights = self.rows.weights[0][self.positions]
        return weights * weights.sum() / (weights**2 / self.rows.frequency[self.positions]).sum()

    @cached_property
    def leverage(self) -> Array:
        """Each excess's leverage (k,) in a weighted regression over the excesses alone."""
        weighted = self.Z * np.sqrt(self.weights)[:, None]
        return np.einsum("ik,ki->i", weighted, np.linalg.pinv(weighted, 1e-9))

    @cached_property
    def prior(self) -> Gaussian:
        """The normal prior of the scale's coefficients g, centred on one scale for all rows."""
        basis = self.rows.basis
        typical_scale = weighted_quantile(self.excess, self.weights, 0.63)
        centre = typical_scale * (basis.Z @ self.rows.frequency)
        if not (centre @ basis.Z).min() > 0:
            raise ValueError(
                "Tail needs an intercept, so that its scale can be positive in every row."
            )
        precision = basis.gram(basis.length**2 * self.rows.frequency)
        return Gaussian(centre, TAIL_SCALE_PRIOR_SD * typical_scale * matrix_power(precision, -0.5))

    def log_posterior(self, theta: Array) -> float:
        """The log posterior at theta = (g, shape), up to a constant, with the threshold known."""
        scale = self.Z @ theta[:-1]
        shape = theta[-1]
        if scale.min() <= 0 or shape <= -1:
            return -np.inf
        of_rows = -(1 + shape) * rarity_of(self.excess / scale, shape) @ self.weights
        of_rows -= (self.weights + self.leverage) @ np.log(scale)
        scale_penalty = np.sum(self.prior.whiten(theta[None, :-1]) ** 2) / 2
        return float(of_rows - scale_penalty + shape_prior(shape))

    def scores(self, theta: Array) -> Array:
        """The gradient in theta of each excess's weighted log likelihood. Shape (k, p + 1)."""
        scale = self.Z @ theta[:-1]
        # The shape's score divides by the shape, so that is kept away from zero.
        shape = theta[-1] if abs(theta[-1]) > 100 * TINY_SHAPE else 100 * TINY_SHAPE
        ratio = self.excess / (scale + shape * self.excess)
        of_scale = ((1 + shape) * ratio - 1) / scale
        of_shape = (rarity_of(self.excess / scale, shape) - (1 + shape) * ratio) / shape
        return self.weights[:, None] * np.column_stack([of_scale[:, None] * self.Z, of_shape])

    def information(self, theta: Array, weights: Array) -> Array:
        """The expected information (p + 1, p + 1) about theta, under these `weights` (k,)."""
        log_scale_gradients = self.Z / (self.Z @ theta[:-1])[:, None]
        shape = max(theta[-1], MIN_SHAPE_FOR_INFORMATION)
        of_scale = log_scale_gradients.T * weights @ log_scale_gradients
        of_shape = 2 * weights.sum() / (1 + shape)
        cross = weights @ log_scale_gradients / (1 + shape)
        return np.block([[of_scale, cross[:, None]], [cross, of_shape]]) / (1 + 2 * shape)

    @cached_property
    def pilot(self) -> Gaussian:
        """A normal approximation to theta's posterior at its mode, which Fisher scoring finds."""
        theta = np.append(self.prior.mean, SHAPE_MEAN)
        for _ in range(MAX_STEPS):
            gradient = self._gradient(theta)
            precision = self.information(theta, self.weights) + self.prior_precision
            root = np.linalg.inv(np.linalg.cholesky(precision)).T
            step = root @ (gradient @ root)
            while step @ gradient > TOLERANCE and not self._improves(theta, theta + step):
                step /= 2
            if step @ gradient <= TOLERANCE:
                break
            theta = theta + step
        return Gaussian(theta, root)

    @cached_property
    def prior_precision(self) -> Array:
        """The prior precision of theta, with the shape's prior taken as normal. (p + 1, p + 1)."""
        whitener = np.linalg.inv(self.prior.scale)
        return block_diag(whitener.T @ whitener, SHAPE_SD**-2)

    def _gradient(self, theta: Array) -> Array:
        """The gradient (p + 1,) of the log posterior: the scores, and then each prior's part."""
        g = theta[:-1]
        shape_offset = theta[-1] - SHAPE_MEAN
        gradient = self.scores(theta).sum(axis=0)
        gradient[:-1] -= self.leverage / (self.Z @ g) @ self.Z
        gradient[:-1] -= self.prior_precision[:-1, :-1] @ (g - self.prior.mean)
        gradient[-1] -= (SHAPE_DF + 1) * shape_offset / (SHAPE_DF * SHAPE_SD**2 + shape_offset**2)
        return gradient

    def _improves(self, theta: Array, trial: Array) -> bool:
        """Whether `trial` has a higher posterior, and keeps all n rows' scales clear of zero."""
        if not self.log_posterior(trial) > self.log_posterior(theta):
            return False
        above_floor = (trial[:-1] - MIN_RELATIVE_SCALE * self.prior.mean) @ self.rows.basis.Z
        return bool(above_floor.min() > 0)


@lean
def shape_prior(shape: float) -> float:
    """The log density of the shape's Student t prior, up to a constant."""
    return -(SHAPE_DF + 1) / 2 * np.log1p(((shape - SHAPE_MEAN) / SHAPE_SD) ** 2 / SHAPE_DF)
