"""Nested Python values as JSON, with their arrays of numbers kept beside it. It uses no pickle.

A value of a type that JSON lacks is written as `{tag: [its parts]}`, and `BUILDERS` has the
function that rebuilds it from those parts. An array of numbers is written as `{"array": name}`, and
goes into a separate dict under that name. Whatever `encode` accepts, `decode` returns equal.
"""

import datetime
import re
import zoneinfo
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array

Arrays = dict[str, Array]


def _zone(name: str | float) -> datetime.tzinfo:
    """A time zone, from its name in the time zone database or from its offset in seconds."""
    if not isinstance(name, str):
        return datetime.timezone(datetime.timedelta(seconds=name))
    if name.startswith("UTC"):
        return pd.Timestamp(0, tz=name).tz
    return zoneinfo.ZoneInfo(name)


def _moment(ticks: int, unit: str, zone: str | float | None) -> pd.Timestamp:
    """A timestamp, from the count of a `unit` such as "ns" since 1970 began in UTC."""
    moment = pd.Timestamp(np.datetime64(ticks, unit))  # type: ignore[call-overload]
    return moment if zone is None else moment.tz_localize("UTC").tz_convert(_zone(zone))


def _column(values: list[Any], dtype: str) -> Any:
    """A pandas array of the named dtype, or else an array of objects.

    Some dtypes, such as an Arrow dictionary, cannot be rebuilt from their name.
    """
    try:
        return pd.array(values, dtype)
    except (NotImplementedError, TypeError, ValueError):
        return np.fromiter(values, object, len(values))


def _categorical(codes: Array, categories: Any, ordered: bool = False) -> pd.Categorical:
    dtype = getattr(categories, "dtype", None)
    labels = pd.Index(categories, dtype, tupleize_cols=False)
    return pd.Categorical.from_codes(codes, labels, ordered)


# For each tag, the function that rebuilds a value from its parts. Saved files depend on these tags.
BUILDERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *items: items,
    "dict": lambda *pairs: dict(pairs),
    "missing": lambda name: {"<NA>": pd.NA, "NaT": pd.NaT}[name],
    "bytes": bytes.fromhex,
    "decimal": Decimal,
    "objects": lambda *items: np.fromiter(items, object, len(items)),
    "view": lambda numbers, dtype: numbers.view(dtype),
    "categorical": _categorical,
    "column": _column,
    "moment": _moment,
    "moments": lambda utc, zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(_zone(zone)).array,
    "duration": lambda ticks, unit: pd.Timedelta(np.timedelta64(ticks, unit)),
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "span": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "interval": pd.Interval,
    # The remaining tags occur only in files of format 1.
    "timestamp": lambda text, zone: _in_zone(pd.Timestamp(text), zone),
    "timedelta": pd.Timedelta,
    "period": pd.Period,
}


def encode(value: Any, arrays: Arrays) -> Any:
    """Convert `value` to JSON's types. Any arrays of numbers in it are added to `arrays`."""
    if isinstance(value, np.generic) and value.dtype.kind in "biuf" and value.itemsize <= 8:
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        name = f"array_{len(arrays)}"
        # Half and extended precision ("e" and "g") are stored as ordinary doubles.
        arrays[name] = value.astype(float) if value.dtype.char in "eg" else value
        return {"array": name}
    tag, *parts = _tag_and_parts(value)
    return {tag: encode(parts, arrays)}


def decode(value: Any, arrays: Mapping[str, Array]) -> Any:
    """Rebuild the value that `encode` converted, given the `arrays` that it collected."""
    if isinstance(value, list):
        return [decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, parts),) = value.items()
    return arrays[parts] if tag == "array" else BUILDERS[tag](*decode(parts, arrays))


def can_encode(value: Any) -> bool:
    try:
        encode(value, {})
    except (TypeError, ValueError, RecursionError):
        return False
    return True


def _tag_and_parts(value: Any) -> tuple[Any, ...]:
    """A value's tag in `BUILDERS`, followed by the arguments from which it can be rebuilt."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Timestamp(value) if isinstance(value, np.datetime64) else pd.Timedelta(value)
    if value is pd.NA or value is pd.NaT:
        return "missing", str(value)
    match value:
        case tuple():
            return "tuple", *value
        case Mapping():
            return "dict", *map(list, value.items())
        case bytes():
            return "bytes", value.hex()
        case Decimal():
            return "decimal", str(value)
        case np.ndarray() if value.dtype.kind in "mM":
            return "view", value.view(np.int64), str(value.dtype)
        case np.ndarray() if value.ndim == 1:
            return "objects", *value.tolist()
        case pd.api.extensions.ExtensionArray():
            return _column_parts(value)
        case datetime.datetime():
            moment = pd.Timestamp(value)
            return "moment", moment.asm8.astype(np.int64), moment.unit, _zone_name(moment)
        case datetime.timedelta():
            duration = pd.Timedelta(value)
            return "duration", duration.asm8.astype(np.int64), duration.unit
        case datetime.date() | datetime.time():
            return "date" if isinstance(value, datetime.date) else "time", value.isoformat()
        case pd.Period():
            return "span", value.ordinal, value.freqstr
        case pd.Interval():
            return "interval", value.left, value.right, value.closed
    raise TypeError(f"A value of the type {type(value).__name__} cannot be saved.")


def _column_parts(values: Any) -> tuple[Any, ...]:
    """The tag and the parts of a pandas extension array, such as a column of categories."""
    if isinstance(values, pd.Categorical):
        labels = values.categories
        labels = labels.to_numpy() if isinstance(labels.dtype, np.dtype) else labels.array
        return "categorical", values.codes, labels, values.ordered
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        example = next(iter(values.dropna()), pd.Timestamp(0, tz=values.tz))
        return "moments", values.tz_convert(None).to_numpy(), _zone_name(example)
    items = list(values)
    arrays: Arrays = {}
    with suppress(Exception):  # The dtype is saved only if its name brings the same values back.
        rebuilt = _column(decode(encode(items, arrays), arrays), str(values.dtype))
        if pd.Series(rebuilt).astype(object).equals(pd.Series(values).astype(object)):
            return "column", items, str(values.dtype)
    return "objects", *items


def _zone_name(moment: pd.Timestamp) -> str | float | None:
    """The name of a timestamp's time zone, or None if it has no zone.

    A zone that has no name in the time zone database is given by its offset, in seconds.
    """
    if moment.tz is None:
        return None
    # dateutil shows the zone's file, as in tzfile('.../zoneinfo/Europe/Berlin').
    name = re.sub(r"^tzfile\('(.*zoneinfo[^/]*/)?(.*)'\)$", r"\2", str(moment.tz))
    with suppress(KeyError, OSError, ValueError):
        if _zone(name).utcoffset(None) == moment.tz.utcoffset(None) or "/" in name:
            return name
    return moment.utcoffset().total_seconds()


def _in_zone(moment: pd.Timestamp, zone: str | None) -> pd.Timestamp:
    """A timestamp converted to the named time zone, or left as it is if that zone is unknown."""
    with suppress(KeyError, OSError, ValueError):
        return moment.tz_convert(_zone(zone)) if zone else moment
    return moment


def tagged(value: Any, kinds: Mapping[str, Any]) -> list[Any]:
    """A named tuple as a list of two things: the key of its class in `kinds`, and its fields."""
    name = next(name for name, kind in kinds.items() if isinstance(value, kind))
    return [name, value._asdict()]


def untagged(kinds: Mapping[str, Any], name: str, fields: dict[str, Any]) -> Any:
    """The named tuple that `tagged` described by this name and these fields."""
    return kinds[name](**fields)
