"""Linear inequalities on the coefficients, such as those that keep a curve rising or convex.

The draws are all moved by one step, which takes their mean to the nearest point that meets them.
A mean of draws that each met them would tilt a flat stretch, and its band would be too narrow.

References
----------
Silvapulle and Sen (2005). Constrained Statistical Inference, chapter 3.
"""

import numpy as np
from scipy.linalg import block_diag

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import Gaussian, times
from pymc_quantile.engine.kernels.noncrossing import least_distance

MARGIN = 1e-7  # In standard errors. It keeps rounding error from undoing a shape.
MOST_ROUNDS = 200


def with_shapes(
    beta: Array, forms: Array | None, scale: Array | None = None, ordered_at: Array | None = None
) -> Array:
    """Draws (N, L, p) at whose mean none of the `forms` (m, p) is negative.

    Nearness is by a `scale` (L p, L p), or else by each level's draws, which adds their noise.
    The levels stay in order at any rows (n, p) that are given.
    """
    if forms is None:
        return beta
    mean, levels = beta.mean(axis=0), beta.shape[1]
    if scale is None:
        scale = block_diag(*(Gaussian.of_draws(own).scale for own in beta.swapaxes(0, 1)))
    frame, forms = Gaussian(mean.ravel(), scale), block_diag(*[forms] * levels)
    rows = np.zeros((1, mean.shape[1])) if ordered_at is None else ordered_at
    steps = np.diff(np.eye(levels), axis=0)
    for _ in range(MOST_ROUNDS):  # Each adds the rows at which levels cross the most.
        moved = frame.colour(nearest(frame, forms)).reshape(mean.shape)
        gaps = steps @ moved @ rows.T
        if not (crossed := np.flatnonzero(gaps.min(axis=1) < 0)).size:
            break
        forms = np.vstack([forms, *(np.kron(steps[j], rows[gaps[j].argmin()]) for j in crossed)])
    return beta + (moved - mean)


def nearest(frame: Gaussian, forms: Array) -> Array:
    """The shortest u at which none of the forms (m, d) is negative."""
    walls = times(forms, frame.scale)
    sd = np.linalg.norm(walls, axis=1)
    heights = -(forms @ frame.mean) / sd
    if heights.max() <= 0:
        return np.zeros(len(frame.mean))
    for margin in (MARGIN, 0, -MARGIN):  # Forms may leave no room between them.
        if (u := least_distance(walls / sd[:, None], heights + margin)) is not None:
            return u
    raise ValueError("The rows rule out a curve of the shape that was asked for. Remove shape=.")
