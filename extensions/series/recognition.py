"""Recognising the calendar that a column of times follows, however many of its periods are missing.

Three kinds of regular calendar are tried in turn:

1. Months, quarters or years, dated on one of pandas' offsets, such as the month's last weekday.
2. Exact steps, perhaps only at some hours or on some weekdays. Of those that hold every time, the
   one that describes the times most briefly is taken. So a weekday that never occurs is left out of
   the calendar only if chance would hardly have left it out of the table.
3. Steps that are nearly even, as when weekly prices move to Thursday before a holiday.

Times that fit none are irregular. Where they come close to fitting one, the calendar records that
ambiguity. In this file, `ticks` are the distinct times in order, as a `Clock` reads them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from pandas.tseries.frequencies import to_offset
from scipy.special import bdtr, betaln

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.tables.table import Column
from pymc_quantile.engine.wording import counted
from pymc_quantile.extensions.series.calendars import ANCHORS, Calendar, shown
from pymc_quantile.extensions.series.clock import (
    DAY,
    HOUR,
    MINUTE,
    MONTH,
    SECOND,
    WEEK,
    Clock,
    clocks_for,
    days_at,
    moments_at,
)
from pymc_quantile.extensions.series.holidays import longest_holiday, weekmask_of

# Times follow a calendar if at least this share of them come one period after the time before.
MIN_ADJACENT_SHARE = 0.25
# Below this share they are plainly irregular. Between the two shares, they could be either.
IRREGULAR_ADJACENT_SHARE = 0.05
# On a calendar of nearly even steps, a time may be off by this share of a step.
STEP_TOLERANCE = 0.2
ANCHOR_SLACK = 5 * DAY  # A month's first or last weekday is this near to where even steps put it.
# A weekday or an hour is rare if it has under half the usual number of times, at this significance.
RARE_SLOT_SIGNIFICANCE = 0.001

# A number such as 202403 or 2024.1 is a year followed by a part of it. These are the cycles and the
# slots of such numbers: halves, quarters, months and weeks.
PARTS_OF_A_YEAR = [
    *((cycle, np.arange(1.0, count + 1)) for cycle in (10, 100) for count in (2, 4)),
    (100, np.arange(3.0, 13, 3)),
    *((100, np.arange(1.0, count + 1)) for count in (12, 52, 53)),
]


class TrialCalendar(NamedTuple):
    """A regular calendar, with the ticks that it must describe."""

    calendar: Calendar
    ticks: Array
    choices: float = 0  # How many choices of yes or no it takes to say which slots it has.

    @property
    def steps(self) -> Array:
        """The number of periods from each time to the next."""
        return np.diff(self.calendar.index_at(self.ticks))

    @property
    def adjacent_share(self) -> float:
        """The share of the times that come one period after the time before."""
        return float(np.mean(self.steps == 1))

    @property
    def description_length(self) -> float:
        """The bits that it takes to state the calendar, and which of its periods have a time."""
        present = len(self.ticks)
        absent = self.steps.sum() + 1 - present
        log_combinations = -np.log(present + absent + 1) - betaln(present + 1, absent + 1)
        return self.choices + log_combinations / np.log(2)


def recognise(times: Column) -> Calendar:
    """The calendar of some times, which may repeat, be missing and come in any order."""
    by_clock = {clock: _distinct(clock.ticks(times)) for clock in clocks_for(times)}
    *_, (clock, ticks) = by_clock.items()
    if len(ticks) < 2:
        return Calendar(clock)

    exact = _on_an_anchor(*next(iter(by_clock.items()))) or _briefest_exact(by_clock)
    ambiguity = ""
    if exact and exact.adjacent_share >= MIN_ADJACENT_SHARE:
        ambiguity = _uneven_slots(exact)
        if not ambiguity:
            return _with_holidays(exact)

    even = _with_nearly_even_steps(clock, ticks)
    if even and (exact is None or even.steps.sum() < exact.steps.sum()):
        return even.calendar
    ambiguity = ambiguity or _nearly_regular(exact, clock, ticks, times)
    return Calendar(clock, longest_gap=float(np.diff(ticks).max()), ambiguity=ambiguity)


def is_one_series(times: Column) -> bool:
    """Whether times look like one series: none repeats, and at least half of the gaps are equal.

    The times of events in several units may be distinct too, but they are not evenly spaced.
    """
    ticks = clocks_for(times)[-1].ticks(times)
    gaps = np.diff(np.sort(ticks[~np.isnan(ticks)]))
    return not gaps.size or bool(gaps.all() and _is_typical(gaps).mean() >= 0.5)


# The three kinds of regular calendar.


def _on_an_anchor(clock: Clock, ticks: Array) -> TrialCalendar | None:
    """The calendar of months or half months, if every date lies on one of the `ANCHORS`."""
    if not clock.reads_dates or np.diff(ticks).min() < 2 * ANCHOR_SLACK:
        return None
    moments = moments_at(ticks)
    for anchor in ANCHORS:
        if all(map(to_offset(anchor).is_on_offset, moments)):
            unit = MONTH / 2 if anchor.startswith("S") else MONTH
            counts = np.rint(np.diff(ticks) / unit).astype(int)
            origin = np.median(ticks - unit * np.r_[0, np.cumsum(counts)])
            calendar = _evenly(clock, unit * np.gcd.reduce(counts), origin, ANCHOR_SLACK)
            return TrialCalendar(calendar._replace(anchor=anchor), ticks)
    return None


def _briefest_exact(by_clock: dict[Clock, Array]) -> TrialCalendar | None:
    """The exact calendar that describes the times most briefly, given their ticks on each clock."""
    candidates = [each for pair in by_clock.items() for each in _with_exact_steps(*pair)]
    if Clock("utc") in by_clock:
        # Steps of an hour or less count the time that has passed, since the wall clock skips an
        # hour in spring and repeats one in autumn.
        candidates = [
            each
            for each in candidates
            if each.calendar.clock.kind == "utc" or each.calendar.cycle > HOUR
        ]

    def preference(candidate: TrialCalendar) -> tuple[float, bool]:
        # Where daylight saving has not told the clocks apart, days follow the wall clock.
        natural = "local" if candidate.calendar.cycle >= DAY else "utc"
        return candidate.description_length, candidate.calendar.clock.kind != natural

    return min(candidates, key=preference, default=None)


def _with_exact_steps(clock: Clock, ticks: Array) -> Iterator[TrialCalendar]:
    """Every calendar that has each of the ticks exactly in a slot."""
    if (ticks % 1).any() or np.ptp(ticks) >= 2**62:
        return
    step = float(np.gcd.reduce(np.diff(ticks).astype(np.int64)))
    yield TrialCalendar(_evenly(clock, step, ticks[0]), ticks)

    if clock.kind == "number":
        for cycle, slots in PARTS_OF_A_YEAR:
            year, part = np.divmod(ticks, cycle)
            if np.isin(part, slots).all() and 1500 < year[0] < year[-1] < 2500:
                yield TrialCalendar(Calendar(clock, cycle, slots), ticks)
        if step == clock.scale == 1:  # The numbers may count days, of which some never occur.
            yield TrialCalendar(Calendar(clock, 7, np.unique(ticks % 7)), ticks, 7)
    elif clock.reads_dates and clock.kind != "utc":
        steps_in_a_day = DAY / np.gcd(int(step), int(DAY))
        hours = np.unique(ticks % DAY)
        weekdays = np.unique(ticks % WEEK // DAY) * DAY
        each_day_alike = np.add.outer(weekdays, hours).ravel()
        each_day_its_own = np.unique(ticks % WEEK)
        yield TrialCalendar(Calendar(clock, DAY, hours), ticks, steps_in_a_day)
        yield TrialCalendar(Calendar(clock, WEEK, each_day_alike), ticks, steps_in_a_day + 7)
        yield TrialCalendar(Calendar(clock, WEEK, each_day_its_own), ticks, 7 * steps_in_a_day + 1)


def _with_nearly_even_steps(clock: Clock, ticks: Array) -> TrialCalendar | None:
    """The calendar of even steps that has each tick near a period of its own, if there is one."""
    gaps = np.diff(ticks)
    short_gap = np.quantile(gaps, MIN_ADJACENT_SHARE, method="lower")
    step = gaps[np.abs(gaps - short_gap) <= 2 * STEP_TOLERANCE * short_gap].mean()
    counts = np.rint(gaps / step)
    if not counts.all():
        return None
    index = np.r_[0, np.cumsum(counts)]
    step = np.polyfit(index, ticks - ticks[0], 1)[0]

    # A round step is preferred, since an estimated one would drift in later times.
    units = (MONTH / 2, DAY, HOUR, MINUTE, SECOND) if clock.reads_dates else ()
    round_steps = [unit * round(step / unit) for unit in units if round(step / unit)]
    for cycle in (*round_steps, step):
        origins = ticks - cycle * index
        if np.ptp(origins) < 2 * STEP_TOLERANCE * cycle:
            slack = STEP_TOLERANCE * cycle
            origin = np.clip(np.median(origins), origins.max() - slack, origins.min() + slack)
            # The slack is a little more than the fitted times need, for the sake of later ones.
            return TrialCalendar(_evenly(clock, cycle, origin, 1.25 * slack), ticks)
    return None


def _evenly(clock: Clock, step: float, origin: float, slack: float = 0) -> Calendar:
    """The calendar that has a period at the tick `origin`, and at every step from there."""
    return Calendar(clock, float(step), np.array([origin % step]), float(slack))


def _with_holidays(exact: TrialCalendar) -> Calendar:
    """The calendar, set to skip holidays if it is a working week that evidently has them."""
    calendar = exact.calendar
    if not calendar.clock.reads_dates or calendar.cycle != WEEK or len(calendar.slots) == 1:
        return calendar
    days = np.unique(days_at(exact.ticks))
    return calendar._replace(longest_holiday=longest_holiday(days, weekmask_of(calendar.slots)))


# Times that can be read in two ways.


def _uneven_slots(exact: TrialCalendar) -> str:
    """A sentence on any slot that only some cycles have, such as the Sunday before Christmas."""
    calendar, ticks, _ = exact
    if calendar.clock.kind == "number" and len(calendar.slots) == 53:
        return "They look like years and weeks, and only some years have a week 53."
    if not calendar.clock.reads_dates or calendar.anchor:
        return ""
    days = np.unique(ticks // DAY) * DAY
    kinds = {"weekday": (days, WEEK)}
    if len(calendar.slots) > 1:
        kinds["time of day"] = (ticks, DAY)
    for name, (values, cycle) in kinds.items():
        _, example, counts = np.unique(values % cycle, return_index=True, return_counts=True)
        usual = np.quantile(counts, 0.5, method="higher")
        cycle_count = len(np.unique(values // cycle))
        chance = len(counts) * bdtr(counts.min(), cycle_count, usual / (cycle_count + 1))
        if counts.min() < usual / 2 and chance < RARE_SLOT_SIGNIFICANCE:
            rare = moments_at(values[example])[counts.argmin()]
            how_often = counted(int(counts.min()), "time")
            return (
                f"The {name} of {shown(rare)} occurs {how_often}, and others {usual:,}, so it may "
                "be a period or an exception."
            )
    return ""


def _nearly_regular(exact: TrialCalendar | None, clock: Clock, ticks: Array, times: Column) -> str:
    """A sentence on how times that fit no calendar come close to one, or "" if they do not."""
    gaps = np.diff(ticks)
    is_typical = _is_typical(gaps)
    if is_typical.all():
        return ""  # No period is missing, so every reading gives the same lags.
    if is_typical.mean() >= 0.5:
        oddest = np.abs(gaps / np.median(gaps) % 1 - 0.5) + is_typical
        before, after = clock.times(ticks[oddest.argmin() + np.arange(2)], like=times)
        return f"Most are evenly spaced, but not all: {shown(after)} follows {shown(before)}."
    if exact and exact.adjacent_share >= IRREGULAR_ADJACENT_SHARE:
        return (
            f"They may be irregular. Or the period may be {exact.calendar}, with "
            f"{1 - len(gaps) / exact.steps.sum():.0%} of the periods missing."
        )
    return ""


def _is_typical(gaps: Array) -> Array:
    """A mask of the gaps between times that are about as long as the median gap."""
    median = np.quantile(gaps, 0.5, method="lower")
    return np.abs(gaps - median) <= STEP_TOLERANCE * median


def _distinct(ticks: Array) -> Array:
    return np.unique(ticks[np.isfinite(ticks)])
