"""A tail's quantiles against their rarity, over the extremes that were seen."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pymc_quantile.engine.arrays import Array, positive_number
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.fit_parts import FitParts
from pymc_quantile.plots.canvas import BLUE, band, finish, panels
from pymc_quantile.prediction.predictor import Predictor
from pymc_quantile.prediction.quantiles import fitted_quantiles

if TYPE_CHECKING:
    from matplotlib.figure import Figure

POINTS, FARTHER = 60, 10  # The curve goes so many times beyond the rows, or to the fitted levels.


def plot_return_levels(
    fit: FitParts, data: Any, prob: float, period: float, scale: str, ax: Any
) -> Figure:
    """The figure of `Fit.plot_return_levels`, whose docstring describes the arguments."""
    predictor = fit.predictor(scale)
    period = positive_number(period, "period")
    if predictor.excess is None:
        raise ValueError(f"Return levels need a Tail fit, and this is {fit.report.title}.")
    x = None
    if data is not None:
        X = predictor.checked_rows(data, latent=False).X
        if len(X) != 1 or np.isnan(X).any():
            raise ValueError("This plot is for one row, which the fit can predict.")
        x = X[0]
    rows = fit.rows.required("This plot").equations
    return _return_levels(predictor, rows, x, ndtr(-fit.layout.critical(prob)), period, ax)


def _return_levels(
    predictor: Predictor, rows: Equations, x: Array | None, chance: float, period: float, ax: Any
) -> Figure:
    """Draw the return levels at the terms `x` (p,), or else at the mean of the terms."""
    excess, scale, X, weights = predictor.excess, predictor.scale, rows.basis.X, rows.weights[0]
    assert excess is not None
    title = (
        None
        if rows.basis.constant.all()
        else "At this row"
        if x is not None
        else "At the mean of the terms"
    )
    x = excess.mean_row if x is None else x
    tau, share = predictor.layout.tau, min(excess.level, 1 - excess.level)
    rarest = min(np.minimum(tau, 1 - tau).min(), 1 / (FARTHER * rows.frequency.sum()))
    beyond = np.geomspace(share, rarest, POINTS)
    levels = 1 - beyond if excess.side > 0 else beyond
    lower, upper = excess.bounds(x[None], levels, chance)[:, 0]
    estimate = fitted_quantiles(excess.estimate(levels), x[None])[:, 0]
    curve = {"estimate": estimate, "lower": lower, "upper": upper}
    if predictor.withheld:
        withheld = predictor.withheld.at_levels(tau, levels).at_rows(x[None])
        curve = withheld.flat().applied(curve)
    found = pd.DataFrame({name: scale.shown(values) for name, values in curve.items()})
    if scale.falls:
        found = found.rename(columns={"lower": "upper", "upper": "lower"})

    # Each excess is moved to these terms, by its own threshold and scale.
    threshold, size = excess.threshold.mean(axis=0), excess.scale.mean(axis=0)
    standard = excess.side * (rows.y - X @ threshold) / (X @ size)
    order = np.argsort(-standard)[: np.count_nonzero(standard > 0)]
    rarity = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    seen = scale.shown(x @ threshold + excess.side * standard[order] * (x @ size))

    (axis,) = panels(1, ax, (6.0, 4.0))
    line = band(axis, 1 / (beyond * period), found, BLUE, True, "")
    (points,) = axis.plot(1 / (rarity * period), seen, "o", color="0.25", markersize=3, alpha=0.7)
    axis.set_xscale("log")
    axis.xaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    unit = "rows" if period == 1 else f"periods of {period:g} rows"
    legend = {
        "Fit, with its interval": line,
        "Observed" + ", moved to those terms" * bool(title): points,
    }
    finish(axis, f"Return period, in {unit}", predictor.response_name, title, legend)
    return axis.figure
