"""The spline model's mode and curvature, by Fisher scoring from a location-scale fit.

Each tail's growth is chosen here too, and then held fixed.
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
from pymc_quantile.engine.data.observed import sides
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.solutions import solve
from pymc_quantile.engine.gaussian import Gaussian, triangular_root
from pymc_quantile.models.lid.law import log_likelihoods, scores
from pymc_quantile.models.lid.shape_prior import ShapePrior
from pymc_quantile.models.lid.spline import Spline

MAX_ITERATIONS = 60
TOLERANCE = 0.02  # The gain in log density at which to stop.
GROWTHS = np.array([0.01, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.4])
GROWTH_SD = 0.5  # A half normal prior, without which a tail of five rows would choose at random.
BLUR = 0.5  # Of a row's density, in standard errors of its quantiles. It hides spikes.
TRUSTED_ROWS = 50  # For each coefficient, at which the two forms of the information weigh the same.
HEAVIEST_TAIL = 0.45
NUDGE = 1e-6  # Of finite differences, relative to the slope.


class SplineFit(NamedTuple):
    law: Spline
    prior: ShapePrior
    frame: Gaussian  # Of the flattened summaries' gamma, (K + 1, p).


def fit_spline(equations: Equations, knots: int) -> SplineFit:
    basis = equations.basis
    law = Spline.of(knots, _tail_masses(equations))
    prior, gamma = ShapePrior.of(basis, law.knots), _location_scale(equations, law)

    for _ in range(MAX_ITERATIONS):
        law = _with_best_growth(law, basis.Z.T @ gamma.T, equations)
        gradient, precision = derivatives(law, prior, equations, gamma)
        scale = np.linalg.inv(np.linalg.cholesky(precision)).T

        step = (scale @ (gradient @ scale)).reshape(gamma.shape)
        trials = [gamma + step / 2**k for k in range(12)]
        here = _objective(law, prior, equations, gamma)
        gains = ((_objective(law, prior, equations, trial) - here, trial) for trial in trials)
        gain, gamma = next((pair for pair in gains if pair[0] > 0), (0, gamma))
        if gain < TOLERANCE:
            break
    return SplineFit(law, prior, Gaussian(gamma.ravel(), triangular_root(scale)))


def derivatives(
    law: Spline, prior: ShapePrior, equations: Equations, gamma: Array
) -> tuple[Array, Array]:
    """The objective's gradient and expected curvature, in the flattened gamma."""
    jacobian = _jacobian(prior, gamma)
    gradient, information = _likelihood_derivatives(law, equations, gamma)
    pull, stiffness = _barrier_derivatives(equations.basis, prior, gamma)
    gradient = (gradient + pull).ravel() - prior.shocks(gamma[1:]) @ jacobian
    return gradient, information + stiffness + jacobian.T @ jacobian


def _tail_masses(equations: Equations) -> Array:
    """Those that leave about sqrt(n) / 2 uncensored rows beyond each outer knot.

    A knot that no row informs has a long-tailed posterior, which a chain is slow to cross.
    """
    count, ones = len(equations.y), np.ones(len(equations.y))
    masses = np.full(2, min(0.5 / np.sqrt(count), 0.1))
    for tail, side in enumerate((-1, 1)):
        if not (seen := sides(equations) != side).all():
            outward = side * equations.y
            hazard = cox(Terms.of(equations.basis.X, ones), outward, seen, ones)
            beyond = hazard.lasts_until(outward)
            reached = np.quantile(beyond[seen], min(masses[tail] / seen.mean(), 1))
            masses[tail] = np.clip(reached, masses[tail], HEAVIEST_TAIL)
    return masses


def _location_scale(equations: Equations, law: Spline) -> Array:
    """The median fit, a fit to the size of its residuals, and their standardised quantiles.

    It is only a start, so it takes censored rows at their word.
    """
    if sides(equations).any():
        equations = replace(equations, lower=None, upper=None, event=None)
    Z, weights = equations.basis.Z, equations.weights[0]
    location = solve(equations, 0.5, weights)[0]
    residual = equations.residuals(location)
    even = Z.sum(axis=1) * equations.solutions.default_sigma
    if not (even @ Z).min() > 0:
        raise ValueError("LID needs an intercept, to keep the levels in order at every row.")
    scale = classical_fit(Z, equations.basis.length, np.abs(residual), weights, 0.6)
    while not (scale @ Z > 0.2 * even @ Z).all():
        scale = 0.8 * scale + 0.2 * even

    half = (law.knots[1] - law.knots[0]) / 2
    ends = np.add.outer([-half, half], law.knots).clip(law.knots[0], law.knots[-1])
    low, high = np.quantile(residual / (scale @ Z), ndtr(ends))
    slopes = (high - low) / (ends[1] - ends[0])
    slopes = np.maximum(slopes, 0.05 * slopes.mean() + 0.01)
    first = location - (law.curve(np.array([0.5]))[0, 1:] @ slopes) * scale
    return np.vstack([first, np.outer(slopes, scale)])


def _objective(law: Spline, prior: ShapePrior, equations: Equations, gamma: Array) -> float:
    """The log posterior, and a barrier that keeps its mode clear of a slope of zero."""
    summaries = equations.basis.Z.T @ gamma.T
    if not law.ordered(summaries).all():
        return -np.inf
    barrier = (equations.basis.length**2 @ np.log(summaries[:, 1:])).sum()
    likelihood = log_likelihoods(law, summaries, equations.y, sides(equations)).sum()
    return likelihood + prior.of_slopes(gamma[1:], 0 * gamma[1:]) + barrier


def _likelihood_derivatives(law: Spline, equations: Equations, gamma: Array) -> tuple[Array, Array]:
    """The gradient (K + 1, p), and the information.

    The outer products of the rows' scores are a noisy estimate of that, so they are blended with
    the product form that a location-scale model would have.
    """
    basis, y = equations.basis, equations.y
    gradient, outer = np.zeros_like(gamma), np.zeros((gamma.size, gamma.size))
    slopes, of_shape = gamma[1:] @ basis.Z, np.zeros((len(gamma), len(gamma)))
    profile = slopes.mean(axis=1, keepdims=True)
    scale = profile.min() * (slopes / profile).mean(axis=0)
    for rows in row_blocks(len(y), 4096):
        Z = basis.Z[:, rows].T
        blur = BLUR * scale[rows] * basis.length[rows]
        by_summary = scores(law, Z @ gamma.T, y[rows], sides(equations)[rows], blur)
        gradient += by_summary.T @ Z
        by_gamma = (by_summary[:, :, None] * Z[:, None]).reshape(len(Z), -1)
        outer += by_gamma.T @ by_gamma
        of_shape += weighted_gram(by_summary.T, scale[rows] ** 2 / len(y))
    trust = len(y) / (len(y) + TRUSTED_ROWS * gamma.size)
    product = np.kron(of_shape, weighted_gram(basis.Z, scale**-2.0))
    return gradient, trust * outer + (1 - trust) * product


def _barrier_derivatives(basis: Basis, prior: ShapePrior, gamma: Array) -> tuple[Array, Array]:
    """The same for the barrier and the prior's Jacobian. The location gets a faint ridge."""
    slopes, leverage, means = gamma[1:] @ basis.Z, basis.length**2, gamma[1:] @ prior.mean_row
    pull = (leverage / slopes) @ basis.Z.T - np.outer(len(basis.Z) / means, prior.mean_row)
    blocks = [
        weighted_gram(basis.Z, leverage / s**2) for s in np.maximum(slopes, slopes.mean(axis=0) / 2)
    ]
    return np.vstack([0 * pull[0], pull]), block_diag(0.01 * blocks[len(blocks) // 2], *blocks)


def _jacobian(prior: ShapePrior, gamma: Array) -> Array:
    """Of the prior's shocks, with respect to the flattened gamma."""
    here, nudge = prior.shocks(gamma[1:]), NUDGE * np.linalg.norm(gamma[1:], axis=1).min()
    nudged = gamma + nudge * np.eye(gamma.size).reshape(-1, *gamma.shape)
    return np.column_stack([prior.shocks(point[1:]) - here for point in nudged]) / nudge


def _with_best_growth(law: Spline, summaries: Array, equations: Equations) -> Spline:
    y, side = equations.y, sides(equations)
    below = y < summaries[:, 0]
    above = y > summaries @ law.curve(ndtr(law.knots[-1:]))[0]
    laws = [law._replace(growth=np.full(2, growth)) for growth in GROWTHS]
    fits = [
        [log_likelihoods(trial, summaries[tail], y[tail], side[tail]).sum() for trial in laws]
        for tail in (below, above)
    ]
    return law._replace(growth=GROWTHS[np.argmax(fits - (GROWTHS / GROWTH_SD) ** 2 / 2, axis=1)])
