"""A factor for the two errors that the sandwich covariance makes when few rows lie near the fit.

The asymmetric Laplace posterior averages over a window of rows. That smooths their scores, whose
variance falls short of tau (1 - tau) by a share s. And the errors' density is estimated from those
rows alone, so a standard error is itself uncertain, which calls for a wider interval. Standard
errors are therefore multiplied by

    sqrt(1 - s) (1 + DENSITY_ERROR_ALLOWANCE / (s m)),  with s = SMOOTHED_SHARE_SCALE sqrt(r / m).

Here m = n tau (1 - tau) / p counts the informative rows for each of the p terms, and r is the
posterior's variance over the sandwich's. Under normal errors the two corrections cancel.
"""

import numpy as np

from pymc_quantile.adjustments.sandwich.whitened import Whitened
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import (
    has_known_covariance,
)
from pymc_quantile.engine.gaussian import times

# The smoothed share s is this times sqrt(r / m). It was set by simulation, and an exactly normal
# posterior would give 1 / sqrt(pi).
SMOOTHED_SHARE_SCALE = 0.62
# This allowance makes the whole factor one under normal errors, for which r is about 0.75.
DENSITY_ERROR_ALLOWANCE = 0.15
# The ratio r counts as at least this. Below it, the density is estimated over a wider window.
MIN_VARIANCE_RATIO = 0.25
MAX_SMOOTHED_SHARE = 0.5  # Smoothing is taken to remove at most this share s of the variance.
MIN_INFORMATIVE_ROWS = 3  # The count m is at least this, which keeps the factor bounded.


def small_sample_factor(
    posterior: Whitened, sigma: Array, prior_share: Array, terms: Array
) -> Array:
    """The factor for the standard error of each whitened coordinate of the posterior.

    The ratio r and the count m are averaged within each quantile level, or over all the levels if
    a prior or the model ties them together. The prior's share of the posterior's variance is left
    out of r. `terms` (L,) counts the coefficients that the rows must estimate at each level.
    """
    equations = posterior.equations
    tau = equations.tau
    bread = posterior.bread(sigma)
    sandwich_variance = np.einsum("ij,ij->j", bread, times(posterior.independent_meat, bread))
    likelihood_variance = 1 - np.diag(prior_share)
    informative_rows = posterior.counted @ equations.frequency * tau * (1 - tau) / terms

    blocks = 1 if posterior.coupled else len(tau)

    def block_means(values: Array) -> Array:
        return values.reshape(blocks, -1).mean(1)

    variance_ratio = block_means(likelihood_variance) / block_means(sandwich_variance)
    factors = _standard_error_factor(equations, variance_ratio, block_means(informative_rows))
    return np.repeat(factors, posterior.frame.scale.shape[1] // blocks)


def _standard_error_factor(
    equations: Equations, variance_ratio: Array, informative_rows: Array
) -> Array:
    """The small-sample factor for a variance ratio r and m informative rows, elementwise."""
    variance_ratio = np.maximum(variance_ratio, MIN_VARIANCE_RATIO)
    informative_rows = np.maximum(informative_rows, MIN_INFORMATIVE_ROWS)
    smoothed_share = SMOOTHED_SHARE_SCALE * np.sqrt(variance_ratio / informative_rows)
    smoothed_share = np.minimum(smoothed_share, MAX_SMOOTHED_SHARE)
    for_uncertain_density = 1 + DENSITY_ERROR_ALLOWANCE / (smoothed_share * informative_rows)
    if equations.dependence.period is not None:
        # The variance of a time series comes from its low frequencies, which smoothing does not
        # reduce.
        return for_uncertain_density
    factor = np.sqrt(1 - smoothed_share) * for_uncertain_density
    # Smoothing takes little from a cluster's variance, so an estimated covariance is never shrunk.
    return factor if has_known_covariance(equations) else np.maximum(factor, 1)
