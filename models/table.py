"""Users' tables, reduced to plain columns."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_quantile.models.alerts import listing
from pymc_quantile.models.arrays import Array

NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}

Column = Any  # A NumPy array, or one of pandas's own.


class Rows(NamedTuple):
    """Named columns with no index. A frame's bookkeeping would be a third of a small fit."""

    columns: dict[str, Column]
    size: int

    @classmethod
    def of(cls, frame: pd.DataFrame, names: Iterable[str]) -> Rows:
        return cls({name: column(frame, name) for name in names}, len(frame))

    def select(self, names: Iterable[str]) -> Rows:
        return Rows({name: self.columns[name] for name in names}, self.size)

    def take(self, positions: Array) -> Rows:
        return Rows({k: values[positions] for k, values in self.columns.items()}, len(positions))

    def where(self, kept: Array) -> Rows:
        return self if kept.all() else self.take(np.flatnonzero(kept))

    def gaps(self) -> dict[str, Array]:
        """Where values are missing, for each column that lacks any."""
        missing = ((name, pd.isna(values)) for name, values in self.columns.items())
        return {name: gap for name, gap in missing if gap.any()}

    def complete(self) -> Array:
        return ~np.any([*self.gaps().values(), np.zeros(self.size, bool)], axis=0)

    def plain(self, labels: Collection[str]) -> Rows:
        """Complete rows as floats, booleans, dates, text or the categories that occur.

        Integers become floats, whose powers cannot overflow, unless they are `labels`.
        """
        columns = {k: _plain(values, k, k in labels) for k, values in self.columns.items()}
        return Rows(columns, self.size)

    def to_frame(self) -> pd.DataFrame:
        columns = {k: pd.Series(v, dtype=v.dtype, copy=False) for k, v in self.columns.items()}
        return pd.DataFrame(columns, index=pd.RangeIndex(self.size), copy=False)


def stacked_rows(parts: Sequence[Rows]) -> Rows:
    """The rows of each part in turn."""
    columns = {name: _joined([part.columns[name] for part in parts]) for name in parts[0].columns}
    return Rows(columns, sum(part.size for part in parts))


def is_dask(data: Any) -> bool:
    return hasattr(data, "to_delayed") and hasattr(data, "columns")


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas or Polars frame, an Arrow table or a dict of columns, as a pandas frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if is_dask(data):
        raise TypeError("This needs its rows in memory. Call .compute() on the Dask frame first.")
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


def column(frame: pd.DataFrame, name: str) -> Column:
    """One column, without its index."""
    if name not in frame.columns:
        names = [str(label) for label in frame.columns]
        close = get_close_matches(name, names, 1)
        hint = f"Did you mean {close[0]!r}?" if close else f"Its columns are {listing(names)}."
        raise ValueError(f"The data has no column {name!r}. {hint}")
    values = frame[name]
    if values.ndim > 1:
        raise ValueError(f"The data has more than one column named {name!r}. Rename or drop one.")
    return bare(values)


def per_row(frame: pd.DataFrame, value: Any, name: str) -> Column:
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
    return bare(value) if isinstance(value, pd.Series) else np.asarray(value)


def is_text(values: Column) -> bool:
    """Of a plain column."""
    return values.dtype == object or isinstance(values.dtype, pd.CategoricalDtype)


def hashed(labels: Column) -> Array:
    """Integers that are equal where labels are, whichever type a partition gave them."""
    values = np.asarray(labels)
    if values.dtype.kind == "f" and (values == values.round()).all():
        values = values.astype(np.int64)
    whole = types.infer_dtype(values) == "integer"
    return (
        values.astype(np.int64)
        if whole
        else pd.util.hash_array(values.astype(object)).view(np.int64)
    )


def _joined(parts: Sequence[Column]) -> Column:
    if all(isinstance(part, pd.Categorical) for part in parts):
        known = parts[0].categories
        if not all(part.categories.equals(known) for part in parts):
            return pd.Categorical(np.concatenate([np.asarray(part, object) for part in parts]))
    series = [pd.Series(part, dtype=part.dtype, copy=False) for part in parts]
    return bare(pd.concat(series, ignore_index=True))


def bare(values: pd.Series | pd.Index) -> Column:
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def _plain(values: Column, name: str, keep_integers: bool) -> Column:
    if isinstance(values, pd.Categorical):
        values = values.remove_unused_categories()
        simple = values.categories.inferred_type in {*NUMBER_KINDS, "boolean", "string"}
        return values if simple else values.rename_categories(str)
    kind = types.infer_dtype(values)
    if types.is_bool_dtype(values) or kind == "boolean":
        return np.asarray(values, bool)
    if kind == "complex":
        raise TypeError(f"The column {name!r} holds complex numbers, which have no order.")
    if kind in NUMBER_KINDS:
        return np.asarray(values, np.int64 if keep_integers and kind == "integer" else float)
    if kind.startswith(("date", "time", "period")):
        return values
    values = np.asarray(values, object)
    return values if kind == "string" else values.astype(str).astype(object)
