"""Computing one lag, such as `lag(y)` or `x.groupby(firm).diff()`.

pandas shifts a column by rows, but a lag should go back by periods, and stay within its unit: the
firm or other series to which the row belongs. So the rows are first laid out on a grid. The grid
has one place for each period of the first unit, then for each period of the second, and so on. A
place is empty where the table has no row. One period back is then one place back.

A step is a call that reads along a column, such as `shift` or `rolling`. A lag's reach is the
number of periods that its steps span.
"""

from __future__ import annotations

import ast
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.formula.evaluation import Evaluation, Scope
from pymc_quantile.engine.formula.expression import Expression
from pymc_quantile.engine.limits import require_room
from pymc_quantile.engine.tables import kinds, labels, table
from pymc_quantile.engine.tables.table import Column, Rows
from pymc_quantile.extensions.series.calendars import Calendar, shown
from pymc_quantile.extensions.series.panel import Panel, RepeatedPeriod
from pymc_quantile.extensions.series.syntax import (
    FILLS,
    SHIFTS,
    WINDOWS,
    as_method,
    distances_read,
    is_step,
    is_unbounded,
    keys_of,
    reach_of,
    steps_under,
    unit_name,
    unit_of,
    within_unit,
)

TIME = "time="  # The name of the column of times, among the rows that a fit keeps for its lags.


class LagGrid(NamedTuple):
    """The columns that one lag reads, laid out with each unit's periods in order."""

    lag: Expression
    scope: Scope  # The functions and settings with which the formula is evaluated.
    columns: dict[str, Column]  # Each has a value, perhaps a missing one, at every place.
    units: Array  # The unit to which each place belongs.
    filled: Array  # A mask of the places that have a row.
    places: Array  # The place of each row whose lag is wanted, or -1 if that row has none.
    in_units: bool  # Whether the lag must stay within units. If not, the grid is one series.
    is_new: Any = True  # A mask of the wanted rows that have a place, and repeat no fitted row.

    @classmethod
    def of(
        cls, lag: Expression, scope: Scope, calendar: Calendar, rows: Rows, history: Rows | None
    ) -> LagGrid:
        """Lay out the `rows` whose lags are wanted, after any fitted rows in `history`.

        The history lets rows of later times take their first lags from the fitted table. It is
        ignored if it has other values than `rows` for the same period. The times of both must be
        of one type. Rows that have no times keep their order, and need no `calendar`.
        """
        parts = [history, rows] if history else [rows]
        unit = unit_codes(lag, scope, parts)
        # Without times, the rows that have a unit simply keep their order.
        places = np.where(unit < 0, -1, np.cumsum(unit >= 0) - 1)
        if TIME in rows.columns:
            times = table.joined([part.columns[TIME] for part in parts])
            panel = Panel.of(calendar, unit_name(lag), unit, times)
            places = _places(lag, scope, panel, times, fitted=parts[0].size)
        size = places.max(initial=-1) + 1
        require_room(size, len(lag.sources))
        fitted, wanted = np.split(places, [len(places) - rows.size])
        is_new = (wanted >= 0) & ~np.isin(wanted, fitted)

        columns = {}
        for name in lag.sources:
            values = table.joined([_with_gaps(part.columns[name]) for part in parts])
            present = np.flatnonzero((places >= 0) & ~pd.isna(values))
            row_at_place = np.full(size, -1)
            row_at_place[places[present]] = present
            columns[name] = taken(values, row_at_place)
            marks_unit = any(name in lag.columns_under(key) for key in unit_of(lag))
            # Where a new row shares a place with a fitted one, it has overwritten that one's value.
            # If the two values differ, the rows are not a continuation of the history.
            must_agree = history and not marks_unit
            if must_agree and not agree(values, taken(columns[name], places), gaps=False):
                return cls.of(lag, scope, calendar, rows, None)._replace(is_new=is_new)

        unit_at_place = np.full(size, np.nan)
        unit_at_place[places[places >= 0]] = unit[places >= 0]
        units = pd.Series(unit_at_place).ffill().to_numpy()
        filled = ~np.isnan(unit_at_place)
        return cls(lag, scope, columns, units, filled, wanted, bool(unit_of(lag)), is_new)

    @classmethod
    def of_series(cls, lag: Expression, scope: Scope, series: dict[str, Column]) -> LagGrid:
        """A grid of made-up columns, on which to try how a lag behaves.

        The columns are cut into units of `series_length` periods. The lag is wanted in the two
        middle periods of each unit.
        """
        length = cls.series_length(lag, scope)
        columns = {name: _with_gaps(table.as_column(values)) for name, values in series.items()}
        size = len(next(iter(columns.values())))
        unit, period = np.divmod(np.arange(size), length)
        places = np.flatnonzero(np.isin(period, [length // 2 - 1, length // 2]))
        return cls(lag, scope, columns, unit, np.ones(len(unit), bool), places, True)

    @staticmethod
    def series_length(lag: Expression, scope: Scope) -> int:
        """How many periods a series needs for the lag to have a value in its two middle ones."""
        return 2 * reach_of(lag, scope) + 2

    def values(self, invalid: Literal["raise", "ignore"] = "raise") -> Column:
        """Evaluate the lag, and return its value at each row that is wanted.

        By default an `invalid` value, such as the log of a negative number, is an error, so that it
        cannot pass for a missing one.
        """
        rows = Rows(self.columns, len(self.units))
        evaluation = _OnGrid(self.lag, rows, self.scope, learning=True, filled=self.filled)
        evaluation.unit = self.units if self.in_units else None
        return taken(_checked_result(evaluation, invalid), self.places)

    def near(self, rows: Array) -> LagGrid:
        """A smaller grid, with only the places that the lags of these rows can read.

        The whole grid is kept if the lag has an unbounded step, or calls a function of the user's.
        """
        if is_unbounded(self.lag):
            return self
        reach = reach_of(self.lag, self.scope)
        nearby = np.unique(np.add.outer(self.places[rows], np.arange(-reach, reach + 1)))
        nearby = nearby[(nearby >= 0) & (nearby < len(self.units))]
        return self._at(nearby)._replace(places=pd.Index(nearby).get_indexer(self.places))

    def copies(self, count: int) -> LagGrid:
        """The grid repeated `count` times. Each copy has its own units, so no lag crosses them."""
        size = len(self.units)
        copy = np.arange(count)[:, None]
        units = (self.units + copy * (self.units.max(initial=0) + 1)).ravel()
        places = np.where(self.places < 0, -1, self.places + copy * size).ravel()
        repeated = self._at(np.tile(np.arange(size), count))
        return repeated._replace(units=units, places=places, in_units=self._may_leave_unit)

    @property
    def _may_leave_unit(self) -> bool:
        """Whether the lag of a wanted row could read beyond its unit, unless it were grouped.

        Grouping takes most of the time of a lag that has many small units.
        """
        distances = (distances_read(self.lag, self.scope, name) for name in self.lag.sources)
        if is_unbounded(self.lag) or min(set().union(*distances)) < 0:
            return True
        places = self.places[self.places >= 0]
        farthest = places - reach_of(self.lag, self.scope)
        return bool((farthest < 0).any() or (self.units[farthest] != self.units[places]).any())

    def _at(self, positions: Array) -> LagGrid:
        """The grid with only the places at these positions. The caller must renumber `places`."""
        columns = {name: taken(values, positions) for name, values in self.columns.items()}
        return self._replace(
            columns=columns, units=self.units[positions], filled=self.filled[positions]
        )


@dataclass
class _OnGrid(Evaluation):
    """An evaluation of a lag on its grid, in which every step stays within its unit."""

    unit: Any = None  # The unit of each place on the grid, or None if the grid is one series.
    filled: Any = True  # A mask of the places that have a row.

    def _step(self, node: ast.expr, exact: bool) -> Any:
        """Evaluate one node of the expression, grouping by unit before each step along a column."""
        match as_method(node, self.expression):
            case ast.Call(ast.Attribute(owner, "groupby")) as call if self._names_the_unit(call):
                return self._along(owner, exact)
            case ast.Attribute(owner, name) as step if is_step(step):
                self._permit(name in self.also_known)
                method = getattr(self._along(owner, exact), name)
                return partial(method, fill_method=None) if name == "pct_change" else method
            case other:
                values = super()._step(other, exact)
        if isinstance(values, pd.Series) and values.index.nlevels > 1:
            # pandas indexes a grouped window by unit and place, so it is put back in grid order.
            values = values.set_axis(values.index.get_level_values(-1))
            return values.reindex(range(self.rows.size))
        return values

    def _names_the_unit(self, call: ast.Call) -> bool:
        """Whether a `groupby` call has the same keys as the lag's unit."""
        keys = [ast.unparse(key) for key in keys_of(call)]
        return keys == [ast.unparse(key) for key in unit_of(self.expression)]

    def _along(self, node: ast.expr, exact: bool) -> Any:
        """Evaluate the column along which a step will read, and group it by unit."""
        values = self.value(node, exact)
        if isinstance(values, np.ndarray) and values.ndim == 1:
            values = pd.Series(np.asarray(values))
        if not isinstance(values, pd.Series):
            return values
        if not (np.all(self.filled) or steps_under(node, self.expression)):
            # An empty place must stay missing, though a test such as x > 0 gives False there.
            values = values.where(self.filled)
        return values if self.unit is None else values.groupby(self.unit)


def _checked_result(evaluation: Evaluation, invalid: Literal["raise", "ignore"]) -> Column:
    """Evaluate a lag. Raise unless it gives one value for each place.

    It also raises if the lag holds a transform that learns from the data, as `center` does.
    """
    text = evaluation.expression.text
    # Even a formula that is not trusted may make these calls within a lag.
    evaluation.also_known = frozenset(SHIFTS | FILLS | WINDOWS)
    with np.errstate(all="ignore", invalid=invalid):
        values = evaluation.result(exact=True)
    if any(evaluation.state.values()):
        raise ValueError(
            f"In {text!r}, a transform that learns from the data lies inside a lag. Put it "
            "outside, as in center(lag(x))."
        )
    if np.shape(values) != (evaluation.rows.size,):
        raise ValueError(f"{text!r} must give one value for each row.")
    return table.bare(values) if isinstance(values, pd.Series) else np.asarray(values)


def unit_codes(lag: Expression, scope: Scope, parts: list[Rows]) -> Array:
    """A number for each row's unit, or -1 if a label is missing. The `parts` follow one another."""
    unit = np.zeros(sum(part.size for part in parts), int)
    for key in unit_of(lag):
        columns = [
            table.as_column(Evaluation(lag, part, scope).result(key, exact=True)) for part in parts
        ]
        codes = kinds.joined_codes(columns, ast.unparse(key))
        if codes.shape != unit.shape:
            raise ValueError(f"In {lag.text!r}, groupby takes columns, written without quotes.")
        is_labelled = (unit >= 0) & (codes >= 0)
        combined = labels.codes(unit * (codes.max(initial=0) + 1) + codes)
        unit = np.where(is_labelled, combined, -1)
    return unit


def _places(lag: Expression, scope: Scope, panel: Panel, times: Column, fitted: int) -> Array:
    """Each row's place on the grid. Raises with advice if a unit has two rows in one period."""
    try:
        return panel.places(reach_of(lag, scope), fitted)
    except RepeatedPeriod as error:
        start = f"Several rows have the same time, such as {shown(times[error.args[0]])}"
        advice = (
            f"In a panel, name the unit, as in {within_unit(lag, 'firm')}. If an hour repeats "
            "because the clocks went back, give the times their zone."
        )
        keys = unit_of(lag)
        if keys:
            start += f", and the same {' and '.join(map(ast.unparse, keys))}"
            advice = "Remove the repeats, or group by all that marks a unit, as in groupby([a, b])."
        raise ValueError(
            f"{start}, so {lag.text!r} has no one row to take its value from. {advice}"
        ) from None


def agree(first: Any, second: Any, gaps: bool) -> bool:
    """Whether two columns are equal, up to rounding, wherever both have a value.

    If `gaps` is true, they must also have their missing values in the same rows.
    """
    first = pd.Series(table.as_column(first))
    second = pd.Series(table.as_column(second))
    if gaps and (first.isna() != second.isna()).any():
        return False
    has_both = first.notna() & second.notna()
    first = first[has_both]
    second = second[has_both]
    if first.dtype.kind == second.dtype.kind == "f":
        return np.allclose(first, second, rtol=1e-6, atol=0)
    return bool((first.astype(object) == second.astype(object)).all())


def taken(values: Column, positions: Array) -> Column:
    """A column's values at these positions, where a position of -1 gives a missing value."""
    return pd.api.extensions.take(values, positions, allow_fill=True)


def _with_gaps(values: Column) -> Column:
    """A column that can hold missing values. Numbers and booleans become floats, which have NaN."""
    if pd.api.types.infer_dtype(values) not in {*table.NUMBER_KINDS, "boolean"}:
        return values
    return pd.Series(values).to_numpy(dtype=float, na_value=np.nan)
