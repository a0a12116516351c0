"""Whether the rows inside their censoring limits settle each level."""

import numpy as np
from scipy.special import chdtri

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.problem import Problem
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.loss import check_loss
from pymc_quantile.engine.wording import listing

ROWS_INSIDE = 8  # For each term, clear of the censoring limits.
RIVAL_EXCESS = 3  # In log density: a second optimum this near the first has 5% of its height.


def unclear_levels(problem: Problem, beta: Array) -> list[str]:
    """From draws (N, L, p)."""
    if not problem.censored:
        return []
    messages = []
    for level in range(len(problem.tau)):
        frame = Gaussian.of_draws(beta[:, level] @ problem.basis.to_gamma.T)
        messages += _not_identified(problem, level, frame) or _rival_optimum(problem, level, frame)
    return messages


def _not_identified(problem: Problem, level: int, frame: Gaussian) -> list[str]:
    basis = problem.basis
    fitted, sd = frame.mean @ basis.Z, np.linalg.norm(frame.scale.T @ basis.Z, axis=0)
    clear = problem.frequency * (problem.inside(fitted - 2 * sd) & problem.inside(fitted + 2 * sd))
    values, vectors = np.linalg.eigh(basis.gram(clear) + problem.held)
    if clear.sum() < ROWS_INSIDE * problem.effective_terms[level]:
        reason = f"only {clear.sum():.0f} rows are clearly fitted inside the censoring limits"
    elif values[0] < 1e-9:
        terms = basis.terms_along(vectors[:, values < 1e-9])
        reason = (
            f"no row that informs {listing(terms)} is clearly fitted inside the censoring limits"
        )
    else:
        return []
    return [
        f"Level {problem.tau[level]} is not identified: {reason}. Its estimates mean little; "
        "use a level farther from the censored side."
    ]


def _rival_optimum(problem: Problem, level: int, frame: Gaussian) -> list[str]:
    if problem.smooths:  # The classical optima know nothing of their penalty.
        return []
    optima, tau, weights = problem.optima[level], problem.tau[level], problem.weights_at(level)
    loss = np.array([check_loss(problem.residuals(fit), tau) @ weights for fit in optima])
    good = loss - loss.min() < RIVAL_EXCESS * problem.noise * weights.mean()
    far = (frame.whiten(optima) ** 2).sum(axis=1) > chdtri(len(frame.mean), 1e-3)
    if not (good & far).any():
        return []
    return [
        f"The censored posterior at level {tau} has several modes: a distant fit is about as good "
        "as the one reported, and the intervals do not allow for it. Try a simpler formula, or a "
        "level farther from the censored side."
    ]
