"""The Python inside a formula: which names it reads, and whether it is harmless to evaluate."""

import ast
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import format_expr, sanitize_variable_names

UFUNCS = {name for name, value in vars(np).items() if isinstance(value, np.ufunc)}
KNOWN_ATTRIBUTES = {
    "np": UFUNCS | {"clip", "e", "inf", "pi", "round", "where"},
    "contr": {"SAS", "custom", "diff", "helmert", "poly", "sum", "treatment"},
}
KNOWN_FUNCTIONS = (set(TRANSFORMS) - set(KNOWN_ATTRIBUTES)) | {"abs"}
HARMLESS = (
    *(ast.Expression, ast.Name, ast.Load, ast.List, ast.Tuple, ast.keyword),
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


class Call(NamedTuple):
    """One use of a transform in a formula."""

    node: ast.Call
    aliases: dict[str, str]

    @property
    def name(self) -> str:
        return getattr(self.node.func, "id", "")

    @property
    def expression(self) -> str:
        """The key under which formulaic keeps the call's state."""
        return format_expr(self.node)

    def argument(self, scope: Mapping[str, Any]) -> Any:
        """The value of its first argument, which must not itself learn from the data."""
        inner = {
            getattr(n.func, "id", "")
            for n in ast.walk(self.node.args[0])
            if isinstance(n, ast.Call)
        }
        if any(
            getattr(TRANSFORMS.get(n), "__is_stateful_transform__", False) for n in inner - {"Q"}
        ):
            raise ValueError(
                f"{self.expression} nests transforms that learn from the data, which one pass "
                "over a Dask frame cannot agree. Compute the inner one as a column."
            )
        return self._value(self.node.args[0], scope)

    def options(self, scope: Mapping[str, Any]) -> tuple[list[Any], dict[str, Any]]:
        """The values of its other arguments."""
        keywords = {str(k.arg): self._value(k.value, scope) for k in self.node.keywords}
        return [self._value(node, scope) for node in self.node.args[1:]], keywords

    def _value(self, node: ast.expr, scope: Mapping[str, Any]) -> Any:
        quoted = {alias: scope[name] for alias, name in self.aliases.items() if name in scope}
        return eval(ast.unparse(node), {**TRANSFORMS, "Q": scope.__getitem__, **scope, **quoted})


def calls_of(names: set[str], terms: Iterable[Any]) -> list[Call]:
    """The distinct calls of these transforms."""
    parsed = (_parse(f) for f in factors(terms) if f.eval_method.value == "python")
    calls = (
        Call(n, aliases) for nodes, aliases in parsed for n in nodes if isinstance(n, ast.Call)
    )
    return list({call.expression: call for call in calls if call.name in names}.values())


def _is_known(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        return node.attr in KNOWN_ATTRIBUTES.get(getattr(node.value, "id", ""), ())
    if isinstance(node, ast.Constant):  # formulaic pastes a call's text between double quotes.
        return not set(repr(node.value)) & {'"', "\\"}
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Name | ast.Attribute)
    return isinstance(node, HARMLESS)


def _parse(factor: Any) -> tuple[list[ast.AST], dict[str, str]]:
    """The nodes that formulaic would evaluate, and the columns behind names in backticks."""
    aliases: dict[str, str] = {}
    source = sanitize_variable_names(factor.expr, {}, aliases)
    return list(ast.walk(ast.parse(source, mode="eval"))), aliases
