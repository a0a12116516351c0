"""The Python inside a formula: which names it reads, and whether it is harmless to evaluate."""

import ast
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

UFUNCS = {name for name, value in vars(np).items() if isinstance(value, np.ufunc)}
KNOWN_ATTRIBUTES = {
    "np": UFUNCS | {"clip", "e", "inf", "pi", "round", "where"},
    "contr": {"SAS", "custom", "diff", "helmert", "poly", "sum", "treatment"},
}
KNOWN_FUNCTIONS = (set(TRANSFORMS) - set(KNOWN_ATTRIBUTES)) | {"abs"}
HARMLESS = (
    *(ast.Expression, ast.Constant, ast.Name, ast.Load, ast.List, ast.Tuple, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


def factors(terms: Any) -> list[Any]:
    """Every factor of some terms, except the intercept and other literals."""
    return [f for term in terms for f in term.factors if f.eval_method.value != "literal"]


def names_in(factor: Any) -> tuple[list[str], list[str]]:
    """The values that a factor reads, and the functions that it calls."""
    if factor.eval_method.value == "lookup":
        return [factor.expr], []
    nodes, aliases = _parse(factor)
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = {call.func for call in calls}
    names = [node for node in nodes if isinstance(node, ast.Name)]
    quoted = [
        argument.value
        for call in calls
        for argument in call.args
        if getattr(call.func, "id", None) == "Q" and isinstance(argument, ast.Constant)
    ]
    values = [aliases.get(name.id, name.id) for name in names if name not in called]
    return [*map(str, quoted), *values], [name.id for name in names if name in called]


def is_harmless(factor: Any, values: set[str]) -> bool:
    """Whether a factor is only arithmetic and known transforms of the named `values`."""
    if factor.eval_method.value == "lookup":
        return True
    read, called = names_in(factor)
    return (
        set(read) <= values | set(TRANSFORMS)
        and set(called) <= KNOWN_FUNCTIONS
        and all(map(_is_known, _parse(factor)[0]))
    )


def _is_known(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        return node.attr in KNOWN_ATTRIBUTES.get(getattr(node.value, "id", ""), ())
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Name | ast.Attribute)
    return isinstance(node, HARMLESS)


def _parse(factor: Any) -> tuple[list[ast.AST], dict[str, str]]:
    """The nodes that formulaic would evaluate, and the columns behind names in backticks."""
    aliases: dict[str, str] = {}
    source = sanitize_variable_names(factor.expr, {}, aliases)
    return list(ast.walk(ast.parse(source, mode="eval"))), aliases
