"""Refit a frame to draws, moving it only as far as their number justifies."""

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import Density, at_each
from pymc_quantile.engine.gaussian import Gaussian, matrix_power, triangular_root


def refit(frame: Gaussian, points: Array, weights: Array, ess: float) -> tuple[Gaussian, float]:
    """The frame moved toward the weighted moments of (N, d) points, and the KL size of the move.

    A covariance has d^2 / 2 entries, and a plain estimate from few draws is worse than a decent
    start. So the change is shrunk by its own noise, as in James and Stein's estimator.
    """
    u, size = frame.whiten(points), len(frame.mean)
    shift = weights @ u
    change = (u - shift).T * weights @ (u - shift) - np.eye(size)
    variance = max(1 + change.trace() / size, 0)
    shift *= _signal_share(shift, noise=size * variance / ess)
    change *= _signal_share(change, noise=size * (size + 1) * variance**2 / ess)

    root = matrix_power(np.eye(size) + change, 0.5, low=1e-4)
    move = (shift @ shift + change.trace()) / 2 - np.linalg.slogdet(root)[1]
    return Gaussian(frame.colour(shift), triangular_root(frame.scale @ root)), float(move)


def _signal_share(estimate: Array, noise: float) -> float:
    return max(0.0, 1 - noise / max(float(np.vdot(estimate, estimate)), 1e-300))


def refit_to_chains(frame: Gaussian, points: Array) -> tuple[Gaussian, float]:
    """`refit` to (chain, draw, d) points. Also returns the worst direction's ESS per draw."""
    pooled, share = points.reshape(-1, points.shape[-1]), efficiency(frame, points)
    weights = np.full(len(pooled), 1 / len(pooled))
    return refit(frame, pooled, weights, share.mean() * len(pooled))[0], share.min()


def efficiency(frame: Gaussian, points: Array) -> Array:
    """The ESS per draw of (chain, draw, d) points, along each of the frame's axes."""
    u = frame.whiten(points)
    # The mean squared step is 2 (1 - rho) variances, and an AR(1)'s ESS is (1 - rho) / (1 + rho).
    step = np.mean(np.diff(u, axis=1) ** 2, axis=(0, 1)) / u.var(axis=(0, 1)).clip(1e-300)
    return (step / (4 - step.clip(max=2))).clip(1 / u[..., 0].size, 1)


def starting_point(density: Density, frame: Gaussian, rng: np.random.Generator) -> Array:
    """A draw from the frame, pulled toward its mean until the density there is positive."""
    for pull in [*np.linspace(1, 0, 200) ** 2]:
        point = frame.colour(pull * rng.standard_normal(len(frame.mean)))
        if np.isfinite(at_each(density, point[None])[0]):
            return point
    raise ValueError(
        "The posterior is zero everywhere near the data's own fit. Check that the priors and "
        "potentials allow the values that the data suggest."
    )
