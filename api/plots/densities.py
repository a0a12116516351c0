"""Plot the predictive density of the response for a few rows, from an LID fit.

LID, the linearly interpolated density, is the only model with a law, which is a whole conditional
distribution with parameters theta.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.tables import table
from pymc_quantile.plots.canvas import CURVE_POINTS, PALETTE, as_text, finish, panels
from pymc_quantile.prediction.centiles import less_offset
from pymc_quantile.prediction.distribution import Distribution, paired
from pymc_quantile.prediction.lines import among_missing
from pymc_quantile.prediction.predictor import Predictor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The horizontal axis spans these quantiles of each row's simulated responses.
RANGE_LEVELS = 0.003, 0.997
RANGE_SIMULATIONS = 1000  # This many responses are simulated for each row, to find that range.


def densities_figure(
    predictor: Predictor,
    law: Distribution,
    theta: Array,
    data: Any,
    labels: Sequence[str] | None,
    ax: Any,
) -> Figure:
    """Draw one density for each row of `data`, averaged over the posterior draws `theta`."""
    frame = table.as_frame(data)
    if not 0 < len(frame) <= len(PALETTE):
        raise ValueError(f"This plot holds 1 to {len(PALETTE)} rows, not {len(frame)}.")
    rows = predictor.checked(predictor.new_rows(frame, censored=False))
    rng = np.random.default_rng(0)
    simulated = law.simulate(theta, rows.X, rng.integers(len(theta), size=RANGE_SIMULATIONS), rng)
    simulated += rows.offset
    if np.isnan(simulated).any():
        raise ValueError("Each row needs complete values, within reach of the fitted data.")
    if labels is None:
        labels = _default_labels(predictor, frame)
    if len(labels) != len(frame):
        raise ValueError(f"There are {len(labels)} labels for {len(frame)} rows.")

    scale = predictor.scale.latent()
    ends = np.quantile(scale.shown(simulated), RANGE_LEVELS, axis=0, method="nearest")
    ends = ends[np.isfinite(ends)]
    grid = np.linspace(ends.min(), ends.max(), CURVE_POINTS)
    (axis,) = panels(1, ax, (6.4, 3.8))
    # The law describes the formula's left side, such as log(y), so a density of y needs a Jacobian.
    on_formula_scale = scale.fitted(grid)
    heights = law.density(theta, rows.X, less_offset(on_formula_scale[None], rows))
    heights *= scale.stretch(grid)
    if predictor.withheld:  # A curve has a gap around any quantile that the fit cannot estimate.
        values, row_numbers = paired(on_formula_scale[None], len(rows.X))
        heights[among_missing(predictor.quantiles(rows), values, row_numbers)] = np.nan

    line_styles = ["-", "--", "-.", ":"] * 2
    lines = [
        axis.plot(grid, curve, color=colour, linestyle=line_style)[0]
        for curve, colour, line_style in zip(heights, PALETTE, line_styles, strict=False)
    ]
    axis.set_ylim(0, axis.get_ylim()[1] * (1 + 0.08 * len(lines)))  # This leaves room for a legend.
    legend = dict(zip(labels, lines, strict=True))
    finish(axis, predictor.response_name, "Density", title=None, legend=legend)
    return axis.figure


def _default_labels(predictor: Predictor, frame: pd.DataFrame) -> list[str]:
    """Label each row by the covariates in which the rows differ, or a single row by all of them."""
    design = predictor.design
    covariates = design.with_lags(frame, *design.formula.shared_sides)
    covariates = covariates[list(design.formula.covariates)]
    values_needed = 2 if len(frame) > 1 else 1
    covariates = covariates.loc[:, covariates.nunique() >= values_needed]
    return [
        ", ".join(f"{name} = {as_text(value)}" for name, value in row.items())
        for _, row in covariates.astype(object).iterrows()
    ]
