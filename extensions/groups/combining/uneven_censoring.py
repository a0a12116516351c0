"""An allowance for the bias of a slope that differs between groups, where censoring follows it.

A ceiling hides the late years of a panel whose wages rise, and above all in the workers whose wages
rise fastest. The model that imputes those wages gives every worker the same slope. If the slopes
really differ, the estimate of the trend is biased, by an amount that more groups do not reduce.

Let u be the standardised combination of the covariates that best predicts censoring within groups.
In real panels the bias is about the product of two things: the mean of u in the uncensored rows,
and the SD of the groups' slopes on u. Its sign varies, so the intervals are widened by it.

A *completed* table is the rows less one imputation of their effects, with its censored responses
drawn. Gamma means the p coefficients in an orthonormal basis Z of the design, for n rows and L
quantile levels. A *factor* is one way to group the rows.
"""

import numpy as np
from scipy.special import ndtri

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import denoised
from pymc_quantile.extensions.groups.combining.completion import Completion
from pymc_quantile.extensions.groups.membership import Members

SLOPE_NOISE_MULTIPLE = 2  # The slopes' variance counts as zero within this many standard errors.
OUTLIER_CLIP = 2.5  # Errors are clipped at this many SDs, so that no outlier passes for a slope.
# A direction of the design counts as constant within groups if under this share of its SD is there.
MIN_WITHIN_SHARE = 0.05


def uneven_censoring_errors(completion: Completion) -> Array:
    """One SD (k, L, p) of each independent way in which the censoring may have biased gamma.

    The bias has two parts. One moves the slope alike at all levels, and the other in proportion to
    each level's normal quantile. The result is empty unless the groups' slopes clearly differ.
    """
    rows = completion.rows
    no_errors = np.empty((0, *rows.shape))
    is_censored = completion.directions != 0
    if not is_censored.any():
        return no_errors

    direction, u = _predictor_of_censoring(completion, is_censored)
    if not u.std():
        return no_errors
    direction /= u.std()
    u /= u.std()

    errors = np.array([completion.scaled_errors(y) for y in completion.copy_responses])
    errors = errors.clip(-OUTLIER_CLIP, OUTLIER_CLIP)
    errors -= errors.mean(axis=1, keepdims=True) + np.outer(errors @ u / len(u), u)
    slope_variance = sum(
        _variance_of_slopes(factor, u, errors) for factor in completion.membership.with_spreads
    )
    if not slope_variance:
        return no_errors
    imbalance = abs(u[~is_censored].mean())
    bias = imbalance * np.sqrt(slope_variance) * completion.error_sds.mean()
    by_level = np.array([np.ones(len(rows.tau)), ndtri(rows.tau)])
    return bias * by_level[..., None] * direction


def _predictor_of_censoring(completion: Completion, is_censored: Array) -> tuple[Array, Array]:
    """The least squares regression of `is_censored` (n,) on the design, within the groups.

    Returns its coefficients (p,) and its fitted values (n,), which are u before it is standardised.
    Both are zero if no covariate varies within groups.
    """
    within = completion.rows.basis.Z.copy()
    for factor in completion.membership.with_spreads:
        for column in within:
            column -= (factor.totals(column) / factor.totals().clip(1))[factor.codes]
    variances, axes = np.linalg.eigh(within @ within.T)
    varies = variances > MIN_WITHIN_SHARE**2
    on_axes = axes[:, varies].T @ (within @ is_censored) / variances[varies]
    coefficients = axes[:, varies] @ on_axes
    return coefficients, coefficients @ within


def _variance_of_slopes(factor: Members, u: Array, errors: Array) -> float:
    """The variance of the groups' slopes on u (n,), in the errors (C, n) of C completed tables.

    It is estimated from the products of `u * error` over the pairs of rows in one group, and then
    shrunk toward zero by its own standard error.
    """

    def sums_over_pairs(values: Array) -> Array:
        return factor.totals(values) ** 2 - factor.totals(values**2)

    products = np.mean([sums_over_pairs(u * of_table) for of_table in errors], axis=0)
    noise = SLOPE_NOISE_MULTIPLE * np.sqrt(len(products)) * products.std()
    clear_sum = float(denoised(products.sum(), noise))
    return clear_sum / sums_over_pairs(u**2).sum() if clear_sum else 0.0
