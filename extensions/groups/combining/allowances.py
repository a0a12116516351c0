"""Allowances for a shape of the errors that the imputing model cannot follow, or cannot see.

The doubt that comes of sampling groups of different spreads.

A completed table keeps any trend of the spreads in group-level terms, as that is those terms' own
effect on the quantiles. With pooled groups, part of the trend is the luck of the sample.
"""

import numpy as np
from scipy.special import ndtri

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import triangular_root
from pymc_quantile.extensions.groups.combining.completion import Completion, Newton
from pymc_quantile.extensions.groups.combining.rubin import ImputedEstimates
from pymc_quantile.extensions.groups.means import group_level
from pymc_quantile.extensions.groups.membership import Members, Membership

PLAIN_BIAS = 1.8  # In standard errors of a completed table. A smaller one is cut to one error.
SHAPE_ROWS = 3  # The difference of two errors is symmetric, so a skew takes three to show.
LEAST_SHAPED = 0.25  # The share of rows that must lie in such groups.
SKEWNESS_SD = 2  # An exponential has this skewness, so a 90% interval allows for it with room.
WILD = 4  # In SDs of an error.


def plainly_biased(newton: Newton, bias: Array) -> Array:
    """Which of the formula's coefficients this bias of gamma plainly reaches. Shapes (L, p)."""
    basis, terms = newton.completion.rows.basis, newton.completion.terms
    biased = np.abs(bias @ basis.to_beta.T) > PLAIN_BIAS * np.sqrt(newton.variance)
    if newton.completion.membership.absorbs:  # The intercept is then a convention.
        biased &= ~basis.constant
    return biased[:, :terms]


def in_pairs(membership: Membership) -> list[Members]:
    """The absorbed factors whose groups are nearly all too small to show a skew."""
    found = []
    for factor in membership.factors:
        sizes = factor.totals()
        if factor.absorbed and sizes[sizes >= SHAPE_ROWS].sum() < LEAST_SHAPED * sizes.sum():
            found.append(factor)
    return found


def skew_errors(completion: Completion, estimates: ImputedEstimates) -> Array:
    """The error of gamma (1, L, p) from a skew that pairs cannot show, or else none (0, L, p).

    By the expansion of Cornish and Fisher, a skewness k moves the quantile at z normal SDs by
    `k (z^2 - 1) / 6` of an error's SD. That SD is linear in the terms.
    """
    if not in_pairs(completion.membership):
        return np.empty((0, *estimates.mean.shape))
    rows, width = completion.rows, estimates.width.mean(axis=(0, 1))
    errors = completion.scaled_errors(completion.copied[0]).clip(-WILD, WILD)
    error_sds = errors.std() / (np.sqrt(completion.precision) * completion.spreads)
    sd_line = width * error_sds.mean() / (width @ rows.basis.Z.mean(axis=1))
    moves = SKEWNESS_SD * (ndtri(rows.tau) ** 2 - 1) / 6
    return np.outer(moves, sd_line)[None]


def sampling_errors(completion: Completion, scaled: Array, variances: Array) -> Array:
    """Independent errors of gamma. Shape (k, L, p).

    `scaled` (L, p) is the part of gamma that a spread multiplies, and each factor's spreads have
    these `variances`.
    """
    rows, found = completion.rows, [np.empty((0, *scaled.shape))]
    for factor, variance in zip(completion.membership.with_spreads, variances, strict=True):
        if factor.absorbed:
            continue
        shares = factor.shares(rows.weights[0])
        axes = group_level(factor, rows.basis.Z, shares)
        for trend in triangular_root(axes * shares).T @ axes * np.sqrt(variance):
            change = completion.to_gamma * trend[factor.codes] @ rows.basis.Z.T
            found.append(scaled[None] @ change.T)
    return np.concatenate(found)
