"""A first look at the ALD posterior, from which kernels are sorted and samplers start.

The pilot is the normal q that is nearest to the posterior in KL(q || posterior). Under q the
loss's expected gradient and Hessian have closed forms, in which each row is smoothed by its own
posterior SD. So rare dummies, ties and heteroscedasticity need no bandwidth rule. No result
depends on the pilot being right: it only makes sampling quick.
"""

import numpy as np
from scipy.special import ndtr

from pymc_quantile.models.arrays import Array
from pymc_quantile.models.basis import weighted_gram
from pymc_quantile.models.gaussian import Gaussian, triangular_root
from pymc_quantile.models.kinks import Kinks, loss_kinks
from pymc_quantile.models.problem import Problem
from pymc_quantile.models.threads import in_parallel

MAX_ITERATIONS = 60
TOLERANCE = 0.02  # In posterior SDs, and in log variance.
SMOOTHING_REACH = 4.5  # A kink this many SDs away adds nothing to an expectation.
WIDEST = 30  # In units of the noise. It holds the pilot in directions that censoring leaves flat.


def ald_pilots(problem: Problem, sigma: Array) -> list[Gaussian]:
    """One pilot for each level, in gamma."""
    starts, noise = problem.classical, problem.noise
    return in_parallel(
        lambda j: _pilot(problem.select([j]), starts[j], sigma[j], noise), range(len(starts))
    )


def _pilot(problem: Problem, start: Array, sigma: float, noise: float) -> Gaussian:
    tau, count = problem.tau[0], problem.frequency.sum()
    density = tau * (1 - tau) / noise * problem.weights.sum() / count
    frame = Gaussian(start, np.eye(len(start)) * np.sqrt(sigma / density))
    tether = 1 / (count * (WIDEST * noise) ** 2) if problem.censored else 0.0
    kinks = None

    for iteration in range(MAX_ITERATIONS):
        if kinks is None or _reach(kinks, frame) > kinks.radius:
            kinks = loss_kinks(problem, [frame], radius=2 * SMOOTHING_REACH)
        gradient, hessian = _expected_derivatives(kinks, frame)
        gradient = gradient / sigma + tether * (frame.mean - start) @ frame.scale
        values, vectors = np.linalg.eigh(hessian / sigma + tether * frame.scale.T @ frame.scale)

        # At the optimum the Hessian is the identity. Bounded, shrinking steps cannot cycle.
        values = values.clip(1 / 4, 16)
        step = (gradient @ vectors / np.maximum(values, 1)).clip(-2, 2)
        share = 1 / (1 + iteration / 12)
        axes = frame.scale @ vectors
        frame = Gaussian(
            frame.mean - share * axes @ step, triangular_root(axes * values ** (-share / 2))
        )
        if max(np.abs(step).max(), np.abs(np.log(values)).max()) < TOLERANCE:
            break
    return frame


def _reach(kinks: Kinks, frame: Gaussian) -> float:
    """The largest key of a kink that matters under `frame`."""
    whitener = kinks.whitener[0]
    offset = np.linalg.norm(whitener @ (frame.mean - kinks.centre[0]))
    return float(offset + SMOOTHING_REACH * np.linalg.norm(whitener @ frame.scale, 2))


def _expected_derivatives(kinks: Kinks, frame: Gaussian) -> tuple[Array, Array]:
    """The loss's gradient and Hessian in the frame's own coordinates, averaged over the frame."""
    near = slice(np.searchsorted(kinks.key[0], _reach(kinks, frame)))
    normal, jump = kinks.normal[0, :, near], kinks.jump[0, near]
    white = frame.scale.T @ normal
    sd = np.sqrt(np.einsum("ki,ki->i", white, white))
    past = ((frame.mean - kinks.centre[0]) @ normal - kinks.gap[0, near]) / sd
    density = np.exp(-0.5 * past.clip(-30, 30) ** 2) / (np.sqrt(2 * np.pi) * sd)
    gradient = kinks.gradient[0] @ frame.scale + white @ (jump * ndtr(past))
    return gradient, weighted_gram(white, jump * density)
