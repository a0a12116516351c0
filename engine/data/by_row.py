"""Frozen values that have something for each row, and whose `take` and `concat` follow."""

from collections.abc import Sequence
from dataclasses import field, fields, replace
from typing import Any, Self

import numpy as np


def by_row(**options: Any) -> Any:
    """A field with rows along its last axis, or one that has a `take` and a `concat` itself."""
    return field(metadata={"by_row": True}, **options)


class ByRow:
    """A base for a dataclass with such fields. They may be None."""

    def take(self, rows: Any) -> Self:
        """Some of the rows, with their weights and labels as they are."""
        own = {name: getattr(self, name) for name in _filled(self)}
        some = {
            k: v[..., rows] if isinstance(v, np.ndarray) else v.take(rows) for k, v in own.items()
        }
        return replace(self, **some)  # type: ignore[type-var]

    @classmethod
    def concat(cls, parts: Sequence[Self]) -> Self:
        """The rows of each part in turn. Labels must mean the same in all of them."""
        own = {name: [getattr(part, name) for part in parts] for name in _filled(parts[0])}
        whole = {
            k: np.hstack(v) if isinstance(v[0], np.ndarray) else v[0].concat(v)
            for k, v in own.items()
        }
        return replace(parts[0], **whole)  # type: ignore[type-var]


def _filled(value: Any) -> list[str]:
    return [f.name for f in fields(value) if f.metadata and getattr(value, f.name) is not None]
