"""Plot coefficients with their intervals: against the quantile level, or as a forest plot.

A fit with several levels gets a panel for each term. A fit with one level gets a forest plot,
which has a row for each term. Either can also show the least squares coefficients, and the
unadjusted intervals, which are those of the posterior before its spread was corrected.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.levels import level_labels
from pymc_quantile.inference.draws import JointDraws
from pymc_quantile.inference.terms import NamedTerms
from pymc_quantile.plots.canvas import (
    BLUE,
    LEVEL_LABEL,
    MAX_PANELS,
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

MAX_FOREST_ROWS = 150  # A forest plot may have at most this many terms.
LABEL_WIDTH = 45  # A term's name in a forest plot is shortened to this many characters.
ZERO_LINE_STYLE = {"color": "0.45", "linewidth": 0.7, "zorder": 0}


def plot_summary(
    table: pd.DataFrame,
    terms: NamedTerms,
    names: str | Sequence[str] | None,
    label: str,
    ax: Any,
) -> Figure:
    """Draw the figure of `Estimates.plot` from a summary `table`, for the terms with these `names`.

    `label` is what the legend calls the intervals.
    """
    columns = np.array(terms.layout.terms)
    chosen = None if names is None else named_columns(terms, names)
    intercepts = set(columns[terms.layout.constant])

    every_term = columns[terms.prominent].tolist()
    tau = table.index.unique("tau").to_numpy()
    if len(tau) > 1 or (ax is not None and np.size(ax) != 1):
        chosen = every_term if chosen is None else chosen
        return _against_level(table, chosen, intercepts, label, terms.quantity, ax)
    if chosen is None:  # A forest has one scale, on which an intercept could dwarf the slopes.
        chosen = [name for name in every_term if name not in intercepts] or every_term
    _require_room(chosen, MAX_FOREST_ROWS)
    rows = table.droplevel("tau").loc[chosen]
    return _forest(rows, f"{terms.quantity} at level {level_labels(tau)[0]}", label, ax)


def named_columns(terms: NamedTerms, names: str | Sequence[str]) -> list[str]:
    """The columns that some names stand for, in their order. Raises if any is a smooth's."""
    requested = [names] if isinstance(names, str) else names
    positions = [position for name in requested for position in terms.columns(name)]
    if not terms.linear[positions].all():
        raise ValueError("A smooth has no one coefficient to plot. Use plot_smooths.")
    return list(dict.fromkeys(terms.layout.terms[position] for position in positions))


def with_comparisons(
    table: pd.DataFrame, terms: NamedTerms, margins: pd.DataFrame | None, means: Array | None
) -> pd.DataFrame:
    """A summary with any unadjusted `margins`, and any least squares coefficients, as columns."""
    if margins is not None:
        table = table.join(margins)
    if means is not None:
        table = table.assign(mean=np.resize(means[terms.linear], len(table)))
    return table


def unadjusted_margins(draws: JointDraws, table: pd.DataFrame, prob: float) -> pd.DataFrame:
    """How far a summary's intervals would reach each way, had the draws not been adjusted."""
    if "posterior_unadjusted" in draws.groups:
        below = above = -ndtri((1 - prob) / 2) * table["posterior_sd"]
        # With group effects, the unadjusted draws do not yet have the prior.
        if draws.layout.has_pymc_prior and "group_sd" not in draws.groups["posterior"]:
            raw = draws.groups["posterior_unadjusted"]["beta"].values.reshape(draws.flat.shape)
            lower, upper = np.quantile(raw, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
            below = pd.Series(draws.estimate - lower, draws.layout.index)
            above = pd.Series(upper - draws.estimate, draws.layout.index)
        return pd.DataFrame({"margin": below, "margin_above": above})
    if draws.layout.imputations:
        raise ValueError("A pooled fit has no unadjusted draws. Plot each table's fit.")
    is_posterior = "posterior_sd" in table and not draws.layout.is_resampled
    subject = draws.report.title if is_posterior else "This result"
    raise ValueError(f"{subject} needs no adjustment, so it has none to undo.")


def _against_level(
    summary: pd.DataFrame,
    names: list[str],
    intercepts: Collection[str],
    interval_label: str,
    y_label: str,
    ax: Any,
) -> Figure:
    """Plot each named term against the quantile level, in its own panel or all on one given Axes.

    Unadjusted intervals are drawn if the summary has the columns of `unadjusted_margins`, and
    least squares coefficients if it has a column `mean`.
    """
    tau = summary.index.unique("tau").to_numpy()
    shared = ax is not None and np.size(ax) == 1 and len(names) > 1
    joined = len(tau) > 2  # One or two levels are drawn as separate points.
    _require_room(names, len(PALETTE) if shared else MAX_PANELS)
    axes = panels(1 if shared else len(names), ax)
    for number, name in enumerate(names):
        rows = summary.xs(name, level="term")
        axis = axes[0 if shared else number]
        colour = PALETTE[number] if shared else BLUE
        artists = band(axis, tau, rows, colour, joined, marker="o")
        legend = {name if shared else interval_label: artists}
        if "margin" in rows:
            style = {"color": colour if shared else ORANGE, "linewidth": 1.2, "markersize": 9}
            lines = axis.plot(tau, unadjusted_ends(rows), "--" if joined else "_", **style)
            legend["Unadjusted"] = lines[0]
        if "mean" in rows:
            style = {"color": colour if shared else "black", "linestyle": ":", "linewidth": 1.3}
            legend["Least squares"] = axis.axhline(rows["mean"].iloc[0], **style)
        if name not in intercepts and axis.get_ylim()[0] < 0 < axis.get_ylim()[1]:
            axis.axhline(0, **ZERO_LINE_STYLE)
        if not shared:
            say_missing(axis, tau[rows["estimate"].isna()])
        if joined and np.ptp(tau) < 0.005:  # Ticks between such close levels would be unreadable.
            axis.set_xticks(tau[[0, -1]], level_labels(tau[[0, -1]]))
        elif not joined:
            axis.set_xticks(tau, level_labels(tau))
            axis.margins(x=0.4)
        title = None if shared else name
        has_legend = shared or number == 0
        finish(axis, LEVEL_LABEL, y_label, title, legend if has_legend else None)
    return axes[0].figure


def _forest(rows: pd.DataFrame, x_label: str, interval_label: str, ax: Any) -> Figure:
    """Plot one level's coefficients, with a horizontal interval for each of the `rows`.

    Unadjusted intervals are drawn if there are the columns of `unadjusted_margins`, and least
    squares coefficients if there is a column `mean`.
    """
    (axis,) = panels(1, ax, (6.4, 1.4 + 0.24 * len(rows)))
    places = np.arange(len(rows))
    axis.axvline(0, **ZERO_LINE_STYLE)
    intervals = bars(axis, places, rows, upright=False, color=BLUE)
    for place in places[rows["estimate"].isna()]:
        style = {"color": "0.35", "fontsize": "small", "va": "center"}
        axis.text(0.02, place, "No estimate", transform=axis.get_yaxis_transform(), **style)
    (points,) = axis.plot(rows["estimate"], places, "o", color=BLUE, ms=4.5)
    legend = {interval_label: (intervals, points)}
    if "margin" in rows:
        ends = unadjusted_ends(rows)
        legend["Unadjusted"] = axis.plot(ends, places, "|", color=ORANGE, markersize=8)[0]
    if "mean" in rows:
        (crosses,) = axis.plot(rows["mean"], places, "x", color="black", markersize=5)
        legend["Least squares"] = crosses
    axis.set_yticks(places, [shortened(name, LABEL_WIDTH) for name in rows.index], parse_math=False)
    axis.set_ylim(len(rows) - 0.4, -0.6)  # The first term is at the top.
    finish(axis, x_label, "", title=None, legend=None)
    above_axes = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": len(legend)}
    axis.legend(legend.values(), legend, frameon=False, fontsize="small", **above_axes)
    return axis.figure


def unadjusted_ends(rows: pd.DataFrame) -> Array:
    """The lower and upper ends (rows, 2) of the unadjusted intervals."""
    return np.column_stack(
        [rows["estimate"] - rows["margin"], rows["estimate"] + rows["margin_above"]]
    )


def _require_room(names: list[str], most: int) -> None:
    if not 0 < len(names) <= most:
        raise ValueError(f"This plot holds 1 to {most} terms, not {len(names)}. Choose by terms=.")
