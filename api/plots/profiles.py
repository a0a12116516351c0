"""Plot one category's coefficients along its values, as an event study is drawn.

A *profile* is the set of points that such a plot has at each quantile level. Most are coefficients.
The others are held at zero: the category's baseline, and any value that was dropped as collinear.
If the category is multiplied by another, as in `C(cohort):C(event)`, each value of that other has a
*series* of points. So has each of several terms that the category enters.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.formula.expression import Expression
from pymc_quantile.engine.levels import level_labels, unspaced
from pymc_quantile.engine.tables.labels import number
from pymc_quantile.engine.wording import listing
from pymc_quantile.inference.terms import FormulaTerms, NamedTerms
from pymc_quantile.plots.canvas import (
    MAX_PANELS,
    PALETTE,
    TITLE_CHARACTERS_PER_INCH,
    add_legend,
    as_text,
    band,
    finish,
    panels,
    shortened,
)
from pymc_quantile.plots.coefficients import ZERO_LINE_STYLE, named_columns, unadjusted_ends

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BY_TERM = "term"  # As `along=`, this leaves the choice of the axis to the terms that are named.
# A value is a code, such as -1000 for "never treated", if it is this many times the range of the
# other values away from them.
CODE_DISTANCE = 3
SERIES_WIDTH = 0.5  # The series at one value spread over this share of the gap to the next.
LEGEND_LINE = 0.22  # Each entry of a legend needs this many inches of height.
LABEL_WIDTH = 24  # A label is shortened to this many characters.


class Mark(NamedTuple):
    """One coefficient of a profile, or one value that is held at zero."""

    value: Any  # The category's value.
    series: str
    term: str | None  # The coefficient's name, or None if the point is held at zero.
    held_as: str = ""  # Why it is held at zero, in the words of the legend.


class CategoryProfile(NamedTuple):
    """The points to draw at each level, and the values on the horizontal axis, in order."""

    axis_label: str
    values: list[Any]
    points: list[Mark]

    @classmethod
    def of(
        cls, terms: NamedTerms, names: str | Sequence[str] | None, along: str
    ) -> CategoryProfile:
        """The profile that the arguments `terms` and `along` of `Estimates.plot` ask for."""
        if not isinstance(along, str):
            raise TypeError(f"along must be the name of a category, not {along!r}.")
        chosen = None if names is None else named_columns(terms, names)
        if isinstance(terms, FormulaTerms):
            factor = _category(terms, chosen, along)
            if factor is not None:
                return _along_category(terms, chosen, factor)
        elif along != BY_TERM:
            raise ValueError(
                'These estimates have no categories. To line them up, pass along="term".'
            )
        if chosen is None:
            is_shown = terms.prominent & ~terms.layout.constant
            chosen = np.compress(is_shown, terms.layout.terms).tolist() or [*terms.layout.terms]
        return cls("", chosen, [Mark(name, "", name) for name in chosen])

    @property
    def terms(self) -> list[str]:
        return [point.term for point in self.points if point.term]

    @property
    def series(self) -> list[str]:
        return list(dict.fromkeys(point.series for point in self.points))

    @property
    def numbers(self) -> Array | None:
        """The values as numbers, or None unless all of them can stand on one numeric axis."""
        numbers = [_as_number(value) for value in self.values]
        if None in numbers or any(_is_code(value, self.values) for value in self.values):
            return None
        return np.array(numbers, float)


def _category(terms: FormulaTerms, chosen: list[str] | None, along: str) -> Expression | None:
    """The categorical factor that `along` names, or None if it asks for the terms side by side."""
    predictors = terms.design.formula.predictors
    parts = [terms.parts(column) for column in chosen or terms.layout.terms]
    categories = predictors.memory.categories
    in_use = {text for part in parts for text in part if text in categories}
    factors = [factor for factor in predictors.factors if factor.text in in_use]
    named = [
        factor
        for factor in factors
        if unspaced(along) in map(unspaced, (factor.text, *factor.columns.values()))
    ]
    if not named and along == BY_TERM:
        named = [
            factor
            for factor in factors
            if chosen is None or all(factor.text in part for part in parts)
        ]
        if not named:
            return None
        # A factor with two values, such as the treatment, is no axis beside one with more.
        named = [factor for factor in named if len(categories[factor.text]) > 2] or named
    if len(named) == 1:
        return named[0]
    if named:
        choices = listing(factor.text for factor in named)
        raise ValueError(f"along={along!r} could be {choices}. Name one of those.")
    known = listing(map(_name_of, factors)) or "none. For a number's values, write it in C()"
    raise ValueError(f"along must be a category, unlike {along!r}. These terms have {known}.")


def _along_category(
    terms: FormulaTerms, chosen: list[str] | None, factor: Expression
) -> CategoryProfile:
    """The profile of the `chosen` columns that a categorical factor enters, or by default of all.

    By default the factor's own term is left out beside an interaction. In `treated * C(year)`, that
    term is the trend of the controls, and the interaction is the effect.
    """
    formula = terms.design.formula
    values = formula.predictors.memory.categories[factor.text]
    parts = {column: terms.parts(column) for column in formula.linear_terms}
    parts = {column: part for column, part in parts.items() if factor.text in part}
    fitted = [column for column in chosen or terms.layout.terms if column in parts]
    if chosen is None:
        fitted = [column for column in fitted if len(parts[column]) > 1] or fitted

    points = []
    series_of = {column: _series(part, factor) for column, part in parts.items()}
    empty = _empty_columns(terms)
    for series in dict.fromkeys(series_of[column] for column in fitted):
        columns = {
            _value_of(parts[column][factor.text], values, factor): column
            for column in parts
            if series_of[column] == series
        }
        for position, value in enumerate(values):
            column = columns.get(position)
            if column in fitted:
                points.append(Mark(value, series, column))
            elif column in terms.layout.terms or column in empty or _is_code(value, values):
                continue
            else:
                points.append(Mark(value, series, None, "Dropped" if column else "Baseline"))

    shown = [value for value in values if any(point.value == value for point in points)]
    if None not in map(_as_number, shown):  # Numbers that are text were sorted as text.
        shown.sort(key=float)
        points.sort(key=lambda point: float(point.value))
    return CategoryProfile(_name_of(factor), shown, points)


def _series(parts: dict[str, str], factor: Expression) -> str:
    """The name of a column's series, which is the column's own name without the factor."""
    others = {text: label for text, label in parts.items() if text != factor.text}
    return ":".join(f"{text}[{label}]" if label else text for text, label in others.items())


def _value_of(label: str, values: Sequence[Any], factor: Expression) -> int:
    """The position of the value for which a dummy stands, given its label, such as "T.2006"."""
    for spelling in ("T.{}", "{}"):
        for position, value in enumerate(values):
            if label == spelling.format(value):
                return position
    raise ValueError(
        f"The coefficients of {factor.text} are not differences from one baseline, so they cannot "
        "be drawn along its values. Choose a baseline with contr.treatment."
    )


def _empty_columns(terms: FormulaTerms) -> set[str]:
    """The dropped columns that were zero in every row, and so stand for no rows at all."""
    design = terms.design
    if design.aliases is None:
        return set()
    return set(np.compress(design.aliases.sizes == 0, design.formula.terms).tolist())


def _name_of(factor: Expression) -> str:
    """What to call a factor: the column that it reads, or else its text."""
    column, *others = factor.columns.values() or [factor.text]
    return factor.text if others else column


def _as_number(value: Any) -> float | None:
    return None if isinstance(value, bool | np.bool_) else number(value)


def _is_code(value: Any, values: Sequence[Any]) -> bool:
    """Whether a value stands apart among numbers, as -1000 or "never" does among event times."""
    others = [_as_number(other) for other in values if other != value]
    numbers = np.array([other for other in others if other is not None], float)
    if len(numbers) < max(len(others), 3):
        return False
    own = _as_number(value)
    return own is None or bool(np.abs(numbers - own).min() > CODE_DISTANCE * np.ptp(numbers))


def plot_profile(
    summary: pd.DataFrame, profile: CategoryProfile, interval_label: str, y_label: str, ax: Any
) -> Figure:
    """Draw a profile in a panel for each level of a summary, or for all on one given Axes."""
    tau = summary.index.unique("tau").to_numpy()
    is_shared = ax is not None and np.size(ax) == 1
    levels_by_panel = [range(len(tau))] if is_shared else [[level] for level in range(len(tau))]
    set_count = len(levels_by_panel[0]) * len(profile.series)
    if len(levels_by_panel) > MAX_PANELS:
        raise ValueError(f"This plot holds up to {MAX_PANELS} levels, not {len(tau)}. Fit fewer.")
    if set_count > len(PALETTE):
        remedy = "Leave out ax=, or choose" if is_shared else "Choose"
        raise ValueError(
            f"A panel holds up to {len(PALETTE)} series, not {set_count}. {remedy} by terms=."
        )

    axes = panels(len(levels_by_panel), ax, (3.6, 3.0) if len(tau) > 1 else (6.0, 3.8))
    numbers = profile.numbers
    places = np.arange(len(profile.values)) if numbers is None else numbers
    gap = np.diff(places).min() if len(places) > 1 else 1
    shifts = (np.arange(set_count) - (set_count - 1) / 2) * SERIES_WIDTH * gap / set_count
    if len(profile.series) == 1 and profile.series[0]:  # The category multiplies something else.
        y_label = f"{y_label} of {shortened(profile.series[0], LABEL_WIDTH)}"
    titles = [f"Level {label}" for label in level_labels(tau)]
    for axis, levels in zip(axes, levels_by_panel, strict=True):
        legend: dict[str, Any] = {}
        extras: dict[str, Any] = {}
        sets = [(level, series) for level in levels for series in profile.series]
        for (level, series), shift, colour in zip(sets, shifts, PALETTE, strict=False):
            points = [point for point in profile.points if point.series == series]
            x = places[[profile.values.index(point.value) for point in points]] + shift
            artists, others = _draw_series(axis, x, points, summary.loc[tau[level]], colour)
            names = [titles[level]] * (len(levels) > 1) + [series] * (len(profile.series) > 1)
            legend[", ".join(filter(None, names)) or interval_label] = artists
            extras = others | extras
        _mark_axes(axis, profile, places)
        title = titles[levels[0]] if len(levels) == 1 else None
        finish(axis, profile.axis_label, y_label, title, legend=None)

    # The levels are there to be compared, so their panels get one scale, with room for the legend.
    legend |= extras
    limits = np.array([axis.dataLim.intervaly for axis in axes])
    legend_title = None if interval_label in legend else interval_label
    lines = len(legend) + bool(legend_title)
    legend_share = min(LEGEND_LINE * lines * axes[0].figure.dpi / axes[0].bbox.height, 0.5)
    margins = (np.ptp(limits) or 1) * np.array([-0.05, 0.05 + legend_share / (1 - legend_share)])
    for axis in axes:
        axis.set_ylim(np.array([limits.min(), limits.max()]) + margins)
    add_legend(axes[0], legend, legend_title)
    return axes[0].figure


def _draw_series(
    axis: Any, x: Array, points: list[Mark], summary: pd.DataFrame, colour: str
) -> tuple[Any, dict[str, Any]]:
    """Draw one series at one level. Returns its artists, and the legend of any other marks."""
    is_estimated = np.array([point.term is not None for point in points])
    rows = summary.loc[[point.term for point in points if point.term]]
    artists = band(axis, x[is_estimated], rows, colour, joined=False, marker="o")
    for place in x[is_estimated][rows["estimate"].isna()]:
        style = {"color": "0.35", "fontsize": "x-small", "ha": "center", "rotation": 90}
        axis.text(place, 0.03, "No estimate", transform=axis.get_xaxis_transform(), **style)

    legend = {}
    for reason, marker in {"Baseline": "o", "Dropped": "s"}.items():
        held = x[[point.held_as == reason for point in points]]
        if held.size:
            style = {"color": colour, "markerfacecolor": "white", "markersize": 5}
            (legend[reason],) = axis.plot(held, np.zeros(len(held)), marker, **style)
    if "margin" in rows:
        ends = unadjusted_ends(rows)
        legend["Unadjusted"] = axis.plot(x[is_estimated], ends, "_", color="0.3", markersize=8)[0]
    if "mean" in rows:
        style = {"color": "black", "markersize": 5}
        (legend["Least squares"],) = axis.plot(x[is_estimated], rows["mean"], "x", **style)
    return artists, legend


def _mark_axes(axis: Any, profile: CategoryProfile, places: Array) -> None:
    """Draw the line of no effect and any line at the event, and label the values."""
    axis.axhline(0, **ZERO_LINE_STYLE)
    axis.update_datalim([(place, 0) for place in places])
    axis.autoscale_view()
    is_numeric = profile.numbers is not None
    if is_numeric and 0 in places and places.min() < 0:  # The values are times since an event.
        axis.axvline(places[places < 0].max() / 2, linestyle=":", **ZERO_LINE_STYLE)
    labels = [f"{place:.10g}" for place in places] if is_numeric else map(as_text, profile.values)
    shown = [shortened(label, LABEL_WIDTH) for label in labels]
    room = TITLE_CHARACTERS_PER_INCH * axis.bbox.width / axis.figure.dpi
    is_crowded = len(shown) * (max(map(len, shown)) + 1) > room
    if is_numeric and is_crowded:
        axis.locator_params("x", nbins="auto", integer=bool((places % 1 == 0).all()))
    else:
        axis.set_xticks(places, shown, parse_math=False, rotation=90 if is_crowded else 0)
