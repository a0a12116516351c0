"""What each column was in the fit, and later rows read in the same way."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.limits import MAX_CATEGORIES
from pymc_quantile.engine.tables import dates, table
from pymc_quantile.engine.tables.table import Column

SPACES = re.compile("[\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{FIGURE SPACE}]")


class Kind(NamedTuple):
    """A column's name for its type, with enough of its values to show the rest.

    The name is "number", "whole" (integers that are labels too), "boolean", "category", "date" or
    "duration". The `examples` are a category's labels, and otherwise one value.
    """

    name: str
    examples: Column
    origin: pd.Timestamp | None = None  # A date is the number of days since then.

    @classmethod
    def of(cls, values: Column) -> Kind:
        """Of a plain column."""
        if temporal := dates.temporal_kind(values):
            origin = dates.origin_of(values) if temporal == "date" else None
            return cls(temporal, values[:1].copy(), origin)
        if table.is_text(values):
            return cls("category", pd.unique(values)[: MAX_CATEGORIES + 1])
        return cls(
            {"b": "boolean", "i": "whole"}.get(values.dtype.kind, "number"), values[:1].copy()
        )

    def read(self, values: Column, column: str) -> Column:
        """A complete column of later rows, as a plain one of this kind."""
        if self.name == "category":
            return self._labels(values)
        if isinstance(values, pd.Categorical):
            values = table.bare(pd.Index(values.categories).take(values.codes))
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

    def look_alikes(self) -> list[str]:
        """Labels that print like another, but differ from it."""
        labels = self.examples if self.name == "category" else ()
        alike = _grouped((label for label in labels if isinstance(label, str)), tidy)
        return [label for group in alike.values() if len(group) > 1 for label in group]

    def _numbers(self, values: Column) -> Column:
        if values.dtype.kind not in "bif":
            raise TypeError
        if self.name == "boolean" and np.isin(values, (0, 1)).all():
            return values.astype(bool)
        if self.name == "whole" and (np.abs(values) < 2**62).all() and not (values % 1).any():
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

    def _labels(self, values: Column) -> Column:
        """Each value as the fitted label that it stands for. One that has none stays as it is."""
        ordered = isinstance(self.examples, pd.Categorical)
        known = list(self.examples.categories if ordered else self.examples)
        codes, found = pd.factorize(values)
        labels = list(map(_matcher(known), np.asarray(found, object)))
        if not ordered:
            return np.array([str(label) for label in labels], object)[codes]
        categories = pd.Index(list(dict.fromkeys(known + labels)), tupleize_cols=False)
        positions = categories.get_indexer(pd.Index(labels, object, tupleize_cols=False))
        return pd.Categorical.from_codes(positions[codes], categories, self.examples.ordered)


def positions(known: Column, values: Column, column: str) -> Array:
    """Where the label that each value stands for is among the `known` ones; -1 if it is not."""
    if dates.is_temporal(known):
        values = Kind.of(known).read(values, column)
    codes, distinct = pd.factorize(values)
    labels, distinct = (np.asarray(pd.Index(part), object) for part in (known, distinct))
    place = {label: k for k, label in enumerate(labels)}
    if not all(value in place for value in distinct):
        distinct = np.array([*map(_matcher(list(labels)), distinct), None], object)[:-1]
    return np.array([place.get(value, -1) for value in distinct], int)[codes]


def tidy(text: str) -> str:
    """One spelling for all that look the same: composed accents, and plain spaces within."""
    return (
        text.strip()
        if text.isascii()
        else SPACES.sub(" ", unicodedata.normalize("NFC", text)).strip()
    )


def _matcher(known: list[Any]) -> Callable[[Any], Any]:
    """From a value to its label: the same, or the only one that is spelled or valued alike."""
    same = {label: label for label in known}
    by_text, by_number = _grouped(known, lambda label: tidy(str(label))), _grouped(known, _number)
    numbered = all(isinstance(label, Number) for label in known)

    def match(value: Any) -> Any:
        if value in same:
            return same[value]
        alike = by_text.get(tidy(str(value)), [])
        if not alike and (numbered or isinstance(value, Number)):
            alike = by_number.get(_number(value), [])
        return alike[0] if len(alike) == 1 else value

    return match


def _number(label: Any) -> float:
    with suppress(TypeError, ValueError, OverflowError):
        return float(label)
    return float("nan")  # Which equals no other.


def _grouped(labels: Iterable[Any], key: Callable[[Any], Any]) -> dict[Any, list[Any]]:
    groups = defaultdict(list)
    for label in labels:
        groups[key(label)].append(label)
    return groups
