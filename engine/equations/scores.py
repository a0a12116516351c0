"""The scores of the rows, and the covariance of their sum.

A row's score at the quantile level tau is w x psi, where w is its weight, x its terms and
psi = tau - 1{residual < 0}. With instruments, those take the place of x. Under censoring, a row has
a score only if it is *counted*, which means that it is fitted inside its limits.

The covariance of the summed scores is the middle of the sandwich for the asymmetric Laplace
posterior, and it is the C in the score likelihood exp(-s' C^-1 s / 2), where s is that sum.
Weights, dependence between rows, censoring and instruments all reach those two through this module.

Everything is in an orthonormal basis of the design, whose coefficients are gamma. In shapes,
n counts rows, p terms and L levels.
"""

from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.data.dependence import Contributions, Reweigh
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.levels import level_covariance
from pymc_quantile.engine.loss import psi

# With smooths, a row that is fitted beyond its limits keeps this share of its score.
UNCOUNTED_ROW_SHARE = 0.03
# The posterior averages over rows near the fit, which removes a share of the scores' variance.
# Under normal errors, that share is this constant over sqrt(n tau (1 - tau) / p).
CENSUS_SMOOTHING_SCALE = 0.54
# The scores of this many rows are held at a time.
BLOCK_ROWS = 4096


def score_covariance(equations: Equations, gamma: Array, reweigh: Reweigh | None = None) -> Array:
    """The covariance of the summed scores at `gamma`. (L, p) -> (L p, L p).

    It is known from theory where that applies, and otherwise estimated from the observed scores.
    """
    counted = counted_rows(equations, gamma)
    if has_known_covariance(equations):
        return known_covariance(equations, counted)
    if equations.dependence:
        scores = partial(row_scores, equations, gamma, counted)
        return covariance_of_sum(equations, scores, reweigh)
    weighted_psi = _weighted_psi(equations, gamma, counted, slice(None))
    squares = _cross_products(equations, weighted_psi)
    total = (weighted_psi @ equations.moments.Z.T).ravel()
    return _centred(squares, total, equations.frequency.sum())


def has_known_covariance(equations: Equations) -> bool:
    """Whether theory gives the scores' covariance, so that it need not be estimated.

    It does if psi has a step of one at zero, and is independent across rows and of the weights.
    Censored survival times change that step, and sampling weights may depend on the response.
    """
    return not (equations.dependence or equations.survey) and equations.score_jump is None


def known_covariance(equations: Equations, counted: Array) -> Array:
    """The covariance of the summed scores of independent rows, if the model is right. (L p, L p).

    Its block for the levels j and k is (min(tau_j, tau_k) - tau_j tau_k) sum w_j w_k x x', over the
    rows that the mask `counted` (1 or L, n) has at both.
    """
    Q = level_covariance(equations.tau)
    products = _cross_products(equations, equations.weights * counted)
    terms = len(equations.moments.terms)
    if len(products) == terms:  # All levels have the same weights, and so share one block.
        return np.kron(Q, products)
    return np.kron(Q, np.ones((terms, terms))) * products


def _cross_products(equations: Equations, factor: Array) -> Array:
    """The matrix whose block (j, k) is the sum over rows of factor_j factor_k x x' / frequency."""
    count = len(factor)
    terms = len(equations.moments.terms)
    blocks = np.empty((count, terms, count, terms))
    for j, k in combinations_with_replacement(range(count), 2):
        gram = equations.moments.gram(factor[j] * factor[k] / equations.frequency)
        blocks[j, :, k] = blocks[k, :, j] = gram
    return blocks.reshape(count * terms, -1)


def row_scores(equations: Equations, gamma: Array, counted: Array, rows: slice) -> Array:
    """The scores w x psi of some rows, at every level. Shape (rows, L p)."""
    weighted_psi = _weighted_psi(equations, gamma, counted, rows)
    scores = weighted_psi[:, None] * equations.moments.Z[:, rows]
    return scores.reshape(-1, weighted_psi.shape[1]).T


def _weighted_psi(equations: Equations, gamma: Array, counted: Array, rows: slice) -> Array:
    """The factor w psi in the scores of some rows, which is zero if uncounted. Shape (L, rows)."""
    residual = equations.y[rows] - gamma @ equations.basis.Z[:, rows]
    slope = psi(residual, equations.tau[:, None], equations.jump_at(rows=rows))
    return slope * equations.weights[:, rows] * counted[:, rows]


def covariance_of_sum(
    equations: Equations, contributions: Contributions, reweigh: Reweigh | None
) -> Array:
    """Estimate the covariance of a sum over rows, allowing for any dependence between them.

    `contributions(rows)` gives the summands of a slice of rows. Among independent rows, one with
    the frequency f counts as f observations.
    """
    if equations.dependence:
        covariance = equations.dependence.covariance(contributions, reweigh)
        return covariance + _roughness_of_census(equations, contributions)

    size = contributions(slice(1)).shape[1]
    total = np.zeros(size)
    squares = np.zeros((size, size))
    for rows in row_blocks(len(equations.y), BLOCK_ROWS):
        values = contributions(rows)
        total += values.sum(axis=0)
        squares += values.T @ (values / equations.frequency[rows, None])
    return _centred(squares, total, equations.frequency.sum())


def census_share(equations: Equations) -> Array:
    """How near each row's chance of being sampled comes to a census, from zero to one.

    It is zero up to a chance of 1 / sqrt(2), and rises linearly to one for a row that is certain.
    """
    return (np.sqrt(2) * equations.dependence.inclusion - 1).clip(0) / (np.sqrt(2) - 1)


def _roughness_of_census(equations: Equations, contributions: Contributions) -> Array | float:
    """The covariance that remains when nearly all the rows of a finite population were sampled.

    A posterior averages over the rows near the fit, and the population's own classical fit does
    not, so the two differ even in a census. Averaging removes a share s of the variance of a row's
    score, and the averaged and plain scores differ with a variance of (sqrt(2) - 1) s. So a row
    that is sampled with the chance f gains f (sqrt(2) - 1) s and loses (1 - f) s. This function
    sums the net gain, (sqrt(2) f - 1) s, where it is positive.
    """
    net_gain = (np.sqrt(2) - 1) * census_share(equations)
    if not net_gain.any():
        return 0.0
    tau = equations.tau
    rows_per_term = np.min(tau * (1 - tau) * len(equations.y) / equations.effective_terms)
    share = net_gain * min(CENSUS_SMOOTHING_SCALE / np.sqrt(rows_per_term), 0.5)
    total = 0.0
    for rows in row_blocks(len(equations.y), BLOCK_ROWS):
        values = contributions(rows)
        total += values.T @ (values * share[rows, None])
    return total


def _centred(squares: Array, total: Array, count: float) -> Array:
    """The covariance of a sum of `count` independent vectors, from their squares and total."""
    return (squares - np.outer(total, total) / count) * count / (count - 1)


def counted_rows(equations: Equations, gamma: Array) -> Array:
    """Which rows have a score, because they are fitted inside their limits. Shape (1 or L, n)."""
    if not equations.censored:
        return np.ones((1, len(equations.y)), bool)
    inside = equations.inside(gamma @ equations.basis.Z)
    # If those rows left an unpenalised direction unspanned, its variance would be zero when it
    # should be huge. At such a level, every row is counted.
    penalised = equations.smooths.held(equations.basis)
    for at_level in inside:
        gram = equations.basis.gram(at_level * equations.frequency) + penalised
        if np.linalg.eigvalsh(gram)[0] < 1e-10:
            at_level[:] = True
    # A penalised direction gets its variance from the prior. A small share of every row's score is
    # then enough to keep the covariance invertible.
    return np.maximum(inside, UNCOUNTED_ROW_SHARE) if equations.smooths else inside
