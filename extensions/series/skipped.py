"""Adding rows for the periods that a path must pass through, though the user gave none for them.

In `y ~ lag(y)`, a forecast of March needs one of February. In `y ~ lag(y, 12)`, it needs one of the
March before, if the fitted table lacks that month. Such a period is called skipped.

A `Horizon` holds the rows to simulate, and the history holds the raw rows of the fitted table. A
unit is one series of a panel, such as a firm. A row is unknown if it lacks its response.
"""

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.tables import kinds, labels, table
from pymc_quantile.engine.tables.table import Column, Rows
from pymc_quantile.extensions.series.calendars import Calendar, shown
from pymc_quantile.extensions.series.grid import taken
from pymc_quantile.extensions.series.horizon import Horizon
from pymc_quantile.extensions.series.panel import Panel
from pymc_quantile.extensions.series.syntax import distances_read, unit_name

MAX_SKIPPED_PERIODS = 10_000  # A path is simulated through at most this many periods in a row.


def with_skipped_rows(horizon: Horizon) -> Horizon:
    """The horizon, with a row for each skipped period that the lags of its unknown rows need."""
    history = horizon.design.history
    calendar = horizon.calendar
    if not (history and calendar and horizon.shares_periods) or horizon.times is None:
        return horizon
    distances = _distances(horizon, calendar)
    if not distances:
        return horizon
    skipped, needed_by = _skipped_periods(horizon, history, horizon.times, distances)
    if not len(needed_by):
        return horizon

    skipped_times = calendar.times_of(skipped.period, horizon.times, horizon.panel.period)
    times = kinds.joined_times([horizon.times, skipped_times])
    assert times is not None
    frame = _with_rows(horizon, history, skipped, needed_by)
    frame[horizon.design.lag_time] = times[history.size :]
    return horizon._replace(
        frame=frame,
        unknown=np.r_[horizon.unknown, np.ones(len(needed_by), bool)],
        panel=Panel(*np.hstack([horizon.panel, skipped])),
        times=times,
    )


def _distances(horizon: Horizon, calendar: Calendar) -> set[int]:
    """How many periods of the calendar back the formula's terms read the response."""
    lags = horizon.response_lags
    column = min(horizon.design.formula.response_sources)
    return {
        distance * calendar.strides.get(unit_name(lag), 1)
        for lag in lags.named.values()
        if unit_name(lag) not in calendar.own_times
        for distance in distances_read(lag, lags.scope, column)
        if distance > 0
    }


def _skipped_periods(
    horizon: Horizon, history: Rows, times: Column, distances: set[int]
) -> tuple[Panel, Array]:
    """The units and periods to add, with the position of an unknown row that needs each one.

    A skipped period has lags of its own, so the search goes on from each one that it finds.
    """
    has_response = history.select(horizon.design.formula.response_sources).complete()
    is_covered = np.r_[has_response, np.ones(len(horizon.frame), bool)]
    covered = horizon.panel.take(is_covered & (horizon.panel.period >= 0))
    covered_cells = set(zip(covered.unit.tolist(), covered.period.tolist(), strict=True))
    first_period = pd.Series(covered.period).groupby(covered.unit).min().to_dict()

    new = horizon.new_panel
    rows = np.flatnonzero(horizon.unknown & (new.unit >= 0) & (new.period >= 0))
    waiting = np.column_stack([*new.take(rows), rows]).tolist()
    skipped = []
    while waiting:
        unit, period, row = waiting.pop()
        if new.period[row] - period > MAX_SKIPPED_PERIODS:
            raise ValueError(
                f"The time {shown(times[history.size + row])} is too long after the last known "
                "response for a path to reach it. Give rows for the times between, or put the last "
                "known rows first."
            )
        for earlier in (period - distance for distance in distances):
            if earlier > first_period[unit] and (unit, earlier) not in covered_cells:
                covered_cells.add((unit, earlier))
                waiting.append([unit, earlier, row])
                skipped.append([unit, earlier, row])
    units, periods, needed_by = np.array(skipped, int).reshape(-1, 3).T
    return Panel(units, periods), needed_by


def _with_rows(horizon: Horizon, history: Rows, skipped: Panel, needed_by: Array) -> pd.DataFrame:
    """The horizon's frame, followed by a row for each skipped period.

    A column that never changes within a unit is copied from the row that needs the skipped one.
    Any other is taken from the history, and is missing if that has no row for the period.
    """
    past_unit = horizon.panel.unit[: history.size]
    in_history = horizon.history_rows(skipped)
    with_gaps = np.r_[np.arange(len(horizon.frame)), np.full(len(needed_by), -1)]
    columns = {}
    for name in horizon.frame.columns:
        values = table.column(horizon.frame, name)
        added = values[needed_by]
        if name in history.columns and _changes_within(history.columns[name], past_unit):
            added = taken(history.columns[name], in_history)
        if pd.isna(added).all():
            columns[name] = taken(values, with_gaps)
        else:
            columns[name] = table.joined([values, added])
    return Rows(columns, len(with_gaps)).to_frame()


def _changes_within(values: Column, unit: Array) -> bool:
    """Whether a column changes within some unit, as a firm's sales do and its industry does not."""
    return bool(pd.Series(labels.codes(values)).groupby(unit).nunique().max() > 1)
