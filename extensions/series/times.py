"""Finding the column of times that a formula's lags follow, where the user gave no `time=`.

A table's rows may be out of order, or may skip periods, and a lag by rows would then be wrong. So
if the table has a column of dates, or of numbers such as years, the lags follow that. The column is
recorded in the table's `Reader`, which holds the formula and its arguments, as its `lag_time`.
Whether they were found or given, the formula then learns the calendar of those times.

A unit is one series of a panel, such as a firm. A lag never reads the rows of another unit.
"""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.data.design import LAG_TIME
from pymc_quantile.engine.data.reader import Reader
from pymc_quantile.engine.tables import dates, table
from pymc_quantile.engine.tables.table import Column
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.series.recognition import is_one_series, recognise
from pymc_quantile.extensions.series.term import times_in

# A column of numbers can be the time only if its name matches this.
PERIOD_NAME = re.compile(r"year|period|wave|^(t|yr|time|date|quarter|month|week|day)$", re.I)
# A column with a larger share of gaps is taken to date an event, which only some rows have had.
MAX_MISSING_SHARE = 0.1


def following_dates(reader: Reader, frame: pd.DataFrame) -> Reader:
    """The reader, with its lags set to follow the table's column of times if it has one.

    Dates come first. Among columns of numbers such as years, one that gives the same lags as the
    order of the rows is preferred, and later tables follow it too. Otherwise, several columns that
    would each give other lags are an error.
    """
    lags = reader.formula.lags()
    ignored = reader.formula.response_sources
    if not _needs_times(reader, frame):
        return reader
    candidates = _distinct_lags(reader, frame, list(dated(frame, ignored)))
    if not candidates:
        ignored |= {name for lag in lags.named.values() for name in lag.sources}
        candidates = _distinct_lags(reader, frame, list(numbered(frame, ignored)))
        for timed, lagged in candidates:
            if _matches_row_order(reader, frame, lagged):
                return timed
    if len(candidates) > 1:
        names = listing(timed.lag_time for timed, _ in candidates)
        raise ValueError(
            f"The lags could follow any of {names}, and each gives other values. Keep only the one "
            "that dates the rows in the table, or pass it as time= where the model takes that."
        )
    return candidates[0][0] if candidates else reader


def with_calendar(reader: Reader, frame: pd.DataFrame) -> Reader:
    """The reader, with a formula that knows the calendar of the table's times."""
    if reader.formula.calendar:
        return reader
    lags = reader.with_lag_unit(frame).formula.lags()
    calendar = lags.calendar_of(frame, reader.lag_time)
    return reader._replace(formula=replace(reader.formula, calendar=calendar))


def calendar_line(reader: Reader, frame: pd.DataFrame) -> str:
    """What the printed fit says of its calendar: what a period is, and how many have no row."""
    calendar = reader.formula.calendar
    if calendar.own_times:
        return f"a lag steps to the last row with the same {' or '.join(calendar.own_times)}"
    period = calendar.periods(times_in(frame, reader.lag_time))
    count = period.max() + 1
    absent = count - len(np.unique(period[period >= 0]))
    line = f"a period is {calendar}"
    return f"{line}; {absent:,} of {count:,} have no row" if absent else line


def require_partitions_in_order(reader: Reader, data: Any) -> None:
    """Raise if the dates in a Dask frame's first partition are out of order, or have gaps.

    On a Dask frame, lags can only follow the order of the rows, and they would then be wrong.
    """
    if not _needs_times(reader, data):
        return
    first = data.get_partition(0).compute()
    if not len(first):
        return
    timed = following_dates(reader, first)
    if timed.lag_time is None:
        return
    if not _matches_row_order(reader, first, timed.formula.lags().added(first, timed.lag_time)):
        raise ValueError(
            "On a Dask frame the lags follow the order of the rows, which are out of order or have "
            f"gaps by {timed.lag_time!r}. Compute the lags as columns, or call .compute() on the "
            "frame."
        )


def dated(frame: pd.DataFrame, ignored: Collection[str]) -> dict[str, Column]:
    """The columns and index levels that hold dates, by name, with the index first.

    Dates that are text are parsed. A column must vary, and may have only a few missing values.
    """
    columns: dict[str, Column] = {}
    for name, values in _columns(frame, "OM"):
        if name not in ignored and dates.could_be_dates(values):
            moments = dates.from_text(values)
            if isinstance(moments, pd.Categorical):
                moments = moments.categories.array.take(moments.codes, allow_fill=True)
            if dates.temporal_kind(moments) == "date" and _varies_and_is_filled(moments):
                columns.setdefault(name, moments)
    return columns


def has_dates_by_type(frame: pd.DataFrame) -> bool:
    """Whether a column or the index has a dtype of dates. This reads no rows, so it suits Dask."""
    dtypes = [*frame.dtypes, frame.index.dtype]
    return any(dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype) for dtype in dtypes)


def numbered(frame: pd.DataFrame, ignored: Collection[str]) -> dict[str, Column]:
    """Each column of whole numbers on a calendar whose name is that of a period, such as "year"."""
    columns: dict[str, Column] = {}
    for name, values in _columns(frame, "iuf"):
        if name in ignored or not PERIOD_NAME.search(name) or not _varies_and_is_filled(values):
            continue
        distinct = np.unique(np.asarray(values[~pd.isna(values)], float))
        is_whole = np.isfinite(distinct).all() and not (distinct % 1).any()
        if is_whole and (is_one_series(distinct) or recognise(distinct).cycle):
            columns.setdefault(name, values)
    return columns


def _needs_times(reader: Reader, data: Any) -> bool:
    """Whether there are lags to compute, and nothing says yet which times they follow."""
    to_compute = set(reader.formula.lags().named) - set(data.columns)
    return bool(to_compute) and reader.lag_time is None


def _distinct_lags(
    reader: Reader, frame: pd.DataFrame, names: list[str]
) -> list[tuple[Reader, pd.DataFrame]]:
    """Try each named column as the time, and list those that give lags unlike any before.

    Each entry has the reader that follows that column, and the frame with the resulting lags.
    """
    candidates: list[tuple[Reader, pd.DataFrame]] = []
    for name in names:
        # The column cannot be the time if some unit has one of its values twice.
        with suppress(ValueError):
            timed = _following(reader, frame, name)
            lags = timed.formula.lags()
            lagged = lags.added(frame, name)
            if not any(lags.agree(lagged, other) for _, other in candidates):
                candidates.append((timed, lagged))
    return candidates


def _following(reader: Reader, frame: pd.DataFrame, name: str) -> Reader:
    """The reader, with its lags following the column `name`.

    In a panel, a lag that names no unit keeps the one that it would have had without any times.
    """
    try:
        return reader.given(**{LAG_TIME: name}).with_lag_unit(frame)
    except ValueError:
        return reader.with_lag_unit(frame).given(**{LAG_TIME: name})


def _matches_row_order(reader: Reader, frame: pd.DataFrame, lagged: pd.DataFrame) -> bool:
    """Whether lags taken by the order of the rows equal those in the frame `lagged`."""
    try:
        lags = reader.with_lag_unit(frame).formula.lags()
    except ValueError:  # Without the times, the table's groups leave the lags undefined.
        return False
    return lags.agree(lags.added(frame), lagged)


def _columns(frame: pd.DataFrame, kinds: str) -> Iterator[tuple[str, Column]]:
    """The names and values of the index levels and then the columns, of some kinds of dtype.

    `kinds` has NumPy's letters for them, such as "M" for dates. Columns that share a name are left
    out.
    """
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.name:
        for place, name in enumerate(frame.index.names):
            level: Any = frame.index.get_level_values(place)
            has_own_name = isinstance(name, str) and name not in frame.columns
            if level.dtype.kind in kinds:
                yield name if has_own_name else table.INDEX_DATES, table.bare(level)
    repeated = frame.columns.duplicated(keep=False)
    for name, dtype, is_repeated in zip(frame.columns, frame.dtypes, repeated, strict=True):
        if dtype.kind in kinds and not is_repeated:
            yield name, table.bare(frame[name])


def _varies_and_is_filled(values: Column) -> bool:
    """Whether a column has more than one value, and few missing ones."""
    missing = pd.isna(values)
    if missing.mean() > MAX_MISSING_SHARE:
        return False
    present = values[~missing]
    return bool((present != present[0]).any())
