"""Row scores w x psi and the covariance of their sum.

That covariance is the middle of the ALD sandwich and the metric of the score likelihood.
Weights, clusters and censoring enter both through this module alone.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from scipy.sparse import csr_array

from pymc_quantile.models.arrays import Array, row_blocks
from pymc_quantile.models.levels import level_covariance
from pymc_quantile.models.loss import psi
from pymc_quantile.models.problem import Problem

MOST_LEVERAGE = 0.75  # A cluster counts at most four times over.


def score_covariance(problem: Problem, gamma: Array, cautious: bool = False) -> Array:
    """The covariance of the summed scores at `gamma`. (L, p) -> (d, d).

    A `cautious` estimate allows for dominant clusters, at each level.
    """
    counted = counted_rows(problem, gamma)
    if has_known_covariance(problem):
        return known_covariance(problem, counted)
    if problem.cluster is not None:
        scores = partial(row_scores, problem, gamma, counted)
        return covariance_of_sum(problem, scores, len(gamma) if cautious else None)
    Z = problem.basis.Z
    size = psi(problem.y - gamma @ Z, problem.tau[:, None]) * problem.weights * counted
    return _centred(_products(problem, size), (size @ Z.T).ravel(), problem.frequency.sum())


def has_known_covariance(problem: Problem) -> bool:
    """Whether psi is independent across rows and of the weights, so that its covariance is Q."""
    return problem.cluster is None and not problem.survey


def known_covariance(problem: Problem, counted: Array) -> Array:
    """Block (j, k) is Q[j, k] sum w_j w_k x x' over the rows `counted` (1 or L, n) at both."""
    Q, products = level_covariance(problem.tau), _products(problem, problem.weights * counted)
    if len(products) == problem.shape[1]:
        return np.kron(Q, products)
    return np.kron(Q, np.ones((problem.shape[1],) * 2)) * products


def _products(problem: Problem, factor: Array) -> Array:
    """Block (j, k) is sum factor_j factor_k x x' / frequency."""
    count, terms = len(factor), problem.shape[1]
    blocks = np.empty((count, terms, count, terms))
    for j, k in combinations_with_replacement(range(count), 2):
        gram = problem.basis.gram(factor[j] * factor[k] / problem.frequency)
        blocks[j, :, k] = blocks[k, :, j] = gram
    return blocks.reshape(count * terms, -1)


def row_scores(problem: Problem, gamma: Array, counted: Array, rows: slice) -> Array:
    """w x psi(y - x' beta) for some rows, at every level. Shape (rows, d)."""
    Z = problem.basis.Z[:, rows]
    sign = psi(problem.y[rows] - gamma @ Z, problem.tau[:, None])
    size = sign * problem.weights[:, rows] * counted[:, rows]
    return (size[:, None] * Z).reshape(gamma.size, -1).T


def covariance_of_sum(
    problem: Problem, contributions: Callable[[slice], Array], parts: int | None
) -> Array:
    """The covariance of a sum over rows, estimated from its independent units.

    A unit is a cluster, or else one observation; a row with frequency f is f of those.
    `contributions(rows)` has shape (rows, d). Dominant clusters are allowed for within each of
    `parts` equal runs of its columns, or not at all.
    """
    size = contributions(slice(1)).shape[1]
    blocks = row_blocks(len(problem.y), 4096)
    if problem.cluster is not None:
        sums = np.zeros((problem.cluster.max() + 1, size))
        for rows in blocks:
            present, local = np.unique(problem.cluster[rows], return_inverse=True)
            members = csr_array((np.ones(local.size), (local, np.arange(local.size))))
            sums[present] += members @ contributions(rows)
        sums -= sums.mean(axis=0)
        if parts:
            sums = np.hstack([_stress_dominant(part) for part in np.split(sums, parts, axis=1)])
        return sums.T @ sums * len(sums) / (len(sums) - 1)

    total, squares, units = np.zeros(size), np.zeros((size, size)), problem.frequency.sum()
    for rows in blocks:
        values = contributions(rows)
        total += values.sum(axis=0)
        squares += values.T @ (values / problem.frequency[rows, None])
    return _centred(squares, total, units)


def _centred(squares: Array, total: Array, units: float) -> Array:
    return (squares - np.outer(total, total) / units) * units / (units - 1)


def _stress_dominant(sums: Array) -> Array:
    """Scale each cluster's sum by 1 / sqrt(1 - its leverage beyond the mean leverage).

    In a tail a few clusters hold most of the variance. The fit is drawn toward them, which shrinks
    their sums, and the estimate is noisier than their number suggests.
    """
    leverage = np.einsum("gk,kg->g", sums, np.linalg.pinv(sums, 1e-9))
    return sums / np.sqrt(1 - (leverage - leverage.mean()).clip(0, MOST_LEVERAGE))[:, None]


def counted_rows(problem: Problem, gamma: Array) -> Array:
    """Which rows have a score: those fitted inside their limits. Shape (1 or L, n)."""
    if not problem.censored:
        return np.ones((1, len(problem.y)), bool)
    inside = problem.inside(gamma @ problem.basis.Z)
    # Where those rows miss a direction, the variance in it would be zero instead of huge.
    for rows in inside:
        if np.linalg.eigvalsh(problem.basis.gram(rows * problem.frequency))[0] < 1e-10:
            rows[:] = True
    return inside
