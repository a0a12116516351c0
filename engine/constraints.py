"""Linear inequalities on the coefficients, such as those that keep a curve rising or convex.

A constraint is a linear form of the coefficients that must not be negative. It is imposed on the
posterior mean: every draw is shifted by the one step that takes the mean to the nearest point that
meets the constraints. Imposing them on each draw would tilt a flat stretch of the mean curve, and
make its band too narrow.

In shapes, N counts draws, L quantile levels, p terms and m constraints.

References
----------
Silvapulle and Sen (2005). Constrained Statistical Inference, chapter 3.
"""

import numpy as np
from scipy.linalg import block_diag

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import Gaussian, times
from pymc_quantile.engine.kernels.noncrossing import least_distance

# Constraints are met with this margin, in standard errors, so that rounding cannot break them.
MARGIN = 1e-7
# This bounds the rounds in which constraints are added to keep the levels in order.
MAX_ROUNDS = 200


def with_shapes(
    beta: Array, forms: Array | None, scale: Array | None = None, ordered_at: Array | None = None
) -> Array:
    """Shift the draws `beta` (N, L, p) so that none of the `forms` (m, p) is negative at the mean.

    The shift is the shortest in the metric of the covariance `scale @ scale.T`, of shape
    (L p, L p). By default that is estimated from each level's draws, which adds Monte Carlo noise.
    The levels are also kept in order at any rows of a design that `ordered_at` (n, p) gives.
    """
    if forms is None:
        return beta
    mean = beta.mean(axis=0)
    levels, terms = mean.shape
    if scale is None:
        scale = block_diag(*(Gaussian.of_draws(draws).scale for draws in beta.swapaxes(0, 1)))
    posterior = Gaussian(mean.ravel(), scale)
    forms = block_diag(*[forms] * levels)
    rows = np.zeros((1, terms)) if ordered_at is None else ordered_at
    to_gaps = np.diff(np.eye(levels), axis=0)

    # Wherever two neighbouring levels cross, a round adds the worst row as one more constraint.
    for _ in range(MAX_ROUNDS):
        new_mean = posterior.colour(nearest(posterior, forms)).reshape(mean.shape)
        gaps = to_gaps @ new_mean @ rows.T
        crossed = np.flatnonzero(gaps.min(axis=1) < 0)
        if not crossed.size:
            break
        worst_gaps = [np.kron(to_gaps[j], rows[gaps[j].argmin()]) for j in crossed]
        forms = np.vstack([forms, *worst_gaps])
    return beta + (new_mean - mean)


def nearest(frame: Gaussian, forms: Array) -> Array:
    """The shortest u for which none of the `forms` (m, d) is negative at `mean + scale @ u`.

    Those are the mean and the covariance's root of `frame`, a normal in d dimensions.
    """
    whitened_forms = times(forms, frame.scale)
    sd = np.linalg.norm(whitened_forms, axis=1)
    shortfall = -(forms @ frame.mean) / sd
    if shortfall.max() <= 0:
        return np.zeros(len(frame.mean))
    # Opposing constraints may leave no room for a margin, so smaller ones are tried in turn.
    for margin in (MARGIN, 0, -MARGIN):
        u = least_distance(whitened_forms / sd[:, None], shortfall + margin)
        if u is not None:
            return u
    raise ValueError("The rows rule out a curve of the shape that was asked for. Remove shape=.")
