"""A wider window for the density estimate that the sandwich covariance relies on.

The sandwich is `S C S / sigma^2`, where S is the posterior covariance, C is the covariance of the
summed scores, and sigma is the scale of the working likelihood. Its "bread" S / sigma in effect
estimates the density of the errors at the quantile, from the rows within about one posterior SD of
the fit. Where the noise is far above sigma, as in a small and noisy category, that window holds one
or two rows. A chance cluster of rows then makes the intervals far too narrow, and a chance gap
makes them absurdly wide. There the density is estimated again, over about one standard error.

Z (p, n) is an orthonormal basis of the design, and gamma is the coefficients in it. Precisions and
covariances are of the whitened coordinates u, in which S is the identity.
"""

import numpy as np
from scipy.linalg import block_diag

from pymc_quantile.adjustments.sandwich.whitened import Whitened
from pymc_quantile.engine.arrays import Array, norms
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import (
    eigenvalues_are_below,
    matrix_power,
    normal_density,
    triangular_root,
)
from pymc_quantile.engine.threads import in_parallel

# A row's window is its posterior SD until its standard error is this many times that SD. With
# homoscedastic noise the ratio is about 1.25, so ordinary fits are left alone.
WIDENING_THRESHOLD = 2.0
# Past the threshold, the window grows by this multiple of the standard error's excess.
WIDENING_RATE = 1.6
# The bread is at most this many times what the wider window gives, which mends a chance gap.
MAX_BREAD_RATIO = 2
MAX_WIDENING_ROUNDS = 8  # The window and the standard error alternate for at most this many rounds.
WIDENING_TOLERANCE = 0.01  # The rounds stop once no entry of the correction changes by this much.
REACH_IN_WINDOWS = 5  # A row that is farther than this from the fit adds nothing to the density.


def bread_correction(posterior: Whitened, sigma: Array, prior_share: Array) -> Array | None:
    """The matrix by which to multiply the sandwich's bread, or None if no window needs widening.

    It enlarges the bread, except where the bread is already far above what the wider window gives.
    `prior_share` is the part of the posterior's precision that does not come from the rows.
    """
    equations = posterior.equations
    levels, terms = equations.shape
    bread = posterior.bread(sigma)
    meat = posterior.independent_meat
    counted_weights = equations.weights * posterior.counted * equations.inside(equations.y)
    counted_weights = np.broadcast_to(counted_weights, (levels, len(equations.y)))

    def correction_of(in_levels: slice, columns: slice) -> Array | None:
        """The correction for some levels that are independent of the rest, and their columns."""
        level_bread = bread[columns, columns]
        sandwich = level_bread.T @ meat[columns, columns] @ level_bread
        if eigenvalues_are_below(sandwich, WIDENING_THRESHOLD**2):
            return None
        scale = posterior.frame.scale[columns, columns]
        weights = counted_weights[in_levels] * equations.jump_at(in_levels) / sigma[in_levels, None]
        residuals = equations.y - posterior.centre[in_levels] @ equations.basis.Z
        share = prior_share[columns, columns]
        return _widened_in_rounds(equations, weights, residuals, scale, sandwich, share)

    if posterior.coupled:
        if not posterior.shares_parameters:
            # A level's standard errors then depend on no other level's scores, so the scores'
            # covariances between levels are set to zero.
            meat = meat * np.kron(np.eye(levels), np.ones((terms, terms)))
        return correction_of(slice(None), slice(None))

    def of_level(level: int) -> Array | None:
        columns = slice(level * terms, (level + 1) * terms)
        return correction_of(slice(level, level + 1), columns)

    blocks = in_parallel(of_level, range(levels), equations.threaded)
    if all(block is None for block in blocks):
        return None
    return block_diag(*(np.eye(terms) if block is None else block for block in blocks))


def _widened_in_rounds(
    equations: Equations,
    weights: Array,
    residuals: Array,
    scale: Array,
    sandwich: Array,
    prior_share: Array,
) -> Array:
    """The correction for some levels, whose `weights` and `residuals` have a row for each.

    `scale` takes u to those levels' gamma, and `sandwich` is u's covariance for independent rows.
    A wider window gives a larger standard error, which in turn calls for a wider window.
    """
    Z = equations.basis.Z
    single_precision_Z = Z.astype(np.float32)  # That is accurate enough for a window's width.
    level_scales = np.split(scale, len(weights))
    posterior_sds = [_fitted_sds(single_precision_Z, root) for root in level_scales]
    narrow_precision = prior_share.copy()
    for to_level, *rows in zip(level_scales, weights, residuals, posterior_sds, strict=True):
        narrow_precision += to_level.T @ _curvature(Z, *rows) @ to_level

    def gain(level: int, sandwich_root: Array) -> Array:
        """What one level adds to the precision, once some of its rows have wider windows."""
        to_level = level_scales[level]
        sd = posterior_sds[level]
        se = _fitted_sds(single_precision_Z, to_level @ sandwich_root)
        widened = np.flatnonzero(se > WIDENING_THRESHOLD * sd)
        window = (sd + WIDENING_RATE * (se - WIDENING_THRESHOLD * sd))[widened]
        residual = residuals[level, widened]
        change = _kernel(residual, window) - _kernel(residual, sd[widened])
        return to_level.T @ weighted_gram(Z, weights[level, widened] * change, widened) @ to_level

    narrow_root = matrix_power(narrow_precision, 0.5)
    sandwich_root = matrix_power(sandwich, 0.5)
    correction = np.eye(len(sandwich))
    for _ in range(MAX_WIDENING_ROUNDS):
        previous = correction
        gains = sum(gain(level, previous @ sandwich_root) for level in range(len(weights)))
        correction = _bounded_ratio(narrow_root, narrow_precision + gains)
        if np.abs(correction - previous).max() < WIDENING_TOLERANCE:
            break
    return correction


def _fitted_sds(Z: Array, root: Array) -> Array:
    """The SD (n,) of each row's fitted quantile, if gamma's covariance is root root'."""
    if root.shape[1] > len(root):
        root = triangular_root(root)
    size = np.abs(root).max() or 1  # Dividing by it keeps single precision within its range.
    return size * norms((root.T / size).astype(Z.dtype) @ Z).astype(float)


def _bounded_ratio(narrow_root: Array, wide_precision: Array) -> Array:
    """The narrow window's precision over the wide window's, held between a floor and a ceiling.

    `narrow_root` is the square root of the former. The floor is the identity, and the ceiling is
    MAX_BREAD_RATIO times the inverse of `wide_precision`. Where they conflict, the ceiling wins.
    """
    eigenvalues, vectors = np.linalg.eigh(wide_precision)
    root_values = np.sqrt(eigenvalues.clip(1e-12))
    is_nonzero = eigenvalues > 1e-15 * eigenvalues.max()
    ratio_root = narrow_root @ vectors * is_nonzero / root_values
    floored = matrix_power(ratio_root @ ratio_root.T, 1, low=1)
    wide_root = vectors * root_values
    inverse_root = vectors / root_values
    capped = matrix_power(wide_root.T @ floored @ wide_root, 1, high=MAX_BREAD_RATIO)
    return inverse_root @ capped @ inverse_root.T


def _curvature(Z: Array, weights: Array, residual: Array, window: Array) -> Array:
    """The smoothed curvature (p, p) of one level's check loss: `sum w z z' phi(r / h) / h`."""
    heights = weights * _kernel(residual, window)
    near = np.flatnonzero(heights)
    return weighted_gram(Z, heights[near], near)


def _kernel(residual: Array, window: Array) -> Array:
    """Each row's `phi(r / h) / h`, for the normal density phi, its residual r and its window h."""
    is_near = np.abs(residual) < REACH_IN_WINDOWS * window
    heights = np.zeros(len(residual))
    heights[is_near] = normal_density(residual[is_near] / window[is_near]) / window[is_near]
    return heights
