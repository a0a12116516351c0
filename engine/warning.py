"""The library's one warning. It is a value, whose text is only ever shown and never parsed."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from functools import partial
from typing import Any, Literal

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.caller import caller

Grade = Literal["Stop", "Doubt", "Note"]
Withheld = Literal["estimates", "intervals"]


class QuantileWarning(UserWarning):
    """Something to know about a result. The manual lists each by its code.

    Attributes
    ----------
    code : str
        A short, stable name, such as "few-rows".
    grade : "Stop", "Doubt" or "Note"
        A Stop says why some numbers are NaN or unbounded, or that sampling failed. A Doubt says
        that the data are too few for the intervals to be sure of their coverage. A Note says what
        the library did.
    levels : tuple of floats
    terms : tuple of str
        Those that it concerns. Each is empty if it concerns them all.

    Examples
    --------
    To make a script stop at the first one:

    >>> import warnings
    >>> warnings.simplefilter("error", pmq.QuantileWarning)
    """

    def __init__(
        self,
        finding: str = "",
        advice: str = "",
        *,
        code: str = "",
        grade: Grade = "Doubt",
        levels: Iterable[float] = (),
        terms: Iterable[str] = (),
        withholds: Withheld | None = None,
    ) -> None:
        super().__init__(f"{finding} {advice}".strip())
        self.code = code
        self.grade = grade
        self.levels = tuple(dict.fromkeys(float(level) for level in levels))
        self.terms = tuple(dict.fromkeys(str(term) for term in terms))
        self._finding = finding  # One sentence, which the notes of a table quote.
        self._advice = advice
        # What a fit must not report of these levels and terms: its estimates are then NaN, or
        # they stand and their intervals are unbounded.
        self._withholds = withholds

    def __eq__(self, other: object) -> bool:
        return isinstance(other, QuantileWarning) and fields_of(self) == fields_of(other)

    def __hash__(self) -> int:
        return hash(tuple(fields_of(self).values()))


def stop(code: str, finding: str, advice: str = "", **subjects: Any) -> QuantileWarning:
    """A warning that some numbers are withheld, or that draws cannot be used."""
    return QuantileWarning(finding, advice, code=code, grade="Stop", **subjects)


def doubt(code: str, finding: str, advice: str = "", **subjects: Any) -> QuantileWarning:
    """A warning that the data are too few for any method to be sure of its coverage."""
    return QuantileWarning(finding, advice, code=code, grade="Doubt", **subjects)


def note(code: str, finding: str, advice: str = "", **subjects: Any) -> QuantileWarning:
    """A warning that the library did something which the user may not expect."""
    return QuantileWarning(finding, advice, code=code, grade="Note", **subjects)


def fields_of(warning: QuantileWarning) -> dict[str, Any]:
    """The arguments that build this warning again."""
    return {
        "finding": warning._finding,
        "advice": warning._advice,
        "code": warning.code,
        "grade": warning.grade,
        "levels": warning.levels,
        "terms": warning.terms,
        "withholds": warning._withholds,
    }


def changed(warning: QuantileWarning, **fields: Any) -> QuantileWarning:
    """A copy of a warning, with other values in some of its fields."""
    return QuantileWarning(**fields_of(warning) | fields)


def joined(first: QuantileWarning, second: QuantileWarning) -> QuantileWarning:
    """The first warning, about the levels and terms of the second too."""
    levels = sorted({*first.levels, *second.levels}) if first.levels and second.levels else ()
    terms = (*first.terms, *second.terms) if first.terms and second.terms else ()
    return changed(first, levels=levels, terms=terms)


def concerned(warning: QuantileWarning, tau: Array, terms: Iterable[str]) -> Array:
    """Which of these levels and terms a warning concerns. Shape (L, p)."""
    at_level = np.isin(tau, warning.levels) | (not warning.levels)
    of_term = [term in warning.terms or not warning.terms for term in terms]
    return np.outer(at_level, np.array(of_term, bool))


def about(
    found: Iterable[QuantileWarning], tau: Array, terms: Iterable[str]
) -> list[QuantileWarning]:
    """The warnings that concern any of these levels and terms."""
    concerns = partial(concerned, tau=tau, terms=list(terms))
    return [warning for warning in found if concerns(warning).any()]


def heading(warning: QuantileWarning) -> str:
    """What stands before a warning's text wherever it is printed."""
    return f"Warning ({warning.grade}, {warning.code})"


def warn(found: Iterable[QuantileWarning]) -> None:
    """Issue each warning, pointing at the user's own line."""
    for warning in found:
        warnings.warn(changed(warning), stacklevel=caller()[1])  # A raised one keeps its traceback.
