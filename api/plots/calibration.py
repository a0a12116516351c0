"""The calibration plot: the share of responses below each fitted quantile, against its level.

A well calibrated quantile at level tau has a share tau of new responses below it, give or take a
range that chance allows. The first panel shows that for all rows. An optional second panel shows
it within each range or category of one column.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.levels import level_labels
from pymc_quantile.plots.canvas import (
    BLUE,
    LEVEL_LABEL,
    as_text,
    date_ticks,
    finish,
    label_ends,
    level_colours,
    panels,
    shortened,
)
from pymc_quantile.prediction.calibration import Along, Calibration

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_LEVELS_ALONG = 9  # The second panel shows at most this many quantile levels, evenly chosen.


def calibration_figure(calibration: Calibration, ax: Any) -> Figure:
    """Draw the calibration plot, on the user's Axes `ax` or in a new figure."""
    overall, trusted, along = calibration
    axes = panels(1 if along is None else 2, ax, (5.2, 3.8))
    _draw_overall(axes[0], overall, trusted)
    if along is not None:
        _draw_along(axes[1], along, overall.index.to_numpy())
    return axes[0].figure


def _draw_overall(axis: Any, scores: pd.DataFrame, trusted: bool) -> None:
    """Draw each level's share minus that level, over a grey bar for the range of chance.

    The range is not `trusted` if it could not allow for dependence between the rows.
    """
    tau = scores.index.to_numpy()
    axis.axhline(0, color="0.45", linewidth=0.7)
    chance = axis.vlines(tau, scores["low"] - tau, scores["high"] - tau, color="0.85", linewidth=9)
    label = "95% range of a true quantile"
    if not trusted:
        label += ", were the rows independent"
    legend = {label: chance}
    if (scores["below"] < scores["coverage"]).any():
        ties = axis.vlines(tau, scores["below"] - tau, scores["coverage"] - tau, color=BLUE)
        legend["Rows exactly at the quantile"] = ties
    legend["Observed"] = axis.plot(tau, scores["coverage"] - tau, "o", color=BLUE)[0]
    axis.margins(x=0.08, y=0.3)
    finish(axis, LEVEL_LABEL, "Share at or below, minus level", title=None, legend=legend)


def _draw_along(axis: Any, along: Along, tau: Array) -> None:
    """Draw each level's share in every range or category of a column, with the range of chance."""
    positions = np.linspace(0, len(tau) - 1, MAX_LEVELS_ALONG).round().astype(int)
    levels = tau[np.unique(positions)]
    x = along.places if along.ordered else np.arange(len(along.places))
    end_labels = {}
    for number, (level, colour) in enumerate(zip(levels, level_colours(len(levels)), strict=True)):
        scores = pd.DataFrame([at_place.loc[level] for at_place in along.scores])
        # A response that equals its quantile may count on either side. Of the shares that this
        # allows, the one nearest to the level is drawn.
        share = np.clip(level, scores["below"], scores["coverage"]).to_numpy()
        axis.axhline(level, color=colour, linewidth=0.7, linestyle=":")
        if along.ordered:
            axis.fill_between(x, scores["low"], scores["high"], color=colour, alpha=0.13, lw=0)
            axis.plot(x, share, "o-", color=colour, markersize=3.5, linewidth=1)
        else:  # The levels stand side by side within a category, so that their bars do not overlap.
            dodged = x + 0.6 * ((number + 0.5) / len(levels) - 0.5)
            axis.vlines(
                dodged, scores["low"], scores["high"], color=colour, alpha=0.25, linewidth=3
            )
            axis.plot(dodged, share, "o", color=colour, markersize=3.5)
        end_labels[level_labels(levels)[number]] = level, colour

    if not along.ordered:
        names = [shortened(as_text(label), 18) for label in along.places]
        slanted = {"rotation": 60, "ha": "right", "rotation_mode": "anchor", "fontsize": "small"}
        is_crowded = sum(map(len, names)) > 45
        axis.set_xticks(x, names, parse_math=False, **(slanted if is_crowded else {}))
    elif isinstance(along.places, pd.DatetimeIndex):
        date_ticks(axis)
    label_ends(axis, end_labels)
    finish(axis, along.name, "Share at or below", title=None, legend=None)
