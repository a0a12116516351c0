"""Users' tables, reduced to plain pandas columns."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_quantile.models.alerts import listing

NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas or Polars frame, an Arrow table or a dict of columns, as a pandas frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        return pd.DataFrame([data] if all(map(np.isscalar, data.values())) else dict(data))
    if hasattr(data, "to_pandas") and hasattr(data, "columns"):
        try:
            return data.to_pandas()
        except ImportError:  # Polars converts through Arrow, which may not be installed.
            return pd.DataFrame(data.to_dict(as_series=False))
    raise TypeError(
        f"data must be a pandas or Polars DataFrame or a dict, not {type(data).__name__}."
    )


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """One column, numbered from zero."""
    if name not in frame.columns:
        names = [str(label) for label in frame.columns]
        close = get_close_matches(name, names, 1)
        hint = f"Did you mean {close[0]!r}?" if close else f"Its columns are {listing(names)}."
        raise ValueError(f"The data has no column {name!r}. {hint}")
    values = frame[name]
    if values.ndim > 1:
        raise ValueError(f"The data has more than one column named {name!r}. Rename or drop one.")
    return values.reset_index(drop=True)


def select(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Some columns, numbered from zero."""
    columns = {name: column(frame, name) for name in names}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)), copy=False)


def per_row(frame: pd.DataFrame, value: Any, name: str) -> pd.Series:
    """An argument given as a column's name or as an array, as a column."""
    if isinstance(value, str):
        return column(frame, value)
    if np.shape(value) != (len(frame),):
        raise ValueError(
            f"{name} must be a column's name, or have one value for each of {len(frame)} rows; "
            f"it has shape {np.shape(value)}."
        )
    if isinstance(value, pd.Series) and not value.index.equals(frame.index):
        raise ValueError(
            f"The index of {name} differs from the data's, so their rows may not match. "
            "Align them, or pass its .to_numpy() to match by position."
        )
    values = value if isinstance(value, pd.Series) else pd.Series(np.asarray(value))
    return values.reset_index(drop=True)


def plain(values: pd.Series, keep_integers: bool) -> pd.Series:
    """A column without missing values as floats, booleans, dates or the categories that occur.

    Integers become floats, whose powers cannot overflow, unless they label categories.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    kind = types.infer_dtype(values)
    if types.is_bool_dtype(values) or kind == "boolean":
        return values.astype(bool)
    if kind == "complex":
        raise TypeError(f"The column {values.name!r} holds complex numbers, which have no order.")
    if kind in NUMBER_KINDS:
        return values.astype(np.int64 if keep_integers and kind == "integer" else float)
    if kind.startswith(("date", "time", "period")):
        return values
    return values.astype(object).astype(str).astype(object)
