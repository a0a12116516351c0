"""The columns of a table, and the levels of its index, that evidently say when a row was seen."""

import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.tables import dates, table
from pymc_quantile.engine.tables.table import Column
from pymc_quantile.extensions.series.panel import is_one_series

PERIOD_NAME = re.compile(r"year|period|wave|^(t|yr|time|date|quarter|month|week|day)$", re.I)
MOST_MISSING = 0.1  # A column with more gaps dates an event, which only some rows have had.


def dated(frame: pd.DataFrame, ignored: Collection[str]) -> dict[str, Column]:
    """Each column of dates by the name that `table.column` takes, with the index first."""
    found: dict[str, Column] = {}
    for name, values in _columns(frame, "OM"):
        if name not in ignored and dates.could_be_dates(values):
            moments = dates.from_text(values)
            if isinstance(moments, pd.Categorical):
                moments = moments.categories.array.take(moments.codes, allow_fill=True)
            if dates.temporal_kind(moments) == "date" and _varies_and_is_filled(moments):
                found.setdefault(name, moments)
    return found


def has_dates_by_type(frame: pd.DataFrame) -> bool:
    """Whether a column or the index has a dtype of dates, which needs no rows to tell."""
    dtypes = [*frame.dtypes, frame.index.dtype]
    return any(dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype) for dtype in dtypes)


def numbered(frame: pd.DataFrame, ignored: Collection[str]) -> dict[str, Column]:
    """Each column of evenly spaced whole numbers whose name is that of a period, such as "year"."""
    found: dict[str, Column] = {}
    for name, values in _columns(frame, "iuf"):
        if name in ignored or not PERIOD_NAME.search(name) or not _varies_and_is_filled(values):
            continue
        distinct = np.unique(np.asarray(values[~pd.isna(values)], float))
        if np.isfinite(distinct).all() and not (distinct % 1).any() and is_one_series(distinct):
            found.setdefault(name, values)
    return found


def _columns(frame: pd.DataFrame, kinds: str) -> Iterator[tuple[str, Column]]:
    """The levels of the index, and then the columns, whose dtype is of one of these kinds."""
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.name:
        for place, name in enumerate(frame.index.names):
            level: Any = frame.index.get_level_values(place)
            has_own_name = isinstance(name, str) and name not in frame.columns
            if level.dtype.kind in kinds:
                yield name if has_own_name else table.INDEX, table.bare(level)
    repeated = frame.columns.duplicated(keep=False)
    for name, dtype, is_repeated in zip(frame.columns, frame.dtypes, repeated, strict=True):
        if dtype.kind in kinds and not is_repeated:
            yield name, table.bare(frame[name])


def _varies_and_is_filled(values: Column) -> bool:
    missing = pd.isna(values)
    if missing.mean() > MOST_MISSING:
        return False
    present = values[~missing]
    return bool((present != present[0]).any())
