"""Placing a table's rows on a grid where a lag is one place back.

A unit is one series of a panel, such as a firm. Usually the units share the fit's calendar, and a
period that a unit lacks is a gap. But some units have times of their own, as patients have visits.
A lag then steps from one of the unit's rows to the next.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.tables.table import Column
from pymc_quantile.extensions.series.calendars import FAR_APART, Calendar

# If a smaller share of the rows directly follow their unit's last period, the units do not share a
# calendar, and each is taken to have times of its own.
MIN_CONSECUTIVE_SHARE = 0.1


class RepeatedPeriod(ValueError):
    """A unit has two rows in one period. The argument is the position of one of those rows."""


class Panel(NamedTuple):
    """The unit and the period of each row, as whole numbers that are -1 where missing."""

    unit: Array
    period: Array  # Within a unit, the difference between two of these is a number of periods.

    @classmethod
    def of(cls, calendar: Calendar, key: str, unit: Array, times: Column) -> Panel:
        """Number the periods that a lag steps through. `key` is the text that names its unit."""
        if key in calendar.own_times:
            ticks = calendar.clock.ticks(times)
            by_rank = cls(unit, Calendar(calendar.clock).periods(times))
            rows = by_rank.in_order
            gaps = np.diff(ticks[rows], prepend=-np.inf)
            steps = np.where(gaps > calendar.own_times[key], FAR_APART, gaps != 0)
            period = np.full(len(unit), -1)
            period[rows] = np.cumsum(steps)
            return cls(unit, period)
        calendar.require_on(times)
        return cls(unit, calendar.periods(times) // calendar.strides.get(key, 1))

    @property
    def in_order(self) -> Array:
        """The positions of the rows that have a unit and a period, sorted by both."""
        rows = np.flatnonzero((self.unit >= 0) & (self.period >= 0))
        return rows[np.lexsort((self.period[rows], self.unit[rows]))]

    def take(self, rows: Array | slice) -> Panel:
        return Panel(self.unit[rows], self.period[rows])

    def steps(self, rows: Array) -> Array:
        """The periods from each of these rows to the next, or -1 if the next is another unit's."""
        return np.where(np.diff(self.unit[rows]) == 0, np.diff(self.period[rows]), -1)

    def places(self, reach: int, fitted: int) -> Array:
        """Each row's place on a grid that has one unit's periods after another's, or else -1.

        Periods that a unit lacks get empty places. A long gap gets only `reach` of them, since that
        is the most that the lag spans. The first `fitted` rows are those of a fit, and any others
        are new. A new row shares the place of a fitted row that it repeats.
        """
        rows = self.in_order
        steps = self.steps(rows)
        are_both_new_or_both_fitted = (rows[:-1] >= fitted) | (rows[1:] < fitted)
        is_repeat = (steps == 0) & are_both_new_or_both_fitted
        if is_repeat.any():
            raise RepeatedPeriod(rows[is_repeat.argmax()])
        places = np.full(len(self.unit), -1)
        places[rows] = np.cumsum(np.r_[0, np.abs(steps).clip(max=reach + 1)])[: len(rows)]
        return places


def with_unit(calendar: Calendar, key: str, unit: Array, times: Column) -> Calendar:
    """The calendar, once it has learnt from the fitted rows how the units named `key` follow it."""
    panel = Panel(unit, calendar.periods(times))
    rows = panel.in_order
    steps = panel.steps(rows)
    is_within_unit = steps > 0
    unit_count = np.count_nonzero(steps < 0) + 1
    if unit_count == 1 or not is_within_unit.any():
        return calendar

    stride = int(np.gcd.reduce(steps[is_within_unit])) if calendar.cycle else 1
    is_sparse = np.mean(steps[is_within_unit] == stride) < MIN_CONSECUTIVE_SHARE
    by_time = rows[np.argsort(panel.period[rows])]
    share_no_period = np.diff(panel.period[by_time]).all()
    take_turns = np.count_nonzero(np.diff(unit[by_time])) >= unit_count
    if is_sparse or (stride == 1 and share_no_period and (take_turns or not calendar.cycle)):
        gaps = np.diff(calendar.clock.ticks(times)[rows])[is_within_unit]
        return calendar._replace(own_times={**calendar.own_times, key: float(gaps.max())})
    if stride > 1:
        return calendar._replace(strides={**calendar.strides, key: stride})
    return calendar
