"""Resampled solutions for a user's own model, which `adjust` uses where ties hold the fit.

Ties *hold* a fit if many responses lie exactly on it. No covariance then gives valid intervals, so
the draws are replaced by classical solutions for random values of the score, as a template's are.
There are N draws, L quantile levels and p terms.
"""

import numpy as np

from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.extensions.ties import checks
from pymc_quantile.extensions.ties.solutions import often_tied, repeated, resample, solution_count


def resampled_if_tied(rows: Equations, total: int) -> tuple[Array, list[QuantileWarning]] | None:
    """`total` resampled solutions (N, L, p) with their note, or None unless ties call for them.

    They estimate the plain classical fit, so they cannot serve censored rows or a penalised curve.
    """
    if rows.censored or rows.event is not None or rows.smooths:
        return None
    is_tied = checks.tied_levels(rows)
    _, counts = np.unique(rows.y, return_counts=True)
    if not is_tied.any() and checks.could_hold(int(counts.max()), len(rows.y), rows.tau):
        is_tied = often_tied(rows)
    if not is_tied.any():
        return None
    rng = fixed_rng(len(rows.y))  # `adjust` takes no seed, and gives one result for given draws.
    solutions = resample(rows, solution_count(rows, total), rng, report=lambda share: None)
    return repeated(solutions, total, rng), checks.resampled_in_own_model(rows.tau[is_tied])
