"""The Python inside a formula, as a syntax tree that knows its columns. Nothing here runs it."""

from __future__ import annotations

import ast
import builtins
import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from pymc_quantile.engine.formula.term_kinds import SmoothKind, Vocabulary
from pymc_quantile.engine.formula.transforms import FUNCTIONS, MODULE_ATTRIBUTES, overrides

QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
PLAIN = ast.Name, ast.Load, ast.keyword, ast.Constant


class Expression(NamedTuple):
    """One factor of a term. In its tree a column is a `Name`, spelled as the user wrote it.

    A lag is a column too. It is computed from the whole table, before any row is dropped.
    """

    text: str
    tree: ast.expr
    columns: dict[str, str]  # By their spelling.
    lags: dict[str, Expression]  # By the name of the column that each makes.
    context: dict[str, Any]  # The caller's functions and constants that it names.
    unit: tuple[ast.expr, ...] = ()  # Of a lag that was given one, and names none.
    smooth_kind: SmoothKind | None = None  # If the whole factor is a call such as `s(x)`.

    @classmethod
    def of_column(cls, name: str) -> Expression:
        return cls(name, ast.Name("column", ast.Load()), {"column": name}, {}, {})

    @classmethod
    def parse(
        cls,
        code: str,
        header: Collection[str],
        namespace: Mapping[str, Any],
        vocabulary: Vocabulary,
    ) -> Expression:
        tree = _syntax_tree(code)
        factor = _Resolver(tree, header, namespace, vocabulary, finds_lags=True).expression()
        match factor.tree:
            case ast.Call(ast.Name(name)) if name not in factor.context:
                return factor._replace(smooth_kind=vocabulary.smooths.get(name))
        return factor

    @property
    def sources(self) -> list[str]:
        """The columns of the table that it reads, behind its lags too."""
        names = self.columns.values()
        behind = (self.lags[name].sources if name in self.lags else [name] for name in names)
        return [source for sources in behind for source in sources]

    @property
    def is_smooth(self) -> bool:
        return self.smooth_kind is not None

    @property
    def is_plain(self) -> bool:
        """Whether it is a column, or a smooth of columns, and so cannot depend on other rows."""
        if self.smooth_kind is None:
            return self.text in self.columns.values()
        parts = [*ast.walk(self.tree)][1:]
        names = {part.id for part in parts if isinstance(part, ast.Name)}
        is_known = names <= {*self.columns, self.smooth_kind.name}
        return is_known and all(isinstance(part, PLAIN) for part in parts)

    def keyword_columns(self, keyword: str) -> list[str]:
        """The column that its outermost call is given under this keyword, if it is a bare one."""
        given = (word.value for word in getattr(self.tree, "keywords", ()) if word.arg == keyword)
        names = (node.id for node in given if isinstance(node, ast.Name))
        return [self.columns[name] for name in names if name in self.columns]

    def columns_under(self, node: ast.AST) -> list[str]:
        names = (part.id for part in ast.walk(node) if isinstance(part, ast.Name))
        return [self.columns[name] for name in names if name in self.columns]

    def calls(self, names: Collection[str]) -> list[ast.Call]:
        """Its calls of these transforms, unless the caller has replaced them."""
        ours = set(names) - set(self.context)
        calls = (node for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        return [call for call in calls if getattr(call.func, "id", None) in ours and call.args]


def called_name(node: ast.AST) -> str | None:
    """The name of the function or method that a node calls."""
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "id", None) or getattr(node.func, "attr", None)


def _syntax_tree(code: str) -> ast.expr:
    """Names in backticks are no Python, so they are hidden from the parser and then put back."""
    hidden: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        alias = f"_in_backticks_{len(hidden)}"
        hidden[alias] = match[0]
        return f" {alias} "

    tree = ast.parse(QUOTED.sub(hide, code).strip(), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = hidden.get(node.id, node.id)
    return tree


class _Resolver(ast.NodeTransformer):
    """Decides what each name means: a column, the caller's, or one of ours."""

    def __init__(
        self,
        tree: ast.expr,
        header: Collection[str],
        namespace: Mapping[str, Any],
        vocabulary: Vocabulary,
        finds_lags: bool,
    ) -> None:
        self.header = header
        self.namespace = namespace
        self.vocabulary = vocabulary
        self.lag_kind = vocabulary.lags if finds_lags else None
        self.found = Expression(ast.unparse(tree), tree, {}, {}, {})
        # Those of a lambda or a comprehension.
        self.local = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
        names = (node for node in ast.walk(tree) if isinstance(node, ast.Name))
        self.local |= {name.id for name in names if isinstance(name.ctx, ast.Store)}

    def expression(self) -> Expression:
        return self.found._replace(tree=self.visit(self.found.tree))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(name)], []):
                return self._column(ast.unparse(node), str(name))
        if self.lag_kind and self.lag_kind.is_lag(node):
            inner = _Resolver(node, self.header, self.namespace, self.vocabulary, finds_lags=False)
            lag = inner.expression()
            self.found.lags[lag.text] = lag
            self.found.context.update(lag.context)
            return self._column(lag.text, lag.text)
        if isinstance(node.func, ast.Name):
            self._borrow(node.func.id, called=True)
        else:
            node.func = self.visit(node.func)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        dotted = ast.unparse(node)
        if dotted in self.header and dotted.split(".")[0] not in self.header:
            return self._column(dotted, dotted)  # Such as R's Sepal.Length.
        if getattr(node.value, "id", None) not in MODULE_ATTRIBUTES:
            node.value = self.visit(node.value)
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        name = node.id
        if name in self.local:
            return node
        if name.startswith("`"):
            return self._column(name, name[1:-1])
        if name in self.header:
            return self._column(name, name)
        is_function = name in FUNCTIONS or hasattr(builtins, name)
        if self._borrow(name, called=False) or is_function:
            return node
        # Python has normalised the name, as from the micro sign to mu. Or else it is a mistake.
        alike = (label for label in self.header if unicodedata.normalize("NFKC", label) == name)
        return self._column(name, next(alike, name))

    def _column(self, spelling: str, name: str) -> ast.Name:
        self.found.columns[spelling] = name
        return ast.Name(spelling, ast.Load())

    def _borrow(self, name: str, called: bool) -> bool:
        """Take the caller's value of this name, if there is one that counts."""
        if name not in self.namespace:
            return False
        if not overrides(name, self.namespace[name], called, self.vocabulary.functions):
            return False
        self.found.context[name] = self.namespace[name]
        return True
