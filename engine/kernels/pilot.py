"""A first look at the ALD posterior, from which kernels are sorted and samplers start.

The pilot is the normal q that is nearest to the posterior in KL(q || posterior). Under q the
loss's expected gradient and Hessian have closed forms, in which each row is smoothed by its own
posterior SD. So rare dummies, ties and heteroscedasticity need no bandwidth rule. No result
depends on the pilot being right: it only makes sampling quick.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import counted_rows, known_covariance
from pymc_quantile.engine.gaussian import Gaussian, normal_density, triangular_root
from pymc_quantile.engine.kernels.kinks import Kinks, loss_kinks
from pymc_quantile.engine.threads import in_parallel

MAX_ITERATIONS = 60
TOLERANCE = 0.02  # In posterior SDs, and in log variance.
SMOOTHING_REACH = 4.5  # A kink this many SDs away adds nothing to an expectation.
TETHER_SD = 30  # The tether's SD for a fitted value, in units of the noise.


def ald_pilots(equations: Equations, sigma: Array) -> list[Gaussian]:
    """One pilot for each level, in gamma. A smooth brings its own, which knows the penalty."""
    if (smooths := equations.smooths).pilots and not _is_pinned(equations):
        widths = np.sqrt(sigma / smooths.sigma)
        return [Gaussian(m, s * w) for (m, s), w in zip(smooths.pilots, widths, strict=True)]
    starts, noise = equations.solutions.classical, equations.solutions.default_sigma
    tether = tether_of(equations, noise)

    def pilot(j: int) -> Gaussian:
        level = equations.select([j])
        scale = np.eye(equations.shape[1]) * rough_sd(level, sigma[j], noise)
        return fit_pilot(level, Gaussian(starts[j], scale), sigma[j], np.eye(len(scale)), tether)

    return in_parallel(pilot, range(len(starts)), equations.threaded)


def _is_pinned(equations: Equations) -> bool:
    """Whether rows count so often that under one for each term lies within an SD of the fit.

    The posterior is then a cone at the classical fit, which a smooth's own pilot would miss.
    """
    count, terms = equations.frequency.sum(), equations.shape[1]
    return count > 10 * len(equations.y) and len(equations.y) ** 2 < terms * count


def variance_ratios(equations: Equations, pilots: Sequence[Gaussian], sigma: Array) -> Array:
    """Each pilot's variance over its sandwich's, along their common axes. Shape (L, p).

    Under the default sigma, normal errors give about 0.75. Where the errors crowd around the
    quantile, the ratio is large and the posterior smooths over much of their distribution.
    """
    ratios = []
    for level, (mean, scale) in enumerate(pilots):
        rows = equations.select([level])
        counted = counted_rows(equations, mean[None])
        sandwich = scale.T @ known_covariance(rows, counted) @ scale / sigma[level] ** 2
        ratios.append(1 / np.linalg.eigvalsh(sandwich).clip(1e-12))
    return np.array(ratios)


def tether_of(equations: Equations, noise: float) -> float:
    """The precision of a prior that only matters in directions that censoring leaves flat."""
    return 1 / (equations.frequency.sum() * (TETHER_SD * noise) ** 2) if equations.censored else 0.0


def rough_sd(equations: Equations, sigma: float, noise: float) -> float:
    """The posterior SD of one level's gamma, were the errors asymmetric Laplace."""
    density = np.mean(equations.tau * (1 - equations.tau)) / noise
    return float(np.sqrt(sigma / density * equations.frequency.sum() / equations.weights[0].sum()))


def fit_pilot(
    equations: Equations, start: Gaussian, sigma: float, to_levels: Array, tether: float = 0
) -> Gaussian:
    """The pilot of a point whose levels are `to_levels @ point`, under their summed loss.

    `tether` is the precision of a normal prior around the start.
    """
    frame, kinks, count = start, None, len(equations.tau)
    for iteration in range(MAX_ITERATIONS):
        levels = [Gaussian(G @ frame.mean, G @ frame.scale) for G in np.split(to_levels, count)]
        if kinks is None or any(_reach(kinks, *at) > kinks.radius for at in enumerate(levels)):
            square = [Gaussian(mean, triangular_root(scale)) for mean, scale in levels]
            kinks = loss_kinks(equations, square, radius=2 * SMOOTHING_REACH)
        parts = [_expected_derivatives(kinks, *level) for level in enumerate(levels)]
        gradient, hessian = (sum(part) / sigma for part in zip(*parts, strict=True))
        gradient = gradient + tether * (frame.mean - start.mean) @ frame.scale
        values, vectors = np.linalg.eigh(hessian + tether * frame.scale.T @ frame.scale)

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


def _reach(kinks: Kinks, level: int, frame: Gaussian) -> float:
    """The largest key of a kink that matters under `frame`."""
    whitener = kinks.whitener[level]
    offset = np.linalg.norm(whitener @ (frame.mean - kinks.centre[level]))
    return float(offset + SMOOTHING_REACH * np.linalg.norm(whitener @ frame.scale, 2))


def _expected_derivatives(kinks: Kinks, level: int, frame: Gaussian) -> tuple[Array, Array]:
    """The loss's gradient and Hessian in the frame's own coordinates, averaged over the frame."""
    near = slice(np.searchsorted(kinks.key[level], _reach(kinks, level, frame)))
    normal, jump = kinks.normal[level, :, near], kinks.jump[level, near]
    white = frame.scale.T @ normal
    sd = np.sqrt(np.einsum("ki,ki->i", white, white))
    past = ((frame.mean - kinks.centre[level]) @ normal - kinks.gap[level, near]) / sd
    density = normal_density(past) / sd
    gradient = kinks.gradient[level] @ frame.scale + white @ (jump * ndtr(past))
    return gradient, weighted_gram(white, jump * density)
