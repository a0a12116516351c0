"""When a coefficient is the log of a ratio, so that exponentiating it means something.

A quantile of log y is the log of that quantile of y. So after a logged response, exp(beta) is the
factor by which a term multiplies the quantile. The *log unit* of a response is how far the natural
log moves when the response rises by one: 1 for `np.log(y)`, 2.30 for `np.log10(y)`, and 0.01 for
`I(100 * np.log(y))`. A coefficient's ratio is exp(beta * log unit).
"""

from __future__ import annotations

import ast
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.formula.expression import STRING_OR_BACKTICKS, called_name

LOG_UNITS = {"log": 1.0, "log1p": 1.0, "log2": float(np.log(2)), "log10": float(np.log(10))}
# These steps take differences or other periods' values, and so keep the units of their argument.
KEEPING_UNITS = {"I", "center", "lag", "diff", "shift", "groupby"}
MAX_LOG = 50  # Nothing that is measured has a natural log this large.


class Logarithm(NamedTuple):
    """How a response is a logarithm."""

    unit: float
    # Whether the formula shows the log. If not, the response is a column that is taken to hold one.
    is_shown: bool

    @classmethod
    def of(cls, response: str, values: Array | None = None) -> Logarithm:
        """Read a response's text, and raise if it is not a log, or if its `values` cannot be."""
        try:
            code = STRING_OR_BACKTICKS.sub(lambda match: match[1] or "column", response)
            logarithm = _read(ast.parse(code, mode="eval").body)
        except SyntaxError:  # The text is the name of a column, such as "log wage".
            logarithm = ASSUMED
        if logarithm == ASSUMED and values is not None and not _could_be_logs(values):
            logarithm = None
        if logarithm is None:
            raise ValueError(
                f"Exponentiated coefficients are ratios only if the response is a log, which "
                f"{response} is not. Fit np.log(y) ~ ..., or leave out exponentiate=True."
            )
        return logarithm


ASSUMED = Logarithm(1.0, is_shown=False)


def _read(node: ast.expr) -> Logarithm | None:
    """The logarithm that an expression is, or None if it is something else."""
    name = called_name(node)
    match node:
        case ast.Name() | ast.Attribute() | ast.Call(ast.Name("Q")):
            return ASSUMED
        case ast.Call() if name in LOG_UNITS:
            return Logarithm(LOG_UNITS[name], is_shown=True)
        case ast.Call(ast.Attribute(inner)) | ast.Call(ast.Name(), [inner, *_]) if (
            name in KEEPING_UNITS
        ):
            return _read(inner)
        case ast.BinOp(inner, ast.Add() | ast.Sub(), ast.Constant()):
            return _read(inner)
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            first = _read(left)
            second = _read(right)
            return first if first and second and first.unit == second.unit else None
        case ast.BinOp(ast.Constant(int(factor) | float(factor)), ast.Mult(), inner) | ast.BinOp(
            inner, ast.Mult(), ast.Constant(int(factor) | float(factor))
        ):
            scaled = _read(inner)
            if scaled and scaled.is_shown and factor > 0:
                return scaled._replace(unit=scaled.unit / factor)
    return None


def _could_be_logs(values: Array) -> bool:
    """Whether some responses could be natural logs, as counts and large amounts cannot."""
    return bool(np.abs(values).max() < MAX_LOG and (values != values.round()).any())
