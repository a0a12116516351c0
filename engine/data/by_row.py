"""Frozen dataclasses whose fields have a value for each row of a table.

A field that is declared with `by_row()` is subset and concatenated automatically, so that no such
field can be forgotten when rows are selected or joined.
"""

from collections.abc import Sequence
from dataclasses import field, fields, replace
from typing import Any, Self

import numpy as np


def by_row(**options: Any) -> Any:
    """Declare a dataclass field that has a value for each row.

    The field holds None, an array with the rows along its last axis, or an object that has its own
    `take` and `concat`.
    """
    return field(metadata={"by_row": True}, **options)


class ByRow:
    """A base class that gives `take` and `concat` to a dataclass with `by_row()` fields."""

    def take(self, rows: Any) -> Self:
        """Select some rows. Their weights are not rescaled, nor their labels renumbered."""
        selected = {}
        for name in _row_fields(self):
            values = getattr(self, name)
            is_array = isinstance(values, np.ndarray)
            selected[name] = values[..., rows] if is_array else values.take(rows)
        return replace(self, **selected)  # type: ignore[type-var]

    @classmethod
    def concat(cls, parts: Sequence[Self]) -> Self:
        """Join the rows of several parts. A label must mean the same in all of them."""
        joined = {}
        for name in _row_fields(parts[0]):
            values = [getattr(part, name) for part in parts]
            is_array = isinstance(values[0], np.ndarray)
            joined[name] = np.hstack(values) if is_array else values[0].concat(values)
        return replace(parts[0], **joined)  # type: ignore[type-var]


def _row_fields(value: Any) -> list[str]:
    """The names of a dataclass's `by_row()` fields that are not None."""
    return [f.name for f in fields(value) if f.metadata and getattr(value, f.name) is not None]
