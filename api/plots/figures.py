"""The figures that a `Fit` draws."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.data.design import LIMITS, Design
from pymc_quantile.engine.levels import term_position
from pymc_quantile.engine.tables import dates, table
from pymc_quantile.engine.wording import listing
from pymc_quantile.plots.canvas import (
    BLUE,
    GRID,
    LEVEL,
    MOST_PANELS,
    ORANGE,
    PALETTE,
    band,
    date_ticks,
    finish,
    label_ends,
    level_colours,
    panels,
)
from pymc_quantile.results.distribution import Distribution
from pymc_quantile.results.layout import Layout
from pymc_quantile.results.prediction import Predictor

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def coefficients(
    summary: pd.DataFrame, layout: Layout, terms: str | Sequence[str] | None, prob: float, ax: Any
) -> Figure:
    """`summary` may have a `margin` column: half of each unadjusted interval."""
    known = list(summary.index.unique("term"))
    names = list(known if terms is None else [terms] if isinstance(terms, str) else terms)
    positions = [term_position(name, known) for name in names]
    shared = ax is not None and np.size(ax) == 1 and len(names) > 1
    if not 0 < len(names) <= (most := len(PALETTE) if shared else MOST_PANELS):
        raise ValueError(f"This plot holds 1 to {most} terms, not {len(names)}. Choose by terms=.")
    axes, tau = panels(1 if shared else len(names), ax), layout.tau
    joined = len(tau) > 2

    for k, (name, position) in enumerate(zip(names, positions, strict=True)):
        rows, axis = summary.iloc[position :: len(known)], axes[0 if shared else k]
        colour = PALETTE[k] if shared else BLUE
        drawn = band(axis, tau, rows, colour, joined, marker="o")
        legend = {name: drawn} if shared else {f"{100 * prob:g}% interval": drawn}
        if "margin" in rows:
            limits = np.column_stack([rows["estimate"] + sign * rows["margin"] for sign in (-1, 1)])
            style = {"color": colour if shared else ORANGE, "linewidth": 1.2, "markersize": 9}
            legend["Unadjusted"] = axis.plot(tau, limits, "--" if joined else "_", **style)[0]
        if not layout.constant[position] and axis.get_ylim()[0] < 0 < axis.get_ylim()[1]:
            axis.axhline(0, color="0.45", linewidth=0.7, zorder=0)
        if not joined:
            axis.set_xticks(tau)
            axis.margins(x=0.4)
        title = None if shared else name
        finish(axis, LEVEL, "Coefficient", title, legend if shared or not k else None)
    return axes[0].figure


def curves(predictor: Predictor, x: str, critical: float, at: Mapping[str, Any], ax: Any) -> Figure:
    design, tau = predictor.design, predictor.layout.tau
    formula, sample = design.formula, design.sample
    held, values = _held_values(design, x, at), sample.to_frame()[x]
    discrete, dated = formula.is_categorical(x) or values.nunique() == 2, x in formula.scope.origins
    if dated and not discrete:
        values = pd.Series(dates.as_moments(values))
    grid = values.drop_duplicates().sort_values()
    if dated and not discrete:
        grid = pd.Series(pd.date_range(grid.iloc[0], grid.iloc[-1], GRID))
    elif values.dtype == float and not discrete:
        grid = pd.Series(np.linspace(grid.iloc[0], grid.iloc[-1], GRID))
    # A limit that was an array is unknown along the curve, which is then drawn uncensored.
    censored = all(design.arguments.get(key, 0) is not None for key in LIMITS)
    along = predictor.new_rows(pd.DataFrame({x: grid.array} | held), censored)
    found = predictor.at(along, critical, quiet=True)  # Any crossing is plain to see.

    (axis,) = panels(1, ax, (6.4, 4.2))
    across, points = grid.to_numpy(), values.to_numpy()
    if discrete:
        across, ticks = np.arange(len(grid)), [_text(value) for value in grid]
        points = pd.Index(grid).get_indexer(values) + fixed_rng(0).uniform(-0.3, 0.3, len(values))
        axis.set_xticks(across, ticks, parse_math=False, rotation=90 * (len(grid) > 8))
    elif dated:
        date_ticks(axis)
    elif dates.is_temporal(values):
        across, points = (dates.in_days(durations, None).to_numpy() for durations in (grid, values))
    y = design.response.values
    faint = np.clip(25 / len(y) ** 0.5, 0.3, 0.7)
    axis.scatter(points, y, s=9, color="0.6", alpha=faint, linewidths=0, rasterized=True)
    drawn, ends = {}, {}
    for j, colour in enumerate(level_colours(len(tau))):
        rows = found.iloc[j :: len(tau)]
        drawn[f"{tau[j]:g}"] = band(axis, across, rows, colour, not discrete, "o" * discrete)
        ends[f"{tau[j]:g}"] = rows["estimate"].iloc[-1], colour
    note = ", ".join(f"{name} = {_text(value)}" for name, value in held.items())
    named = list(drawn)[:: -1 - (len(tau) - 1) // 10]
    legend = {level: drawn[level] for level in named} if discrete else None
    finish(axis, x, formula.response_name, note and f"At {note}", legend, LEVEL)
    if not discrete:
        axis.margins(x=0.01)
        label_ends(axis, {level: ends[level] for level in named})
    return axis.figure


def calibration(scores: pd.DataFrame, ax: Any) -> Figure:
    (axis,) = panels(1, ax, (5.2, 3.8))
    tau, rows = scores.index.to_numpy(), round(scores["rows"].iloc[0])
    low, high = np.array(scipy.stats.binom.interval(0.95, rows, tau)) / rows - tau
    axis.axhline(0, color="0.45", linewidth=0.7)
    chance = axis.vlines(tau, low, high, color="0.85", linewidth=9)
    legend = {"95% range of a true quantile": chance}
    if (scores["below"] < scores["coverage"]).any():
        ties = axis.vlines(tau, scores["below"] - tau, scores["coverage"] - tau, color=BLUE)
        legend["Rows exactly at the quantile"] = ties
    legend["Observed"] = axis.plot(tau, scores["coverage"] - tau, "o", color=BLUE)[0]
    axis.margins(x=0.08, y=0.3)
    finish(axis, LEVEL, "Share at or below, minus level", None, legend)
    return axis.figure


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
    X = predictor.new_rows(frame, censored=False).X
    simulated = law.simulate(theta, X, 1000, np.random.default_rng(0))
    if np.isnan(simulated).any():
        raise ValueError("Each row needs complete values, within reach of the fitted data.")
    if labels is None:
        shown = predictor.design.with_lags(frame, formula.predictors)
        shown = shown[list(formula.predictors.columns)]
        shown = shown.loc[:, shown.nunique() > (len(frame) > 1)]
        labels = [
            ", ".join(f"{k} = {_text(v)}" for k, v in row.items())
            for _, row in shown.astype(object).iterrows()
        ]
    if len(labels) != len(frame):
        raise ValueError(f"There are {len(labels)} labels for {len(frame)} rows.")

    ends = np.quantile(simulated, [0.003, 0.997], axis=0)
    grid, (axis,) = np.linspace(ends.min(), ends.max(), GRID), panels(1, ax, (6.4, 3.8))
    styles = zip(law.density(theta, X, [grid]), PALETTE, ["-", "--", "-.", ":"] * 2, strict=False)
    lines = [axis.plot(grid, values, color=c, linestyle=s)[0] for values, c, s in styles]
    axis.set_ylim(0, axis.get_ylim()[1] * (1 + 0.08 * len(lines)))  # Room for the legend.
    legend = dict(zip(labels, lines, strict=True))
    finish(axis, formula.response_name, "Density", None, legend)
    return axis.figure


def _held_values(design: Design, x: str, at: Mapping[str, Any]) -> dict[str, Any]:
    """A value for each other column that a prediction reads."""
    read = design.formula.predictors.columns
    if x not in read:
        raise ValueError(f"x must be one of the columns {listing(read)}, not {x!r}.")
    limits = [design.arguments.get(key) for key in LIMITS]
    others = [name for name in design.sample.columns if name != x and name in (*read, *limits)]
    if unknown := set(at) - set(others):
        raise ValueError(
            f"at= names {listing(unknown)}, but the other columns are {listing(others)}."
        )
    return {name: _typical(design, name) for name in others} | dict(at)


def _typical(design: Design, name: str) -> Any:
    """The commonest category, or a median that is one of the values."""
    values = design.sample.select([name]).to_frame()[name]
    if design.formula.is_categorical(name):
        return values.mode().iloc[0]
    return values.sort_values().iloc[len(values) // 2]


def _text(value: Any) -> str:
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return dates.spelled(value)
    return f"{value:.4g}" if isinstance(value, float) else str(value)
