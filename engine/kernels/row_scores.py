"""Row scores w x psi and the covariance of their sum.

That covariance is the middle of the ALD sandwich and the metric of the score likelihood.
Weights, dependence and censoring enter both through this module alone.
"""

from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.data.dependence import Contributions, Reweigh
from pymc_quantile.engine.data.problem import Problem
from pymc_quantile.engine.levels import level_covariance
from pymc_quantile.engine.loss import psi

TRACE = 0.03


def score_covariance(problem: Problem, gamma: Array, reweigh: Reweigh | None = None) -> Array:
    """The covariance of the summed scores at `gamma`. (L, p) -> (d, d)."""
    counted = counted_rows(problem, gamma)
    if has_known_covariance(problem):
        return known_covariance(problem, counted)
    if problem.dependence:
        scores = partial(row_scores, problem, gamma, counted)
        return covariance_of_sum(problem, scores, reweigh)
    Z = problem.basis.Z
    size = _sizes(problem, gamma, counted, slice(None))
    return _centred(_products(problem, size), (size @ Z.T).ravel(), problem.frequency.sum())


def has_known_covariance(problem: Problem) -> bool:
    """Whether psi is independent across rows and of the weights, so that its covariance is Q."""
    return not (problem.dependence or problem.survey) and problem.drop is None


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
    size = _sizes(problem, gamma, counted, rows)
    return (size[:, None] * problem.basis.Z[:, rows]).reshape(gamma.size, -1).T


def _sizes(problem: Problem, gamma: Array, counted: Array, rows: slice) -> Array:
    """w psi. Shape (L, rows)."""
    residual = problem.y[rows] - gamma @ problem.basis.Z[:, rows]
    sign = psi(residual, problem.tau[:, None], problem.drop_at(rows=rows))
    return sign * problem.weights[:, rows] * counted[:, rows]


def covariance_of_sum(
    problem: Problem, contributions: Contributions, reweigh: Reweigh | None
) -> Array:
    """The covariance of a sum over rows. An independent row with frequency f is f observations."""
    if problem.dependence:
        return problem.dependence.covariance(contributions, reweigh)

    size = contributions(slice(1)).shape[1]
    total, squares, units = np.zeros(size), np.zeros((size, size)), problem.frequency.sum()
    for rows in row_blocks(len(problem.y), 4096):
        values = contributions(rows)
        total += values.sum(axis=0)
        squares += values.T @ (values / problem.frequency[rows, None])
    return _centred(squares, total, units)


def _centred(squares: Array, total: Array, units: float) -> Array:
    return (squares - np.outer(total, total) / units) * units / (units - 1)


def counted_rows(problem: Problem, gamma: Array) -> Array:
    """Which rows have a score: those fitted inside their limits. Shape (1 or L, n)."""
    if not problem.censored:
        return np.ones((1, len(problem.y)), bool)
    inside = problem.inside(gamma @ problem.basis.Z)
    # Where those rows miss a direction, the variance in it would be zero instead of huge.
    for rows in inside:
        gram = problem.basis.gram(rows * problem.frequency) + problem.held
        if np.linalg.eigvalsh(gram)[0] < 1e-10:
            rows[:] = True
    # A smooth's prior gives such a direction its variance. A trace of each row keeps C regular.
    return np.maximum(inside, TRACE) if problem.smooths else inside
