"""Columns of text as numbers, booleans or labels. What could be read two ways is an error."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from pymc_quantile._cli.request import Request
from pymc_quantile.models.alerts import LOG, listing

MISSING = {
    *("na", "n/a", "n.a.", "n.a", "nan", "<na>", "null", "\\n", ".", "..", "-", "--", "?"),
    *("\N{EN DASH}", "\N{EM DASH}", "#n/a", "#na", "#null!", "#div/0!", "#value!", "#num!"),
}
NO_NUMBER = {"none", "nil", "missing", "unknown"}  # Among labels, these can be categories.
SPACERS = "[ '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\u2019]"
CURRENCY = r"^([-+]?)[$€£¥]\s*|\s*[$€£¥]$"
WITNESS_ROWS = 2000


class Spelling(NamedTuple):
    """How a file writes its numbers, and the lack of one."""

    marks: str  # The decimal marks that a column may use.
    usual: str | None  # The one to take where both would do, if anything tells.
    missing: set[str] | None  # The user's own spellings.

    @classmethod
    def of(
        cls,
        body: pd.DataFrame,
        delimiter: str | None,
        decimal: str | None,
        na: Sequence[str] | None,
    ) -> Spelling:
        missing = None if na is None else {text.casefold() for text in na}
        if decimal:
            return cls(decimal, decimal, missing)
        cells = pd.Series(body[:WITNESS_ROWS].to_numpy().ravel(), dtype=object).drop_duplicates()
        point, comma = (_numbers(cells, mark).notna() for mark in ".,")
        shown = "." * bool((point & ~comma).any()) + "," * bool((comma & ~point).any())
        if len(shown) == 1:
            return cls(".,", shown, missing)
        # Semicolons go with decimal commas, so 1.234 may be a thousand there.
        commas = cells[point].str.contains(",").any()
        return cls(".,", None if delimiter == ";" or commas else ".", missing)


def typed(body: pd.DataFrame, request: Request, spelling: Spelling) -> pd.DataFrame:
    """The columns that are asked for. The others stay text, so nothing in them can raise."""
    frame = body.copy()
    for k, (name, cells) in enumerate(body.items()):
        if request.everything or name in request.names:
            frame.isetitem(k, _column(cells, request, spelling))
    return frame.reset_index(drop=True)


def _column(cells: pd.Series, request: Request, spelling: Spelling) -> pd.Series:
    name, folded = cells.name, cells.str.casefold()
    spellings = MISSING if spelling.missing is None else spelling.missing
    present = (cells != "") & ~folded.isin(spellings)
    if name not in request.text:
        if present.any() and folded[present].isin({"true", "false"}).all():
            return (folded == "true").astype("boolean").where(present)
        given = cells[present & ~folded.isin(NO_NUMBER if spelling.missing is None else ())]
        numbers = _best_reading(given, spelling)
        wrong = numbers.isna()
        if name in request.labels:
            if not wrong.any() and numbers.nunique() == cells[present].nunique():
                return numbers.convert_dtypes().reindex(cells.index)
        elif not wrong.any() and (len(given) or not present.any()):
            return numbers.reindex(cells.index)
        elif wrong.mean() <= 0.5:
            raise ValueError(
                f"The column {name!r} holds numbers, but line {wrong.idxmax()} has "
                f"{given[wrong].iloc[0][:40]!r}. Mend it, or pass it to --na if it means a missing "
                f"value. For categories, write C({name})."
            )
    if spelling.missing is None and len(words := cells[~present & (cells != "")].unique()):
        LOG.warning("In %r, %s was read as missing; --na changes that.", name, listing(words))
    return cells.where(present)


def _best_reading(cells: pd.Series, spelling: Spelling) -> pd.Series:
    """The numbers under the decimal mark that explains most cells; NaN for the others."""
    marked = spelling.usual != "." or cells.str.contains(",", regex=False).any()
    readings = {mark: _numbers(cells, mark) for mark in (spelling.marks if marked else ".")}
    most = max(numbers.count() for numbers in readings.values())
    first, *rival = (numbers for numbers in readings.values() if numbers.count() == most)
    if not rival or first.equals(rival[0]) or most < len(cells):
        return first
    if spelling.usual:
        return readings[spelling.usual]
    line = (first != rival[0]).idxmax()
    raise ValueError(
        f"In the column {cells.name!r}, {cells[line]!r} on line {line} could be "
        f'{first[line]:.12g} or {rival[0][line]:.12g}. Pass --decimal "." or --decimal ",".'
    )


def _numbers(cells: pd.Series, mark: str) -> pd.Series:
    """NaN where a cell is no number with this decimal mark."""
    point, group = (rf"[{m}]" for m in (mark, ".,".replace(mark, "")))
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(({group}|{SPACERS})[0-9]{{3}})+"
    number = rf"[-+]?((({whole})({point}[0-9]*)?|{point}[0-9]+)([eE][-+]?[0-9]+)?|[iI]nf(inity)?)"
    text = cells.astype("string[pyarrow]").str.replace("\N{MINUS SIGN}", "-")
    text = text.str.replace(CURRENCY, r"\1", regex=True)
    text = text.where(text.str.fullmatch(number), "nan")
    text = text.str.replace(f"{group}|{SPACERS}", "", regex=True).str.replace(",", ".")
    return pd.Series(text.to_numpy(object).astype(float), cells.index)
