"""From ALD draws to draws whose spread is valid, on bare arrays."""

from dataclasses import replace

import numpy as np

from pymc_quantile.adjustments.cloud import Cloud
from pymc_quantile.adjustments.jackknife import jackknife
from pymc_quantile.adjustments.prior_share import (
    known_prior_share,
    looks_coupled,
    measured_prior_share,
)
from pymc_quantile.adjustments.sandwich import sandwich
from pymc_quantile.adjustments.small_sample import small_sample_factor
from pymc_quantile.adjustments.smoothing import widening
from pymc_quantile.models.arrays import Array
from pymc_quantile.models.data_scale import bounded_by_data
from pymc_quantile.models.gaussian import matrix_power
from pymc_quantile.models.record import Record
from pymc_quantile.models.stack import bulk_ess

METHODS = {"sandwich": sandwich, "ij": jackknife}


def calibrate(record: Record, draws: Array, sigma: Array, method: str, has_y: bool) -> Array:
    """Map (chain, draw, K, p) draws about their mean to the valid covariance."""
    cloud = Cloud(record.problem, np.concatenate(draws), record.curve is not None, record.curve)
    if record.prior_root is not None:
        if (record.prior_root.reshape(-1, *record.shape).any(axis=2).sum(axis=1) > 1).any():
            cloud = replace(cloud, coupled=True)
        prior = known_prior_share(cloud, record.prior_root)
    else:
        ess = min(bulk_ess(cloud.u.reshape(*draws.shape[:2], -1)).mean(), len(cloud.u) / 2)
        if looks_coupled(cloud, ess):
            cloud = replace(cloud, coupled=True)
        prior = measured_prior_share(cloud, sigma, ess)

    covariance = METHODS[method](cloud, sigma)
    if has_y and method == "sandwich" and record.inflation is None:
        factor = small_sample_factor(cloud, sigma, prior)
        covariance *= np.outer(factor, factor)
    covariance += prior
    if has_y:
        factor = widening(cloud, sigma, prior)
        covariance = factor @ covariance @ factor
        root = bounded_by_data(record.problem, cloud.frame.scale, matrix_power(covariance, 0.5), 1)
        covariance = root @ root.T
    adjusted = cloud.with_covariance(covariance)
    if record.inflation is not None:  # Li and He's intervals: mean +- z eta SD.
        adjusted += (adjusted - adjusted.mean(axis=0)) * (record.inflation - 1)
    return adjusted.reshape(draws.shape)
