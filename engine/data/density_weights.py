"""The weights of `efficient=True`: each row's density at its quantile."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from pymc_quantile.engine.arrays import weighted_quantile
from pymc_quantile.engine.data.problem import Problem
from pymc_quantile.engine.loss import rounding_error

SPREAD_FLOOR = 0.25  # Of the median. It bounds the weight where neighbouring fits meet or cross.


def weight_by_density(problem: Problem) -> Problem:
    """Weight each row by 2h / x'(b(tau + h) - b(tau - h)) (Feng, Chen and He, 2015, 4.2)."""
    base, weights = problem.weights[0], []
    for tau in problem.tau:
        h = min(bofinger_bandwidth(tau, problem.frequency.sum()), 0.8 * min(tau, 1 - tau))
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


def bofinger_bandwidth(tau: float, count: float) -> float:
    """The h with the least squared error for the density of normal errors (Bofinger, 1975)."""
    z = ndtri(tau)
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    return float((4.5 * density**4 / (2 * z * z + 1) ** 2 / count) ** 0.2)
