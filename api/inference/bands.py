"""Bands that hold at many places at once, and tests of a term at every level.

Both rest on the largest standardised error, whose distribution is simulated from the calibrated
covariance. The simulation has a fixed seed, so a fit always gives the same answer.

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

SIMULATED = 20_000
MOST_CELLS = 20_000_000  # Simulated values at once. A wide test gets fewer draws.
SHAPES = 3  # The degree of a polynomial across levels, on the normal scale.
HYPOTHESES = "zero", "constant", "positive", "negative", "exogenous"


class Errors(NamedTuple):
    """How the errors of a fit's estimates are distributed."""

    beta: Gaussian  # Flattened.
    df: float  # Of a variance from clusters or periods.

    def at(self, levels: Array, terms: int) -> Errors:
        """Those of some levels, by their positions, each of which has so many terms."""
        kept = (levels[:, None] * terms + np.arange(terms)).ravel()
        return self._replace(beta=Gaussian(self.beta.mean[kept], self.beta.scale[kept]))

    def simulated(self, root: Array, columns: int = 1) -> Array:
        """Errors with the covariance `root @ root.T`, as their estimated scale makes them seem.

        Each level has so many `columns` of them. Shape (draws, L, columns).
        """
        rng, root = fixed_rng(0), triangular_root(root)
        count = max(min(SIMULATED, MOST_CELLS // len(root)), 2000)
        errors = (rng.standard_normal((count, root.shape[1])) @ root.T).reshape(count, -1, columns)
        if np.isfinite(self.df):
            errors /= np.sqrt(rng.chisquare(self.df, (count, 1, 1)) / self.df)
        return errors


def largest(errors: Errors, root: Array) -> Array:
    """Draws of the largest of some estimates' errors, in standard errors. `root` is (k, d)."""
    sd = np.linalg.norm(root, axis=1, keepdims=True)
    return np.abs(errors.simulated(root / np.where(sd > 0, sd, 1))).max(axis=(1, 2))


def p_value(simulated: Array, statistic: Array | float) -> Array:
    """The share of draws at least as large, which is never quite zero."""
    smaller = np.searchsorted(np.sort(simulated), statistic)
    return (len(simulated) - smaller + 1) / (len(simulated) + 1)


def at_every_level(errors: Errors, tau: Array, forms: Array, hypothesis: str) -> pd.Series:
    """The test that some linear forms (q, p) of beta are as `hypothesis` says, at each level."""
    levels, count = len(tau), len(forms)
    across = departures(tau) if hypothesis == "constant" else np.eye(levels)
    own = (forms @ part.reshape(levels, forms.shape[1], -1) for part in errors.beta)
    estimate, root = (np.tensordot(across, part, 1) for part in own)
    whole = np.linalg.norm(forms @ errors.beta.scale.reshape(levels, forms.shape[1], -1), axis=2)
    sd = np.linalg.norm(root, axis=2, keepdims=True)
    sd[sd < 1e-8 * whole[..., None]] = np.inf  # A line across levels meets its own mean.
    if np.isinf(sd).all():
        raise ValueError("The model makes these terms equal across levels, so there is no test.")
    estimate, root = estimate / sd, root / sd

    if hypothesis in ("zero", "constant"):  # Each level's distance is then that of Wald.
        white = np.array([matrix_power(each @ each.T, -0.5, low=1e-10) for each in root])
        estimate, root = white @ estimate, white @ root
    draws = errors.simulated(root.reshape(levels * count, -1), count)
    statistic, simulated = (_distance(z, hypothesis) for z in (estimate.T.swapaxes(1, 2), draws))
    return pd.Series({"statistic": statistic[0], "p_value": p_value(simulated, statistic[0])})


def departures(tau: Array) -> Array:
    """Takes a value at each level to its departure from their mean. Shape (L, L).

    Over many levels it keeps only the broad shape. The jitter between neighbours is noise, and the
    sandwich overstates it, which would cost the test its power.
    """
    if len(tau) < 2:
        raise ValueError('The hypothesis "constant" compares levels, and this fit has one.')
    shapes = np.linalg.qr(np.vander(ndtri(tau), min(len(tau), 1 + SHAPES), increasing=True))[0]
    return shapes[:, 1:] @ shapes[:, 1:].T


def _distance(z: Array, hypothesis: str) -> Array:
    """How far standardised values (draws, L, q) are from the hypothesis, at the worst level."""
    if hypothesis in ("zero", "constant"):
        return np.linalg.norm(z, axis=2).max(axis=1)
    return (z if hypothesis == "negative" else -z).max(axis=(1, 2)).clip(0)
