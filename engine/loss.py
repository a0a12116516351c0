"""The check loss of quantile regression, and measures of scale that are robust to outliers."""

from typing import Any

import numpy as np

from pymc_quantile.engine.arrays import Array, one_in_every, weighted_quantile

# A residual counts as at most this multiple of the median absolute residual. Normal errors never
# reach that, so the cap affects outliers only.
RESIDUAL_CAP = 20
# This many values are enough to tell an order of magnitude.
SCALE_SAMPLE_SIZE = 4096


def psi(residual: Any, tau: Any, jump: Any = 1) -> Any:
    """The slope of the check loss, psi(r) = tau - jump 1{r < 0}, for arrays or tensors.

    `jump` is the change in that slope at zero, which is one in ordinary quantile regression.
    """
    return tau - jump * (residual < 0)


def check_loss(residual: Any, tau: Any, jump: Any = 1) -> Any:
    """The check loss rho(r) = r psi(r) of Koenker and Bassett (1978), for arrays or tensors."""
    return residual * psi(residual, tau, jump)


def typical_size(values: Array) -> float:
    """Roughly the median absolute value among the nonzero values, or zero if there are none."""
    sample = thinned(values)
    sizes = np.abs(sample[sample != 0] if sample.any() else values[values != 0])
    return _median(sizes) if sizes.size else 0.0


def spread(y: Array) -> float:
    """Roughly the median distance from the median, among values that differ from it."""
    sample = thinned(y)
    centre = _median(sample)
    return typical_size(sample - centre) or typical_size(y - centre)


def rounding_error(y: Array) -> float:
    """The size below which a residual of `y` counts as zero."""
    return 1e-10 * spread(y) + 1e-14 * typical_size(y)


def capped_median_loss(residual: Array, weights: Array) -> float:
    """The weighted mean check loss of a median regression's residuals, with outliers capped.

    This is the default scale of the asymmetric Laplace likelihood (Yang, Wang and He, Remark 1).
    """
    cap = residual_cap(residual, weights)
    return float(np.minimum(np.abs(residual), cap) @ weights / weights.sum() / 2)


def residual_cap(residual: Array, weights: Array) -> float:
    """The size at which residuals are capped: a multiple of the median size of the nonzero ones."""
    share_at_zero = weights[residual == 0].sum() / weights.sum()
    return RESIDUAL_CAP * weighted_quantile(np.abs(residual), weights, (1 + share_at_zero) / 2)


def thinned(values: Array) -> Array:
    """A repeatable sample of some values, or of a matrix's rows, that is enough to tell a scale."""
    step = 1 + values.size // SCALE_SAMPLE_SIZE
    return values if step == 1 else values[one_in_every(step, len(values))]


def _median(values: Array) -> float:
    """The median, without the overhead of `np.median`, which adds up over many short arrays."""
    ordered = np.sort(values)
    return float(ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2
