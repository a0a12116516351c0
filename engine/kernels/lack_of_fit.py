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
from pymc_quantile.engine.data.problem import Problem
from pymc_quantile.engine.gaussian import matrix_power
from pymc_quantile.engine.kernels.row_scores import (
    counted_rows,
    has_known_covariance,
    score_covariance,
)
from pymc_quantile.engine.loss import psi
from pymc_quantile.engine.threads import in_parallel

NOISE_EDGE = 2  # The eigenvalues of pure noise reach about this many of their SDs.


def robust_covariance(problem: Problem, gamma: Array) -> Array:
    """`score_covariance`, stretched at each level whose rows show more variance than that."""
    stretch = block_diag(*stretches(problem))
    covariance = stretch @ score_covariance(problem, gamma) @ stretch.T
    if problem.smooths and not has_known_covariance(problem):
        return _pooled_over_wiggles(problem, covariance)
    return covariance


def _pooled_over_wiggles(problem: Problem, covariance: Array) -> Array:
    """A covariance from few clusters is too noisy to invert across a smooth's many columns.

    Those directions share one multiple of what independent rows would give, for each two levels.
    """
    assert problem.smooths is not None
    (levels, terms), basis = problem.shape, problem.basis
    gram = basis.gram(problem.weights[0] ** 2 / problem.frequency)
    root, white = matrix_power(gram, 0.5), matrix_power(gram, -0.5)
    axes = np.linalg.qr(root @ basis.to_gamma[:, ~problem.smooths.penalised])[0]
    free, wiggly = axes @ axes.T, np.eye(terms) - axes @ axes.T
    blocks = white @ covariance.reshape(levels, terms, levels, terms).swapaxes(1, 2) @ white
    shared = np.einsum("jkab,ab->jk", blocks, wiggly) / max(np.trace(wiggly), 1)
    pooled = root @ (free @ blocks @ free + shared[..., None, None] * wiggly) @ root
    return pooled.swapaxes(1, 2).reshape(covariance.shape)


def stretches(problem: Problem) -> Array:
    """For each level, a matrix A such that A C A' has any excess over the known C. (L, p, p)."""
    levels = range(problem.shape[0])
    _ = problem.classical  # Computed once, before the threads share it.
    return np.array(in_parallel(partial(_stretch, problem), levels, problem.threaded))


def _stretch(problem: Problem, level: int) -> Array:
    basis, tau, fit = problem.basis, problem.tau[level], problem.classical[level]
    if tau == 0.5 or not has_known_covariance(problem):  # At the median, psi^2 is constant.
        return np.eye(len(fit))
    if problem.smooths and problem.censored:  # The classical fit is then adrift beyond the limits.
        return np.eye(len(fit))
    residual, counted = problem.residuals(fit), counted_rows(problem, fit[None])[0]
    surprise = (psi(residual, tau) ** 2 / (tau * (1 - tau)) - 1) * (residual != 0)
    share = (problem.weights_at(level) * counted) ** 2 / problem.frequency
    known = basis.gram(share)
    white = matrix_power(known, -0.5)
    excess, directions = np.linalg.eigh(white @ basis.gram(share * surprise) @ white)
    axes = white @ directions

    # A row that is the mean of many has less leverage than they do, hence the floor.
    leverage = np.maximum(basis.length**2, len(fit) / problem.frequency.sum())
    leverage *= share / problem.frequency * len(fit) / np.trace(known)
    noise = np.diag(axes.T @ basis.gram(share * leverage * surprise**2) @ axes)
    # The shrinker of Gavish and Donoho (2017): zero up to the edge, and soon the whole excess.
    believed = np.sqrt(np.maximum(excess.clip(0) ** 2 - NOISE_EDGE**2 * noise, 0))
    return known @ axes * np.sqrt(1 + believed) @ axes.T
