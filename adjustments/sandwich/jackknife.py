"""The infinitesimal jackknife: how far the posterior mean would move with each row's weight."""

import numpy as np

from pymc_quantile.adjustments.sandwich.whitened import Whitened
from pymc_quantile.engine.arrays import Array, norms, row_blocks
from pymc_quantile.engine.data.dependence import Reweigh
from pymc_quantile.engine.equations.scores import counted_rows, covariance_of_sum, row_scores
from pymc_quantile.engine.loss import check_loss

CELLS = 2_000_000  # Rows times draws held at once.


def jackknife(posterior: Whitened, sigma: Array, reweigh: Reweigh) -> Array:
    """The variance, over rows or clusters, of cov(row's log likelihood, u).

    A row whose kinks no draw reaches has a linear log likelihood, so that covariance is its score.
    """
    equations, (levels, terms) = posterior.equations, posterior.equations.shape
    counted = counted_rows(equations, posterior.centre)
    frames = posterior.frame.marginals(levels)
    radii = [
        np.linalg.norm(f.whiten(posterior.gamma[:, j]), axis=1).max() for j, f in enumerate(frames)
    ]

    def influence(rows: slice) -> Array:
        scores = row_scores(equations, posterior.centre, counted, rows)
        Z, total = equations.basis.Z[:, rows], np.zeros((len(scores), posterior.u.shape[1]))
        kinks = np.array([values[rows] for values in (equations.y, *equations.limits)])
        for j, frame in enumerate(frames):
            block = slice(j * terms, (j + 1) * terms)
            own = slice(None) if posterior.coupled else block
            part = scores[:, block] @ posterior.frame.scale[block, own]
            reach = radii[j] * norms(frame.scale.T @ Z)
            near = np.flatnonzero((np.abs(kinks - frame.mean @ Z) <= reach).any(axis=0))
            for some in (near[b] for b in row_blocks(len(near), 1 + CELLS // len(posterior.u))):
                y, lower, upper = kinks[:, some]
                fitted = (posterior.gamma[:, j] @ Z[:, some]).clip(lower, upper)
                jump = equations.jump_at(j, (rows.start or 0) + some)
                loss = check_loss(y - fitted, equations.tau[j], jump)
                loss = (loss - loss.mean(axis=0)) * equations.weights_at(j)[rows][some]
                part[some] = -loss.T @ posterior.u[:, own] / (len(loss) - 1)
            total[:, own] += part / sigma[j]
        return total

    return covariance_of_sum(equations, influence, reweigh)
