"""Errors that Rubin's rules do not count, for which a fit with group effects widens its intervals.

- Fixed effects for groups of one or two rows hide any skew in the errors.
- The groups of random effects are a sample, so any trend in their spreads is partly chance.

An allowance is one standard deviation of such an error in gamma, which means the p coefficients in
an orthonormal basis of the design, at each of L quantile levels. Its outer product joins the
covariance. A *completed* table is the rows less one imputation of their effects.

The imputing model is `y = x'b + u + s w(x) e`. A row's groups shift it by u and multiply its error
by their *spread* s, and the *width* w(x) scales the error with the covariates. A *factor* is one
way to group the rows, such as by school, and is `absorbed` if it has fixed effects.
"""

import numpy as np
from scipy.special import ndtri

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import triangular_root
from pymc_quantile.extensions.groups.combining.completion import Completion
from pymc_quantile.extensions.groups.combining.rubin import ImputedEstimates
from pymc_quantile.extensions.groups.means import group_level_basis
from pymc_quantile.extensions.groups.membership import Members, Membership

# The difference of two errors is symmetric, so a group needs three rows to show a skew.
ROWS_TO_SHOW_SKEW = 3
MIN_SHARE_SHOWING_SKEW = 0.25  # A skew counts as unseen if fewer of the rows are in such groups.
# The prior SD of an unseen skewness. An exponential distribution has a skewness of 2, so a 90%
# interval allows for one with room to spare.
SKEWNESS_SD = 2
OUTLIER_CLIP = 4  # Errors are clipped at this many SDs, so that no outlier inflates their SD.


def factors_hiding_skew(membership: Membership) -> list[Members]:
    """The factors of fixed effects whose rows are mostly in groups too small to show a skew."""
    factors = []
    for factor in membership.factors:
        sizes = factor.totals()
        rows_showing_skew = sizes[sizes >= ROWS_TO_SHOW_SKEW].sum()
        if factor.absorbed and rows_showing_skew < MIN_SHARE_SHOWING_SKEW * sizes.sum():
            factors.append(factor)
    return factors


def skew_errors(completion: Completion, estimates: ImputedEstimates) -> Array:
    """The allowance (1, L, p) for a skew that tiny groups hide, or an empty array if none do.

    By the expansion of Cornish and Fisher, a skewness k moves the quantile whose normal score is z
    by `k (z^2 - 1) / 6` times the error's SD. That SD is linear in the covariates.
    """
    if not factors_hiding_skew(completion.membership):
        return np.empty((0, *estimates.mean.shape))
    rows = completion.rows
    errors = completion.scaled_errors(completion.copy_responses[0])
    errors = errors.clip(-OUTLIER_CLIP, OUTLIER_CLIP)
    error_sds = errors.std() * completion.error_sds
    # The imputing model's width has the shape of the SD, and is rescaled to have its mean.
    width = estimates.width.mean(axis=(0, 1))
    sd_line = width * error_sds.mean() / (width @ rows.basis.Z.mean(axis=1))
    moves_in_sds = SKEWNESS_SD * (ndtri(rows.tau) ** 2 - 1) / 6
    return np.outer(moves_in_sds, sd_line)[None]


def spread_sampling_errors(completion: Completion, scaled_gamma: Array, variances: Array) -> Array:
    """Independent allowances (k, L, p) for having sampled groups whose spreads differ.

    A completed table retains any trend of the spreads in covariates that are constant within
    groups, since that is those covariates' effect on the quantiles. With random effects, part of
    the trend is due to which groups were sampled.

    `scaled_gamma` (L, p) is the part of gamma that a group's spread multiplies, and `variances` has
    the variance of each factor's log spreads.
    """
    rows = completion.rows
    errors = [np.empty((0, *scaled_gamma.shape))]
    for factor, variance in zip(completion.membership.with_spreads, variances, strict=True):
        if factor.absorbed:
            continue
        shares = factor.shares(rows.weights[0])
        axes = group_level_basis(factor, rows.basis.Z, shares)
        chance_trends = triangular_root(axes * shares).T @ axes * np.sqrt(variance)
        for trend in chance_trends:
            change = completion.to_gamma * trend[factor.codes] @ rows.basis.Z.T
            errors.append(scaled_gamma[None] @ change.T)
    return np.concatenate(errors)
