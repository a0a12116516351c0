"""`QuantileWarning`, the library's one class of warning, and the functions that work on it.

A warning is a value that can be compared and stored. Code reads its fields, and never its text.
"""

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
        The quantile levels and the terms that the warning concerns. An empty tuple means all.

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
        self._finding = finding  # The notes under a table quote this one sentence.
        self._advice = advice
        # A warning may withhold results for its levels and terms. With "estimates", the fit reports
        # NaN for them. With "intervals", the estimates stand and their intervals are unbounded.
        self._withholds = withholds

    def __eq__(self, other: object) -> bool:
        return isinstance(other, QuantileWarning) and fields_of(self) == fields_of(other)

    def __hash__(self) -> int:
        return hash(tuple(fields_of(self).values()))


def stop(code: str, finding: str, advice: str = "", **subjects: Any) -> QuantileWarning:
    """A warning that some numbers are given as NaN or unbounded, or that draws cannot be used."""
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
    """A copy of the first warning that also concerns the levels and terms of the second."""
    # An empty tuple means all of them, so the union with an empty tuple is empty.
    levels = sorted({*first.levels, *second.levels}) if first.levels and second.levels else ()
    terms = (*first.terms, *second.terms) if first.terms and second.terms else ()
    return changed(first, levels=levels, terms=terms)


def concerned(warning: QuantileWarning, tau: Array, terms: Iterable[str]) -> Array:
    """Which of these quantile levels and terms a warning concerns. Shape (levels, terms)."""
    at_level = np.isin(tau, warning.levels) | (not warning.levels)
    of_term = [term in warning.terms or not warning.terms for term in terms]
    return np.outer(at_level, np.array(of_term, bool))


def about(
    candidates: Iterable[QuantileWarning], tau: Array, terms: Iterable[str]
) -> list[QuantileWarning]:
    """The warnings that concern any of these levels and terms."""
    concerns = partial(concerned, tau=tau, terms=list(terms))
    return [warning for warning in candidates if concerns(warning).any()]


def heading(warning: QuantileWarning) -> str:
    """The label that is printed before a warning's text, such as "Warning (Doubt, few-rows)"."""
    return f"Warning ({warning.grade}, {warning.code})"


def warn(to_issue: Iterable[QuantileWarning]) -> None:
    """Issue each warning, pointing at the line where the user called the library."""
    for warning in to_issue:
        # A copy is issued, because a warning that is raised as an error keeps its traceback.
        warnings.warn(changed(warning), stacklevel=caller()[1])
