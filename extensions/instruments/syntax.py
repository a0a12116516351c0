"""Instruments in a formula, `[d ~ z]`, and the spellings that other programs have for them.

These functions read the right side of a masked formula, in which each factor is a placeholder.
"""

import re
from collections.abc import Callable

BRACKET = re.compile(r"\[([^\[\]~|]*)~([^\[\]~|]*)\]")
NOTHING = "no_factor"  # Stands in a bracket's place, to mark the terms that it makes.
OTHERS = [  # Each finds the exogenous terms, the endogenous ones and the instruments.
    re.compile(r"([^|~]*)\|(?:[^|~]*\|)?\s*\(?([^|~]*)~([^|~]*?)\)?\s*"),  # fixest
    re.compile(r"([^|~]*?)\+?\s*\(([^|~()]*)~([^|~()]*)\)\s*"),
    re.compile(r"([^|~()]*)\|([^|~()]*)\|([^|~()]*)"),  # ivreg, in three parts
]


def pairs(right: str) -> list[tuple[str, str]]:
    """The endogenous terms and the instruments of each bracket."""
    found = BRACKET.findall(right)
    for side in (side.split() for pair in found for side in pair):
        if not side or "." in side or {"0", "1"} & set(side):
            raise SyntaxError(
                "A bracket has endogenous terms, then ~, and then their instruments, as in "
                "[d ~ z]. The intercept and any dot belong outside it."
            )
    return found


def with_endogenous(right: str) -> str:
    return BRACKET.sub(r"(\1)", right)


def with_instruments(right: str) -> str:
    return BRACKET.sub(r"(\2)", right)


def without(right: str) -> str:
    return BRACKET.sub(NOTHING, right)


def require_our_spelling(left: str, right: str, revealed: Callable[[str], str]) -> None:
    rest = without(right)
    if match := next(filter(None, (pattern.fullmatch(rest) for pattern in OTHERS)), None):
        ours = advice(*(revealed(part).strip() for part in (left, *match.groups())))
        raise SyntaxError(f'{ours} Groups are absorbed after one bar: "y ~ x | firm + year".')
    if "~" in rest:
        raise SyntaxError(
            'It must have one response, "~" and then terms, as in "y ~ x". Instruments go in a '
            'bracket, as in "y ~ x + [d ~ z]".'
        )


def advice(response: str, exogenous: str, endogenous: str, instruments: str) -> str:
    terms = f"{exogenous} + " * bool(exogenous) + f"[{endogenous} ~ {instruments}]"
    return f"For instruments, write {f'{response} ~ {terms}'!r}, and use Score."
