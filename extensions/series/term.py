"""Columns that a formula takes from neighbouring rows, such as `lag(y)` and `x.diff()`.

A lag's unit is what its `groupby` names, and every step of it stays within that. Its periods are
those of `time=`, or else the table's rows. It is computed before any row is dropped, so it never
skips a missing value. The rows that it leaves empty are then dropped like any other.
"""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.formula.evaluation import Scope
from pymc_quantile.engine.formula.expression import Expression, called_name
from pymc_quantile.engine.formula.term_kinds import LaggedColumns, LagKind
from pymc_quantile.engine.formula.transforms import suggestion
from pymc_quantile.engine.tables import dates, labels, table
from pymc_quantile.engine.tables.table import Column, Rows
from pymc_quantile.extensions.series.grid import (
    FILLS,
    SHIFTS,
    STEPS,
    TIME,
    WINDOWS,
    LagGrid,
    agree,
    steps_under,
    unit_of,
    within_unit,
)
from pymc_quantile.extensions.series.panel import is_one_series

FOREIGN_FUNCTIONS = {"L": "lag({0})", "l": "lag({0})"}  # As other programs spell a lag.


class LagTerm(LagKind):
    """`lag(x)`, and pandas' methods that read along a column, such as `x.diff()`."""

    def advice(self, call: ast.Call) -> str | None:
        return suggestion(call, FOREIGN_FUNCTIONS)

    def is_lag(self, call: ast.Call) -> bool:
        """Whether a call reads neighbouring rows, or fills the gaps of one that does."""
        name = called_name(call)
        if name in FILLS:
            inner = (node for node in ast.walk(call) if node is not call)
            return any(isinstance(node, ast.Call) and self.is_lag(node) for node in inner)
        receiver = getattr(call.func, "value", None)
        return name in SHIFTS or (receiver is not None and called_name(receiver) == "rolling")

    def columns(self, named: Mapping[str, Expression], scope: Scope, unit: tuple[str, ...]) -> Lags:
        return Lags(named, scope, unit)


class Lags(LaggedColumns):
    """The lags of one formula, which it computes within each unit of a table."""

    def added(self, data: Any, time: Any = None, history: Rows | None = None) -> Any:
        """A pandas or Dask frame with these columns too. One that it has already is kept.

        The `history` has the fitted rows, from which rows of later times take their first lags.
        """
        wanted = replace(self, named={k: v for k, v in self.named.items() if k not in data.columns})
        if not wanted.named:
            return data
        if not table.is_dask(data):
            return wanted._added(data, time, history)
        if time is not None:
            raise ValueError(
                "Lags follow time=, which a Dask frame cannot. Compute them as columns."
            )
        before, after = np.max([*map(_overlap, wanted.named.values())], axis=0).tolist()
        meta = wanted._added(data._meta_nonempty)[:0]
        return data.map_overlap(wanted._added, before, after, meta=meta)

    def on(self, frame: pd.DataFrame) -> Lags:
        """Each with the `unit` as its own, unless it names one or the frame lacks that."""
        if not (self.unit and set(self.unit) <= {*frame.columns, *frame.index.names}):
            return self
        named = {k: _grouped(v, self.unit) if _is_bare(v) else v for k, v in self.named.items()}
        return replace(self, named=named)

    @property
    def keys(self) -> list[str]:
        """The columns that mark a unit."""
        found = (lag.columns_under(key) for lag in self.named.values() for key in unit_of(lag))
        return list(dict.fromkeys(name for names in found for name in names)) or [*self.unit]

    def rows(self, frame: pd.DataFrame, time: Any) -> Rows:
        """All that they read."""
        found = Rows.of(frame, (name for lag in self.named.values() for name in lag.sources))
        times = {} if time is None else {TIME: _times(frame, time)}
        return found._replace(columns=found.columns | times)

    def history(self, frame: pd.DataFrame, time: Any) -> Rows | None:
        """A copy of what the lags read, if they are computed here and follow a column of times."""
        if not (self.named and isinstance(time, str)) or any(name in frame for name in self.named):
            return None
        return self.on(frame).rows(frame, time).take(np.arange(len(frame)))

    def unit_in(self, data: Any, groups: list[str | None], time: Any) -> tuple[str, ...]:
        """The unit, if a lag names none and the rows are in `groups`. None is for an array.

        Groups whose rows are mixed may be firms or weekdays, so they raise.
        """
        named = [ast.unparse(key) for lag in self.named.values() for key in unit_of(lag)]
        bare = [name for name, lag in self.named.items() if _is_bare(lag) and name not in data]
        if self.unit or not (bare and (groups or named)) or _is_one_series(data, time):
            return self.unit
        columns = tuple(name for name in groups if name)
        in_runs = (_is_in_runs(table.column(data, name)) for name in columns)
        if (
            time is None
            and not named
            and None not in groups
            and (table.is_dask(data) or all(in_runs))
        ):
            return columns
        unit = next((name for name in (*named, *columns) if name.isidentifier()), "firm")
        raise ValueError(
            f"The rows are in groups, and {bare[0]!r} names none, so it would read the rows of "
            f"other groups. Name its unit, as in {within_unit(self.named[bare[0]], unit)}. If the "
            "table is one series, give its dates as time= or as the index."
        )

    def agree(self, first: pd.DataFrame, second: pd.DataFrame) -> bool:
        """Whether two frames to which they were `added` have the same values of them."""
        return all(agree(first[name], second[name], gaps=True) for name in self.named)

    def _added(self, frame: pd.DataFrame, time: Any = None, history: Rows | None = None) -> Any:
        lags = self.on(frame)
        rows = lags.rows(frame, time)
        grids = {k: LagGrid.of(lag, self.scope, rows, history) for k, lag in lags.named.items()}
        return frame.assign(**{name: grid.values() for name, grid in grids.items()})


def _is_bare(lag: Expression) -> bool:
    return bool(steps_under(lag.tree, lag)) and not unit_of(lag)


def _grouped(lag: Expression, columns: tuple[str, ...]) -> Expression:
    """With these columns as its unit."""
    spelled = {f"`{name}`": name for name in columns}
    return lag._replace(columns=lag.columns | spelled, unit=tuple(map(ast.Name, spelled)))


def _is_one_series(data: Any, time: Any) -> bool:
    if table.is_dask(data):
        return False
    times = table.bare(data.index) if time is None else _times(data, time)
    return (time is not None or dates.is_temporal(times)) and is_one_series(times)


def _is_in_runs(values: Column) -> bool:
    """Whether the rows of each label are together."""
    codes = labels.codes(values)
    return bool((np.diff(codes[codes >= 0]) >= 0).all())


def _times(frame: pd.DataFrame, time: Any) -> Column:
    return dates.from_text(table.per_row(frame, time, "time"))


def _overlap(lag: Expression) -> tuple[int, int]:
    """How many rows before and after a partition it may read."""
    steps = []
    for call in (node for node in ast.walk(lag.tree) if isinstance(node, ast.Call)):
        name = called_name(call)
        if name in (WINDOWS | STEPS) - SHIFTS or name in lag.context:
            raise _unknown_reach(lag)
        if name in SHIFTS:
            given = [*call.args[name == "lag" :], *(keyword.value for keyword in call.keywords)]
            try:
                steps.append(int(ast.literal_eval(given[0])) if given else 1)
            except (TypeError, ValueError):
                raise _unknown_reach(lag) from None
    return sum(max(step, 0) for step in steps), sum(max(-step, 0) for step in steps)


def _unknown_reach(lag: Expression) -> ValueError:
    return ValueError(
        f"On a Dask frame a lag must reach a stated number of rows, as lag(x, 2) does, and "
        f"{lag.text!r} does not. Compute it as a column."
    )
