"""Columns that a formula takes from neighbouring rows, such as `lag(y)` and `x.diff()`.

A lag's unit is the series, such as a firm, that its `groupby` names. The lag never reads the rows
of another unit. Its periods are those of the fit's calendar, or else the table's rows. It is
computed before any row is dropped, so it never skips over a missing value. The rows in which it is
missing are then dropped like any others. A lag with no `groupby`, such as `x.diff()`, is called
bare. A history holds the fitted rows, from which rows of later times take their first lags.
"""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.formula.evaluation import Scope
from pymc_quantile.engine.formula.expression import Expression, called_name
from pymc_quantile.engine.formula.term_kinds import LaggedColumns, LagKind
from pymc_quantile.engine.formula.transforms import suggestion
from pymc_quantile.engine.tables import dates, kinds, labels, table
from pymc_quantile.engine.tables.table import Column, Rows
from pymc_quantile.extensions.series.calendars import COUNTING, Calendar
from pymc_quantile.extensions.series.grid import TIME, LagGrid, agree, taken, unit_codes
from pymc_quantile.extensions.series.panel import with_unit
from pymc_quantile.extensions.series.recognition import is_one_series, recognise
from pymc_quantile.extensions.series.syntax import (
    FILLS,
    SHIFTS,
    STEPS,
    WINDOWS,
    calls_in,
    stated_sizes,
    steps_under,
    unit_name,
    unit_of,
    within_unit,
)

# Other programs write a lag as L(x) or l(x). An error then suggests our spelling.
FOREIGN_FUNCTIONS = {"L": "lag({0})", "l": "lag({0})"}


class LagTerm(LagKind):
    """The kind of term that covers `lag(x)`, and pandas' methods such as `x.diff()`."""

    def advice(self, call: ast.Call) -> str | None:
        return suggestion(call, FOREIGN_FUNCTIONS)

    def is_lag(self, call: ast.Call) -> bool:
        """Whether a call reads neighbouring rows, or fills the gaps of one that does."""
        name = called_name(call)
        if name in FILLS:
            return any(self.is_lag(inner) for inner in calls_in(call) if inner is not call)
        receiver = getattr(call.func, "value", None)
        return name in SHIFTS or (receiver is not None and called_name(receiver) == "rolling")

    def columns(self, named: Mapping[str, Expression], scope: Scope, unit: tuple[str, ...]) -> Lags:
        return Lags(named, scope, unit)


class Lags(LaggedColumns):
    """The lags of one formula, computed within each unit of a table.

    `named` has each lag under its text, which is also the name of the column that it makes.
    """

    def added(self, data: Any, time: Any = None, history: Rows | None = None) -> Any:
        """A pandas or Dask frame with a column added for each lag, unless it has that already.

        The `history` has the fitted rows, from which rows of later times take their first lags.
        """
        absent = {text: lag for text, lag in self.named.items() if text not in data.columns}
        wanted = replace(self, named=absent)
        if not wanted.named:
            return data
        if not table.is_dask(data):
            return wanted._added(data, time, history)
        if time is not None:
            raise ValueError(
                "Lags follow time=, which a Dask frame cannot. Compute them as columns."
            )
        before, after = np.max([*map(_overlap, wanted.named.values())], axis=0).tolist()
        meta = wanted._added(data._meta_nonempty)[:0]
        return data.map_overlap(wanted._added, before, after, meta=meta)

    def on(self, frame: pd.DataFrame) -> Lags:
        """The lags as they apply to a frame: each bare one is grouped by the formula's `unit`.

        They are left as they are if there is no such unit, or if the frame lacks its columns.
        """
        if not self.unit or not set(self.unit) <= {*frame.columns, *frame.index.names}:
            return self
        named = {
            text: _grouped(lag, self.unit) if _is_bare(lag) else lag
            for text, lag in self.named.items()
        }
        return replace(self, named=named)

    @property
    def keys(self) -> list[str]:
        """The columns that mark a unit: those in any `groupby`, or else the formula's `unit`."""
        by_key = (lag.columns_under(key) for lag in self.named.values() for key in unit_of(lag))
        return list(dict.fromkeys(name for names in by_key for name in names)) or [*self.unit]

    def calendar_of(self, frame: pd.DataFrame, time: Any) -> Calendar:
        """Learn the calendar of a table that is to be fitted, and how each lag's units follow it.

        Raises if a lag would count periods that can be read in two ways.
        """
        to_compute = {text: lag for text, lag in self.named.items() if text not in frame.columns}
        lags = replace(self, named=to_compute).on(frame)
        rows, _ = lags.rows(frame, time, None)
        calendar = lags._learnt_calendar(rows)
        counting = [lag for lag in lags.named.values() if unit_name(lag) not in calendar.own_times]
        ambiguity = calendar.ambiguity or _week_across_holidays(calendar, counting, self.scope)
        if counting and ambiguity:
            raise ValueError(
                f"The lags count periods, and the times can be read in two ways. {ambiguity} To "
                "follow a regular calendar, drop any rows that are off it, and give each of its "
                "missing periods a row with no response. To count each distinct time as one "
                "period, number them 1, 2, 3 in a column, and pass that as time=."
            )
        return calendar

    def rows(
        self, frame: pd.DataFrame, time: Any, history: Rows | None
    ) -> tuple[Rows, Rows | None]:
        """The columns of a frame that the lags read, and the history if the frame can continue it.

        Any times have the name `TIME`, and are of one type in both. Rows that continue the history
        may lack a column that is lagged, as future rows lack their response.
        """
        columns = {}
        if time is not None:
            columns[TIME] = times_in(frame, time)
        joined = None
        if history and time is not None:
            joined = kinds.joined_times([history.columns[TIME], columns[TIME]])
        if history and joined is not None:
            columns[TIME] = joined[history.size :]
            history = history._replace(columns=history.columns | {TIME: joined[: history.size]})
        else:
            history = None

        present = {*frame.columns, *frame.index.names}
        unit_columns = self.keys
        for name in (name for lag in self.named.values() for name in lag.sources):
            if history and name not in present and name not in unit_columns:
                columns[name] = taken(history.columns[name], np.full(len(frame), -1))
            else:
                columns[name] = table.column(frame, name)
        return Rows(columns, len(frame)), history

    def grids(self, rows: Rows, history: Rows | None) -> dict[str, LagGrid]:
        """The grid on which each lag of these rows is computed, by the lag's text."""
        calendar = COUNTING
        if TIME in rows.columns:
            # The times have no calendar yet while they are on trial, and none in an old saved fit.
            calendar = self.calendar or self._learnt_calendar(history or rows)
        return {
            text: LagGrid.of(lag, self.scope, calendar, rows, history)
            for text, lag in self.named.items()
        }

    def _learnt_calendar(self, rows: Rows) -> Calendar:
        times = rows.columns[TIME]
        calendar = recognise(times)
        by_unit = {unit_name(lag): lag for lag in self.named.values() if unit_of(lag)}
        for name, lag in by_unit.items():
            calendar = with_unit(calendar, name, unit_codes(lag, self.scope, [rows]), times)
        return calendar

    def unit_in(self, data: Any, groups: list[str | None], time: Any) -> tuple[str, ...]:
        """The columns that mark the unit of any bare lag, in a table whose rows are in `groups`.

        `groups` names the model's columns of groups or clusters, with None for one that was given
        as an array. They are taken as the unit only if each group's rows stand together. Groups
        whose rows are interleaved might be firms, or might be weekdays of one series, so they
        raise an error.
        """
        named_units = [ast.unparse(key) for lag in self.named.values() for key in unit_of(lag)]
        bare = [name for name, lag in self.named.items() if _is_bare(lag) and name not in data]
        needs_unit = bare and (groups or named_units)
        if self.unit or not needs_unit or _is_one_series(data, time):
            return self.unit

        columns = tuple(name for name in groups if name)
        if time is None and not named_units and None not in groups:
            if table.is_dask(data):
                return columns
            if all(_is_in_runs(table.column(data, name)) for name in columns):
                return columns
        example = next((name for name in (*named_units, *columns) if name.isidentifier()), "firm")
        raise ValueError(
            f"The rows are in groups, and {bare[0]!r} names none, so it would read the rows of "
            f"other groups. Name its unit, as in {within_unit(self.named[bare[0]], example)}. If "
            "the table is one series, give its dates as time= or as the index."
        )

    def agree(self, first: pd.DataFrame, second: pd.DataFrame) -> bool:
        """Whether two frames, to which the lags have been added, got the same values of them."""
        return all(agree(first[name], second[name], gaps=True) for name in self.named)

    def _added(self, frame: pd.DataFrame, time: Any = None, history: Rows | None = None) -> Any:
        """A pandas frame, which may be one partition of a Dask frame, with every lag added."""
        lags = self.on(frame)
        grids = lags.grids(*lags.rows(frame, time, history))
        return frame.assign(**{text: grid.values() for text, grid in grids.items()})


def _week_across_holidays(calendar: Calendar, lags: list[Expression], scope: Scope) -> str:
    """A sentence on any lag of whole weeks in a calendar that skips holidays, or else "".

    The last of a run of lags, as in lag(y, 4) + lag(y, 5), is plainly no week.
    """
    if not calendar.longest_holiday:
        return ""
    shifts = {
        abs(size): lag.text
        for lag in lags
        for call in calls_in(lag.tree)
        if called_name(call) in SHIFTS
        for size in stated_sizes(call, lag, scope)
    }
    for size, text in shifts.items():
        if size and size % len(calendar.slots) == 0 and size - 1 not in shifts:
            return (
                f"They skip holidays, so {text!r} may mean the same weekday, or {size} of the "
                "times that occur."
            )
    return ""


def _is_bare(lag: Expression) -> bool:
    """Whether a lag reads along a column without naming a unit."""
    return bool(steps_under(lag.tree, lag)) and not unit_of(lag)


def _grouped(lag: Expression, columns: tuple[str, ...]) -> Expression:
    """A bare lag, given these columns as its unit."""
    spelled = {f"`{name}`": name for name in columns}
    return lag._replace(columns=lag.columns | spelled, unit=tuple(map(ast.Name, spelled)))


def _is_one_series(data: Any, time: Any) -> bool:
    """Whether a table's `time`, or else its index of dates, shows it to be a single series."""
    if table.is_dask(data):
        return False
    times = table.bare(data.index) if time is None else times_in(data, time)
    return (time is not None or dates.is_temporal(times)) and is_one_series(times)


def _is_in_runs(values: Column) -> bool:
    """Whether the rows of each label stand together, with no other label's between them."""
    codes = labels.codes(values)
    return bool((np.diff(codes[codes >= 0]) >= 0).all())


def times_in(frame: pd.DataFrame, time: Any) -> Column:
    """Each row's time, from a column's name or an array. Dates that are text are parsed."""
    return dates.from_text(table.per_row(frame, time, "time"))


def _overlap(lag: Expression) -> tuple[int, int]:
    """How many rows before a Dask partition, and how many after it, a lag may read."""
    offsets = []
    for call in calls_in(lag.tree):
        name = called_name(call)
        if name in (WINDOWS | STEPS) - SHIFTS or name in lag.context:
            raise _unknown_reach(lag)
        if name in SHIFTS:
            # The first argument of lag(x, 2) is the column, and that of x.shift(2) is the offset.
            positional = call.args[1:] if name == "lag" else call.args
            arguments = [*positional, *(keyword.value for keyword in call.keywords)]
            try:
                offsets.append(int(ast.literal_eval(arguments[0])) if arguments else 1)
            except (TypeError, ValueError):
                raise _unknown_reach(lag) from None
    before = sum(max(offset, 0) for offset in offsets)
    after = sum(max(-offset, 0) for offset in offsets)
    return before, after


def _unknown_reach(lag: Expression) -> ValueError:
    return ValueError(
        f"On a Dask frame a lag must reach a stated number of rows, as lag(x, 2) does, and "
        f"{lag.text!r} does not. Compute it as a column."
    )
