"""A prior, applied to draws that were pooled without it.

A completed table knows a term such as a school's type far better than the data do. A prior that
met each such table would be outweighed, so it meets the pooled result, as a normal likelihood.
"""

from dataclasses import replace

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import Gaussian, matrix_power
from pymc_quantile.engine.smooths.evidence import fellner_schall, weak_lam
from pymc_quantile.models.priors.penalty import Penalty

STEPS, BURN_IN = 2000, 50


def with_prior(draws: Array, prior: Penalty, rng: np.random.Generator) -> Array:
    """(N, L, p) draws, mapped linearly to the mean and covariance that the prior leaves."""
    if prior.is_flat:
        return draws
    mean, root = draws.mean(axis=0).ravel(), np.sqrt(len(draws) - 1)
    left, sizes, axes = np.linalg.svd(draws.reshape(len(draws), -1) - mean, full_matrices=False)
    u, scale = left * root, axes.T * sizes / root
    moved = prior._replace(
        mean=prior.mean - prior.normal @ mean, centre=prior.centre - prior.laplace @ mean
    )
    centre, covariance = _moments(moved.substitute(scale), rng)
    return (mean + (centre + u @ matrix_power(covariance, 0.5)) @ scale.T).reshape(draws.shape)


def with_pooled_smoothness(rows: Equations, beta: Array) -> tuple[Equations, Array]:
    """The rows with any smooths' penalties chosen from (N, L, p) draws under a flat prior.

    Also how each curve's errors are correlated across levels. Shape (1 or K, L, L).
    """
    smooths, levels = rows.smooths, len(rows.tau)
    if not smooths:
        return rows, np.eye(levels)[None]
    draws, blocks = beta[..., smooths.penalised], smooths.blocks[:, smooths.penalised]
    mean, sd = draws.mean(axis=0), draws.std(axis=0)
    standard, fits = (draws - mean) / sd, []
    for level in range(levels):
        own = standard[:, level]
        information = np.linalg.inv(own.T @ own / len(own)) / np.outer(sd[level], sd[level])
        start = weak_lam(information, blocks)
        fits.append(fellner_schall(information, information @ mean[level], blocks, start))
    products = np.einsum("ijc,ikc->cjk", standard, standard) / len(draws)
    correlation = [products[own].mean(axis=0) if own.any() else np.eye(levels) for own in blocks]
    chosen = smooths.unpenalised()._replace(
        lam=np.array([fit.lam for fit in fits]), edf=np.array([fit.edf for fit in fits])
    )
    return replace(rows, smooths=chosen), np.array(correlation)


def _moments(prior: Penalty, rng: np.random.Generator) -> tuple[Array, Array]:
    """Under a standard normal likelihood. Laplace factors take a Gibbs sampler."""
    size = prior.normal.shape[1]
    likelihood = Gaussian(np.zeros(size), np.eye(size))
    mean, scale = prior.update(likelihood)
    if not prior.cap.size:
        return mean, scale @ scale.T

    means, within = [], np.zeros((size, size))
    for step in range(BURN_IN + STEPS):
        mean, scale = prior.mixed(mean + scale @ rng.standard_normal(size), rng).update(likelihood)
        if step >= BURN_IN:
            means.append(mean)
            within += scale @ scale.T / STEPS
    return np.mean(means, axis=0), within + np.cov(means, rowvar=False)
