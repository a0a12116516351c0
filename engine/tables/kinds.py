"""Remembers the type of each fitted column, and converts new data to that type.

New data often hold the same information in another type: integers for floats, text for dates, or
"2003" for the category 2003. A prediction must treat them as the fit treated its own rows.

A "plain" column has no missing values, and holds floats, booleans, dates, text or categories. It
holds integers only if they may be labels.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.limits import MAX_CATEGORIES
from pymc_quantile.engine.tables import dates, labels, table
from pymc_quantile.engine.tables.table import Column


class Kind(NamedTuple):
    """The type of one fitted column, with enough of its values to read new data in the same way.

    `name` is "number", "whole" (integers that may be labels), "boolean", "category", "date" or
    "duration". If the column holds labels, `examples` has its distinct values. Otherwise it has a
    single value, which shows the dtype.
    """

    name: str
    examples: Column
    origin: pd.Timestamp | None = None  # A date enters a model as the number of days since this.

    @classmethod
    def of(cls, values: Column, labelled: bool = False) -> Kind:
        """The kind of a plain column. Set `labelled` if its numbers stand for categories."""
        temporal_kind = dates.temporal_kind(values)
        if temporal_kind:
            origin = dates.origin_of(values) if temporal_kind == "date" else None
            return cls(temporal_kind, values[:1].copy(), origin)
        if table.is_text(values):
            return cls("category", pd.unique(values)[: MAX_CATEGORIES + 1])
        name = {"b": "boolean", "i": "whole"}.get(values.dtype.kind, "number")
        examples = pd.unique(values)[: MAX_CATEGORIES + 1] if labelled else values[:1].copy()
        return cls(name, examples)

    def read(self, values: Column, column: str) -> Column:
        """Convert new values, none of them missing, to a plain column of this kind.

        `column` is the column's name, for the error that is raised if they cannot be converted.
        """
        if self.name == "category":
            return self._as_labels(values, column)
        if isinstance(values, pd.Categorical):
            values = table.bare(pd.Index(values.categories).take(values.codes))
        if len(self.examples) > 1:
            # The fitted numbers were labels, so each new value is matched to one of them.
            codes, distinct = pd.factorize(values)
            matches = labels.matched(self.examples.tolist(), distinct, column)
            values = np.array(matches, object)[codes]
        values = table.plain_column(values, column, keep_integers=self.name == "whole")
        try:
            if self.name in ("date", "duration"):
                return self._as_times(values)
            return self._as_numbers(values)
        except (TypeError, ValueError):
            wanted = {"date": "dates", "duration": "durations"}.get(self.name, "numbers")
            example = np.asarray(values[:1], object)[0]
            actual = "text" if isinstance(example, str) else "something else"
            raise TypeError(
                f"The column {column!r} held {wanted} in the fit, and now holds {actual}, such as "
                f"{example!r}."
            ) from None

    def _as_numbers(self, values: Column) -> Column:
        """Convert to the fitted type of number where nothing is lost. Raises on other values."""
        if values.dtype.kind not in "bif":
            raise TypeError
        if self.name == "boolean" and np.isin(values, (0, 1)).all():
            return values.astype(bool)
        if self.name == "whole" and (np.abs(values) < 2**63).all() and not (values % 1).any():
            return values.astype(np.int64)
        return values if values.dtype.kind == "i" else values.astype(float, copy=False)

    def _as_times(self, values: Column) -> Column:
        """Convert to dates or durations like the fitted ones. Raises on other values.

        Dates get the fitted time zone, and become periods or calendar dates if the fitted ones
        were.
        """
        fitted_dtype = self.examples.dtype
        if dates.temporal_kind(values) == self.name and values.dtype == fitted_dtype:
            return values
        if values.dtype != object and dates.temporal_kind(values) != self.name:
            raise TypeError
        if self.name == "duration":
            return table.bare(pd.to_timedelta(np.asarray(values)))
        assert self.origin is not None
        moments = dates.in_zone(dates.as_moments(values), self.origin.tz)
        if isinstance(fitted_dtype, pd.PeriodDtype):
            return moments.to_period(fitted_dtype.freq).array
        whole_days = (moments == moments.normalize()).all()
        if whole_days and pd.api.types.infer_dtype(self.examples) == "date":
            if fitted_dtype == np.dtype(object):
                return moments.date
            return pd.array(moments.date, fitted_dtype)
        return table.bare(moments)

    def _as_labels(self, values: Column, column: str) -> Column:
        """Replace each value by the fitted label that it stands for, if there is one."""
        was_categorical = isinstance(self.examples, pd.Categorical)
        known = list(self.examples.categories if was_categorical else self.examples)
        codes, distinct = pd.factorize(values)
        matches = labels.matched(known, distinct, column)
        if not was_categorical:
            return np.array([*map(labels.spelled, matches)], object)[codes]

        # The fitted categories keep their order, and any unseen ones follow them.
        categories = pd.Index(list(dict.fromkeys(known + matches)), tupleize_cols=False)
        positions = categories.get_indexer(pd.Index(matches, object, tupleize_cols=False))
        return pd.Categorical.from_codes(positions[codes], categories, self.examples.ordered)


def positions(known: Column, values: Column, column: str) -> Array:
    """The position of each value among the `known` labels, or -1 if it matches none of them."""
    if dates.is_temporal(known):
        values = Kind.of(known).read(values, column)
    codes, distinct = pd.factorize(values)
    position_of = {label: k for k, label in enumerate(np.asarray(known, object))}
    matches = labels.matched(list(position_of), distinct, column)
    return np.array([position_of.get(label, -1) for label in matches], int)[codes]


def joined_codes(parts: Sequence[Column], column: str) -> Array:
    """Integer codes for the labels of some fitted rows, followed by those of any new rows.

    `parts` holds the fitted labels first. A new row with a fitted label gets that label's code, and
    an unseen label gets a higher code. A missing label gets -1.
    """
    codes, *codes_of_new_parts = map(labels.codes, parts)
    distinct_codes, first_rows = np.unique(codes, return_index=True)
    known = parts[0][first_rows[distinct_codes >= 0]]
    for values, local_codes in zip(parts[1:], codes_of_new_parts, strict=True):
        is_present = local_codes >= 0
        fitted_codes = np.full(len(local_codes), -1)
        fitted_codes[is_present] = positions(known, values[is_present], column)
        is_unseen = (fitted_codes < 0) & is_present
        codes = np.append(codes, np.where(is_unseen, local_codes + len(known), fitted_codes))
    return codes


def joined_times(parts: Sequence[Column]) -> Column | None:
    """The times of some fitted rows followed by those of any new rows, as one column of one type.

    Returns None if there are no parts, or if the times are ordered categories and neither part's
    order covers them all.
    """
    if len(parts) < 2:
        return next(iter(parts), None)
    fitted, new = parts
    if getattr(fitted, "ordered", False):
        return _joined_ordered_categories(parts)

    is_present = ~pd.isna(new)
    fitted, new = map(_without_categories, parts)
    kind = Kind.of(table.plain_column(fitted[~pd.isna(fitted)], "time", keep_integers=False))
    new = kind.read(new[is_present], "time")
    # Missing times could not be converted, so they are put back in their places.
    places = np.where(is_present, np.cumsum(is_present) - 1, -1)
    return table.joined([fitted, pd.api.extensions.take(new, places, allow_fill=True)])


def _joined_ordered_categories(parts: Sequence[Column]) -> Column | None:
    """Join columns under the first of their orders that covers every value, if there is one."""
    orders = (part.dtype for part in parts if getattr(part, "ordered", False))
    for order in orders:
        if all(pd.Series(part).dropna().isin(order.categories).all() for part in parts):
            values = np.concatenate([np.asarray(part, object) for part in parts])
            return pd.Categorical(values, dtype=order)
    return None


def _without_categories(values: Column) -> Column:
    return np.asarray(values) if isinstance(values, pd.Categorical) else values
