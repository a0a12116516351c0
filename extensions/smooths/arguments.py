"""The function `s` that a formula calls for a smooth term, as in `y ~ s(age, k=10, by=sex)`.

The function only checks its arguments and collects them. The spline is built from them later.
A smooth's inputs are the one or two covariates that it is a function of.
"""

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

# A shape constrains the sign of one derivative. Each entry is (order of the derivative, sign).
SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}


class Arguments(NamedTuple):
    """The checked arguments of one call of `s`, evaluated on the n rows of a table."""

    points: Array  # (n, 1 or 2): each row's values of the smooth's covariates.
    factor: Array  # (n,): the numeric `by=` that multiplies the curve, or else ones.
    labels: pd.Series | None  # Each row's category, if `by=` is categorical.
    k: int | None  # The number of basis functions, if the user gave it.
    period: float | None  # The length of the cycle, for a periodic curve.
    shape: str | None  # A key of `SHAPES`, for a constrained curve.


def s(
    *inputs: Any,
    k: Any = None,
    by: Any = None,
    period: Any = None,
    shape: Any = None,
    **others: Any,
) -> Arguments:
    """Check and collect the arguments of a smooth function of one covariate or two."""
    if others:
        raise ValueError(f"s() takes k=, by=, period= and shape=, and not {min(others)}=.")
    if not 0 < len(inputs) <= 2 or any(np.ndim(values) != 1 for values in inputs):
        raise ValueError("s() takes one column or two. Its options need their names, as in k=10.")
    if any(map(is_temporal, inputs)):
        # A TypeError makes the formula evaluate the call again, with dates converted to days.
        raise TypeError("A smooth needs numbers.")
    if any(map(_is_category, inputs)):
        raise ValueError("A smooth needs numbers or dates. For a curve in each category, use by=.")
    points = np.column_stack([_finite_floats(values) for values in inputs])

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

    without_by = Arguments(points, np.ones(len(points)), None, k, period, shape)
    if by is None:
        return without_by
    if np.shape(by) != (len(points),) or is_temporal(unwrapped(by)):
        raise ValueError("by= takes a column of categories or of numbers, without quotes.")
    if not _is_category(by):
        return without_by._replace(factor=_finite_floats(by))
    labels = pd.Series(unwrapped(by))
    missing_count = labels.isna().sum()
    if missing_count:
        raise ValueError(f"by= puts {missing_count:,} rows in no category. Give each row one.")
    return without_by._replace(labels=labels)


def _is_category(values: Any) -> bool:
    """Whether a column is categorical: it is boolean or text, or the formula wraps it in `C()`."""
    if is_wrapped(values):
        return is_marked_categorical(values)
    column = pd.Series(values)
    return column.dtype == bool or is_text(column)


def _finite_floats(values: Any) -> Array:
    """Convert a column to floats, and raise a ValueError if any is infinite or NaN."""
    numbers = np.asarray(values, dtype=float)
    count = np.count_nonzero(~np.isfinite(numbers))
    if count:
        raise ValueError(f"Its input is infinite or undefined in {count:,} rows. Remove those.")
    return numbers
