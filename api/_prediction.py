"""Conditional quantiles at given rows, and how well they predict."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pymc_quantile.models.alerts import warn
from pymc_quantile.models.arrays import Array, weighted_quantile
from pymc_quantile.models.design import NewRows
from pymc_quantile.models.gaussian import Gaussian
from pymc_quantile.models.loss import check_loss


def predict(
    rows: NewRows, beta: Gaussian, tau: Array, critical: float, monotone: bool
) -> pd.DataFrame:
    """The table of `Fit.predict`. Intervals are `critical` standard errors each way."""
    frames = beta.marginals(len(tau))
    fitted = np.column_stack([rows.X @ frame.mean for frame in frames])
    se = np.column_stack([np.linalg.norm(rows.X @ frame.scale, axis=1) for frame in frames])
    limits = rows.lower[:, None], rows.upper[:, None]
    estimate, lower, upper = ((fitted + k * critical * se).clip(*limits) for k in (0, -1, 1))
    if not np.isinf(limits).all():
        se = _clipped_sd(fitted, se, *limits)

    crossed = np.count_nonzero((np.diff(estimate) < 0).any(axis=1))
    if monotone:  # Sorted bounds still bracket the sorted estimates, and cover no less often.
        se = np.take_along_axis(se, np.argsort(estimate, kind="stable"), axis=1)
        estimate, lower, upper = np.sort([estimate, lower, upper])
    elif crossed:
        warn(f"The levels cross in {crossed} of {len(fitted)} rows. monotone=True sorts them.")
    columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
    index = pd.MultiIndex.from_product([rows.index.to_flat_index(), tau], names=["row", "tau"])
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def _clipped_sd(mean: Array, sd: Array, lower: Array, upper: Array) -> Array:
    """The SD of a normal variable that is clipped to [lower, upper]."""
    with np.errstate(divide="ignore", invalid="ignore"):
        a, b = (((limit - mean) / sd).clip(-30, 30) for limit in (lower, upper))
    below, above = ndtr(a), ndtr(-b)
    at_a, at_b = (np.exp(-t * t / 2) / np.sqrt(2 * np.pi) for t in (a, b))
    first = a * below + b * above + at_a - at_b
    second = a * a * below + b * b * above + (1 - below - above) + a * at_a - b * at_b
    return np.where(sd == 0, 0, sd * np.sqrt((second - first**2).clip(0)))


def evaluate(rows: NewRows, y: Array, weights: Array, beta: Array, tau: Array) -> pd.DataFrame:
    """The table of `Fit.evaluate`, for the flattened coefficients `beta`."""
    fitted = (beta.reshape(len(tau), -1) @ rows.X.T).clip(rows.lower, rows.upper)
    used = ~np.isnan(fitted[0] + y) & (weights > 0)
    if not used.any():
        raise ValueError("The data has no complete rows to evaluate.")
    fitted, y, weights = fitted[:, used], y[used], weights[used] / weights[used].sum()

    plain = np.array([[weighted_quantile(y, weights, level)] for level in tau])
    pinball, baseline = (check_loss(y - guess, tau[:, None]) @ weights for guess in (fitted, plain))
    columns = {
        "pinball": pinball,
        "coverage": (y <= fitted) @ weights,
        "pseudo_r2": 1 - pinball / np.where(baseline > 0, baseline, np.nan),
    }
    return pd.DataFrame(columns, pd.Index(tau, name="tau"))
