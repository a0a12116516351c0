"""The step from coefficients to the quantiles of rows, which every prediction shares."""

from pymc_quantile.engine.arrays import Array


def fitted_quantiles(beta: Array, X: Array) -> Array:
    """The quantiles x'beta(tau), before any group effects, censoring or sorting.

    `beta` is one estimate (L, p) or a stack of draws (d, L, p). `X` has the same rows for every
    draw (n, p), or rows for each (d, n, p). The result has shape (L, n) or (d, L, n).
    """
    return beta @ X.mT
