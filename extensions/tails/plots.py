"""The return level plot of a `Tail` fit, which shows the fitted tail over the observed extremes.

A return level is the value that is passed once in a given number of rows, on average. That number
is its return period, and is one over the chance of passing it.

`Tail` fits a generalised Pareto distribution to the *excesses*, the amounts by which responses pass
a threshold. `predictor.excess` holds the draws of both, and `predictor.scale` undoes any transform
of the response.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pymc_quantile.engine.arrays import Array, positive_number
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.warning import warn
from pymc_quantile.extensions.populations.questions import counterfactual_of_tail
from pymc_quantile.fit_parts import FitParts
from pymc_quantile.plots.canvas import BLUE, band, finish, panels
from pymc_quantile.prediction.predictor import Predictor
from pymc_quantile.prediction.quantiles import fitted_quantiles

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The curve is drawn through this many points, which are evenly spaced in the log of the period.
CURVE_POINTS = 40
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
    rows = fit.rows.required("This plot").equations
    shares = _tail_shares(predictor, rows)
    levels = 1 - shares if predictor.excess.side > 0 else shares
    frame = None if data is None else table.as_frame(data)

    title: str | None
    if frame is not None and len(frame) > 1:
        title = f"Over these {len(frame):,} rows together"
        points_label = "Observed in the fitted rows"
        curve = _curve_of_population(fit, frame, levels, prob, scale)
        observed_shares, observed = _largest_responses(predictor, rows)
    else:
        title = "At the mean of the terms" if frame is None else "At this row"
        points_label = "Observed, moved to those terms"
        row = _mean_row(predictor, rows) if frame is None else _one_row(predictor, frame)
        curve = _curve_of_row(predictor, row, levels, ndtr(-fit.layout.critical(prob)))
        observed_shares, observed = _observed_extremes(predictor, rows, row)
    if rows.basis.constant.all() and rows.offset is None:
        title = None
        points_label = "Observed"

    (axis,) = panels(1, ax, (6.0, 4.0))
    line = band(axis, 1 / (shares * period), curve, BLUE, True, "")
    style = {"color": "0.25", "markersize": 3, "alpha": 0.7}
    (points,) = axis.plot(1 / (observed_shares * period), observed, "o", **style)
    axis.set_xscale("log")
    axis.xaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    unit = "rows" if period == 1 else f"periods of {period:g} rows"
    legend = {"Fit, with its interval": line, points_label: points}
    finish(axis, f"Return period, in {unit}", predictor.response_name, title, legend)
    return axis.figure


class Row(NamedTuple):
    """The one row at which return levels are drawn."""

    x: Array  # (p,): its design.
    offset: float


def _mean_row(predictor: Predictor, rows: Equations) -> Row:
    """The mean of the fitted rows' terms, and of any offset."""
    assert predictor.excess is not None
    offset = 0 if rows.offset is None else np.average(rows.offset, weights=rows.weights[0])
    return Row(predictor.excess.mean_row, float(offset))


def _one_row(predictor: Predictor, frame: pd.DataFrame) -> Row:
    """A table's only row. It raises if the fit cannot predict that."""
    rows = predictor.checked_rows(frame, latent=False)
    if len(rows.X) != 1 or np.isnan(rows.X).any():
        raise ValueError("This plot needs a row which the fit can predict.")
    return Row(rows.X[0], rows.offset[0])


def _tail_shares(predictor: Predictor, rows: Equations) -> Array:
    """The falling tail probabilities at which the curve is drawn, from that of the threshold."""
    assert predictor.excess is not None
    tau = predictor.layout.tau
    largest_share = min(predictor.excess.level, 1 - predictor.excess.level)
    least_share = min(np.minimum(tau, 1 - tau).min(), 1 / (PERIOD_OVER_ROWS * rows.frequency.sum()))
    return np.geomspace(largest_share, least_share, CURVE_POINTS)


def _curve_of_row(predictor: Predictor, row: Row, levels: Array, chance: float) -> pd.DataFrame:
    """The row's quantiles at these levels, with intervals that leave `chance` on each side."""
    excess = predictor.excess
    assert excess is not None
    x, offset = row
    lower, upper = excess.bounds(x[None], levels, chance)[:, 0]
    estimate = fitted_quantiles(excess.estimate(levels), x[None])[:, 0]
    columns = {"estimate": estimate, "lower": lower, "upper": upper}
    if predictor.withheld:
        withheld = predictor.withheld.at_levels(predictor.layout.tau, levels).at_rows(x[None])
        columns = withheld.flat().applied(columns)
    scale = predictor.scale
    curve = pd.DataFrame({name: scale.shown(values + offset) for name, values in columns.items()})
    # Undoing a falling transform of the response swaps the interval's ends.
    if scale.is_decreasing:
        curve = curve.rename(columns={"lower": "upper", "upper": "lower"})
    return curve


def _curve_of_population(
    fit: FitParts, frame: pd.DataFrame, levels: Array, prob: float, scale: str
) -> pd.DataFrame:
    """The quantiles of a table's rows taken together, with intervals, in the order of `levels`."""
    shown_levels = 1 - levels if fit.predictor(scale).scale.is_decreasing else levels
    result, warnings = counterfactual_of_tail(fit, frame, shown_levels, scale, paired=False)
    # The curve simply begins where the levels are extreme enough, which needs no warning.
    warn(warning for warning in warnings if warning.code != "mild-level")
    curve = pd.DataFrame(result.summary(prob).xs("counterfactual", level="term"))
    return curve if shown_levels[0] < shown_levels[-1] else curve[::-1]


def _largest_responses(predictor: Predictor, rows: Equations) -> tuple[Array, Array]:
    """The empirical tail probabilities and the values of the most extreme fitted responses."""
    excess = predictor.excess
    assert excess is not None
    largest_first = np.argsort(-excess.side * rows.y)
    shares = _empirical_shares(rows, largest_first)
    is_extreme = shares < min(excess.level, 1 - excess.level)
    return shares[is_extreme], predictor.scale.shown(rows.y[largest_first[is_extreme]])


def _observed_extremes(predictor: Predictor, rows: Equations, row: Row) -> tuple[Array, Array]:
    """The empirical tail probability and the value of each response that passes its threshold.

    Each excess is standardised by its own row's threshold and Pareto scale, and then given those
    of the given `row`, so that all of them can be compared with one curve.
    """
    excess = predictor.excess
    assert excess is not None
    x, offset = row
    X = rows.basis.X
    threshold = excess.threshold.mean(axis=0)
    pareto_scale = excess.scale.mean(axis=0)
    standardised = excess.side * (rows.y - X @ threshold) / (X @ pareto_scale)
    largest_first = np.argsort(-standardised)[: np.count_nonzero(standardised > 0)]
    values = x @ threshold + excess.side * standardised[largest_first] * (x @ pareto_scale)
    return _empirical_shares(rows, largest_first), predictor.scale.shown(values + offset)


def _empirical_shares(rows: Equations, largest_first: Array) -> Array:
    """The weighted share of the rows that is beyond each of these, counting half of its own."""
    weights = rows.weights[0][largest_first]
    return (np.cumsum(weights) - weights / 2) / rows.weights[0].sum()
