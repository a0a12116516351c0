"""Users' tables, reduced to plain columns."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from difflib import get_close_matches
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.tables import dates, labels
from pymc_quantile.engine.wording import listing

NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
FROM_R = {"T": True, "TRUE": True, "F": False, "FALSE": False, "NULL": None}
INDEX = "the index"  # As a column's name, it is the dates in an index that has no name.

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

    def plain(self, labelled: Collection[str]) -> Rows:
        """Complete rows as floats, booleans, dates, text or the categories that occur.

        Integers become floats, whose powers cannot overflow, unless they are `labelled`.
        """
        columns = {k: plain_column(values, k, k in labelled) for k, values in self.columns.items()}
        return Rows(columns, self.size)

    def to_frame(self) -> pd.DataFrame:
        columns = {k: pd.Series(v, dtype=v.dtype, copy=False) for k, v in self.columns.items()}
        return pd.DataFrame(columns, index=pd.RangeIndex(self.size), copy=False)


def stacked_rows(parts: Sequence[Rows]) -> Rows:
    """The rows of each part in turn."""
    columns = {name: joined([part.columns[name] for part in parts]) for name in parts[0].columns}
    return Rows(columns, sum(part.size for part in parts))


def is_dask(data: Any) -> bool:
    return hasattr(data, "to_delayed") and hasattr(data, "columns")


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas or Polars frame, an Arrow table or a dict of columns, as a pandas frame."""
    return with_text_header(_as_pandas(data))


def with_text_header(data: Any) -> Any:
    """A pandas or Dask frame in which a column such as 0 has the name "0"."""
    if all(isinstance(name, str) for name in data.columns):
        return data
    if is_dask(data):
        return data.rename(columns={name: str(name) for name in data.columns})
    return data.set_axis([str(name) for name in data.columns], axis=1)


def _as_pandas(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if is_dask(data):
        raise TypeError("This needs its rows in memory. Call .compute() on the Dask frame first.")
    if isinstance(data, Mapping):
        if all(map(types.is_scalar, data.values())):
            return pd.DataFrame([data])
        return with_every_digit(pd.DataFrame(dict(data)), data.__getitem__)
    if hasattr(data, "to_pandas") and hasattr(data, "columns"):
        try:
            return with_every_digit(data.to_pandas(), data.__getitem__)
        except ImportError:  # Polars converts through Arrow, which may not be installed.
            return _as_pandas(data.to_dict(as_series=False))
    raise TypeError(
        f"data must be a pandas or Polars DataFrame or a dict, not {type(data).__name__}."
    )


def with_every_digit(frame: pd.DataFrame, source: Callable[[Any], Any]) -> pd.DataFrame:
    """Beside a null, pandas makes floats of long ids. They are taken again from their `source`."""
    for name in frame.columns[(frame.dtypes == np.float64) & ~frame.columns.duplicated(False)]:
        given = source(name)
        converted = not (types.is_scalar(given) or isinstance(given, np.ndarray | pd.Series | dict))
        if converted and (frame[name].abs() >= labels.EXACT).any():
            frame[name] = pd.Series(_exact(given), frame.index)
    return frame


def as_column(values: Any) -> Column:
    """Values of any kind, with no index, and with no label changed to suit its neighbours."""
    if isinstance(values, pd.Series | pd.Index):
        return bare(values)
    if isinstance(values, np.ndarray | pd.api.extensions.ExtensionArray):
        return values
    array = np.asarray(values)
    changed = array.dtype.kind == "U" or (
        array.dtype == float and (abs(array) >= labels.EXACT).any()
    )
    return _exact(values) if changed and array.ndim == 1 else array


def _exact(values: Any) -> Array:
    """Each item in its own type, unless they are all floats."""
    items = np.array(values.to_pylist() if hasattr(values, "to_pylist") else list(values), object)
    return items.astype(float) if types.infer_dtype(items) == "floating" else items


def require_same_order(given: Mapping[str, Any]) -> None:
    """Rows are matched by position. So raise if one index is another in a new order."""
    indexes = {k: v.index for k, v in given.items() if isinstance(v, pd.Series | pd.DataFrame)}
    for (first, index), (name, other) in combinations(indexes.items(), 2):
        if len(index) == len(other) and not index.equals(other) and set(index) == set(other):
            raise _misaligned(name, first)


def _misaligned(name: str, other: str) -> ValueError:
    return ValueError(
        f"The index of {name} differs from that of {other}, so their rows may not match. "
        "Align them, or pass its .to_numpy() to match by position."
    )


def column(frame: pd.DataFrame, name: str) -> Column:
    """One column, without its index; or else the level of the index that has this name."""
    if name not in frame.columns and list(frame.index.names).count(name) == 1:
        return bare(frame.index.get_level_values(name))
    if name == INDEX and name not in frame.columns:
        return _dates_of_index(frame.index)
    if name not in frame.columns:
        names = [str(label) for label in frame.columns]
        close = get_close_matches(name, names, 1)
        hint = f"Did you mean {close[0]!r}?" if close else f"Its columns are {listing(names)}."
        hint += f" For R's {name}, write {FROM_R[name]}." if name in FROM_R else ""
        raise ValueError(f"The data has no column {name!r}. {hint}")
    values = frame[name]
    if values.ndim > 1:
        raise ValueError(f"The data has more than one column named {name!r}. Rename or drop one.")
    return bare(values)


def _dates_of_index(index: pd.Index) -> Column:
    for place in range(index.nlevels):
        level = dates.from_text(bare(index.get_level_values(place)))
        if dates.temporal_kind(level) == "date" or not len(level):
            return level
    raise ValueError("The lags follow the dates in the index, so these rows need such an index.")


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
        raise _misaligned(name, "the data")
    return as_column(value)


def periods(times: Column) -> Array:
    """Each row's place among the distinct times, from zero; -1 where it has none."""
    times = dates.from_text(times)
    ordered = isinstance(times, pd.Categorical) and times.ordered
    if isinstance(times, pd.Categorical) and not ordered:
        times = np.asarray(times)
    if not (ordered or dates.is_temporal(times) or types.infer_dtype(times) in NUMBER_KINDS):
        raise TypeError(
            "time must hold dates, numbers or ordered categories. If it has other text than dates "
            "such as 2024-03-01, convert it with pd.to_numeric or pd.to_datetime."
        )
    return pd.factorize(times, sort=True)[0]


def is_text(values: Column) -> bool:
    """Of a plain column."""
    return values.dtype == object or isinstance(values.dtype, pd.CategoricalDtype | pd.StringDtype)


def joined(parts: Sequence[Column]) -> Column:
    if all(isinstance(part, pd.Categorical) for part in parts):
        known = parts[0].categories
        if not all(part.categories.equals(known) for part in parts):
            return pd.Categorical(np.concatenate([np.asarray(part, object) for part in parts]))
    series = [pd.Series(part, dtype=part.dtype, copy=False) for part in parts]
    return bare(pd.concat(series, ignore_index=True))


def bare(values: pd.Series | pd.Index) -> Column:
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def plain_column(values: Column, name: str, keep_integers: bool) -> Column:
    """One column of `Rows.plain`."""
    if isinstance(values, pd.Categorical):
        values = values.remove_unused_categories()
        simple = values.categories.inferred_type in {*NUMBER_KINDS, "boolean", "string"}
        return values if simple else values.rename_categories(str)
    kind = types.infer_dtype(values)
    if types.is_bool_dtype(values) or kind == "boolean":
        return np.asarray(values, bool)
    if kind == "complex":
        raise TypeError(f"The column {name!r} holds complex numbers, which have no order.")
    if kind == "integer" and keep_integers and -(2**63) <= values.min() <= values.max() < 2**63:
        return np.asarray(values, np.int64)
    if (
        kind in NUMBER_KINDS - {"floating"}
        and keep_integers
        and (abs(values) >= labels.EXACT).any()
    ):
        return pd.Categorical(np.array([*map(labels.number, values)], object))
    if kind in NUMBER_KINDS:
        return np.asarray(values, float)
    if dates.is_temporal(values):
        return values
    values = np.asarray(values, object)
    return values if kind == "string" else np.array([*map(labels.spelled, values)], object)
