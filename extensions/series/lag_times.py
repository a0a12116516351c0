"""The times that a formula's lags follow, where its user gave no `time=`."""

from contextlib import suppress
from typing import Any

import pandas as pd

from pymc_quantile.engine.data.design import LAG_TIME, Reader
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.series import times


def following_dates(reader: Reader, frame: pd.DataFrame) -> Reader:
    """The reader with the table's one evident column of times as its `lag_time`, if there is one.

    Dates come first. Numbers such as years are less sure to be the time, so they count only if
    none of their columns agrees with the order of the rows.
    """
    lags, ignored = reader.formula.lags(), reader.formula.response_sources
    if not _needs_times(reader, frame):
        return reader
    if not (found := _distinct_lags(reader, frame, list(times.dated(frame, ignored)))):
        ignored |= {name for lag in lags.named.values() for name in lag.sources}
        found = _distinct_lags(reader, frame, list(times.numbered(frame, ignored)))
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
