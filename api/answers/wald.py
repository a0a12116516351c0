"""The Wald test that slopes are the same at every level."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.results.layout import Layout


def equal_slopes(beta: Gaussian, layout: Layout, forms: Array, declared: bool) -> pd.Series:
    """For these linear forms (q, p) of each level's coefficients.

    Clusters that were `declared` give Hotelling's distribution. Those that group effects bring only
    add to the model's covariance, which has full rank, so they give an F.
    """
    if len(layout.tau) < 2 or not len(forms):
        raise ValueError("Testing equal slopes needs two or more levels, and a slope to test.")
    steps = np.diff(np.eye(len(layout.tau)), axis=0)
    differences = np.kron(steps, forms)
    # Where beta is a curve with few parameters, some differences repeat others or are zero.
    unit = np.abs(differences) @ np.linalg.norm(beta.scale, axis=1)
    differences /= unit[:, None]
    axes, sd, _ = np.linalg.svd(differences @ beta.scale, full_matrices=False)
    df = np.count_nonzero(sd > 1e-8)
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
