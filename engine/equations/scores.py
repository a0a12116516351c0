"""Row scores w x psi and the covariance of their sum.

That covariance is the middle of the ALD sandwich and the metric of the score likelihood.
Weights, dependence, censoring and instruments, which stand in for x, enter through this module.
"""

from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.data.dependence import Contributions, Reweigh
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.levels import level_covariance
from pymc_quantile.engine.loss import psi

TRACE = 0.03
SMOOTHED = 0.54  # Over the root of n tau (1 - tau) / p, it is the share s under normal errors.


def score_covariance(equations: Equations, gamma: Array, reweigh: Reweigh | None = None) -> Array:
    """The covariance of the summed scores at `gamma`. (L, p) -> (d, d)."""
    counted = counted_rows(equations, gamma)
    if has_known_covariance(equations):
        return known_covariance(equations, counted)
    if equations.dependence:
        scores = partial(row_scores, equations, gamma, counted)
        return covariance_of_sum(equations, scores, reweigh)
    Z = equations.moments.Z
    size = _sizes(equations, gamma, counted, slice(None))
    return _centred(_products(equations, size), (size @ Z.T).ravel(), equations.frequency.sum())


def has_known_covariance(equations: Equations) -> bool:
    """Whether psi is independent across rows and of the weights, so that its covariance is Q."""
    return not (equations.dependence or equations.survey) and equations.score_jump is None


def known_covariance(equations: Equations, counted: Array) -> Array:
    """Block (j, k) is Q[j, k] sum w_j w_k x x' over the rows `counted` (1 or L, n) at both."""
    Q, products = level_covariance(equations.tau), _products(equations, equations.weights * counted)
    if len(products) == (size := len(equations.moments.terms)):
        return np.kron(Q, products)
    return np.kron(Q, np.ones((size, size))) * products


def _products(equations: Equations, factor: Array) -> Array:
    """Block (j, k) is sum factor_j factor_k x x' / frequency."""
    count, terms = len(factor), len(equations.moments.terms)
    blocks = np.empty((count, terms, count, terms))
    for j, k in combinations_with_replacement(range(count), 2):
        gram = equations.moments.gram(factor[j] * factor[k] / equations.frequency)
        blocks[j, :, k] = blocks[k, :, j] = gram
    return blocks.reshape(count * terms, -1)


def row_scores(equations: Equations, gamma: Array, counted: Array, rows: slice) -> Array:
    """w x psi(y - x' beta) for some rows, at every level. Shape (rows, d)."""
    size = _sizes(equations, gamma, counted, rows)
    return (size[:, None] * equations.moments.Z[:, rows]).reshape(-1, size.shape[1]).T


def _sizes(equations: Equations, gamma: Array, counted: Array, rows: slice) -> Array:
    """w psi. Shape (L, rows)."""
    residual = equations.y[rows] - gamma @ equations.basis.Z[:, rows]
    sign = psi(residual, equations.tau[:, None], equations.jump_at(rows=rows))
    return sign * equations.weights[:, rows] * counted[:, rows]


def covariance_of_sum(
    equations: Equations, contributions: Contributions, reweigh: Reweigh | None
) -> Array:
    """The covariance of a sum over rows. An independent row with frequency f is f observations."""
    if equations.dependence:
        covariance = equations.dependence.covariance(contributions, reweigh)
        return covariance + _roughness_of_census(equations, contributions)

    size = contributions(slice(1)).shape[1]
    total, squares, units = np.zeros(size), np.zeros((size, size)), equations.frequency.sum()
    for rows in row_blocks(len(equations.y), 4096):
        values = contributions(rows)
        total += values.sum(axis=0)
        squares += values.T @ (values / equations.frequency[rows, None])
    return _centred(squares, total, units)


def census_share(equations: Equations) -> Array:
    """How near each row comes to a census: zero up to a chance of 1 / sqrt(2), and one if sure."""
    return (np.sqrt(2) * equations.dependence.inclusion - 1).clip(0) / (np.sqrt(2) - 1)


def _roughness_of_census(equations: Equations, contributions: Contributions) -> Array | float:
    """The error that remains when nearly all the rows of a finite population were drawn.

    A posterior averages over the rows near the fit, and the population's own classical fit does
    not. Averaging takes a share s from the variance of a row's score, which `small_sample.py`
    gauges, and the two scores differ with a variance of (sqrt(2) - 1) s. For a row that is drawn
    with the chance f, that adds f (sqrt(2) - 1) s, against the (1 - f) s that was taken.
    """
    excess = (np.sqrt(2) - 1) * census_share(equations)
    if not excess.any():
        return 0.0
    tau = equations.tau
    rows_per_term = np.min(tau * (1 - tau) * len(equations.y) / equations.effective_terms)
    share = excess * min(SMOOTHED / np.sqrt(rows_per_term), 0.5)
    total = 0.0
    for rows in row_blocks(len(equations.y), 4096):
        values = contributions(rows)
        total += values.T @ (values * share[rows, None])
    return total


def _centred(squares: Array, total: Array, units: float) -> Array:
    return (squares - np.outer(total, total) / units) * units / (units - 1)


def counted_rows(equations: Equations, gamma: Array) -> Array:
    """Which rows have a score: those fitted inside their limits. Shape (1 or L, n)."""
    if not equations.censored:
        return np.ones((1, len(equations.y)), bool)
    inside = equations.inside(gamma @ equations.basis.Z)
    # Where those rows miss a direction, the variance in it would be zero instead of huge.
    held = equations.smooths.held(equations.basis)
    for rows in inside:
        gram = equations.basis.gram(rows * equations.frequency) + held
        if np.linalg.eigvalsh(gram)[0] < 1e-10:
            rows[:] = True
    # A smooth's prior gives such a direction its variance. A trace of each row keeps C regular.
    return np.maximum(inside, TRACE) if equations.smooths else inside
