"""The shares of rows under each level, beside what chance allows."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.plots.canvas import (
    BLUE,
    LEVEL,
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

MOST_LEVELS = 9  # Along a column.


def shares(calibration: Calibration, ax: Any) -> Figure:
    overall, trusted, along = calibration
    axes = panels(1 if along is None else 2, ax, (5.2, 3.8))
    _overall(axes[0], overall, trusted)
    if along is not None:
        _along(axes[1], along, overall.index.to_numpy())
    return axes[0].figure


def _overall(axis: Any, scores: pd.DataFrame, trusted: bool) -> None:
    tau = scores.index.to_numpy()
    low, high = scores["low"] - tau, scores["high"] - tau
    axis.axhline(0, color="0.45", linewidth=0.7)
    chance = axis.vlines(tau, low, high, color="0.85", linewidth=9)
    legend = {
        "95% range of a true quantile" + ", were the rows independent" * (not trusted): chance
    }
    if (scores["below"] < scores["coverage"]).any():
        ties = axis.vlines(tau, scores["below"] - tau, scores["coverage"] - tau, color=BLUE)
        legend["Rows exactly at the quantile"] = ties
    legend["Observed"] = axis.plot(tau, scores["coverage"] - tau, "o", color=BLUE)[0]
    axis.margins(x=0.08, y=0.3)
    finish(axis, LEVEL, "Share at or below, minus level", None, legend)


def _along(axis: Any, along: Along, tau: Array) -> None:
    """Rows that tie with a quantile may count on either side, so they favour its level."""
    shown = tau[np.unique(np.linspace(0, len(tau) - 1, MOST_LEVELS).round().astype(int))]
    across, ends = along.places if along.ordered else np.arange(len(along.places)), {}
    for k, (level, colour) in enumerate(zip(shown, level_colours(len(shown)), strict=True)):
        own = pd.DataFrame([part.loc[level] for part in along.scores])
        share = np.clip(level, own["below"], own["coverage"]).to_numpy()
        axis.axhline(level, color=colour, linewidth=0.7, linestyle=":")
        if along.ordered:
            axis.fill_between(across, own["low"], own["high"], color=colour, alpha=0.13, lw=0)
            axis.plot(across, share, "o-", color=colour, markersize=3.5, linewidth=1)
        else:
            beside = across + 0.6 * ((k + 0.5) / len(shown) - 0.5)
            axis.vlines(beside, own["low"], own["high"], color=colour, alpha=0.25, linewidth=3)
            axis.plot(beside, share, "o", color=colour, markersize=3.5)
        ends[f"{level:g}"] = level, colour
    if not along.ordered:
        names = [shortened(as_text(label), 18) for label in along.places]
        slanted = {"rotation": 60, "ha": "right", "rotation_mode": "anchor", "fontsize": "small"}
        crowded = sum(map(len, names)) > 45
        axis.set_xticks(across, names, parse_math=False, **(slanted if crowded else {}))
    elif isinstance(along.places, pd.DatetimeIndex):
        date_ticks(axis)
    label_ends(axis, ends)
    finish(axis, along.name, "Share at or below", None, None)
