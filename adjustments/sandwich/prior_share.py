"""The prior's share of the posterior precision, which is added to the sandwich covariance.

With the posterior covariance S and the scores' covariance C, the sandwich `S C S / sigma^2` is the
variance that the data give the posterior mean. Under a strong prior that is nearly zero, though the
prior's own uncertainty remains. Adding S P S, for the prior precision P, gives the error of the
mean when the truth is a draw from the prior. A weak prior adds next to nothing.

Every matrix here is of the d whitened coordinates u, in which S is the identity. There the prior's
share and the likelihood's share add up to the identity. Gamma is the coefficients in an orthonormal
basis of the design, and ESS is the effective sample size of the draws.
"""

import numpy as np
from scipy.linalg import block_diag

from pymc_quantile.adjustments.sandwich.whitened import ROUNDING_SD_SHARE, Whitened
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import denoised, matrix_power, times
from pymc_quantile.engine.kernels.kinks import gradient, loss_kinks

# With d parameters, the eigenvalues of a sample covariance stray by about 2 sqrt(d / ESS). Anything
# within this multiple of sqrt(d / ESS) is therefore taken for Monte Carlo noise.
PRIOR_SHARE_NOISE_MULTIPLE = 2.5
# No more than this is put down to noise, so that a short run does not hide a strong prior.
MAX_PRIOR_SHARE_NOISE = 0.25
# Levels count as coupled if their correlation strays by more than this multiple of sqrt(d / ESS).
COUPLING_NOISE_MULTIPLE = 3
# To save time, a long run is thinned before the gradient is regressed on it. This many draws remain
# at the least.
REGRESSION_DRAWS = 2000
# A penalty that was chosen from few effective degrees of freedom (edf) may be too strong. So a
# curve's prior variance is multiplied by 1 + CURVE_PRIOR_INFLATION / edf^2.
CURVE_PRIOR_INFLATION = 1.5


def of_known_prior(posterior: Whitened, prior_root: Array) -> Array:
    """The share S P S of a prior whose precision is P = prior_root' prior_root."""
    root = times(prior_root, posterior.to_draws)
    return times(root.T, root)


def correction_for_smooths(posterior: Whitened) -> Array | float:
    """What to add to the prior's share S P S for the penalties of any smooths.

    A smooth is a penalised spline, or curve. The log posterior of a fit with smooths may be divided
    by a temperature, which makes their share too large by that factor. And a curve's prior variance
    is estimated from its few degrees of freedom, so it may well be too small.
    """
    smooths = posterior.equations.smooths
    if smooths.lam is None or smooths.edf is None:
        return 0.0
    temperature = smooths.temperatures[:, None]
    factor = (1 + CURVE_PRIOR_INFLATION / smooths.edf.clip(1) ** 2) / temperature
    extra_precision = (smooths.lam / temperature * (factor - 1) @ smooths.blocks).ravel()
    return times(posterior.to_draws.T * extra_precision, posterior.to_draws)


def of_unknown_prior(posterior: Whitened, from_rows: Array, ess: float) -> Array:
    """Estimate the prior's share as whatever the rows' share leaves, where that exceeds noise."""
    independent_blocks = 1 if posterior.coupled else posterior.equations.shape[0]
    parameters = max(np.trace(from_rows) / independent_blocks, 1)
    noise = min(PRIOR_SHARE_NOISE_MULTIPLE * np.sqrt(parameters / ess), MAX_PRIOR_SHARE_NOISE)
    shares, vectors = np.linalg.eigh(from_rows)
    # The division lets a direction that the prior alone decides keep its share of one.
    return vectors * denoised(1 - shares.clip(0), noise) / denoised(1, noise) @ vectors.T


def level_curvatures(posterior: Whitened, sigma: Array) -> list[Array]:
    """Each level's mean curvature (p, p) of the likelihood, by regressing its gradient on gamma."""
    kinks = loss_kinks(posterior.equations, posterior.marginals)
    most_draws = max(2 * REGRESSION_DRAWS, 40 * posterior.u.shape[1])
    draws = posterior.gamma[:: 1 + len(posterior.gamma) // most_draws]
    gradients = np.reshape([gradient(kinks, draw.ravel()) for draw in draws], draws.shape)
    draws = draws - draws.mean(axis=0)
    gradients = gradients - gradients.mean(axis=0)
    return [
        np.linalg.lstsq(draws[:, level], gradients[:, level], ROUNDING_SD_SHARE)[0] / sigma[level]
        for level in range(len(sigma))
    ]


def of_rows(posterior: Whitened, curvatures: list[Array]) -> Array:
    """The rows' share (d, d) of the precision, given the likelihood's curvature at each level.

    Under a flat prior this is the identity whatever the posterior's shape, by Stein's lemma.
    """
    scale = posterior.frame.scale
    share = times(scale.T, block_diag(*curvatures), scale)
    return matrix_power((share + share.T) / 2, 1)  # That sets any negative eigenvalue to zero.


def levels_look_coupled(posterior: Whitened, ess: float) -> bool:
    """Whether the draws at different levels are more correlated than chance would make them.

    The `posterior` has each level whitened alone, so independent levels would give the identity.
    """
    correlation = posterior.u.T @ posterior.u / (len(posterior.u) - 1)
    departure = np.abs(np.linalg.eigvalsh(correlation) - 1).max()
    return bool(departure > COUPLING_NOISE_MULTIPLE * np.sqrt(len(correlation) / ess))
