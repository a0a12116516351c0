"""The Gibbs sampler for the uncensored ALD, in which errors are a mixture of normals.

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
from pymc_quantile.models.priors.penalty import NEAREST, Penalty
from pymc_quantile.samplers.chains import Chains, Transition, Walk
from pymc_quantile.samplers.plan import INTERPRETED, Draws, Plan


def gibbs(factor: Factor, plan: Plan, rng: np.random.Generator) -> Draws:
    """Sample an ALD posterior whose prior has no caps. Each step reads every row."""
    density, equations = factor.density, factor.likelihood.equations

    def move(point: Array, draws: int, thin: int, rng: np.random.Generator) -> Walk:
        points = np.empty((draws, len(point)))
        for i in range(draws * thin):
            sigma = density.likelihood.draw_sigma(point[None], rng)[0]  # type: ignore[attr-defined]
            point = points[i // thin] = draw_gamma(equations, point, sigma, density.penalty, rng)
        return Walk(points, evaluate(density, points), np.nan)

    work = (
        equations.basis.Z.size * equations.shape[0] * (equations.shape[1] + 100) + 3 * INTERPRETED
    )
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
    """Draw the latent v given gamma (d,), then a new gamma given v.

    With s = sigma / w, the error is a v + b z sqrt(s v), for z normal and v exponential of mean s,
    a = (1 - 2 tau) / (tau (1 - tau)) and b^2 = 2 / (tau (1 - tau)).
    """
    Z, tau, terms = equations.basis.Z, equations.tau[:, None], equations.shape[1]
    spread, rate = tau * (1 - tau), equations.weights / sigma[:, None]
    residual = equations.y - offset - gamma.reshape(equations.shape) @ Z
    # s / v is inverse Gaussian, which also holds where a weight of zero makes s infinite.
    mixing = rng.wald(1 / (spread * np.maximum(np.abs(residual) * rate, NEAREST)), 1 / (2 * spread))
    row_precision = mixing * rate**2 * spread / 2
    pull = ((row_precision * residual - rate * (0.5 - tau)) @ Z.T).ravel()

    forms, mean, *_ = penalty.mixed(gamma, rng)
    precision = forms.T @ forms
    pull += (mean - forms @ gamma) @ forms
    for level, weights in enumerate(row_precision):
        block = slice(level * terms, (level + 1) * terms)
        precision[block, block] += weighted_gram(Z, weights)

    upper = np.linalg.cholesky(precision).T
    noise = solve_triangular(upper, rng.standard_normal(len(gamma)), check_finite=False)
    return gamma + cho_solve((upper, False), pull, check_finite=False) + noise


def losses(equations: Equations, gamma: Array, offset: Array | float) -> Array:
    """Each level's loss: what sigma's conditional needs. Shape (L,)."""
    residual = equations.y - offset - gamma.reshape(equations.shape) @ equations.basis.Z
    return (check_loss(residual, equations.tau[:, None]) * equations.weights).sum(axis=1)
