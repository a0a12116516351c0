"""Columns of text as numbers, dates, booleans or labels. Any doubt is an error."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.cli.readers.calendar import as_dates
from pymc_quantile.cli.readers.grid import StoredNumber
from pymc_quantile.cli.readers.request import Request
from pymc_quantile.engine.tables.dates import could_be_dates
from pymc_quantile.engine.tables.labels import (
    EXACT,
    WHOLE_TEXT,
    look_alikes,
    number,
    tidy,
    units_of,
)
from pymc_quantile.engine.wording import LOG, listing

MISSING = {
    *("na", "n/a", "n.a.", "n.a", "nan", "<na>", "null", "\\n", ".", "..", "-", "--", "?"),
    *("\N{EN DASH}", "\N{EM DASH}", "#n/a", "#na", "#null!", "#div/0!", "#value!", "#num!"),
}
NO_NUMBER = {"none", "nil", "missing", "unknown"}  # Among labels, these can be categories.
SPACERS = "[ '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\u2019]"
CURRENCY = r"^([-+]?)[$€£¥]\s*|\s*[$€£¥]$"
WITNESS_ROWS = 2000


class Spelling(NamedTuple):
    """How a file writes its numbers and dates, and the lack of one."""

    marks: str  # The decimal marks that a column may use.
    usual: str | None  # The one to take where both would do, if anything tells.
    missing: set[str] | None  # The user's own spellings.
    date_order: str | None

    @classmethod
    def of(
        cls,
        body: pd.DataFrame,
        request: Request,
        delimiter: str | None,
        decimal: str | None,
        na: Sequence[str] | None,
        date_order: str | None,
    ) -> Spelling:
        missing = None if na is None else {text.casefold() for text in na}
        if decimal:
            return cls(decimal, decimal, missing, date_order)
        # Semicolons go with decimal commas, so there 1.234 may be a thousand, and any column may
        # tell. Elsewhere a column that is not read has no say.
        if delimiter != ";":
            body = body.loc[:, body.columns.isin(request.names - request.text - request.labels)]
        texts = {cell for cell in body[:WITNESS_ROWS].to_numpy().ravel() if not _is_stored(cell)}
        cells = pd.Series(list(texts), dtype=object)
        point, comma = (_numbers(cells, mark).notna() for mark in ".,")
        shown = "." * bool((point & ~comma).any()) + "," * bool((comma & ~point).any())
        if len(shown) == 1:
            return cls(".,", shown, missing, date_order)
        unclear = delimiter == ";" or any("," in cell for cell in cells[point])
        return cls(".,", None if unclear else ".", missing, date_order)


def typed(body: pd.DataFrame, request: Request, spelling: Spelling) -> pd.DataFrame:
    """The columns that are asked for. The others stay text, so nothing in them can raise."""
    frame = body.copy()
    for k, (name, cells) in enumerate(body.items()):
        if name in request.names:
            frame.isetitem(k, _column(cells, request, spelling))
        elif could_be_dates((known := cells.mask(cells.isin(["", "NA"]))).to_numpy()):
            frame.isetitem(k, known)  # A fit may take its times from them, despite some gaps.
    return frame.reset_index(drop=True)


def tidy_labels(values: pd.Series) -> pd.Series:
    """Text or categories, with one spelling for all that look the same."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        labels = tidy_labels(pd.Series(values.cat.categories))
        merged, distinct = pd.factorize(labels)
        codes = np.append(merged, -1)[values.cat.codes]
        found = pd.Categorical.from_codes(codes, distinct, values.cat.ordered)
        return pd.Series(found, values.index, name=values.name)
    if pd.api.types.infer_dtype(values) != "string":
        return values
    changed = {label: tidy(label) for label in values.dropna().unique() if label != tidy(label)}
    return values.replace(changed) if changed else values


def _column(cells: pd.Series, request: Request, spelling: Spelling) -> pd.Series:
    name, folded = cells.name, cells.str.casefold()
    spellings = MISSING if spelling.missing is None else spelling.missing
    present = (cells != "") & ~folded.isin(spellings)
    if name not in request.text:
        if present.any() and folded[present].isin({"true", "false"}).all():
            return (folded == "true").astype("boolean").where(present)
        given = cells[present & ~folded.isin(NO_NUMBER if spelling.missing is None else ())]
        stored = given.map(_is_stored).astype(bool)
        numbers = _best_reading(given[~stored], spelling).reindex(given.index)
        numbers[stored] = given[stored].astype(float)
        wrong = numbers.isna()
        if name in request.labels:
            wrong |= len(set(units_of(given.unique()))) > 1
        elif name in request.numbers or wrong.mean() <= 0.5:
            _require_one_unit(given)
        may_be_dates = wrong.any() and name not in request.undated
        if may_be_dates and (moments := as_dates(given, spelling.date_order)) is not None:
            return moments.reindex(cells.index)
        if (
            not wrong.any()
            and (numbers.abs() >= EXACT).any()
            and all(map(WHOLE_TEXT.fullmatch, given))
        ):
            return pd.Series([*map(number, given)], given.index, object).reindex(cells.index)
        if name in request.labels:
            if not wrong.any() and numbers.nunique() == cells[present].nunique():
                return _as_labels(numbers).reindex(cells.index)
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
    return _one_spelling(cells.map(str).where(present))


def _require_one_unit(cells: pd.Series) -> None:
    """Raise if the numbers of a column are in several currencies or units."""
    text = cells.astype("string[pyarrow]")
    marked = cells[text.str.contains(r"[^-+0-9.,eE ]").to_numpy(bool)].drop_duplicates()
    first_lines: dict[str, Any] = {}
    for line, cell in marked.items():
        for unit in units_of([cell.replace("\N{MINUS SIGN}", "-")]):
            first_lines.setdefault(unit, line)
    if len(first_lines) > 1:
        places = [f"{unit!r} on line {line}" for unit, line in first_lines.items()]
        raise ValueError(
            f"The column {cells.name!r} has numbers in several currencies or units, such as "
            f"{' and '.join(places[:3])}. Convert them all to one, and write them as plain "
            f"numbers. For categories, write C({cells.name})."
        )


def _one_spelling(labels: pd.Series) -> pd.Series:
    """Among whole numbers, 2003.0 is 2003."""
    distinct = labels.dropna().unique()
    if not (all(map(WHOLE_TEXT.fullmatch, distinct)) and (alike := look_alikes(distinct))):
        return labels
    LOG.warning("In %r, labels such as %s were taken as one.", labels.name, listing(alike[:2]))
    return labels.str.partition(".")[0]


def _is_stored(cell: str) -> bool:
    return isinstance(cell, StoredNumber)


def _as_labels(numbers: pd.Series) -> pd.Series:
    """Whole numbers as integers, so that a category is 2 and not 2.0."""
    whole = (numbers.abs() < EXACT).all() and (numbers % 1 == 0).all()
    return numbers.astype("Int64") if whole else numbers


def _best_reading(cells: pd.Series, spelling: Spelling) -> pd.Series:
    """The numbers under the decimal mark that explains most cells; NaN for the others."""
    marked = spelling.usual != "." or any("," in cell for cell in cells)
    readings = {mark: _numbers(cells, mark) for mark in (spelling.marks if marked else ".")}
    most = max(numbers.count() for numbers in readings.values())
    first, *rival = (numbers for numbers in readings.values() if numbers.count() == most)
    if not rival or first.equals(rival[0]) or most < len(cells):
        return first
    if spelling.usual:
        if spelling.usual == ",":
            LOG.warning("In %r, a comma was taken as the decimal mark; see --decimal.", cells.name)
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
