"""Instruments in a formula, written `y ~ x + [d ~ z]`.

The left half of a bracket has the endogenous terms, and its right half has their instruments. A
term outside every bracket is exogenous, and serves as its own instrument. A formula in the spelling
of another program, such as fixest or ivreg, gets an error that shows this spelling.

The methods here receive `right`, the formula's right side. It is masked, so that each factor (a
column or a call, such as `log(x)`) is a placeholder and the words are separated by spaces.
`parser.revealed` restores the user's text.
"""

import re
from collections.abc import Sequence
from itertools import chain, product

from pymc_quantile.engine.formula.syntax import (
    TWO_SIDES_MESSAGE,
    Parsed,
    Parser,
    Term,
    expressions,
    term_name,
)
from pymc_quantile.engine.formula.term_kinds import Notation

# This matches `[d ~ z]`. Its two groups are the two halves.
BRACKET = re.compile(r"\[([^\[\]~|]*)~([^\[\]~|]*)\]")

# Each of these can be substituted for a bracket.
ENDOGENOUS = r"(\1)"  # It leaves the left half.
INSTRUMENTS = r"(\2)"  # It leaves the right half.
MARKER = "no_factor"  # It leaves a dummy factor, which marks the terms that involve a bracket.

# The groups of each pattern are the exogenous terms, the endogenous terms and the instruments.
OTHER_SPELLINGS = [
    # x | d ~ z, or x | firm | d ~ z, as in fixest
    re.compile(r"([^|~]*)\|(?:[^|~]*\|)?\s*\(?([^|~]*)~([^|~]*?)\)?\s*"),
    # x + (d ~ z), with parentheses for the bracket
    re.compile(r"([^|~]*?)\+?\s*\(([^|~()]*)~([^|~()]*)\)\s*"),
    # x | d | z, as in ivreg
    re.compile(r"([^|~()]*)\|([^|~()]*)\|([^|~()]*)"),
]


class InstrumentTerm(Notation):
    """The bracket of `y ~ x + [d ~ z]`, whose predictors are x and d, and instruments x and z."""

    def check_spelling(self, right: str, parser: Parser) -> None:
        """Raise a `SyntaxError` for another program's spelling, or for a `~` outside a bracket."""
        outside = BRACKET.sub(MARKER, right)
        for pattern in OTHER_SPELLINGS:
            if match := pattern.fullmatch(outside):
                parts = (parser.revealed(part).strip() for part in (parser.left, *match.groups()))
                raise SyntaxError(
                    f'{advice(*parts)} Fixed effects follow one bar: "y ~ x | firm + year".'
                )
        if "~" in outside:
            raise SyntaxError(
                f'{TWO_SIDES_MESSAGE} Instruments go in a bracket, as in "y ~ x + [d ~ z]".'
            )

    def split(self, right: str) -> tuple[str, str]:
        """The predictors without the brackets' instruments, and all the text inside the brackets.

        A dot in the formula leaves out the columns that the second of these names.
        """
        halves = list(chain(*BRACKET.findall(right)))
        for words in map(str.split, halves):
            if not words or {".", "0", "1"} & set(words):
                raise SyntaxError(
                    "A bracket has endogenous terms, then ~, and then their instruments, as in "
                    "[d ~ z]. The intercept and any dot belong outside it."
                )
        return BRACKET.sub(ENDOGENOUS, right), " ".join(halves)

    def read(self, right: str, parser: Parser, parsed: Parsed) -> Parsed:
        """Add the instruments to a parsed formula. They include its exogenous terms."""
        brackets = BRACKET.findall(right)
        if not brackets:
            return parsed
        instruments = parser.terms(BRACKET.sub(INSTRUMENTS, right))
        left_halves = " + ".join(half for half, _ in brackets)
        endogenous = parser.terms(f"0 + {left_halves}", note_suspects=False)
        outside = parser.terms(BRACKET.sub(MARKER, right), note_suspects=False)
        _require_exogenous(outside, endogenous)
        if parsed.response in instruments:
            raise SyntaxError("The response cannot be an instrument.")
        return parsed._replace(instruments=instruments)


def advice(response: str, exogenous: str, endogenous: str, instruments: str) -> str:
    """A sentence that shows a model with instruments in this library's spelling."""
    bracket = f"[{endogenous} ~ {instruments}]"
    terms = f"{exogenous} + {bracket}" if exogenous else bracket
    formula = f"{response} ~ {terms}"
    return f"For instruments, write {formula!r}, and use Score."


def _require_exogenous(outside: Sequence[Term], endogenous: Sequence[Term]) -> None:
    """Raise if a term outside the brackets uses all the columns of an endogenous term.

    Such a term, like `d:x` beside `[d ~ z]`, would be endogenous and yet be its own instrument.
    """

    def columns(term: Term) -> set[str]:
        return {name for factor in expressions([term]) for name in factor.columns.values()}

    for term, other in product(endogenous, outside):
        if columns(term) and columns(term) <= columns(other) and MARKER not in other:
            raise SyntaxError(
                f"It instruments {term_name(term)}, so {term_name(other)} is endogenous too, and "
                "cannot stand outside the bracket. For an interaction, write [d + d:x ~ z + z:x]."
            )
