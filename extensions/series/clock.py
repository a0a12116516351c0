"""Reading times of any type as plain numbers, called ticks, and writing ticks as times again.

A tick of a date or a duration is a microsecond. Dates count from the start of 1970.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.tables import dates, table
from pymc_quantile.engine.tables.table import Column

SECOND = 1e6
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
MONTH = 365.2425 / 12 * DAY  # The mean month, from which no real one strays by more than days.

# Whole numbers in these formats are dates, such as 20240301 and 240301.
DIGIT_FORMATS = {"yyyymmdd": "%Y%m%d", "yymmdd": "%y%m%d"}


class Clock(NamedTuple):
    """One way to read a column of times as ticks.

    The `kind` is one of these:

    - "number", "category" or "duration", for times of those types.
    - "local" reads dates as the clock on the wall shows them, and "utc" by the time that has
      passed. The two differ where daylight saving begins or ends.
    - "day" reads the local date, and ignores the time of day.
    - "yyyymmdd" and "yymmdd" read numbers such as 20240301 as dates.
    """

    kind: str
    scale: float = 1  # The ticks in the number one. It makes whole ticks of times such as 1999.25.

    @property
    def reads_dates(self) -> bool:
        return self.kind in ("local", "utc", "day", *DIGIT_FORMATS)

    def ticks(self, times: Column) -> Array:
        """Each time as a float, which is NaN where the time is missing."""
        if self.kind == "category":
            ranks = times.codes if getattr(times, "ordered", False) else table.periods(times)
            return np.where(ranks < 0, np.nan, ranks)
        codes, distinct = _factorized(times)
        # A missing time has the code -1, and so takes the last entry.
        return np.append(self._ticks_of_distinct(distinct), np.nan)[codes]

    def _ticks_of_distinct(self, times: Column) -> Array:
        if not len(times):
            return np.empty(0)
        if self.kind == "number":
            ticks = np.asarray(times, float) * self.scale
            is_whole = np.abs(ticks - np.rint(ticks)) < 1e-9
            return np.where(is_whole, np.rint(ticks), ticks)
        if self.kind == "duration":
            return np.asarray(pd.to_timedelta(np.asarray(times)) / pd.Timedelta(microseconds=1))

        is_digits = self.kind in DIGIT_FORMATS
        moments = _from_digits(times, self.kind) if is_digits else dates.as_moments(times)
        if moments.hasnans:
            raise ValueError(
                f"The fitted times were dates, as {self.kind}, and {times[moments.isna()][0]:.12g} "
                "is no date."
            )
        if self.kind != "utc":
            moments = moments.tz_localize(None)
        if self.kind == "day":
            moments = moments.normalize()
        return moments.as_unit("us").asi8 + np.asarray(moments.nanosecond) / 1000

    def times(self, ticks: Array, like: Column) -> Column:
        """The times at these ticks, with the time zone or the categories of the column `like`."""
        if self.kind == "number":
            return ticks / self.scale
        if self.kind == "category":
            return pd.Categorical.from_codes(ticks.astype(int), dtype=like.dtype)
        if self.kind == "duration":
            return table.bare(pd.to_timedelta(ticks, unit="us"))
        moments = moments_at(ticks)
        if self.kind in DIGIT_FORMATS:
            return np.asarray(moments.strftime(DIGIT_FORMATS[self.kind]), float)
        if self.kind == "utc":
            moments = moments.tz_localize("UTC")
        zone = dates.as_moments(_factorized(like)[1]).tz
        return table.bare(dates.in_zone(moments, zone))


def clocks_for(times: Column) -> list[Clock]:
    """The clocks on which these times may be regular. The last one suits any later time too."""
    table.periods(times)  # This raises unless the times are of a type that has an order.
    if getattr(times, "ordered", False):
        return [Clock("category")]
    distinct = _factorized(times)[1]
    kind = dates.temporal_kind(distinct)
    if kind == "duration":
        return [Clock("duration")]
    if kind == "date":
        return _clocks_for_dates(distinct)

    numbers = np.asarray(distinct, float)
    for name in DIGIT_FORMATS:
        if _are_dates(np.sort(numbers), name):
            return [Clock(name)]
    by_decimals = (Clock("number", scale) for scale in (1, 10, 100))
    whole = (clock for clock in by_decimals if not (clock.ticks(numbers) % 1).any())
    return [next(whole, Clock("number"))]


def _clocks_for_dates(distinct: Column) -> list[Clock]:
    local, utc, day = Clock("local"), Clock("utc"), Clock("day")
    has_zone = dates.as_moments(distinct).tz is not None
    exact = utc if has_zone else local
    wall_times = local.ticks(distinct)
    has_one_time_a_day = len(np.unique(wall_times // DAY)) == len(distinct)
    if has_one_time_a_day and np.ptp(wall_times % DAY):
        return [day, exact]
    # When the clocks go back, two times may show the same hour.
    is_told_apart = len(np.unique(wall_times)) == len(distinct)
    return [local, utc] if has_zone and is_told_apart else [exact]


def moments_at(ticks: Array) -> pd.DatetimeIndex:
    """The timestamps at the ticks of a clock that reads dates. They have no time zone."""
    return pd.DatetimeIndex(np.rint(ticks).astype(np.int64).view("datetime64[us]"))


def days_at(ticks: Array) -> Array:
    """The dates at the ticks of a clock that reads dates, as NumPy's business days need them."""
    return (ticks // DAY).astype(np.int64).view("datetime64[D]")


def _factorized(times: Column) -> tuple[Array, Column]:
    """Each row's position among the distinct times, or -1 if it has none, and those times."""
    codes, distinct = pd.factorize(times)
    if isinstance(distinct, pd.Categorical):
        distinct = table.bare(distinct.categories.take(distinct.codes))
    return codes, distinct


def _from_digits(numbers: Column, name: str) -> pd.DatetimeIndex:
    """Numbers in one of the `DIGIT_FORMATS` as timestamps, with NaT for any that is no date."""
    text = np.char.mod(f"%0{len(name)}.12g", np.asarray(numbers, float))
    return pd.to_datetime(text, format=DIGIT_FORMATS[name], errors="coerce")


def _are_dates(numbers: Array, name: str) -> bool:
    """Whether sorted numbers are dates in one of the `DIGIT_FORMATS`.

    A year and a month, such as 201103, could pass for a yymmdd, but has no day after the 12th.
    """
    least, greatest = (1.7e7, 2.2e7) if name == "yyyymmdd" else (1e5, 1e6)
    if not len(numbers) or numbers[0] < least or numbers[-1] >= greatest:
        return False
    day = numbers % 100
    if day.max() > 31 or (name == "yymmdd" and day.max() <= 12):
        return False
    moments = _from_digits(numbers, name)
    return not moments.hasnans and moments.is_monotonic_increasing
