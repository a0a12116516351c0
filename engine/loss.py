"""The check loss, and measures of size that one wild value cannot set."""

from typing import Any

import numpy as np

from pymc_quantile.engine.arrays import Array, one_in_every, weighted_quantile

RESIDUAL_CAP = 20  # In median sizes. Normal errors never reach it, so it binds on outliers only.
SIZE_SAMPLE = 4096  # Values enough to tell an order of magnitude.


def psi(residual: Any, tau: Any, jump: Any = 1) -> Any:
    """psi(r) = tau - 1{r < 0}, for arrays or tensors. At zero it falls by one, or by `jump`."""
    return tau - jump * (residual < 0)


def check_loss(residual: Any, tau: Any, jump: Any = 1) -> Any:
    """rho(r) = r psi(r) of Koenker and Bassett (1978), for arrays or tensors."""
    return residual * psi(residual, tau, jump)


def typical_size(values: Array) -> float:
    """Roughly the median nonzero magnitude; zero if every value is."""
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
    """The mean check loss at the median (Yang, Wang and He, Remark 1), with outliers capped."""
    cap = residual_cap(residual, weights)
    return float(np.minimum(np.abs(residual), cap) @ weights / weights.sum() / 2)


def residual_cap(residual: Array, weights: Array) -> float:
    """A multiple of the median size of the residuals that are not zero."""
    at_zero = weights[residual == 0].sum() / weights.sum()
    return RESIDUAL_CAP * weighted_quantile(np.abs(residual), weights, (1 + at_zero) / 2)


def _median(values: Array) -> float:
    """`np.median`, which is slow to start, for the many calls on short arrays."""
    ordered = np.sort(values)
    return float(ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


def thinned(values: Array) -> Array:
    """Some of the values, or of a matrix's rows: enough to tell their size."""
    step = 1 + values.size // SIZE_SAMPLE
    return values if step == 1 else values[one_in_every(step, len(values))]
