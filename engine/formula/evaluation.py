"""Evaluates one expression of a formula, such as `np.log(x)`, on some rows.

The expression's syntax tree is walked node by node instead of being compiled, so each step can be
inspected before it is taken. That serves two purposes:

- A formula from a saved file can be restricted to arithmetic and known transforms, unless the user
  trusts the file.
- A statistic of the fitted rows, such as `x.median()`, can be remembered in the formula's "state".
  New rows then use the fitted value, and not their own median.
"""

from __future__ import annotations

import ast
import builtins
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.formula import transforms
from pymc_quantile.engine.formula.expression import Expression
from pymc_quantile.engine.formula.formulaic_internals import is_stateful, is_wrapped
from pymc_quantile.engine.formula.term_kinds import Vocabulary
from pymc_quantile.engine.formula.transforms import FUNCTIONS, MODULE_ATTRIBUTES
from pymc_quantile.engine.limits import require_room
from pymc_quantile.engine.tables import dates
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.engine.wording import listing

OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
# A remembered statistic is stored as `state[text of its expression][STATISTIC]`.
STATISTIC = "statistic"
# Arithmetic on constants may build an integer of at most this many bits, or a list of this length.
MAX_CONSTANT_SIZE = 10_000

# A state holds what each call has learned from the fitted rows, by the text of the call.
State = dict[str, dict[str, Any]]


class Scope(NamedTuple):
    """The settings that all the expressions of one formula share."""

    vocabulary: Vocabulary  # The functions and the kinds of term that the formula knows.
    origins: Mapping[str, pd.Timestamp]  # For each column of dates, the day that counts as zero.
    trusted: bool = True  # Whether expressions may do more than arithmetic and known transforms.
    # The number of quantile levels to be fitted, which limits the number of columns. It is zero if
    # that is unknown, or if a lasso will discard most of the terms before the fit.
    levels: int = 0
    # Whether collinear terms will be dropped. A factor may then have a single category.
    drops: bool = False


class UntrustedCode(ValueError):
    """A saved formula that is not trusted tried to run more than known transforms."""


def undefined(*_: Any, **__: Any) -> Any:
    """A placeholder for a user's function that was not defined when a saved fit was loaded."""
    raise ValueError("Define the function that it names before you load the fit.")


@dataclass
class Evaluation:
    """The evaluation of one expression on some rows.

    While `learning`, transforms and statistics record what they learn from the rows in `state`.
    Otherwise they use what is already there.

    Where a method takes `exact`, that asks for labels: integer columns then stay integers.
    Otherwise they become floats, whose powers cannot overflow.
    """

    expression: Expression
    rows: Rows
    scope: Scope
    state: State = field(default_factory=dict)
    learning: bool = False
    # This becomes true once unknown code has run, since a row's value may then depend on other
    # rows.
    opaque: bool = False
    # These methods and attributes count as known too, so they need no trust.
    also_known: frozenset[str] = frozenset()

    def result(self, node: ast.expr | None = None, exact: bool = False) -> Any:
        """The value of the whole expression, or of one node of it.

        Dates become numbers of days, unless `exact`. A failure raises a `ValueError` that quotes
        the expression.
        """
        node = node or self.expression.tree
        try:
            value = self.value(node, exact)
            return value if exact else self._in_days(value, node)
        except UntrustedCode:
            raise
        except Exception as error:  # The user's own code can raise anything.
            raise ValueError(
                f"Cannot compute {self.expression.text!r}. {_reason(error)}"
            ) from error

    def value(self, node: ast.expr, exact: bool = False) -> Any:
        """The value of one node. A statistic of the rows is remembered, or is recalled."""
        if not isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
            return self._step(node, exact)
        key = ast.unparse(node)
        if STATISTIC in self.state.get(key, ()):
            return self.state[key][STATISTIC]
        value = self._step(node, exact)
        if self.learning and self._is_statistic(value) and self.expression.columns_under(node):
            self.state[key] = {STATISTIC: value}
        return value

    def _step(self, node: ast.expr, exact: bool) -> Any:
        """Compute one node from its children, according to its kind of syntax."""
        match node:
            case ast.Constant(constant):
                return constant
            case ast.Name(name) if name in self.expression.columns:
                return self._column(name, exact)
            case ast.Name(name):
                return self._value_of_name(name)
            case ast.List(items):
                return [self.value(item) for item in items]
            case ast.Tuple(items):
                return tuple(self.value(item) for item in items)
            case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
                return self._operation(op, [operand], exact)
            case ast.BinOp(left, op, right) if type(op) in OPERATORS:
                return self._operation(op, [left, right], exact)
            case ast.Compare(left, [op], [right]) if type(op) in OPERATORS:
                return self._operation(op, [left, right], exact and isinstance(left, ast.Name))
            case ast.Attribute(ast.Name(module), name) if module in MODULE_ATTRIBUTES:
                self._permit(name in MODULE_ATTRIBUTES[module] | self.also_known)
                return getattr(FUNCTIONS[module], name)
            case ast.Attribute(owner, name):
                self._permit(name in transforms.COLUMN_ATTRIBUTES | self.also_known)
                return getattr(self.value(owner, exact), name)
            case ast.Subscript(owner, position) if not isinstance(position, ast.Slice | ast.Tuple):
                self._permit(False)
                return self.value(owner, exact)[self.value(position, exact)]
            case ast.Call() if not _has_starred_arguments(node):
                return self._call(node, exact)
        return self._by_eval(node, exact)

    def _column(self, spelling: str, exact: bool) -> pd.Series:
        """The values of a column, given its name as the formula spells it."""
        name = self.expression.columns[spelling]
        values = self.rows.columns[name]
        if values.dtype == np.int64 and not exact:
            values = values.astype(float)
        return pd.Series(values, dtype=values.dtype, name=name, copy=False)

    def _value_of_name(self, name: str) -> Any:
        """Look up a name that is no column: the caller's first, then ours, then a builtin."""
        if name in self.expression.context:
            value = self.expression.context[name]
            self._permit(not callable(value))
            return value
        functions = self.scope.vocabulary.functions
        if name in functions:
            return functions[name]
        self._permit(False)
        if not hasattr(builtins, name):
            raise ValueError(f"There is no function {name!r}.")
        return getattr(builtins, name)

    def _operation(self, op: ast.AST, nodes: list[ast.expr], exact: bool) -> Any:
        """Apply an arithmetic, logical or comparison operator to the values of some nodes."""
        operands = [self.value(node, exact) for node in nodes]
        if isinstance(op, ast.BitXor) and any(np.asarray(v).dtype.kind != "b" for v in operands):
            raise ValueError("In Python ^ is no power. Write **, as in I(x**2).")
        _require_small_result(op, operands)
        return self._applied(OPERATORS[type(op)], nodes, operands, {})

    def _call(self, call: ast.Call, exact: bool) -> Any:
        """Call a function or a method, with the checks and the state that a transform needs."""
        name = getattr(call.func, "id", "")
        if name not in self.expression.context:
            advice = self.scope.vocabulary.advice(call)
            if advice:
                raise ValueError(advice)
        function = self._value_of_name(name) if name else self.value(call.func, exact)
        # The special cases below apply to our own transforms, and not to a caller's namesake.
        transform = name if function is FUNCTIONS.get(name) else ""

        values = [self.value(node, exact or transform == "C") for node in call.args]
        keywords = {str(keyword.arg): self.value(keyword.value) for keyword in call.keywords}
        if transform in transforms.LEARNING and values:
            values[0] = self._in_days(values[0], call.args[0])
        width = transforms.width_of(transform, values, keywords)
        if width > 1:
            require_room(self.rows.size, width, self.scope.levels)
        if transform == "C" and self.learning and values and keywords.get("levels") is not None:
            _require_among_levels(values[0], keywords["levels"])
        if is_stateful(function):
            keywords["_state"] = self.state.setdefault(ast.unparse(call), {})

        try:
            return self._applied(function, call.args, values, keywords)
        except ValueError:
            # If the cause is a value beyond a spline's bounds, a clearer error replaces this one.
            if values and keywords.get("extrapolation", "raise") == "raise":
                _require_within_spline(values[0], keywords.get("_state", {}))
            raise

    def _applied(
        self, function: Any, nodes: Sequence[ast.expr], values: list[Any], keywords: dict[str, Any]
    ) -> Any:
        """Call a function. If it refuses dates, call it again with the dates as numbers of days.

        Dates therefore stay dates where that works, as in `day > "2020"`.
        """
        try:
            return function(*values, **keywords)
        except TypeError:
            if not any(map(dates.is_temporal, values)):
                raise
        return function(*map(self._in_days, values, nodes), **keywords)

    def _by_eval(self, node: ast.expr, exact: bool) -> Any:
        """Leave rarer syntax, such as a lambda or a slice, to Python. This needs trust."""
        self._permit(False)
        columns = {spelling: self._column(spelling, exact) for spelling in self.expression.columns}
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        return eval(code, self.scope.vocabulary.functions | self.expression.context | columns)

    def _permit(self, known: bool) -> None:
        """Allow a step that is `known` to be safe, or any step if the formula is trusted.

        A step that is not known marks the evaluation as `opaque`.
        """
        if not (known or self.scope.trusted):
            raise UntrustedCode(
                "The saved formula has code that is not a known transform: "
                f"{self.expression.text!r}. If you trust the file, define what it names and open "
                "it with trust=True."
            )
        self.opaque |= not known

    def _is_statistic(self, value: Any) -> bool:
        """Whether a value summarises the rows: it is a scalar, or has fewer items than rows."""
        if isinstance(value, np.ndarray):
            return value.ndim < 2 and value.size < self.rows.size
        return np.isscalar(value) or isinstance(value, pd.Timestamp | pd.Timedelta | pd.Period)

    def _in_days(self, value: Any, node: ast.expr) -> Any:
        """Convert dates or durations to days, and return any other value unchanged.

        Dates count from the origin of the first column of dates that the node reads.
        """
        if is_wrapped(value) or not dates.is_temporal(value):
            return value
        origins = (self.scope.origins.get(name) for name in self.expression.columns_under(node))
        return dates.in_days(value, next(filter(None, origins), None))


def _has_starred_arguments(call: ast.Call) -> bool:
    """Whether a call has `*args` or `**keywords`."""
    starred = any(isinstance(node, ast.Starred) for node in call.args)
    return starred or any(keyword.arg is None for keyword in call.keywords)


def _require_small_result(op: ast.AST, operands: list[Any]) -> None:
    """Raise on arithmetic such as `9**9**9` or `[0] * 10**12`, which exhausts time or memory."""
    match op, operands:
        case ast.Pow(), [int(base), int(power)]:
            size = base.bit_length() * power
        case ast.Mult(), [str() | bytes() | list() | tuple() as items, int(times)]:
            size = len(items) * times
        case ast.Mult(), [int(times), str() | bytes() | list() | tuple() as items]:
            size = len(items) * times
        case _:
            return
    if size > MAX_CONSTANT_SIZE:
        raise ValueError("It builds a number or a list that is too large.")


def _require_among_levels(values: Any, levels: Any) -> None:
    """Raise if `C(values, levels=...)` leaves out a category that the rows have."""
    present = pd.Series(values).dropna().drop_duplicates()
    lacking = present[~present.isin(list(levels))]
    if len(lacking):
        raise ValueError(
            f"The data has categories that the formula's levels lack: {listing(lacking)}."
        )


def _require_within_spline(values: Any, state: Mapping[str, Any]) -> None:
    """Raise if a transform's state has the bounds of a spline, and some values lie beyond them."""
    if "lower_bound" not in state or "upper_bound" not in state:
        return
    if np.any((values < state["lower_bound"]) | (values > state["upper_bound"])):
        raise ValueError(
            "A spline ends where the fitted values do, and some rows lie beyond. Leave them out, "
            "or refit with extrapolation='extend' in the spline's call."
        )


def _reason(error: Exception) -> str:
    """The first line of an error's message, with its type unless it is a plain `ValueError`."""
    text = str(error).split("\n")[0]
    return text if type(error) is ValueError else f"{type(error).__name__}: {text}"
