"""The response as a transform of one raw column, with the way back where that is monotone.

A fit's numbers are on the formula's scale, such as that of `np.log(y)`. Users think on the raw one.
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
BINARY: dict[str, ast.operator] = {
    **dict.fromkeys(["power", "float_power", "pow"], ast.Pow()),
    **dict.fromkeys(["divide", "true_divide"], ast.Div()),
    **{"add": ast.Add(), "subtract": ast.Sub(), "multiply": ast.Mult()},
}
# For `x op c`, and for `c op x`: x from y and c.
OPERATIONS: dict[type, tuple[Callable[[Array, float], Array], ...]] = {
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

    @property
    def name(self) -> str:
        return self.formula.response_name

    @cached_property
    def column(self) -> str | None:
        """The one column of numbers that the formula transforms, if there is such a transform."""
        name, *others = self.formula.response.columns or [self.name]
        if others or name == self.name or self.formula.kinds[name].name not in ("number", "whole"):
            return None
        return name

    @property
    def is_calculated(self) -> bool:
        return self.formula.response.columns != (self.name,)

    @cached_property
    def values(self) -> Array:
        """The sample's responses, on the formula's scale."""
        return self.formula.outcome(self.sample.select(self.formula.response.columns))

    @property
    def raw(self) -> Array:
        """The same before their transform, or as they are without one."""
        if self.column is None:
            return self.values
        return (
            self.formula.plain(self.sample.select([self.column])).columns[self.column].astype(float)
        )

    def transform(self, raw: Array) -> Array:
        """From the raw scale to the formula's. It is not finite where it is not defined."""
        if self.column is None:
            return raw
        side, rows = self.formula.response, Rows({self.column: np.ravel(raw)}, np.size(raw))
        result = np.ones(rows.size)
        with np.errstate(all="ignore"):
            for factor in side.terms[0]:
                result *= float(factor) if isinstance(factor, str) else self._value(factor, rows)
        return result.reshape(np.shape(raw))

    @cached_property
    def inverse(self) -> Map | None:
        """The way back, for the usual transforms where they are monotone on the fitted rows."""
        factor, *others = self.formula.response.terms[0]
        if self.column is None or others or isinstance(factor, str):
            return None
        evaluation = self._evaluation(factor, self.sample)
        steps, node = [], factor.tree
        while not isinstance(node, ast.Name):
            if (found := _undoing(node, evaluation)) is None:
                return None
            step, node = found
            steps.append(step)

        def inverse(y: Array) -> Array:
            with np.errstate(all="ignore"):
                for step in steps:
                    y = step(y)
            return y

        rises = np.diff(self.values[np.argsort(self.raw)])
        monotone = (rises >= 0).all() or (rises <= 0).all()
        slack = 1e-9 * np.abs(self.raw).max()
        return (
            inverse if monotone and np.allclose(inverse(self.values), self.raw, 0, slack) else None
        )

    @property
    def rises(self) -> bool:
        """Whether the transform keeps the order of values, instead of turning it."""
        return bool(self.values[self.raw.argmax()] >= self.values[self.raw.argmin()])

    def limit_advice(self, key: str, raw: Array) -> str:
        """How to give the censoring points `lower` or `upper`, which are now on the raw scale."""
        key = key if self.rises else {"lower": "upper", "upper": "lower"}[key]
        lead = f"Limits are on the scale of {self.name}"
        moved = float(self.transform(raw[:1])[0])
        if np.ptp(raw.clip(-1e300, 1e300)) > 0:
            return f"{lead}, so transform them in the same way, and pass them as {key}=."
        if not np.isfinite(moved):
            return f"{lead}."
        return f"{lead}: for a limit at {self.column} = {raw[0]:g}, pass {key}={exactly(moved)}."

    def _value(self, factor: Expression, rows: Rows) -> Array:
        return np.ravel(self._evaluation(factor, rows).result())

    def _evaluation(self, factor: Expression, rows: Rows) -> Evaluation:
        state = deepcopy(self.formula.response.memory.transforms)
        return Evaluation(factor, rows, self.formula.scope, state)


def _root(y: Array, power: float) -> Array:
    """Only an odd power can be negative."""
    return np.sign(y) * np.abs(y) ** (1 / power) if power % 2 == 1 else y.clip(0) ** (1 / power)


def _undoing(node: ast.expr, evaluation: Evaluation) -> tuple[Map, ast.expr] | None:
    """What undoes the outermost step of a transform, and the part within it."""
    match node:
        case ast.Call(ast.Attribute(ast.Name("np"), name), [left, right], []) if name in BINARY:
            return _undoing(ast.BinOp(left, BINARY[name], right), evaluation)
        case ast.UnaryOp(ast.USub(), inner):
            return np.negative, inner
        case ast.BinOp(inner, ast.Div(), ast.BinOp(ast.Constant(1), ast.Sub(), again)):
            if ast.unparse(inner) == ast.unparse(again):  # The odds, inside a logit.
                return lambda odds: 1 / (1 + 1 / odds), inner
        case ast.Call(function, [inner, *_]) if (
            called_name(node) not in evaluation.expression.context
        ):
            name = str(called_name(node))
            if name in BY_MOMENTS:
                state = evaluation.state[ast.unparse(node)]
                centre, scale = state["center"], state["scale"]
                return lambda y: y * (1 if scale is None else scale) + (centre or 0), inner
            ours = isinstance(function, ast.Name) or ast.unparse(function) == f"np.{name}"
            return (INVERSES[name], inner) if ours and name in INVERSES else None
    if isinstance(node, ast.BinOp) and type(node.op) in OPERATIONS:
        orders = (node.left, node.right), (node.right, node.left)
        for undo, (inner, other) in zip(OPERATIONS[type(node.op)], orders, strict=True):
            if (constant := _constant(other, evaluation)) is not None:
                return lambda y: undo(y, constant), inner  # noqa: B023 (the loop ends here)
    return None


def _constant(node: ast.expr, evaluation: Evaluation) -> float | None:
    """The value of a part that is the same in every row, as a number or a statistic is."""
    is_statistic = STATISTIC in evaluation.state.get(ast.unparse(node), ())
    if is_statistic or not evaluation.expression.columns_under(node):
        with suppress(TypeError, ValueError):
            return float(evaluation.result(node))
    return None
