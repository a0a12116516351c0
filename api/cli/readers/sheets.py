"""Finding the table in a sheet of cells: below any titles, and above any totals and notes.

A sheet is the cells of a text file, or of one tab of a workbook. Its header is recognised by the
names of the columns that the command needs.
"""

import io
import re
from itertools import islice
from typing import Any, NamedTuple

import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook

from pymc_quantile.cli.readers.request import ColumnRequest
from pymc_quantile.engine.tables.labels import MAX_EXACT_INTEGER, tidy
from pymc_quantile.engine.wording import LOG, listing

HEADER_SEARCH_ROWS = 100
TOTAL_LABEL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
THREE_LETTERS = re.compile(r"[^\W\d]{3}")

CellsByLine = dict[int, list[str]]  # Each row's cells, by the number of the line where it begins.


class StoredNumber(str):
    """The text of a workbook's numeric cell, whose decimal mark is always a point."""


class Sheet(NamedTuple):
    """All the cells of a text file or of a workbook's tab, as text."""

    rows: CellsByLine
    delimiter: str | None  # It is None in a workbook.

    def header_line(self, request: ColumnRequest) -> int | None:
        """The first of the lines that have the most requested names, or None if all are blank."""
        filled_lines = (line for line, cells in self.rows.items() if not _is_blank(cells))
        return max(
            islice(filled_lines, HEADER_SEARCH_ROWS),
            key=lambda line: request.count_among(self.rows[line]),
            default=None,
        )

    def count_requested(self, request: ColumnRequest) -> int:
        """How many of the requested columns the sheet's header has."""
        line = self.header_line(request)
        return 0 if line is None else request.count_among(self.rows[line])


def workbook_sheet(content: bytes, request: ColumnRequest, title: str | None) -> Sheet:
    """Read the workbook's tab with this title, or else the one with the most requested columns."""
    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        titles = workbook.sheet_names
        if title is None:
            return _choose_sheet({name: _read_tab(workbook, name) for name in titles}, request)
        if title not in titles:
            raise ValueError(f"It has no sheet {title!r}, but {listing(titles)}.")
        return _read_tab(workbook, title)
    except (CalamineError, OSError) as error:
        raise ValueError(
            f"It begins like a workbook, but is not a sound one: {error}. If it is a ZIP archive, "
            "its name must end in .zip."
        ) from None


def _read_tab(workbook: CalamineWorkbook, title: str) -> Sheet:
    values = workbook.get_sheet_by_name(title).to_python(skip_empty_area=False)
    rows = {line: list(map(_cell_text, row)) for line, row in enumerate(values, start=1)}
    return Sheet(rows, delimiter=None)


def _choose_sheet(sheets: dict[str, Sheet], request: ColumnRequest) -> Sheet:
    if not sheets:
        raise ValueError("It has no sheets.")
    counts = {name: sheet.count_requested(request) for name, sheet in sheets.items()}
    most = max(counts.values())
    candidates = [name for name, count in counts.items() if count == most]
    if most and len(candidates) > 1:
        raise ValueError(
            f"The sheets {listing(candidates)} all have the columns. Choose by --sheet."
        )
    return sheets[candidates[0]]


def find_table(sheet: Sheet, request: ColumnRequest) -> pd.DataFrame:
    """Return the data rows of a sheet as trimmed text, with line numbers as the index."""
    header_line = sheet.header_line(request)
    if header_line is None:
        raise ValueError("It is empty.")
    header = sheet.rows[header_line]
    names = request.respell([tidy(str(cell)) for cell in header])
    while not names[-1]:
        names.pop()

    below_header = {line: cells for line, cells in sheet.rows.items() if line > header_line}
    rows = {
        line: cells
        for line, cells in below_header.items()
        if not _is_blank(cells) and cells != header
    }
    _drop_annotations(rows, width=len(names))
    if _begin_with_row_names(rows, width=len(header)):
        LOG.warning("Each line has one cell more than the header. The first was taken as its name.")
        rows = {line: cells[1:] for line, cells in rows.items()}

    for line, cells in rows.items():
        if len(cells) < len(names) or not _is_blank(cells[len(header) :]):
            raise ValueError(
                f"Line {line} has {len(cells)} cells, but the header on line {header_line} has "
                f"{len(names)}: {listing(names)}. Is it cut short, does it lack quotation marks, "
                "or does the file need another --delimiter?"
            )

    if len(header) == 1:  # With one column, a row of one empty cell is a missing value.
        missing = {line: cells for line, cells in below_header.items() if cells == [""]}
        rows = dict(sorted((rows | missing).items()))
    trimmed = [list(map(_trim, cells[: len(names)])) for cells in rows.values()]
    table = pd.DataFrame(trimmed, index=list(rows), columns=names, dtype=object)
    return table.loc[:, table.columns != ""]


def _drop_annotations(rows: CellsByLine, width: int) -> None:
    """Remove comments, and any notes and totals at the end, with a notice for each."""

    def drop(line: int, description: str) -> None:
        first_cell = rows.pop(line)[0]
        LOG.warning("Line %d was left out as %s: %r.", line, description, first_cell[:60])

    def last_line() -> int:
        return next(reversed(rows))

    for line, cells in list(rows.items()):
        if len(cells) < width and cells[0].startswith("#"):
            drop(line, "a comment")
    if width == 1:  # A note or a total would look just like a value.
        return
    while rows and _is_note(rows[last_line()]):
        drop(last_line(), "a note")
    if rows and _end_with_totals(rows):
        drop(last_line(), "totals")


def _is_note(cells: list[str]) -> bool:
    """Whether a row has words in its first cell, and nothing in the others."""
    return _is_blank(cells[1:]) and bool(THREE_LETTERS.search(cells[0]))


def _end_with_totals(rows: CellsByLine) -> bool:
    """Whether the last row begins with a label such as "Total" that no other row has there."""
    *other_rows, last_row = rows.values()
    column = next(position for position, cell in enumerate(last_row) if cell.strip())
    label = last_row[column].strip()
    if not TOTAL_LABEL.fullmatch(label):
        return False
    return all(cells[column].strip() != label for cells in other_rows if column < len(cells))


def _begin_with_row_names(rows: CellsByLine, width: int) -> bool:
    """Whether each row begins with a unique name that has no heading, as in R's write.table."""
    return (
        len(rows) > 2
        and all(len(cells) == width + 1 for cells in rows.values())
        and any(cells[-1].strip() for cells in rows.values())
        and len({cells[0] for cells in rows.values()}) == len(rows)
    )


def _cell_text(value: Any) -> str:
    """The text of a workbook's cell. A whole number has no decimals, since it may be a label."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    is_whole = value % 1 == 0 and abs(value) < MAX_EXACT_INTEGER
    return StoredNumber(int(value) if is_whole else value)


def _trim(cell: str) -> str:
    return cell if isinstance(cell, StoredNumber) else tidy(cell)


def _is_blank(cells: list[str]) -> bool:
    return not "".join(cells).strip()
