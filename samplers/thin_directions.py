"""The posterior along the few directions that rest on a handful of rows, by numerical integration.

The fitted value of a rare category is decided by the two or three rows around its quantile. Its
posterior is then flat between them, or has a long tail, and expectation propagation understates its
variance. So along each such *thin* direction, the true factors of the rows that move with it are
put back in place of their normal sites. Each row is averaged over the other directions on its own
(Cseke and Heskes, 2011). The result is exact for rows that move with that direction alone.

Directions are in the coordinates in which the sites' normal is standard. There are n rows, d
coefficients and k thin directions.

References
----------
Cseke and Heskes (2011). Approximate marginals in latent Gaussian models. Journal of Machine
Learning Research 12.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, norms
from pymc_quantile.samplers.sites import LossFactors, Sites

# A row's direction is thin if its site gives at least this share of the precision along it.
THIN_SHARE = 0.15
# A thin direction is passed over if its correlation with a thinner one exceeds this.
MAX_OVERLAP = 0.3
# A row moves with a direction if their correlation exceeds this. Its effect falls as the cube.
MIN_CORRELATION = 0.3
# The integral is a sum over these numbers of SDs, which thin out toward the exponential tails.
GRID_STEPS = np.linspace(-3, 3, 49)
GRID = 1.5 * np.sinh(GRID_STEPS)


class SettledRows(NamedTuple):
    """The rows' factors and their final sites, with the normal that those sites give."""

    factors: LossFactors
    sites: Sites
    fitted: Array  # (n,): the mean of each f
    variance: Array  # (n,): its variance, which is up to date only for rows near the fit
    root: Array  # (d, d): the covariance is root @ root.T, in the coordinates of the start.


class ThinDirections(NamedTuple):
    """The true posterior's mean and SD along some directions, where the sites give zero and one."""

    axes: Array  # (k, d): unit vectors, which are nearly orthogonal
    mean: Array  # (k,)
    sd: Array  # (k,)
    first_order_loss: Array  # (k,): the share of the precision that linear response would take


def thin_directions(rows: SettledRows) -> ThinDirections:
    """Find the thin directions, of which there may be none, and integrate along each."""
    axes = _thin_axes(rows)
    if not len(axes):
        return ThinDirections(axes, *np.empty((3, 0)))
    whitened = rows.factors.directions @ rows.root
    sd = norms(whitened.T).clip(1e-15)
    correlations = axes @ whitened.T / sd
    moments = [_moments_along(rows, sd, correlation) for correlation in correlations]
    return ThinDirections(axes.astype(float), *np.transpose(moments))


def _thin_axes(rows: SettledRows) -> Array:
    """The directions (k, d) of the rows with the largest shares, less any that overlap."""
    shares = rows.sites.precision * rows.variance
    candidates = np.flatnonzero(shares > THIN_SHARE)
    candidates = candidates[np.argsort(-shares[candidates])]
    whitened = rows.factors.directions[candidates] @ rows.root
    axes = whitened / norms(whitened.T)[:, None]
    overlaps = np.abs(axes @ axes.T) > MAX_OVERLAP
    is_chosen = np.zeros(len(axes), bool)
    for position, overlap in enumerate(overlaps):
        is_chosen[position] = not overlap[is_chosen].any()
    return axes[is_chosen]


def _moments_along(rows: SettledRows, sd: Array, correlation: Array) -> tuple[float, float, float]:
    """The mean, the SD and the first order loss along one direction.

    `sd` (n,) is that of each f, and `correlation` (n,) is each f's with the direction.
    """
    moving = np.flatnonzero(np.abs(correlation) > MIN_CORRELATION)
    precision, shift, skew = (values[moving] for values in rows.sites)
    sd = sd[moving].astype(float)
    correlation = correlation[moving].astype(float)

    # At each point of the grid, a row's f is normal. Dividing that by its site leaves a cavity.
    mean = rows.fitted[moving] + GRID[:, None] * (correlation * sd)
    variance = sd**2 * (1 - correlation**2).clip(1e-8)
    cavity_variance = variance / (1 - precision * variance).clip(1e-4)
    pull = precision * mean - shift
    log_ratio = mean * (precision * mean / 2 - shift) + cavity_variance * pull**2 / 2
    log_ratio += rows.factors.take(moving).log_mean(mean + cavity_variance * pull, cavity_variance)

    log_density = log_ratio.sum(axis=1) - GRID**2 / 2
    masses = np.exp(log_density - log_density.max()) * np.cosh(GRID_STEPS)
    centre = np.average(GRID, weights=masses)
    spread = np.sqrt(np.average((GRID - centre) ** 2, weights=masses))
    skews = skew * correlation**3
    return centre, spread, (skews.sum() ** 2 - skews @ skews) / 2
