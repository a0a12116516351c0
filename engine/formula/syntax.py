"""Parses the text of a formula into its terms, and checks it before anything is expanded or run.

The formulaic library expands operators such as `*` and `:`, but it also runs parts of a formula
while it parses. So it is shown only a "masked" copy, in which each "factor", meaning one expression
within a term, is replaced by a placeholder: `y ~ np.log(x)` becomes `factor_0_ ~ factor_1_`.

A "notation" is syntax that an extension adds and formulaic cannot read, such as `(1 | g)` for
random effects, or `[d ~ z]` for a term d with the instrument z. A "suspect" is an operation on
terms that looks like arithmetic, such as `x^2`, and that the user will be told about.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from formulaic.errors import FormulaicError

from pymc_quantile.engine.formula import formulaic_internals
from pymc_quantile.engine.formula.expression import Expression
from pymc_quantile.engine.formula.formulaic_internals import Symbol, Word
from pymc_quantile.engine.formula.operators import OperatorChecker, Suspect, require_one_response
from pymc_quantile.engine.formula.term_kinds import Vocabulary
from pymc_quantile.engine.limits import MAX_COLUMNS

OPERATOR = re.compile(r"[-+*/:^~|]+")
BRACKET_OR_NUMBER = re.compile(r"[()\[\].]|[0-9]+\.?[0-9]*|\.[0-9]+")
PLACEHOLDER = re.compile(r"factor_\d+_")
# In a masked formula, this finds a number that is neither a power nor the 0 or 1 of an intercept.
NUMBER_AS_TERM = re.compile(r"(?<!\*\* )(?<!\^ )(?<![\w.])(?![01](?![\d.]))\.?\d")
# This is the message for a formula that does not have two sides.
TWO_SIDES_MESSAGE = 'It must have one response, "~" and then terms, as in "y ~ x".'
MAX_QUOTED_LENGTH = 200  # An error quotes at most this many characters of a formula.

# A term is a product of factors. A number is held as its text, so the intercept is ("1",).
Term = tuple[Expression | str, ...]


class Parsed(NamedTuple):
    """The parts of a parsed formula. Any instruments or groupings come from a `Notation`."""

    response: Term
    terms: tuple[Term, ...]
    instruments: tuple[Term, ...] = ()  # If there are any, they include the exogenous terms.
    groupings: tuple[Any, ...] = ()  # The terms of random and fixed effects.
    suspects: tuple[Suspect, ...] = ()
    offsets: tuple[Term, ...] = ()  # Terms such as `offset(x)`, whose coefficient is one.


def parse(
    text: str,
    header: Sequence[str],
    namespace: Mapping[str, Any],
    vocabulary: Vocabulary,
    saved: bool,
) -> Parsed:
    """Parse a formula for a table with this header. Any fault in it raises a `ValueError`.

    A `saved` fit must still open, so its response is accepted even if a new fit would refuse it.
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
    raise ValueError(f"Cannot use the formula {_quoted(text)}. {reason}")


def expressions(terms: Iterable[Term]) -> list[Expression]:
    """The distinct factors of some terms, without their numbers."""
    factors = (factor for term in terms for factor in term if isinstance(factor, Expression))
    return list({factor.text: factor for factor in factors}.values())


def term_name(term: Term) -> str:
    """A term as it is written in a formula, such as "x:g"."""
    return ":".join(factor if isinstance(factor, str) else factor.text for factor in term)


class Parser:
    """Parses one formula, and remembers which factor each placeholder stands for.

    A `Notation` calls `terms` and `revealed` to read its own part of the formula.
    """

    def __init__(
        self, header: Sequence[str], namespace: Mapping[str, Any], vocabulary: Vocabulary
    ) -> None:
        self.header = dict.fromkeys(header)
        self.namespace = namespace
        self.vocabulary = vocabulary
        self.left = ""  # The masked text of the response.
        self._placeholders: dict[str, str] = {}  # Each factor's placeholder, by the factor's text.
        self._factors: dict[str, Expression] = {}  # Each factor, by its placeholder.
        self._dot: list[str] = []  # The placeholders of the columns that "." stands for.
        self._suspects: list[Suspect] = []

    def parse(self, text: str, saved: bool) -> Parsed:
        """Set each notation aside, read the ordinary terms, and then read the notations."""
        self.left, right = self._masked_sides(text)
        for notation in self.vocabulary.notations:
            notation.check_spelling(right, self)

        set_aside = []
        excluded_from_dot = [self.left]
        for notation in self.vocabulary.notations:
            set_aside.append((notation, right))
            right, notation_part = notation.split(right)
            excluded_from_dot.append(notation_part)
        if "." in right.split():
            self._dot = self._columns_outside(" ".join(excluded_from_dot))

        parsed = self._ordinary_terms(right, text, saved)
        for notation, with_notation in set_aside:
            parsed = notation.read(with_notation, self, parsed)
        _require_lone_smooths(parsed, self.vocabulary)
        parsed = _with_offsets_apart(parsed)
        return parsed._replace(suspects=tuple(dict.fromkeys(self._suspects)))

    def terms(self, right: str, note_suspects: bool = True) -> tuple[Term, ...]:
        """Expand a masked right side into terms, and by default record its suspects."""
        suspects = self._checked_suspects(self._symbols(right)[1])
        if note_suspects:
            self._suspects += suspects
        return self._expanded(right)[1]

    def revealed(self, masked: str) -> str:
        """Undo the masking of some text, so that each factor reads as the user wrote it."""
        return PLACEHOLDER.sub(lambda match: self._factors[match[0]].text, masked)

    def _masked_sides(self, text: str) -> tuple[str, str]:
        """Mask a formula, and split it at the first `~` into its left and right sides."""
        words = _with_method_chains_joined(formulaic_internals.words(text))
        if len(words) > 4 * MAX_COLUMNS:
            raise SyntaxError(f"It is too long for the limit of {MAX_COLUMNS:,} terms.")
        left, _, right = " ".join(map(self._masked, words)).partition("~")
        if not (left and right) or "|" in left or left.count("[") > left.count("]"):
            raise SyntaxError(TWO_SIDES_MESSAGE)
        return left, right

    def _ordinary_terms(self, right: str, text: str, saved: bool) -> Parsed:
        """Read the response, and a masked right side from which the notations are removed."""
        if "|" in right or "~" in right:
            raise SyntaxError(TWO_SIDES_MESSAGE)
        response_symbols, term_symbols = self._symbols(right)
        if saved:
            self._suspects += self._checked_suspects(response_symbols)
        else:
            require_one_response(response_symbols, written=text.split("~")[0].strip())
        self._suspects += self._checked_suspects(term_symbols)

        responses, terms = self._expanded(right)
        if not terms:
            raise SyntaxError("It has no terms.")
        (response,) = responses
        return Parsed(response, terms)

    def _symbols(self, right: str) -> tuple[list[Symbol], list[Symbol]]:
        """The operators and operands of the response and of a right side, in postfix order."""
        sides = formulaic_internals.postfix_sides(f"{self.left}~{right}")
        if sides is None:
            raise SyntaxError(TWO_SIDES_MESSAGE)
        return sides

    def _checked_suspects(self, symbols: list[Symbol]) -> list[Suspect]:
        """Raise if the operators of one side are invalid, and otherwise return its suspects."""
        checker = OperatorChecker(self._dot, self.revealed)
        checker.check(symbols)
        return checker.suspects

    def _expanded(self, right: str) -> list[tuple[Term, ...]]:
        """The terms of the response, and those of a right side that has been checked."""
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
        """One token as it appears in the masked formula. Raises if it has no meaning there."""
        if word.kind == "name":
            return self._placeholder_for(Expression.of_column(word.text))
        if word.kind == "python":
            factor = Expression.parse(word.text, self.header, self.namespace, self.vocabulary)
            return self._placeholder_for(factor)
        if word == Word("in", "operator"):
            return "%in%"
        if OPERATOR.fullmatch(word.text) or BRACKET_OR_NUMBER.fullmatch(word.text):
            return word.text
        raise SyntaxError(
            f"{word.text!r} has no meaning among terms. A calculation goes inside I(), as in "
            "I(x > 0), and a column's name in backticks, as in `net income`."
        )

    def _unmasked(self, term: tuple[str, ...]) -> Term:
        """A term with each placeholder replaced by its factor."""
        return tuple(self._factors.get(name, name) for name in term)

    def _columns_outside(self, masked: str) -> list[str]:
        """A placeholder for each column of the table that a masked text does not read."""
        read = {name for key in PLACEHOLDER.findall(masked) for name in self._factors[key].sources}
        return [
            self._placeholder_for(Expression.of_column(name))
            for name in self.header
            if name not in read
        ]

    def _placeholder_for(self, factor: Expression) -> str:
        """The placeholder for a factor. Factors with the same text share one."""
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
                allowed_calls = 1 if is_alone else 0
                if calls > allowed_calls:
                    raise SyntaxError(
                        "A smooth is a term of its own among the predictors, unlike "
                        f"{term_name(term)}. {kind.interaction_advice}"
                    )


def _with_offsets_apart(parsed: Parsed) -> Parsed:
    """Move each `offset(x)` out of the terms. Raises unless it is a term of its own among them."""
    offsets = tuple(filter(_is_offset, parsed.terms))
    terms = tuple(term for term in parsed.terms if term not in offsets)
    instruments = tuple(term for term in parsed.instruments if term not in offsets)
    others = [parsed.response, *terms, *instruments]
    others += [term for grouping in parsed.groupings for term in grouping.side.terms]
    if parsed.instruments:  # An offset that is missing from these was in a bracket's left half.
        others += [term for term in offsets if term not in parsed.instruments]
    for term in others:
        if any(factor.calls({"offset"}) for factor in expressions([term])):
            raise SyntaxError(
                f"An offset is a term of its own among the predictors, unlike {term_name(term)} "
                'here. Write it as in "y ~ x + offset(np.log(z))", with any arithmetic inside.'
            )
    if not terms:
        raise SyntaxError("It has no terms but an offset, and so nothing to estimate.")
    return parsed._replace(terms=terms, instruments=instruments, offsets=offsets)


def _is_offset(term: Term) -> bool:
    """Whether a term is one call of `offset`, and not of a function of the user's by that name."""
    factor, *others = term
    return not others and isinstance(factor, Expression) and factor.tree in factor.calls({"offset"})


def _with_method_chains_joined(words: Iterable[Word]) -> list[Word]:
    """Rejoin a chain of method calls, such as `y.groupby(g).shift()`, into one token.

    formulaic ends a token at a closing bracket, and so splits such a chain.
    """
    joined: list[Word] = []
    for word in words:
        if joined and joined[-1].kind == "python" and re.match(r"\.[^\W\d]", word.text):
            joined[-1] = Word(joined[-1].text + word.text, "python")
        else:
            joined.append(word)
    return joined


def _quoted(text: str) -> str:
    """A formula in quotes for an error message, cut short if it is long."""
    if len(text) > MAX_QUOTED_LENGTH:
        text = f"{text[:MAX_QUOTED_LENGTH]}..."
    return repr(text)
