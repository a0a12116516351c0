"""A prior, applied to draws that were pooled without it.

A completed table knows a term such as a school's type far better than the data do. A prior that
met each such table would be outweighed, so it meets the pooled result, as a normal likelihood.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.evidence import fellner_schall, weak_lam
from pymc_quantile.engine.gaussian import Gaussian, matrix_power
from pymc_quantile.extensions.groups.combining.completion import Newton
from pymc_quantile.models.priors.families import Flat, Prior, apply_priors
from pymc_quantile.models.priors.penalty import Penalty

STEPS, BURN_IN = 2000, 50


def under_priors(
    flat: Array,
    modelled: Array,
    rows: Equations,
    priors: Sequence[Prior],
    newton: Newton,
    rng: np.random.Generator,
) -> tuple[Array, Equations]:
    """(N, L, p) draws of gamma under the smooths' priors and the user's; and the rows with those.

    The `flat` draws allow for dependence, and the `modelled` ones do not.
    """
    to_beta = newton.completion.rows.basis.to_beta[: newton.completion.terms]
    of_gamma, steady = np.kron(np.eye(len(rows.tau)), to_beta), steadied(flat, modelled)
    draws = flat
    if rows.smooths:
        rows, correlation = with_pooled_smoothness(rows, steady @ to_beta.T)
        smoothness = apply_priors([Flat()], rows, correlation).penalty.substitute(of_gamma)
        smoothed = with_prior(flat, steady, smoothness, rng)
        draws = _keeping_shares(flat, smoothed, to_beta[rows.smooths.penalised], newton.bread)
    if (chosen := apply_priors(priors, rows, np.eye(len(rows.tau))[None]).chosen) is None:
        return draws, rows
    if rows.smooths:
        steady = steadied(draws, with_prior(steady, steady, smoothness, rng))
    return with_prior(draws, steady, chosen.substitute(of_gamma), rng), rows


def _keeping_shares(flat: Array, smoothed: Array, penalised: Array, bread: Array) -> Array:
    """The gaps between levels follow the `penalised` forms (k, p) as in a penalised quantile fit.

    By their covariance they would follow the quietest rows, and leave too many rows outside.
    """
    response = np.linalg.solve(penalised @ bread @ penalised.T, penalised @ bread)
    refitted = flat + np.einsum(
        "ijk,jkl->ijl", (smoothed - flat) @ penalised.T, response, optimize=True
    )
    return refitted + (smoothed - refitted).mean(axis=1, keepdims=True)


def steadied(draws: Array, modelled: Array) -> Array:
    """The `modelled` (N, L, p) draws, with the spread that each coefficient has in the others.

    Correlations that were measured on a few clusters are mostly noise. A prior that trusted them
    would move the estimates at random, and seem to make them more precise.
    """
    mean = modelled.mean(axis=0)
    return mean + (modelled - mean) * draws.std(axis=0) / modelled.std(axis=0)


def with_prior(draws: Array, steady: Array, prior: Penalty, rng: np.random.Generator) -> Array:
    """(N, L, p) draws, mapped linearly to the mean and covariance that the prior leaves.

    It is weighed against `steady` draws. Where those are white and the posterior has the covariance
    C, draws of covariance F give the sandwich C F C, and the prior adds C - C C.
    """
    if prior.is_flat:
        return draws
    frame = Gaussian.of_draws(steady.reshape(len(steady), -1))
    moved = prior._replace(
        mean=prior.mean - prior.normal @ frame.mean,
        centre=prior.centre - prior.laplace @ frame.mean,
    )
    centre, C = _moments(moved.substitute(frame.scale), rng)
    u = frame.whiten(draws.reshape(len(draws), -1))
    F = u.T @ u / (len(u) - 1)
    wanted = C @ F @ C + matrix_power(C - C @ C, 1)
    mapped = u @ matrix_power(F, -0.5) @ matrix_power(wanted, 0.5)
    return frame.colour(centre + mapped).reshape(draws.shape)


def with_pooled_smoothness(rows: Equations, beta: Array) -> tuple[Equations, Array]:
    """The rows with their smooths' penalties chosen from (N, L, p) draws under a flat prior.

    Also how each curve's errors are correlated across levels. Shape (1 or K, L, L).
    """
    smooths, levels = rows.smooths, len(rows.tau)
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
    chosen = smooths._replace(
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
