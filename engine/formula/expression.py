"""One Python expression in a formula, as a syntax tree whose names have been resolved.

An expression is one factor of a term, such as `np.log(x)` in `np.log(x):g`. Each name in it is
resolved to be a column of the table, a function or constant of the caller's, or a function that
formulas know. The "caller" is the user's code that called the library, a "header" is a table's
column names, and a `Vocabulary` lists the functions and kinds of term that formulas know. Nothing
in this module runs an expression.
"""

from __future__ import annotations

import ast
import builtins
import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from pymc_quantile.engine.formula.term_kinds import SmoothKind, Vocabulary
from pymc_quantile.engine.formula.transforms import FUNCTIONS, MODULE_ATTRIBUTES, overrides

# This matches a string literal as group 1, or a name in backticks as group 2.
STRING_OR_BACKTICKS = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
# A call whose arguments are only names and constants has no other kinds of node than these.
SIMPLE_NODES = ast.Name, ast.Load, ast.keyword, ast.Constant
LOGS = {"log", "log2", "log10"}


class Expression(NamedTuple):
    """One factor of a term, such as `np.log(x)`, with the columns and functions that it uses.

    In the tree, each column is an `ast.Name` that is spelled as the user wrote it. A call such as
    `lag(y)` also counts as a column, since it is computed from the whole table before any row is
    dropped.
    """

    text: str
    tree: ast.expr
    columns: dict[str, str]  # The name of each column, by its spelling in the tree.
    lags: dict[str, Expression]  # The call behind each lag, by the name of the column it makes.
    context: dict[str, Any]  # The caller's functions and constants that it uses, by name.
    # A lag stays within one unit of a panel, such as a firm. If its call names no unit, these are
    # the columns that were chosen to identify one.
    unit: tuple[ast.expr, ...] = ()
    smooth_kind: SmoothKind | None = None  # It is set if the factor is a smooth, such as `s(x)`.

    @classmethod
    def of_column(cls, name: str) -> Expression:
        """The expression that is just one column of the table."""
        return cls(name, ast.Name("column", ast.Load()), {"column": name}, {}, {})

    @classmethod
    def parse(
        cls,
        code: str,
        header: Collection[str],
        namespace: Mapping[str, Any],
        vocabulary: Vocabulary,
    ) -> Expression:
        """Parse code, and resolve its names against a table's header and the caller's names."""
        tree = _syntax_tree(code)
        factor = _Resolver(tree, header, namespace, vocabulary, finds_lags=True).expression()
        match factor.tree:
            case ast.Call(ast.Name(name)) if name not in factor.context:
                return factor._replace(smooth_kind=vocabulary.smooths.get(name))
        return factor

    @property
    def sources(self) -> list[str]:
        """The columns of the table that the expression reads, including those behind its lags."""
        sources = []
        for name in self.columns.values():
            sources += self.lags[name].sources if name in self.lags else [name]
        return sources

    @property
    def is_smooth(self) -> bool:
        return self.smooth_kind is not None

    @property
    def is_plain(self) -> bool:
        """Whether the expression is just a column, or a smooth of untransformed columns.

        The value of such an expression in one row cannot depend on the other rows.
        """
        if self.smooth_kind is None:
            return self.text in self.columns.values()
        _call, *inner_nodes = ast.walk(self.tree)
        names = {node.id for node in inner_nodes if isinstance(node, ast.Name)}
        names_only_columns = names <= {*self.columns, self.smooth_kind.name}
        return names_only_columns and all(isinstance(node, SIMPLE_NODES) for node in inner_nodes)

    def keyword_columns(self, keyword: str) -> list[str]:
        """The column that the outermost call passes under a keyword, as `g` in `s(x, by=g)`.

        The list is empty if the keyword is absent, or if its value is not simply a column.
        """
        keywords = getattr(self.tree, "keywords", ())
        values = (argument.value for argument in keywords if argument.arg == keyword)
        names = (node.id for node in values if isinstance(node, ast.Name))
        return [self.columns[name] for name in names if name in self.columns]

    def columns_under(self, node: ast.AST) -> list[str]:
        """The columns that are read within one node of the tree."""
        names = (part.id for part in ast.walk(node) if isinstance(part, ast.Name))
        return [self.columns[name] for name in names if name in self.columns]

    def logged_column(self, node: ast.AST) -> str | None:
        """The column whose log one node of the tree is, as x is in `np.log(x)`, or else None."""
        match node:
            case ast.Call(_, [ast.Name(spelling)], []) if called_name(node) in LOGS:
                return None if called_name(node) in self.context else self.columns.get(spelling)
        return None

    def calls(self, names: Collection[str]) -> list[ast.Call]:
        """The calls of the named transforms, except those that the caller has redefined."""
        transforms = set(names) - set(self.context)
        calls = (node for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        return [
            call for call in calls if getattr(call.func, "id", None) in transforms and call.args
        ]


def called_name(node: ast.AST) -> str | None:
    """The name of the function or method that a node calls."""
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "id", None) or getattr(node.func, "attr", None)


def _syntax_tree(code: str) -> ast.expr:
    """Parse code in which a column's name may stand in backticks.

    Backticks are not valid Python, so each such name is replaced by an alias while the code is
    parsed.
    """
    hidden: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if match[1]:  # Backticks within a string literal are left alone.
            return match[1]
        alias = f"_in_backticks_{len(hidden)}"
        hidden[alias] = match[0]
        return f" {alias} "

    tree = ast.parse(STRING_OR_BACKTICKS.sub(hide, code).strip(), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = hidden.get(node.id, node.id)
    return tree


class _Resolver(ast.NodeTransformer):
    """Walks a syntax tree, and decides what each name in it means.

    A name is a column, a function or constant of the caller's, or a function that formulas know.
    The results are recorded in `resolved`.
    """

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
        self.resolved = Expression(ast.unparse(tree), tree, {}, {}, {})
        # Names that a lambda or a comprehension binds are not looked up at all.
        self.bound_names = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
        names = (node for node in ast.walk(tree) if isinstance(node, ast.Name))
        self.bound_names |= {name.id for name in names if isinstance(name.ctx, ast.Store)}

    def expression(self) -> Expression:
        """Resolve the whole tree, and return the finished expression."""
        return self.resolved._replace(tree=self.visit(self.resolved.tree))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """Turn `Q("name")` or a lag into a column, or else resolve the parts of the call."""
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(name)], []):
                return self._column(ast.unparse(node), str(name))
        if self.lag_kind and self.lag_kind.is_lag(node):
            inner = _Resolver(node, self.header, self.namespace, self.vocabulary, finds_lags=False)
            lag = inner.expression()
            self.resolved.lags[lag.text] = lag
            self.resolved.context.update(lag.context)
            return self._column(lag.text, lag.text)
        if isinstance(node.func, ast.Name):
            self._take_from_caller(node.func.id, called=True)
        else:
            node.func = self.visit(node.func)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        """Read a dotted name as a column if the table has one, such as R's `Sepal.Length`."""
        dotted = ast.unparse(node)
        if dotted in self.header and dotted.split(".")[0] not in self.header:
            return self._column(dotted, dotted)
        if getattr(node.value, "id", None) not in MODULE_ATTRIBUTES:
            node.value = self.visit(node.value)
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        """Resolve a name that is not called. A column takes precedence over other meanings."""
        name = node.id
        if name in self.bound_names:
            return node
        if name.startswith("`"):
            return self._column(name, name[1:-1])
        if name in self.header:
            return self._column(name, name)
        is_function = name in FUNCTIONS or hasattr(builtins, name)
        if self._take_from_caller(name, called=False) or is_function:
            return node
        # Python normalises names, turning the micro sign into mu, so the header is searched for the
        # original. If there is none, the missing column is reported when it is read.
        originals = (label for label in self.header if unicodedata.normalize("NFKC", label) == name)
        return self._column(name, next(originals, name))

    def _column(self, spelling: str, name: str) -> ast.Name:
        """Record that a spelling refers to a column, and return the node that stands for it."""
        self.resolved.columns[spelling] = name
        return ast.Name(spelling, ast.Load())

    def _take_from_caller(self, name: str, called: bool) -> bool:
        """Record the caller's value of a name if the formula should use it, and say if so."""
        if name not in self.namespace:
            return False
        if not overrides(name, self.namespace[name], called, self.vocabulary.functions):
            return False
        self.resolved.context[name] = self.namespace[name]
        return True
