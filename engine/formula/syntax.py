"""The text of a formula as its terms, vetted before anything is expanded or run.

formulaic runs parts of a formula while it parses, so it is shown a copy in which each factor is a
bare placeholder.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Token

from pymc_quantile.engine.formula.expression import Expression
from pymc_quantile.engine.formula.operators import Suspect, Vetting
from pymc_quantile.engine.limits import MAX_COLUMNS

OPERATOR = re.compile(r"[-+*/:^~|]+")
PLACEHOLDER = re.compile(r"factor_\d+_")

Term = tuple[Expression | str, ...]  # A product of factors. A number is its text, "1" an intercept.


class Parsed(NamedTuple):
    response: Term
    terms: tuple[Term, ...]
    suspects: tuple[Suspect, ...]


def parse(text: str, header: Sequence[str], namespace: Mapping[str, Any], saved: bool) -> Parsed:
    """For a table with this header. Whatever is wrong with the text gives a `ValueError`.

    A `saved` fit must open even if its response is one that is now refused.
    """
    factors = _Factors(header, namespace)
    try:
        return _parsed(text, factors, saved)
    except (FormulaicError, SyntaxError, UnicodeError) as error:
        reason = factors.revealed(str(getattr(error, "msg", None) or error).split("\n")[0])
        if "scal" in reason:  # formulaic's word for a number among the terms.
            reason = "A number is no term. Arithmetic goes inside I(), as in I(x / 100)."
        if any(name.isdigit() for name in header):
            reason += " A column named by a number goes in backticks, as in `2`."
    except (RecursionError, MemoryError):
        reason = "It is nested too deeply."
    raise ValueError(f"Cannot use the formula {_short(text)}. {reason}")


def expressions(terms: Iterable[Term]) -> list[Expression]:
    """The distinct factors of some terms, without their numbers."""
    found = (factor for term in terms for factor in term if isinstance(factor, Expression))
    return list({factor.text: factor for factor in found}.values())


def term_name(term: Term) -> str:
    return ":".join(factor if isinstance(factor, str) else factor.text for factor in term)


def _parsed(text: str, factors: _Factors, saved: bool) -> Parsed:
    tokens = _with_whole_chains(tokenize(text))
    if len(tokens) > 4 * MAX_COLUMNS:
        raise SyntaxError(f"It is too long for the limit of {MAX_COLUMNS:,} terms.")
    masked = " ".join(map(factors.masked, tokens))
    if masked.count("~") != 1 or masked.startswith("~") or "|" in masked:
        hint = ' For groups, as in "(1 | g)", use cluster= or ald_potential.' * ("|" in masked)
        raise SyntaxError(f'It must have one response, "~" and then terms, as in "y ~ x".{hint}')
    left, right = masked.split("~")
    others = factors.other_columns(left) if "." in right.split() else []

    tree = DefaultFormulaParser().get_ast(masked)
    if getattr(getattr(tree, "operator", None), "symbol", None) != "~" or len(tree.args) != 2:
        raise SyntaxError('It must have one response, "~" and then terms, as in "y ~ x".')
    vetting = Vetting(others, factors.revealed)
    if saved:
        vetting.terms(tree.args[0])
    else:
        vetting.response(tree.args[0], written=text.split("~")[0].strip())
    vetting.terms(tree.args[1])

    both = formulaic.Formula(masked, _context={"__formulaic_variables_available__": others})
    if not len(both.rhs):
        raise SyntaxError("It has no terms.")
    (response,), terms = (tuple(map(factors.term, side)) for side in (both.lhs, both.rhs))
    return Parsed(response, terms, tuple(dict.fromkeys(vetting.suspects)))


def _with_whole_chains(tokens: Iterable[Token]) -> list[Token]:
    """formulaic ends a token at a closing bracket, and so splits `y.groupby(g).shift()`."""
    whole: list[Token] = []
    for token in tokens:
        if whole and whole[-1].kind is Token.Kind.PYTHON and re.match(r"\.[^\W\d]", token.token):
            whole[-1].token += token.token
        else:
            whole.append(token)
    return whole


class _Factors:
    """The factors met so far, each behind its placeholder."""

    def __init__(self, header: Sequence[str], namespace: Mapping[str, Any]) -> None:
        self.header, self.namespace = dict.fromkeys(header), namespace
        self.placeholders: dict[str, str] = {}  # By the factor's text.
        self.hidden: dict[str, Expression] = {}

    def masked(self, token: Token) -> str:
        word = token.token
        if token.kind is Token.Kind.NAME:
            return self._hide(Expression.of_column(word))
        if token.kind is Token.Kind.PYTHON:
            return self._hide(Expression.parse(word, self.header, self.namespace))
        if token.kind is Token.Kind.OPERATOR and word == "in":
            return "%in%"
        if OPERATOR.fullmatch(word) or re.fullmatch(r"[()\[\].]|[0-9]+\.?[0-9]*|\.[0-9]+", word):
            return word
        raise SyntaxError(
            f"{word!r} has no meaning among terms. A calculation goes inside I(), as in "
            "I(x > 0), and a column's name in backticks, as in `net income`."
        )

    def other_columns(self, response: str) -> list[str]:
        """What a dot stands for: each column that the masked `response` does not read."""
        read = {name for key in PLACEHOLDER.findall(response) for name in self.hidden[key].sources}
        return [self._hide(Expression.of_column(name)) for name in self.header if name not in read]

    def term(self, masked: Any) -> Term:
        return tuple(self.hidden.get(factor.expr, factor.expr) for factor in masked.factors)

    def revealed(self, masked: str) -> str:
        return PLACEHOLDER.sub(lambda match: self.hidden[match[0]].text, masked)

    def _hide(self, factor: Expression) -> str:
        placeholder = self.placeholders.setdefault(factor.text, f"factor_{len(self.hidden)}_")
        self.hidden.setdefault(placeholder, factor)
        return placeholder


def _short(text: str) -> str:
    return repr(text if len(text) <= 200 else f"{text[:200]}...")
