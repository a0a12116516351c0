"""Columns that a formula takes from neighbouring rows, such as `lag(y)` and `x.diff()`.

A lag's unit is what its `groupby` names, and every step of it stays within that. Its periods are
those of `time=`, or else the table's rows. It is computed before any row is dropped, so it never
skips a missing value. The rows that it leaves empty are then dropped like any other.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.formula.evaluation import Evaluation, Scope
from pymc_quantile.engine.formula.expression import FILLS, SHIFTS, Expression, called_name
from pymc_quantile.engine.formula.transforms import MODULE_ATTRIBUTES
from pymc_quantile.engine.limits import require_room
from pymc_quantile.engine.tables import dates, kinds, labels, table
from pymc_quantile.engine.tables.panel import Panel, Repeated, is_one_series
from pymc_quantile.engine.tables.table import Column, Rows

WINDOWS = {"rolling", "groupby", "mean", "median", "min", "max", "sum", "std"}
# The methods of a column that read along it.
STEPS = {"shift", "diff", "pct_change", "rolling", "ffill", "bfill", "expanding", "ewm"}
STEPS |= {"cumsum", "cumprod", "cummin", "cummax"}
TIME = "time="  # The column of times, among the rows that a fit keeps.
PERIOD_NAME = re.compile(r"year|period|wave|^(t|yr|time|date|quarter|month|week|day)$", re.I)


class Lags(NamedTuple):
    """Those of a formula, by the name of the column that each makes."""

    named: Mapping[str, Expression]
    scope: Scope
    unit: tuple[str, ...] = ()  # The columns within which a lag stays if it names none itself.

    def added(self, data: Any, time: Any = None, history: Rows | None = None) -> Any:
        """A pandas or Dask frame with these columns too. One that it has already is kept.

        The `history` has the fitted rows, from which rows of later times take their first lags.
        """
        wanted = self._replace(named={k: v for k, v in self.named.items() if k not in data.columns})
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

    def rows(self, frame: pd.DataFrame, time: Any) -> Rows:
        """All that they read."""
        found = Rows.of(frame, (name for lag in self.named.values() for name in lag.sources))
        times = {} if time is None else {TIME: table.per_row(frame, time, "time")}
        return found._replace(columns=found.columns | times)

    def within(self, data: Any, groups: list[str | None], time: Any) -> Lags:
        """With a unit, if a lag names none and the rows are in `groups`. None is for an array.

        Groups whose rows are mixed may be firms or weekdays, so they raise.
        """
        named = [ast.unparse(key) for lag in self.named.values() for key in _unit(lag)]
        bare = [name for name, lag in self.named.items() if _is_bare(lag) and name not in data]
        if not (bare and (groups or named)) or _is_one_series(data, time):
            return self
        columns = tuple(name for name in groups if name)
        in_runs = (_is_in_runs(table.column(data, name)) for name in columns)
        if (
            time is None
            and not named
            and None not in groups
            and (table.is_dask(data) or all(in_runs))
        ):
            return self._replace(unit=columns)
        unit = next((name for name in (*named, *columns) if name.isidentifier()), "firm")
        raise ValueError(
            f"The rows are in groups, and {bare[0]!r} names none, so it would read the rows of "
            f"other groups. Name its unit, as in {_within(self.named[bare[0]], unit)}. If the "
            "table is one series, give its dates as time= or as the index."
        )

    def unheeded_time(self, frame: pd.DataFrame, others: set[str]) -> str | None:
        """A column, outside `others`, that seems to be the time and would give other lags."""
        wanted = self._replace(named={k: v for k, v in self.named.items() if k not in frame})
        others = others | {name for lag in self.named.values() for name in lag.sources}
        index = (frame.index.get_level_values(k) for k in range(frame.index.nlevels))
        columns = [*((level.name or "the index", level) for level in index), *frame.items()]
        differing = []
        for name, values in columns if wanted.named else ():
            if name in others or not _looks_like_time(str(name), values):
                continue
            with suppress(ValueError):  # A unit has one of its values twice, so it is no time.
                plain, timed = (wanted._added(frame, t) for t in (None, table.bare(values)))
                if all(_agree(plain[k], timed[k], gaps=True) for k in wanted.named):
                    return None
                differing.append(str(name))
        return next(iter(differing), None)

    def _added(self, frame: pd.DataFrame, time: Any = None, history: Rows | None = None) -> Any:
        lags = self.named
        if self.unit and set(self.unit) <= {*frame.columns, *frame.index.names}:
            lags = {
                k: _grouped(lag, self.unit) if _is_bare(lag) else lag for k, lag in lags.items()
            }
        rows = self._replace(named=lags).rows(frame, time)
        return frame.assign(
            **{k: _values(lag, self.scope, rows, history) for k, lag in lags.items()}
        )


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
        return [*map(ast.unparse, _keys(call))] == [*map(ast.unparse, _unit(self.expression))]

    def _along(self, node: ast.expr, exact: bool) -> Any:
        values = self.value(node, exact)
        if isinstance(values, np.ndarray) and values.ndim == 1:
            values = pd.Series(np.asarray(values))
        if not isinstance(values, pd.Series):
            return values
        if not (np.all(self.filled) or _steps(node, self.expression)):
            values = values.where(self.filled)  # x > 0 would be false where there is no row.
        return values if self.unit is None else values.groupby(self.unit)


def _values(lag: Expression, scope: Scope, rows: Rows, history: Rows | None) -> Column:
    """One lag of the `rows`. The `history` has no say if it gives any of them other values."""
    parts = [history, rows] if history else [rows]
    times = kinds.joined_times([part.columns[TIME] for part in parts if TIME in part.columns])
    if history and times is None:
        return _values(lag, scope, rows, None)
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
        is_key = any(name in lag.columns_under(key) for key in _unit(lag))
        if history and not (is_key or _agree(values, _taken(columns[name], places), gaps=False)):
            return _values(lag, scope, rows, None)

    on_grid = np.full(size, np.nan)
    on_grid[places[places >= 0]] = unit[places >= 0]
    evaluation = _OnGrid(lag, Rows(columns, size), scope, learning=True, filled=~np.isnan(on_grid))
    evaluation.unit = pd.Series(on_grid).ffill().to_numpy() if _unit(lag) else None
    return _taken(_result(evaluation), places[len(places) - rows.size :])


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
    for key in _unit(lag):
        found = (table.as_column(Evaluation(lag, p, scope).result(key, exact=True)) for p in parts)
        own = kinds.joined_codes(list(found), ast.unparse(key))
        if own.shape != unit.shape:
            raise ValueError(f"In {lag.text!r}, groupby takes columns, written without quotes.")
        known = (unit >= 0) & (own >= 0)
        unit = np.where(known, labels.codes(unit * (own.max(initial=0) + 1) + own), -1)
    return unit


def _places(lag: Expression, scope: Scope, panel: Panel, times: Column) -> Array:
    reach, constants = 0, Evaluation(lag, Rows({}, 0), scope)
    for call in (node for node in ast.walk(lag.tree) if isinstance(node, ast.Call)):
        given = [*call.args, *(keyword.value for keyword in call.keywords)]
        if called_name(call) in SHIFTS | STEPS:
            sizes = (constants.result(node) for node in given if not lag.columns_under(node))
            reach += max([1, *(abs(int(n)) for n in sizes if pd.api.types.is_integer(n))])
    try:
        return panel.places(reach)
    except Repeated as error:
        start = f"Several rows have the same time, such as {times[error.args[0]]}"
        advice = f"In a panel, name the unit, as in {_within(lag, 'firm')}."
        if keys := _unit(lag):
            start += f", and the same {' and '.join(map(ast.unparse, keys))}"
            advice = "Remove the repeats, or group by all that marks a unit, as in groupby([a, b])."
        raise ValueError(
            f"{start}, so {lag.text!r} has no one row to take its value from. {advice}"
        ) from None


def _unit(lag: Expression) -> list[ast.expr]:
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


def _steps(node: ast.AST, lag: Expression) -> list[ast.Call]:
    """The calls under a node that read along a column, outermost first."""
    calls = (_as_method(part, lag) for part in ast.walk(node) if isinstance(part, ast.Call))
    return [call for call in calls if _is_step(call.func)]


def _is_bare(lag: Expression) -> bool:
    return bool(_steps(lag.tree, lag)) and not _unit(lag)


def _grouped(lag: Expression, columns: tuple[str, ...]) -> Expression:
    """With these columns as its unit."""
    spelled = {f"`{name}`": name for name in columns}
    return lag._replace(columns=lag.columns | spelled, unit=tuple(map(ast.Name, spelled)))


def _is_one_series(data: Any, time: Any) -> bool:
    if table.is_dask(data):
        return False
    times = table.bare(data.index) if time is None else table.per_row(data, time, "time")
    return (time is not None or dates.is_temporal(times)) and is_one_series(times)


def _is_in_runs(values: Column) -> bool:
    """Whether the rows of each label are together."""
    codes = labels.codes(values)
    return bool((np.diff(codes[codes >= 0]) >= 0).all())


def _within(lag: Expression, unit: str) -> str:
    """How to write its first step within a unit."""
    if not (steps := _steps(lag.tree, lag)):
        return f"y.groupby({unit}).shift()"
    step: Any = steps[-1]
    grouped = ast.Call(ast.Attribute(step.func.value, "groupby"), [ast.Name(unit)], [])
    return ast.unparse(ast.Call(ast.Attribute(grouped, step.func.attr), step.args, step.keywords))


def _looks_like_time(name: str, values: Any) -> bool:
    if dates.temporal_kind(table.bare(values)) == "date":
        return True
    return bool(PERIOD_NAME.search(name)) and values.dtype.kind in "iuf" and not (values % 1).any()


def _agree(first: Any, second: Any, gaps: bool) -> bool:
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
