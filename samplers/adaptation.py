"""Adapt a sampler's frame to its draws, moving it only as far as their number justifies.

A *frame* is a normal approximation to the posterior, from which a sampler takes the size and shape
of its proposals. ESS is the effective sample size. In shapes, N counts draws and d dimensions.
"""

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import Density, at_each
from pymc_quantile.engine.gaussian import Gaussian, matrix_power, triangular_root


def refit(frame: Gaussian, points: Array, weights: Array, ess: float) -> tuple[Gaussian, float]:
    """Move a frame toward the weighted mean and covariance of (N, d) points, worth `ess` draws.

    A covariance has d^2 / 2 entries, and a plain estimate from few draws is worse than a decent
    start. So the change is shrunk by its own noise, as in James and Stein's estimator. Returns the
    new frame, and its Kullback-Leibler divergence from the old one.
    """
    size = len(frame.mean)
    u = frame.whiten(points)
    mean_change = weights @ u
    covariance_change = (u - mean_change).T * weights @ (u - mean_change) - np.eye(size)

    variance = max(1 + covariance_change.trace() / size, 0)
    mean_noise = size * variance / ess
    covariance_noise = size * (size + 1) * variance**2 / ess
    mean_change *= _signal_share(mean_change, mean_noise)
    covariance_change *= _signal_share(covariance_change, covariance_noise)

    root = matrix_power(np.eye(size) + covariance_change, 0.5, low=1e-4)
    log_determinant = np.linalg.slogdet(root)[1]
    divergence = (mean_change @ mean_change + covariance_change.trace()) / 2 - log_determinant
    new_frame = Gaussian(frame.colour(mean_change), triangular_root(frame.scale @ root))
    return new_frame, float(divergence)


def _signal_share(estimate: Array, noise: float) -> float:
    """James and Stein's shrinkage factor for an estimate whose mean squared error is `noise`."""
    return max(0.0, 1 - noise / max(float(np.vdot(estimate, estimate)), 1e-300))


def refit_to_chains(frame: Gaussian, points: Array) -> tuple[Gaussian, float]:
    """Refit a frame to (chain, draw, d) points. Also returns the worst axis's ESS per draw."""
    pooled = points.reshape(-1, points.shape[-1])
    ess_per_draw = efficiency(frame, points)
    weights = np.full(len(pooled), 1 / len(pooled))
    new_frame, _ = refit(frame, pooled, weights, ess_per_draw.mean() * len(pooled))
    return new_frame, ess_per_draw.min()


def efficiency(frame: Gaussian, points: Array) -> Array:
    """The ESS per draw of (chain, draw, d) points, along each of the frame's axes. Shape (d,).

    Each axis is taken to be autoregressive, with the lag-one correlation rho. Its mean squared step
    is then 2 (1 - rho) variances, and its ESS per draw is (1 - rho) / (1 + rho).
    """
    u = frame.whiten(np.concatenate(points)).reshape(points.shape)
    variance = u.var(axis=(0, 1)).clip(1e-300)
    squared_step = np.mean(np.diff(u, axis=1) ** 2, axis=(0, 1)) / variance
    draws = u[..., 0].size
    return (squared_step / (4 - squared_step.clip(max=2))).clip(1 / draws, 1)


def starting_point(density: Density, frame: Gaussian, rng: np.random.Generator) -> Array:
    """Draw from the frame, ever nearer to its mean, until the density at a draw is positive."""
    for width in np.linspace(1, 0, 200) ** 2:
        point = frame.colour(width * rng.standard_normal(len(frame.mean)))
        if np.isfinite(at_each(density, point[None])[0]):
            return point
    raise ValueError(
        "The posterior is zero everywhere near the data's own fit. Check that the priors and "
        "potentials allow the values that the data suggest."
    )
