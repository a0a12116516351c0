"""The part of the posterior precision that comes from the prior.

The sandwich S C S is the variance that the data give the posterior mean. Under a strong prior that
is nearly zero, though the prior's own uncertainty remains. Adding S P S, for the prior precision
P, gives the error of the mean when the truth is a draw from the prior. A weak prior adds nothing.
"""

import numpy as np
from scipy.linalg import block_diag

from pymc_quantile.adjustments.sandwich.whitened import Whitened
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import denoised, times
from pymc_quantile.engine.kernels.kinks import gradient, loss_kinks

NOISE_MULTIPLE = 3  # A sample covariance's eigenvalues stray by about 2 sqrt(d / ESS).
REGRESSION_DRAWS = 2000
CURVE_PRIOR_INFLATION = (
    1.5  # A curve's prior variance grows by this over its degrees of freedom squared.
)


def known(posterior: Whitened, prior_root: Array) -> Array:
    """S P S in the whitened coordinates, for P = prior_root' prior_root."""
    root = times(prior_root, posterior.to_draws)
    return times(root.T, root)


def of_chosen_smoothness(posterior: Whitened) -> Array | float:
    """What to add to S P S for the smooths.

    Tempering has made their share too large by the temperature. And a curve's prior variance comes
    from its few degrees of freedom, so it may well be too small.
    """
    smooths = posterior.equations.smooths
    if smooths.lam is None or smooths.edf is None:
        return 0.0
    heat = smooths.temperatures[:, None]
    wanted = (1 + CURVE_PRIOR_INFLATION / smooths.edf.clip(1) ** 2) / heat
    precision = (smooths.lam / heat * (wanted - 1) @ smooths.blocks).ravel()
    return times(posterior.to_draws.T * precision, posterior.to_draws)


def measured(posterior: Whitened, sigma: Array, ess: float) -> Array:
    """The same for an unknown prior: whatever the likelihood leaves, where that exceeds noise."""
    share = likelihood_share(posterior, sigma)
    size = len(share) // (1 if posterior.coupled else posterior.equations.shape[0])
    values, vectors = np.linalg.eigh(np.eye(len(share)) - share)
    noise = min(NOISE_MULTIPLE * np.sqrt(size / ess), 0.7)
    return vectors * denoised(values.clip(max=1), noise) / denoised(1, noise) @ vectors.T


def likelihood_share(posterior: Whitened, sigma: Array) -> Array:
    """The likelihood's whitened curvature, from regressing its gradient on gamma.

    Under a flat prior this is the identity whatever the posterior's shape, by Stein's lemma.
    """
    levels = posterior.equations.shape[0]
    kinks = loss_kinks(posterior.equations, posterior.frame.marginals(levels))
    enough = max(2 * REGRESSION_DRAWS, 40 * len(posterior.frame.mean))
    draws = posterior.gamma[:: 1 + len(posterior.gamma) // enough]
    slopes = np.reshape([gradient(kinks, draw.ravel()) for draw in draws], draws.shape)
    draws, slopes = draws - draws.mean(axis=0), slopes - slopes.mean(axis=0)
    blocks = [np.linalg.lstsq(draws[:, j], slopes[:, j])[0] / sigma[j] for j in range(levels)]
    share = posterior.frame.scale.T @ block_diag(*blocks) @ posterior.frame.scale
    return (share + share.T) / 2


def looks_coupled(posterior: Whitened, ess: float) -> bool:
    """Whether the levels of uncoupled draws are more correlated than chance would make them."""
    correlation = posterior.u.T @ posterior.u / (len(posterior.u) - 1)
    stray = np.abs(np.linalg.eigvalsh(correlation) - 1).max()
    return bool(stray > NOISE_MULTIPLE * np.sqrt(len(correlation) / ess))
