"""The Wald test that slopes are the same at every level."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri, fdtrc

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.inference import percentiles
from pymc_quantile.inference.layout import Layout

MOST_DIFFERENCES = 2000
NO_DIFFERENCE = 1e-8  # In the slopes' own standard errors. The model makes a smaller one zero.
DIGITS_LOST = 1e-13  # The relative rounding error of a coefficient's draws.


def equal_slopes(beta: Gaussian, layout: Layout, forms: Array, declared: bool) -> pd.Series:
    """For these linear forms (q, p) of each level's coefficients.

    Clusters that were `declared` give Hotelling's distribution. Those that group effects bring only
    add to the model's covariance, which has full rank, so they give an F.
    """
    _require_slopes(len(layout.tau), len(forms))
    levels = len(layout.tau)
    forms, rounding = _uncorrelated(forms, beta, levels)
    differences = np.kron(np.diff(np.eye(levels), axis=0), forms)
    # Where beta is a curve with few parameters, some differences repeat others or are zero.
    axes, sd, _ = np.linalg.svd(differences @ beta.scale, full_matrices=False)
    df = np.count_nonzero(sd > max(NO_DIFFERENCE, rounding))
    if not df:
        raise ValueError("The model makes these slopes equal, so there is nothing to test.")
    spare = layout.df - (df - 1) * declared
    if spare < 1:
        raise ValueError(
            f"The clusters or periods are too few to test {df} differences at once: they give "
            f"{layout.df} degrees of freedom."
        )

    statistic = float(np.sum((differences @ beta.mean @ axes[:, :df] / sd[:df]) ** 2))
    p_value = chdtrc(df, statistic)
    if np.isfinite(layout.df):
        p_value = fdtrc(df, spare, statistic * spare / (layout.df * df))
    return pd.Series({"statistic": statistic, "df": df, "p_value": p_value})


def _uncorrelated(forms: Array, beta: Gaussian, levels: int) -> tuple[Array, float]:
    """Forms with the same span, whose errors over all levels are uncorrelated and of unit size.

    Beside a column with a large mean, two slopes can be so correlated that their difference would
    pass for rounding error. The second result bounds the rounding error that the new forms do have.
    """
    errors = np.hstack([forms @ rows for rows in np.split(beta.scale, levels)])
    unit = np.linalg.norm(errors, axis=1, keepdims=True).clip(1e-300)
    axes, sizes, _ = np.linalg.svd(errors / unit, full_matrices=False)
    distinct = sizes > 100 * DIGITS_LOST
    whitener = (axes[:, distinct] / sizes[distinct]).T
    return whitener @ (forms / unit), DIGITS_LOST / sizes[distinct].min(initial=1)


def equal_resampled_slopes(draws: Array) -> pd.Series:
    """For resampled slopes (N, L, q), whose covariance is singular wherever they stick to a value.

    It judges the clearest difference between two levels. `statistic` is the chi-square that has the
    same p-value.
    """
    _, levels, count = draws.shape
    _require_slopes(levels, count)
    unit = np.eye(levels)
    pairs = np.array([unit[b] - unit[a] for a, b in combinations(range(levels), 2)])
    pairs = pairs[:: 1 + len(pairs) * count // MOST_DIFFERENCES]
    differences = percentiles.combined(draws.reshape(len(draws), -1), np.kron(pairs, np.eye(count)))
    p_value, df = (
        percentiles.joint_test(differences, "zero", np.inf)["p_value"],
        (levels - 1) * count,
    )
    return pd.Series({"statistic": chdtri(df, p_value), "df": df, "p_value": p_value})


def _require_slopes(levels: int, count: int) -> None:
    if levels < 2 or not count:
        raise ValueError("Testing equal slopes needs two or more levels, and a slope to test.")
