"""A tail's quantiles against their rarity, over the extremes that were seen."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.plots.canvas import BLUE, band, finish, panels
from pymc_quantile.prediction.predictor import Predictor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

POINTS, FARTHER = 60, 10  # The curve goes so many times beyond the rows, or to the fitted levels.


def return_levels(
    predictor: Predictor, rows: Equations, x: Array | None, chance: float, period: float, ax: Any
) -> Figure:
    """At the terms `x` (p,), or else at their mean."""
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
    curve = {"estimate": excess.estimate(levels) @ x, "lower": lower, "upper": upper}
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
