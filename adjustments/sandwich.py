"""The sandwich of Yang, Wang and He (2016), joint across levels."""

import numpy as np

from pymc_quantile.adjustments.cloud import Cloud
from pymc_quantile.models.arrays import Array
from pymc_quantile.models.lack_of_fit import robust_covariance


def sandwich(cloud: Cloud, sigma: Array) -> Array:
    """S C S / sigma^2, with C the covariance of the scores, in the cloud's coordinates.

    For plain rows, block (j, k) is Q[j, k] S_j X'X S_k / (sigma_j sigma_k), unless they
    show that the quantile is not linear.
    """
    bread = cloud.frame.scale / np.repeat(sigma, cloud.problem.shape[1])[:, None]
    return bread.T @ robust_covariance(cloud.problem, cloud.centre, cautious=True) @ bread
