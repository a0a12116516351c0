"""From ALD draws to draws whose spread is valid, on bare arrays."""

from pymc_quantile.adjustments.cloud import Cloud
from pymc_quantile.adjustments.jackknife import jackknife
from pymc_quantile.adjustments.prior_share import (
    known_prior_share,
    looks_coupled,
    measured_prior_share,
)
from pymc_quantile.adjustments.sandwich import sandwich
from pymc_quantile.adjustments.smoothing import widening
from pymc_quantile.models.arrays import Array
from pymc_quantile.models.record import Record
from pymc_quantile.models.stack import bulk_ess

METHODS = {"sandwich": sandwich, "ij": jackknife}


def calibrate(record: Record, beta: Array, sigma: Array, method: str, has_y: bool) -> Array:
    """Map (chain, draw, L, p) draws about their mean to the valid covariance."""
    problem, (levels, terms) = record.problem, record.problem.shape
    cloud = Cloud(problem, beta.reshape(-1, levels, terms), coupled=False)
    if record.prior_root is not None:
        spanned = record.prior_root.reshape(-1, levels, terms).any(axis=2).sum(axis=1)
        cloud = Cloud(problem, cloud.beta, coupled=bool((spanned > 1).any()))
        prior = known_prior_share(cloud, record.prior_root)
    else:
        ess = min(bulk_ess(cloud.u.reshape(*beta.shape[:2], -1)).mean(), len(cloud.u) / 2)
        cloud = Cloud(problem, cloud.beta, coupled=looks_coupled(cloud, ess))
        prior = measured_prior_share(cloud, sigma, ess)

    covariance = METHODS[method](cloud, sigma) + prior
    if has_y:
        factor = widening(cloud, sigma, prior)
        covariance = factor @ covariance @ factor
    adjusted = cloud.with_covariance(covariance)
    if record.inflation is not None:  # Li and He's intervals: mean +- z eta SD.
        adjusted += (adjusted - adjusted.mean(axis=0)) * (record.inflation - 1)
    return adjusted.reshape(beta.shape)
