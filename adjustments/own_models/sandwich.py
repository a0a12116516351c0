"""The valid covariance of the components u, whose posterior covariance is the identity.

A row's score moves the posterior mean of any g by `cov(g, mu) psi w / sigma`. The variance of the
sum of those is the sandwich of Yang, Wang and He, without a design matrix. The priors, and any
other likelihood, add the share of the posterior's precision that the rows leave.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_quantile.adjustments.own_models.components import Components, Loadings
from pymc_quantile.adjustments.own_models.terms import tables
from pymc_quantile.adjustments.sandwich.small_sample import for_rows
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.dependence import dominant_clusters
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import covariance_of_sum, has_known_covariance
from pymc_quantile.engine.gaussian import at_least, denoised
from pymc_quantile.engine.levels import level_covariance
from pymc_quantile.engine.loss import psi

PRIOR_SHARE_NOISE_MULTIPLE, MAX_PRIOR_SHARE_NOISE = (
    2.5,
    0.25,
)  # A sample covariance strays by about 2 sqrt(d / ESS).
MIN_CLUSTERS_PER_PARAMETER = 5  # With fewer, the fit absorbs much of each cluster's score.


class Sandwich(NamedTuple):
    covariance: Array  # (r, r)
    edf: Array  # (L,): each level's effective number of parameters
    width: Array  # (L,): the posterior's variance over the sandwich's, under independence
    surplus: float  # The most by which the rows' curvature exceeds the draws' precision.


def sandwich(components: Components, loadings: Loadings, ess: float) -> Sandwich:
    """With the loadings of the loss, it is the infinitesimal jackknife."""
    levels, by_level = components.quantiles.levels, components.quantiles.by_level
    weights, fitted = by_level(components.weight), by_level(components.mean)
    curvatures, sways, signs, widths = [], [], [], []
    for j, (rows, *_) in enumerate(levels):
        inside, tau = rows.inside(fitted[j]), rows.tau[0]
        # By Stein's lemma, the loss's slope regressed on u is its curvature.
        curvatures.append((loadings.quantile[j].T * weights[j]) @ loadings.slope[j])
        sway = loadings.quantile[j] * (weights[j] * inside)[:, None]
        edf = max(np.trace(curvatures[j]), 1e-3)
        variance = tau * (1 - tau) * np.sum(sway.T**2 / rows.frequency)
        widths.append(edf / max(variance, 1e-300))
        informative = inside @ rows.frequency * tau * (1 - tau) / edf
        sways.append(sway * for_rows(rows, widths[j], informative))
        signs.append(psi(rows.y - fitted[j], tau, rows.jump_at(0)))

    edf, meat = np.array([np.trace(each) for each in curvatures]), np.zeros(curvatures[0].shape)
    for rows, own in tables(levels):
        if loadings.loss:
            scores = np.sum([loadings.loss[j] * weights[j][:, None] for j in own], axis=0)
        else:
            scores = np.sum([sways[j] * signs[j][:, None] for j in own], axis=0)
        known = _if_independent(rows, [sways[j] for j in own])
        if has_known_covariance(rows) and not loadings.loss:
            meat += known
            continue
        found = covariance_of_sum(rows, scores.__getitem__, dominant_clusters)
        few = rows.dependence and rows.dependence.df < MIN_CLUSTERS_PER_PARAMETER * edf[own].max()
        meat += at_least(found, known) if few else found

    curvature = np.sum(curvatures, axis=0)
    shares, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    noise = min(
        PRIOR_SHARE_NOISE_MULTIPLE * np.sqrt(edf.sum().clip(1) / ess), MAX_PRIOR_SHARE_NOISE
    )
    prior = denoised(1 - shares.clip(0), noise) / denoised(1, noise)
    # The two would add up to one, but for the sampling error of the draws. This takes that out.
    bread = axes / (shares.clip(0) + prior) @ axes.T
    covariance = bread @ (meat + axes * prior @ axes.T) @ bread
    return Sandwich(covariance, edf, np.array(widths), shares.max())


def _if_independent(rows: Equations, sways: list[Array]) -> Array:
    """The covariance of the summed scores, where psi has its known covariance across levels."""
    mixed = np.tensordot(level_covariance(rows.tau), sways, 1)
    return np.sum([(a.T / rows.frequency) @ b for a, b in zip(sways, mixed, strict=True)], axis=0)
