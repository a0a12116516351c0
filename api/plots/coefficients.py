"""Coefficients against the level, or for one level as a forest."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pymc_quantile.engine.arrays import Array
from pymc_quantile.inference.draws import JointDraws
from pymc_quantile.inference.terms import NamedTerms
from pymc_quantile.plots.canvas import (
    BLUE,
    LEVEL,
    MOST_PANELS,
    ORANGE,
    PALETTE,
    band,
    bars,
    finish,
    panels,
    say_missing,
    shortened,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_TREES = 150
LABEL_WIDTH = 45  # Characters.
ZERO = {"color": "0.45", "linewidth": 0.7, "zorder": 0}
MEAN = "Least squares"


def plot_summary(
    table: pd.DataFrame,
    terms: NamedTerms,
    names: str | Sequence[str] | None,
    prob: float,
    simultaneous: bool,
    margins: pd.Series | None,
    means: Array | None,
    ax: Any,
) -> Figure:
    """The figure of `Estimates.plot`, for the terms with these `names` in a summary's `table`.

    Any `margins` are the half-widths of the unadjusted intervals, and any `means` (p,) are the
    least squares coefficients.
    """
    columns = np.array(terms.layout.terms)
    if margins is not None:
        table = table.assign(margin=margins)
    if means is not None:
        table = table.assign(mean=np.resize(means[terms.linear], len(table)))

    chosen = None
    if names is not None:
        given = [names] if isinstance(names, str) else names
        positions = [position for name in given for position in terms.columns(name)]
        if not terms.linear[positions].all():
            raise ValueError("A smooth has no one coefficient to plot. Use plot_smooths.")
        chosen = list(dict.fromkeys(columns[positions].tolist()))
    label = f"{100 * prob:g}% {'simultaneous band' if simultaneous else 'interval'}"
    intercepts = set(columns[terms.layout.constant])
    return _figure(table, chosen, intercepts, label, terms.quantity, ax)


def unadjusted_margins(draws: JointDraws, table: pd.DataFrame, prob: float) -> pd.Series:
    """The half-widths that a summary's intervals would have, had the draws not been adjusted."""
    if "posterior_unadjusted" in draws.groups:
        return -ndtri((1 - prob) / 2) * table["posterior_sd"]
    if draws.layout.imputations:
        raise ValueError("A pooled fit has no unadjusted draws. Plot each table's fit.")
    is_posterior = "posterior_sd" in table and not draws.layout.is_resampled
    subject = draws.report.title if is_posterior else "This result"
    raise ValueError(f"{subject} needs no adjustment, so it has none to undo.")


def _figure(
    summary: pd.DataFrame,
    names: list[str] | None,
    constants: Collection[str],
    label: str,
    quantity: str,
    ax: Any,
) -> Figure:
    """`summary` may have a `margin`, which is half of an unadjusted interval, and a `mean`."""
    every, tau = list(summary.index.unique("term")), summary.index.unique("tau").to_numpy()
    one_axes = ax is not None and np.size(ax) == 1
    if len(tau) == 1 and (ax is None or one_axes):
        if names is None:
            names = [name for name in every if name not in constants] or every
        _require_room(names, MOST_TREES)
        return _forest(
            summary.droplevel("tau").loc[names], f"{quantity} at level {tau[0]:g}", label, ax
        )

    names = every if names is None else names
    shared, joined = one_axes and len(names) > 1, len(tau) > 2
    _require_room(names, len(PALETTE) if shared else MOST_PANELS)
    axes = panels(1 if shared else len(names), ax)
    for k, name in enumerate(names):
        rows, axis = summary.xs(name, level="term"), axes[0 if shared else k]
        colour = PALETTE[k] if shared else BLUE
        legend = {name if shared else label: band(axis, tau, rows, colour, joined, marker="o")}
        if "margin" in rows:
            limits = np.column_stack([rows["estimate"] + sign * rows["margin"] for sign in (-1, 1)])
            style = {"color": colour if shared else ORANGE, "linewidth": 1.2, "markersize": 9}
            legend["Unadjusted"] = axis.plot(tau, limits, "--" if joined else "_", **style)[0]
        if "mean" in rows:
            style = {"color": colour if shared else "black", "linestyle": ":", "linewidth": 1.3}
            legend[MEAN] = axis.axhline(rows["mean"].iloc[0], **style)
        if name not in constants and axis.get_ylim()[0] < 0 < axis.get_ylim()[1]:
            axis.axhline(0, **ZERO)
        if not shared:
            say_missing(axis, tau[rows["estimate"].isna()])
        if not joined:
            axis.set_xticks(tau)
            axis.margins(x=0.4)
        title = None if shared else name
        finish(axis, LEVEL, quantity, title, legend if shared or not k else None)
    return axes[0].figure


def _forest(rows: pd.DataFrame, quantity: str, label: str, ax: Any) -> Figure:
    (axis,), places = panels(1, ax, (6.4, 1.4 + 0.24 * len(rows))), np.arange(len(rows))
    axis.axvline(0, **ZERO)
    lines = bars(axis, places, rows, upright=False, color=BLUE)
    for place in places[rows["estimate"].isna()]:
        style = {"color": "0.35", "fontsize": "small", "va": "center"}
        axis.text(0.02, place, "No estimate", transform=axis.get_yaxis_transform(), **style)
    legend = {label: (lines, axis.plot(rows["estimate"], places, "o", color=BLUE, ms=4.5)[0])}
    if "margin" in rows:
        limits = np.column_stack([rows["estimate"] + sign * rows["margin"] for sign in (-1, 1)])
        legend["Unadjusted"] = axis.plot(limits, places, "|", color=ORANGE, markersize=8)[0]
    if "mean" in rows:
        legend[MEAN] = axis.plot(rows["mean"], places, "x", color="black", markersize=5)[0]
    axis.set_yticks(places, [shortened(name, LABEL_WIDTH) for name in rows.index], parse_math=False)
    axis.set_ylim(len(rows) - 0.4, -0.6)
    finish(axis, quantity, "", None, None)
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": len(legend)}
    axis.legend(legend.values(), legend, frameon=False, fontsize="small", **place)
    return axis.figure


def _require_room(names: list[str], most: int) -> None:
    if not 0 < len(names) <= most:
        raise ValueError(f"This plot holds 1 to {most} terms, not {len(names)}. Choose by terms=.")
