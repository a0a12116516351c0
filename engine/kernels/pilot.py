"""The pilot: a normal approximation to the ALD posterior, which is fitted before sampling.

The asymmetric Laplace (ALD) posterior is proportional to exp(-check loss / sigma). The pilot is the
normal q that is nearest to it in KL(q || posterior). Under q, the loss's expected gradient and
Hessian have closed forms, in which each row is smoothed by the posterior SD of its fitted value. So
rare dummies, ties and heteroscedasticity need no bandwidth rule.

Samplers start from the pilot, and it says which rows lie near enough to the fit to be read at each
draw. In those uses a poor pilot costs only time. But results do depend on it in other ways:

- The score and censored likelihoods level off far from the fit, so their default prior is flat only
  within a box. The pilot places that box.
- The default sigma is lowered if `variance_ratios` finds the pilot far wider than the sampling
  distribution of the estimate.

Here gamma holds the coefficients in an orthonormal basis of the design. A *frame* is a normal
`mean + scale @ u`, and u are its coordinates. `Equations` are the rows of data, with the quantile
levels to fit. A *kink* is where the fit passes through a response. In shapes, L counts quantile
levels and p terms.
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
# The fit stops when a step is shorter than this, both in posterior SDs and in log variance.
TOLERANCE = 0.02
# A kink that is this many SDs away adds nothing to an expectation.
SMOOTHING_REACH = 4.5
# Under censoring, a weak prior gives a fitted value this SD, in units of the errors' scale.
TETHER_SD = 30

# A function of this type gives the gradient and Hessian of minus the log prior. They are in the
# coordinates of the frame that it is passed, and averaged over that frame.
PriorDerivatives = Callable[[Gaussian], tuple[Array, Array]]


def ald_pilots(equations: Equations, sigma: Array) -> list[Gaussian]:
    """The pilot of each level's gamma, for the scales `sigma` (L,)."""
    smooths = equations.smooths
    if smooths.pilots and not equations.pinned:
        # Choosing the smooths' penalties has already given pilots, which need only a new width.
        widths = np.sqrt(sigma / smooths.sigma)
        return [
            Gaussian(mean, scale * width)
            for (mean, scale), width in zip(smooths.pilots, widths, strict=True)
        ]
    classical = equations.solutions.classical
    noise = equations.solutions.default_sigma
    terms = equations.shape[1]

    def pilot_of_level(j: int) -> Gaussian:
        level = equations.select([j])
        start = Gaussian(classical[j], np.eye(terms) * rough_sd(level, sigma[j], noise))
        prior = weak_prior_if_censored(equations, classical[j], noise)
        return fit_pilot(level, start, sigma[j], np.eye(terms), prior)

    return in_parallel(pilot_of_level, range(len(classical)), equations.threaded)


def variance_ratios(equations: Equations, pilots: Sequence[Gaussian], sigma: Array) -> Array:
    """Each pilot's variance over the sandwich variance, along their common axes. Shape (L, p).

    Under the default sigma, normal errors give about 0.75. Where the errors crowd around the
    quantile, the ratio is large and the posterior smooths over much of their distribution.
    """
    ratios = []
    for level, (mean, scale) in enumerate(pilots):
        rows = equations.select([level])
        counted = counted_rows(equations, mean[None])
        whitened_sandwich = scale.T @ known_covariance(rows, counted) @ scale / sigma[level] ** 2
        ratios.append(1 / np.linalg.eigvalsh(whitened_sandwich).clip(1e-12))
    return np.array(ratios)


def weak_prior_if_censored(
    equations: Equations, centre: Array, noise: float
) -> PriorDerivatives | None:
    """A very weak normal prior around `centre` for censored rows, or None if none is censored.

    It keeps the pilot finite in directions where censoring leaves the loss flat. `noise` is the
    scale of the errors.
    """
    precision = 1 / (equations.frequency.sum() * (TETHER_SD * noise) ** 2)

    def derivatives(frame: Gaussian) -> tuple[Array, Array]:
        weighted_axes = precision * frame.scale.T
        return weighted_axes @ (frame.mean - centre), weighted_axes @ frame.scale

    return derivatives if equations.censored else None


def rough_sd(equations: Equations, sigma: float, noise: float) -> float:
    """The posterior SD of one level's gamma, for asymmetric Laplace errors of scale `noise`."""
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
    """Fit the pilot of a point by damped Newton steps, under the summed loss of all levels.

    The levels' flattened gamma is `to_levels @ point`. `sigma` is one scale, or one for each level.
    """
    count = len(equations.tau)
    frame = start
    kinks = None
    for iteration in range(MAX_ITERATIONS):
        levels = [
            Gaussian(to_level @ frame.mean, to_level @ frame.scale)
            for to_level in np.split(to_levels, count)
        ]
        # The kinks are sorted afresh only when the frame has moved beyond those that are stored.
        reach = [_reach(kinks, j, level) for j, level in enumerate(levels)] if kinks else []
        if kinks is None or max(reach) > kinks.radius:
            square_frames = [Gaussian(mean, triangular_root(scale)) for mean, scale in levels]
            kinks = loss_kinks(equations, square_frames, radius=2 * SMOOTHING_REACH)
            reach = [SMOOTHING_REACH] * count

        derivatives = [
            _expected_derivatives(kinks, j, levels[j], reach[j], level_sigma)
            for j, level_sigma in enumerate(np.resize(sigma, count))
        ]
        if prior:
            derivatives.append(prior(frame))
        gradient, hessian = map(sum, zip(*derivatives, strict=True))
        curvatures, directions = np.linalg.eigh(hessian)

        # At the optimum, the gradient is zero and the Hessian is the identity. The steps toward it
        # are bounded and grow shorter, so that they cannot cycle.
        curvatures = curvatures.clip(1 / 4, 16)
        step = (gradient @ directions / np.maximum(curvatures, 1)).clip(-2, 2)
        damping = 1 / (1 + iteration / 12)
        axes = frame.scale @ directions
        frame = Gaussian(
            mean=frame.mean - damping * axes @ step,
            scale=triangular_root(axes * curvatures ** (-damping / 2)),
        )
        if max(np.abs(step).max(), np.abs(np.log(curvatures)).max()) < tolerance:
            break
    return frame


def _reach(kinks: Kinks, level: int, frame: Gaussian) -> float:
    """How far from the kinks' centre, in the SDs that sorted them, a kink matters under `frame`."""
    whitener = kinks.whitener[level]
    offset = np.linalg.norm(whitener @ (frame.mean - kinks.centre[level]))
    return float(offset + SMOOTHING_REACH * spectral_norm(whitener @ frame.scale))


def _expected_derivatives(
    kinks: Kinks, level: int, frame: Gaussian, reach: float, sigma: float
) -> tuple[Array, Array]:
    """The gradient and Hessian of loss / sigma in the frame's coordinates, averaged over the frame.

    If the mean is z SDs past a kink, the kink adds its jump in slope times Phi(z) to the gradient,
    and times phi(z) / SD to the Hessian.
    """
    near = slice(np.searchsorted(kinks.key[level], reach))
    normal = kinks.normal[level, :, near]
    jump = kinks.jump[level, near]
    whitened_normal = frame.scale.T @ normal
    sd = norms(whitened_normal)
    z = ((frame.mean - kinks.centre[level]) @ normal - kinks.gap[level, near]) / sd
    density = normal_density(z) / sd
    gradient = kinks.gradient[level] @ frame.scale + whitened_normal @ (jump * ndtr(z))
    return gradient / sigma, weighted_gram(whitened_normal, jump * density / sigma)
