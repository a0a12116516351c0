"""What each column was in the fit, and later rows read in the same way."""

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
    """A column's name for its type, with enough of its values to show the rest.

    The name is "number", "whole" (integers that are labels too), "boolean", "category", "date" or
    "duration". The `examples` are its distinct values if they are labels, and otherwise one.
    """

    name: str
    examples: Column
    origin: pd.Timestamp | None = None  # A date is the number of days since then.

    @classmethod
    def of(cls, values: Column, labelled: bool = False) -> Kind:
        """Of a plain column. It is `labelled` if its numbers stand for categories."""
        if temporal := dates.temporal_kind(values):
            origin = dates.origin_of(values) if temporal == "date" else None
            return cls(temporal, values[:1].copy(), origin)
        if table.is_text(values):
            return cls("category", pd.unique(values)[: MAX_CATEGORIES + 1])
        name = {"b": "boolean", "i": "whole"}.get(values.dtype.kind, "number")
        return cls(name, pd.unique(values)[: MAX_CATEGORIES + 1] if labelled else values[:1].copy())

    def read(self, values: Column, column: str) -> Column:
        """A complete column of later rows, as a plain one of this kind."""
        if self.name == "category":
            return self._labels(values, column)
        if isinstance(values, pd.Categorical):
            values = table.bare(pd.Index(values.categories).take(values.codes))
        if len(self.examples) > 1:
            codes, found = pd.factorize(values)
            values = np.array(labels.matched(self.examples.tolist(), found, column), object)[codes]
        values = table.plain_column(values, column, keep_integers=self.name == "whole")
        try:
            if self.name in ("date", "duration"):
                return self._times(values)
            return self._numbers(values)
        except (TypeError, ValueError):
            wanted = {"date": "dates", "duration": "durations"}.get(self.name, "numbers")
            example = np.asarray(values[:1], object)[0]
            found = "text" if isinstance(example, str) else "something else"
            raise TypeError(
                f"The column {column!r} held {wanted} in the fit, and now holds {found}, such as "
                f"{example!r}."
            ) from None

    def _numbers(self, values: Column) -> Column:
        if values.dtype.kind not in "bif":
            raise TypeError
        if self.name == "boolean" and np.isin(values, (0, 1)).all():
            return values.astype(bool)
        if self.name == "whole" and (np.abs(values) < 2**63).all() and not (values % 1).any():
            return values.astype(np.int64)
        return values if values.dtype.kind == "i" else values.astype(float, copy=False)

    def _times(self, values: Column) -> Column:
        own = self.examples.dtype
        if dates.temporal_kind(values) == self.name and values.dtype == own:
            return values
        if values.dtype != object and dates.temporal_kind(values) != self.name:
            raise TypeError
        if self.name == "duration":
            return table.bare(pd.to_timedelta(np.asarray(values)))
        assert self.origin is not None
        moments = dates.in_zone(dates.as_moments(values), self.origin.tz)
        if isinstance(own, pd.PeriodDtype):
            return moments.to_period(own.freq).array
        whole_days = (moments == moments.normalize()).all()
        if whole_days and pd.api.types.infer_dtype(self.examples) == "date":
            return moments.date if own == np.dtype(object) else pd.array(moments.date, own)
        return table.bare(moments)

    def _labels(self, values: Column, column: str) -> Column:
        """Each value as the fitted label that it stands for. One that has none stays as it is."""
        ordered = isinstance(self.examples, pd.Categorical)
        known = list(self.examples.categories if ordered else self.examples)
        codes, found = pd.factorize(values)
        meant = labels.matched(known, found, column)
        if not ordered:
            return np.array([*map(labels.spelled, meant)], object)[codes]
        categories = pd.Index(list(dict.fromkeys(known + meant)), tupleize_cols=False)
        positions = categories.get_indexer(pd.Index(meant, object, tupleize_cols=False))
        return pd.Categorical.from_codes(positions[codes], categories, self.examples.ordered)


def positions(known: Column, values: Column, column: str) -> Array:
    """Where the label that each value stands for is among the `known` ones; -1 if it is not."""
    if dates.is_temporal(known):
        values = Kind.of(known).read(values, column)
    codes, distinct = pd.factorize(values)
    place = {label: k for k, label in enumerate(np.asarray(known, object))}
    meant = labels.matched(list(place), distinct, column)
    return np.array([place.get(label, -1) for label in meant], int)[codes]


def joined_codes(parts: Sequence[Column], column: str) -> Array:
    """`labels.codes` for some fitted rows, and for any new ones after them."""
    codes, *later = map(labels.codes, parts)
    found, first = np.unique(codes, return_index=True)
    known = parts[0][first[found >= 0]]
    for values, own in zip(parts[1:], later, strict=True):
        seen = np.full(len(own), -1)
        seen[own >= 0] = positions(known, values[own >= 0], column)
        codes = np.append(codes, np.where((seen < 0) & (own >= 0), own + len(known), seen))
    return codes


def joined_times(parts: Sequence[Column]) -> Column | None:
    """The times of some fitted rows and of any new ones, in one type; None if they have none."""
    if len(parts) < 2:
        return next(iter(parts), None)
    first, later = parts
    if getattr(first, "ordered", False):
        for order in (part.dtype for part in parts if getattr(part, "ordered", False)):
            if all(pd.Series(part).dropna().isin(order.categories).all() for part in parts):
                return pd.Categorical(
                    np.concatenate([np.asarray(p, object) for p in parts]), dtype=order
                )
        return None
    present, (first, later) = ~pd.isna(later), map(_uncoded, parts)
    later = Kind.of(table.plain_column(first[~pd.isna(first)], "time", False)).read(
        later[present], "time"
    )
    places = np.where(present, np.cumsum(present) - 1, -1)
    return table.joined([first, pd.api.extensions.take(later, places, allow_fill=True)])


def _uncoded(values: Column) -> Column:
    return np.asarray(values) if isinstance(values, pd.Categorical) else values
