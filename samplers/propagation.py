"""The mean and the covariance of an asymmetric Laplace posterior, by expectation propagation.

Each row's factor exp(-w rho(y - f) / sigma), for its fitted value f, is replaced by a normal factor
called its *site*. The row's *cavity* is the approximate posterior of f without that site. A site is
chosen so that, with the cavity, it gives f the same mean and variance as the true factor would. All
the sites are updated at once, in *sweeps*, until they settle (Minka, 2001).

That finds the mean almost exactly. But where few rows lie beyond the quantile the posterior is
skewed, and the sites understate its variance. So the covariance is taken to be the response of the
mean to a small tilt of the posterior, which is how a true covariance behaves (Opper and Winther,
2004). The size of that correction also shows whether any normal can stand in for the posterior.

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
from scipy.special import erfcx

from pymc_quantile.engine.arrays import Array, norms, row_blocks
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.models.ald import ALDLikelihood
from pymc_quantile.models.contract.posterior import Factor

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
# The correction's cost grows as the square of its rows. It takes this many, and ten for each term.
MAX_SKEWED_ROWS = 500


class Propagated(NamedTuple):
    """The normal that stands in for a posterior, and a measure of how well it does."""

    normal: Gaussian
    # The largest share of any direction's precision that the correction for skew has taken away.
    correction: float


class LossFactors(NamedTuple):
    """The rows' factors, each a function of f = u @ direction, which is standard under the start.

    A log factor rises with `slope_below` until f reaches `kink`, and then falls with `slope_above`.
    """

    directions: Array  # (n, d): unit vectors, in single precision
    kink: Array  # (n,)
    slope_below: Array
    slope_above: Array

    @classmethod
    def of(cls, likelihood: ALDLikelihood, start: Gaussian) -> LossFactors:
        """The factors of every row, at each of the likelihood's quantile levels in turn."""
        rows = likelihood.equations
        levels = len(rows.tau)
        Z = rows.basis.Z
        directions = np.empty((levels, len(rows.y), len(start.mean)), np.float32)
        sd = np.empty(directions.shape[:2])
        for level, scale in enumerate(np.split(start.scale, levels)):
            size = np.abs(scale).max()  # Dividing by it keeps single precision within its range.
            unit_scale = (scale / size).astype(np.float32)
            for block in row_blocks(len(rows.y), 2000):
                whitened = Z[:, block].T.astype(np.float32) @ unit_scale
                length = norms(whitened.T).clip(1e-15)  # A row may be all zeros.
                np.divide(whitened, length[:, None], out=directions[level, block])
                sd[level, block] = size * length.astype(float)
        tau = rows.tau[:, None]
        weights = rows.weights * sd / likelihood.typical_sigma[:, None]
        return cls(
            directions=directions.reshape(sd.size, -1),
            kink=((rows.y - start.mean.reshape(levels, -1) @ Z) / sd).ravel(),
            slope_below=(weights * tau).ravel(),
            slope_above=(weights * (rows.jump_at() - tau)).ravel(),
        )

    def take(self, rows: Array) -> LossFactors:
        return LossFactors(*(values[rows] for values in self))

    def matched(self, cavity_mean: Array, cavity_variance: Array) -> MatchedSites:
        """The sites with which these cavities get the moments that the true factors give them.

        A cavity times its factor is a mixture of two truncated normals, one on each side of the
        kink. Their masses are in the ratio of two Mills ratios, which `erfcx` gives stably.
        """
        sd = np.sqrt(cavity_variance)
        gap = (self.kink - cavity_mean) / sd
        rise = self.slope_below * sd
        fall = self.slope_above * sd
        mass_below = erfcx(((rise - gap) / np.sqrt(2)).clip(-20))
        mass_above = erfcx(((fall + gap) / np.sqrt(2)).clip(-20))
        total = mass_below + mass_above
        below = mass_below / total
        above = mass_above / total
        density_at_kink = np.sqrt(2 / np.pi) / total

        # These are the first three derivatives of the log of the mixture's total mass, by the
        # cavity's mean in units of its SD. The second and the third have their signs reversed.
        jump = rise + fall
        slope = rise * below - fall * above
        bend = (jump * density_at_kink - jump**2 * below * above).clip(0, 1 - 1e-9)
        twist = jump * (density_at_kink * (gap - slope) + (above - below) * bend)

        precision = bend / (1 - bend) / cavity_variance
        shift = slope / (1 - bend) / sd + precision * cavity_mean
        return MatchedSites(precision, shift, skew=-twist / (1 - bend) ** 1.5)


class MatchedSites(NamedTuple):
    """Sites exp(shift f - precision f^2 / 2), with the skewness of each f under its true factor."""

    precision: Array
    shift: Array
    skew: Array


# If the normal is not accurate enough to stand alone, the chain that takes over starts from it.
_already_propagated: WeakKeyDictionary[Factor, Propagated | None] = WeakKeyDictionary()


def propagate(factor: Factor) -> Propagated | None:
    """Approximate a posterior under a flat or normal prior, or give None if that fails."""
    if factor not in _already_propagated:
        _already_propagated[factor] = _sweep_until_settled(factor)
    return _already_propagated[factor]


def _sweep_until_settled(factor: Factor) -> Propagated | None:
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
            skewed = _most_skewed(sites.skew, len(mean))
            lost = _precision_lost(near_factors.directions[skewed] @ root, sites.skew[skewed])
            return _corrected(Gaussian(start.colour(mean), start.scale @ exact_root), lost)
    return None


def _most_skewed(skew: Array, size: int) -> Array:
    """The positions of the rows whose skewness counts, for a posterior of `size` coefficients."""
    count = min(np.count_nonzero(np.abs(skew) > NEGLIGIBLE_SKEW), MAX_SKEWED_ROWS + 10 * size)
    return np.sort(np.argsort(-np.abs(skew))[:count])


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


def _corrected(normal: Gaussian, lost: Array) -> Propagated:
    """Widen a normal by the precision that it loses, in the coordinates in which it is standard."""
    shares, axes = np.linalg.eigh(lost)
    scale = normal.scale @ (axes / np.sqrt(1 - shares.clip(max=0.5)) @ axes.T)
    return Propagated(normal._replace(scale=scale), float(shares.max()))
