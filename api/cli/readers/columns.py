"""Giving each requested column its type: numbers, dates, booleans or labels.

`convert_columns` does so for the text of a delimited file or a workbook. `tidy_typed_table` treats
the header, labels and dates of a format such as Parquet in the same way.
"""

from __future__ import annotations

from argparse import Namespace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from pymc_quantile.cli.readers.dates import parse_dates
from pymc_quantile.cli.readers.request import ColumnRequest
from pymc_quantile.cli.readers.sheets import StoredNumber
from pymc_quantile.cli.readers.statistical import apply_value_labels
from pymc_quantile.engine.tables.dates import could_be_dates
from pymc_quantile.engine.tables.labels import (
    MAX_EXACT_INTEGER,
    WHOLE_TEXT,
    look_alikes,
    number,
    tidy,
    units_of,
)
from pymc_quantile.engine.wording import LOG, listing

# These mean a missing value in any column and any letter case, unless --na replaces them.
MISSING = {
    *("na", "n/a", "n.a.", "n.a", "nan", "<na>", "null", "\\n", ".", "..", "-", "--", "?"),
    *("\N{EN DASH}", "\N{EM DASH}", "#n/a", "#na", "#null!", "#div/0!", "#value!", "#num!"),
}
# These are missing among numbers or dates, but among labels they are categories.
MISSING_UNLESS_LABELS = {"none", "nil", "missing", "unknown"}
THOUSANDS_SPACE = "[ '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\u2019]"
CURRENCY = r"^([-+]?)[$€£¥]\s*|\s*[$€£¥]$"
DECIMAL_MARK_ROWS = 2000  # The first rows of a file, in which its usual decimal mark is sought.


class FileConventions(NamedTuple):
    """How a file writes its numbers, its dates and its missing values."""

    decimal_marks: str  # The marks that a column may use: ".", "," or both.
    usual_mark: str | None  # It decides a column such as "1,234". If it is None, that is an error.
    missing: set[str] | None  # The spellings from --na, in lower case.
    date_order: str | None  # "dmy" or "mdy", from --dates.

    @classmethod
    def of(
        cls, table: pd.DataFrame, request: ColumnRequest, delimiter: str | None, options: Namespace
    ) -> FileConventions:
        """Take the notation from the user's flags, and else from the table's own numbers."""
        missing = None if options.na is None else {text.casefold() for text in options.na}
        return cls(
            decimal_marks=options.decimal or ".,",
            usual_mark=options.decimal or _usual_decimal_mark(table, request, delimiter),
            missing=missing,
            date_order=options.dates,
        )


def convert_columns(
    table: pd.DataFrame, request: ColumnRequest, notation: FileConventions
) -> pd.DataFrame:
    """Convert the requested columns of a table of text, whose index is the line numbers.

    The other columns stay text, so that nothing in them can raise an error.
    """
    converted = table.copy()
    for position, (name, cells) in enumerate(table.items()):
        if name in request.names:
            converted.isetitem(position, _convert_column(cells, request, notation))
            continue
        # A fit checks for autocorrelation along any column of dates, even one with some gaps.
        with_gaps = cells.mask(cells.isin(["", "NA"]))
        if could_be_dates(with_gaps.to_numpy()):
            converted.isetitem(position, with_gaps)
    return converted.reset_index(drop=True)


def tidy_typed_table(
    frame: pd.DataFrame, request: ColumnRequest, date_order: str | None
) -> pd.DataFrame:
    """Give a table whose columns have types the header, labels and dates that text would have."""
    value_labels = frame.attrs.pop("value_labels", {})
    stored_names = list(frame.columns)
    frame.columns = request.respell([str(name) for name in stored_names])
    request = request.for_header(list(frame.columns))

    for position, (name, values) in enumerate(list(frame.items())):
        if name not in request.names:
            continue
        values = values.set_axis(range(1, len(values) + 1))  # Messages count rows from one.
        labels = value_labels.get(stored_names[position])
        if labels and name != request.arguments.get("event"):
            values = apply_value_labels(values, labels, keep_codes=name in request.always_numbers)
        if name not in request.may_be_labels | request.always_text:
            _refuse_text_among_numbers(values)
        values = tidy_labels(values)
        if name not in request.never_dates | request.always_text:
            values = _text_as_dates(values, date_order)
        frame.isetitem(position, values.array)
    return frame


def tidy_labels(values: pd.Series) -> pd.Series:
    """Give one spelling to labels that look the same. A column of another type is unchanged."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        new_codes, categories = pd.factorize(tidy_labels(pd.Series(values.cat.categories)))
        codes = np.append(new_codes, -1)[values.cat.codes]  # The code -1 is a missing value.
        merged = pd.Categorical.from_codes(codes, categories, values.cat.ordered)
        return pd.Series(merged, values.index, name=values.name)
    if infer_dtype(values) != "string":
        return values
    respelled = {label: tidy(label) for label in values.dropna().unique() if label != tidy(label)}
    return values.replace(respelled) if respelled else values


def _text_as_dates(values: pd.Series, date_order: str | None) -> pd.Series:
    """Convert text that spells dates, or times of day, and leave any other column as it is."""
    if infer_dtype(values) == "time":
        values = values.map(str, na_action="ignore")
    if infer_dtype(values) != "string":
        return values
    dates = parse_dates(values.dropna(), date_order)
    return values if dates is None else dates.reindex(values.index)


def _refuse_text_among_numbers(values: pd.Series) -> None:
    """Raise if a column mixes numbers and text, as JSON allows, lest each number be a category."""
    if not infer_dtype(values).startswith("mixed"):
        return
    given = values.dropna()
    text = given[[isinstance(value, str) for value in given]]
    if len(text) and any(isinstance(value, Real) for value in given):
        raise ValueError(
            f"The column {values.name!r} holds numbers, but row {text.index[0]} has the text "
            f"{text.iloc[0][:40]!r}. Write a number there, or null if it is missing. For "
            f"categories, write C({values.name})."
        )


# Choosing the type of a column of text


def _convert_column(
    cells: pd.Series, request: ColumnRequest, notation: FileConventions
) -> pd.Series:
    """Convert one column of text. It holds labels if it is nothing else."""
    missing = MISSING if notation.missing is None else notation.missing
    is_present = (cells != "") & ~cells.str.casefold().isin(missing)
    if cells.name not in request.always_text:
        values = _parse_values(cells[is_present], request, notation)
        if values is not None:
            return values.reindex(cells.index)

    # Among labels, "NA" might have meant Namibia, so the user is told.
    taken_as_missing = cells[~is_present & (cells != "")].unique()
    if notation.missing is None and len(taken_as_missing):
        LOG.warning(
            "In %r, %s was read as missing; --na changes that.",
            cells.name,
            listing(taken_as_missing),
        )
    return _merge_whole_numbers(cells.map(str).where(is_present))


def _parse_values(
    present: pd.Series, request: ColumnRequest, notation: FileConventions
) -> pd.Series | None:
    """Parse the cells of a column that are not missing as booleans, dates or numbers.

    The result is None if they are labels. A column that is mostly numbers, but not wholly, raises.
    """
    name = present.name
    lowered = present.str.casefold()
    if len(present) and lowered.isin({"true", "false"}).all():
        return (lowered == "true").astype("boolean")

    cells = present[~lowered.isin(MISSING_UNLESS_LABELS)] if notation.missing is None else present
    if cells.empty and len(present):
        return None
    numbers = _parse_numbers(cells, notation)
    is_number = numbers.notna()
    is_mostly_numbers = is_number.mean() >= 0.5

    may_be_labels = name in request.may_be_labels
    if not may_be_labels and (is_mostly_numbers or name in request.always_numbers):
        _require_one_unit(cells)

    if is_number.all():
        if (numbers.abs() >= MAX_EXACT_INTEGER).any() and all(map(WHOLE_TEXT.fullmatch, cells)):
            # A float would round such long ids, so they stay Python's integers.
            return pd.Series(list(map(number, cells)), cells.index, dtype=object)
        return _numbers_as_labels(numbers, present) if may_be_labels else numbers

    if name not in request.never_dates:
        dates = parse_dates(cells, notation.date_order)
        if dates is not None:
            return dates
    if is_mostly_numbers and not may_be_labels:
        line = is_number.idxmin()
        raise ValueError(
            f"The column {name!r} holds numbers, but line {line} has {cells[line][:40]!r}. Mend "
            f"it, or pass it to --na if it means a missing value. For categories, write C({name})."
        )
    return None


def _numbers_as_labels(numbers: pd.Series, cells: pd.Series) -> pd.Series | None:
    """Return numbers as labels, so that a category is 2 and not 2.0.

    The result is None if the numbers would lose something that the text of the `cells` tells
    apart, as with "1.1" and "1.10", or with "$5" and "€6".
    """
    if numbers.nunique() != cells.nunique() or len(set(units_of(cells.unique()))) > 1:
        return None
    are_whole = (numbers.abs() < MAX_EXACT_INTEGER).all() and (numbers % 1 == 0).all()
    return numbers.astype("Int64") if are_whole else numbers


def _merge_whole_numbers(labels: pd.Series) -> pd.Series:
    """Make one label of "2003" and "2003.0", if all the labels are whole numbers."""
    distinct = labels.dropna().unique()
    if not all(map(WHOLE_TEXT.fullmatch, distinct)):
        return labels
    alike = look_alikes(distinct)
    if not alike:
        return labels
    LOG.warning("In %r, labels such as %s were taken as one.", labels.name, listing(alike[:2]))
    return labels.str.partition(".")[0]


def _require_one_unit(cells: pd.Series) -> None:
    """Raise if the numbers of a column are in several currencies or units."""
    has_symbols = cells.astype("string[pyarrow]").str.contains(r"[^-+0-9.,eE ]").to_numpy(bool)
    first_lines: dict[str, Any] = {}
    for line, cell in cells[has_symbols].drop_duplicates().items():
        for unit in units_of([cell.replace("\N{MINUS SIGN}", "-")]):
            first_lines.setdefault(unit, line)
    if len(first_lines) > 1:
        places = [f"{unit!r} on line {line}" for unit, line in first_lines.items()]
        raise ValueError(
            f"The column {cells.name!r} has numbers in several currencies or units, such as "
            f"{' and '.join(places[:3])}. Convert them all to one, and write them as plain "
            f"numbers. For categories, write C({cells.name})."
        )


# Numbers, with a decimal point or a decimal comma


def _parse_numbers(cells: pd.Series, notation: FileConventions) -> pd.Series:
    """Parse cells as numbers, with NaN for a cell that is none."""
    is_stored = cells.map(_is_stored_number).astype(bool)
    numbers = _numbers_with_best_mark(cells[~is_stored], notation).reindex(cells.index)
    numbers[is_stored] = cells[is_stored].astype(float)
    return numbers


def _numbers_with_best_mark(cells: pd.Series, notation: FileConventions) -> pd.Series:
    """Parse cells with the decimal mark under which more of them are numbers.

    If both marks read every cell but disagree, as they do on "1,234", the file's usual mark
    decides. Without one, this raises.
    """
    if len(notation.decimal_marks) == 1:
        return _numbers_with_mark(cells, notation.decimal_marks)
    with_point = _numbers_with_mark(cells, ".")
    if notation.usual_mark == "." and not any("," in cell for cell in cells):
        return with_point

    with_comma = _numbers_with_mark(cells, ",")
    if with_comma.count() > with_point.count():
        return with_comma
    both_read_every_cell = with_comma.count() == len(cells)
    if not both_read_every_cell or with_point.equals(with_comma) or notation.usual_mark == ".":
        return with_point
    if notation.usual_mark == ",":
        LOG.warning("In %r, a comma was taken as the decimal mark; see --decimal.", cells.name)
        return with_comma

    line = (with_point != with_comma).idxmax()
    raise ValueError(
        f"In the column {cells.name!r}, {cells[line]!r} on line {line} could be "
        f'{with_point[line]:.12g} or {with_comma[line]:.12g}. Pass --decimal "." or --decimal ",".'
    )


def _numbers_with_mark(cells: pd.Series, decimal_mark: str) -> pd.Series:
    """Parse cells with this decimal mark, and with the other mark or a space between thousands."""
    point = f"[{decimal_mark}]"
    thousands = f"{'[,]' if decimal_mark == '.' else '[.]'}|{THOUSANDS_SPACE}"
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(({thousands})[0-9]{{3}})+"
    mantissa = rf"({whole})({point}[0-9]*)?|{point}[0-9]+"
    pattern = rf"[-+]?(({mantissa})([eE][-+]?[0-9]+)?|[iI]nf(inity)?)"

    text = cells.astype("string[pyarrow]").str.replace("\N{MINUS SIGN}", "-")
    text = text.str.replace(CURRENCY, r"\1", regex=True)
    text = text.where(text.str.fullmatch(pattern), "nan")
    text = text.str.replace(thousands, "", regex=True).str.replace(",", ".")
    return pd.Series(text.to_numpy(object).astype(float), cells.index)


def _usual_decimal_mark(
    table: pd.DataFrame, request: ColumnRequest, delimiter: str | None
) -> str | None:
    """The decimal mark that a table's unambiguous numbers use, or None if that is unclear."""
    # Semicolons go with decimal commas, so there "1.234" may be a thousand, and every column is
    # evidence. In any other file, only the columns that may be read as numbers are.
    if delimiter != ";":
        numeric = request.names - request.always_text - request.may_be_labels
        table = table.loc[:, table.columns.isin(numeric)]
    first_cells = table[:DECIMAL_MARK_ROWS].to_numpy().ravel()
    distinct = {cell for cell in first_cells if not _is_stored_number(cell)}
    cells = pd.Series(list(distinct), dtype=object)

    reads_with_point = _numbers_with_mark(cells, ".").notna()
    reads_with_comma = _numbers_with_mark(cells, ",").notna()
    some_need_point = (reads_with_point & ~reads_with_comma).any()
    some_need_comma = (reads_with_comma & ~reads_with_point).any()
    if some_need_point != some_need_comma:
        return "." if some_need_point else ","
    if delimiter == ";" or any("," in cell for cell in cells[reads_with_point]):
        return None
    return "."


def _is_stored_number(cell: str) -> bool:
    return isinstance(cell, StoredNumber)
