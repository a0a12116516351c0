"""The formula's function `s`. It checks its arguments, and builds nothing yet."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, positive_number, whole_number
from pymc_quantile.engine.formula.formulaic_internals import (
    is_marked_categorical,
    is_wrapped,
    unwrapped,
)
from pymc_quantile.engine.limits import MAX_BASIS
from pymc_quantile.engine.tables.dates import is_temporal
from pymc_quantile.engine.tables.table import is_text
from pymc_quantile.engine.wording import listing

# Each shape's derivative, and the sign that it keeps.
SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}


class Arguments(NamedTuple):
    """Of one call of `s`, on some rows."""

    points: Array  # (n, 1 or 2)
    factor: Array  # (n,): a number in by=, or ones
    labels: pd.Series | None  # A category in by=.
    k: int | None
    period: float | None
    shape: str | None


def s(
    *inputs: Any,
    k: Any = None,
    by: Any = None,
    period: Any = None,
    shape: Any = None,
    **others: Any,
) -> Arguments:
    """A smooth function of one column or two."""
    if others:
        raise ValueError(f"s() takes k=, by=, period= and shape=, and not {min(others)}=.")
    if not 0 < len(inputs) <= 2 or any(np.ndim(values) != 1 for values in inputs):
        raise ValueError("s() takes one column or two. Its options need their names, as in k=10.")
    if any(map(is_temporal, inputs)):  # The formula then tries again, with dates as days.
        raise TypeError("A smooth needs numbers.")
    if any(map(_is_category, inputs)):
        raise ValueError("A smooth needs numbers or dates. For a curve in each category, use by=.")
    points = np.column_stack([_finite(values) for values in inputs])

    if k is not None and whole_number(k, "k", least=2 + len(inputs)) > MAX_BASIS:
        raise ValueError(f"k is past the limit of {MAX_BASIS}.")
    if period is not None:
        period = positive_number(period, "period")
        if len(inputs) > 1:
            raise ValueError("period= goes with one column, and not with two.")
    if shape is not None:
        if not isinstance(shape, str) or shape not in SHAPES:
            raise ValueError(f"shape must be one of {listing(SHAPES)}, in quotes.")
        if len(inputs) > 1 or period is not None:
            raise ValueError("shape= goes with one column, and not with two or with period=.")

    plain = Arguments(points, np.ones(len(points)), None, k, period, shape)
    if by is None:
        return plain
    if np.shape(by) != (len(points),) or is_temporal(unwrapped(by)):
        raise ValueError("by= takes a column of categories or of numbers, without quotes.")
    if not _is_category(by):
        return plain._replace(factor=_finite(by))
    labels = pd.Series(unwrapped(by))
    if gaps := labels.isna().sum():
        raise ValueError(f"by= puts {gaps:,} rows in no category. Give each row one.")
    return plain._replace(labels=labels)


def _is_category(values: Any) -> bool:
    if is_wrapped(values):
        return is_marked_categorical(values)
    column = pd.Series(values)
    return column.dtype == bool or is_text(column)


def _finite(values: Any) -> Array:
    numbers = np.asarray(values, dtype=float)
    if count := np.count_nonzero(~np.isfinite(numbers)):
        raise ValueError(f"Its input is infinite or undefined in {count:,} rows. Remove those.")
    return numbers
