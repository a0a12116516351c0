"""A first look at the ALD posterior, from which kernels are sorted and samplers start.

The pilot is the normal q that is nearest to the posterior in KL(q || posterior). Under q the
loss's expected gradient and Hessian have closed forms, in which each row is smoothed by its own
posterior SD. So rare dummies, ties and heteroscedasticity need no bandwidth rule. No result
depends on the pilot being right: it only makes sampling quick.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtr

from pymc_quantile.engine.arrays import Array, norms
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import counted_rows, known_covariance
from pymc_quantile.engine.gaussian import Gaussian, normal_density, spectral_norm, triangular_root
from pymc_quantile.engine.kernels.kinks import Kinks, loss_kinks
from pymc_quantile.engine.threads import in_parallel

MAX_ITERATIONS = 60
TOLERANCE = 0.02  # In posterior SDs, and in log variance.
SMOOTHING_REACH = 4.5  # A kink this many SDs away adds nothing to an expectation.
TETHER_SD = 30  # The tether's SD for a fitted value, in units of the noise.

# Gives minus the log prior's gradient and Hessian in a frame's coordinates, averaged over it.
PriorDerivatives = Callable[[Gaussian], tuple[Array, Array]]


def ald_pilots(equations: Equations, sigma: Array) -> list[Gaussian]:
    """One pilot for each level, in gamma. A smooth brings its own, which knows the penalty."""
    if (smooths := equations.smooths).pilots and not equations.pinned:
        widths = np.sqrt(sigma / smooths.sigma)
        return [Gaussian(m, s * w) for (m, s), w in zip(smooths.pilots, widths, strict=True)]
    starts, noise = equations.solutions.classical, equations.solutions.default_sigma

    def pilot(j: int) -> Gaussian:
        level = equations.select([j])
        scale = np.eye(equations.shape[1]) * rough_sd(level, sigma[j], noise)
        start, prior = Gaussian(starts[j], scale), tethered(equations, starts[j], noise)
        return fit_pilot(level, start, sigma[j], np.eye(len(scale)), prior)

    return in_parallel(pilot, range(len(starts)), equations.threaded)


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


def tethered(equations: Equations, centre: Array, noise: float) -> PriorDerivatives | None:
    """A normal prior that only matters in directions that censoring leaves flat."""
    precision = 1 / (equations.frequency.sum() * (TETHER_SD * noise) ** 2)

    def derivatives(frame: Gaussian) -> tuple[Array, Array]:
        pulled = precision * frame.scale.T
        return pulled @ (frame.mean - centre), pulled @ frame.scale

    return derivatives if equations.censored else None


def rough_sd(equations: Equations, sigma: float, noise: float) -> float:
    """The posterior SD of one level's gamma, were the errors asymmetric Laplace."""
    density = np.mean(equations.tau * (1 - equations.tau)) / noise
    return float(np.sqrt(sigma / density * equations.frequency.sum() / equations.weights[0].sum()))


def fit_pilot(
    equations: Equations,
    start: Gaussian,
    sigma: Array | float,
    to_levels: Array,
    prior: PriorDerivatives | None = None,
    tolerance: float = TOLERANCE,
) -> Gaussian:
    """The pilot of a point whose levels are `to_levels @ point`, under their summed loss.

    `sigma` may be each level's own.
    """
    frame, count, kinks = start, len(equations.tau), None
    for iteration in range(MAX_ITERATIONS):
        levels = [Gaussian(G @ frame.mean, G @ frame.scale) for G in np.split(to_levels, count)]
        reach = [_reach(kinks, *at) for at in enumerate(levels)] if kinks else []
        if kinks is None or max(reach) > kinks.radius:
            square = [Gaussian(mean, triangular_root(scale)) for mean, scale in levels]
            kinks = loss_kinks(equations, square, radius=2 * SMOOTHING_REACH)
            reach = [SMOOTHING_REACH] * count
        parts = [
            _expected_derivatives(kinks, j, levels[j], reach[j], unit)
            for j, unit in enumerate(np.resize(sigma, count))
        ]
        gradient, hessian = map(sum, zip(*parts, *([prior(frame)] if prior else []), strict=True))
        values, vectors = np.linalg.eigh(hessian)

        # At the optimum the Hessian is the identity. Bounded, shrinking steps cannot cycle.
        values = values.clip(1 / 4, 16)
        step = (gradient @ vectors / np.maximum(values, 1)).clip(-2, 2)
        share = 1 / (1 + iteration / 12)
        axes = frame.scale @ vectors
        frame = Gaussian(
            frame.mean - share * axes @ step, triangular_root(axes * values ** (-share / 2))
        )
        if max(np.abs(step).max(), np.abs(np.log(values)).max()) < tolerance:
            break
    return frame


def _reach(kinks: Kinks, level: int, frame: Gaussian) -> float:
    """The largest key of a kink that matters under `frame`."""
    whitener = kinks.whitener[level]
    offset = np.linalg.norm(whitener @ (frame.mean - kinks.centre[level]))
    return float(offset + SMOOTHING_REACH * spectral_norm(whitener @ frame.scale))


def _expected_derivatives(
    kinks: Kinks, level: int, frame: Gaussian, reach: float, sigma: float
) -> tuple[Array, Array]:
    """The gradient and Hessian of loss / sigma in the frame's coordinates, averaged over it."""
    near = slice(np.searchsorted(kinks.key[level], reach))
    normal, jump = kinks.normal[level, :, near], kinks.jump[level, near]
    white = frame.scale.T @ normal
    sd = norms(white)
    past = ((frame.mean - kinks.centre[level]) @ normal - kinks.gap[level, near]) / sd
    density = normal_density(past) / sd
    gradient = kinks.gradient[level] @ frame.scale + white @ (jump * ndtr(past))
    return gradient / sigma, weighted_gram(white, jump * density / sigma)
