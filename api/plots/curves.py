"""The fitted quantiles along one column, over the rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.data.design import LIMITS, Design, NewRows
from pymc_quantile.engine.tables import dates
from pymc_quantile.engine.wording import listing
from pymc_quantile.inference.bands import Errors, largest
from pymc_quantile.plots.canvas import (
    GRID,
    MOST_PANELS,
    PALETTE,
    as_text,
    date_ticks,
    finish,
    label_ends,
    level_colours,
    panels,
    ribbon,
    say_missing,
    shortened,
)
from pymc_quantile.plots.held import consistent_values, following_lags, with_lags, within_splines
from pymc_quantile.prediction.predictor import Predictor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BOX = 0.8  # The width of a category, of the distance between two.
MOST_NAMED = 16  # Curves. Of more, only some levels are named.
HIDDEN = -2
LABEL_WIDTH = 20  # Characters.


class Bands(NamedTuple):
    shown: bool
    prob: float
    pointwise: float  # The critical value.
    errors: Errors | None  # If each band is to hold along its whole curve.

    def critical(self, predictor: Predictor, rows: NewRows) -> Any:
        if self.errors is None:
            return self.pointwise
        if predictor.effects:
            raise ValueError("A simultaneous band is for a typical group. Leave out by=.")
        frames, X = predictor.beta.marginals(len(predictor.layout.tau)), np.nan_to_num(rows.X)
        found = [np.quantile(largest(self.errors, X @ f.scale), self.prob) for f in frames]
        return np.maximum(found, self.pointwise)


class Abscissa(NamedTuple):
    """A column along the bottom of the plot."""

    grid: pd.Series  # Its values at which to predict,
    across: Array  # where those are drawn,
    points: Array  # and where the sample's rows are.
    discrete: bool

    @classmethod
    def of(cls, design: Design, x: str) -> Abscissa:
        values = design.sample.select([x]).to_frame()[x]
        grid = values.drop_duplicates().sort_values()
        if design.formula.is_categorical(x) or len(grid) == 2:
            return cls(grid, np.arange(len(grid)), pd.Index(grid).get_indexer(values), True)
        if x in design.formula.scope.origins:
            values = pd.Series(dates.as_moments(values))
            grid = pd.Series(pd.date_range(values.min(), values.max(), GRID))
        elif dates.is_temporal(values):
            across, points = (dates.in_days(each, None).to_numpy() for each in (grid, values))
            return cls(grid, across, points, False)
        elif values.dtype == float:
            grid = pd.Series(np.linspace(values.min(), values.max(), GRID))
        return cls(grid, grid.to_numpy(), values.to_numpy(), False)


class Facet(NamedTuple):
    """What one Axes shows."""

    tables: list[pd.DataFrame]  # Each group's predictions along the abscissa.
    names: list[Any]  # Those of the groups, if several share it.
    group: Array  # That of each row of the sample: -1 for none, and `HIDDEN` for another panel's.


def curves(
    predictor: Predictor,
    x: str,
    by: str | None,
    at: Mapping[str, Any],
    bands: Bands,
    facet: bool,
    ax: Any,
) -> Figure:
    if facet and by is None:
        raise ValueError("facet=True draws a panel for each value of by=, so it needs that column.")
    design = predictor.design
    held = _held_values(design, x, by, at)
    chosen = [x, *at] if by is None else [x, by, *at]
    held |= consistent_values(design, held, chosen, varied=[x, by])
    following = following_lags(design, chosen)
    held = {name: value for name, value in held.items() if name not in following}
    most = MOST_PANELS if facet else len(PALETTE)
    groups = [None] if by is None else _groups(design, by, held.pop(by), most)
    if by is None or by not in design.formula.group_columns:
        predictor = predictor.typical()
    abscissa, group = Abscissa.of(design, x), _membership(design, by, groups)
    settings = [held if by is None else held | {by: each} for each in groups]
    if not abscissa.discrete:
        inside = within_splines(design, x, abscissa.grid, following)
        abscissa = abscissa._replace(grid=abscissa.grid[inside], across=abscissa.across[inside])
    frames = (pd.DataFrame({x: abscissa.grid.array} | each) for each in settings)
    tables = [_predicted(predictor, with_lags(frame, following), bands) for frame in frames]
    phrases = [f"{name} = {as_text(value)}" for name, value in held.items()]
    lagged = dict.fromkeys(change.name for change in following.values())
    others = ", ".join([*phrases, *(f"the same {name} in every period" for name in lagged)])

    if not facet:
        shown = [Facet(tables, [] if by is None else groups, group)]
        titles = [f"By {by}" * (by is not None)]
    else:  # Where the rows' own values are unknown, every panel has them all.
        own = (np.where((group == k) | (group.max() < 0), -1, HIDDEN) for k in range(len(groups)))
        shown = [Facet([table], [], rows) for table, rows in zip(tables, own, strict=True)]
        titles = [f"{by} = {as_text(each)}" for each in groups]
    axes = panels(len(shown), ax, (4.0, 3.3) if facet else (6.8, 4.2))
    ends = []
    for axis, panel, title in zip(axes, shown, titles, strict=True):
        key, named = _draw(axis, predictor, abscissa, panel, bands.shown)
        _mark(axis, abscissa, is_date=x in design.formula.scope.origins)
        title = (
            f"{title}, at {others}" if title and others else title or (others and f"At {others}")
        )
        finish(axis, x, predictor.response_name, title, key)
        ends.append(named)
    limits = [axis.get_ylim() for axis in axes]
    for axis, named in zip(axes, ends, strict=True):
        if facet:
            axis.set_ylim(np.min(limits), np.max(limits))
        label_ends(axis, named)
    return axes[0].figure


def _draw(
    axis: Any, predictor: Predictor, abscissa: Abscissa, panel: Facet, banded: bool
) -> tuple[dict[str, Any], dict[str, tuple[float, Any]]]:
    """Returns a legend for the rows, and the last height and the colour of each named curve."""
    tau, count = predictor.scale.levels(predictor.layout.tau), len(panel.tables)
    width = BOX / count
    shifts = (np.arange(count) - (count - 1) / 2) * width * abscissa.discrete
    key = _scatter(axis, predictor, abscissa, panel.group, shifts, width)
    ends, middle = {}, np.abs(tau - 0.5).argmin()
    for number, table in enumerate(panel.tables):
        for j, colour in enumerate(level_colours(len(tau))):
            rows, name = table.iloc[j :: len(tau)], f"{tau[j]:g}"
            style = {"color": colour, "linestyle": "-"}
            if panel.names:
                style = {"color": PALETTE[number], "linestyle": "-" if j == middle else "--"}
                name = f"{shortened(as_text(panel.names[number]), LABEL_WIDTH)}, {name}"
            if abscissa.discrete:
                _steps(axis, abscissa.across + shifts[number], width, rows, style, banded)
            else:
                _line(axis, abscissa.across, rows, style, banded)
            is_named = (len(tau) - 1 - j) % (1 + (len(tau) * count - 1) // MOST_NAMED) == 0
            if is_named and len(heights := rows["estimate"].dropna()):
                ends[name] = heights.iloc[-1], style["color"]
    missing = np.array([table["estimate"].isna() for table in panel.tables])
    say_missing(axis, tau[missing.reshape(-1, len(tau)).all(axis=0)])
    return key, ends


def _mark(axis: Any, abscissa: Abscissa, is_date: bool) -> None:
    if abscissa.discrete:
        ticks = [as_text(value) for value in abscissa.grid]
        crowded = sum(map(len, ticks)) > 60 or len(ticks) > 12
        axis.set_xticks(abscissa.across, ticks, parse_math=False, rotation=90 * crowded)
    elif is_date:
        date_ticks(axis)
    axis.margins(x=0.01)


def _predicted(predictor: Predictor, frame: pd.DataFrame, bands: Bands) -> pd.DataFrame:
    design = predictor.design
    # A limit that was an array is unknown along the curve, which is then drawn uncensored.
    censored = all(design.arguments.get(key, 0) is not None for key in LIMITS)
    if predictor.effects and (absent := set(design.formula.group_columns) - set(frame)):
        raise ValueError(f"To draw single groups, give one of {listing(absent)} in at= too.")
    rows = predictor.new_rows(frame, censored)
    return predictor.at(rows, bands.critical(predictor, rows), quiet=True)  # The picture shows it.


def _scatter(
    axis: Any, predictor: Predictor, abscissa: Abscissa, group: Array, shifts: Array, width: float
) -> dict[str, Any]:
    """The sample's rows, in the colour of their `group` unless that is -1.

    A censored one is an open triangle, which points to its true value. Returns a legend for those.
    """
    from matplotlib.colors import to_rgba_array

    points, y = abscissa.points, predictor.scale.shown(predictor.design.response.values)
    if abscissa.discrete:
        room = np.where(group < 0, BOX, width) * fixed_rng(0).uniform(-0.4, 0.4, len(y))
        points = points + np.append(shifts, 0)[group.clip(-1)] + room
    # Pale, so that a curve of the same colour stands out on them.
    pale = 0.55 + 0.45 * to_rgba_array(PALETTE)[:, :3]
    colours = np.vstack([pale, [0.6] * 3])[group.clip(-1)]
    faint = np.clip(25 / len(y) ** 0.5, 0.3, 0.7)
    above, below = predictor.design.censored_in_sample[predictor.scale.order] & (group != HIDDEN)
    seen = ~(above | below) & (group != HIDDEN)
    axis.scatter(points[seen], y[seen], 9, colours[seen], alpha=faint, lw=0, rasterized=True)
    style = {"facecolors": "none", "linewidths": 0.6, "alpha": faint + 0.2, "rasterized": True}
    key = {}
    for rows, marker, word in ((above, "^", "above"), (below, "v", "below")):
        if rows.any():
            marks = {"marker": marker, "edgecolors": 0.8 * colours[rows], **style}
            key[f"Censored: lies {word}"] = axis.scatter(points[rows], y[rows], 13, **marks)
    return key


def _line(axis: Any, x: Array, rows: pd.DataFrame, style: dict[str, Any], banded: bool) -> None:
    axis.plot(x, rows["estimate"].to_numpy(), **style)
    if banded:
        ribbon(axis, x, rows, style["color"])


def _steps(
    axis: Any, x: Array, width: float, rows: pd.DataFrame, style: dict[str, Any], banded: bool
) -> None:
    """A level line across each category."""
    ends = (x[:, None] + 0.47 * width * np.array([-1, 1, np.nan])).ravel()
    _line(axis, ends, rows.iloc[np.repeat(np.arange(len(x)), 3)], style | {"lw": 2}, banded)


def _held_values(design: Design, x: str, by: str | None, at: Mapping[str, Any]) -> dict[str, Any]:
    """A value for each other column that a prediction reads. That of `by` is None unless given."""
    formula = design.formula
    read = formula.predictors.columns
    if x not in read:
        raise ValueError(f"x must be one of the columns {listing(read)}, not {x!r}.")
    labels = formula.group_columns if by in formula.group_columns else ()
    if labels:
        read = tuple(name for side in formula.right_sides for name in side.columns)
    limits = [design.arguments.get(key) for key in LIMITS]
    others = [name for name in design.sample.columns if name != x and name in (*read, *limits)]
    if by is not None and by not in (*others, *labels):
        known = listing([*others, *formula.group_columns])
        raise ValueError(f"by must be another of the formula's columns, {known}, not {by!r}.")
    if unknown := set(at) - {*others, *labels}:
        raise ValueError(
            f"at= names {listing(unknown)}, but the other columns are {listing(others)}."
        )
    held = {name: _typical(design, name) for name in others}
    return held | ({} if by is None else {by: None}) | dict(at)


def _groups(design: Design, by: str, given: Any, most: int) -> list[Any]:
    """The values of `by` to draw."""
    if given is not None:
        values = list(given) if np.ndim(given) else [given]
    elif by in design.formula.group_columns:
        known = next(g.labels for g in design.formula.groupings if by in g.columns)
        values = known.to_frame()[by].drop_duplicates().tolist()
    else:
        column = design.sample.select([by]).to_frame()[by].sort_values()
        if column.nunique() > len(PALETTE) and not design.formula.is_categorical(by):
            column = column.iloc[np.arange(1, 4) * len(column) // 4]
        values = column.drop_duplicates().tolist()
    if not 0 < len(values) <= most:
        raise ValueError(
            f"This plot holds 1 to {most} values of {by!r}, not {len(values)}. Choose "
            f"some, as in at={{{by!r}: {values[:2]}}}."
        )
    return values


def _membership(design: Design, by: str | None, groups: list[Any]) -> Array:
    """Which of the groups each row of the sample is in, or -1."""
    if by not in design.sample.columns or len(pd.unique(design.sample.columns[by])) > 100:
        return np.full(design.sample.size, -1)
    return pd.Index(groups).drop_duplicates().get_indexer(design.sample.columns[by])


def _typical(design: Design, name: str) -> Any:
    """The commonest category, or a median that is one of the values."""
    values = design.sample.select([name]).to_frame()[name]
    if design.formula.is_categorical(name):
        return values.mode().iloc[0]
    return values.sort_values().iloc[len(values) // 2]
