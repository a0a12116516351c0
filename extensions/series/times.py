"""Finding the column of times that a formula's lags follow, where the user gave no `time=`."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.data.design import LAG_TIME
from pymc_quantile.engine.data.reader import Reader
from pymc_quantile.engine.tables import dates, table
from pymc_quantile.engine.tables.table import Column
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.series.panel import is_one_series

PERIOD_NAME = re.compile(r"year|period|wave|^(t|yr|time|date|quarter|month|week|day)$", re.I)
MOST_MISSING = 0.1  # A column with more gaps dates an event, which only some rows have had.


def following_dates(reader: Reader, frame: pd.DataFrame) -> Reader:
    """The reader with the table's one evident column of times as its `lag_time`, if there is one.

    Dates come first. Numbers such as years are less sure to be the time, so they count only if
    none of their columns agrees with the order of the rows.
    """
    lags, ignored = reader.formula.lags(), reader.formula.response_sources
    if not _needs_times(reader, frame):
        return reader
    if not (found := _distinct_lags(reader, frame, list(dated(frame, ignored)))):
        ignored |= {name for lag in lags.named.values() for name in lag.sources}
        found = _distinct_lags(reader, frame, list(numbered(frame, ignored)))
        if any(_in_order(reader, frame, lagged) for _, lagged in found):
            return reader
    if len(found) > 1:
        raise ValueError(
            f"The lags could follow any of {listing(timed.lag_time for timed, _ in found)}, and "
            "each gives other values. Keep only the one that dates the rows in the table, or pass "
            "it as time= where the model takes that."
        )
    return found[0][0] if found else reader


def require_partitions_in_order(reader: Reader, data: Any) -> None:
    """On a Dask frame lags follow the rows. Raise if the first partition's dates say otherwise."""
    if not _needs_times(reader, data):
        return
    first = data.get_partition(0).compute()
    if not len(first) or (timed := following_dates(reader, first)).lag_time is None:
        return
    if not _in_order(reader, first, timed.formula.lags().added(first, timed.lag_time)):
        raise ValueError(
            "On a Dask frame the lags follow the order of the rows, which are out of order or have "
            f"gaps by {timed.lag_time!r}. Compute the lags as columns, or call .compute() on the "
            "frame."
        )


def dated(frame: pd.DataFrame, ignored: Collection[str]) -> dict[str, Column]:
    """Each column of dates by the name that `table.column` takes, with the index first."""
    found: dict[str, Column] = {}
    for name, values in _columns(frame, "OM"):
        if name not in ignored and dates.could_be_dates(values):
            moments = dates.from_text(values)
            if isinstance(moments, pd.Categorical):
                moments = moments.categories.array.take(moments.codes, allow_fill=True)
            if dates.temporal_kind(moments) == "date" and _varies_and_is_filled(moments):
                found.setdefault(name, moments)
    return found


def has_dates_by_type(frame: pd.DataFrame) -> bool:
    """Whether a column or the index has a dtype of dates, which needs no rows to tell."""
    dtypes = [*frame.dtypes, frame.index.dtype]
    return any(dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype) for dtype in dtypes)


def numbered(frame: pd.DataFrame, ignored: Collection[str]) -> dict[str, Column]:
    """Each column of evenly spaced whole numbers whose name is that of a period, such as "year"."""
    found: dict[str, Column] = {}
    for name, values in _columns(frame, "iuf"):
        if name in ignored or not PERIOD_NAME.search(name) or not _varies_and_is_filled(values):
            continue
        distinct = np.unique(np.asarray(values[~pd.isna(values)], float))
        if np.isfinite(distinct).all() and not (distinct % 1).any() and is_one_series(distinct):
            found.setdefault(name, values)
    return found


def _needs_times(reader: Reader, data: Any) -> bool:
    to_compute = set(reader.formula.lags().named) - set(data.columns)
    return bool(to_compute) and reader.lag_time is None


def _distinct_lags(
    reader: Reader, frame: pd.DataFrame, names: list[str]
) -> list[tuple[Reader, pd.DataFrame]]:
    """For each of these times that gives lags of its own: its reader, and the frame with those."""
    found: list[tuple[Reader, pd.DataFrame]] = []
    for name in names:
        with suppress(ValueError):  # A unit has one of its values twice, so it is no time.
            timed = _following(reader, frame, name)
            lags = timed.formula.lags()
            lagged = lags.added(frame, name)
            if not any(lags.agree(lagged, other) for _, other in found):
                found.append((timed, lagged))
    return found


def _following(reader: Reader, frame: pd.DataFrame, name: str) -> Reader:
    """In a panel, a lag that names no unit keeps the one that it would have had without times."""
    try:
        return reader.given(**{LAG_TIME: name}).with_unit(frame)
    except ValueError:
        return reader.with_unit(frame).given(**{LAG_TIME: name})


def _in_order(reader: Reader, frame: pd.DataFrame, lagged: pd.DataFrame) -> bool:
    """Whether the order of the rows gives the lags that `lagged` has."""
    try:
        lags = reader.with_unit(frame).formula.lags()
    except ValueError:  # Without the times, its groups leave the lags undefined.
        return False
    return lags.agree(lags.added(frame), lagged)


def _columns(frame: pd.DataFrame, kinds: str) -> Iterator[tuple[str, Column]]:
    """The levels of the index, and then the columns, whose dtype is of one of these kinds."""
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.name:
        for place, name in enumerate(frame.index.names):
            level: Any = frame.index.get_level_values(place)
            has_own_name = isinstance(name, str) and name not in frame.columns
            if level.dtype.kind in kinds:
                yield name if has_own_name else table.INDEX, table.bare(level)
    repeated = frame.columns.duplicated(keep=False)
    for name, dtype, is_repeated in zip(frame.columns, frame.dtypes, repeated, strict=True):
        if dtype.kind in kinds and not is_repeated:
            yield name, table.bare(frame[name])


def _varies_and_is_filled(values: Column) -> bool:
    missing = pd.isna(values)
    if missing.mean() > MOST_MISSING:
        return False
    present = values[~missing]
    return bool((present != present[0]).any())
