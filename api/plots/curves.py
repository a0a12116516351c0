"""Plot the fitted quantile curves along one covariate x, over a scatter of the data.

The other covariates are held at typical values, or at those that the user gives in `at`. A column
`by` gives one set of curves for each of its values, which are called groups here. The groups
share one panel, or with `facet` have one each. The scatter shows the sample of its rows that a
fit stores.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.data.design import LIMITS, Design, NewRows
from pymc_quantile.engine.levels import level_labels
from pymc_quantile.engine.tables import dates
from pymc_quantile.engine.wording import listing
from pymc_quantile.inference.bands import Errors, largest_errors
from pymc_quantile.plots.canvas import (
    CURVE_POINTS,
    MAX_PANELS,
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

CATEGORY_WIDTH = 0.8  # A category fills this share of the distance between two ticks.
MAX_NAMED_CURVES = 16  # If a panel has more curves than this, only some levels are labelled.
LABEL_WIDTH = 20  # A group's name is shortened to this many characters.
# Points are not assigned to groups if the `by` column has more distinct values than this.
MAX_COLOURED_VALUES = 100
# A point's group is a position among the groups, or one of these two codes.
NO_GROUP = -1  # The point is drawn in grey.
OTHER_PANEL = -2  # The point is not drawn.


class Bands(NamedTuple):
    """The confidence bands that the user asked for around the curves."""

    shown: bool
    prob: float
    pointwise: float  # A pointwise interval reaches this many standard errors each way.
    errors: Errors | None  # The estimates' errors are given only if the bands are simultaneous.

    def critical(self, predictor: Predictor, rows: NewRows) -> Any:
        """How many standard errors the bands reach each way along the curve through `rows`.

        Simultaneous bands have one value for each level, so that each holds along its whole curve.
        """
        if self.errors is None:
            return self.pointwise
        if predictor.effects:
            raise ValueError("A simultaneous band is for a typical group. Leave out by=.")
        X = np.nan_to_num(rows.X)
        simultaneous = [
            np.quantile(largest_errors(self.errors, X @ beta.scale), self.prob)
            for beta in predictor.beta.marginals(len(predictor.layout.tau))
        ]
        return np.maximum(simultaneous, self.pointwise)


class Abscissa(NamedTuple):
    """The covariate on the horizontal axis: where to predict, and where things are drawn."""

    grid: pd.Series  # The values of the covariate at which the curves are predicted.
    grid_positions: Array  # The horizontal position of each of those values.
    point_positions: Array  # The horizontal position of each point of the scatter.
    discrete: bool  # A category or a dummy is drawn at positions 0, 1, 2 and so on.

    @classmethod
    def of(cls, design: Design, x: str) -> Abscissa:
        """Lay out the column x: an even grid for floats and dates, or else its distinct values."""
        values = design.sample.select([x]).to_frame()[x]
        grid = values.drop_duplicates().sort_values()
        if design.formula.is_categorical(x) or len(grid) == 2:
            codes = pd.Index(grid).get_indexer(values)
            return cls(grid, np.arange(len(grid)), codes, discrete=True)
        if x in design.formula.scope.origins:  # Only a column of dates has an origin.
            values = pd.Series(dates.as_moments(values))
            grid = pd.Series(pd.date_range(values.min(), values.max(), CURVE_POINTS))
        elif dates.is_temporal(values):  # Durations are drawn in days.
            grid_days = dates.in_days(grid, None).to_numpy()
            point_days = dates.in_days(values, None).to_numpy()
            return cls(grid, grid_days, point_days, discrete=False)
        elif values.dtype == float:
            grid = pd.Series(np.linspace(values.min(), values.max(), CURVE_POINTS))
        return cls(grid, grid.to_numpy(), values.to_numpy(), discrete=False)


class Facet(NamedTuple):
    """The contents of one panel."""

    title: str
    predictions: list[pd.DataFrame]  # Each group has a table, with every level at every grid value.
    group_names: list[Any]  # This is empty unless the panel's curves are coloured by group.
    point_groups: Array  # Each point has its group's position, or `NO_GROUP` or `OTHER_PANEL`.


def quantile_curves_figure(
    predictor: Predictor,
    x: str,
    by: str | None,
    at: Mapping[str, Any],
    bands: Bands,
    facet: bool,
    ax: Any,
) -> Figure:
    """Draw the figure of `Fit.plot_curves`, on the user's Axes `ax` or in a new figure."""
    if facet and by is None:
        raise ValueError("facet=True draws a panel for each value of by=, so it needs that column.")
    design = predictor.design
    held = _held_values(design, x, by, at)
    chosen = [x, *at] if by is None else [x, by, *at]
    held |= consistent_values(design, held, chosen, varied=[x, by])
    following = following_lags(design, chosen)
    held = {name: value for name, value in held.items() if name not in following}
    max_groups = MAX_PANELS if facet else len(PALETTE)
    groups = [None] if by is None else _group_values(design, by, held.pop(by), max_groups)
    if by is None or by not in design.formula.group_columns:
        predictor = predictor.typical()  # Group effects count only if `by` names their groups.

    abscissa = Abscissa.of(design, x)
    point_groups = _point_groups(design, by, groups)
    if not abscissa.discrete:
        inside = within_splines(design, x, abscissa.grid, following)
        abscissa = abscissa._replace(
            grid=abscissa.grid[inside], grid_positions=abscissa.grid_positions[inside]
        )
    predictions = []
    for group in groups:
        constants = held if by is None else held | {by: group}
        frame = pd.DataFrame({x: abscissa.grid.array} | constants)
        predictions.append(_predict(predictor, with_lags(frame, following), bands))

    lagged = dict.fromkeys(change.name for change in following.values())
    conditions = [f"{name} = {as_text(value)}" for name, value in held.items()]
    conditions += [f"the same {name} in every period" for name in lagged]
    facets = _facets(by, groups, predictions, point_groups, facet)
    axes = panels(len(facets), ax, (4.0, 3.3) if facet else (6.8, 4.2))
    end_labels = []
    for axis, panel in zip(axes, facets, strict=True):
        legend, curve_ends = _draw_panel(axis, predictor, abscissa, panel, bands.shown)
        _set_ticks(axis, abscissa, is_date=x in design.formula.scope.origins)
        finish(axis, x, predictor.response_name, _title(panel.title, conditions), legend)
        end_labels.append(curve_ends)

    # The curves are labelled last, because the labels' places depend on the final limits.
    limits = [axis.get_ylim() for axis in axes]
    for axis, curve_ends in zip(axes, end_labels, strict=True):
        if facet:
            axis.set_ylim(np.min(limits), np.max(limits))
        label_ends(axis, curve_ends)
    return axes[0].figure


def _facets(
    by: str | None,
    groups: list[Any],
    predictions: list[pd.DataFrame],
    point_groups: Array,
    facet: bool,
) -> list[Facet]:
    """Put all the groups in one panel, or if `facet`, give each group a panel of its own."""
    if by is None:
        return [Facet("", predictions, [], point_groups)]
    if not facet:
        return [Facet(f"By {by}", predictions, groups, point_groups)]
    shows_every_point = point_groups.max() < 0  # No point is known to be in any of the groups.
    facets = []
    for position, (group, prediction) in enumerate(zip(groups, predictions, strict=True)):
        is_shown = (point_groups == position) | shows_every_point
        points = np.where(is_shown, NO_GROUP, OTHER_PANEL)
        facets.append(Facet(f"{by} = {as_text(group)}", [prediction], [], points))
    return facets


def _title(subject: str, conditions: list[str]) -> str:
    """A panel's title, such as "By sex, at age = 40". Either part may be empty."""
    if not conditions:
        return subject
    listed = ", ".join(conditions)
    return f"{subject}, at {listed}" if subject else f"At {listed}"


def _draw_panel(
    axis: Any, predictor: Predictor, abscissa: Abscissa, panel: Facet, with_bands: bool
) -> tuple[dict[str, Any], dict[str, tuple[float, Any]]]:
    """Draw one panel's points and curves.

    Returns the legend for its censored points, and the last height and the colour of each curve
    that is to be labelled.
    """
    tau = predictor.scale.levels(predictor.layout.tau)
    group_count = len(panel.predictions)
    # Within a category, the groups stand side by side.
    width = CATEGORY_WIDTH / group_count
    shifts = (np.arange(group_count) - (group_count - 1) / 2) * width
    legend = _scatter(axis, predictor, abscissa, panel.point_groups, shifts, width)

    middle_level = np.abs(tau - 0.5).argmin()
    label_stride = 1 + (len(tau) * group_count - 1) // MAX_NAMED_CURVES
    curve_ends = {}
    for group, prediction in enumerate(panel.predictions):
        for level, colour in enumerate(level_colours(len(tau))):
            rows = prediction.iloc[level :: len(tau)]
            name = level_labels(tau)[level]
            style = {"color": colour, "linestyle": "-"}
            if panel.group_names:
                line_style = "-" if level == middle_level else "--"
                style = {"color": PALETTE[group], "linestyle": line_style}
                name = f"{shortened(as_text(panel.group_names[group]), LABEL_WIDTH)}, {name}"
            if abscissa.discrete:
                centres = abscissa.grid_positions + shifts[group]
                _draw_segments(axis, centres, width, rows, style, with_bands)
            else:
                _draw_curve(axis, abscissa.grid_positions, rows, style, with_bands)
            heights = rows["estimate"].to_numpy()
            drawn = np.flatnonzero(~np.isnan(heights))
            levels_above = len(tau) - 1 - level  # The top level is always labelled.
            if levels_above % label_stride or not drawn.size:
                continue
            if drawn[-1] == len(heights) - 1:
                curve_ends[name] = heights[-1], style["color"]
            else:  # In the margin, its label would seem to belong to the curves that reach there.
                right_ends = centres + width / 2 if abscissa.discrete else abscissa.grid_positions
                end = right_ends[drawn[-1]], heights[drawn[-1]]
                text_style = {"fontsize": "small", "va": "center", "parse_math": False}
                axis.text(*end, f" {name}", color=style["color"], **text_style)

    missing = np.array([prediction["estimate"].isna() for prediction in panel.predictions])
    missing = missing.reshape(-1, len(tau))
    # A curve shows its own gaps, but a category gives no sign that it lacks a level.
    lacking = missing.any(axis=0) if abscissa.discrete else missing.all(axis=0)
    say_missing(axis, tau[lacking], "" if missing[:, lacking].all() else " in some categories")
    return legend, curve_ends


def _set_ticks(axis: Any, abscissa: Abscissa, is_date: bool) -> None:
    """Label the categories or dates on the horizontal axis, and narrow its margins."""
    if abscissa.discrete:
        labels = [as_text(value) for value in abscissa.grid]
        is_crowded = sum(map(len, labels)) > 60 or len(labels) > 12
        rotation = 90 if is_crowded else 0
        axis.set_xticks(abscissa.grid_positions, labels, parse_math=False, rotation=rotation)
    elif is_date:
        date_ticks(axis)
    axis.margins(x=0.01)


def _predict(predictor: Predictor, frame: pd.DataFrame, bands: Bands) -> pd.DataFrame:
    """The quantiles and bands of one group, whose rows along the grid are in `frame`."""
    design = predictor.design
    # A censoring limit that was given as an array has no known value along the curve, which is
    # then drawn uncensored.
    censored = all(design.arguments.get(key, 0) is not None for key in LIMITS)
    absent = set(design.formula.group_columns) - set(frame)
    if predictor.effects and absent:
        raise ValueError(f"To draw single groups, give one of {listing(absent)} in at= too.")
    rows = predictor.new_rows(frame, censored)
    # A gap or an unbounded band is plain to see, so it needs no warning.
    return predictor.at(rows, bands.critical(predictor, rows), quiet=True)


def _scatter(
    axis: Any,
    predictor: Predictor,
    abscissa: Abscissa,
    point_groups: Array,
    shifts: Array,
    width: float,
) -> dict[str, Any]:
    """Draw the data as points in the colours of their groups, and return a legend for censoring.

    A censored response is an open triangle, which points toward its true value. Within a category,
    each group's points are moved by its entry in `shifts`, and jittered within its `width`.
    """
    from matplotlib.colors import to_rgba_array

    x = abscissa.point_positions
    y = predictor.scale.shown(predictor.design.response.values)
    # Points without a group have the index -1, so their shift and colour come last in each list.
    index = point_groups.clip(NO_GROUP)
    if abscissa.discrete:
        room = np.where(point_groups < 0, CATEGORY_WIDTH, width)
        jitter = room * fixed_rng(0).uniform(-0.4, 0.4, len(y))
        x = x + np.append(shifts, 0)[index] + jitter
    # The points are pale, so that a curve of the same colour stands out against them.
    pale = 0.55 + 0.45 * to_rgba_array(PALETTE)[:, :3]
    grey = [0.6] * 3
    colours = np.vstack([pale, grey])[index]
    alpha = np.clip(25 / len(y) ** 0.5, 0.3, 0.7)

    in_panel = point_groups != OTHER_PANEL
    above, below = predictor.design.censored_in_sample[predictor.scale.order] & in_panel
    exact = ~(above | below) & in_panel
    axis.scatter(x[exact], y[exact], 9, colours[exact], alpha=alpha, lw=0, rasterized=True)
    style = {"facecolors": "none", "linewidths": 0.6, "alpha": alpha + 0.2, "rasterized": True}
    legend = {}
    for rows, marker, direction in ((above, "^", "above"), (below, "v", "below")):
        if rows.any():
            marks = {"marker": marker, "edgecolors": 0.8 * colours[rows], **style}
            legend[f"Censored: lies {direction}"] = axis.scatter(x[rows], y[rows], 13, **marks)
    return legend


def _draw_curve(
    axis: Any, x: Array, rows: pd.DataFrame, style: dict[str, Any], with_band: bool
) -> None:
    axis.plot(x, rows["estimate"].to_numpy(), **style)
    if with_band:
        ribbon(axis, x, rows, style["color"])


def _draw_segments(
    axis: Any, x: Array, width: float, rows: pd.DataFrame, style: dict[str, Any], with_band: bool
) -> None:
    """Draw a horizontal segment across each category, as one curve that NaNs break into pieces."""
    ends = (x[:, None] + 0.47 * width * np.array([-1, 1, np.nan])).ravel()
    repeated = rows.iloc[np.repeat(np.arange(len(x)), 3)]
    _draw_curve(axis, ends, repeated, style | {"lw": 2}, with_band)


def _held_values(design: Design, x: str, by: str | None, at: Mapping[str, Any]) -> dict[str, Any]:
    """Check the arguments, and give each column but x a value: from `at`, or else a typical one.

    The value of the column `by` is None unless `at` gives it.
    """
    formula = design.formula
    covariates = formula.covariates
    if x not in covariates:
        raise ValueError(f"x must be one of the columns {listing(covariates)}, not {x!r}.")
    group_columns = formula.group_columns if by in formula.group_columns else ()
    if group_columns:  # Group effects may read further columns, such as that of a random slope.
        covariates = tuple(name for side in formula.right_sides for name in side.columns)
    limits = [design.arguments.get(key) for key in LIMITS]
    needed = (*covariates, *limits)
    others = [name for name in design.sample.columns if name != x and name in needed]
    if by is not None and by not in (*others, *group_columns):
        known = listing([*others, *formula.group_columns])
        raise ValueError(f"by must be another of the formula's columns, {known}, not {by!r}.")
    if unknown := set(at) - {*others, *group_columns}:
        raise ValueError(
            f"at= names {listing(unknown)}, but the other columns are {listing(others)}."
        )
    held = {name: _typical_value(design, name) for name in others}
    if by is not None:
        held[by] = None
    return held | dict(at)


def _group_values(design: Design, by: str, given: Any, max_groups: int) -> list[Any]:
    """The values of the column `by` that get curves: those `given`, or by default all of them.

    A numeric column with more values than there are colours is drawn at its three quartiles.
    """
    if given is not None:
        values = list(given) if np.ndim(given) else [given]
    elif by in design.formula.group_columns:
        grouping = next(grouping for grouping in design.formula.groupings if by in grouping.columns)
        values = grouping.labels.to_frame()[by].drop_duplicates().tolist()
    else:
        column = design.sample.select([by]).to_frame()[by].sort_values()
        if column.nunique() > len(PALETTE) and not design.formula.is_categorical(by):
            column = column.iloc[np.arange(1, 4) * len(column) // 4]
        values = column.drop_duplicates().tolist()
    if not 0 < len(values) <= max_groups:
        raise ValueError(
            f"This plot holds 1 to {max_groups} values of {by!r}, not {len(values)}. Choose "
            f"some, as in at={{{by!r}: {values[:2]}}}."
        )
    return values


def _point_groups(design: Design, by: str | None, groups: list[Any]) -> Array:
    """For each point of the scatter, the position of its `by` value in `groups`, or `NO_GROUP`."""
    columns = design.sample.columns
    if by not in columns or len(pd.unique(columns[by])) > MAX_COLOURED_VALUES:
        return np.full(design.sample.size, NO_GROUP)
    return pd.Index(groups).drop_duplicates().get_indexer(columns[by])


def _typical_value(design: Design, name: str) -> Any:
    """A column's commonest category, or for a number, a median that is one of its values."""
    values = design.sample.select([name]).to_frame()[name]
    if design.formula.is_categorical(name):
        return values.mode().iloc[0]
    return values.sort_values().iloc[len(values) // 2]
