"""Priors and smoothing penalties, applied to draws that were combined under a flat prior.

A completed table, which is the rows less one imputation of their group effects, seems to know a
group-level coefficient, such as that of a school's type, far better than the data do. It would
outweigh any prior. So the prior is applied to the combined draws, which act as a normal likelihood.

The draws have the shape (N, L, p), for N draws at L quantile levels. They are of gamma, the p
coefficients in an orthonormal basis of the design, unless they are called beta, which is the
coefficients of the formula's terms. A *smooth* is a spline term such as `s(age)`, and its penalty
is a normal prior on its coefficients. A `Penalty` holds any prior, as a normal part and a Laplace
part.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_quantile.adjustments.from_flat import stretched
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.evidence import fellner_schall, weak_penalties
from pymc_quantile.engine.gaussian import Gaussian, matrix_power
from pymc_quantile.extensions.groups.combining.completion import Newton
from pymc_quantile.fitting.pymc_prior import UnderPrior, normal_likelihood, sample_prior
from pymc_quantile.models.priors.families import Flat, Prior, apply_priors
from pymc_quantile.models.priors.model import PriorModel
from pymc_quantile.models.priors.penalty import Penalty
from pymc_quantile.samplers.plan import Plan

# The moments under a Laplace prior come from a Gibbs sampler, which takes this many steps.
GIBBS_BURN_IN = 50
GIBBS_STEPS = 2000


def under_priors(
    draws: Array,
    model_based: Array,
    rows: Equations,
    priors: Sequence[Prior],
    newton: Newton,
    rng: np.random.Generator,
) -> tuple[Array, Equations]:
    """Apply the smooths' penalties to flat-prior draws of gamma, and then the user's priors.

    The `draws` allow for dependence between rows, and the `model_based` ones do not. Returns the
    new draws, and the rows with the penalties that were chosen for their smooths.
    """
    level_count = len(rows.tau)
    to_beta = newton.completion.rows.basis.to_beta[: newton.completion.term_count]
    all_levels_to_beta = np.kron(np.eye(level_count), to_beta)
    steady = steadied(draws, model_based)
    if rows.smooths:
        rows, correlation = _with_smoothness_from_draws(rows, steady @ to_beta.T)
        smoothness = apply_priors([Flat()], rows, correlation).penalty
        smoothness = smoothness.substitute(all_levels_to_beta)
        smoothed = with_prior(draws, steady, smoothness, rng)
        draws = _with_gaps_refitted(draws, smoothed, to_beta[rows.smooths.penalised], newton.bread)

    user_prior = apply_priors(priors, rows, np.eye(level_count)[None]).chosen
    if user_prior is None:
        return draws, rows
    if rows.smooths:
        steady = steadied(draws, with_prior(steady, steady, smoothness, rng))
    return with_prior(draws, steady, user_prior.substitute(all_levels_to_beta), rng), rows


def steadied(draws: Array, model_based: Array) -> Array:
    """The `model_based` draws, rescaled so that each coefficient has its SD in `draws`.

    The result has the clustered variances, but the model's correlations. Correlations that are
    measured on a few clusters are mostly noise. A prior that trusted them would move the estimates
    at random, and would seem to make them more precise.
    """
    mean = model_based.mean(axis=0)
    return mean + (model_based - mean) * draws.std(axis=0) / model_based.std(axis=0)


def with_prior(draws: Array, steady: Array, prior: Penalty, rng: np.random.Generator) -> Array:
    """Map flat-prior draws linearly, to the mean and covariance that they have under a prior.

    The prior is weighed against a normal likelihood with the moments of the `steady` draws. In
    coordinates where that is standard normal, let the posterior have the covariance C, and the
    `draws` the covariance F. The result has the sandwich C F C, plus the prior's part C - C C.
    """
    if prior.is_flat:
        return draws
    likelihood = Gaussian.of_draws(steady.reshape(len(steady), -1))
    centred_prior = prior._replace(
        mean=prior.mean - prior.normal @ likelihood.mean,
        centre=prior.centre - prior.laplace @ likelihood.mean,
    )
    posterior_mean, C = _posterior_moments(centred_prior.substitute(likelihood.scale), rng)
    whitened = likelihood.whiten(draws.reshape(len(draws), -1))
    F = whitened.T @ whitened / (len(whitened) - 1)
    covariance = C @ F @ C + matrix_power(C - C @ C, 1)
    deviations = whitened @ matrix_power(F, -0.5) @ matrix_power(covariance, 0.5)
    return likelihood.colour(posterior_mean + deviations).reshape(draws.shape)


def with_pymc_prior(
    draws: Array,
    steady: Array,
    prior: PriorModel,
    to_prior: Array,
    plan: Plan,
    rng: np.random.Generator,
) -> UnderPrior:
    """Sample a PyMC prior against the normal likelihood of the `steady` draws, as in `with_prior`.

    The new draws are then stretched to that function's sandwich, as far as the prior allows.
    `to_prior` takes the flattened gamma to the prior's coefficients.
    """
    likelihood = Gaussian.of_draws(steady.reshape(len(steady), -1))
    plan = replace(plan, work=likelihood.scale.size)
    sample = sample_prior(prior, normal_likelihood(likelihood, to_prior), plan, rng)

    wanted = stretched(sample.gamma, prior, to_prior, likelihood, draws.reshape(len(draws), -1))
    variables, gamma = sample.variables.following(wanted, to_prior)
    return sample._replace(gamma=gamma, variables=variables)


def _with_gaps_refitted(
    unsmoothed: Array, smoothed: Array, penalised: Array, bread: Array
) -> Array:
    """The `smoothed` draws, with the gaps between levels that a penalised quantile fit would have.

    `penalised` (k, p) takes gamma to the coefficients that the penalty shrinks. As those shrink,
    the others follow by `bread` (L, p, p), the inverse Hessian of the check loss, which preserves
    the share of rows below each quantile. If they followed by the draws' covariance, they would
    track the least noisy rows, and leave too many rows outside the outer quantiles.
    """
    sensitivity = np.linalg.solve(penalised @ bread @ penalised.T, penalised @ bread)
    shrinkage = (smoothed - unsmoothed) @ penalised.T
    refitted = unsmoothed + np.einsum("ijk,jkl->ijl", shrinkage, sensitivity, optimize=True)
    # The average over the levels stays as it is in the smoothed draws.
    return refitted + (smoothed - refitted).mean(axis=1, keepdims=True)


def _with_smoothness_from_draws(rows: Equations, beta: Array) -> tuple[Equations, Array]:
    """Choose the smooths' penalties at each level, from flat-prior draws of beta.

    Returns the rows with those penalties, and the correlation (L, L) of the errors across levels
    for the coefficients under each penalty.
    """
    smooths = rows.smooths
    level_count = len(rows.tau)
    draws = beta[..., smooths.penalised]
    blocks = smooths.blocks[:, smooths.penalised]
    mean = draws.mean(axis=0)
    sd = draws.std(axis=0)
    standardised = (draws - mean) / sd

    fits = []
    for level in range(level_count):
        at_level = standardised[:, level]
        correlation = at_level.T @ at_level / len(at_level)
        information = np.linalg.inv(correlation) / np.outer(sd[level], sd[level])
        start = weak_penalties(information, blocks)
        fits.append(fellner_schall(information, information @ mean[level], blocks, start))
    smooths = smooths._replace(
        lam=np.array([fit.lam for fit in fits]), edf=np.array([fit.edf for fit in fits])
    )

    by_coefficient = np.einsum("ijc,ikc->cjk", standardised, standardised) / len(draws)
    across_levels = [
        by_coefficient[block].mean(axis=0) if block.any() else np.eye(level_count)
        for block in blocks
    ]
    return replace(rows, smooths=smooths), np.array(across_levels)


def _posterior_moments(prior: Penalty, rng: np.random.Generator) -> tuple[Array, Array]:
    """The posterior mean and covariance under this prior and a standard normal likelihood.

    They are exact for a normal prior. A Laplace prior is a scale mixture of normals, and so takes a
    Gibbs sampler.
    """
    size = prior.normal.shape[1]
    likelihood = Gaussian(np.zeros(size), np.eye(size))
    mean, scale = prior.update(likelihood)
    has_laplace_part = prior.cap.size > 0
    if not has_laplace_part:
        return mean, scale @ scale.T

    means = []
    mean_covariance = np.zeros((size, size))
    for step in range(GIBBS_BURN_IN + GIBBS_STEPS):
        draw = mean + scale @ rng.standard_normal(size)
        mean, scale = prior.mixed(draw, rng).update(likelihood)
        if step >= GIBBS_BURN_IN:
            means.append(mean)
            mean_covariance += scale @ scale.T / GIBBS_STEPS
    return np.mean(means, axis=0), mean_covariance + np.cov(means, rowvar=False)
