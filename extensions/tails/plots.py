"""The return level plot of a `Tail` fit, which shows the fitted tail over the observed extremes.

A return level is the value that is passed once in a given number of rows, on average. That number
is its return period, and is one over the chance of passing it.

`Tail` fits a generalised Pareto distribution to the *excesses*, the amounts by which responses pass
a threshold. `predictor.excess` holds the draws of both, and `predictor.scale` undoes any transform
of the response.
"""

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

# The curve is drawn through this many points, which are evenly spaced in the log of the period.
CURVE_POINTS = 60
# The curve reaches a period of this many times the number of observations, or else the most
# extreme fitted level if that is farther.
PERIOD_OVER_ROWS = 10


def plot_return_levels(
    fit: FitParts, data: Any, prob: float, period: float, scale: str, ax: Any
) -> Figure:
    """Draw the figure of `Fit.plot_return_levels`, which documents the arguments."""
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
    chance = ndtr(-fit.layout.critical(prob))
    return _draw_return_levels(predictor, rows, x, chance, period, ax)


def _draw_return_levels(
    predictor: Predictor, rows: Equations, x: Array | None, chance: float, period: float, ax: Any
) -> Figure:
    """Draw the return levels for the row `x` of a design, or for the mean row if `x` is None.

    Each end of the band leaves `chance` outside. Return periods are in units of `period` rows.
    """
    assert predictor.excess is not None
    if rows.basis.constant.all():
        title = None
    elif x is None:
        title = "At the mean of the terms"
    else:
        title = "At this row"
    x = predictor.excess.mean_row if x is None else x
    fitted_shares, curve = _fitted_curve(predictor, rows, x, chance)
    observed_shares, observed = _observed_extremes(predictor, rows, x)

    (axis,) = panels(1, ax, (6.0, 4.0))
    line = band(axis, 1 / (fitted_shares * period), curve, BLUE, True, "")
    style = {"color": "0.25", "markersize": 3, "alpha": 0.7}
    (points,) = axis.plot(1 / (observed_shares * period), observed, "o", **style)
    axis.set_xscale("log")
    axis.xaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    unit = "rows" if period == 1 else f"periods of {period:g} rows"
    points_label = "Observed, moved to those terms" if title else "Observed"
    legend = {"Fit, with its interval": line, points_label: points}
    finish(axis, f"Return period, in {unit}", predictor.response_name, title, legend)
    return axis.figure


def _fitted_curve(
    predictor: Predictor, rows: Equations, x: Array, chance: float
) -> tuple[Array, pd.DataFrame]:
    """A grid of tail probabilities, and the row `x`'s quantiles there, with their intervals."""
    excess = predictor.excess
    assert excess is not None
    tau = predictor.layout.tau
    largest_share = min(excess.level, 1 - excess.level)
    least_share = min(np.minimum(tau, 1 - tau).min(), 1 / (PERIOD_OVER_ROWS * rows.frequency.sum()))
    shares = np.geomspace(largest_share, least_share, CURVE_POINTS)
    levels = 1 - shares if excess.side > 0 else shares

    lower, upper = excess.bounds(x[None], levels, chance)[:, 0]
    estimate = fitted_quantiles(excess.estimate(levels), x[None])[:, 0]
    columns = {"estimate": estimate, "lower": lower, "upper": upper}
    if predictor.withheld:
        withheld = predictor.withheld.at_levels(tau, levels).at_rows(x[None])
        columns = withheld.flat().applied(columns)
    scale = predictor.scale
    curve = pd.DataFrame({name: scale.shown(values) for name, values in columns.items()})
    if (
        scale.is_decreasing
    ):  # Undoing a falling transform of the response swaps the interval's ends.
        curve = curve.rename(columns={"lower": "upper", "upper": "lower"})
    return shares, curve


def _observed_extremes(predictor: Predictor, rows: Equations, x: Array) -> tuple[Array, Array]:
    """The empirical tail probability and the value of each response that passes its threshold.

    Each excess is standardised by its own row's threshold and Pareto scale, and then given those
    of the row `x`, so that all of them can be compared with one curve.
    """
    excess = predictor.excess
    assert excess is not None
    X = rows.basis.X
    weights = rows.weights[0]
    threshold = excess.threshold.mean(axis=0)
    pareto_scale = excess.scale.mean(axis=0)
    standardised = excess.side * (rows.y - X @ threshold) / (X @ pareto_scale)
    largest_first = np.argsort(-standardised)[: np.count_nonzero(standardised > 0)]
    shares = (np.cumsum(weights[largest_first]) - weights[largest_first] / 2) / weights.sum()
    values = x @ threshold + excess.side * standardised[largest_first] * (x @ pareto_scale)
    return shares, predictor.scale.shown(values)
