"""The second of three passes that shrink a large table: find where its posterior lies.

The first pass drew a sample of rows, whose classical fit is only roughly right. This pass sums the
score, `sum w psi(y - fitted) x` with `psi(r) = tau - 1{r < 0}`, over the whole table at that fit.
One Newton step, with a Hessian estimated from the sample, then comes within a few standard errors
of the whole table's fit. A ball around that point should hold the posterior. The third pass
aggregates the rows that no fit in that ball can cross.

The same pass finds the default sigma, the scale of the asymmetric Laplace (ALD) likelihood. It is
the mean check loss of the median's residuals, with outliers capped.

Coefficients are beta for the design X, or gamma for its orthonormal basis Z (p, n). In shapes, L
counts quantile levels, p terms, n rows and N draws.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, norms
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import known_covariance
from pymc_quantile.engine.equations.solutions import noise_weights
from pymc_quantile.engine.gaussian import Gaussian, normal_density
from pymc_quantile.engine.kernels.pilot import fit_pilot, rough_sd, weak_prior_if_censored
from pymc_quantile.engine.loss import psi, residual_cap
from pymc_quantile.engine.reduction.source import Pass, Seed, Source

# The bandwidth with which the density of the response is estimated at a fitted quantile. It is in
# posterior standard deviations of that quantile, given the sample alone.
DENSITY_BANDWIDTH = 3
# A ball's radius is at least sqrt(p) plus this margin. A standard normal vector in p dimensions is
# almost never longer than that.
RADIUS_MARGIN = 5


class Ball(NamedTuple):
    """The coefficients `gamma = frame.mean + frame.scale @ u` with `||u|| <= radius`.

    The frame is a normal distribution that covers the posterior at one quantile level.
    """

    frame: Gaussian
    radius: float

    def relative_distance(self, gamma: Array) -> float:
        """The largest `||u|| / radius` among some draws (N, p). Above one, a draw is outside."""
        return float(np.linalg.norm(self.frame.whiten(gamma), axis=1).max() / self.radius)


def locate(source: Source, sample: Equations, mean_weight: float) -> tuple[list[Ball], float]:
    """Run the pass. Returns a ball for each quantile level, and the default sigma.

    `source` runs the pass over the whole table. Its weights are divided by `mean_weight`, as those
    of the `sample` have been.
    """
    solutions = sample.solutions
    _ = solutions.default_sigma  # This raises if the terms fit the response exactly.
    to_beta = sample.basis.to_beta
    residual = sample.residuals(solutions.median)
    cap = residual_cap(residual, noise_weights(sample, residual))

    beta = np.vstack([solutions.classical, solutions.median]) @ to_beta.T
    summarise = partial(_score_and_residual_sums, beta, cap)
    sums = source.run(Pass("locating the fit", summarise, partial(np.sum, axis=0)))
    scores = sums[:-2].reshape(sample.shape) @ to_beta / mean_weight
    absolute_residuals, total_weight = sums[-2:]
    sigma = absolute_residuals / total_weight / 2  # The check loss at the median is |r| / 2.

    balls = [
        _ball_after_newton_step(sample.select([level]), start, score, sigma)
        for level, (start, score) in enumerate(zip(solutions.classical, scores, strict=True))
    ]
    return balls, float(sigma)


def _score_and_residual_sums(beta: Array, cap: float, rows: Equations, seed: Seed) -> Array:
    """The sums that the pass needs from one block of rows, as a vector of length L p + 2.

    `beta` (L + 1, p) holds the fit at each quantile level, and then at the median. The vector holds
    each level's score, the weighted sum of `min(|r|, cap)` over the median's residuals r, and the
    sum of those weights.
    """
    fitted = (rows.basis.X @ beta.T).T
    weighted_psi = psi(rows.y - fitted[:-1], rows.tau[:, None]) * rows.weights
    if rows.censored:
        # The loss is flat where a fitted quantile lies beyond the row's censoring limit.
        weighted_psi = weighted_psi * rows.inside(fitted[:-1])
        fitted = fitted.clip(*rows.limits)
    residual = rows.y - fitted[-1]
    weights = noise_weights(rows, residual)
    scores = weighted_psi @ rows.basis.X
    return np.append(scores, [np.minimum(np.abs(residual), cap) @ weights, weights.sum()])


def _ball_after_newton_step(sample: Equations, start: Array, score: Array, sigma: float) -> Ball:
    """The ball for one quantile level, centred one Newton step from the sample's fit.

    `start` (p,) is the sample's gamma, and `score` (p,) is the whole table's score there.
    """
    Z = sample.basis.Z
    terms = len(start)

    # A normal approximation to the posterior of the sample alone sets each row's bandwidth. The
    # weak prior matters only in directions that censoring leaves flat.
    weak_prior = weak_prior_if_censored(sample, start, sigma)
    unweighted = replace(sample, weights=np.ones_like(sample.weights))
    first_guess = Gaussian(start, np.eye(terms) * rough_sd(unweighted, sigma, sigma))
    sample_scale = fit_pilot(unweighted, first_guess, sigma, np.eye(terms), weak_prior).scale
    bandwidth = (DENSITY_BANDWIDTH * norms(sample_scale.T @ Z)).clip(1e-300)

    # The Hessian is sum w f z z', where f is a kernel estimate of the density at the fit.
    fitted = start @ Z
    fit_is_uncensored = sample.inside(fitted)
    kernel = (
        normal_density((sample.y - fitted) / bandwidth)
        * sample.inside(sample.y)
        * fit_is_uncensored
    )
    hessian = weighted_gram(Z, sample.weights[0] * kernel / bandwidth)
    # A small share of the sample's own precision bounds the variance in every direction.
    ridge = 0.01 * sigma * np.linalg.inv(sample_scale @ sample_scale.T)
    inverse_hessian = np.linalg.inv(hessian + ridge)

    # The ball must serve both the ALD likelihood and the one built on the score. So its covariance
    # is that of the ALD posterior plus the sandwich covariance of the estimate, which is that of
    # the score posterior.
    score_covariance = known_covariance(sample, fit_is_uncensored[None])
    covariance = sigma * inverse_hessian + inverse_hessian @ score_covariance @ inverse_hessian
    frame = Gaussian(start + inverse_hessian @ score, np.linalg.cholesky(covariance))

    # The Hessian rests on the few rows under the kernel, so the step misses by a share of its
    # length. The miss is taken to be orthogonal to a draw's offset, so their squares add.
    effective_rows = max(kernel.sum() ** 2 / max(kernel @ kernel, 1e-300), 1)
    relative_error = min(2.5 * np.sqrt(terms / effective_rows), 1)
    step_error = relative_error * np.linalg.norm(frame.whiten(start[None]))
    return Ball(frame, RADIUS_MARGIN + np.sqrt(terms + step_error**2))
