"""`Horizon`: the rows that `simulate` was given, placed in time beside the fit's history.

The history holds the raw rows of the fitted table. A unit is one series of a panel, such as a firm.
A row is unknown if it lacks its response.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.tables import dates, kinds, labels, table
from pymc_quantile.engine.tables.table import Column, Rows
from pymc_quantile.extensions.series.calendars import FAR_APART, Calendar
from pymc_quantile.extensions.series.grid import TIME, agree, taken
from pymc_quantile.extensions.series.panel import Panel
from pymc_quantile.extensions.series.recognition import recognise
from pymc_quantile.extensions.series.term import Lags, times_in


class Horizon(NamedTuple):
    """Rows to simulate. The user's come first, and any for periods that they skip follow them."""

    design: Design
    frame: pd.DataFrame  # It has every column of the response, and no index.
    asked: int  # The number of rows that the user gave.
    unknown: Array  # A mask of the rows that lack their response.
    # The unit and the period of each row of the history, and then of each row of `frame`.
    panel: Panel
    # The times of the same rows. It is None if `frame` has none that can follow the history's, and
    # its rows are then taken as consecutive periods of units that have no past.
    times: Column | None
    calendar: Calendar | None = None
    shares_periods: bool = False  # Whether the same period means the same time in every unit.

    @classmethod
    def of(cls, design: Design, frame: pd.DataFrame) -> Horizon | None:
        """Place these rows in time, or return None if the fit has neither times nor lags."""
        history = design.history
        if not len(frame) or not (history or design.formula.lags().named):
            return None
        frame = _flattened(frame, design)
        unknown = ~Rows.of(frame, design.formula.response_sources).complete()
        if not history:
            in_turn = Panel(np.zeros(len(frame), int), np.arange(len(frame)))
            return cls(design, frame, len(frame), unknown, in_turn, None)

        past_times = history.columns[TIME]
        calendar = design.formula.calendar or recognise(past_times)
        past_period = calendar.periods(past_times)
        unit = _units(design, history, past_period, frame)
        times = None
        if design.lag_time in frame:
            times = kinds.joined_times([past_times, times_in(frame, design.lag_time)])

        has_own_times = bool(calendar.own_times) and unit[: history.size].any()
        if times is None:
            panel = _in_turn(unit, past_period)
        elif has_own_times:
            panel = Panel.of(calendar, next(iter(calendar.own_times)), unit, times)
        else:
            panel = Panel(unit, calendar.periods(times))
        if times is not None and not calendar.own_times:
            # Within the fitted span any time will do, so that a trend can be drawn on a fine grid.
            ticks = calendar.clock.ticks(times)
            calendar.require_on(times[ticks > np.nanmax(ticks[: history.size])])
        horizon = cls(design, frame, len(frame), unknown, panel, times, calendar, not has_own_times)
        return horizon if times is None or horizon._agrees_with_history else horizon._as_new_units()

    @property
    def past_count(self) -> int:
        """The number of rows in the history."""
        return len(self.panel.unit) - len(self.frame)

    @property
    def new_panel(self) -> Panel:
        """The unit and the period of each row of `frame`."""
        return self.panel.take(slice(self.past_count, None))

    @property
    def response_lags(self) -> Lags:
        """The lags among the terms that read the response, and are not ready-made columns."""
        formula = self.design.formula
        lags = formula.lags(*formula.right_sides).on(self.frame)
        named = {
            text: lag
            for text, lag in lags.named.items()
            if formula.response_sources & {*lag.sources} and text not in self.frame
        }
        return replace(lags, named=named)

    def history_rows(self, panel: Panel) -> Array:
        """The row of the history that has each of these units and periods, or else -1."""
        past = self.panel.take(slice(self.past_count))
        keys = pd.MultiIndex.from_arrays(past)
        rows = np.flatnonzero(~keys.duplicated() & (past.unit >= 0) & (past.period >= 0))
        return np.r_[rows, -1][keys[rows].get_indexer(pd.MultiIndex.from_arrays(panel))]

    @property
    def _agrees_with_history(self) -> bool:
        """Whether the rows that repeat fitted periods have the fitted responses."""
        assert self.design.history is not None
        in_history = self.history_rows(self.new_panel)
        names = self.design.formula.response_sources
        fitted = {name: taken(self.design.history.columns[name], in_history) for name in names}
        return all(agree(self.frame[name], fitted[name], gaps=False) for name in names)

    def _as_new_units(self) -> Horizon:
        """The horizon of rows that are another series, and so continue nothing in the history."""
        is_new = (np.arange(len(self.panel.unit)) >= self.past_count) & (self.panel.unit >= 0)
        unit = self.panel.unit + is_new * (self.panel.unit.max() + 1)
        return self._replace(panel=self.panel._replace(unit=unit))


def _flattened(frame: pd.DataFrame, design: Design) -> pd.DataFrame:
    """The columns that a fit may read, from a frame or its index. An absent response is NaN."""
    formula = design.formula
    arguments = (name for name in design.arguments.values() if isinstance(name, str))
    names = [*formula.sources, *formula.lags().named, *arguments, *design.sampling.columns]
    present = {*frame.columns, *frame.index.names}
    levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    if any(dates.is_temporal(dates.from_text(table.bare(level))) for level in levels):
        present.add(table.INDEX_DATES)
    absent = {name: np.full(len(frame), np.nan) for name in formula.response_sources}
    columns = Rows.of(frame, (name for name in names if name in present)).columns
    return Rows(absent | columns, len(frame)).to_frame()


def _units(design: Design, history: Rows, past_period: Array, frame: pd.DataFrame) -> Array:
    """A number for the unit of each row of the history and then of the frame, or -1 if unknown.

    The units are marked by the lags' groups, the clusters, the group effects or the categories:
    whichever first has no unit with two rows in one period. If none will do, each row is a unit of
    its own.
    """
    formula = design.formula
    has_time = past_period >= 0
    keys = formula.lags().keys
    clusters = [design.sampling.names_of(key) for key in ("cluster", "second_cluster")]
    groups = [grouping.columns for grouping in formula.groupings]
    categories = [name for name in formula.sources if formula.is_categorical(name)]
    candidates: list[Sequence[str]] = [(), keys, *clusters, *groups, formula.group_columns]
    candidates += [*([name] for name in categories), categories]
    if formula.calendar and formula.calendar.own_times and not formula.calendar.cycle:
        candidates.remove(())  # Irregular times may all differ, and yet belong to several units.
    for names in candidates:
        if not set(names) <= set(history.columns):
            continue
        unit = _codes_of(names, history, frame)
        is_placed = has_time & (unit[: history.size] >= 0)
        past = Panel(unit[: history.size], past_period).take(is_placed)
        if past.steps(past.in_order).all():
            return unit
    return np.arange(history.size + len(frame))


def _codes_of(names: Sequence[str], history: Rows, frame: pd.DataFrame) -> Array:
    """Number the combinations of labels in these columns, through the history and then the frame.

    A row that lacks a label gets -1. If the frame lacks a column, each of its rows has a new label.
    """
    row_count = history.size + len(frame)
    unit = np.zeros(row_count, int)
    for name in names:
        fitted = history.columns[name]
        if name in frame:
            codes = kinds.joined_codes([fitted, table.column(frame, name)], name)
        else:
            codes = np.r_[labels.codes(fitted), np.arange(history.size, row_count)]
        combined = labels.codes(unit * (codes.max() + 1) + codes)
        unit = np.where((unit >= 0) & (codes >= 0), combined, -1)
    return unit


def _in_turn(unit: Array, past_period: Array) -> Panel:
    """Periods for new rows that have no times: each unit's follow in turn, long after the fit's."""
    new_unit = unit[len(past_period) :]
    rank = pd.Series(new_unit).groupby(new_unit).cumcount().to_numpy()
    return Panel(unit, np.r_[past_period, past_period.max() + FAR_APART + rank])
