"""Takes columns out of users' tables, and converts them to a few plain types.

A table may be a pandas, Polars or Dask frame, an Arrow table or a dict. A column is "bare" once it
has no index. It is "plain" once it has no missing values and holds floats, booleans, dates, text or
categories. Integers stay integers only if they may be labels, such as ids.
"""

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

# These are the names that pandas's `infer_dtype` gives to columns of numbers.
NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
# R's constants look like the names of columns in a formula, so an error gives Python's spelling.
R_CONSTANTS = {"T": True, "TRUE": True, "F": False, "FALSE": False, "NULL": None}
# Used as the name of a column, this asks for the dates in a frame's unnamed index.
INDEX_DATES = "the index"

Column = Any  # A column is a NumPy array or a pandas extension array, and has no index.


class Rows(NamedTuple):
    """A light table: named columns of equal length, with no index.

    The bookkeeping of a pandas frame would take a third of the time of a small fit.
    """

    columns: dict[str, Column]
    size: int  # The number of rows.

    @classmethod
    def of(cls, frame: pd.DataFrame, names: Iterable[str]) -> Rows:
        """The named columns of a pandas frame."""
        return cls({name: column(frame, name) for name in names}, len(frame))

    def select(self, names: Iterable[str]) -> Rows:
        """These rows, with only the named columns."""
        return Rows({name: self.columns[name] for name in names}, self.size)

    def take(self, positions: Array) -> Rows:
        """The rows at these positions."""
        columns = {name: values[positions] for name, values in self.columns.items()}
        return Rows(columns, len(positions))

    def where(self, mask: Array) -> Rows:
        """The rows in which a mask is true. Nothing is copied if it is true in all of them."""
        return self if mask.all() else self.take(np.flatnonzero(mask))

    def gaps(self) -> dict[str, Array]:
        """A mask of the missing values, for each column that has any."""
        masks = ((name, pd.isna(values)) for name, values in self.columns.items())
        return {name: is_missing for name, is_missing in masks if is_missing.any()}

    def complete(self) -> Array:
        """A mask of the rows that have no missing value."""
        return ~np.any([*self.gaps().values(), np.zeros(self.size, bool)], axis=0)

    def plain(self, labelled: Collection[str]) -> Rows:
        """Convert complete rows to floats, booleans, dates, text or the categories that occur.

        Integers become floats, whose powers cannot overflow, except in the `labelled` columns.
        """
        columns = {
            name: plain_column(values, name, keep_integers=name in labelled)
            for name, values in self.columns.items()
        }
        return Rows(columns, self.size)

    def to_frame(self) -> pd.DataFrame:
        """These rows as a pandas frame, which shares their memory."""
        columns = {
            name: pd.Series(values, dtype=values.dtype, copy=False)
            for name, values in self.columns.items()
        }
        return pd.DataFrame(columns, index=pd.RangeIndex(self.size), copy=False)


def stacked_rows(parts: Sequence[Rows]) -> Rows:
    """Stack several tables that have the same columns, one below another."""
    columns = {name: joined([part.columns[name] for part in parts]) for name in parts[0].columns}
    return Rows(columns, sum(part.size for part in parts))


def is_dask(data: Any) -> bool:
    """Whether this is a Dask frame. The test does not import Dask, which is optional."""
    return hasattr(data, "to_delayed") and hasattr(data, "columns")


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas or Polars frame, an Arrow table or a dict of columns, as a pandas frame."""
    return with_text_header(_as_pandas(data))


def with_text_header(data: Any) -> Any:
    """A pandas or Dask frame whose column names are all text, so that the column 0 becomes "0"."""
    if all(isinstance(name, str) for name in data.columns):
        return data
    if is_dask(data):
        return data.rename(columns={name: str(name) for name in data.columns})
    return data.set_axis([str(name) for name in data.columns], axis=1)


def _as_pandas(data: Any) -> pd.DataFrame:
    """Convert a table in memory to a pandas frame. A dict of scalars becomes a single row."""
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
    """Restore, in place, any long integer ids that lost digits when a table became a frame.

    pandas converts a column of integers to floats if it has a missing value. `source(name)` must
    give the column as it was before the conversion.
    """
    is_float = frame.dtypes == np.float64
    for name in frame.columns[is_float & ~frame.columns.duplicated(keep=False)]:
        original = source(name)
        if types.is_scalar(original) or isinstance(original, np.ndarray | pd.Series | dict):
            continue
        if (frame[name].abs() >= labels.MAX_EXACT_INTEGER).any():
            frame[name] = pd.Series(_with_original_types(original), frame.index)
    return frame


def as_column(values: Any) -> Column:
    """Convert any sequence to a column with no index, without altering a label.

    NumPy gives a list one common type. That would turn numbers beside text into text, and long ids
    beside floats into floats, so such a list becomes an array of objects.
    """
    if isinstance(values, pd.Series | pd.Index):
        return bare(values)
    if isinstance(values, np.ndarray | pd.api.extensions.ExtensionArray):
        return values
    array = np.asarray(values)
    became_text = array.dtype.kind == "U"
    may_have_lost_digits = array.dtype == float and (abs(array) >= labels.MAX_EXACT_INTEGER).any()
    if (became_text or may_have_lost_digits) and array.ndim == 1:
        return _with_original_types(values)
    return array


def _with_original_types(values: Any) -> Array:
    """An object array in which each item keeps its type, or a float array if all are floats."""
    items = np.array(values.to_pylist() if hasattr(values, "to_pylist") else list(values), object)
    return items.astype(float) if types.infer_dtype(items) == "floating" else items


def require_same_order(arguments: Mapping[str, Any]) -> None:
    """Raise if two pandas arguments have the same index labels in different orders.

    Rows are matched by position, so such arguments would be paired wrongly.
    """
    indexes = {
        name: value.index
        for name, value in arguments.items()
        if isinstance(value, pd.Series | pd.DataFrame)
    }
    for (first_name, first), (second_name, second) in combinations(indexes.items(), 2):
        if len(first) == len(second) and not first.equals(second) and set(first) == set(second):
            raise _misalignment_error(second_name, first_name)


def _misalignment_error(name: str, other: str) -> ValueError:
    return ValueError(
        f"The index of {name} differs from that of {other}, so their rows may not match. "
        "Align them, or pass its .to_numpy() to match by position."
    )


def column(frame: pd.DataFrame, name: str) -> Column:
    """The values of the column with this name, or else of the index level with this name."""
    if name not in frame.columns and list(frame.index.names).count(name) == 1:
        return bare(frame.index.get_level_values(name))
    if name == INDEX_DATES and name not in frame.columns:
        return _dates_of_index(frame.index)
    if name not in frame.columns:
        names = [str(label) for label in frame.columns]
        close = get_close_matches(name, names, 1)
        hint = f"Did you mean {close[0]!r}?" if close else f"Its columns are {listing(names)}."
        if name in R_CONSTANTS:
            hint += f" For R's {name}, write {R_CONSTANTS[name]}."
        raise ValueError(f"The data has no column {name!r}. {hint}")
    values = frame[name]
    if values.ndim > 1:
        raise ValueError(f"The data has more than one column named {name!r}. Rename or drop one.")
    return bare(values)


def _dates_of_index(index: pd.Index) -> Column:
    """The first level of an index that holds dates. Raises if there is none."""
    for place in range(index.nlevels):
        level = dates.from_text(bare(index.get_level_values(place)))
        if dates.temporal_kind(level) == "date" or not len(level):
            return level
    raise ValueError("The lags follow the dates in the index, so these rows need such an index.")


def per_row(frame: pd.DataFrame, value: Any, name: str) -> Column:
    """The values of an argument such as `weights=`, which is a column's name or an array."""
    if isinstance(value, str):
        return column(frame, value)
    if np.shape(value) != (len(frame),):
        raise ValueError(
            f"{name} must be a column's name, or have one value for each of {len(frame)} rows; "
            f"it has shape {np.shape(value)}."
        )
    if isinstance(value, pd.Series) and not value.index.equals(frame.index):
        raise _misalignment_error(name, "the data")
    return as_column(value)


def periods(times: Column) -> Array:
    """Number the distinct times in order from zero, and give each row its number, or -1 if none."""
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
    """Whether a plain column holds text or categories, and not numbers, booleans or timestamps."""
    return values.dtype == object or isinstance(values.dtype, pd.CategoricalDtype | pd.StringDtype)


def joined(parts: Sequence[Column]) -> Column:
    """Concatenate columns. Categoricals with different categories get the union of them."""
    if all(isinstance(part, pd.Categorical) for part in parts):
        known = parts[0].categories
        if not all(part.categories.equals(known) for part in parts):
            return pd.Categorical(np.concatenate([np.asarray(part, object) for part in parts]))
    series = [pd.Series(part, dtype=part.dtype, copy=False) for part in parts]
    return bare(pd.concat(series, ignore_index=True))


def bare(values: pd.Series | pd.Index) -> Column:
    """The values of a series or an index, as a NumPy array unless they have a pandas dtype."""
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def plain_column(values: Column, name: str, keep_integers: bool) -> Column:
    """Convert a column with no missing values to floats, booleans, dates, text or categories.

    With `keep_integers`, integers stay exact because they may be labels. Values of mixed or unusual
    types become text.
    """
    if isinstance(values, pd.Categorical):
        values = values.remove_unused_categories()
        has_simple_labels = values.categories.inferred_type in {*NUMBER_KINDS, "boolean", "string"}
        return values if has_simple_labels else values.rename_categories(str)
    kind = types.infer_dtype(values)
    if types.is_bool_dtype(values) or kind == "boolean":
        return np.asarray(values, bool)
    if kind == "complex":
        raise TypeError(f"The column {name!r} holds complex numbers, which have no order.")
    if kind == "integer" and keep_integers and -(2**63) <= values.min() <= values.max() < 2**63:
        return np.asarray(values, np.int64)
    may_hold_ids = keep_integers and kind in NUMBER_KINDS - {"floating"}
    if may_hold_ids and (abs(values) >= labels.MAX_EXACT_INTEGER).any():
        # These ids fit neither an int64 nor a float, so they become categories.
        return pd.Categorical(np.array([*map(labels.number, values)], object))
    if kind in NUMBER_KINDS:
        return np.asarray(values, float)
    if dates.is_temporal(values):
        return values
    values = np.asarray(values, object)
    return values if kind == "string" else np.array([*map(labels.spelled, values)], object)
