"""Whether code that we cannot read gives a row the same value in any company.

A rank, a split at the median or a clip at a quantile does not. Each shows most plainly at the ends:
the row with the least or greatest input or output changes when it stands alone.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.formula.formulaic_internals import unwrapped
from pymc_quantile.engine.tables.table import Rows


def reads_other_rows(compute: Callable[[Rows], Any], rows: Rows, values: Any) -> bool:
    """`values` is `compute(rows)`. It is tried again on each end, and on each half."""
    whole = as_matrix(values)
    orders = [_order(column) for column in rows.columns.values()]
    halves = [np.sort(half) for order in orders for half in np.array_split(order, 2) if half.size]
    # A row goes in twice, since some functions treat an array of one value as a number.
    alone = [np.array([row, row]) for row in extreme_rows([*rows.columns.values(), *whole.T])]
    for some in alone + halves:
        try:
            part = as_matrix(compute(rows.take(some)))
        except ValueError:
            return True
        if not _same(part, whole[some]):
            return True
    return False


def extreme_rows(columns: Iterable[Any]) -> Array:
    """The positions of each column's least and greatest value."""
    ends = [_ends(column) for column in columns]
    return np.unique(np.array(ends, int))


def as_matrix(values: Any) -> Array:
    """A factor's values, with a row for each row of the data."""
    values = unwrapped(values)
    if isinstance(values, dict):
        return np.column_stack([v for k, v in values.items() if not str(k).startswith("__")])
    matrix = np.asarray(values)
    return matrix[:, None] if matrix.ndim == 1 else matrix


def _ends(column: Any) -> list[int]:
    if column.dtype.kind in "biuf":
        return [int(np.argmin(column)), int(np.argmax(column))]
    return list(_order(column)[[0, -1]])


def _order(column: Any) -> Array:
    """Labels are ordered by their first appearance, which keeps equal ones together."""
    sortable = column.dtype.kind in "biufmM"
    return np.argsort(column if sortable else pd.factorize(column)[0], kind="stable")


def _same(first: Array, second: Array) -> bool:
    if first.shape != second.shape:
        return False
    if first.dtype.kind == second.dtype.kind == "f":
        return np.allclose(first, second, rtol=1e-9, atol=1e-12, equal_nan=True)
    return bool(((first == second) | (pd.isna(first) & pd.isna(second))).all())
