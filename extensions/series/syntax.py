"""What the text of a lag says: which unit it stays within, and which periods it reads.

A lag is a call such as `lag(y)` or `x.groupby(firm).diff()`. Its unit is the firm or other series
that its `groupby` names. A step is a call that reads along a column, such as `shift` or `rolling`.
A lag's reach is the number of periods that its steps span.
"""

from __future__ import annotations

import ast
from collections.abc import Iterator
from typing import Any

import pandas as pd

from pymc_quantile.engine.formula.evaluation import Evaluation, Scope
from pymc_quantile.engine.formula.expression import Expression, called_name
from pymc_quantile.engine.formula.transforms import MODULE_ATTRIBUTES
from pymc_quantile.engine.tables.table import Rows

# The names of calls that may occur in a lag. These ones move a column by some periods.
SHIFTS = {"lag", "shift", "diff", "pct_change"}
# These fill the gaps that a shift leaves.
FILLS = {"fillna", "bfill", "ffill", "nan_to_num"}
# These form a window or a unit, and summarise it.
WINDOWS = {"rolling", "groupby", "mean", "median", "min", "max", "sum", "std"}
# These steps can read rows at any distance.
UNBOUNDED_STEPS = {"ffill", "bfill", "expanding", "ewm", "cumsum", "cumprod", "cummin", "cummax"}
# These are all the methods that read along a column.
STEPS = {"shift", "diff", "pct_change", "rolling"} | UNBOUNDED_STEPS


def calls_in(tree: ast.AST) -> Iterator[ast.Call]:
    """Every call in an expression, outermost first."""
    return (node for node in ast.walk(tree) if isinstance(node, ast.Call))


def unit_of(lag: Expression) -> list[ast.expr]:
    """The keys that mark a lag's unit, such as the firm in `y.groupby(firm).shift()`.

    A lag with no `groupby` takes `lag.unit`, which holds the columns that group the fitted rows.
    """
    for call in calls_in(lag.tree):
        if called_name(call) == "groupby":
            return keys_of(call)
    return [*lag.unit]


def keys_of(groupby: ast.Call) -> list[ast.expr]:
    """The keys of a `groupby` call, whether it has one key or a list of them."""
    by_keyword = [keyword.value for keyword in groupby.keywords if keyword.arg == "by"]
    keys = []
    for argument in [*groupby.args[:1], *by_keyword]:
        keys += argument.elts if isinstance(argument, ast.List) else [argument]
    return keys


def as_method(node: ast.AST, lag: Expression) -> Any:
    """Rewrite `lag(x, 2)` as `x.shift(2)`, unless `lag` is the user's own function."""
    match node:
        case ast.Call(ast.Name("lag"), [values, *offset], keywords) if "lag" not in lag.context:
            offset += [keyword.value for keyword in keywords if keyword.arg == "offset"]
            others = [keyword for keyword in keywords if keyword.arg != "offset"]
            return ast.Call(ast.Attribute(values, "shift", ast.Load()), offset, others)
    return node


def is_step(node: ast.AST) -> bool:
    """Whether a node is a method such as `x.diff`, and not a module's, such as `contr.diff`."""
    if not isinstance(node, ast.Attribute) or node.attr not in STEPS:
        return False
    return getattr(node.value, "id", None) not in MODULE_ATTRIBUTES


def steps_under(node: ast.AST, lag: Expression) -> list[ast.Call]:
    """The calls within a node of a lag that read along a column, outermost first."""
    calls = (as_method(call, lag) for call in calls_in(node))
    return [call for call in calls if is_step(call.func)]


def within_unit(lag: Expression, unit: str) -> str:
    """A lag's innermost step rewritten within a unit, as in `x.groupby(firm).shift()`."""
    steps = steps_under(lag.tree, lag)
    if not steps:
        return f"y.groupby({unit}).shift()"
    step: Any = steps[-1]
    grouped = ast.Call(ast.Attribute(step.func.value, "groupby"), [ast.Name(unit)], [])
    return ast.unparse(ast.Call(ast.Attribute(grouped, step.func.attr), step.args, step.keywords))


def unit_name(lag: Expression) -> str:
    """The keys of a lag's unit as text, which is empty if the lag has no unit."""
    return ", ".join(ast.unparse(key).strip("`") for key in unit_of(lag))


def nodes_outside_unit(lag: Expression) -> list[ast.AST]:
    """The nodes of a lag's expression, other than those within the keys of its `groupby`."""
    in_keys = {id(node) for key in unit_of(lag) for node in ast.walk(key)}
    return [node for node in ast.walk(lag.tree) if id(node) not in in_keys]


def only_shifts(lag: Expression) -> bool:
    """Whether a lag only moves a column by some periods, and computes nothing from it."""
    nodes = nodes_outside_unit(lag)
    calls = {called_name(node) for node in nodes if isinstance(node, ast.Call)}
    computes = any(isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare) for node in nodes)
    return calls <= {"lag", "shift", "groupby"} - set(lag.context) and not computes


def is_unbounded(lag: Expression) -> bool:
    """Whether a lag may read rows at any distance, as `cumsum` or a function of the user's may."""
    calls = {called_name(call) for call in calls_in(lag.tree)}
    return bool(calls & {*UNBOUNDED_STEPS, *lag.context})


def stated_sizes(call: ast.Call, lag: Expression, scope: Scope) -> list[int]:
    """The whole numbers among the arguments of a step, such as the 12 of `lag(y, 12)`."""
    constants = Evaluation(lag, Rows({}, 0), scope)
    arguments = [*call.args, *(keyword.value for keyword in call.keywords)]
    values = (constants.result(node) for node in arguments if not lag.columns_under(node))
    return [int(value) for value in values if pd.api.types.is_integer(value)]


def reach_of(lag: Expression, scope: Scope) -> int:
    """A bound on how many periods a lag spans: the sum of the stated sizes of its steps.

    A step that states no size counts as one period, even if it is unbounded, like `cumsum`.
    """
    steps = (call for call in calls_in(lag.tree) if called_name(call) in SHIFTS | STEPS)
    return sum(max([1, *map(abs, stated_sizes(step, lag, scope))]) for step in steps)


def distances_read(lag: Expression, scope: Scope, column: str) -> set[int]:
    """How many periods back a lag reads one column: {1, 2} for `lag(y.diff())`.

    An unbounded step counts only its nearest period.
    """

    def under(node: ast.AST) -> set[int]:
        if isinstance(node, ast.Name):
            return {0} if lag.columns.get(node.id) == column else set()
        call = as_method(node, lag)
        if not (isinstance(call, ast.Call) and is_step(call.func)):
            return set().union(*map(under, ast.iter_child_nodes(node)))
        size = [*stated_sizes(call, lag, scope), 1][0]
        options = {keyword.arg for keyword in call.keywords}
        window = range(-size, size + 1) if options & {"center", "closed"} else range(size)
        by_step = {"shift": [size], "diff": [0, size], "pct_change": [0, size], "rolling": window}
        distances = by_step.get(called_name(call) or "", [0])
        return {inner + outer for inner in under(call.func) for outer in distances}

    return under(lag.tree)
