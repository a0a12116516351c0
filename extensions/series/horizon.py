"""`Horizon`: the rows that `simulate` was given, placed in time beside the fit's history.

The history holds the raw rows of the fitted table. A unit is one series of a panel, such as a firm.
A row is unknown if it lacks its response. A skipped row is one that the user did not give, though
the lag of an unknown row reads its response. It is added, so that paths pass through it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.tables import dates, kinds, labels, table
from pymc_quantile.engine.tables.table import Column, Rows
from pymc_quantile.extensions.series.calendars import FAR_APART, Calendar, shown
from pymc_quantile.extensions.series.grid import TIME, agree, taken
from pymc_quantile.extensions.series.panel import Panel
from pymc_quantile.extensions.series.recognition import recognise
from pymc_quantile.extensions.series.syntax import distances_read, unit_name
from pymc_quantile.extensions.series.term import Lags, times_in

MAX_SKIPPED_PERIODS = 10_000  # A path is simulated through at most this many periods in a row.


class Horizon(NamedTuple):
    """Rows to simulate. The user's come first, and any skipped rows follow them."""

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
            is_later = calendar.clock.ticks(times) > np.nanmax(calendar.clock.ticks(past_times))
            calendar.require_on(times[is_later & (not calendar.own_times)])
        horizon = cls(design, frame, len(frame), unknown, panel, times, calendar, not has_own_times)
        return horizon if times is None or horizon._agrees_with_history else horizon._as_new_units()

    @property
    def past_count(self) -> int:
        """The number of rows in the history."""
        return len(self.panel.unit) - len(self.frame)

    @property
    def present(self) -> Panel:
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

    def with_skipped_rows(self) -> Horizon:
        """The horizon, with a row for each skipped period that the lags of unknown rows need."""
        if self.times is None or not self.shares_periods:
            return self
        assert self.calendar is not None
        skipped, needed_by = self._skipped()
        if not len(needed_by):
            return self
        new_times = self.calendar.times_of(skipped.period, self.times, self.panel.period)
        times = kinds.joined_times([self.times, new_times])
        assert times is not None
        frame = self._with_rows(skipped, needed_by)
        frame[self.design.lag_time] = times[self.past_count :]
        return self._replace(
            frame=frame,
            unknown=np.r_[self.unknown, np.ones(len(needed_by), bool)],
            panel=Panel(*np.hstack([self.panel, skipped])),
            times=times,
        )

    def _skipped(self) -> tuple[Panel, Array]:
        """The units and periods to add, with the position of an unknown row that needs each."""
        assert self.calendar is not None
        assert self.design.history is not None
        sources = self.design.formula.response_sources
        lags = self.response_lags
        distances = {
            distance * self.calendar.strides.get(unit_name(lag), 1)
            for lag in lags.named.values()
            if unit_name(lag) not in self.calendar.own_times
            for distance in distances_read(lag, lags.scope, min(sources))
            if distance > 0
        }
        is_covered = np.r_[
            self.design.history.select(sources).complete(), np.ones(len(self.frame), bool)
        ]
        covered = self.panel.take(is_covered & (self.panel.period >= 0))
        cells = set(zip(covered.unit.tolist(), covered.period.tolist(), strict=True))
        first_period = pd.Series(covered.period).groupby(covered.unit).min().to_dict()

        present = self.present
        rows = np.flatnonzero(self.unknown & (present.unit >= 0) & (present.period >= 0))
        waiting = np.column_stack([*present.take(rows), rows]).tolist()
        skipped = []
        while waiting:
            unit, period, row = waiting.pop()
            for earlier in (period - distance for distance in distances):
                if earlier > first_period[unit] and (unit, earlier) not in cells:
                    if present.period[row] - earlier > MAX_SKIPPED_PERIODS + max(distances):
                        raise self._too_far(row)
                    cells.add((unit, earlier))
                    waiting.append([unit, earlier, row])
                    skipped.append(waiting[-1])
        unit, period, needed_by = np.array(skipped, int).reshape(-1, 3).T
        return Panel(unit, period), needed_by

    def _with_rows(self, skipped: Panel, needed_by: Array) -> pd.DataFrame:
        """The frame, followed by the skipped rows.

        A column that never changes within a unit of a panel is copied from the row that needs the
        skipped one. Any other is taken from the history, and is missing if that has no such row.
        """
        history = self.design.history
        assert history is not None
        past_unit = self.panel.unit[: history.size]
        in_history = self.history_rows(skipped)
        columns = {}
        for name in self.frame.columns:
            values = table.column(self.frame, name)
            added = values[needed_by]
            if name in history.columns and not _is_trait(history.columns[name], past_unit):
                added = taken(history.columns[name], in_history)
            if name in self.design.formula.response_sources:
                added = np.full(len(needed_by), np.nan)
            if pd.isna(added).all():
                columns[name] = taken(values, np.r_[np.arange(len(values)), 0 * needed_by - 1])
            else:
                columns[name] = table.joined([values, added])
        return Rows(columns, len(self.frame) + len(needed_by)).to_frame()

    def _too_far(self, row: int) -> ValueError:
        assert self.times is not None
        return ValueError(
            f"The time {shown(self.times[self.past_count + row])} is too long after the last known "
            "response for a path to reach it. Give rows for the times between, or put the last "
            "known rows first."
        )

    @property
    def _agrees_with_history(self) -> bool:
        """Whether the rows that repeat fitted periods have the fitted responses."""
        assert self.design.history is not None
        in_history = self.history_rows(self.present)
        return all(
            agree(
                self.frame[name], taken(self.design.history.columns[name], in_history), gaps=False
            )
            for name in self.design.formula.response_sources
        )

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
    if any(dates.is_temporal(dates.from_text(table.bare(level))) for level in _levels(frame.index)):
        present.add(table.INDEX_DATES)
    absent = {name: np.full(len(frame), np.nan) for name in formula.response_sources}
    columns = Rows.of(frame, (name for name in names if name in present)).columns
    return Rows(absent | columns, len(frame)).to_frame()


def _levels(index: pd.Index) -> list[Any]:
    return [index.get_level_values(place) for place in range(index.nlevels)]


def _units(design: Design, history: Rows, past_period: Array, frame: pd.DataFrame) -> Array:
    """A number for the unit of each row of the history and then of the frame, or -1 if unknown.

    The units are marked by the lags' groups, the clusters or the group effects: whichever first has
    no unit with two rows in one period. If none will do, each row is a unit of its own.
    """
    formula = design.formula
    row_count = history.size + len(frame)
    has_time = past_period >= 0
    keys = formula.lags().keys
    clusters = [design.sampling.names_of(key) for key in ("cluster", "second_cluster")]
    groups = [grouping.columns for grouping in formula.groupings]
    candidates: list[Sequence[str]] = [(), keys, *clusters, *groups, formula.group_columns]
    if formula.calendar and formula.calendar.own_times and not formula.calendar.cycle:
        candidates.remove(())  # Irregular times may all differ, and yet belong to several units.
    for names in candidates:
        if not set(names) <= set(history.columns):
            continue
        unit = np.zeros(row_count, int)
        for name in names:
            if name in frame:
                codes = kinds.joined_codes([history.columns[name], table.column(frame, name)], name)
            else:
                codes = np.r_[
                    labels.codes(history.columns[name]), np.arange(history.size, row_count)
                ]
            combined = labels.codes(unit * (codes.max() + 1) + codes)
            unit = np.where((unit >= 0) & (codes >= 0), combined, -1)
        is_placed = has_time & (unit[: history.size] >= 0)
        past = Panel(unit[: history.size], past_period).take(is_placed)
        if past.steps(past.in_order).all():
            return unit
    return np.arange(row_count)


def _in_turn(unit: Array, past_period: Array) -> Panel:
    """Periods for new rows that have no times: each unit's follow in turn, long after the fit's."""
    new_unit = unit[len(past_period) :]
    rank = pd.Series(new_unit).groupby(new_unit).cumcount().to_numpy()
    return Panel(unit, np.r_[past_period, past_period.max() + FAR_APART + rank])


def _is_trait(values: Column, unit: Array) -> bool:
    """Whether a column never changes within any unit, as a firm's industry does not."""
    return bool(pd.Series(labels.codes(values)).groupby(unit).nunique().max() <= 1)
