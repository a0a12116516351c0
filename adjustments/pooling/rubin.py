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

LEAST_SHARE = 0.25  # Of Rubin's variance, in any direction. It guards against Monte Carlo error.
BIAS_PER_GAP = 2.5  # Over the theory's, in simulations whose skew changes along a term.


class Estimates(NamedTuple):
    """Gamma under each imputation. Shapes (chain, M, L, p)."""

    fitted: Array
    steady: Array  # With the expected shift in place of the drawn one. Its mean is the same.
    modelled: Array  # The quantiles of the imputation's own model.

    @property
    def mean(self) -> Array:
        return self.steady.mean(axis=(0, 1))

    @property
    def gap(self) -> Array:
        """From the model's own quantiles to the estimate. Shape (L, p)."""
        return np.mean(self.fitted - self.modelled, axis=(0, 1))

    def bias(self, within: Array, terms: int) -> Array:
        """How far a wrong model may have drawn gamma toward itself. Shape (L, p).

        If a share m of the information is imputed, the estimate lies m of the way from the truth to
        the model, which is m / (1 - m) gaps. That share is measured on the first `terms` columns,
        beside the (N, L, p) draws `within` a table.
        """
        missing = self.blur(np.eye(terms, within.shape[2])) / within[..., :terms].var(axis=0)
        share = missing.mean(axis=1, keepdims=True).clip(0, 0.5)
        return -self.gap * BIAS_PER_GAP * share / (1 - share)

    def pooled(self, within: Array, imputation: Array, errors: Array) -> Array:
        """(N, L, p) draws given the effects, moved to allow for each one's `imputation`.

        Each of the (k, L, p) `errors` is a further, independent one.
        """
        fitted, modelled = _deviations(self.fitted), _deviations(self.modelled)
        draws = _deviations(within[None] + np.concatenate(self.fitted)[imputation])
        frame = Gaussian.of_draws(draws)
        half = frame.whiten(fitted - modelled).T @ frame.whiten(fitted) / len(fitted)
        left = matrix_power(np.eye(len(half)) - half - half.T, 1, low=LEAST_SHARE)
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
        return np.maximum(rubin - 2 * self.blur(to_beta), LEAST_SHARE * rubin)

    def blur(self, to_beta: Array) -> Array:
        """B - C, for each beta. Shape (L, p)."""
        fitted, modelled = (
            (part - part.mean(axis=(0, 1))) @ to_beta.T for part in (self.fitted, self.modelled)
        )
        return np.mean(fitted * (fitted - modelled), axis=(0, 1))


def _deviations(series: Array) -> Array:
    """From their mean. (chain, M, L, p) -> (chain M, L p)."""
    flat = series.reshape(-1, series[0, 0].size)
    return flat - flat.mean(axis=0)
