"""The mode and the curvature of LID's spline model, found by Fisher scoring.

LID is the linearly interpolated density. In its spline model a row's quantile is a spline in z =
Phi^-1(tau), with K knots. The row's *summaries* are its quantile at the first knot, and then the
spline's slope at each knot. Each summary is linear in the p terms. *gamma* (K + 1, p) holds their
coefficients in an orthonormal basis Z (p, n) of the design, so its first row is a location and the
others are slopes.

The *objective* is the log posterior plus a log *barrier*, the sum over rows and knots of
leverage * log(slope), which keeps the mode clear of a slope of zero. The search starts from a
location-scale fit. It also chooses each tail's *growth*, the rate at which the slope rises beyond
the outer knot, which is then held fixed during sampling. The *law* is the `Spline` that holds the
knots and growths, and turns a row's summaries into a distribution.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.classical.basis import Basis, weighted_gram
from pymc_quantile.engine.classical.cox import Terms, cox
from pymc_quantile.engine.classical.estimate import classical_fit
from pymc_quantile.engine.data.observed import censoring_directions
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.solutions import solve
from pymc_quantile.engine.gaussian import Gaussian, triangular_root
from pymc_quantile.models.lid.law import log_likelihoods, scores
from pymc_quantile.models.lid.shape_prior import ShapePrior
from pymc_quantile.models.lid.spline import Spline

MAX_ITERATIONS = 60
# The search stops when a step raises the objective by less than this.
TOLERANCE = 0.02
# A step that does not raise the objective is halved, and this many lengths are tried in all.
STEP_LENGTHS = 12
# Each tail takes the best of these growths. Near zero a tail is normal, and otherwise lognormal.
GROWTHS = np.array([0.01, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.4])
# The growth has a half normal prior of this SD. A tail of five rows would else choose at random.
GROWTH_PRIOR_SD = 0.5
# The derivatives ignore a spike in a row's density that is narrower than this many standard errors
# of the row's quantiles.
BLUR_IN_STANDARD_ERRORS = 0.5
# The information is a blend of two estimates, which weigh the same if there are this many rows for
# each coefficient.
ROWS_FOR_EQUAL_BLEND = 50
# However heavy the censoring, an outer knot leaves at most this mass in its tail.
MAX_TAIL_MASS = 0.45
# A finite difference takes a step of this size, relative to the smallest slope.
DIFFERENCE_STEP = 1e-6


class SplineFit(NamedTuple):
    """The spline model at its mode: its knots and growths, its prior, and a rough posterior."""

    law: Spline
    prior: ShapePrior
    frame: Gaussian  # A normal approximation to the posterior of the flattened gamma.


def fit_spline(equations: Equations, knots: int) -> SplineFit:
    """Place this many knots, and maximise the objective by Fisher scoring with step halving."""
    basis = equations.basis
    law = Spline.of(knots, _tail_masses(equations))
    prior = ShapePrior.of(basis, law.knots)
    gamma = _location_scale(equations, law)

    for _ in range(MAX_ITERATIONS):
        law = _with_best_growth(law, basis.Z.T @ gamma.T, equations)
        gradient, precision = derivatives(law, prior, equations, gamma)
        scale = np.linalg.inv(np.linalg.cholesky(precision)).T
        step = (scale @ (gradient @ scale)).reshape(gamma.shape)
        gamma, gain = _line_search(law, prior, equations, gamma, step)
        if gain < TOLERANCE:
            break
    return SplineFit(law, prior, Gaussian(gamma.ravel(), triangular_root(scale)))


def _line_search(
    law: Spline, prior: ShapePrior, equations: Equations, gamma: Array, step: Array
) -> tuple[Array, float]:
    """Halve a step until it raises the objective. Return the new gamma, and that gain."""
    current = _objective(law, prior, equations, gamma)
    for halvings in range(STEP_LENGTHS):
        trial = gamma + step / 2**halvings
        gain = _objective(law, prior, equations, trial) - current
        if gain > 0:
            return trial, gain
    return gamma, 0


def derivatives(
    law: Spline, prior: ShapePrior, equations: Equations, gamma: Array
) -> tuple[Array, Array]:
    """The objective's gradient and expected curvature, with respect to the flattened gamma.

    The log prior is minus half a sum of squared "shocks", so its curvature is taken as J'J, where J
    is the Jacobian of those shocks.
    """
    jacobian = _shock_jacobian(prior, gamma)
    gradient, information = _likelihood_derivatives(law, equations, gamma)
    barrier_gradient, barrier_curvature = _barrier_derivatives(equations.basis, prior, gamma)
    gradient = (gradient + barrier_gradient).ravel() - prior.shocks(gamma[1:]) @ jacobian
    return gradient, information + barrier_curvature + jacobian.T @ jacobian


def _tail_masses(equations: Equations) -> Array:
    """The probabilities (2,) to leave below the first knot and above the last.

    Each leaves about sqrt(n) / 2 uncensored rows beyond its knot. A knot that no row informs would
    have a long-tailed posterior, which a chain is slow to cross.
    """
    count = len(equations.y)
    ones = np.ones(count)
    masses = np.full(2, min(0.5 / np.sqrt(count), 0.1))
    for tail, side in enumerate((-1, 1)):
        is_seen = censoring_directions(equations) != side
        if is_seen.all():
            continue
        # This tail is censored. A Cox model estimates the mass that lies beyond each row's value.
        outward = side * equations.y
        hazard = cox(Terms.of(equations.basis.X, ones), outward, is_seen, ones)
        mass_beyond = hazard.survival_before(outward)
        share_of_seen = min(masses[tail] / is_seen.mean(), 1)
        mass = np.quantile(mass_beyond[is_seen], share_of_seen)
        masses[tail] = np.clip(mass, masses[tail], MAX_TAIL_MASS)
    return masses


def _location_scale(equations: Equations, law: Spline) -> Array:
    """A starting gamma (K + 1, p), from the model y = location(x) + scale(x) * error.

    The location is the median fit, and the scale is a fit to the sizes of its residuals. The slopes
    come from the quantiles of the standardised residuals. This is only a start, so censored rows
    are treated as if they had been observed.
    """
    if censoring_directions(equations).any():
        equations = replace(equations, lower=None, upper=None, event=None)
    Z = equations.basis.Z
    weights = equations.weights[0]
    location = solve(equations, 0.5, weights)[0]
    residual = equations.residuals(location)

    constant_scale = Z.sum(axis=1) * equations.solutions.default_sigma
    if not (constant_scale @ Z).min() > 0:
        raise ValueError("LID needs an intercept, to keep the levels in order at every row.")
    scale = classical_fit(Z, equations.basis.length, np.abs(residual), weights, 0.6)
    # Shrink the scale toward a constant until it is clearly positive at every row.
    while not (scale @ Z > 0.2 * constant_scale @ Z).all():
        scale = 0.8 * scale + 0.2 * constant_scale

    # The errors' slope at a knot is a difference quotient, over half a step to either side.
    half_step = (law.knots[1] - law.knots[0]) / 2
    ends = np.add.outer([-half_step, half_step], law.knots).clip(law.knots[0], law.knots[-1])
    low, high = np.quantile(residual / (scale @ Z), ndtr(ends))
    slopes = (high - low) / (ends[1] - ends[0])
    slopes = np.maximum(slopes, 0.05 * slopes.mean() + 0.01)

    rise_to_median = law.curve(np.array([0.5]))[0, 1:] @ slopes
    at_first_knot = location - rise_to_median * scale
    return np.vstack([at_first_knot, np.outer(slopes, scale)])


def _objective(law: Spline, prior: ShapePrior, equations: Equations, gamma: Array) -> float:
    """The log posterior at gamma, plus the barrier that keeps its mode clear of a slope of zero."""
    summaries = equations.basis.Z.T @ gamma.T
    if not law.ordered(summaries).all():
        return -np.inf
    leverage = equations.basis.length**2
    barrier = (leverage @ np.log(summaries[:, 1:])).sum()
    log_likelihood = log_likelihoods(
        law, summaries, equations.y, censoring_directions(equations)
    ).sum()
    unused_gradient = np.zeros_like(gamma[1:])
    return log_likelihood + prior.of_slopes(gamma[1:], unused_gradient) + barrier


def _likelihood_derivatives(law: Spline, equations: Equations, gamma: Array) -> tuple[Array, Array]:
    """The gradient (K + 1, p) of the log likelihood, and its Fisher information.

    The sum of the outer products of the rows' scores is a noisy estimate of the information. It is
    blended with the Kronecker product that a location-scale model would have, in which one factor
    comes from the shape of the errors and the other from the design.
    """
    basis = equations.basis
    y = equations.y
    slopes = gamma[1:] @ basis.Z
    mean_slopes = slopes.mean(axis=1, keepdims=True)
    row_scale = mean_slopes.min() * (slopes / mean_slopes).mean(axis=0)

    gradient = np.zeros_like(gamma)
    outer_products = np.zeros((gamma.size, gamma.size))
    shape_factor = np.zeros((len(gamma), len(gamma)))
    for rows in row_blocks(len(y), 4096):
        Z = basis.Z[:, rows].T
        blur = BLUR_IN_STANDARD_ERRORS * row_scale[rows] * basis.length[rows]
        by_summary = scores(law, Z @ gamma.T, y[rows], censoring_directions(equations)[rows], blur)
        gradient += by_summary.T @ Z
        by_gamma = (by_summary[:, :, None] * Z[:, None]).reshape(len(Z), -1)
        outer_products += by_gamma.T @ by_gamma
        shape_factor += weighted_gram(by_summary.T, row_scale[rows] ** 2 / len(y))

    location_scale_form = np.kron(shape_factor, weighted_gram(basis.Z, row_scale**-2.0))
    share = len(y) / (len(y) + ROWS_FOR_EQUAL_BLEND * gamma.size)
    return gradient, share * outer_products + (1 - share) * location_scale_form


def _barrier_derivatives(basis: Basis, prior: ShapePrior, gamma: Array) -> tuple[Array, Array]:
    """The gradient (K + 1, p) of the barrier, and its curvature in the flattened gamma.

    The gradient includes that of the prior's change of variables, -p log(mean slope) at each knot.
    The barrier does not involve the location, which gets a faint ridge as its curvature.
    """
    slopes = gamma[1:] @ basis.Z
    leverage = basis.length**2
    mean_slopes = gamma[1:] @ prior.mean_row
    of_barrier = (leverage / slopes) @ basis.Z.T
    slope_gradient = of_barrier - np.outer(len(basis.Z) / mean_slopes, prior.mean_row)
    gradient = np.vstack([np.zeros_like(slope_gradient[0]), slope_gradient])

    # In the curvature, a slope counts as at least half of its row's mean slope.
    floored_slopes = np.maximum(slopes, slopes.mean(axis=0) / 2)
    blocks = [weighted_gram(basis.Z, leverage / slope**2) for slope in floored_slopes]
    location_ridge = 0.01 * blocks[len(blocks) // 2]
    return gradient, block_diag(location_ridge, *blocks)


def _shock_jacobian(prior: ShapePrior, gamma: Array) -> Array:
    """The Jacobian of the prior's standard normal shocks in the flattened gamma, by differences."""
    shocks = prior.shocks(gamma[1:])
    step = DIFFERENCE_STEP * np.linalg.norm(gamma[1:], axis=1).min()
    neighbours = gamma + step * np.eye(gamma.size).reshape(-1, *gamma.shape)
    return np.column_stack([prior.shocks(point[1:]) - shocks for point in neighbours]) / step


def _with_best_growth(law: Spline, summaries: Array, equations: Equations) -> Spline:
    """The law with each tail's most probable growth, given the rows beyond that outer knot."""
    y = equations.y
    side = censoring_directions(equations)
    below = y < summaries[:, 0]
    above = y > summaries @ law.curve(ndtr(law.knots[-1:]))[0]
    trials = [law._replace(growth=np.full(2, growth)) for growth in GROWTHS]
    log_likelihood = [
        [log_likelihoods(trial, summaries[tail], y[tail], side[tail]).sum() for trial in trials]
        for tail in (below, above)
    ]
    log_posterior = log_likelihood - (GROWTHS / GROWTH_PRIOR_SD) ** 2 / 2
    return law._replace(growth=GROWTHS[np.argmax(log_posterior, axis=1)])
