"""Calibrating the draws under a PyMC prior, from what calibration does to those under a flat one.

In coordinates where the flat-prior posterior is standard normal, let its valid covariance be F. Let
a prior leave the likelihood the share C of the precision. Under a normal prior the posterior then
has the covariance C, and its valid one is C + C (F - I) C. Here any posterior is given the stretch
that takes the one to the other.

A bound narrows a posterior too, but unlike a normal prior it does not steady the estimate. Were it
counted in C, a posterior that is too narrow would stay so beside a bound, and its intervals would
not cover. So where it can be, C is found from the curvature of the prior inside its support.

There are N draws of gamma (d,), which is the likelihood's own point, and c coefficients that have
the prior. `to_prior` (c, d) takes gamma to them.
"""

import numpy as np

from pymc_quantile.adjustments.prior_variables import regression
from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.gaussian import Gaussian, matrix_power
from pymc_quantile.models.priors.model import PriorModel

TRIAL_DRAWS = 1000  # The prior is evaluated at this many draws, for its bounds or its curvature.
# A bound is in the way if it cuts off more than this share of the flat-prior posterior.
MAX_SHARE_CUT_OFF = 0.005
GRADIENT_STEP = 1e-4  # The prior's gradient comes from finite differences over this many SDs.
MIN_SHARE_ROOT = 1e-6  # Below this, the prior is taken to fix a direction.


def meets_a_bound(prior: PriorModel, flat: Gaussian, to_prior: Array) -> bool:
    """Whether the prior is a density that rules out part of the flat-prior posterior `flat`."""
    if not prior.is_density:
        return False
    trials = flat.colour(fixed_rng().standard_normal((TRIAL_DRAWS, len(flat.mean))))
    return bool(np.mean(np.isinf(prior.log_prior_of(trials @ to_prior.T))) > MAX_SHARE_CUT_OFF)


def stretched(
    gamma: Array, prior: PriorModel, to_prior: Array, flat: Gaussian, valid: Array
) -> Array:
    """Stretch draws (N, d) about their mean, to the spread of valid intervals.

    `flat` approximates the posterior without the prior, and `valid` has its calibrated draws.
    """
    whitened = flat.whiten(gamma)
    identity = np.eye(len(flat.mean))
    if meets_a_bound(prior, flat, to_prior):
        to_coefficients = to_prior @ flat.scale
        precision = to_coefficients.T @ _curvature(prior, gamma @ to_prior.T) @ to_coefficients
        root = matrix_power(identity + precision, -0.5, low=1)
    else:
        root = matrix_power(_covariance(whitened), 0.5, high=1)
    excess = _covariance(flat.whiten(valid)) - identity
    stretch = matrix_power(identity + root @ excess @ root, 0.5)
    mean = whitened.mean(axis=0)
    deviations = (whitened - mean) @ np.linalg.pinv(root, MIN_SHARE_ROOT)
    return gamma + deviations @ (stretch - identity) @ root @ flat.scale.T


def _curvature(prior: PriorModel, coefficients: Array) -> Array:
    """The mean curvature (c, c) of minus the log prior, by regressing its gradient on draws."""
    draws = coefficients[:: 1 + len(coefficients) // TRIAL_DRAWS]
    sd = draws.std(axis=0).clip(1e-300)
    at_draws = prior.log_prior_of(draws)
    at_steps = [prior.log_prior_of(draws + step) for step in np.diag(GRADIENT_STEP * sd)]
    with np.errstate(invalid="ignore"):
        gradients = (np.transpose(at_steps) - at_draws[:, None]) / (GRADIENT_STEP * sd)
    is_inside = np.isfinite(gradients).all(axis=1)
    draws = draws[is_inside]
    slopes = regression(draws, gradients[is_inside])(draws.mean(axis=0) + np.diag(sd)) / sd[:, None]
    return -(slopes + slopes.T) / 2


def _covariance(draws: Array) -> Array:
    return np.atleast_2d(np.cov(draws, rowvar=False))
