"""One lag, evaluated on a grid where a period back is one place back."""

from __future__ import annotations

import ast
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.formula.evaluation import Evaluation, Scope
from pymc_quantile.engine.formula.expression import Expression, called_name
from pymc_quantile.engine.formula.transforms import MODULE_ATTRIBUTES
from pymc_quantile.engine.limits import require_room
from pymc_quantile.engine.tables import kinds, labels, table
from pymc_quantile.engine.tables.table import Column, Rows
from pymc_quantile.extensions.series.panel import Panel, Repeated

SHIFTS = {"lag", "shift", "diff", "pct_change"}
FILLS = {"fillna", "bfill", "ffill", "nan_to_num"}
WINDOWS = {"rolling", "groupby", "mean", "median", "min", "max", "sum", "std"}
# The methods of a column that read along it.
STEPS = {"shift", "diff", "pct_change", "rolling", "ffill", "bfill", "expanding", "ewm"}
STEPS |= {"cumsum", "cumprod", "cummin", "cummax"}
TIME = "time="  # The column of times, among the rows that a fit keeps.
ENDLESS = STEPS - {"shift", "diff", "pct_change", "rolling"}  # They can read any earlier row.


class LagGrid(NamedTuple):
    """A lag's columns, with each unit's periods in turn."""

    lag: Expression
    scope: Scope
    columns: dict[str, Column]
    units: Array  # Of each place.
    filled: Array  # Which places have a row.
    places: Array  # Of each row that is wanted, or -1.
    in_units: bool

    @classmethod
    def of(cls, lag: Expression, scope: Scope, rows: Rows, history: Rows | None) -> LagGrid:
        """The `history` has no say if it gives any of the `rows` other values."""
        parts = [history, rows] if history else [rows]
        times = kinds.joined_times([part.columns[TIME] for part in parts if TIME in part.columns])
        if history and times is None:
            return cls.of(lag, scope, rows, None)
        unit = _unit_codes(lag, scope, parts)
        places = np.where(unit < 0, -1, np.cumsum(unit >= 0) - 1)
        if times is not None:
            places = _places(lag, scope, Panel.of(unit, times, parts[0].size), times)
        size, columns = places.max(initial=-1) + 1, {}
        require_room(size, len(lag.sources))
        for name in lag.sources:
            values = table.joined([_with_gaps(part.columns[name]) for part in parts])
            source, present = np.full(size, -1), np.flatnonzero((places >= 0) & ~pd.isna(values))
            source[places[present]] = present
            columns[name] = _taken(values, source)
            is_key = any(name in lag.columns_under(key) for key in unit_of(lag))
            if history and not (is_key or agree(values, _taken(columns[name], places), gaps=False)):
                return cls.of(lag, scope, rows, None)

        on_grid = np.full(size, np.nan)
        on_grid[places[places >= 0]] = unit[places >= 0]
        units, own = pd.Series(on_grid).ffill().to_numpy(), places[len(places) - rows.size :]
        return cls(lag, scope, columns, units, ~np.isnan(on_grid), own, bool(unit_of(lag)))

    @classmethod
    def of_series(cls, lag: Expression, scope: Scope, series: dict[str, Column]) -> LagGrid:
        """Made-up units of `series_length` periods. The two middle ones of each are wanted."""
        length = cls.series_length(lag, scope)
        columns = {name: _with_gaps(table.as_column(values)) for name, values in series.items()}
        unit, period = np.divmod(np.arange(len(next(iter(columns.values())))), length)
        places = np.flatnonzero(np.isin(period, [length // 2 - 1, length // 2]))
        return cls(lag, scope, columns, unit, np.ones(len(unit), bool), places, True)

    @staticmethod
    def series_length(lag: Expression, scope: Scope) -> int:
        """How many periods give the lag a value in the two middle ones."""
        return 2 * _reach(lag, scope) + 2

    def values(self) -> Column:
        """The lag, at the rows that are wanted."""
        rows = Rows(self.columns, len(self.units))
        evaluation = _OnGrid(self.lag, rows, self.scope, learning=True, filled=self.filled)
        evaluation.unit = self.units if self.in_units else None
        return _taken(_result(evaluation), self.places)

    def near(self, rows: Array) -> LagGrid:
        """Only the places that the lags of these rows can read."""
        calls = {
            called_name(node) for node in ast.walk(self.lag.tree) if isinstance(node, ast.Call)
        }
        if calls & {*ENDLESS, *self.lag.context}:
            return self
        reach = _reach(self.lag, self.scope)
        kept = np.unique(np.add.outer(self.places[rows], np.arange(-reach, reach + 1)))
        kept = kept[(kept >= 0) & (kept < len(self.units))]
        return self._taking(kept)._replace(places=pd.Index(kept).get_indexer(self.places))

    def copies(self, count: int) -> LagGrid:
        """So many in turn, each with units of its own."""
        size, copy = len(self.units), np.arange(count)[:, None]
        units = (self.units + copy * (self.units.max(initial=0) + 1)).ravel()
        places = np.where(self.places < 0, -1, self.places + copy * size).ravel()
        whole = self._taking(np.tile(np.arange(size), count))
        return whole._replace(units=units, places=places, in_units=True)

    def _taking(self, kept: Array) -> LagGrid:
        columns = {name: _taken(values, kept) for name, values in self.columns.items()}
        return self._replace(columns=columns, units=self.units[kept], filled=self.filled[kept])


@dataclass
class _OnGrid(Evaluation):
    """An evaluation in which every step along a column stays within its unit."""

    unit: Any = None  # Of each place on the grid, if there are units.
    filled: Any = True  # Which places have a row.

    def _step(self, node: ast.expr, exact: bool) -> Any:
        match _as_method(node, self.expression):
            case ast.Call(ast.Attribute(owner, "groupby")) as call if self._names_the_unit(call):
                return self._along(owner, exact)
            case ast.Attribute(owner, name) as step if _is_step(step):
                self._permit(name in self.also_known)
                method = getattr(self._along(owner, exact), name)
                return partial(method, fill_method=None) if name == "pct_change" else method
            case other:
                values = super()._step(other, exact)
        if isinstance(values, pd.Series) and values.index.nlevels > 1:  # A window by unit.
            values = values.set_axis(values.index.get_level_values(-1))
            return values.reindex(range(self.rows.size))
        return values

    def _names_the_unit(self, call: ast.Call) -> bool:
        return [*map(ast.unparse, _keys(call))] == [*map(ast.unparse, unit_of(self.expression))]

    def _along(self, node: ast.expr, exact: bool) -> Any:
        values = self.value(node, exact)
        if isinstance(values, np.ndarray) and values.ndim == 1:
            values = pd.Series(np.asarray(values))
        if not isinstance(values, pd.Series):
            return values
        if not (np.all(self.filled) or steps_under(node, self.expression)):
            values = values.where(self.filled)  # x > 0 would be false where there is no row.
        return values if self.unit is None else values.groupby(self.unit)


def _result(evaluation: Evaluation) -> Column:
    evaluation.also_known, text = frozenset(SHIFTS | FILLS | WINDOWS), evaluation.expression.text
    # The log of a negative number must not pass for a missing value.
    with np.errstate(all="ignore", invalid="raise"):
        values = evaluation.result(exact=True)
    if any(evaluation.state.values()):
        raise ValueError(
            f"In {text!r}, a transform that learns from the data lies inside a lag. Put it "
            "outside, as in center(lag(x))."
        )
    if np.shape(values) != (evaluation.rows.size,):
        raise ValueError(f"{text!r} must give one value for each row.")
    return table.bare(values) if isinstance(values, pd.Series) else np.asarray(values)


def _unit_codes(lag: Expression, scope: Scope, parts: list[Rows]) -> Array:
    """Of the rows of each part in turn; -1 where a label is missing."""
    unit = np.zeros(sum(part.size for part in parts), int)
    for key in unit_of(lag):
        found = (table.as_column(Evaluation(lag, p, scope).result(key, exact=True)) for p in parts)
        own = kinds.joined_codes(list(found), ast.unparse(key))
        if own.shape != unit.shape:
            raise ValueError(f"In {lag.text!r}, groupby takes columns, written without quotes.")
        known = (unit >= 0) & (own >= 0)
        unit = np.where(known, labels.codes(unit * (own.max(initial=0) + 1) + own), -1)
    return unit


def _reach(lag: Expression, scope: Scope) -> int:
    """The most periods that its steps of a stated size span."""
    reach, constants = 0, Evaluation(lag, Rows({}, 0), scope)
    for call in (node for node in ast.walk(lag.tree) if isinstance(node, ast.Call)):
        given = [*call.args, *(keyword.value for keyword in call.keywords)]
        if called_name(call) in SHIFTS | STEPS:
            sizes = (constants.result(node) for node in given if not lag.columns_under(node))
            reach += max([1, *(abs(int(n)) for n in sizes if pd.api.types.is_integer(n))])
    return reach


def _places(lag: Expression, scope: Scope, panel: Panel, times: Column) -> Array:
    try:
        return panel.places(_reach(lag, scope))
    except Repeated as error:
        start = f"Several rows have the same time, such as {times[error.args[0]]}"
        advice = f"In a panel, name the unit, as in {within_unit(lag, 'firm')}."
        if keys := unit_of(lag):
            start += f", and the same {' and '.join(map(ast.unparse, keys))}"
            advice = "Remove the repeats, or group by all that marks a unit, as in groupby([a, b])."
        raise ValueError(
            f"{start}, so {lag.text!r} has no one row to take its value from. {advice}"
        ) from None


def unit_of(lag: Expression) -> list[ast.expr]:
    """What its `groupby` names."""
    calls = (node for node in ast.walk(lag.tree) if isinstance(node, ast.Call))
    return next((_keys(call) for call in calls if called_name(call) == "groupby"), [*lag.unit])


def _keys(groupby: ast.Call) -> list[ast.expr]:
    given = [*groupby.args[:1], *(word.value for word in groupby.keywords if word.arg == "by")]
    return [key for node in given for key in (node.elts if isinstance(node, ast.List) else [node])]


def _as_method(node: ast.AST, lag: Expression) -> Any:
    """`lag(x, 2)` as `x.shift(2)`."""
    match node:
        case ast.Call(ast.Name("lag"), [values, *offset], words) if "lag" not in lag.context:
            offset += [word.value for word in words if word.arg == "offset"]
            others = [word for word in words if word.arg != "offset"]
            return ast.Call(ast.Attribute(values, "shift", ast.Load()), offset, others)
    return node


def _is_step(node: ast.AST) -> bool:
    of_module = getattr(getattr(node, "value", None), "id", None) in MODULE_ATTRIBUTES
    return isinstance(node, ast.Attribute) and node.attr in STEPS and not of_module


def steps_under(node: ast.AST, lag: Expression) -> list[ast.Call]:
    """The calls under a node that read along a column, outermost first."""
    calls = (_as_method(part, lag) for part in ast.walk(node) if isinstance(part, ast.Call))
    return [call for call in calls if _is_step(call.func)]


def within_unit(lag: Expression, unit: str) -> str:
    """How to write its first step within a unit."""
    if not (steps := steps_under(lag.tree, lag)):
        return f"y.groupby({unit}).shift()"
    step: Any = steps[-1]
    grouped = ast.Call(ast.Attribute(step.func.value, "groupby"), [ast.Name(unit)], [])
    return ast.unparse(ast.Call(ast.Attribute(grouped, step.func.attr), step.args, step.keywords))


def agree(first: Any, second: Any, gaps: bool) -> bool:
    """Where both have a value; and if `gaps` count, on where that is."""
    first, second = pd.Series(table.as_column(first)), pd.Series(table.as_column(second))
    if gaps and (first.isna() != second.isna()).any():
        return False
    first, second = (values[first.notna() & second.notna()] for values in (first, second))
    if first.dtype.kind == second.dtype.kind == "f":
        return np.allclose(first, second, rtol=1e-6, atol=0)
    return bool((first.astype(object) == second.astype(object)).all())


def _taken(values: Column, positions: Array) -> Column:
    """A position of -1 gives a missing value."""
    return pd.api.extensions.take(values, positions, allow_fill=True)


def _with_gaps(values: Column) -> Column:
    """Numbers as floats, which have a value for missing."""
    if pd.api.types.infer_dtype(values) not in {*table.NUMBER_KINDS, "boolean"}:
        return values
    return pd.Series(values).to_numpy(dtype=float, na_value=np.nan)
