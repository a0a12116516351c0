"""Tests whether a user's own code gives each row a value that depends on the other rows.

A rank, a split at the median or a clip at a quantile does so. Such a term would mean something else
on new data, so predictions must refuse it. The code cannot be analysed, so it is run again on
subsets of the rows. Dependence shows most plainly at the extremes: the row with the smallest or
largest input or output changes its value when it stands alone.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.formula.formulaic_internals import unwrapped
from pymc_quantile.engine.tables.table import Rows


def reads_other_rows(compute: Callable[[Rows], Any], rows: Rows, values: Any) -> bool:
    """Whether `compute` gives some row another value in a subset than among all the rows.

    `values` is `compute(rows)`. The subsets are each extreme row alone, and the lower and upper
    half of the rows by each column. A `ValueError` on a subset also counts as dependence.
    """
    expected = as_matrix(values)
    orders = [_sort_order(column) for column in rows.columns.values()]
    halves = [np.sort(half) for order in orders for half in np.array_split(order, 2) if half.size]
    # An extreme row goes in twice, since some functions treat an array of one value as a number.
    extremes = extreme_rows([*rows.columns.values(), *expected.T])
    single_rows = [np.array([row, row]) for row in extremes]
    for subset in single_rows + halves:
        try:
            recomputed = as_matrix(compute(rows.take(subset)))
        except ValueError:
            return True
        if not _are_equal(recomputed, expected[subset]):
            return True
    return False


def extreme_rows(columns: Iterable[Any]) -> Array:
    """The positions of each column's least and greatest value."""
    positions = [_positions_of_extremes(column) for column in columns]
    return np.unique(np.array(positions, int))


def as_matrix(values: Any) -> Array:
    """The values of a formula's expression as a matrix, with a row for each row of the data."""
    values = unwrapped(values)
    if isinstance(values, dict):
        # A spline gives a dict of columns, in which formulaic's own notes begin with "__".
        columns = [column for key, column in values.items() if not str(key).startswith("__")]
        return np.column_stack(columns)
    matrix = np.asarray(values)
    return matrix[:, None] if matrix.ndim == 1 else matrix


def _positions_of_extremes(column: Any) -> list[int]:
    """The positions of a column's smallest and largest value."""
    if column.dtype.kind in "biuf":
        return [int(np.argmin(column)), int(np.argmax(column))]
    return list(_sort_order(column)[[0, -1]])


def _sort_order(column: Any) -> Array:
    """The positions that sort a column. Labels are sorted by their first appearance."""
    sortable = column.dtype.kind in "biufmM"
    return np.argsort(column if sortable else pd.factorize(column)[0], kind="stable")


def _are_equal(first: Array, second: Array) -> bool:
    """Whether two matrices agree, up to rounding error. Missing values count as equal."""
    if first.shape != second.shape:
        return False
    if first.dtype.kind == second.dtype.kind == "f":
        return np.allclose(first, second, rtol=1e-9, atol=1e-12, equal_nan=True)
    return bool(((first == second) | (pd.isna(first) & pd.isna(second))).all())
