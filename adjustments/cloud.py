"""Posterior draws in coordinates where their covariance S is the identity."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_quantile.models.arrays import Array
from pymc_quantile.models.gaussian import Gaussian, matrix_power
from pymc_quantile.models.problem import Problem


@dataclass(frozen=True, eq=False)
class Cloud:
    """Draws of beta (N, L, p), seen as `gamma = frame.mean + frame.scale @ u`.

    Unless a prior has `coupled` the levels, they are independent a posteriori. Then the frame is
    block diagonal, which keeps the sampling noise of S's cross blocks out of the sandwich.
    """

    problem: Problem
    beta: Array
    coupled: bool

    @cached_property
    def gamma(self) -> Array:
        """Shape (N, L, p)."""
        return self.beta @ self.problem.basis.to_gamma.T

    @cached_property
    def frame(self) -> Gaussian:
        blocks = np.split(self._flat, 1 if self.coupled else self.problem.shape[0], axis=1)
        return Gaussian.independent([Gaussian.of_draws(block) for block in blocks])

    @cached_property
    def u(self) -> Array:
        """Shape (N, d)."""
        sd = np.abs(np.diag(self.frame.scale))
        if not (sd > 1e-10 * np.linalg.norm(self.frame.scale, axis=1)).all():
            raise _degenerate()
        return self.frame.whiten(self._flat)

    @property
    def centre(self) -> Array:
        """The posterior mean of gamma. Shape (L, p)."""
        return self.frame.mean.reshape(self.problem.shape)

    def with_covariance(self, covariance: Array) -> Array:
        """Beta, mapped linearly about its mean so that u has exactly this sample covariance."""
        observed = self.u.T @ self.u / (len(self.u) - 1)
        if np.linalg.eigvalsh(observed)[0] < 1e-10:
            raise _degenerate()
        root = self.frame.scale @ matrix_power(covariance, 0.5) @ matrix_power(observed, -0.5)
        moved = (self.u @ root.T).reshape(self.beta.shape)
        return self.beta.mean(axis=0) + moved @ self.problem.basis.to_beta.T

    @property
    def _flat(self) -> Array:
        return self.gamma.reshape(len(self.gamma), -1)


def _degenerate() -> ValueError:
    return ValueError(
        "The draws of beta do not vary in every direction, so they have no covariance to adjust. "
        "Either the sampler is stuck or has too few draws, or coefficients are fixed or shared."
    )
