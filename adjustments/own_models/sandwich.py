"""The sandwich covariance for a model whose quantile mu is any function of its variables.

A row with the weight w has the score `psi = tau - 1{y < mu}`. Under an asymmetric Laplace
likelihood with the scale sigma, that score moves the posterior mean of any quantity g by
`cov(g, mu) psi w / sigma`. The variance of the sum of those moves is the sandwich of Yang, Wang and
He (2016), written without a design matrix. The priors, and any other likelihood, then add the share
of the posterior's precision that the rows do not account for.

Here g is u: the r principal components of the fitted quantiles, scaled so that their posterior
covariance is the identity. A "loading" is a posterior covariance with u. There are L quantile
levels, and ESS is the effective sample size of the draws.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_quantile.adjustments.own_models.components import Components, Loadings
from pymc_quantile.adjustments.own_models.terms import levels_by_table
from pymc_quantile.adjustments.sandwich.small_sample import standard_error_factor
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.dependence import dominant_clusters
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import covariance_of_sum, has_known_covariance
from pymc_quantile.engine.gaussian import at_least, denoised
from pymc_quantile.engine.levels import level_covariance
from pymc_quantile.engine.loss import psi

# With d effective parameters, a sample covariance strays by about 2 sqrt(d / ESS). A prior's share
# within this multiple of sqrt(d / ESS) is therefore taken for Monte Carlo noise.
PRIOR_SHARE_NOISE_MULTIPLE = 2.5
# No more than this is put down to noise, so that a short run does not hide a strong prior.
MAX_PRIOR_SHARE_NOISE = 0.25
# With fewer clusters for each parameter, the fit absorbs much of each cluster's score. The variance
# is then taken to be at least that of independent rows.
MIN_CLUSTERS_PER_PARAMETER = 5


class Sandwich(NamedTuple):
    """The valid covariance of the components, with the figures by which it is checked."""

    covariance: Array  # (r, r)
    edf: Array  # (L,): each level's effective number of parameters
    variance_ratio: Array  # (L,): the posterior's variance over the sandwich's for independent rows
    max_curvature: float  # The largest ratio of the rows' curvature to the draws' precision.


def sandwich(components: Components, loadings: Loadings, ess: float) -> Sandwich:
    """The covariance that the components should have, for intervals to be valid.

    If `loadings` includes those of the check loss, this is the infinitesimal jackknife instead.
    """
    levels = components.quantiles.levels
    weights = components.quantiles.by_level(components.weight)  # These are w / sigma.
    fitted = components.quantiles.by_level(components.mean)

    curvatures = []  # (r, r): each level's share of the posterior's precision
    sensitivities = []  # (rows, r): how far the mean of u moves for each unit of a row's psi
    psi_values = []  # (rows,)
    variance_ratios = []
    for j, level in enumerate(levels):
        rows = level.rows
        tau = rows.tau[0]
        is_inside = rows.inside(fitted[j])  # A row fitted beyond a censoring limit has no score.
        # By Stein's lemma, regressing the gradient of the loss on u gives its mean curvature.
        curvature = (loadings.quantile[j].T * weights[j]) @ loadings.slope[j]
        sensitivity = loadings.quantile[j] * (weights[j] * is_inside)[:, None]

        level_edf = max(np.trace(curvature), 1e-3)
        sandwich_trace = tau * (1 - tau) * np.sum(sensitivity.T**2 / rows.frequency)
        variance_ratio = level_edf / max(sandwich_trace, 1e-300)
        informative_rows = is_inside @ rows.frequency * tau * (1 - tau) / level_edf
        small_sample_factor = standard_error_factor(rows, variance_ratio, informative_rows)

        curvatures.append(curvature)
        sensitivities.append(sensitivity * small_sample_factor)
        psi_values.append(psi(rows.y - fitted[j], tau, rows.jump_at(0)))
        variance_ratios.append(variance_ratio)
    edf = np.array([np.trace(curvature) for curvature in curvatures])

    # Levels that share their rows have correlated scores. Different tables are independent.
    meat = np.zeros(curvatures[0].shape)
    for rows, members in levels_by_table(levels):
        if loadings.loss:
            scores = np.sum([loadings.loss[j] * weights[j][:, None] for j in members], axis=0)
        else:
            scores = np.sum([sensitivities[j] * psi_values[j][:, None] for j in members], axis=0)
        if_independent = _meat_if_independent(rows, [sensitivities[j] for j in members])
        if has_known_covariance(rows) and not loadings.loss:
            meat += if_independent
            continue
        estimated = covariance_of_sum(rows, scores.__getitem__, dominant_clusters)
        if rows.dependence and rows.dependence.df < MIN_CLUSTERS_PER_PARAMETER * edf[members].max():
            estimated = at_least(estimated, if_independent)
        meat += estimated

    curvature = np.sum(curvatures, axis=0)
    row_shares, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    prior_shares = _prior_shares(row_shares, edf, ess)
    # Only Monte Carlo error keeps the rows' and the prior's shares from adding up to one, so it is
    # divided out.
    bread = axes / (row_shares.clip(0) + prior_shares) @ axes.T
    covariance = bread @ (meat + axes * prior_shares @ axes.T) @ bread
    return Sandwich(covariance, edf, np.array(variance_ratios), row_shares.max())


def _meat_if_independent(rows: Equations, sensitivities: list[Array]) -> Array:
    """The covariance (r, r) of the summed scores of one table, if its rows are independent.

    A row's psi at the levels j and k then has the covariance `min(tau_j, tau_k) - tau_j tau_k`.
    """
    mixed = np.tensordot(level_covariance(rows.tau), sensitivities, 1)
    pairs = zip(sensitivities, mixed, strict=True)
    return np.sum([(left.T / rows.frequency) @ right for left, right in pairs], axis=0)


def _prior_shares(row_shares: Array, edf: Array, ess: float) -> Array:
    """The share of the precision that the rows leave in each direction, where it exceeds noise."""
    noise = PRIOR_SHARE_NOISE_MULTIPLE * np.sqrt(edf.sum().clip(1) / ess)
    noise = min(noise, MAX_PRIOR_SHARE_NOISE)
    # The division lets a direction that the prior alone decides keep its share of one.
    return denoised(1 - row_shares.clip(0), noise) / denoised(1, noise)
