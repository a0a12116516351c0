"""Nested Python values as JSON, with their arrays of numbers kept beside it. No pickle."""

import datetime
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.models.arrays import Array

Arrays = dict[str, Array]

# Any value that JSON lacks is {tag: its parts}. Saved files depend on these tags.
BUILDERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *items: items,
    "dict": lambda *pairs: dict(pairs),
    "objects": lambda *items: np.fromiter(items, object, len(items)),
    "view": lambda numbers, dtype: numbers.view(dtype),
    "categorical": lambda codes, categories: pd.Categorical.from_codes(codes, list(categories)),
    "column": lambda values, dtype: pd.array(values, dtype),
    "timestamp": lambda text, zone: (
        pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text)
    ),
    "timedelta": pd.Timedelta,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "period": pd.Period,
    "interval": pd.Interval,
}


def encode(value: Any, arrays: Arrays) -> Any:
    """`value` in JSON's types. Its arrays of numbers are added to `arrays`."""
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, np.bool_ | np.number) and not isinstance(value, np.timedelta64):
        return value.item()
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        name = f"array_{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    tag, *parts = _parts(value)
    return {tag: encode(parts, arrays)}


def decode(value: Any, arrays: Mapping[str, Array]) -> Any:
    if isinstance(value, list):
        return [decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, parts),) = value.items()
    return arrays[parts] if tag == "array" else BUILDERS[tag](*decode(parts, arrays))


def can_encode(value: Any) -> bool:
    try:
        encode(value, {})
    except TypeError:
        return False
    return True


def _parts(value: Any) -> tuple[Any, ...]:
    match value:
        case tuple():
            return "tuple", *value
        case Mapping():
            return "dict", *map(list, value.items())
        case np.ndarray() if value.dtype.kind in "mM":
            return "view", value.view(np.int64), str(value.dtype)
        case np.ndarray() if value.ndim == 1:
            return "objects", *value.tolist()
        case pd.Categorical():
            return "categorical", value.codes, value.categories.tolist()
        case pd.api.extensions.ExtensionArray():
            return "column", list(value), str(value.dtype)
        case datetime.datetime() | np.datetime64():
            moment = pd.Timestamp(value)
            return "timestamp", moment.isoformat(), moment.tz and str(moment.tz)
        case datetime.timedelta() | np.timedelta64():
            return "timedelta", pd.Timedelta(value).isoformat()
        case datetime.date() | datetime.time():
            return type(value).__name__, value.isoformat()
        case pd.Period():
            return "period", str(value), value.freqstr
        case pd.Interval():
            return "interval", value.left, value.right, value.closed
    raise TypeError(f"A value of the type {type(value).__name__} cannot be saved.")
