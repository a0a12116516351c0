"""Numbering a table's periods, and placing its rows on a grid where a lag is one place back.

A unit is one series of a panel, such as a firm. The table's times decide what a period is. If they
nearly fill a regular calendar, such as one of months, a period is a step of that calendar, and a
missing month is a gap. Otherwise each distinct time is a period, as with trading days.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.tables import dates, table
from pymc_quantile.engine.tables.table import Column

# Times count as a regular calendar only if they fill more than this share of its periods. One that
# is no fuller is taken to skip some by design, as a working week skips Sundays.
MIN_CALENDAR_SHARE = 6 / 7
# A gap may differ by this share of a step from a whole number of steps. Months differ by less.
STEP_TOLERANCE = 0.2
# If a smaller share of the rows directly follow their unit's last period, the units do not share a
# calendar, and each is taken to have times of its own.
MIN_CONSECUTIVE_SHARE = 0.1
FAR_APART = 10**9  # No lag spans this many periods, so this gap cuts a series in two.


class RepeatedPeriod(ValueError):
    """A unit has two rows in one period. The argument is the position of one of those rows."""


class Panel(NamedTuple):
    """The unit and the period of each row, as whole numbers that are -1 where missing.

    The first rows are those of a fit, and any others are new rows to predict.
    """

    unit: Array
    period: Array  # The difference between two of these is a number of periods.
    # The number of fitted rows. They alone decide what a period is, and new rows may repeat them.
    fitted: int

    @classmethod
    def of(cls, unit: Array, times: Column, fitted: int) -> Panel:
        """Number the periods: by a regular calendar if there is one, or else by distinct times."""
        rank, distinct_times = _ranked(times)
        is_fitted = np.isin(np.arange(len(distinct_times)), rank[:fitted])
        gaps = np.diff(distinct_times)
        fitted_gaps = np.diff(distinct_times[is_fitted])
        step = _calendar_step(fitted_gaps)
        if step:
            steps = np.rint(gaps / step).clip(1, FAR_APART)
        else:
            # A new time follows on from a fitted one only if the fit had a gap that long.
            joins_new_to_fitted = is_fitted[1:] != is_fitted[:-1]
            is_too_long = gaps > fitted_gaps.max(initial=0)
            steps = np.where(joins_new_to_fitted & is_too_long, FAR_APART, 1)
        # A missing time has the rank -1, and so takes the last entry.
        period_of_rank = np.r_[0, np.cumsum(steps), -1].astype(int)
        return cls(unit, period_of_rank[rank], fitted)

    def places(self, reach: int) -> Array:
        """Each row's place on a grid that has one unit's periods after another's, or else -1.

        Periods that a unit lacks get empty places. A long gap gets only `reach` of them, since that
        is the most that the lag spans. A new row shares the place of a fitted row that it repeats.
        """
        rows = np.flatnonzero((self.unit >= 0) & (self.period >= 0))
        rows = rows[np.lexsort((self.period[rows], self.unit[rows]))]
        steps = self._steps(rows)
        are_both_new_or_both_fitted = (rows[:-1] >= self.fitted) | (rows[1:] < self.fitted)
        is_repeat = (steps == 0) & are_both_new_or_both_fitted
        if is_repeat.any():
            raise RepeatedPeriod(rows[is_repeat.argmax()])

        fitted_rows = rows[rows < self.fitted]
        fitted_steps = self._steps(fitted_rows)
        fitted_steps = fitted_steps[fitted_steps > 0]
        has_several_units = len(fitted_rows) > len(fitted_steps) + 1
        no_time_repeats = len(np.unique(self.period[fitted_rows])) == len(fitted_rows)
        share_no_times = has_several_units and no_time_repeats
        if fitted_steps.size and (
            share_no_times or np.mean(fitted_steps == 1) < MIN_CONSECUTIVE_SHARE
        ):
            # Each unit has times of its own, so its previous row counts as its previous period.
            # The exception is a gap that is longer than any in the fit.
            steps = np.where(steps > fitted_steps.max(), FAR_APART, np.sign(steps))

        places = np.full(len(self.unit), -1)
        places[rows] = np.cumsum(np.r_[0, np.abs(steps).clip(max=reach + 1)])[: len(rows)]
        return places

    def _steps(self, rows: Array) -> Array:
        """The periods from each of these rows to the next, or -1 if the next is another unit's."""
        return np.where(np.diff(self.unit[rows]) == 0, np.diff(self.period[rows]), -1)


def is_one_series(times: Column) -> bool:
    """Whether times look like one series: none repeats, and at least half of the gaps are equal.

    The times of events in several units may be distinct too, but they are not evenly spaced.
    """
    rank, distinct_times = _ranked(times)
    is_even = len(distinct_times) < 2 or _is_typical(np.diff(distinct_times)).mean() >= 0.5
    return bool(is_even and len(distinct_times) == np.count_nonzero(rank >= 0))


def _ranked(times: Column) -> tuple[Array, Array]:
    """Each row's rank among the distinct times, and those times as numbers, with dates in days."""
    rank = table.periods(times)
    ranks, first_row = np.unique(rank, return_index=True)
    distinct = times[first_row[ranks >= 0]]
    if isinstance(distinct, pd.Categorical) and distinct.ordered:
        return rank, distinct.codes.astype(float)
    distinct = np.asarray(distinct) if isinstance(distinct, pd.Categorical) else distinct
    kind = dates.temporal_kind(distinct)
    if kind:
        origin = dates.origin_of(distinct) if kind == "date" and len(distinct) else None
        distinct = dates.in_days(distinct, origin) if len(distinct) else []
    return rank, np.asarray(distinct, float)


def _is_typical(gaps: Array) -> Array:
    """A mask of the gaps between times that are about as long as the median gap."""
    median = np.quantile(gaps, 0.5, method="lower")
    return np.abs(gaps - median) <= STEP_TOLERANCE * median


def _calendar_step(gaps: Array) -> float | None:
    """The step of the regular calendar that times with these gaps nearly fill, or else None."""
    if not gaps.size:
        return None
    step = gaps[_is_typical(gaps)].mean()
    if not step:
        return None
    steps = np.rint(gaps / step).clip(1)
    is_regular = np.abs(gaps / step - steps).max() <= STEP_TOLERANCE
    is_nearly_full = len(gaps) + 1 > MIN_CALENDAR_SHARE * (steps.sum() + 1)
    return float(step) if is_regular and is_nearly_full else None
