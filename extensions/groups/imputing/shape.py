"""The ways in which the shape of the imputing model's errors changes with the covariates.

The standardised errors come from a mixture of three normals and a Cauchy. Eight linear functions of
the p covariates, called *lines*, act on them: a shift, a width, and for each normal a *tilt* of its
mean and a *stretch* of its SD. A *move* is a combination of the lines in which a chain takes steps.

Tuning, which is the chain's warm-up, takes every move that changes the shape. The normals overlap,
so most of those moves hardly change the distribution, and a chain that went on taking them would
mix up to thirty times as slowly. Later sweeps change only the skew, which carries nearly all that
the shape adds to the uncertainty of a quantile, and leave the rest where tuning found it.

In shapes, M counts the sweeps and L the quantile levels.
"""

import math

import numpy as np
from scipy.special import ndtr

from pymc_quantile.engine.arrays import Array
from pymc_quantile.extensions.groups.imputing.noise import (
    CAUCHY,
    LINES,
    NORMALS,
    SHIFT,
    SPREAD,
    STRETCHES,
    TILTS,
    Noise,
)

QUANTILE_TOLERANCE = 0.01  # Newton's last step is below this share of a typical error.


def with_free_shape(noise: Noise) -> Noise:
    """The same errors, for a chain that may tilt and stretch each normal apart from the others."""
    contrasts = np.eye(NORMALS)[1:]
    zeros = np.zeros(contrasts.shape)
    return _with_moves(noise, np.vstack([contrasts, zeros]), np.vstack([zeros, contrasts]))


def with_free_skew(noise: Noise) -> Noise:
    """The same errors, for a chain that may change their shape only by adding a multiple of e^2.

    That moves a normal by the mean of its e^2, and stretches it by the slope of e^2 at its centre.
    """
    means = noise.means[:NORMALS]
    centres = (means - np.average(means, weights=noise.shares[:NORMALS])) / noise.unit
    mean_squares = centres**2 + (noise.sds[:NORMALS] / noise.unit) ** 2
    return _with_moves(noise, noise.unit * mean_squares[None], 2 * centres[None])


def _with_moves(noise: Noise, tilts: Array, stretches: Array) -> Noise:
    """Let a chain move the shift, the width, and these r combinations (r, 3) of the other lines.

    The combinations are centred, since what all normals share is a shift or a width.
    """
    shares = noise.shares[:NORMALS] / noise.shares[:NORMALS].sum()
    of_shape = np.zeros((len(tilts), LINES))
    of_shape[:, TILTS] = tilts - tilts @ shares[:, None]
    of_shape[:, STRETCHES] = stretches - stretches @ shares[:, None]
    moves = np.vstack([np.eye(LINES)[[SHIFT, SPREAD]], of_shape])
    return noise._replace(moves=moves, step=np.ones(1))


def linear_quantiles(mixtures: Array, slopes: Array, tau: Array) -> tuple[Array, Array]:
    """The standardised errors' quantiles (M, L) at an average row, and their slopes (M, L, p).

    `mixtures` (M, 3, 4) has each sweep's shares, means and SDs, and `slopes` (M, 8, p) those of its
    lines. To first order, a quantile moves as the normals do, weighted by their densities there.
    """
    shares, means, sds = np.moveaxis(mixtures, 1, 0)[:, :, None]
    unit = sds[..., CAUCHY]
    quantiles = unit * np.log(tau / (1 - tau)) / 2
    low = np.full(quantiles.shape, -np.inf)
    high = np.full(quantiles.shape, np.inf)
    # This is Newton's method, with bisection wherever a step would leave the known bracket.
    for _ in range(100):
        distances = quantiles[..., None] - means
        cdfs, densities = _standard_components(distances / sds)
        densities *= shares / sds
        shortfall = tau - (shares * cdfs).sum(axis=2)
        low = np.where(shortfall > 0, quantiles, low)
        high = np.where(shortfall > 0, high, quantiles)
        reach = unit + np.abs(quantiles)
        step = np.clip(shortfall / densities.sum(axis=2), -reach, reach)
        stepped = quantiles + step
        quantiles = np.where((low <= stepped) & (stepped <= high), stepped, (low + high) / 2)
        if (np.abs(step) < QUANTILE_TOLERANCE * unit).all():
            break
    weights = densities[..., :NORMALS] / densities.sum(axis=2, keepdims=True)
    by_stretches = (weights * distances[..., :NORMALS]) @ slopes[:, STRETCHES]
    return quantiles, weights @ slopes[:, TILTS] + by_stretches


def _standard_components(z: Array) -> tuple[Array, Array]:
    """The distribution function and density (..., 4) of each component, at its own score z."""
    cdfs = ndtr(z)
    densities = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    cdfs[..., CAUCHY] = 0.5 + np.arctan(z[..., CAUCHY]) / math.pi
    densities[..., CAUCHY] = 1 / (math.pi * (1 + z[..., CAUCHY] ** 2))
    return cdfs, densities
