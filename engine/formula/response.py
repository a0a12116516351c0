"""A formula's response as a transform of one raw column, and the inverse of that transform.

A fit's results are on the formula's scale, such as that of `np.log(y)`, but users think on the raw
scale of y. Quantiles pass unchanged through a monotone transform, so they can be converted back.
The inverse is built by undoing the response's expression step by step, from the outside in.
"""

from __future__ import annotations

import ast
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.formula.evaluation import STATISTIC, Evaluation
from pymc_quantile.engine.formula.expression import Expression, called_name
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.formula.transforms import BY_MOMENTS
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.engine.wording import exactly

Map = Callable[[Array], Array]

# A log this near to the limit for zeros is at it, but for the rounding error of adding an offset.
LIMIT_TOLERANCE = 1e-12

# This gives the inverse of each function of one argument that can be undone.
INVERSES: dict[str, Map] = {
    "I": lambda y: y,
    "negative": np.negative,
    "reciprocal": np.reciprocal,
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda y: 10.0**y,
    "log1p": np.expm1,
    "exp": np.log,
    "exp2": np.log2,
    "exp10": np.log10,
    "expm1": np.log1p,
    "sqrt": lambda y: np.maximum(y, 0) ** 2,
    "square": lambda y: np.sqrt(np.maximum(y, 0)),
    "cbrt": lambda y: y**3,
    "arcsinh": np.sinh,
    "asinh": np.sinh,
    "arctanh": np.tanh,
    "atanh": np.tanh,
}
# These NumPy functions are other spellings of arithmetic operators.
OPERATOR_OF_FUNCTION: dict[str, ast.operator] = {
    **dict.fromkeys(["power", "float_power", "pow"], ast.Pow()),
    **dict.fromkeys(["divide", "true_divide"], ast.Div()),
    "add": ast.Add(),
    "subtract": ast.Sub(),
    "multiply": ast.Mult(),
}
# For each operator and a constant c, the first function solves `y = x op c` for x, and the second
# solves `y = c op x`.
OPERATOR_INVERSES: dict[type, tuple[Callable[[Array, float], Array], ...]] = {
    ast.Add: (lambda y, c: y - c, lambda y, c: y - c),
    ast.Sub: (lambda y, c: y + c, lambda y, c: c - y),
    ast.Mult: (lambda y, c: y / c, lambda y, c: y / c),
    ast.Div: (lambda y, c: y * c, lambda y, c: c / y),
    ast.Pow: (lambda y, c: _root(y, c), lambda y, c: np.log(y) / np.log(c)),
}


@dataclass(frozen=True, eq=False)
class Response:
    """The left side of a fitted formula, and a `sample` of the rows that were fitted."""

    formula: Formula
    sample: Rows
    # Whether to map the values from before censoring, which a limit for zeros does not bound.
    is_latent: bool = False

    @property
    def name(self) -> str:
        return self.formula.response_name

    @cached_property
    def column(self) -> str | None:
        """The name of the raw column, if the response is a transform of one numeric column.

        It is None if the response is an untransformed column, or if it reads several columns.
        """
        name, *others = self.formula.response.columns or [self.name]
        if others or name == self.name:
            return None
        return name if self.formula.kinds[name].name in ("number", "whole") else None

    @property
    def is_calculated(self) -> bool:
        """Whether the response is computed from columns, instead of being a column itself."""
        return self.formula.response.columns != (self.name,)

    @cached_property
    def values(self) -> Array:
        """The sample's responses, on the formula's scale."""
        return self.formula.outcome(self.sample.select(self.formula.response.columns))

    @property
    def raw(self) -> Array:
        """The sample's responses before their transform, or `values` if `column` is None."""
        if self.column is None:
            return self.values
        plain = self.formula.plain(self.sample.select([self.column]))
        return plain.columns[self.column].astype(float)

    def transform(self, raw: Array) -> Array:
        """Map raw values to the formula's scale. Outside its domain, the result is not finite.

        If zeros stand for all values up to a censoring limit, those values map to the limit.
        """
        floor = self._floor
        return self._transform(raw) if floor is None else np.maximum(self._transform(raw), floor)

    @property
    def _floor(self) -> float | None:
        """The value on the formula's scale at and below which the raw response is zero, if any."""
        return None if self.is_latent else self.formula.log_of_zero

    def _transform(self, raw: Array) -> Array:
        if self.column is None:
            return raw
        rows = Rows({self.column: np.ravel(raw)}, np.size(raw))
        result = np.ones(rows.size)
        with np.errstate(all="ignore"):
            # The response is a product of factors, among which a number is held as text.
            for factor in self.formula.response.terms[0]:
                result *= float(factor) if isinstance(factor, str) else self._value(factor, rows)
        return result.reshape(np.shape(raw))

    @cached_property
    def inverse(self) -> Map | None:
        """The function that maps the formula's scale back to the raw one, or None.

        It exists if every step of the transform can be undone, and if on the sample the transform
        is monotone and the inverse recovers the raw values.
        """
        factor, *others = self.formula.response.terms[0]
        if self.column is None or others or isinstance(factor, str):
            return None
        evaluation = self._evaluation(factor, self.sample)
        steps = []
        node = factor.tree
        while not isinstance(node, ast.Name):
            undone = _undo_outermost_step(node, evaluation)
            if undone is None:
                return None
            step, node = undone
            steps.append(step)

        def inverse(y: Array, floor: float | None = self._floor) -> Array:
            raw = y
            with np.errstate(all="ignore"):
                for step in steps:
                    raw = step(raw)
            return raw if floor is None else np.where(y <= floor + LIMIT_TOLERANCE, 0.0, raw)

        increments = np.diff(self.values[np.argsort(self.raw)])
        is_monotone = (increments >= 0).all() or (increments <= 0).all()
        tolerance = 1e-9 * np.abs(self.raw).max()
        recovered = inverse(self.values, self.formula.log_of_zero)
        if is_monotone and np.allclose(recovered, self.raw, rtol=0, atol=tolerance):
            return inverse
        return None

    @property
    def rises(self) -> bool:
        """Whether the transform is increasing, judged by the smallest and largest raw values."""
        return bool(self.values[self.raw.argmax()] >= self.values[self.raw.argmin()])

    def limit_advice(self, key: str, raw: Array) -> str:
        """Advice for a user who seems to have given a censoring limit on the raw scale.

        `key` is "lower" or "upper", and `raw` holds the limit that was given for each row.
        """
        if not self.rises:
            key = {"lower": "upper", "upper": "lower"}[key]
        lead = f"Limits are on the scale of {self.name}"
        limit = float(self._transform(raw[:1])[0])
        varies_by_row = np.ptp(raw.clip(-1e300, 1e300)) > 0
        if varies_by_row:
            return f"{lead}, so transform them in the same way, and pass them as {key}=."
        if not np.isfinite(limit):
            return f"{lead}."
        return f"{lead}: for a limit at {self.column} = {raw[0]:g}, pass {key}={exactly(limit)}."

    def _value(self, factor: Expression, rows: Rows) -> Array:
        return np.ravel(self._evaluation(factor, rows).result())

    def _evaluation(self, factor: Expression, rows: Rows) -> Evaluation:
        """An evaluation of a factor on some rows, with the centres and scales that were fitted."""
        state = deepcopy(self.formula.response.memory.transforms)
        return Evaluation(factor, rows, self.formula.scope, state)


def _root(y: Array, power: float) -> Array:
    """Solve `y = x**power` for x. A negative y is taken as zero, unless the power is odd."""
    if power % 2 == 1:
        return np.sign(y) * np.abs(y) ** (1 / power)
    return y.clip(0) ** (1 / power)


def _undo_outermost_step(node: ast.expr, evaluation: Evaluation) -> tuple[Map, ast.expr] | None:
    """The inverse of the last step of an expression, and the node that the step was applied to.

    For `np.log(y + 1)` these are `np.exp` and `y + 1`. Returns None if the step cannot be undone.
    """
    is_callers_function = called_name(node) in evaluation.expression.context
    match node:
        case ast.Call(ast.Attribute(ast.Name("np"), name), [left, right], []) if (
            name in OPERATOR_OF_FUNCTION
        ):
            operation = ast.BinOp(left, OPERATOR_OF_FUNCTION[name], right)
            return _undo_outermost_step(operation, evaluation)
        case ast.UnaryOp(ast.USub(), inner):
            return np.negative, inner
        case ast.BinOp(inner, ast.Div(), ast.BinOp(ast.Constant(1), ast.Sub(), subtracted)):
            # The odds p / (1 - p), as in a logit, can be undone although p occurs twice.
            if ast.unparse(inner) == ast.unparse(subtracted):
                return lambda odds: 1 / (1 + 1 / odds), inner
        case ast.Call(function, [inner, *_]) if not is_callers_function:
            name = str(called_name(node))
            if name in BY_MOMENTS:
                state = evaluation.state[ast.unparse(node)]
                centre = state["center"]
                scale = 1 if state["scale"] is None else state["scale"]
                return lambda y: y * scale + (centre or 0), inner
            is_known = isinstance(function, ast.Name) or ast.unparse(function) == f"np.{name}"
            return (INVERSES[name], inner) if is_known and name in INVERSES else None

    if isinstance(node, ast.BinOp) and type(node.op) in OPERATOR_INVERSES:
        solve_for_left, solve_for_right = OPERATOR_INVERSES[type(node.op)]
        right_constant = _constant(node.right, evaluation)
        if right_constant is not None:
            return lambda y: solve_for_left(y, right_constant), node.left
        left_constant = _constant(node.left, evaluation)
        if left_constant is not None:
            return lambda y: solve_for_right(y, left_constant), node.right
    return None


def _constant(node: ast.expr, evaluation: Evaluation) -> float | None:
    """The value of a number, or of a statistic such as `y.max()` in the fit, or otherwise None."""
    is_statistic = STATISTIC in evaluation.state.get(ast.unparse(node), ())
    if is_statistic or not evaluation.expression.columns_under(node):
        with suppress(TypeError, ValueError):
            return float(evaluation.result(node))
    return None
