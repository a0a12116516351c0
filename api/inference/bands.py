"""Simultaneous confidence bands, and tests of a term at every quantile level at once.

Both rest on the largest standardised error among many estimates. Its distribution is simulated
from a normal with the estimates' covariance, or from a t if that covariance was estimated from
clusters or periods. The simulation has a fixed seed, so a fit always gives the same answer.

There are L quantile levels and p terms. A linear form is a vector of weights for the p
coefficients of one level, and a test is about q of them. A root R of a covariance gives it as R R'.

References
----------
Chernozhukov, Fernandez-Val and Melly (2013). Inference on counterfactual distributions.
Econometrica 81.
Montiel Olea and Plagborg-Moller (2019). Simultaneous confidence bands. Journal of Applied
Econometrics 34.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.gaussian import Gaussian, matrix_power, triangular_root

SIMULATIONS = 20_000  # A band or a test uses this many simulated errors, if memory allows.
MAX_SIMULATED_VALUES = 20_000_000  # A test of many estimates gets fewer simulations, to fit this.
MIN_SIMULATIONS = 2000  # No test gets fewer simulations than this, however large it is.
# A test of constancy looks for a polynomial trend of this degree in the levels' normal scores.
TREND_DEGREE = 3
HYPOTHESES = "zero", "constant", "positive", "negative", "exogenous"


class Errors(NamedTuple):
    """A fit's estimates, with the sampling distribution of their errors."""

    beta: Gaussian  # The estimates (L p,), level by level, and a root of their covariance.
    df: float  # The degrees of freedom are finite if the covariance uses clusters or periods.

    def at(self, levels: Array, terms: int) -> Errors:
        """The estimates and errors of only some `levels`, by position. `terms` is p."""
        positions = (levels[:, None] * terms + np.arange(terms)).ravel()
        return self._replace(beta=Gaussian(self.beta.mean[positions], self.beta.scale[positions]))

    def simulated(self, root: Array, columns: int = 1) -> Array:
        """Simulate normal errors with the covariance `root @ root.T`, or t errors if df is finite.

        `root` has `columns` rows for each level. The result has shape (draws, levels, columns).
        """
        rng = fixed_rng(0)
        root = triangular_root(root)
        count = max(min(SIMULATIONS, MAX_SIMULATED_VALUES // len(root)), MIN_SIMULATIONS)
        errors = (rng.standard_normal((count, root.shape[1])) @ root.T).reshape(count, -1, columns)
        if np.isfinite(self.df):
            errors /= np.sqrt(rng.chisquare(self.df, (count, 1, 1)) / self.df)
        return errors


def largest_errors(errors: Errors, root: Array) -> Array:
    """Simulate max |error| / se over some estimates whose covariance is `root @ root.T`.

    The 95th percentile of the result is the critical value of a 95% simultaneous band.
    """
    sd = np.linalg.norm(root, axis=1, keepdims=True)
    return np.abs(errors.simulated(root / np.where(sd > 0, sd, 1))).max(axis=(1, 2))


def p_value(simulated: Array, statistic: Array | float) -> Array:
    """The Monte Carlo p-value (b + 1) / (B + 1), if b of B simulated values reach the statistic."""
    smaller = np.searchsorted(np.sort(simulated), statistic)
    return (len(simulated) - smaller + 1) / (len(simulated) + 1)


def at_every_level(errors: Errors, tau: Array, forms: Array, hypothesis: str) -> pd.Series:
    """Test that linear forms (q, p) of beta are zero, constant, positive or negative at all levels.

    The statistic is the standardised distance from the hypothesis at the level where it is
    largest, and the p-value comes from simulated errors.
    """
    level_count = len(tau)
    form_count, term_count = forms.shape
    across_levels = departures(tau) if hypothesis == "constant" else np.eye(level_count)
    estimate = forms @ errors.beta.mean.reshape(level_count, term_count, -1)
    root = forms @ errors.beta.scale.reshape(level_count, term_count, -1)
    sd_of_forms = np.linalg.norm(root, axis=2, keepdims=True)
    estimate = np.tensordot(across_levels, estimate, 1)  # (L, q, 1)
    root = np.tensordot(across_levels, root, 1)

    # The model may force a departure to be zero, as where a straight line across the levels
    # passes through its own mean. An infinite SD takes that departure out of the test.
    sd = np.linalg.norm(root, axis=2, keepdims=True)
    sd[sd < 1e-8 * sd_of_forms] = np.inf
    if np.isinf(sd).all():
        raise ValueError("The model makes these terms equal across levels, so there is no test.")
    estimate = estimate / sd
    root = root / sd

    if hypothesis in ("zero", "constant"):
        # Once a level's forms are uncorrelated, their length is the root of its Wald statistic.
        whitener = np.array([matrix_power(block @ block.T, -0.5, low=1e-10) for block in root])
        estimate = whitener @ estimate
        root = whitener @ root
    null_draws = errors.simulated(root.reshape(level_count * form_count, -1), form_count)
    (statistic,) = _largest_distance(estimate.T.swapaxes(1, 2), hypothesis)
    null_statistics = _largest_distance(null_draws, hypothesis)
    return pd.Series({"statistic": statistic, "p_value": p_value(null_statistics, statistic)})


def departures(tau: Array) -> Array:
    """The matrix (L, L) that turns a coefficient at each level into its departures from their mean.

    Over many levels, it keeps only a polynomial trend. The jitter between neighbouring levels is
    noise, and the sandwich covariance overstates it, which would cost a test its power.
    """
    if len(tau) < 2:
        raise ValueError('The hypothesis "constant" compares levels, and this fit has one.')
    powers = np.vander(ndtri(tau), min(len(tau), 1 + TREND_DEGREE), increasing=True)
    trends = np.linalg.qr(powers)[0][:, 1:]  # The first column is the constant.
    return trends @ trends.T


def _largest_distance(z: Array, hypothesis: str) -> Array:
    """How far standardised values (draws, L, q) are from the hypothesis, at the farthest level."""
    if hypothesis in ("zero", "constant"):
        return np.linalg.norm(z, axis=2).max(axis=1)
    violations = z if hypothesis == "negative" else -z
    return violations.max(axis=(1, 2)).clip(0)
