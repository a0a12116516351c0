"""Rubin's rules for combining imputations, less the surplus variance that they give a quantile fit.

Group effects are imputed from a model of the response's whole distribution. Each imputation leaves
a *completed* table, the rows less their effects, to which the quantile regression is fitted.

Rubin's variance is W + B, where W is the covariance within one completed table and B is that of the
estimates between imputations. It is exact only if the fit to a completed table is the most
efficient there is, but the imputing model's quantiles are more efficient. The surplus is 2 (B - C),
where C is the covariance of those two estimates over the imputations (Xie and Meng, 2017). With
groups of five rows, it would make standard errors up to 50% too large.

Gamma means the p coefficients in an orthonormal basis of the design, and `to_beta` takes them to
the user's coefficients. There are L quantile levels, M imputations in a chain, and N draws.

References
----------
Xie and Meng (2017). Dissecting multiple imputation from a multi-phase inference perspective.
Statistica Sinica 27.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import Gaussian, matrix_power
from pymc_quantile.engine.mixing import ess_and_r_hat

# The estimate of the surplus has Monte Carlo error. So in every direction, at least this share of
# Rubin's variance remains.
MIN_SHARE_OF_RUBIN_VARIANCE = 0.25
# A wrong imputing model biases the fit by a multiple of the gap between the two. That multiple is
# the smaller of two products, whose constants come from simulations in which a covariate changes
# the errors' shape.
BIAS_PER_EFFECT = 5  # This multiplies the number of effects for each row.
BIAS_PER_IMPUTED_SHARE = 4  # This multiplies the share of a level's information that is imputed.
# Three normals follow a change of shape only so far, and may miss it in details that leave no gap.
# So the same multiple applies to this share of what the change adds to the model's quantiles.
MISSED_SHARE_OF_SHAPE = 0.2


class ImputedEstimates(NamedTuple):
    """The estimates of gamma under each imputation of the group effects."""

    # (L, p): the mean fit to the completed tables, less the mean fit to tables whose errors were
    # simulated from the imputing model. It is near zero if that model is right.
    gap: Array
    of_shape: Array  # (L, p): what the errors' change of shape adds to that model's quantiles
    width: Array  # (chain, M, p): the gamma of w(x), the line that scales the completed errors
    fitted: Array  # (chain, M, L, p): the quantile fit to each completed table
    # (chain, M, L, p): that fit, with the effects' conditional mean in place of their draw where
    # they shift it linearly. It has the same expectation, and less Monte Carlo error.
    steady: Array
    modelled: Array  # (chain, M, L, p): the quantiles that the imputing model itself implies

    @property
    def mean(self) -> Array:
        """The combined estimate of gamma. Shape (L, p)."""
        return self.steady.mean(axis=(0, 1))

    @property
    def feedback(self) -> Array:
        """The posterior covariance (L, p, p) of gamma with the coefficients of the width w(x).

        A row that pulls on the width moves gamma by this covariance times its score. It matters
        because a group's shift lies nearest to the group's narrow rows, which makes those seem
        narrower still. Where errors drift over time, that can double a difference in spread.
        """
        width = _deviations(self.width)
        covariance = _deviations(self.steady).T @ width / len(width)
        return covariance.reshape(*self.gap.shape, -1)

    def biases(self, within: Array, effects_per_row: float) -> Array:
        """Two ways (2, L, p) in which a wrong imputing model may have moved gamma.

        Neither shrinks as groups are added, just as the bias itself does not.

        `within` (N, L, p) has posterior draws given the effects. The bias vanishes in large groups,
        and also in a heavy tail, where the imputations add little to the variance of those draws.
        """
        excess = self.excess_variance(np.eye(within.shape[2]))
        imputed_share = np.mean(excess / within.var(axis=0), axis=1).clip(0, 0.5)
        multiple = np.minimum(
            BIAS_PER_EFFECT * effects_per_row, BIAS_PER_IMPUTED_SHARE * imputed_share
        )
        return np.array([self.gap, MISSED_SHARE_OF_SHAPE * self.of_shape]) * multiple[:, None]

    def combined(self, within: Array, imputation: Array, errors: Array) -> Array:
        """Draws (N, L, p) of gamma, with the covariance `W + B - 2 (B - C)` and further errors.

        `within` (N, L, p) has posterior draws given the effects, and `imputation` (N,) pairs each
        with an imputation. Each of the `errors` (k, L, p) is one standard deviation of a further,
        independent error, whose outer product is added to the covariance.
        """
        fitted = _deviations(self.fitted)
        modelled = _deviations(self.modelled)
        draws = _deviations(within[None] + np.concatenate(self.fitted)[imputation])

        # The rest is in coordinates where Rubin's covariance, W + B, is the identity.
        rubin = Gaussian.of_draws(draws)
        excess = rubin.whiten(fitted - modelled).T @ rubin.whiten(fitted) / len(fitted)
        less_surplus = np.eye(len(excess)) - excess - excess.T
        covariance = matrix_power(less_surplus, 1, low=MIN_SHARE_OF_RUBIN_VARIANCE)
        allowances = rubin.whiten(errors.reshape(len(errors), -1))
        rescaled = rubin.whiten(draws) @ matrix_power(covariance + allowances.T @ allowances, 0.5)
        return self.mean + (rescaled @ rubin.scale.T).reshape(within.shape)

    def diagnostics(self, to_beta: Array, variance: Array) -> tuple[Array, Array]:
        """The effective sample size and R-hat of each coefficient, flattened over the levels.

        Both are relative to the combined posterior, which has this `variance`. The effective sample
        size is how many independent draws from it would give a mean as precise as the imputations'.
        """
        steady = (self.steady @ to_beta.T).reshape(*self.steady.shape[:2], -1)
        chain_ess, _ = ess_and_r_hat(steady)
        variance_of_mean = steady.var(axis=(0, 1), ddof=1) / chain_ess
        with np.errstate(divide="ignore"):
            ess = variance.ravel() / variance_of_mean
        halves = np.array_split(steady, 2, axis=1)
        half_means = np.concatenate([half.mean(axis=1) for half in halves])
        r_hat = np.sqrt(1 + half_means.var(axis=0, ddof=1) / variance.ravel())
        return ess, r_hat

    def rough_variance(self, to_beta: Array, within: Array) -> Array:
        """Roughly each coefficient's combined variance (L, p), from its variance within a table."""
        rubin = within + (self.fitted @ to_beta.T).var(axis=(0, 1))
        less_surplus = rubin - 2 * self.excess_variance(to_beta)
        return np.maximum(less_surplus, MIN_SHARE_OF_RUBIN_VARIANCE * rubin)

    def excess_variance(self, to_beta: Array) -> Array:
        """B - C for each coefficient, which is half of Rubin's surplus. Shape (L, p)."""
        fitted = (self.fitted - self.fitted.mean(axis=(0, 1))) @ to_beta.T
        modelled = (self.modelled - self.modelled.mean(axis=(0, 1))) @ to_beta.T
        return np.mean(fitted * (fitted - modelled), axis=(0, 1))


def _deviations(series: Array) -> Array:
    """The deviations of a series (chain, M, ...) from its mean, with one flat row for each draw."""
    flat = series.reshape(-1, series[0, 0].size)
    return flat - flat.mean(axis=0)
