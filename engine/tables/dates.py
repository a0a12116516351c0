"""Recognises dates, periods and durations of any type, and converts them to numbers of days.

A model sees a date as the number of days since an origin, which is the start of the earliest day
among the fitted rows. A "moment" here is a pandas timestamp, with or without a time zone.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

# These are the names that pandas's `infer_dtype` gives to columns of dates and of durations.
DATE_TYPES = {"date", "datetime", "datetime64", "period"}
DURATION_TYPES = {"timedelta", "timedelta64"}

DAY = pd.Timedelta(days=1)
ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ].*)?)?")
# To decide quickly whether a column may hold dates, only this many leading values are inspected.
VALUES_TO_INSPECT = 100


def temporal_kind(values: Any) -> str | None:
    """Return "date" or "duration" if a column holds one of those, and otherwise None."""
    dtype = getattr(values, "dtype", None)
    if dtype is None or dtype.kind not in "OMm" or np.ndim(values) != 1:
        return None
    inferred = {"M": "date", "m": "timedelta"}.get(dtype.kind) or types.infer_dtype(values)
    if inferred in DATE_TYPES:
        return "date"
    if inferred in DURATION_TYPES:
        return "duration"
    return None


def is_temporal(values: Any) -> bool:
    """Whether a column holds dates or durations."""
    return temporal_kind(values) is not None


def could_be_dates(values: Any) -> bool:
    """Whether a column begins with a date, or with text such as "2024-03-01"."""
    first = _first_value(values)
    if isinstance(first, str):
        return bool(ISO_DATE.fullmatch(first))
    return temporal_kind(np.array([first], object)) == "date"


def from_text(values: Any) -> Any:
    """Convert a column to dates if all of it is text such as "2024-03-01".

    Any other column, and any ordered categorical, is returned unchanged.
    """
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
    """The first value near the top of a column that is not missing, or None if there is none."""
    return next((value for value in values[:VALUES_TO_INSPECT] if pd.isna(value) is not True), None)


def as_moments(values: Any) -> pd.DatetimeIndex:
    """Convert dates, periods or ISO text to timestamps.

    A period becomes the moment at which it starts. Dates in several time zones are converted to
    UTC.
    """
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
    """Express timestamps in a time zone, or without one if `zone` is None.

    A timestamp that has no zone is taken as local time in `zone`. If `zone` is None, a timestamp
    that has a zone keeps its local time.
    """
    if moments.tz is None and zone is not None:
        # An hour that occurs twice when the clocks go back is taken as summer time.
        is_summer_time = np.ones(len(moments), bool)
        return moments.tz_localize(zone, ambiguous=is_summer_time, nonexistent="shift_forward")
    return moments.tz_localize(None) if zone is None else moments.tz_convert(zone)


def origin_of(values: Any) -> pd.Timestamp:
    """The midnight that starts the earliest day in a column of dates, in the column's time zone."""
    moments = as_moments(values)
    midnight = pd.DatetimeIndex([moments.min().tz_localize(None).normalize()])
    return in_zone(midnight, moments.tz)[0]


def in_days(values: Any, origin: pd.Timestamp | None) -> pd.Series:
    """Convert durations to days, or dates to the number of days since `origin`."""
    if temporal_kind(values) == "duration":
        return pd.Series(np.asarray(pd.to_timedelta(np.asarray(values)) / DAY, float))
    if origin is None:
        raise ValueError("It gives dates, but reads no column of dates. Convert the column first.")
    moments = in_zone(as_moments(values), origin.tz)
    return pd.Series(np.asarray((moments - origin) / DAY, float))


def spelled(moment: pd.Timestamp) -> str:
    """A timestamp's date and any time zone, as text for a message."""
    return moment.strftime("%Y-%m-%d %Z").strip()
