"""The ways in which the shape of the imputing model's errors changes with the covariates.

The standardised errors come from a mixture of three normals and a Cauchy. Eight linear functions of
the p covariates, called *lines*, act on them: a shift, a width, and for each normal a *tilt* of its
mean and a *stretch* of its SD. A *move* is a combination of the lines in which a chain takes steps.

Two moves change the shape: one its skew, and one the weight of its tails. Tuning, which is the
chain's warm-up, takes both. The second mixes slowly and adds little to the uncertainty of a
quantile, so later sweeps leave it where tuning found it.

The normals never move freely. Two similar ones with opposite tilts imitate a variance that is
U-shaped in a covariate, as it is over the years of many panels. Which normal went which way would
be chance, and would move the estimates by a standard error or more.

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
    """The same errors, for a chain that may change their skew and the weight of their tails.

    The tails grow heavier when each normal is stretched in proportion to the mean of its e^2.
    """
    centres, mean_squares = _centres_and_mean_squares(noise)
    tilts = np.array([noise.unit * mean_squares, np.zeros(NORMALS)])
    stretches = np.array([2 * centres, mean_squares])
    return _with_moves(noise, tilts, stretches)


def with_free_skew(noise: Noise) -> Noise:
    """The same errors, for a chain that may change their shape only by adding a multiple of e^2.

    That moves a normal by the mean of its e^2, and stretches it by the slope of e^2 at its centre.
    """
    centres, mean_squares = _centres_and_mean_squares(noise)
    return _with_moves(noise, noise.unit * mean_squares[None], 2 * centres[None])


def _centres_and_mean_squares(noise: Noise) -> tuple[Array, Array]:
    """Each normal's mean of e and of e^2, where e is centred and measured in typical errors.

    The normals are those of the chain's anchor, which is steadier than its latest draw.
    """
    counts, sums, squares = noise.anchor[:NORMALS].T
    means = sums / counts / noise.unit
    variances = squares / counts / noise.unit**2 - means**2
    centres = means - np.average(means, weights=counts)
    return centres, centres**2 + variances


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
