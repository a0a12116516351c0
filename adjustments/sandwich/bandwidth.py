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

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from pymc_quantile.adjustments.sandwich.whitened import Whitened
from pymc_quantile.engine.arrays import Array, norms
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.equations.scores import counted_rows, known_covariance
from pymc_quantile.engine.gaussian import (
    by_blocks,
    eigenvalues_are_below,
    matrix_power,
    normal_density,
    times,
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
    scale = posterior.frame.scale
    levels, terms = equations.shape
    counted = counted_rows(equations, posterior.centre)
    bread = posterior.bread(sigma)
    meat = known_covariance(equations, counted)
    if not posterior.shares_parameters:
        # A level's standard errors then depend on no other level, so the cross blocks are dropped.
        meat = meat * np.kron(np.eye(levels), np.ones((terms, terms)))
    sandwich_if_independent = times(bread.T, meat, bread)
    if eigenvalues_are_below(sandwich_if_independent, WIDENING_THRESHOLD**2):
        return None

    weights = equations.weights * counted * equations.inside(equations.y) / sigma[:, None]
    weights = weights * equations.jump_at()
    Z = equations.basis.Z
    residuals = equations.y - posterior.centre @ Z
    single_precision_Z = Z.astype(np.float32)  # That is accurate enough for a window's width.

    def fitted_sds(root: Array) -> list[Array]:
        """Each level's SDs (n,) of the fitted quantiles, if gamma's covariance is root root'."""

        def at_level(level_root: Array) -> Array:
            triangle = triangular_root(level_root).T
            size = np.abs(level_root).max() or 1  # Dividing by it keeps float32 within its range.
            unit_triangle = (triangle / size).astype(np.float32)
            return size * norms(unit_triangle @ single_precision_Z).astype(float)

        return in_parallel(at_level, np.split(root, levels), equations.threaded)

    posterior_sds = fitted_sds(scale)

    def precision(standard_errors: Sequence[Array]) -> Array:
        """The posterior's precision, over the windows that these standard errors call for."""
        by_level = zip(weights, residuals, posterior_sds, standard_errors, strict=True)
        blocks = in_parallel(lambda level: _curvature(Z, *level), by_level, equations.threaded)
        return times(scale.T, block_diag(*blocks), scale) + prior_share

    narrow_root = matrix_power(precision(posterior_sds), 0.5)
    sandwich_root = matrix_power(sandwich_if_independent, 0.5)
    correction = np.eye(scale.shape[1])
    # A wider window gives a larger standard error, which in turn calls for a wider window.
    for _ in range(MAX_WIDENING_ROUNDS):
        wide_precision = precision(fitted_sds(times(scale, correction, sandwich_root)))
        previous = correction
        correction = by_blocks(_bounded_ratio, narrow_root, wide_precision)
        if np.abs(correction - previous).max() < WIDENING_TOLERANCE:
            break
    return correction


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


def _curvature(Z: Array, weights: Array, residual: Array, sd: Array, se: Array) -> Array:
    """The smoothed curvature (p, p) of one level's check loss: `sum w z z' phi(r / h) / h`.

    Phi is the normal density and r is a row's residual. Each row has its own window h, which
    follows from the posterior `sd` and the standard error `se` of its fitted quantile.
    """
    window = sd + WIDENING_RATE * np.maximum(se - WIDENING_THRESHOLD * sd, 0)
    near = np.flatnonzero(np.abs(residual) < REACH_IN_WINDOWS * window)
    density = normal_density(residual[near] / window[near]) / window[near]
    return weighted_gram(Z, weights[near] * density, near)
