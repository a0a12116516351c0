"""`Calendar`: what one period is, in the times of a fit.

A calendar is learnt once, from the fitted times, by `recognition.py`. It then numbers the periods
of any rows, so that `lag(y, 12)` is twelve periods earlier whichever rows are missing.

A regular calendar repeats in cycles, and has a period at each of its slots in the cycle. Hours have
a cycle of one hour, with one slot. Weekdays have a cycle of one week, with five. An irregular
calendar has no cycle, and each distinct time is a period. All lengths are in ticks, which are the
numbers as which a `Clock` reads times.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.tables.table import Column
from pymc_quantile.extensions.series.clock import (
    DAY,
    HOUR,
    MINUTE,
    MONTH,
    SECOND,
    WEEK,
    Clock,
    days_at,
    moments_at,
)
from pymc_quantile.extensions.series.holidays import absent_days, weekmask_of

FAR_APART = 10**9  # No lag spans this many periods, so this gap cuts a series in two.

# These are pandas' offsets for the days on which monthly data are dated, with their printed names.
ANCHORS = {
    "MS": "the first day",
    "ME": "the last day",
    "BMS": "the first weekday",
    "BME": "the last weekday",
    "SMS": "the 1st or the 15th",
    "SME": "the 15th or the last day",
}
SPANS = {
    "year": 12 * MONTH,
    "quarter": 3 * MONTH,
    "month": MONTH,
    "half month": MONTH / 2,
    "week": WEEK,
    "day": DAY,
    "hour": HOUR,
    "minute": MINUTE,
    "second": SECOND,
}
WEEKDAYS = np.array(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])


class Calendar(NamedTuple):
    """The periods that a fit's times follow. It is plain data, so that a saved fit can hold it."""

    clock: Clock
    cycle: float = 0  # The length of the cycle, or zero if the times are irregular.
    slots: Array = np.zeros(1)  # How far into the cycle each of its periods lies, in order.
    slack: float = 0  # A time may lie this far from its slot.
    anchor: str | None = None  # A key of `ANCHORS`, on whose days every time must lie.
    # Up to this many working days in a row are holidays, and so no periods, if no row has them.
    longest_holiday: int = 0
    longest_gap: float = np.inf  # An irregular time follows the last one only within this gap.
    # A unit is the series, such as a firm, within which a lag is taken. These two fields are keyed
    # by the text that names it. `strides` has the periods in one step of a lag, where that is not
    # one, as it is 7 in `y.groupby(weekday).shift()`.
    strides: Mapping[str, int] = {}
    # Units such as patients have times of their own, and step from one row to the next. This has
    # the longest such step in the fit.
    own_times: Mapping[str, float] = {}
    # Why the times could be read in two ways, if they could. No lag may then count their periods.
    ambiguity: str = ""

    def periods(self, times: Column) -> Array:
        """Number each row's period from zero, or give -1 where its time is missing.

        The difference between two of the numbers is a count of periods. A time that is off the
        calendar gets the period before it.
        """
        rank, ticks = pd.factorize(self.clock.ticks(times), sort=True)
        if not len(ticks):
            return rank
        if self.cycle:
            steps = np.diff(self.index_at(ticks)) - self._holiday_periods(ticks)
        else:
            steps = np.where(np.diff(ticks) > self.longest_gap, FAR_APART, 1)
        # A missing time has the rank -1, and so takes the last entry.
        return np.r_[0, np.cumsum(steps), -1].astype(int)[rank]

    def index_at(self, ticks: Array) -> Array:
        """The number of the slot at or before each tick, counting through all the cycles."""
        cycles, into_cycle = np.divmod(ticks + self.slack, self.cycle)
        return cycles * len(self.slots) + np.searchsorted(self.slots, into_cycle, "right") - 1

    def ticks_at(self, index: Array) -> Array:
        """The tick of each numbered slot, which undoes `index_at`."""
        cycles, slot = np.divmod(index, len(self.slots))
        ticks = cycles * self.cycle + self.slots[slot.astype(int)]
        if self.anchor is None:
            return ticks
        offset = to_offset(self.anchor)
        days = [offset.rollforward(day) for day in moments_at(ticks - self.slack).normalize()]
        return Clock("local").ticks(pd.DatetimeIndex(days).to_numpy())

    def holds(self, ticks: Array) -> Array:
        """A mask of the ticks that are on the calendar."""
        if not self.cycle:
            return np.ones(len(ticks), bool)
        from_slot = ticks - self.ticks_at(self.index_at(ticks))
        if self.anchor:  # An anchor fixes the day, and leaves the time of day free.
            return (from_slot >= 0) & (from_slot < DAY)
        return np.abs(from_slot) <= self.slack

    def require_on(self, times: Column) -> None:
        """Raise if any of these times is off the calendar."""
        times = pd.unique(times[~pd.isna(times)])
        is_off = ~self.holds(self.clock.ticks(times))
        if is_off.any():
            raise ValueError(
                f"The time {shown(times[is_off][0])} is off the fit's calendar, whose period is "
                f"{self}. Give times on that calendar, or fit rows that are spaced like these."
            )

    def times_of(self, wanted: Array, times: Column, periods: Array) -> Column:
        """The times of some `wanted` periods, given other rows' `times` and their `periods`."""
        known, row = np.unique(periods, return_index=True)
        before = np.searchsorted(known, wanted, "right") - 1
        ticks = self.clock.ticks(times[row[before]])
        if self.cycle:
            ticks = self.ticks_at(self.index_at(ticks) + wanted - known[before])
        return self.clock.times(ticks, like=times)

    def _holiday_periods(self, ticks: Array) -> Array | int:
        """How many slots between each of these sorted ticks and the next lie in a holiday."""
        if not self.longest_holiday:
            return 0
        is_holiday = absent_days(days_at(ticks), weekmask_of(self.slots)) <= self.longest_holiday
        day_starts = ticks // DAY * DAY
        within = self.index_at(day_starts[1:] - 1) - self.index_at(day_starts[:-1] + DAY - 1)
        return within.clip(0) * is_holiday

    def __str__(self) -> str:
        """One period in words, such as "1 hour, 09:30 to 15:30 (7 a day), Mon to Fri"."""
        if not self.cycle:
            return "one distinct time, since the times are irregular"
        if self.clock.kind == "category":
            return "1 category" if self.cycle == 1 else f"{self.cycle:g} categories"
        if self.clock.kind == "number":
            if len(self.slots) > 1 and self.cycle == 7:
                return f"a step of 1, at {len(self.slots)} numbers in every 7"
            if len(self.slots) > 1:
                return f"1 of {len(self.slots)} parts of a year"
            return f"a step of {self.cycle / self.clock.scale:.6g}"
        if self.anchor:
            return f"{_span(self.cycle)}, on {ANCHORS[self.anchor]} of the month"
        if len(self.slots) == 1:
            return f"about {_span(self.cycle)}" if self.slack else _span(self.cycle)
        return ", ".join(self._opening_times())

    def _opening_times(self) -> list[str]:
        """Phrases for the step, the hours and the days of a calendar that is shut at some times."""
        hours = np.unique(self.slots % DAY)
        step = np.diff(hours).min(initial=DAY)
        phrases = [_span(step)]
        if len(hours) * step < DAY:
            first, last = moments_at(hours[[0, -1]]).strftime("%H:%M")
            phrases.append(f"{first} to {last} ({len(hours)} a day)")
        if self.cycle == WEEK:
            days = np.flatnonzero(weekmask_of(self.slots))
            is_run = len(days) > 2 and np.ptp(days) == len(days) - 1
            names = " to ".join(WEEKDAYS[days[[0, -1]]]) if is_run else " ".join(WEEKDAYS[days])
            phrases.append(f"{names} ({len(self.slots)} a week)")
        return [*phrases, "skipping holidays"] if self.longest_holiday else phrases


# The calendar of times that are already numbers of periods.
COUNTING = Calendar(Clock("number"), cycle=1)


def shown(time: object) -> str:
    """A time as a message shows it, with no time of day if that is midnight."""
    if isinstance(time, float):
        return f"{time:.12g}"
    moment = pd.Timestamp(time) if isinstance(time, np.datetime64) else time
    return str(moment).removesuffix(" 00:00:00")


def _span(ticks: float) -> str:
    """A length of time in the largest unit that measures it, such as "15 minutes"."""
    for name, unit in SPANS.items():
        count = round(ticks / unit, 9)
        if count >= 1 and count % 1 == 0:
            return f"{count:g} {name}{'s' * int(count > 1)}"
    name = "day" if ticks > DAY else "second"
    return f"{ticks / SPANS[name]:.6g} {name}s"
