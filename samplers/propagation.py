"""The mean and the covariance of an asymmetric Laplace posterior, by expectation propagation.

Each row's factor of the likelihood is replaced by a normal factor, called its *site*. The row's
*cavity* is the approximate posterior of its fitted value f without that site. A site is chosen so
that, with the cavity, it gives f the same mean and variance as the true factor would. All the sites
are updated at once, in *sweeps*, until they settle (Minka, 2001).

That finds the mean almost exactly. But where few rows lie beyond the quantile the posterior is
skewed, and the sites understate its variance. So the covariance is taken to be the response of the
mean to a small tilt of the posterior, which is how a true covariance behaves (Opper and Winther,
2004). Along a *thin* direction, such as that of a rare category, the posterior is integrated
instead. The size of the response that remains shows whether a normal can stand in for it.

The work is done in coordinates u in which a first approximation, the *start*, is standard normal.
There are n rows and d coefficients.

References
----------
Minka (2001). Expectation propagation for approximate Bayesian inference. Uncertainty in Artificial
Intelligence 17.
Opper and Winther (2004). Variational linear response. Advances in Neural Information Processing
Systems 16.
"""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg.lapack import dtrtri

from pymc_quantile.engine.arrays import Array, norms, row_blocks
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.models.ald import ALDLikelihood
from pymc_quantile.models.contract.posterior import Factor
from pymc_quantile.samplers.sites import LossFactors, Sites
from pymc_quantile.samplers.thin_directions import SettledRows, thin_directions

MAX_SWEEPS = 40
SITE_STEP = 0.8  # A sweep moves each site this share of the way, since whole steps can oscillate.
# The sites have settled when a sweep changes no fitted value's mean or variance by this share of
# its SD or of that variance.
SITE_TOLERANCE = 0.03
# A row that lies this many SDs from the fit is surely on one side of it, so its factor is linear.
SITE_REACH = 4.0
# The only row of a category has a flat cavity. This share of its precision is left in the cavity.
MIN_CAVITY_SHARE = 1e-4
# A row whose fitted value is less skewed than this adds too little to the covariance to be counted.
NEGLIGIBLE_SKEW = 0.01
# Linear response takes at most this share of a direction's precision.
MAX_PRECISION_LOST = 0.5
# The correction's cost grows as the square of its rows. It takes this many, and ten for each term.
MAX_SKEWED_ROWS = 500


class Propagated(NamedTuple):
    """The normal that stands in for a posterior, and a measure of how well it does."""

    normal: Gaussian
    # The largest share of any direction's precision that linear response has taken away.
    correction: float


# If the normal is not accurate enough to stand alone, the chain that takes over starts from it.
_already_propagated: WeakKeyDictionary[Factor, Propagated | None] = WeakKeyDictionary()


def propagate(factor: Factor) -> Propagated | None:
    """Approximate a posterior under a flat or normal prior, or give None if that fails."""
    if factor not in _already_propagated:
        _already_propagated[factor] = _sweep_until_settled(factor)
    return _already_propagated[factor]


def _sweep_until_settled(factor: Factor) -> Propagated | None:
    """Update all the sites in sweeps, and correct the normal on which they settle."""
    assert isinstance(factor.likelihood, ALDLikelihood)
    start = factor.start
    factors = LossFactors.of(factor.likelihood, start)
    prior_gradient, prior_precision = factor.penalty.expected_derivatives(start)

    mean = np.zeros(len(start.mean))
    root = np.eye(len(mean), dtype=np.float32)  # The covariance of u is root @ root.T.
    fitted = np.zeros(len(factors.kink))
    variance = np.ones(len(fitted))
    precision = np.zeros(len(fitted))
    shift = np.zeros(len(fitted))
    for sweep in range(MAX_SWEEPS):
        # Only the rows near the fit have their variances renewed. The others get linear sites.
        gap = factors.kink - fitted
        near = np.flatnonzero((np.abs(gap) < SITE_REACH * np.sqrt(variance)) | (precision > 1e-3))
        near_factors = factors.take(near)
        whitened = near_factors.directions @ root
        previous_variance = variance[near]
        variance[near] = np.einsum("ik,ik->i", whitened, whitened)

        share = np.maximum(1 - precision[near] * variance[near], MIN_CAVITY_SHARE)
        cavity_variance = variance[near] / share
        cavity_mean = fitted[near] + cavity_variance * (precision * fitted - shift)[near]
        sites = near_factors.matched(cavity_mean, cavity_variance)
        step = SITE_STEP if sweep else 1
        near_precision = precision[near] + step * (sites.precision - precision[near])
        near_shift = shift[near] + step * (sites.shift - shift[near])
        precision = np.bincount(near, near_precision, len(fitted))
        shift = np.where(gap > 0, factors.slope_below, -factors.slope_above)
        shift[near] = near_shift

        weighted = near_factors.directions * np.sqrt(near_precision, dtype=np.float32)[:, None]
        try:
            lower = np.linalg.cholesky(weighted.T @ weighted + prior_precision)
        except np.linalg.LinAlgError:
            return None
        exact_root = dtrtri(lower.T)[0]
        root = exact_root.astype(np.float32)
        pull = shift.astype(np.float32) @ factors.directions - prior_gradient
        mean = exact_root @ (pull @ exact_root)

        previous_fitted = fitted[near]
        fitted = (factors.directions @ mean.astype(np.float32)).astype(float)
        move = np.abs(fitted[near] - previous_fitted) / np.sqrt(variance[near])
        growth = np.abs(variance[near] / previous_variance - 1)
        if sweep and max(move.max(initial=0), growth.max(initial=0)) < SITE_TOLERANCE:
            skew = np.bincount(near, sites.skew, len(fitted))
            rows = SettledRows(factors, Sites(precision, shift, skew), fitted, variance, root)
            return _corrected(Gaussian(start.colour(mean), start.scale @ exact_root), rows)
    return None


def _most_skewed(skew: Array, size: int) -> Array:
    """The positions of the rows whose skewness counts, for a posterior of `size` coefficients."""
    skewed = np.flatnonzero(np.abs(skew) > NEGLIGIBLE_SKEW)
    return np.sort(skewed[np.argsort(-np.abs(skew[skewed]))[: MAX_SKEWED_ROWS + 10 * size]])


def _precision_lost(whitened: Array, skew: Array) -> Array:
    """What linear response takes from the precision, which is the identity. Shape (d, d).

    A tilt changes the variance of each skewed fitted value, and so the cavities of the rows that
    are correlated with it. To first order that takes away the sum over pairs of rows i and j of

        skew_i skew_j r_ij^2 z_i z_j' / 2,

    where z is a row's unit direction, from `whitened` (m, d), and r_ij = z_i' z_j.
    """
    unit = whitened / norms(whitened.T)[:, None]
    skewed = unit * skew.astype(np.float32)[:, None]
    # The sum is taken over j < i, and then mirrored. A site allows for its own row exactly.
    over_earlier = np.empty_like(skewed)
    for block in row_blocks(len(unit), 250):
        correlation = unit[block] @ unit[: block.stop].T
        correlation[:, block] = np.tril(correlation[:, block], -1)
        over_earlier[block] = np.square(correlation, out=correlation) @ skewed[: block.stop]
    half = (skewed.T @ over_earlier).astype(float)
    return (half + half.T) / 2


def _corrected(normal: Gaussian, rows: SettledRows) -> Propagated:
    """Correct the sites' normal, in the coordinates in which it is standard."""
    skewed = _most_skewed(rows.sites.skew, len(normal.mean))
    lost = _precision_lost(rows.factors.directions[skewed] @ rows.root, rows.sites.skew[skewed])
    thin = thin_directions(rows)
    # The integral along a thin direction already holds its part of the linear response.
    lost -= thin.axes.T * thin.first_order_loss @ thin.axes
    shares, axes = np.linalg.eigh(lost)
    widening = axes / np.sqrt(1 - shares.clip(max=MAX_PRECISION_LOST)) @ axes.T
    widening += widening @ thin.axes.T * (thin.sd - 1) @ thin.axes
    corrected = Gaussian(normal.colour(thin.mean @ thin.axes), normal.scale @ widening)
    return Propagated(corrected, float(shares.max()))
