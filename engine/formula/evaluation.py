"""The value of a formula's expression on some rows.

The tree is walked, not compiled, so each step is seen before it is taken. That is how a saved
formula is held to known transforms, and how a statistic such as `x.median()` is remembered.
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
STATISTIC = "statistic"  # Its key in a state.
LONGEST_LITERAL = 10_000  # Bits of an integer, or items of a list, that arithmetic may build.

State = dict[str, dict[str, Any]]  # What each call has learned from the fitted rows, by its text.


class Scope(NamedTuple):
    """What the expressions of one formula may use, besides rows."""

    vocabulary: Vocabulary
    origins: Mapping[str, pd.Timestamp]  # Of each date column.
    trusted: bool = True  # Whether they may be more than arithmetic and known transforms.
    levels: int = 0  # That will be fitted. Zero where terms are screened first, or it is not known.
    drops: bool = False  # Whether a factor may have a single category, and so give no term.


class Untrusted(ValueError):
    """A saved formula asked for more than it may have."""


def undefined(*_: Any, **__: Any) -> Any:
    """Stands for a function of the user's, in a fit that was loaded without it."""
    raise ValueError("Define the function that it names before you load the fit.")


@dataclass
class Evaluation:
    """One expression on some rows. While `learning`, the `state` grows."""

    expression: Expression
    rows: Rows
    scope: Scope
    state: State = field(default_factory=dict)
    learning: bool = False
    opaque: bool = False  # Set once a step is taken that may have read other rows.
    also_known: frozenset[str] = frozenset()  # Further methods that need no trust.

    def result(self, node: ast.expr | None = None, exact: bool = False) -> Any:
        """The value of the expression or of a part, with dates as days. Errors name it."""
        node = node or self.expression.tree
        try:
            value = self.value(node, exact)
            return value if exact else self._in_days(value, node)
        except Untrusted:
            raise
        except Exception as error:  # The user's own code can raise anything.
            raise ValueError(
                f"Cannot compute {self.expression.text!r}. {_reason(error)}"
            ) from error

    def value(self, node: ast.expr, exact: bool = False) -> Any:
        """Integer columns are floats, which cannot overflow, unless they must be `exact` labels."""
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
        match node:
            case ast.Constant(constant):
                return constant
            case ast.Name(name) if name in self.expression.columns:
                return self._column(name, exact)
            case ast.Name(name):
                return self._named(name)
            case ast.List(items):
                return [self.value(item) for item in items]
            case ast.Tuple(items):
                return tuple(self.value(item) for item in items)
            case ast.UnaryOp(sign, operand) if type(sign) in OPERATORS:
                return self._operation(sign, [operand], exact)
            case ast.BinOp(left, sign, right) if type(sign) in OPERATORS:
                return self._operation(sign, [left, right], exact)
            case ast.Compare(left, [sign], [right]) if type(sign) in OPERATORS:
                return self._operation(sign, [left, right], exact and isinstance(left, ast.Name))
            case ast.Attribute(ast.Name(module), name) if module in MODULE_ATTRIBUTES:
                self._permit(name in MODULE_ATTRIBUTES[module] | self.also_known)
                return getattr(FUNCTIONS[module], name)
            case ast.Attribute(owner, name):
                self._permit(name in transforms.COLUMN_ATTRIBUTES | self.also_known)
                return getattr(self.value(owner, exact), name)
            case ast.Subscript(owner, position) if not isinstance(position, ast.Slice | ast.Tuple):
                self._permit(False)
                return self.value(owner, exact)[self.value(position, exact)]
            case ast.Call() if not _unpacks(node):
                return self._call(node, exact)
        return self._by_python(node, exact)

    def _column(self, spelling: str, exact: bool) -> pd.Series:
        name = self.expression.columns[spelling]
        values = self.rows.columns[name]
        if values.dtype == np.int64 and not exact:
            values = values.astype(float)
        return pd.Series(values, dtype=values.dtype, name=name, copy=False)

    def _named(self, name: str) -> Any:
        if name in self.expression.context:
            self._permit(not callable(value := self.expression.context[name]))
            return value
        if name in (functions := self.scope.vocabulary.functions):
            return functions[name]
        self._permit(False)
        if not hasattr(builtins, name):
            raise ValueError(f"There is no function {name!r}.")
        return getattr(builtins, name)

    def _operation(self, sign: ast.AST, nodes: list[ast.expr], exact: bool) -> Any:
        operands = [self.value(node, exact) for node in nodes]
        if isinstance(sign, ast.BitXor) and any(np.asarray(v).dtype.kind != "b" for v in operands):
            raise ValueError("In Python ^ is no power. Write **, as in I(x**2).")
        _require_modest(sign, operands)
        return self._applied(OPERATORS[type(sign)], nodes, operands, {})

    def _call(self, call: ast.Call, exact: bool) -> Any:
        name = getattr(call.func, "id", "")
        if name not in self.expression.context and (advice := self.scope.vocabulary.advice(call)):
            raise ValueError(advice)
        function = self._named(name) if name else self.value(call.func, exact)
        name = name if function is FUNCTIONS.get(name) else ""
        values = [self.value(node, exact or name == "C") for node in call.args]
        keywords = {str(keyword.arg): self.value(keyword.value) for keyword in call.keywords}
        if name in transforms.LEARNING and values:
            values[0] = self._in_days(values[0], call.args[0])
        if (width := transforms.width_of(name, values, keywords)) > 1:
            require_room(self.rows.size, width, self.scope.levels)
        if name == "C" and self.learning and values and keywords.get("levels") is not None:
            _require_among_levels(values[0], keywords["levels"])
        if is_stateful(function):
            keywords["_state"] = self.state.setdefault(ast.unparse(call), {})
        try:
            return self._applied(function, call.args, values, keywords)
        except ValueError:
            if values and keywords.get("extrapolation", "raise") == "raise":
                _require_within_spline(values[0], keywords.get("_state", {}))
            raise

    def _applied(
        self, function: Any, nodes: Sequence[ast.expr], values: list[Any], keywords: dict[str, Any]
    ) -> Any:
        """Dates stay dates where that works, as in `day > "2020"`, and are otherwise days."""
        try:
            return function(*values, **keywords)
        except TypeError:
            if not any(map(dates.is_temporal, values)):
                raise
        return function(*map(self._in_days, values, nodes), **keywords)

    def _by_python(self, node: ast.expr, exact: bool) -> Any:
        """Rarer syntax, such as a lambda."""
        self._permit(False)
        columns = {spelling: self._column(spelling, exact) for spelling in self.expression.columns}
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        return eval(code, self.scope.vocabulary.functions | self.expression.context | columns)

    def _permit(self, known: bool) -> None:
        if not (known or self.scope.trusted):
            raise Untrusted(
                "The saved formula has code that is not a known transform: "
                f"{self.expression.text!r}. If you trust the file, define what it names and open "
                "it with trust=True."
            )
        self.opaque |= not known

    def _is_statistic(self, value: Any) -> bool:
        if isinstance(value, np.ndarray):
            return value.ndim < 2 and value.size < self.rows.size
        return np.isscalar(value) or isinstance(value, pd.Timestamp | pd.Timedelta | pd.Period)

    def _in_days(self, value: Any, node: ast.expr) -> Any:
        if is_wrapped(value) or not dates.is_temporal(value):
            return value
        origins = (self.scope.origins.get(name) for name in self.expression.columns_under(node))
        return dates.in_days(value, next(filter(None, origins), None))


def _unpacks(call: ast.Call) -> bool:
    starred = any(isinstance(node, ast.Starred) for node in call.args)
    return starred or any(keyword.arg is None for keyword in call.keywords)


def _require_modest(sign: ast.AST, operands: list[Any]) -> None:
    """Python would work on `9**9**9` or `[0] * 10**12` without end."""
    match sign, operands:
        case ast.Pow(), [int(base), int(power)]:
            size = base.bit_length() * power
        case (ast.Mult(), [str() | bytes() | list() | tuple() as items, int(times)]) | (
            ast.Mult(),
            [int(times), str() | bytes() | list() | tuple() as items],
        ):
            size = len(items) * times
        case _:
            return
    if size > LONGEST_LITERAL:
        raise ValueError("It builds a number or a list that is too large.")


def _require_among_levels(values: Any, levels: Any) -> None:
    """Raise if `C(values, levels=...)` leaves out a category that the rows have."""
    present = pd.Series(values).dropna().drop_duplicates()
    if len(lacking := present[~present.isin(list(levels))]):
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
    text = str(error).split("\n")[0]
    return text if type(error) is ValueError else f"{type(error).__name__}: {text}"
