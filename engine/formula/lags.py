"""Columns that a formula takes from neighbouring rows, such as `lag(y)` and `x.diff()`.

They are computed in the order of `time=`, or else the table's own, before any row is dropped. So a
lag never skips a missing value. The rows that they leave empty are then dropped like any other.
"""

import ast
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.formula.evaluation import Evaluation, Scope
from pymc_quantile.engine.formula.expression import FILLS, SHIFTS, Expression, called_name
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.tables.table import Rows

WINDOWS = {"rolling", "groupby", "mean", "median", "min", "max", "sum", "std"}


def with_lags(data: Any, lags: Mapping[str, Expression], scope: Scope, time: Any) -> Any:
    """A pandas or Dask frame with these columns too. One that it has already is kept."""
    wanted = {name: lag for name, lag in lags.items() if name not in data.columns}
    if not wanted:
        return data
    if time is not None:
        return _add_in_order(data, wanted, scope, time)
    add = partial(_add, lags=wanted, scope=scope)
    if not table.is_dask(data):
        return add(data)
    before, after = np.max([_reach(lag) for lag in wanted.values()], axis=0).tolist()
    return data.map_overlap(add, before, after, meta=add(data._meta_nonempty)[:0])


def _add(frame: pd.DataFrame, lags: Mapping[str, Expression], scope: Scope) -> pd.DataFrame:
    return frame.assign(**{name: _values(frame, lag, scope) for name, lag in lags.items()})


def _add_in_order(data: Any, lags: Mapping[str, Expression], scope: Scope, time: Any) -> Any:
    if table.is_dask(data):
        raise ValueError("Lags follow time=, which a Dask frame cannot. Compute them as columns.")
    period = table.periods(table.per_row(data, time, "time"))
    if np.bincount(period[period >= 0], minlength=1).max() > 1:
        for lag in lags.values():
            if "groupby" not in map(called_name, ast.walk(lag.tree)):
                raise ValueError(
                    f"Several rows have the same time, so {lag.text!r} has no one row to take its "
                    "value from. In a panel, name the unit, as in y.groupby(firm).shift()."
                )
    order = np.argsort(np.where(period < 0, len(period), period), kind="stable")
    return _add(data.iloc[order], lags, scope).iloc[np.argsort(order)]


def _values(frame: pd.DataFrame, lag: Expression, scope: Scope) -> table.Column:
    columns = {name: _with_gaps(table.column(frame, name)) for name in lag.sources}
    evaluation = Evaluation(lag, Rows(columns, len(frame)), scope, learning=True)
    evaluation.also_known = frozenset(SHIFTS | FILLS | WINDOWS)
    # The log of a negative number must not pass for a missing value.
    with np.errstate(all="ignore", invalid="raise"):
        values = evaluation.result(exact=True)
    if any(evaluation.state.values()):
        raise ValueError(
            f"In {lag.text!r}, a transform that learns from the data lies inside a lag. Put it "
            "outside, as in center(lag(x))."
        )
    if np.shape(values) != (len(frame),):
        raise ValueError(f"{lag.text!r} must give one value for each row.")
    return table.bare(values) if isinstance(values, pd.Series) else np.asarray(values)


def _with_gaps(values: table.Column) -> table.Column:
    """Numbers as floats, which have a value for missing."""
    if pd.api.types.infer_dtype(values) not in {*table.NUMBER_KINDS, "boolean"}:
        return values
    return pd.Series(values).to_numpy(dtype=float, na_value=np.nan)


def _reach(lag: Expression) -> tuple[int, int]:
    """How many rows before and after a partition it may read."""
    steps = []
    for call in (node for node in ast.walk(lag.tree) if isinstance(node, ast.Call)):
        name = called_name(call)
        if name in (WINDOWS | FILLS) - {"fillna", "nan_to_num"} or name in lag.context:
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
