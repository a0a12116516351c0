"""Draws from a normal approximation to an asymmetric Laplace posterior, where one is accurate.

Valid intervals need only the posterior's mean and covariance. With many terms, a chain takes long
to find those, and leaves Monte Carlo error in them. The check loss has no curvature at its mode, so
Laplace's own approximation does not exist, and expectation propagation takes its place.

A `Factor` is the posterior of one quantile level, and a `Plan` says what is wanted of its draws.
"""

import numpy as np

from pymc_quantile.adjustments.checks.convergence import Diagnostics
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.models.contract.posterior import Factor
from pymc_quantile.samplers.plan import Draws, Plan, Unsuited
from pymc_quantile.samplers.propagation import propagate

NAME = "expectation propagation"
# While the correction for skew takes less than this share of any direction's precision, standard
# errors are as accurate as those of a chain of the default length.
MAX_CORRECTION_FOR_ERRORS = 0.45
MAX_CORRECTION_FOR_ESTIMATES = 0.7  # The mean stays accurate for longer.


def laplace(factor: Factor, plan: Plan, rng: np.random.Generator) -> Draws:
    """Normal draws, standardised so that their mean and covariance have no Monte Carlo error.

    Raises `Unsuited` if the posterior is too skewed for them.
    """
    result = propagate(factor)
    limit = MAX_CORRECTION_FOR_ERRORS if plan.needs_spread else MAX_CORRECTION_FOR_ESTIMATES
    if result is None or not result.correction < limit:
        raise Unsuited("No normal distribution is close to this posterior.")
    normal = result.normal
    size = len(normal.mean)
    u = rng.standard_normal((plan.total, size))
    u -= u.mean(axis=0)
    scale = normal.scale @ np.linalg.inv(Gaussian.of_draws(u).scale)
    points = Gaussian(normal.mean, scale).colour(u).reshape(plan.chains, plan.draws, size)
    log_density = -np.einsum("ik,ik->i", u, u).reshape(points.shape[:2]) / 2
    diagnostics = Diagnostics(np.full(size, float(plan.total)), np.ones(size), plan.total)
    return Draws(points, log_density, diagnostics, NAME)
