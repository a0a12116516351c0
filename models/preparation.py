"""Changes that a template makes to its rows before fitting: jitter, and density weights."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from pymc_quantile.models.arrays import fixed_rng, weighted_quantile
from pymc_quantile.models.basis import Basis
from pymc_quantile.models.limits import require_room
from pymc_quantile.models.loss import rounding_error
from pymc_quantile.models.problem import Problem

SPREAD_FLOOR = 0.25  # Of the median. It bounds the weight where neighbouring fits meet or cross.


def jitter(problem: Problem, resolution: float, partition: int | None = None) -> Problem:
    """Spread each rounded response evenly over its interval (Machado and Santos Silva, 2005).

    The noise is a function of the data alone, or of the number of a `partition` of it, so a
    template is one fixed model. Censored rows stay at their limit.
    """
    if problem.basis.frequency is not None:
        problem = _one_row_each(problem)
    noise = np.empty(len(problem.y))
    if partition is None:
        tie_counts = np.unique(problem.y, return_counts=True)[1]
        rng = fixed_rng(*tie_counts[:64])
        noise[problem.canonical_order] = rng.uniform(-0.5, 0.5, len(noise))
    else:
        noise = fixed_rng(len(noise), partition).uniform(-0.5, 0.5, len(noise))
    spread = (problem.y + resolution * noise).clip(*problem.limits)
    return replace(problem, y=np.where(problem.inside(problem.y), spread, problem.y))


def _one_row_each(problem: Problem) -> Problem:
    """Counted rows written out, since each observation needs its own noise."""
    require_room(int(problem.frequency.sum()), problem.shape[1])
    rows = problem.take(np.repeat(np.arange(len(problem.y)), problem.frequency.astype(int)))
    basis = Basis(rows.basis.X, rows.basis.terms)
    return replace(rows, basis=basis, weights=rows.weights / rows.frequency)


def weight_by_density(problem: Problem) -> Problem:
    """Weight each row by 2h / x'(b(tau + h) - b(tau - h)) (Feng, Chen and He, 2015, 4.2)."""
    base, weights = problem.weights[0], []
    for tau in problem.tau:
        h = min(_bofinger_bandwidth(tau, problem.frequency.sum()), 0.8 * min(tau, 1 - tau))
        gap = problem.solve(tau + h, base)[0] - problem.solve(tau - h, base)[0]
        spread = gap @ problem.basis.Z
        typical = weighted_quantile(spread, base, 0.5)
        if typical <= rounding_error(problem.y):
            raise ValueError(
                f"efficient=True needs a density at level {tau}, but the fits on either side of "
                "it coincide. The response is tied or censored there; see resolution= and lower=."
            )
        weighted = base / np.maximum(spread, SPREAD_FLOOR * typical)
        weights.append(weighted * base.sum() / weighted.sum())
    return replace(problem, weights=np.array(weights))


def _bofinger_bandwidth(tau: float, count: float) -> float:
    """The h with the least squared error for the density of normal errors (Bofinger, 1975)."""
    z = ndtri(tau)
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    return float((4.5 * density**4 / (2 * z * z + 1) ** 2 / count) ** 0.2)
