"""The figure of predictive densities."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.tables import table
from pymc_quantile.plots.canvas import GRID, PALETTE, as_text, finish, panels
from pymc_quantile.prediction.distribution import Distribution, paired
from pymc_quantile.prediction.lines import among_missing
from pymc_quantile.prediction.predictor import Predictor

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def densities(
    predictor: Predictor,
    law: Distribution,
    theta: Array,
    data: Any,
    labels: Sequence[str] | None,
    ax: Any,
) -> Figure:
    frame, formula = table.as_frame(data), predictor.design.formula
    if not 0 < len(frame) <= len(PALETTE):
        raise ValueError(f"This plot holds 1 to {len(PALETTE)} rows, not {len(frame)}.")
    rows = predictor.checked(predictor.new_rows(frame, censored=False))
    X = rows.X
    rng = np.random.default_rng(0)
    simulated = law.simulate(theta, X, rng.integers(len(theta), size=1000), rng)
    if np.isnan(simulated).any():
        raise ValueError("Each row needs complete values, within reach of the fitted data.")
    if labels is None:
        shown = predictor.design.with_lags(frame, formula.predictors)
        shown = shown[list(formula.predictors.columns)]
        shown = shown.loc[:, shown.nunique() > (len(frame) > 1)]
        labels = [
            ", ".join(f"{k} = {as_text(v)}" for k, v in row.items())
            for _, row in shown.astype(object).iterrows()
        ]
    if len(labels) != len(frame):
        raise ValueError(f"There are {len(labels)} labels for {len(frame)} rows.")

    scale = predictor.scale
    ends = np.quantile(scale.shown(simulated), [0.003, 0.997], axis=0, method="nearest")
    ends = ends[np.isfinite(ends)]
    grid, (axis,) = np.linspace(ends.min(), ends.max(), GRID), panels(1, ax, (6.4, 3.8))
    heights = law.density(theta, X, [scale.fitted(grid)]) * scale.stretch(grid)
    if predictor.withheld:
        values = paired(scale.fitted(grid)[None], len(X))
        heights[among_missing(predictor.quantiles(rows), *values)] = np.nan
    styles = zip(heights, PALETTE, ["-", "--", "-.", ":"] * 2, strict=False)
    lines = [axis.plot(grid, values, color=c, linestyle=s)[0] for values, c, s in styles]
    axis.set_ylim(0, axis.get_ylim()[1] * (1 + 0.08 * len(lines)))  # Room for the legend.
    legend = dict(zip(labels, lines, strict=True))
    finish(axis, predictor.response_name, "Density", None, legend)
    return axis.figure
