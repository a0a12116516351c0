"""Pareto smoothing of importance weights. ArviZ has the same, but takes a second to import.

References
----------
Vehtari, Simpson, Gelman, Yao and Gabry (2024). Pareto smoothed importance sampling. JMLR 25.
Zhang and Stephens (2009). A new and efficient estimation method for the generalized Pareto
distribution. Technometrics 51.
"""

import numpy as np
from scipy.special import exprel, softmax

from pymc_quantile.engine.arrays import Array

LEAST_TAIL = 5
PRIOR_SHAPE, PRIOR_WEIGHT = 0.5, 10


@np.errstate(all="ignore")
def pareto_smooth(log_weights: Array) -> tuple[Array, float]:
    """Weights that sum to one, and the shape k of their tail: infinite if it has none to fit."""
    weights, count = np.exp(log_weights - log_weights.max()), len(log_weights)
    size = int(np.ceil(min(count / 5, 3 * np.sqrt(count))))
    cutoff = np.partition(weights, -size - 1)[-size - 1]
    tail = np.flatnonzero(weights > cutoff)
    tail = tail[np.argsort(weights[tail])]
    shape, scale = pareto_fit(weights[tail] - cutoff) if len(tail) >= LEAST_TAIL else (np.inf, 0.0)
    if not np.isfinite(shape):
        return weights / weights.sum(), np.inf
    rarity = -np.log1p(-(np.arange(len(tail)) + 0.5) / len(tail))
    weights[tail] = np.minimum(cutoff + scale * rarity * exprel(shape * rarity), 1)
    return weights / weights.sum(), float(shape)


@np.errstate(all="ignore")
def pareto_fit(excess: Array) -> tuple[float, float]:
    """The shape and scale for sorted values, from a mean over a grid of their ratio."""
    count, points = len(excess), 30 + int(np.sqrt(len(excess)))
    quartile = excess[int(count / 4 + 0.5) - 1]
    ratios = (np.sqrt(points / (np.arange(points) + 0.5)) - 1) / (3 * quartile) - 1 / excess[-1]
    shapes = np.log1p(np.outer(ratios, excess)).mean(axis=1)
    ratio = softmax(count * (np.log(ratios / shapes) - shapes)) @ ratios
    shape = np.log1p(ratio * excess).mean()
    return (count * shape + PRIOR_WEIGHT * PRIOR_SHAPE) / (count + PRIOR_WEIGHT), shape / ratio
