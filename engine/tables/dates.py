"""Dates, periods and durations of any type, as numbers of days."""

import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

DATES = {"date", "datetime", "datetime64", "period"}
DURATIONS = {"timedelta", "timedelta64"}
DAY = pd.Timedelta(days=1)
ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ].*)?)?")
FIRST_VALUES = 100  # They show whether a column is worth reading as dates.


def temporal_kind(values: Any) -> str | None:
    """Whether a column holds a "date", a "duration" or neither."""
    dtype = getattr(values, "dtype", None)
    if dtype is None or dtype.kind not in "OMm" or np.ndim(values) != 1:
        return None
    kind = {"M": "date", "m": "timedelta"}.get(dtype.kind) or types.infer_dtype(values)
    return "date" if kind in DATES else "duration" if kind in DURATIONS else None


def is_temporal(values: Any) -> bool:
    return temporal_kind(values) is not None


def could_be_dates(values: Any) -> bool:
    """Whether a column begins with a date, or with text such as "2024-03-01"."""
    first = _first_value(values)
    if isinstance(first, str):
        return bool(ISO_DATE.fullmatch(first))
    return temporal_kind(np.array([first], object)) == "date"


def from_text(values: Any) -> Any:
    """Text such as "2024-03-01" as dates, if the whole column is so. Any other stays as it is."""
    if getattr(values, "ordered", False) or not hasattr(values, "dtype"):
        return values
    if not (isinstance(_first_value(values), str) and could_be_dates(values)):
        return values
    codes, distinct = pd.factorize(values)
    try:
        moments = as_moments(np.asarray(distinct, object))
    except (TypeError, ValueError):
        return values
    return moments.array.take(codes, allow_fill=True)


def _first_value(values: Any) -> Any:
    return next((value for value in values[:FIRST_VALUES] if pd.isna(value) is not True), None)


def as_moments(values: Any) -> pd.DatetimeIndex:
    """Dates, or text in the ISO form. A period is the moment at which it starts."""
    if types.infer_dtype(values) == "period":
        return pd.PeriodIndex(values).to_timestamp()
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "M":
        return pd.DatetimeIndex(values)
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        return pd.DatetimeIndex(values)
    items = np.asarray(values, object)
    zones = {getattr(item, "tzinfo", None) for item in items}
    return pd.DatetimeIndex(pd.to_datetime(items, format="ISO8601", utc=len(zones) > 1))


def in_zone(moments: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """A moment without a zone is read on the clock of `zone`, and one with a zone on its own."""
    if moments.tz is None and zone is not None:
        summer = np.ones(len(moments), bool)
        return moments.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")
    return moments.tz_localize(None) if zone is None else moments.tz_convert(zone)


def origin_of(values: Any) -> pd.Timestamp:
    """The start of the earliest day."""
    moments = as_moments(values)
    midnight = pd.DatetimeIndex([moments.min().tz_localize(None).normalize()])
    return in_zone(midnight, moments.tz)[0]


def in_days(values: Any, origin: pd.Timestamp | None) -> pd.Series:
    """Durations, or the time that has passed since `origin`."""
    if temporal_kind(values) == "duration":
        return pd.Series(np.asarray(pd.to_timedelta(np.asarray(values)) / DAY, float))
    if origin is None:
        raise ValueError("It gives dates, but reads no column of dates. Convert the column first.")
    moments = in_zone(as_moments(values), origin.tz)
    return pd.Series(np.asarray((moments - origin) / DAY, float))


def spelled(moment: pd.Timestamp) -> str:
    return moment.strftime("%Y-%m-%d %Z").strip()
