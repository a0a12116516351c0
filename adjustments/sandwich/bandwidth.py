"""A floor under the smoothing that the sandwich relies on.

The posterior covariance S estimates the density of the errors at the quantile, from the rows
within about one posterior SD of the fit. Where the noise is far above sigma, as in a small, loud
category, that window holds one or two rows. A chance cluster then makes the intervals far too
narrow, and a chance gap makes them absurdly wide. There the density is estimated again, over a
window of about one standard error.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from pymc_quantile.adjustments.sandwich.whitened import Whitened
from pymc_quantile.engine.arrays import Array, norms
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.equations.scores import counted_rows, known_covariance
from pymc_quantile.engine.gaussian import (
    by_blocks,
    is_below,
    matrix_power,
    normal_density,
    times,
    triangular_root,
)
from pymc_quantile.engine.threads import in_parallel

# The window is sd + WIDENING_RATE max(0, se - WIDENING_THRESHOLD sd). With even noise se is about 1.25 sd.
WIDENING_THRESHOLD, WIDENING_RATE = 2.0, 1.6
MAX_BREAD_RATIO = 2  # Times the bread that the wider window gives.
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
    if is_below(independent, WIDENING_THRESHOLD**2):
        return None

    weights = equations.weights * counted * equations.inside(equations.y) / sigma[:, None]
    weights, Z = weights * equations.jump_at(), equations.basis.Z
    residuals, single = equations.y - posterior.centre @ Z, Z.astype(np.float32)

    def of_rows(root: Array) -> list[Array]:
        """The SD of each row's fit at each level. Single precision will do for a window."""

        def of_level(own: Array) -> Array:
            own = triangular_root(own).T / (size := np.abs(own).max() or 1)
            return size * norms(own.astype(np.float32) @ single).astype(float)

        return in_parallel(of_level, np.split(root, levels), equations.threaded)

    sd = of_rows(scale)

    def precision(se: Sequence[Array]) -> Array:
        parts = zip(weights, residuals, sd, se, strict=True)
        blocks = in_parallel(lambda level: _curvature(Z, *level), parts, equations.threaded)
        return times(scale.T, block_diag(*blocks), scale) + prior_share

    root = matrix_power(precision(sd), 0.5)
    error = matrix_power(independent, 0.5)
    for _ in range(MAX_ROUNDS):  # A wider window gives a larger error, and that a wider window.
        wider = precision(of_rows(times(scale, result, error)))
        before, result = result, by_blocks(_between, root, wider)
        if np.abs(result - before).max() < 0.01:
            break
    return result


def _between(root: Array, wider: Array) -> Array:
    """The ratio of the plain precision to the `wider` one, held between one and the ceiling.

    That is MAX_BREAD_RATIO over the wider precision, and it prevails.
    """
    values, vectors = np.linalg.eigh(wider)
    sizes = np.sqrt(values.clip(1e-12))
    ratio = root @ vectors * (values > 1e-15 * values.max()) / sizes
    floored = matrix_power(ratio @ ratio.T, 1, low=1)
    up, down = vectors * sizes, vectors / sizes
    return down @ matrix_power(up.T @ floored @ up, 1, high=MAX_BREAD_RATIO) @ down.T


def _curvature(Z: Array, weights: Array, residual: Array, sd: Array, se: Array) -> Array:
    """sum w x x' phi(r / h) / h at one level, where each row has its own window h."""
    window = sd + WIDENING_RATE * np.maximum(se - WIDENING_THRESHOLD * sd, 0)
    near = np.flatnonzero(np.abs(residual) < REACH * window)
    height = normal_density(residual[near] / window[near]) / window[near]
    return weighted_gram(Z, weights[near] * height, near)
