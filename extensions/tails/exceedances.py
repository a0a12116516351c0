"""The rows beyond a threshold, and the mode of their Pareto posterior.

A point is theta = (g, shape). A row's scale is z'g, for its terms z in the orthonormal basis.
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
from pymc_quantile.extensions.tails.pareto import TINY, rarity_of

SHAPE_MEAN, SHAPE_SD, SHAPE_DF = 0.15, 0.3, 4.0  # A Student t, cut at -1.
TAIL_SCALE_PRIOR_SD = (
    5.0  # In typical scales: about the prior SD of a category's, or of an outlying row's.
)
LEAST_SCALE = 0.02  # In typical scales. The search for the mode stays off the walls.
LEAST_SHAPE = -0.4  # Toward -0.5 the expected information has no bound.
STEPS, SETTLED = 30, 0.01


@dataclass(frozen=True, eq=False)
class Exceedances:
    """For k of the n rows."""

    rows: Equations  # All of them, at the threshold's level.
    where: Array  # (k,): their positions
    excess: Array  # (k,)

    @classmethod
    def over(cls, rows: Equations, gamma: Array) -> Exceedances:
        """The threshold `gamma` (p,)."""
        excess = side_of(rows.tau[0]) * rows.residuals(gamma)
        return cls(rows, where := np.flatnonzero(excess > 0), excess[where])

    @cached_property
    def Z(self) -> Array:
        """Shape (k, p)."""
        return np.ascontiguousarray(self.rows.basis.Z[:, self.where].T)

    @cached_property
    def weights(self) -> Array:
        """They sum to the effective number of excesses."""
        own = self.rows.weights[0][self.where]
        return own * own.sum() / (own**2 / self.rows.frequency[self.where]).sum()

    @cached_property
    def leverage(self) -> Array:
        """The prior has 1 / scale^leverage for each row, which is Jeffreys's for a category."""
        rooted = self.Z * np.sqrt(self.weights)[:, None]
        return np.einsum("ik,ki->i", rooted, np.linalg.pinv(rooted, 1e-9))

    @cached_property
    def prior(self) -> Gaussian:
        """That of g, about a scale that is the same in every row."""
        basis, typical = self.rows.basis, weighted_quantile(self.excess, self.weights, 0.63)
        centre = typical * (basis.Z @ self.rows.frequency)
        if not (centre @ basis.Z).min() > 0:
            raise ValueError(
                "Tail needs an intercept, so that its scale can be positive in every row."
            )
        precision = basis.gram(basis.length**2 * self.rows.frequency)
        return Gaussian(centre, TAIL_SCALE_PRIOR_SD * typical * matrix_power(precision, -0.5))

    def log_posterior(self, theta: Array) -> float:
        scale, shape = self.Z @ theta[:-1], theta[-1]
        if scale.min() <= 0 or shape <= -1:
            return -np.inf
        own = -(1 + shape) * rarity_of(self.excess / scale, shape) @ self.weights
        own -= (self.weights + self.leverage) @ np.log(scale)
        return float(
            own - np.sum(self.prior.whiten(theta[None, :-1]) ** 2) / 2 + shape_prior(shape)
        )

    def scores(self, theta: Array) -> Array:
        """The gradient of each row's weighted log likelihood. Shape (k, p + 1)."""
        scale, shape = self.Z @ theta[:-1], theta[-1] if abs(theta[-1]) > 100 * TINY else 100 * TINY
        ratio = self.excess / (scale + shape * self.excess)
        of_scale = ((1 + shape) * ratio - 1) / scale
        of_shape = (rarity_of(self.excess / scale, shape) - (1 + shape) * ratio) / shape
        return self.weights[:, None] * np.column_stack([of_scale[:, None] * self.Z, of_shape])

    def information(self, theta: Array, weights: Array) -> Array:
        """The expected curvature of the log likelihood under these weights. (p + 1, p + 1)."""
        relative, shape = self.Z / (self.Z @ theta[:-1])[:, None], max(theta[-1], LEAST_SHAPE)
        across = weights @ relative / (1 + shape)
        blocks = [
            [relative.T * weights @ relative, across[:, None]],
            [across, 2 * weights.sum() / (1 + shape)],
        ]
        return np.block(blocks) / (1 + 2 * shape)

    @cached_property
    def pilot(self) -> Gaussian:
        """About the posterior, by Fisher scoring."""
        theta, precision = np.append(self.prior.mean, SHAPE_MEAN), self.prior_precision
        for _ in range(STEPS):
            force, gap = self.scores(theta).sum(axis=0), theta[-1] - SHAPE_MEAN
            force[:-1] -= self.leverage / (self.Z @ theta[:-1]) @ self.Z
            force[:-1] -= precision[:-1, :-1] @ (theta[:-1] - self.prior.mean)
            force[-1] -= (SHAPE_DF + 1) * gap / (SHAPE_DF * SHAPE_SD**2 + gap**2)
            root = np.linalg.inv(
                np.linalg.cholesky(self.information(theta, self.weights) + precision)
            ).T
            step = root @ (force @ root)
            while step @ force > SETTLED and not self._improves(theta, theta + step):
                step /= 2
            if step @ force <= SETTLED:
                break
            theta = theta + step
        return Gaussian(theta, root)

    @cached_property
    def prior_precision(self) -> Array:
        white = np.linalg.inv(self.prior.scale)
        return block_diag(white.T @ white, SHAPE_SD**-2)

    def _improves(self, theta: Array, trial: Array) -> bool:
        if not self.log_posterior(trial) > self.log_posterior(theta):
            return False
        return bool(((trial[:-1] - LEAST_SCALE * self.prior.mean) @ self.rows.basis.Z).min() > 0)


@lean
def shape_prior(shape: float) -> float:
    return -(SHAPE_DF + 1) / 2 * np.log1p(((shape - SHAPE_MEAN) / SHAPE_SD) ** 2 / SHAPE_DF)
