"""Instruments in a formula, `[d ~ z]`, and the spellings that other programs have for them."""

import re
from collections.abc import Sequence
from itertools import chain, product

from pymc_quantile.engine.formula.syntax import SHAPE, Parsed, Parser, Term, expressions, term_name
from pymc_quantile.engine.formula.term_kinds import Notation

BRACKET = re.compile(r"\[([^\[\]~|]*)~([^\[\]~|]*)\]")
ENDOGENOUS = r"(\1)"  # Replaces a bracket by its left half.
INSTRUMENTS = r"(\2)"  # Replaces a bracket by its right half.
MARKER = "no_factor"  # Replaces a bracket, to mark the terms that the bracket makes.
# Each pattern finds the exogenous terms, the endogenous ones and the instruments.
OTHER_SPELLINGS = [
    re.compile(r"([^|~]*)\|(?:[^|~]*\|)?\s*\(?([^|~]*)~([^|~]*?)\)?\s*"),  # fixest
    re.compile(r"([^|~]*?)\+?\s*\(([^|~()]*)~([^|~()]*)\)\s*"),
    re.compile(r"([^|~()]*)\|([^|~()]*)\|([^|~()]*)"),  # ivreg, in three parts
]


class InstrumentTerm(Notation):
    """In `y ~ x + [d ~ z]` the predictors are x and d, and the instruments are x and z."""

    def check_spelling(self, right: str, parser: Parser) -> None:
        outside = BRACKET.sub(MARKER, right)
        for pattern in OTHER_SPELLINGS:
            if match := pattern.fullmatch(outside):
                parts = (parser.revealed(part).strip() for part in (parser.left, *match.groups()))
                raise SyntaxError(
                    f'{advice(*parts)} Groups are absorbed after one bar: "y ~ x | firm + year".'
                )
        if "~" in outside:
            raise SyntaxError(f'{SHAPE} Instruments go in a bracket, as in "y ~ x + [d ~ z]".')

    def split(self, right: str) -> tuple[str, str]:
        halves = list(chain(*BRACKET.findall(right)))
        for words in map(str.split, halves):
            if not words or {".", "0", "1"} & set(words):
                raise SyntaxError(
                    "A bracket has endogenous terms, then ~, and then their instruments, as in "
                    "[d ~ z]. The intercept and any dot belong outside it."
                )
        return BRACKET.sub(ENDOGENOUS, right), " ".join(halves)

    def read(self, right: str, parser: Parser, parsed: Parsed) -> Parsed:
        if not (brackets := BRACKET.findall(right)):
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
    terms = f"{exogenous} + " * bool(exogenous) + f"[{endogenous} ~ {instruments}]"
    return f"For instruments, write {f'{response} ~ {terms}'!r}, and use Score."


def _require_exogenous(outside: Sequence[Term], endogenous: Sequence[Term]) -> None:
    """A term outside the brackets is its own instrument, so it may not hold an endogenous one."""

    def columns(term: Term) -> set[str]:
        return {name for factor in expressions([term]) for name in factor.columns.values()}

    for term, other in product(endogenous, outside):
        if columns(term) and columns(term) <= columns(other) and MARKER not in other:
            raise SyntaxError(
                f"It instruments {term_name(term)}, so {term_name(other)} is endogenous too, and "
                "cannot stand outside the bracket. For an interaction, write [d + d:x ~ z + z:x]."
            )
