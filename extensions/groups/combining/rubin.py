"""Rubin's rule, less the surplus that it has for an estimate such as a quantile fit.

The rule adds the covariance B between imputations to that within one. That is exact only if the fit
to a completed table is the best there is, and the imputation's smooth model has a better one. The
surplus is 2 (B - C), where C is the covariance of the two over imputations. With groups of five
rows it would make standard errors up to half too large.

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

MIN_SHARE_OF_RUBIN_VARIANCE = (
    0.25  # Of Rubin's variance, in any direction. It guards against Monte Carlo error.
)
# Bias over gap, from simulations whose skew changes along a term: so many times the effects in a
# row, or the share of a level's information that is imputed, whichever gives less.
BIAS_PER_EFFECT, BIAS_PER_IMPUTED_SHARE = 7, 4


class ImputedEstimates(NamedTuple):
    """Gamma under each imputation. Shapes (chain, M, L, p)."""

    gap: Array  # (L, p): to the estimate, from a fit to new errors from the model
    width: Array  # (chain, M, p): the line w(x) of the completed errors' spread
    fitted: Array
    steady: Array  # With the expected shift in place of the drawn one. Its mean is the same.
    modelled: Array  # The quantiles of the imputation's own model.

    @property
    def mean(self) -> Array:
        return self.steady.mean(axis=(0, 1))

    @property
    def feedback(self) -> Array:
        """The posterior covariance of gamma with the width, by which a row's score moves it.

        A shift lies nearest to its group's narrow rows, which makes those seem narrower still.
        Where the errors are trends, that can double a difference in spread. Shape (L, p, p).
        """
        width = _deviations(self.width)
        found = _deviations(self.steady).T @ width / len(width)
        return found.reshape(*self.gap.shape, -1)

    def bias(self, within: Array, effects_per_row: float) -> Array:
        """How far a wrong model may have drawn gamma toward itself. Shape (L, p).

        The pull vanishes in large groups, and in a heavy tail, where the imputations hardly blur
        the (N, L, p) draws `within` a table.
        """
        share = np.mean(self.excess_variance(np.eye(within.shape[2])) / within.var(axis=0), axis=1)
        pull = np.minimum(
            BIAS_PER_EFFECT * effects_per_row, BIAS_PER_IMPUTED_SHARE * share.clip(0, 0.5)
        )
        return -self.gap * pull[:, None]

    def pooled(self, within: Array, imputation: Array, errors: Array) -> Array:
        """(N, L, p) draws given the effects, moved to allow for each one's `imputation`.

        Each of the (k, L, p) `errors` is a further, independent one.
        """
        fitted, modelled = _deviations(self.fitted), _deviations(self.modelled)
        draws = _deviations(within[None] + np.concatenate(self.fitted)[imputation])
        frame = Gaussian.of_draws(draws)
        half = frame.whiten(fitted - modelled).T @ frame.whiten(fitted) / len(fitted)
        left = matrix_power(np.eye(len(half)) - half - half.T, 1, low=MIN_SHARE_OF_RUBIN_VARIANCE)
        off = frame.whiten(errors.reshape(len(errors), -1))
        mapped = frame.whiten(draws) @ matrix_power(left + off.T @ off, 0.5)
        return self.mean + (mapped @ frame.scale.T).reshape(within.shape)

    def diagnostics(self, to_beta: Array, variance: Array) -> tuple[Array, Array]:
        """The ESS and R-hat (L p,) of the estimate of beta, whose posterior has this variance.

        The ESS is how many independent draws of that posterior would give as precise a mean.
        """
        steady = (self.steady @ to_beta.T).reshape(*self.steady.shape[:2], -1)
        error = steady.var(axis=(0, 1), ddof=1) / ess_and_r_hat(steady)[0]
        halves = np.concatenate([half.mean(axis=1) for half in np.array_split(steady, 2, axis=1)])
        with np.errstate(divide="ignore"):
            ess = variance.ravel() / error
        return ess, np.sqrt(1 + halves.var(axis=0, ddof=1) / variance.ravel())

    def rough_variance(self, to_beta: Array, within: Array) -> Array:
        """What `pooled` will give each beta, from about its variance `within` a table. (L, p)."""
        rubin = within + (self.fitted @ to_beta.T).var(axis=(0, 1))
        return np.maximum(
            rubin - 2 * self.excess_variance(to_beta), MIN_SHARE_OF_RUBIN_VARIANCE * rubin
        )

    def excess_variance(self, to_beta: Array) -> Array:
        """B - C, for each beta. Shape (L, p)."""
        fitted, modelled = (
            (part - part.mean(axis=(0, 1))) @ to_beta.T for part in (self.fitted, self.modelled)
        )
        return np.mean(fitted * (fitted - modelled), axis=(0, 1))


def bounded(bias: Array, within: Array) -> Array:
    """The bias (L, p), cut at each level to one SD of the (N, L, p) draws `within` a table.

    On real tables much of a gap is no bias, but a slope that differs between groups.
    """
    frames = map(Gaussian.of_draws, np.moveaxis(within, 1, 0))
    sizes = [np.linalg.norm(f.whiten(f.mean + b[None])) for f, b in zip(frames, bias, strict=True)]
    return bias / np.maximum(sizes, 1)[:, None]


def _deviations(series: Array) -> Array:
    """From their mean. (chain, M, L, p) -> (chain M, L p)."""
    flat = series.reshape(-1, series[0, 0].size)
    return flat - flat.mean(axis=0)
