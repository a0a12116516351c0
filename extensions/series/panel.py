"""A table's rows by unit and period, and the grid on which a lag is one step back."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.tables import dates, table
from pymc_quantile.engine.tables.table import Column

FULL = 6 / 7  # A calendar with no more of its periods than this skips some by design, as Sundays.
SLACK = 0.2  # Of a step. Months differ in length by less.
SHARED = 0.1  # Where fewer of a unit's rows follow one another, each has times of its own.
APART = 10**9  # Periods, which no lag spans.


class Repeated(ValueError):
    """A unit has two rows in one period. Its argument is the position of one."""


class Panel(NamedTuple):
    """Numbers for each row, which are -1 where it has none. Some first rows are those of a fit."""

    unit: Array
    period: Array  # Their differences count periods.
    fitted: int  # How many. They decide what a period is, and later rows may repeat them.

    @classmethod
    def of(cls, unit: Array, times: Column, fitted: int) -> Panel:
        """Periods are the steps of a calendar if the times nearly fill one, or else those times."""
        rank, ticks = _ranked(times)
        own = np.isin(np.arange(len(ticks)), rank[:fitted])
        gaps, known = np.diff(ticks), np.diff(ticks[own])
        if step := _step(known):
            steps = np.rint(gaps / step).clip(1, APART)
        else:
            steps = np.where((own[1:] != own[:-1]) & (gaps > known.max(initial=0)), APART, 1)
        return cls(unit, np.r_[0, np.cumsum(steps), -1].astype(int)[rank], fitted)

    def places(self, reach: int) -> Array:
        """Each row's place on a grid with a unit's periods in turn, or -1 if it has none.

        Of the periods that a unit lacks, the grid has as many as a lag of this `reach` can feel.
        """
        rows = np.flatnonzero((self.unit >= 0) & (self.period >= 0))
        rows = rows[np.lexsort((self.period[rows], self.unit[rows]))]
        steps = self._steps(rows)
        twice = (steps == 0) & ((rows[:-1] >= self.fitted) | (rows[1:] < self.fitted))
        if twice.any():
            raise Repeated(rows[twice.argmax()])
        own = rows[rows < self.fitted]
        usual = self._steps(own)
        usual = usual[usual > 0]
        alone = len(np.unique(self.period[own])) == len(own) > len(usual) + 1
        if usual.size and (alone or np.mean(usual == 1) < SHARED):
            steps = np.where(steps > usual.max(), APART, np.sign(steps))
        places = np.full(len(self.unit), -1)
        places[rows] = np.cumsum(np.r_[0, np.abs(steps).clip(max=reach + 1)])[: len(rows)]
        return places

    def _steps(self, rows: Array) -> Array:
        """The periods from each of these rows to the next, or -1 if that is another unit's."""
        return np.where(np.diff(self.unit[rows]) == 0, np.diff(self.period[rows]), -1)


def is_one_series(times: Column) -> bool:
    """Whether no time repeats and most are evenly spaced, unlike those of several units' events."""
    rank, ticks = _ranked(times)
    even = len(ticks) < 2 or _usual(np.diff(ticks)).mean() >= 0.5
    return bool(even and len(ticks) == np.count_nonzero(rank >= 0))


def _ranked(times: Column) -> tuple[Array, Array]:
    """Each row's place among the distinct times, and those as numbers."""
    rank = table.periods(times)
    found, first = np.unique(rank, return_index=True)
    distinct = times[first[found >= 0]]
    if isinstance(distinct, pd.Categorical) and distinct.ordered:
        return rank, distinct.codes.astype(float)
    distinct = np.asarray(distinct) if isinstance(distinct, pd.Categorical) else distinct
    if kind := dates.temporal_kind(distinct):
        origin = dates.origin_of(distinct) if kind == "date" and len(distinct) else None
        distinct = dates.in_days(distinct, origin) if len(distinct) else []
    return rank, np.asarray(distinct, float)


def _usual(gaps: Array) -> Array:
    return np.abs(gaps - (middle := np.quantile(gaps, 0.5, method="lower"))) <= SLACK * middle


def _step(gaps: Array) -> float | None:
    """That of the calendar which times with these gaps nearly fill, if there is one."""
    if not gaps.size or not (step := gaps[_usual(gaps)].mean()):
        return None
    steps = np.rint(gaps / step).clip(1)
    even = np.abs(gaps / step - steps).max() <= SLACK
    return float(step) if even and len(gaps) + 1 > FULL * (steps.sum() + 1) else None
