"""The text of a formula as its terms, vetted before anything is expanded or run.

formulaic runs parts of a formula while it parses, so it is shown a copy in which each factor is a
bare placeholder.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, product
from typing import Any, NamedTuple

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Token

from pymc_quantile.engine.formula.expression import Expression
from pymc_quantile.engine.formula.operators import Suspect, Vetting
from pymc_quantile.engine.limits import MAX_COLUMNS, MAX_FACTORS
from pymc_quantile.extensions.instruments import syntax as brackets

OPERATOR = re.compile(r"[-+*/:^~|]+")
PLACEHOLDER = re.compile(r"factor_\d+_")
# Among masked words: a number that is neither the 0 or 1 of an intercept nor a power.
NUMBER_AS_TERM = re.compile(r"(?<!\*\* )(?<!\^ )(?<![\w.])(?![01](?![\d.]))\.?\d")
SHAPE = 'It must have one response, "~" and then terms, as in "y ~ x".'
BARS = (
    'Group effects are added to the other terms, as in "y ~ x + (1 + x | g)", or absorbed after '
    'them, as in "y ~ x | firm + year".'
)

Term = tuple[Expression | str, ...]  # A product of factors. A number is its text, "1" an intercept.


class Effects(NamedTuple):
    """What `(terms | a:b)` says, or `| a:b` if they are absorbed."""

    columns: tuple[str, ...]
    absorbed: bool
    terms: tuple[Term, ...]


class Parsed(NamedTuple):
    response: Term
    terms: tuple[Term, ...]
    effects: tuple[Effects, ...]
    suspects: tuple[Suspect, ...]
    instruments: tuple[Term, ...]  # With the exogenous terms. There are none without a bracket.


def parse(text: str, header: Sequence[str], namespace: Mapping[str, Any], saved: bool) -> Parsed:
    """For a table with this header. Whatever is wrong with the text gives a `ValueError`.

    A `saved` fit must open even if its response is one that is now refused.
    """
    factors = _Factors(header, namespace)
    try:
        return _parsed(text, factors, saved)
    except (FormulaicError, SyntaxError, UnicodeError) as error:
        reason = factors.revealed(str(getattr(error, "msg", None) or error).split("\n")[0])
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
    left, _, right = masked.partition("~")
    if not (left and right) or "|" in left or left.count("[") > left.count("]"):
        raise SyntaxError(SHAPE)
    brackets.require_our_spelling(left, right, factors.revealed)
    right, bars = _without_bars(right)
    pairs = brackets.pairs(right)
    taken = " ".join([left, *(groups for _, groups in bars), *chain(*pairs)])
    others = factors.other_columns(taken) if "." in right.split() else []

    def expanded(terms: str) -> tuple[Term, ...]:
        return tuple(map(factors.term, _expansion(f"{left}~{terms}", others).rhs))

    masked = f"{left}~{brackets.with_endogenous(right)}"
    tree = DefaultFormulaParser().get_ast(masked)
    if getattr(getattr(tree, "operator", None), "symbol", None) != "~" or len(tree.args) != 2:
        raise SyntaxError(SHAPE)
    vetting = Vetting(others, factors.revealed)
    if saved:
        vetting.terms(tree.args[0])
    else:
        vetting.response(tree.args[0], written=text.split("~")[0].strip())
    vetting.terms(tree.args[1])

    both = _expansion(masked, others)
    if not len(both.rhs):
        raise SyntaxError("It has no terms.")
    (response,), terms = (tuple(map(factors.term, side)) for side in (both.lhs, both.rhs))
    instruments: tuple[Term, ...] = ()
    if pairs:
        instrumented = f"{left}~{brackets.with_instruments(right)}"
        vetting.terms(DefaultFormulaParser().get_ast(instrumented).args[1])
        instruments = expanded(brackets.with_instruments(right))
        endogenous = expanded(f"0 + {' + '.join(terms for terms, _ in pairs)}")
        _require_exogenous(expanded(brackets.without(right)), endogenous, instruments, response)
    effects = tuple(found for bar in bars for found in _effects(*bar, factors, vetting))
    if len(effects) > MAX_FACTORS:
        raise SyntaxError(
            f"It has {len(effects)} factors of groups, past the limit of {MAX_FACTORS}."
        )
    elsewhere = [response, *(term for e in effects for term in e.terms)]
    _require_lone_smooths(terms, elsewhere + [term for term in instruments if term not in terms])
    return Parsed(response, terms, effects, tuple(dict.fromkeys(vetting.suspects)), instruments)


def _expansion(masked: str, dot: Sequence[str]) -> Any:
    """formulaic's terms for a masked text whose syntax is sound. A dot stands for `dot`."""
    try:
        return formulaic.Formula(masked, _context={"__formulaic_variables_available__": dot})
    except FormulaicError:
        if NUMBER_AS_TERM.search(masked):
            raise SyntaxError(
                "A number is no term. Arithmetic goes inside I(), as in I(x / 100)."
            ) from None
        raise


def _require_exogenous(
    outside: Sequence[Term], endogenous: Sequence[Term], instruments: Sequence[Term], response: Term
) -> None:
    """A term outside the brackets is its own instrument, so it may not hold an endogenous one."""

    def columns(term: Term) -> set[str]:
        return {name for factor in expressions([term]) for name in factor.columns.values()}

    for term, other in product(endogenous, outside):
        if columns(term) and columns(term) <= columns(other) and brackets.NOTHING not in other:
            raise SyntaxError(
                f"It instruments {term_name(term)}, so {term_name(other)} is endogenous too, and "
                "cannot stand outside the bracket. For an interaction, write [d + d:x ~ z + z:x]."
            )
    if response in instruments:
        raise SyntaxError("The response cannot be an instrument.")


def _require_lone_smooths(terms: Sequence[Term], elsewhere: Sequence[Term]) -> None:
    for term in (*terms, *elsewhere):
        for factor in expressions([term]):
            parts = (factor, *factor.lags.values())
            count = sum(len(part.calls({"s"})) for part in parts)
            if count > (factor.is_smooth and len(term) == 1 and term not in elsewhere):
                raise SyntaxError(
                    f"A smooth is a term of its own among the predictors, unlike {term_name(term)}"
                    ". For an interaction, write s(x, by=g) or s(x, z)."
                )


def _without_bars(right: str) -> tuple[str, list[tuple[str | None, str]]]:
    """The plain terms; and the two sides of each bar, with None before that of absorbed effects."""
    if "||" in right.replace(" ", ""):
        raise SyntaxError("For effects that are uncorrelated, write (1 | g) + (0 + x | g).")
    opened: list[int] = []
    for place, sign in enumerate(right):
        if sign in "()":
            opened = [*opened, place] if sign == "(" else opened[:-1]
        if sign != "|":
            continue
        if not opened:
            if "|" in (groups := right[place + 1 :]):
                raise SyntaxError(BARS)
            return right[:place] if right[:place].strip() else "1", [(None, groups)]
        before, (groups, after) = right[: opened[0]].strip(), _to_bracket(right[place + 1 :])
        if opened[1:] or "|" in groups or before[-1:] not in "+" or after.strip()[:1] not in "+-|":
            raise SyntaxError(BARS)
        plain, later = _without_bars((before.removesuffix("+") or "1") + after)
        return plain, [(right[opened[0] + 1 : place], groups), *later]
    return right, []


def _to_bracket(text: str) -> tuple[str, str]:
    """What comes before and after the bracket that closes an open one."""
    depth = 1
    for place, sign in enumerate(text):
        if not (depth := depth + (sign == "(") - (sign == ")")):
            return text[:place], text[place + 1 :]
    raise SyntaxError("A bracket is never closed.")


def _effects(terms: str | None, groups: str, factors: _Factors, vetting: Vetting) -> list[Effects]:
    """One for each factor, of which `a/b` and `a + b` have two."""

    def expanded(masked: str, vetting: Vetting) -> tuple[Term, ...]:
        if not masked.strip() or "." in masked.split():
            raise SyntaxError(BARS)
        vetting.terms(DefaultFormulaParser().get_ast(f"factor_0_ ~ {masked}").args[1])
        return tuple(map(factors.term, _expansion(masked, [])))

    own = expanded("1" if terms is None else terms, vetting)
    # fixest spells an interaction a^b. A nesting is no ratio, so its suspects are not kept.
    found = expanded(groups.replace("^", ":"), Vetting([], factors.revealed))
    if not (own and (found := tuple(term for term in found if term != ("1",)))):
        raise SyntaxError(BARS)
    return [Effects(tuple(map(_label_column, term)), terms is None, own) for term in found]


def _label_column(factor: Expression | str) -> str:
    match getattr(factor, "tree", None):
        case ast.Name(name) | ast.Call(ast.Name("C"), [ast.Name(name)], []):
            if isinstance(factor, Expression) and name in factor.columns and not factor.lags:
                return factor.columns[name]
    raise SyntaxError(
        f"After a bar come columns of group labels, and {term_name((factor,))} is not one. Compute "
        "it as a column. Instruments are written [d ~ z]."
    )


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

    def other_columns(self, taken: str) -> list[str]:
        """What a dot stands for: each column that the masked response and groups do not read."""
        read = {name for key in PLACEHOLDER.findall(taken) for name in self.hidden[key].sources}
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
