"""The variance that scores gain where the true quantile is not linear in the terms.

The known covariance takes every row to fall below the fit with chance tau. A line through a curved
quantile has its tail rows in patches instead, and where those are rows of high leverage the scores
vary more (Angrist, Chernozhukov and Fernandez-Val 2006). The rows' own scores show this, but
noisily, so only a clear excess is believed.
"""

from functools import partial

import numpy as np
from scipy.linalg import block_diag

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import (
    counted_rows,
    has_known_covariance,
    score_covariance,
)
from pymc_quantile.engine.gaussian import denoised, matrix_power
from pymc_quantile.engine.loss import psi
from pymc_quantile.engine.threads import in_parallel

EXCESS_NOISE_MULTIPLE = 2  # The eigenvalues of pure noise reach about this many of their SDs.


def robust_covariance(equations: Equations, gamma: Array) -> Array:
    """`score_covariance`, stretched at each level whose rows show more variance than that."""
    stretch = block_diag(*stretches(equations, None if equations.instruments is None else gamma))
    covariance = stretch @ score_covariance(equations, gamma) @ stretch.T
    if equations.smooths and not has_known_covariance(equations):
        return _pooled_over_wiggles(equations, covariance)
    return covariance


def _pooled_over_wiggles(equations: Equations, covariance: Array) -> Array:
    """A covariance from few clusters is too noisy to invert across a smooth's many columns.

    Those directions share one multiple of what independent rows would give, for each two levels.
    """
    (levels, terms), basis = equations.shape, equations.basis
    gram = basis.gram(equations.weights[0] ** 2 / equations.frequency)
    root, white = matrix_power(gram, 0.5), matrix_power(gram, -0.5)
    axes = np.linalg.qr(root @ basis.to_gamma[:, ~equations.smooths.penalised])[0]
    free, wiggly = axes @ axes.T, np.eye(terms) - axes @ axes.T
    blocks = white @ covariance.reshape(levels, terms, levels, terms).swapaxes(1, 2) @ white
    shared = np.einsum("jkab,ab->jk", blocks, wiggly) / max(np.trace(wiggly), 1)
    pooled = root @ (free @ blocks @ free + shared[..., None, None] * wiggly) @ root
    return pooled.swapaxes(1, 2).reshape(covariance.shape)


def stretches(equations: Equations, fits: Array | None = None) -> Array:
    """For each level, a matrix A such that A C A' has any excess over the known C. (L, p, p).

    The residuals are those of the `fits` (L, p), which by default are the classical ones.
    """
    fits = equations.solutions.classical if fits is None else fits
    each = partial(_stretch, equations, fits)
    return np.array(in_parallel(each, range(len(fits)), equations.threaded))


def _stretch(equations: Equations, fits: Array, level: int) -> Array:
    basis, tau, fit = equations.moments, equations.tau[level], fits[level]
    size = len(basis.terms)
    if tau == 0.5 or not has_known_covariance(equations):  # At the median, psi^2 is constant.
        return np.eye(size)
    if equations.smooths and equations.censored:  # The classical fit drifts beyond the limits.
        return np.eye(size)
    residual, counted = equations.residuals(fit), counted_rows(equations, fit[None])[0]
    surprise = (psi(residual, tau) ** 2 / (tau * (1 - tau)) - 1) * (residual != 0)
    share = (equations.weights_at(level) * counted) ** 2 / equations.frequency
    known = basis.gram(share)
    white = matrix_power(known, -0.5)
    actual = basis.gram(share * (1 + surprise))
    excess, directions = np.linalg.eigh(white @ (actual - known) @ white)
    axes = white @ directions

    # A row that is the mean of many has less leverage than they do, hence the floor.
    leverage = np.maximum(basis.length**2, size / equations.frequency.sum())
    leverage *= share / equations.frequency * size / np.trace(known)
    noise = np.diag(axes.T @ basis.gram(share * leverage * surprise**2) @ axes)
    believed = denoised(excess, EXCESS_NOISE_MULTIPLE * np.sqrt(noise.clip(0)))
    return known @ axes * np.sqrt(1 + believed) @ axes.T
