"""A floor under the smoothing that the sandwich relies on.

The posterior covariance S estimates the density of the errors at the quantile, from the rows
within about one posterior SD of the fit. Where the noise is far above sigma, as in a small, loud
category, that window holds one or two rows. A chance cluster then makes the intervals far too
narrow, and a chance gap makes them absurdly wide. There the density is estimated again, over a
window of about one standard error.
"""

from functools import partial

import numpy as np
from scipy.linalg import block_diag

from pymc_quantile.adjustments.sandwich.whitened import Whitened
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.equations.scores import counted_rows, known_covariance
from pymc_quantile.engine.gaussian import (
    by_blocks,
    is_below,
    matrix_power,
    normal_density,
    spectral_norm,
    times,
    triangular_root,
)
from pymc_quantile.engine.threads import in_parallel

# The window is sd + SLOPE max(0, se - ONSET sd). With even noise se is about 1.25 sd.
ONSET, SLOPE = 2.0, 1.6
CEILING = 2  # Times the bread that the wider window gives.
MAX_ROUNDS = 8
REACH = 5  # Windows. A row farther from the fit adds nothing to the density.


def widening(posterior: Whitened, sigma: Array, prior_share: Array) -> Array | None:
    """What to multiply the sandwich's bread by, in the whitened coordinates, if anything.

    It is at least one, unless that leaves the bread far above what the wider window gives.
    """
    equations, scale = posterior.equations, posterior.frame.scale
    levels, terms = equations.shape
    counted = counted_rows(equations, posterior.centre)
    bread = posterior.bread(sigma)
    middle = known_covariance(equations, counted)
    if posterior.curve is None:  # Each level's standard errors are then its own affair.
        middle = middle * np.kron(np.eye(levels), np.ones((terms, terms)))
    independent, result = times(bread.T, middle, bread), np.eye(scale.shape[1])
    if is_below(independent, ONSET**2):
        return None

    weights = equations.weights * counted * equations.inside(equations.y) / sigma[:, None]
    weights = weights * equations.jump_at()
    residuals = equations.y - posterior.centre @ equations.basis.Z

    def precision(error_root: Array) -> Array:
        parts = (
            weights,
            residuals,
            np.split(scale, levels),
            np.split(times(scale, error_root), levels),
        )
        blocks = in_parallel(
            lambda level: _curvature(posterior, *level),
            zip(*parts, strict=True),
            equations.threaded,
        )
        return times(scale.T, block_diag(*blocks), scale) + prior_share

    root = matrix_power(precision(0 * result), 0.5)
    error = matrix_power(independent, 0.5)
    for _ in range(MAX_ROUNDS):  # A wider window gives a larger error, and that a wider window.
        wider = precision(times(result, error))
        inverse = by_blocks(partial(np.linalg.pinv, hermitian=True), wider)
        floored = matrix_power(times(root, inverse, root), 1, low=1)
        before, result = result, _capped(floored, wider)
        if np.abs(result - before).max() < 0.01:
            break
    return result


def _capped(bread: Array, precision: Array) -> Array:
    """The bread, cut in any direction where it exceeds CEILING over the precision."""
    root, inverse = (matrix_power(precision, power, low=1e-12) for power in (0.5, -0.5))
    return times(inverse, matrix_power(times(root, bread, root), 1, high=CEILING), inverse)


def _curvature(
    posterior: Whitened, weights: Array, residual: Array, posterior_root: Array, error_root: Array
) -> Array:
    """sum w x x' phi(r / h) / h at one level, where each row has its own window h."""
    basis = posterior.equations.basis
    roots = [triangular_root(root).T for root in (posterior_root, error_root)]
    widest = SLOPE * max(map(spectral_norm, roots))
    near = np.flatnonzero(np.abs(residual) < REACH * widest * basis.length)
    Z = basis.Z.take(near, axis=1)
    sd, se = (np.linalg.norm(root @ Z, axis=0) for root in roots)
    window = sd + SLOPE * np.maximum(se - ONSET * sd, 0)
    height = normal_density(residual[near] / window)
    return weighted_gram(Z, weights[near] * height / window)
