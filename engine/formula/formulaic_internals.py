"""Wraps the formulaic library's parser, and every private or undocumented name of it that we use.

The rest of the library sees only the plain values that these functions return. Each function has a
test in `tests/engine/formula/test_formulaic_internals.py`, which fails if formulaic changes.

As in formulaic, a term is a product of "factors", and a factor is one expression of any type, such
as `np.log(x)` in `np.log(x):g`.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import formulaic
import pandas as pd
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Factor, Term


class Word(NamedTuple):
    """One token of a formula."""

    text: str
    kind: str  # "name", "python", "operator", "value" or "context", which is a bracket


class Symbol(NamedTuple):
    """An operator or an operand in postfix order, where each operator follows its operands."""

    text: str
    # The number of operands that an operator takes, which is zero for ".". It is None for a factor
    # or a number.
    operands: int | None = None


class ModelMatrix(NamedTuple):
    """The columns that formulaic laid out for some terms."""

    columns: pd.DataFrame
    names: tuple[str, ...]  # A repeated name is here twice, although `columns` has it once.
    categories: dict[str, list[Any]]  # The categories of each categorical factor.


def words(text: str) -> list[Word]:
    """The tokens of a formula. Nothing in it is run."""
    return [Word(token.token, getattr(token.kind, "value", "")) for token in tokenize(text)]


def postfix_sides(text: str) -> tuple[list[Symbol], list[Symbol]] | None:
    """The symbols on each side of `~` in postfix order, or None unless there are two sides."""
    tree = DefaultFormulaParser().get_ast(text)
    if not hasattr(tree, "operator") or tree.operator.symbol != "~" or len(tree.args) != 2:
        return None
    return _postfix(tree.args[0]), _postfix(tree.args[1])


def expanded_sides(text: str, dot: Sequence[str]) -> list[list[tuple[str, ...]]]:
    """Expand the operators on each side of `~` into terms, each a tuple of its factors' names.

    A "." in the formula stands for the names in `dot`.
    """
    formula = formulaic.Formula(text, _context={"__formulaic_variables_available__": dot})
    return [
        [tuple(factor.expr for factor in term.factors) for term in side]
        for side in (formula.lhs, formula.rhs)
    ]


def model_matrix(
    terms: Sequence[Sequence[str]],
    values: Mapping[str, Any],
    categories: Mapping[str, list[Any]],
    count: int,
    spanned: Sequence[Sequence[str]] = (),
) -> ModelMatrix:
    """Build the columns, including dummies and interactions, for some terms in `count` rows.

    Each factor is a key of `values`, or else the text of a number, so formulaic runs no code. A
    factor's categories are taken from `categories` if they are there, and are otherwise learned.
    Terms that are `spanned` already get no columns, but the others are coded as if they had them.
    """

    def factor(name: str) -> Factor:
        return Factor(name, eval_method="lookup" if name in values else "literal")

    spec = formulaic.ModelSpec(
        formulaic.SimpleFormula([Term(map(factor, term)) for term in (*terms, *spanned)]),
        na_action="ignore",
        encoder_state={
            name: (Factor.Kind.CATEGORICAL, {"categories": known})
            for name, known in categories.items()
        },
    )
    matrix = spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(count)), context=values)
    learned = {
        name: list(state["categories"])
        for name, (_, state) in matrix.model_spec.encoder_state.items()
        if "categories" in state
    }
    columns = unwrapped(matrix)
    names = tuple(matrix.model_spec.column_names)
    if not spanned:
        return ModelMatrix(columns, names, learned)
    positions = matrix.model_spec.term_indices
    left_out = {k for term in spanned for k in positions[Term(map(factor, term))]}
    kept = tuple(name for k, name in enumerate(names) if k not in left_out)
    return ModelMatrix(columns[list(dict.fromkeys(kept))], kept, learned)


def is_wrapped(values: Any) -> bool:
    """Whether these values come from a transform, such as `C` or `bs`, that attaches metadata."""
    return isinstance(values, formulaic.FactorValues)


def unwrapped(values: Any) -> Any:
    """The values inside formulaic's wrapper, or the values themselves if they have none."""
    return getattr(values, "__wrapped__", values)


def is_marked_categorical(values: Any) -> bool:
    """Whether these are wrapped values that stand for categories, as those of `C` do."""
    return is_wrapped(values) and values.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL


def is_stateful(function: Any) -> bool:
    """Whether a transform keeps what it learns in a dictionary, which it takes as `_state`."""
    return bool(getattr(function, "__is_stateful_transform__", False))


def _postfix(tree: Any) -> list[Symbol]:
    """The symbols of a syntax tree in postfix order.

    A sum of many terms is a deep tree, so it is walked with a stack and not by recursion.
    """
    symbols = []
    waiting = [tree]
    while waiting:
        node = waiting.pop()
        if hasattr(node, "operator"):
            symbols.append(Symbol(node.operator.symbol, len(node.args)))
            waiting += node.args
        else:
            symbols.append(Symbol(node.token))
    return symbols[::-1]
