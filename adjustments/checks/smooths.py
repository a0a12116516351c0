"""Whether a smooth has functions enough to follow the rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import chdtrc

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.problem import Problem
from pymc_quantile.engine.limits import MAX_BASIS
from pymc_quantile.engine.loss import psi
from pymc_quantile.engine.smooths.curves import Curve
from pymc_quantile.engine.wording import listing

FULL = 0.8  # The share of its columns at which a curve's degrees of freedom press on the limit.
CHANCE, CHANCE_IF_FULL = 1e-4, 0.01  # The p-values at which a pattern is believed.
MATERIAL = 0.5  # Squared bias, as a share of the variance. A 90% band then covers about 82%.
LEAST_EXPECTED = 1.5  # Rows beyond the quantile, in a cell.


def too_small(
    problem: Problem, beta: Array, curves: Sequence[Curve], cells: Sequence[Any], drawn: bool
) -> list[str]:
    """Whether the rows below the estimate (L, p) still form a pattern along some curve.

    Each curve has sparse `cells`, of shape (n, m). The test is of their summed scores. An
    estimate that was `drawn` from the posterior has the posterior's error in it too.
    """
    assert problem.smooths is not None
    fitted = beta @ problem.basis.X.T
    weights = problem.weights * problem.inside(fitted)
    scores = psi(problem.y - fitted, problem.tau[:, None]) * weights
    messages = []
    for curve, steps, edf in zip(curves, cells, problem.smooths.edf.T, strict=True):
        if steps.shape[1] <= curve.width + 2:  # The input has no finer detail to show.
            continue
        levels = zip(problem.tau, scores, weights, edf, strict=True)
        if missed := [at[0] for at in levels if _has_pattern(problem, curve, steps, drawn, *at)]:
            messages.append(
                f"At level {listing(missed)}, the rows follow a pattern that {curve.name} misses, "
                f"so its band is unreliable. Its k of {curve.k} is too small: try "
                f"k={min(2 * max(curve.k, 10), MAX_BASIS)}. If the pattern is a jump or a "
                "season, give that a term of its own."
            )
    return messages


def _has_pattern(
    problem: Problem, curve: Curve, steps: Any, drawn: bool, tau: float, scores: Array, weights: Array, edf: float
) -> bool:
    variance = tau * (1 - tau) * (steps.power(2).T @ (weights**2 / problem.frequency))
    rows = (steps != 0).T @ (problem.frequency * (weights > 0))
    usable = min(tau, 1 - tau) * rows >= LEAST_EXPECTED
    if (df := np.count_nonzero(usable) - (0 if drawn else edf)) < 2:
        return False
    parts = (steps[:, usable] * scores[:, None] / np.sqrt(variance[usable])).tocsr()
    statistic = np.sum(parts.sum(axis=0) ** 2)
    if problem.dependence:
        spread = np.trace(problem.dependence.covariance(lambda some: parts[some].toarray()))
        statistic /= max(spread / np.count_nonzero(usable), 1)
    chance = CHANCE_IF_FULL if edf > FULL * curve.width else CHANCE
    return bool(chdtrc(df, statistic) < chance and statistic - df > MATERIAL * edf)
