"""Draws from the normal that is nearest to an asymmetric Laplace (ALD) posterior.

This is an approximation, which trades exactness for speed. The check loss has no curvature at its
mode, so Laplace's own approximation does not exist. Its variational form does: the normal q that
minimises KL(q || posterior), in which each row is smoothed by the posterior SD of its fitted value.

A `Factor` is the posterior of some quantile levels that are independent of any others. Its
`penalty` is the prior, and its `start` is a first normal approximation. Of the `Plan`, this sampler
uses only the numbers of chains and of draws.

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

# The fit of the normal stops after a step of under this many SDs. The next would be far shorter.
TOLERANCE = 0.1


def laplace(factor: Factor, plan: Plan, rng: np.random.Generator) -> Draws:
    """Normal draws, standardised so that their mean and covariance have no Monte Carlo error."""
    normal = nearest_normal(factor, TOLERANCE)
    size = len(normal.mean)
    u = rng.standard_normal((plan.total, size))
    u -= u.mean(axis=0)
    scale = normal.scale @ np.linalg.inv(Gaussian.of_draws(u).scale)
    points = Gaussian(normal.mean, scale).colour(u).reshape(plan.chains, plan.draws, size)
    log_density = -np.einsum("ik,ik->i", u, u).reshape(points.shape[:2]) / 2
    diagnostics = Diagnostics(np.full(size, float(plan.total)), np.ones(size), plan.total)
    return Draws(points, log_density, diagnostics, "laplace")


def nearest_normal(factor: Factor, tolerance: float) -> Gaussian:
    """The normal that is nearest to an ALD posterior, whose prior must be flat or normal."""
    likelihood = factor.likelihood
    assert isinstance(likelihood, ALDLikelihood)
    if factor.penalty.is_flat:
        return factor.start  # Under a flat prior, the start is that normal already.
    return fit_pilot(
        likelihood.equations,
        factor.start,
        likelihood.typical_sigma,
        likelihood.to_levels,
        factor.penalty.expected_derivatives,
        tolerance,
    )
