"""Draws from the normal that is nearest to an ALD posterior, in place of the posterior itself.

The check loss has no curvature at its mode, so Laplace's own approximation does not exist. This is
its variational form, in which each row is smoothed by its own posterior SD.

References
----------
Opper and Archambeau (2009). The variational Gaussian approximation revisited.
Neural Computation 21.
"""

import numpy as np

from pymc_quantile.adjustments.checks.convergence import Diagnostics
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.kernels.pilot import fit_pilot
from pymc_quantile.models.ald import ALDLikelihood
from pymc_quantile.models.contract.posterior import Factor
from pymc_quantile.samplers.plan import Draws, Plan

TOLERANCE = 0.1  # The last step's length, in SDs. The one after it would be far shorter.


def laplace(factor: Factor, plan: Plan, rng: np.random.Generator) -> Draws:
    """Independent draws with just that normal's mean and covariance, so no Monte Carlo error."""
    frame = nearest_normal(factor, TOLERANCE)
    u = rng.standard_normal((plan.total, size := len(frame.mean)))
    u -= u.mean(axis=0)
    scale = frame.scale @ np.linalg.inv(Gaussian.of_draws(u).scale)
    points = frame._replace(scale=scale).colour(u).reshape(plan.chains, plan.draws, size)
    log_density = -np.einsum("ik,ik->i", u, u).reshape(points.shape[:2]) / 2
    diagnostics = Diagnostics(np.full(size, 1.0 * plan.total), np.ones(size), plan.total)
    return Draws(points, log_density, diagnostics, "laplace")


def nearest_normal(factor: Factor, tolerance: float) -> Gaussian:
    """Without a prior, that is the factor's start already."""
    likelihood, penalty = factor.likelihood, factor.penalty
    assert isinstance(likelihood, ALDLikelihood)
    if penalty.is_flat:
        return factor.start
    given = likelihood.equations, factor.start, likelihood.typical_sigma, likelihood.to_levels
    return fit_pilot(*given, penalty.expected_derivatives, tolerance)
