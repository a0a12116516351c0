"""Kozumi and Kobayashi's Gibbs sampler, for the asymmetric Laplace (ALD) likelihood.

An ALD error at the quantile level tau is a mixture of normals. For a row of weight w, let
s = sigma / w. Its error is a v + b z sqrt(s v), where z is standard normal, v is exponential with
mean s, a = (1 - 2 tau) / (tau (1 - tau)) and b^2 = 2 / (tau (1 - tau)). Given the latent v, the
coefficients are normal, and given the coefficients, s / v is inverse Gaussian. The sampler
alternates between those two. It does not serve censored responses.

Z is the design matrix in an orthonormal basis, and `gamma` holds its coefficients, for L levels of
p terms each. A `Factor` is the posterior of some levels that are independent of any others, and its
prior is a `Penalty`, a product of normal and Laplace densities. A `Plan` sets the number of draws,
the effective sample size to reach, and the budget of work.

References
----------
Kozumi and Kobayashi (2011). Gibbs sampling methods for Bayesian quantile regression. Journal of
Statistical Computation and Simulation 81.
"""

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.compiled import evaluate
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.loss import check_loss
from pymc_quantile.models.contract.posterior import Factor
from pymc_quantile.models.priors.penalty import MIN_MIXING_DISTANCE, Penalty
from pymc_quantile.samplers.chains import Chains, Transition, Walk
from pymc_quantile.samplers.plan import INTERPRETED_WORK, Draws, Plan


def gibbs(factor: Factor, plan: Plan, rng: np.random.Generator) -> Draws:
    """Sample an ALD posterior whose prior is normal or uncapped Laplace. A step reads every row."""
    density = factor.density
    equations = factor.likelihood.equations

    def move(point: Array, draws: int, thin: int, rng: np.random.Generator) -> Walk:
        points = np.empty((draws, len(point)))
        for i in range(draws * thin):
            sigma = density.likelihood.draw_sigma(point[None], rng)[0]  # type: ignore[attr-defined]
            point = draw_gamma(equations, point, sigma, density.penalty, rng)
            points[i // thin] = point
        return Walk(points, evaluate(density, points), np.nan)

    # The work of a step is counted in multiplications, with an allowance for the interpreter.
    levels, terms = equations.shape
    work = equations.basis.Z.size * levels * (terms + 100) + 3 * INTERPRETED_WORK
    transition = Transition("gibbs", lambda *_: move, cost=lambda _: work / plan.work)
    return Chains(transition, density, factor.start, plan, rng).run()


def draw_gamma(
    equations: Equations,
    gamma: Array,
    sigma: Array,
    penalty: Penalty,
    rng: np.random.Generator,
    offset: Array | float = 0.0,
) -> Array:
    """One Gibbs step: draw the latent v given `gamma` (L p,), and then a new gamma given v."""
    Z = equations.basis.Z
    terms = equations.shape[1]
    tau = equations.tau[:, None]
    level_variance = tau * (1 - tau)
    inverse_scale = equations.weights / sigma[:, None]
    residual = equations.y - offset - gamma.reshape(equations.shape) @ Z

    # Drawing s / v, and not v, also works where a weight of zero makes s infinite.
    s_over_v = rng.wald(
        mean=1
        / (level_variance * np.maximum(np.abs(residual) * inverse_scale, MIN_MIXING_DISTANCE)),
        scale=1 / (2 * level_variance),
    )
    row_precision = s_over_v * inverse_scale**2 * level_variance / 2

    # Given v, the log posterior is quadratic, with this gradient at the current gamma. A Laplace
    # prior is a mixture of normals too, and `mixed` draws their precisions.
    gradient = ((row_precision * residual - inverse_scale * (0.5 - tau)) @ Z.T).ravel()
    prior = penalty.mixed(gamma, rng)
    gradient += (prior.mean - prior.normal @ gamma) @ prior.normal
    precision = prior.normal.T @ prior.normal
    for level, weights in enumerate(row_precision):
        block = slice(level * terms, (level + 1) * terms)
        precision[block, block] += weighted_gram(Z, weights)

    upper = np.linalg.cholesky(precision).T
    noise = solve_triangular(upper, rng.standard_normal(len(gamma)), check_finite=False)
    return gamma + cho_solve((upper, False), gradient, check_finite=False) + noise


def losses(equations: Equations, gamma: Array, offset: Array | float) -> Array:
    """Each level's weighted check loss, which the conditional of sigma needs. Shape (L,)."""
    residual = equations.y - offset - gamma.reshape(equations.shape) @ equations.basis.Z
    return (check_loss(residual, equations.tau[:, None]) * equations.weights).sum(axis=1)
