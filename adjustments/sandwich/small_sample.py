"""A factor for the two errors that the sandwich makes when few rows lie near the fit.

The posterior averages over a window of rows. That smooths their scores, whose variance falls short
of tau (1 - tau) by a share s. And the density comes from those rows alone, so a standard error is
itself uncertain, which calls for a wider interval. Under normal errors the two cancel.
"""

from typing import Any

import numpy as np

from pymc_quantile.adjustments.sandwich.whitened import Whitened
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import (
    counted_rows,
    has_known_covariance,
    known_covariance,
)
from pymc_quantile.engine.gaussian import times

SMOOTHED_SHARE_SCALE = (
    0.62  # s = this times sqrt(r / m). A normal posterior would give 1 / sqrt(pi).
)
DENSITY_ERROR_ALLOWANCE = 0.15  # Makes the factor one at the r of normal errors, about 0.75.
MIN_VARIANCE_RATIO = 0.25  # Below it, `widening` takes over.
MAX_SMOOTHED_SHARE = 0.5
MIN_INFORMATIVE_ROWS = 3


def small_sample_factor(posterior: Whitened, sigma: Array, prior_share: Array) -> Array:
    """sqrt(1 - s) (1 + DENSITY_ERROR_ALLOWANCE / (s m)), for each of the whitened coordinates.

    m is n tau (1 - tau) for each term, and r the posterior's variance over the sandwich's.
    """
    equations, scale = posterior.equations, posterior.frame.scale
    levels, counted = len(equations.tau), counted_rows(equations, posterior.centre)
    bread = posterior.bread(sigma)
    sandwich = np.einsum("ij,ij->j", bread, times(known_covariance(equations, counted), bread))
    likelihood = 1 - np.diag(prior_share)
    tau, parts = equations.tau, 1 if posterior.coupled else levels
    rows = counted @ equations.frequency * tau * (1 - tau) / equations.effective_terms
    likelihood, sandwich, rows = (
        v.reshape(parts, -1).mean(1) for v in (likelihood, sandwich, rows)
    )
    return np.repeat(for_rows(equations, likelihood / sandwich, rows), scale.shape[1] // parts)


def for_rows(equations: Equations, ratio: Any, rows: Any) -> Any:
    """The factor, given r and m."""
    ratio, rows = np.maximum(ratio, MIN_VARIANCE_RATIO), np.maximum(rows, MIN_INFORMATIVE_ROWS)
    share = np.minimum(SMOOTHED_SHARE_SCALE * np.sqrt(ratio / rows), MAX_SMOOTHED_SHARE)
    uncertain = 1 + DENSITY_ERROR_ALLOWANCE / (share * rows)
    # Smoothing takes nothing from the slow waves of a series, and little from a cluster's variance.
    if equations.dependence.period is not None:
        return uncertain
    factor = np.sqrt(1 - share) * uncertain
    return factor if has_known_covariance(equations) else np.maximum(factor, 1)
