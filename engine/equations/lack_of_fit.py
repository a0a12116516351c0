"""The variance that scores gain where the true quantile is not linear in the terms.

At the quantile level tau, a row's score is w x psi, where w is its weight, x its terms and
psi = tau - 1{residual < 0}. If the model is right, every row falls below the fit with chance tau,
and the summed scores have a *known* covariance. If the true quantile is curved, the rows beyond the
fitted line bunch in some ranges of x instead. Where those are rows of high leverage, the
scores vary more (Angrist, Chernozhukov and Fernandez-Val 2006). The observed scores show this, but
noisily, so only a clear excess is added.

In shapes, L counts quantile levels and p terms. `gamma` holds the coefficients in an orthonormal
basis of the design.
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

# An excess counts only beyond this many standard errors, which is about what pure noise reaches.
EXCESS_NOISE_MULTIPLE = 2


def robust_covariance(equations: Equations, gamma: Array) -> Array:
    """The covariance of the summed scores, with any excess from lack of fit. Shape (L p, L p)."""
    fits = None if equations.instruments is None else gamma
    stretch = block_diag(*stretches(equations, fits))
    covariance = stretch @ score_covariance(equations, gamma) @ stretch.T
    if equations.smooths and not has_known_covariance(equations):
        return _pooled_over_smooths(equations, covariance)
    return covariance


def stretches(equations: Equations, fits: Array | None = None) -> Array:
    """For each level, a matrix A such that A C A' adds the excess to the known covariance C.

    The result has the shape (L, p, p). The excess is judged from the residuals of `fits` (L, p),
    which by default are the classical estimates.
    """
    fits = equations.solutions.classical if fits is None else fits
    of_level = partial(_stretch_of_level, equations, fits)
    return np.array(in_parallel(of_level, range(len(fits)), equations.threaded))


def _stretch_of_level(equations: Equations, fits: Array, level: int) -> Array:
    """The matrix A (p, p) that widens one level's known covariance C to A C A'."""
    basis = equations.moments
    terms = len(basis.terms)
    tau = equations.tau[level]
    fit = fits[level]
    # At the median psi^2 is constant, and a covariance that is estimated has the excess already.
    if tau == 0.5 or not has_known_covariance(equations):
        return np.eye(terms)
    # With smooths, the classical fit drifts beyond censoring limits, so its residuals are no guide.
    if equations.smooths and equations.censored:
        return np.eye(terms)

    # Each row's psi^2 is compared with its expectation, except where the fit passes through it.
    residual = equations.residuals(fit)
    counted = counted_rows(equations, fit[None])[0]
    row_excess = (psi(residual, tau) ** 2 / (tau * (1 - tau)) - 1) * (residual != 0)
    squared_weights = (equations.weights_at(level) * counted) ** 2 / equations.frequency
    known = basis.gram(squared_weights)
    whitener = matrix_power(known, -0.5)
    observed = basis.gram(squared_weights * (1 + row_excess))
    excess, directions = np.linalg.eigh(whitener @ (observed - known) @ whitener)
    axes = whitener @ directions

    # A row that is the mean of many has less leverage than they do, so leverage has a floor.
    leverage = np.maximum(basis.length**2, terms / equations.frequency.sum())
    leverage *= squared_weights / equations.frequency * terms / np.trace(known)
    noise_variance = np.diag(axes.T @ basis.gram(squared_weights * leverage * row_excess**2) @ axes)
    clear_excess = denoised(excess, EXCESS_NOISE_MULTIPLE * np.sqrt(noise_variance.clip(0)))
    return known @ axes * np.sqrt(1 + clear_excess) @ axes.T


def _pooled_over_smooths(equations: Equations, covariance: Array) -> Array:
    """Simplify an estimated covariance of the scores in the directions that smooths penalise.

    An estimate from few clusters is too noisy to invert across a smooth's many columns. So for each
    pair of levels, those directions share one multiple of what independent rows would give.
    """
    levels, terms = equations.shape
    basis = equations.basis
    independent = basis.gram(equations.weights[0] ** 2 / equations.frequency)
    root = matrix_power(independent, 0.5)
    whitener = matrix_power(independent, -0.5)

    # `free` and `penalised` project on the two kinds of direction, in whitened coordinates.
    free_axes = np.linalg.qr(root @ basis.to_gamma[:, ~equations.smooths.penalised])[0]
    free = free_axes @ free_axes.T
    penalised = np.eye(terms) - free

    blocks = whitener @ covariance.reshape(levels, terms, levels, terms).swapaxes(1, 2) @ whitener
    multiples = np.einsum("jkab,ab->jk", blocks, penalised) / max(np.trace(penalised), 1)
    pooled = root @ (free @ blocks @ free + multiples[..., None, None] * penalised) @ root
    return pooled.swapaxes(1, 2).reshape(covariance.shape)
