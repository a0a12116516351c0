"""The second pass: a Newton step from the sample's fit, and the size of the noise."""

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
from pymc_quantile.engine.kernels.pilot import fit_pilot, rough_sd, tethered
from pymc_quantile.engine.loss import psi, residual_cap
from pymc_quantile.engine.reduction.source import Pass, Seed, Source

WINDOW = 3  # In the sample's own posterior SDs: where its density is estimated.
SPARE = 5  # A normal draw is never this much longer than the root of its dimension.


class Ball(NamedTuple):
    """The coefficients within `radius` of a frame's mean, at one level."""

    frame: Gaussian
    radius: float

    def reach(self, gamma: Array) -> float:
        """How far the farthest of (N, p) points lies, as a share of the radius."""
        return float(np.linalg.norm(self.frame.whiten(gamma), axis=1).max() / self.radius)


def locate(source: Source, sample: Equations, unit: float) -> tuple[list[Ball], float]:
    """A ball for each level that should hold its whole posterior, and the default sigma."""
    _, to_beta = sample.solutions.default_sigma, sample.basis.to_beta  # Raises if the fit is exact.
    residual = sample.residuals(sample.solutions.median)
    cap = residual_cap(residual, noise_weights(sample, residual))
    task = partial(
        _sums, np.vstack([sample.solutions.classical, sample.solutions.median]) @ to_beta.T, cap
    )
    sums = source.run(Pass("locating the fit", task, partial(np.sum, axis=0)))
    scores, noise = sums[:-2].reshape(sample.shape) @ to_beta / unit, sums[-2] / sums[-1] / 2
    balls = [
        _ball(sample.select([level]), start, score, noise)
        for level, (start, score) in enumerate(zip(sample.solutions.classical, scores, strict=True))
    ]
    return balls, float(noise)


def _sums(beta: Array, cap: float, rows: Equations, seed: Seed) -> Array:
    """Each level's score, then the median's capped residuals and their weight."""
    fitted = beta @ rows.basis.X.T
    size = psi(rows.y - fitted[:-1], rows.tau[:, None]) * rows.weights
    if rows.censored:
        size, fitted = size * rows.inside(fitted[:-1]), fitted.clip(*rows.limits)
    weights = noise_weights(rows, residual := rows.y - fitted[-1])
    return np.append(
        size @ rows.basis.X, [np.minimum(np.abs(residual), cap) @ weights, weights.sum()]
    )


def _ball(sample: Equations, start: Array, score: Array, noise: float) -> Ball:
    Z, terms, tether = sample.basis.Z, len(start), tethered(sample, start, noise)
    even = replace(sample, weights=np.ones_like(sample.weights))
    rough = Gaussian(start, np.eye(terms) * rough_sd(even, noise, noise))
    scale = fit_pilot(even, rough, noise, np.eye(terms), tether).scale
    window = (WINDOW * norms(scale.T @ Z)).clip(1e-300)
    fitted = start @ Z
    counted = sample.inside(fitted)
    height = normal_density((sample.y - fitted) / window) * sample.inside(sample.y) * counted
    hessian = weighted_gram(Z, sample.weights[0] * height / window)
    # No direction can be less certain than the sample alone leaves it.
    inverse = np.linalg.inv(hessian + 0.01 * noise * np.linalg.inv(scale @ scale.T))

    # The ALD posterior's covariance plus the estimate's own, which is the score posterior's.
    covariance = noise * inverse + inverse @ known_covariance(sample, counted[None]) @ inverse
    frame = Gaussian(start + inverse @ score, np.linalg.cholesky(covariance))
    error = min(2.5 * np.sqrt(terms / max(height.sum() ** 2 / max(height @ height, 1e-300), 1)), 1)
    missed = error * np.linalg.norm(frame.whiten(start[None]))  # In a direction of its own.
    return Ball(frame, SPARE + np.sqrt(terms + missed**2))
