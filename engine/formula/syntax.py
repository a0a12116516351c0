"""The text of a formula as its terms, vetted before anything is expanded or run.

formulaic runs parts of a formula while it parses, so it is shown a masked copy, in which each
factor is a bare placeholder.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from formulaic.errors import FormulaicError

from pymc_quantile.engine.formula import formulaic_internals
from pymc_quantile.engine.formula.expression import Expression
from pymc_quantile.engine.formula.formulaic_internals import Symbol, Word
from pymc_quantile.engine.formula.operators import Suspect, Vetting, require_one_response
from pymc_quantile.engine.formula.term_kinds import Vocabulary
from pymc_quantile.engine.limits import MAX_COLUMNS

OPERATOR = re.compile(r"[-+*/:^~|]+")
BRACKET_OR_NUMBER = re.compile(r"[()\[\].]|[0-9]+\.?[0-9]*|\.[0-9]+")
PLACEHOLDER = re.compile(r"factor_\d+_")
# Among masked words: a number that is neither the 0 or 1 of an intercept nor a power.
NUMBER_AS_TERM = re.compile(r"(?<!\*\* )(?<!\^ )(?<![\w.])(?![01](?![\d.]))\.?\d")
SHAPE = 'It must have one response, "~" and then terms, as in "y ~ x".'

Term = tuple[Expression | str, ...]  # A product of factors. A number is its text, "1" an intercept.


class Parsed(NamedTuple):
    """What the text of a formula says. A `Notation` supplies any instruments or groupings."""

    response: Term
    terms: tuple[Term, ...]
    instruments: tuple[Term, ...] = ()  # With the exogenous terms, if there are any instruments.
    groupings: tuple[Any, ...] = ()
    suspects: tuple[Suspect, ...] = ()


def parse(
    text: str,
    header: Sequence[str],
    namespace: Mapping[str, Any],
    vocabulary: Vocabulary,
    saved: bool,
) -> Parsed:
    """Parse a formula for a table with this header. Any fault in it gives a `ValueError`.

    A `saved` fit must open even if its response is one that is now refused.
    """
    parser = Parser(header, namespace, vocabulary)
    try:
        return parser.parse(text, saved)
    except (FormulaicError, SyntaxError, UnicodeError) as error:
        reason = parser.revealed(str(getattr(error, "msg", None) or error).split("\n")[0])
        if any(name.isdigit() for name in header):
            reason += " A column named by a number goes in backticks, as in `2`."
    except (RecursionError, MemoryError):
        reason = "It is nested too deeply."
    raise ValueError(f"Cannot use the formula {_short(text)}. {reason}")


def expressions(terms: Iterable[Term]) -> list[Expression]:
    """The distinct factors of some terms, without their numbers."""
    factors = (factor for term in terms for factor in term if isinstance(factor, Expression))
    return list({factor.text: factor for factor in factors}.values())


def term_name(term: Term) -> str:
    return ":".join(factor if isinstance(factor, str) else factor.text for factor in term)


class Parser:
    """Parses one formula. A `Notation` uses `terms` and `revealed` to read its own part."""

    def __init__(
        self, header: Sequence[str], namespace: Mapping[str, Any], vocabulary: Vocabulary
    ) -> None:
        self.header = dict.fromkeys(header)
        self.namespace = namespace
        self.vocabulary = vocabulary
        self.left = ""  # The masked response.
        self._placeholders: dict[str, str] = {}  # By the text of the factor.
        self._factors: dict[str, Expression] = {}  # By placeholder.
        self._dot: list[str] = []  # The placeholders that a dot stands for.
        self._suspects: list[Suspect] = []

    def parse(self, text: str, saved: bool) -> Parsed:
        """Set each notation aside, read the ordinary terms, and then read the notations."""
        self.left, right = self._masked_sides(text)
        for notation in self.vocabulary.notations:
            notation.check_spelling(right, self)

        set_aside = []
        reserved = [self.left]
        for notation in self.vocabulary.notations:
            set_aside.append((notation, right))
            right, own_part = notation.split(right)
            reserved.append(own_part)
        if "." in right.split():
            self._dot = self._columns_outside(" ".join(reserved))

        parsed = self._ordinary_terms(right, text, saved)
        for notation, with_notation in set_aside:
            parsed = notation.read(with_notation, self, parsed)
        _require_lone_smooths(parsed, self.vocabulary)
        return parsed._replace(suspects=tuple(dict.fromkeys(self._suspects)))

    def terms(self, right: str, note_suspects: bool = True) -> tuple[Term, ...]:
        """The terms of a masked right side. Operators that look like arithmetic are suspects."""
        suspects = self._vetted(self._symbols(right)[1])
        if note_suspects:
            self._suspects += suspects
        return self._expanded(right)[1]

    def revealed(self, masked: str) -> str:
        """A masked text with each factor as the user wrote it."""
        return PLACEHOLDER.sub(lambda match: self._factors[match[0]].text, masked)

    def _masked_sides(self, text: str) -> tuple[str, str]:
        words = _with_whole_chains(formulaic_internals.words(text))
        if len(words) > 4 * MAX_COLUMNS:
            raise SyntaxError(f"It is too long for the limit of {MAX_COLUMNS:,} terms.")
        left, _, right = " ".join(map(self._masked, words)).partition("~")
        if not (left and right) or "|" in left or left.count("[") > left.count("]"):
            raise SyntaxError(SHAPE)
        return left, right

    def _ordinary_terms(self, right: str, text: str, saved: bool) -> Parsed:
        if "|" in right or "~" in right:
            raise SyntaxError(SHAPE)
        of_response, of_terms = self._symbols(right)
        if saved:
            self._suspects += self._vetted(of_response)
        else:
            require_one_response(of_response, written=text.split("~")[0].strip())
        self._suspects += self._vetted(of_terms)

        responses, terms = self._expanded(right)
        if not terms:
            raise SyntaxError("It has no terms.")
        (response,) = responses
        return Parsed(response, terms)

    def _symbols(self, right: str) -> tuple[list[Symbol], list[Symbol]]:
        sides = formulaic_internals.postfix_sides(f"{self.left}~{right}")
        if sides is None:
            raise SyntaxError(SHAPE)
        return sides

    def _vetted(self, symbols: list[Symbol]) -> list[Suspect]:
        """Raise if one side's operators cannot stand, and otherwise return its suspects."""
        vetting = Vetting(self._dot, self.revealed)
        vetting.terms(symbols)
        return vetting.suspects

    def _expanded(self, right: str) -> list[tuple[Term, ...]]:
        """The terms of the response and of a right side whose operators have been vetted."""
        masked = f"{self.left}~{right}"
        try:
            sides = formulaic_internals.expanded_sides(masked, self._dot)
        except FormulaicError:
            if NUMBER_AS_TERM.search(masked):
                raise SyntaxError(
                    "A number is no term. Arithmetic goes inside I(), as in I(x / 100)."
                ) from None
            raise
        return [tuple(map(self._unmasked, side)) for side in sides]

    def _masked(self, word: Word) -> str:
        if word.kind == "name":
            return self._hide(Expression.of_column(word.text))
        if word.kind == "python":
            factor = Expression.parse(word.text, self.header, self.namespace, self.vocabulary)
            return self._hide(factor)
        if word == Word("in", "operator"):
            return "%in%"
        if OPERATOR.fullmatch(word.text) or BRACKET_OR_NUMBER.fullmatch(word.text):
            return word.text
        raise SyntaxError(
            f"{word.text!r} has no meaning among terms. A calculation goes inside I(), as in "
            "I(x > 0), and a column's name in backticks, as in `net income`."
        )

    def _unmasked(self, term: tuple[str, ...]) -> Term:
        return tuple(self._factors.get(name, name) for name in term)

    def _columns_outside(self, masked: str) -> list[str]:
        """A placeholder for each column of the table that a masked text does not read."""
        read = {name for key in PLACEHOLDER.findall(masked) for name in self._factors[key].sources}
        return [self._hide(Expression.of_column(name)) for name in self.header if name not in read]

    def _hide(self, factor: Expression) -> str:
        placeholder = self._placeholders.setdefault(factor.text, f"factor_{len(self._factors)}_")
        self._factors.setdefault(placeholder, factor)
        return placeholder


def _require_lone_smooths(parsed: Parsed, vocabulary: Vocabulary) -> None:
    """Raise if a smooth is anywhere but in a term of its own among the predictors."""
    elsewhere = [parsed.response]
    elsewhere += [term for grouping in parsed.groupings for term in grouping.side.terms]
    elsewhere += [term for term in parsed.instruments if term not in parsed.terms]
    for term in (*parsed.terms, *elsewhere):
        for factor in expressions([term]):
            for name, kind in vocabulary.smooths.items():
                calls = sum(len(part.calls({name})) for part in (factor, *factor.lags.values()))
                is_alone = factor.smooth_kind is kind and len(term) == 1 and term not in elsewhere
                if calls > int(is_alone):
                    raise SyntaxError(
                        "A smooth is a term of its own among the predictors, unlike "
                        f"{term_name(term)}. {kind.interaction_advice}"
                    )


def _with_whole_chains(words: Iterable[Word]) -> list[Word]:
    """formulaic ends a token at a closing bracket, and so splits `y.groupby(g).shift()`."""
    whole: list[Word] = []
    for word in words:
        if whole and whole[-1].kind == "python" and re.match(r"\.[^\W\d]", word.text):
            whole[-1] = Word(whole[-1].text + word.text, "python")
        else:
            whole.append(word)
    return whole


def _short(text: str) -> str:
    return repr(text if len(text) <= 200 else f"{text[:200]}...")
