"""The infinitesimal jackknife, an alternative to the sandwich for an asymmetric Laplace posterior.

If a row's weight changes a little, the posterior mean of any quantity moves by that quantity's
posterior covariance with the row's log likelihood. That covariance is the row's influence. The
variance of the sum of the influences, over rows or clusters, is the variance of the estimate.

Z (p, n) is an orthonormal basis of the design, gamma is the coefficients in it, and u is the draws
in d whitened coordinates. A kink is a point at which a row's check loss bends: where its fitted
quantile equals its response, or one of its censoring limits.
"""

import numpy as np

from pymc_quantile.adjustments.sandwich.whitened import Whitened
from pymc_quantile.engine.arrays import Array, norms, row_blocks
from pymc_quantile.engine.data.dependence import Reweigh
from pymc_quantile.engine.equations.scores import counted_rows, covariance_of_sum, row_scores
from pymc_quantile.engine.loss import check_loss

CELLS_PER_BLOCK = 2_000_000  # To bound the memory, about this many rows x draws are held at once.


def jackknife(posterior: Whitened, sigma: Array, reweigh: Reweigh) -> Array:
    """The covariance (d, d) of the sum over rows of cov(the row's log likelihood, u).

    If no draw reaches a kink of a row, its log likelihood is linear in u and its influence follows
    from its score. Only the other rows are evaluated at every draw. `reweigh` corrects the sums of
    any clusters for their leverage.
    """
    equations = posterior.equations
    terms = equations.shape[1]
    counted = counted_rows(equations, posterior.centre)
    marginals = posterior.marginals
    # A level's radius is the distance of its farthest draw from the mean, in posterior SDs.
    radii = [
        np.linalg.norm(marginal.whiten(posterior.gamma[:, level]), axis=1).max()
        for level, marginal in enumerate(marginals)
    ]
    rows_per_block = 1 + CELLS_PER_BLOCK // len(posterior.u)

    def influence(rows: slice) -> Array:
        """The influence of each of these rows on the mean of u. Shape (rows, d)."""
        scores = row_scores(equations, posterior.centre, counted, rows)
        Z = equations.basis.Z[:, rows]
        kinks = np.array([values[rows] for values in (equations.y, *equations.limits)])
        total = np.zeros((len(scores), posterior.u.shape[1]))
        for level, marginal in enumerate(marginals):
            of_level = slice(level * terms, (level + 1) * terms)
            affected = slice(None) if posterior.coupled else of_level
            level_influence = scores[:, of_level] @ posterior.frame.scale[of_level, affected]

            reach = radii[level] * norms(marginal.scale.T @ Z)
            near_a_kink = np.flatnonzero((np.abs(kinks - marginal.mean @ Z) <= reach).any(axis=0))
            for block in row_blocks(len(near_a_kink), rows_per_block):
                near = near_a_kink[block]
                y, lower, upper = kinks[:, near]
                fitted = (posterior.gamma[:, level] @ Z[:, near]).clip(lower, upper)
                jump = equations.jump_at(level, (rows.start or 0) + near)
                loss = check_loss(y - fitted, equations.tau[level], jump)
                loss = (loss - loss.mean(axis=0)) * equations.weights_at(level)[rows][near]
                level_influence[near] = -loss.T @ posterior.u[:, affected] / (len(loss) - 1)
            total[:, affected] += level_influence / sigma[level]
        return total

    return covariance_of_sum(equations, influence, reweigh)
