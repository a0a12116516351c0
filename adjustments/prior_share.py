"""The part of the posterior precision that comes from the prior.

The sandwich S C S is the variance that the data give the posterior mean. Under a strong prior that
is nearly zero, though the prior's own uncertainty remains. Adding S P S, for the prior precision
P, gives the error of the mean when the truth is a draw from the prior. A weak prior adds nothing.
"""

import numpy as np
from scipy.linalg import block_diag

from pymc_quantile.adjustments.cloud import Cloud
from pymc_quantile.models.arrays import Array
from pymc_quantile.models.kinks import gradient, loss_kinks

NOISE_MULTIPLE = 3  # A sample covariance's eigenvalues stray by about 2 sqrt(d / ESS).
REGRESSION_DRAWS = 2000


def known_prior_share(cloud: Cloud, prior_root: Array) -> Array:
    """S P S in the cloud's coordinates, for P = prior_root' prior_root."""
    root = prior_root @ cloud.to_draws
    return root.T @ root


def measured_prior_share(cloud: Cloud, sigma: Array, ess: float) -> Array:
    """The same for an unknown prior: whatever the likelihood leaves, where that exceeds noise."""
    share = likelihood_share(cloud, sigma)
    size = len(share) // (1 if cloud.coupled else cloud.problem.shape[0])
    values, vectors = np.linalg.eigh(np.eye(len(share)) - share)
    clear = values > min(NOISE_MULTIPLE * np.sqrt(size / ess), 0.7)
    return vectors * (values.clip(max=1) * clear) @ vectors.T


def likelihood_share(cloud: Cloud, sigma: Array) -> Array:
    """The likelihood's curvature in the cloud's coordinates, from regressing its gradient on gamma.

    Under a flat prior this is the identity whatever the posterior's shape, by Stein's lemma.
    """
    levels = cloud.problem.shape[0]
    kinks = loss_kinks(cloud.problem, cloud.frame.marginals(levels))
    enough = max(2 * REGRESSION_DRAWS, 40 * len(cloud.frame.mean))
    draws = cloud.gamma[:: 1 + len(cloud.gamma) // enough]
    slopes = np.reshape([gradient(kinks, draw.ravel()) for draw in draws], draws.shape)
    draws, slopes = draws - draws.mean(axis=0), slopes - slopes.mean(axis=0)
    blocks = [np.linalg.lstsq(draws[:, j], slopes[:, j])[0] / sigma[j] for j in range(levels)]
    share = cloud.frame.scale.T @ block_diag(*blocks) @ cloud.frame.scale
    return (share + share.T) / 2


def looks_coupled(cloud: Cloud, ess: float) -> bool:
    """Whether the levels of an uncoupled cloud are more correlated than chance would make them."""
    correlation = cloud.u.T @ cloud.u / (len(cloud.u) - 1)
    stray = np.abs(np.linalg.eigvalsh(correlation) - 1).max()
    return bool(stray > NOISE_MULTIPLE * np.sqrt(len(correlation) / ess))
