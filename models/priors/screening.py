"""Which terms to keep, where there are more of them than rows."""

import numpy as np
from scipy.special import ndtr

from pymc_quantile.engine.arrays import Array, weighted_quantile
from pymc_quantile.engine.equations.equations import Equations

STEP, MOST_STEPS = 0.85, 60  # Along the path of penalties.
ROUNDS, ITERATIONS = 3, 100  # At each penalty: of finding candidates, and of descent among them.


def screen(equations: Equations) -> Array:
    """A mask of the intercept, and of the first n / log(n) terms on a lasso's path.

    A term that others mask enters once those are in the fit, which its own merit would not show.
    """
    basis, count = equations.basis, len(equations.y)
    weights, varies = equations.weights[0] / equations.weights[0].sum(), ~basis.constant
    X = basis.X[:, varies] - weights @ basis.X[:, varies]
    X /= np.sqrt(weights @ X**2).clip(1e-300)
    sizes = _path(X, equations, weights, room := int(count / np.log(count + 2)))
    kept = np.flatnonzero(varies)[
        np.argsort(-sizes, kind="stable")[: min(room, np.count_nonzero(sizes))]
    ]
    intercept = np.flatnonzero(basis.constant & (basis.X[0] != 0))[:1]
    return np.isin(np.arange(len(varies)), [*intercept, *kept])


def _path(X: Array, equations: Equations, weights: Array, room: int) -> Array:
    """Each term's size, where the path first holds `room` terms.

    The check loss is smoothed by a normal kernel, and a term has one penalty for all levels.
    """
    y, tau = equations.y, equations.tau
    heights = np.array([weighted_quantile(y, weights, level) for level in tau])
    beta, penalty = np.zeros((X.shape[1], len(tau))), None
    rate = (np.log(X.shape[1] + 1) / len(y)) ** 0.25

    def scores(fitted: Array, width: float) -> Array:
        return weights[:, None] * (tau - ndtr((fitted - y[:, None]) / width))

    for _ in range(MOST_STEPS):
        residual = np.abs(y[:, None] - heights - X @ beta).mean(axis=1)
        width = rate * (weighted_quantile(residual, weights, 0.5) or residual.mean())
        for turn in range(ROUNDS):
            pull = np.linalg.norm(X.T @ scores(heights + X @ beta, width), axis=1)
            penalty = (penalty or pull.max()) * (STEP if turn == 0 else 1)
            pull[beta.any(axis=1)] = np.inf
            some = np.argsort(-pull, kind="stable")[
                : min(np.count_nonzero(pull > penalty), 3 * room)
            ]
            design = np.column_stack([np.ones(len(y)), X[:, some]])
            step = width * np.sqrt(2 * np.pi) / np.linalg.norm(design.T * np.sqrt(weights), 2) ** 2
            point = ahead = np.vstack([heights, beta[some]])
            for k in range(ITERATIONS):  # Proximal gradient, with Nesterov's momentum.
                moved = ahead + step * design.T @ scores(design @ ahead, width)
                lengths = np.linalg.norm(moved[1:], axis=1, keepdims=True)
                moved[1:] *= 1 - step * penalty / lengths.clip(step * penalty + 1e-300)
                point, ahead = moved, moved + k / (k + 3) * (moved - point)
            heights, beta[some] = point[0], point[1:]
        if np.count_nonzero(beta.any(axis=1)) >= room:
            break
    return np.linalg.norm(beta, axis=1)
