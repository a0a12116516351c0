"""The step from coefficients to fitted quantiles, which every prediction shares."""

from pymc_quantile.engine.arrays import Array


def fitted_quantiles(beta: Array, X: Array) -> Array:
    """The quantiles x'beta(tau), before any group effects, censoring or sorting.

    With L quantile levels and p terms, `beta` is one estimate (L, p) or d draws (d, L, p). `X` has
    the same n rows for every draw (n, p), or different rows for each (d, n, p). The result has
    shape (L, n) or (d, L, n).
    """
    return beta @ X.mT
