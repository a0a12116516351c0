"""The table within a sheet of cells: below any titles, and above any totals and notes."""

import re
from itertools import islice
from typing import NamedTuple

import pandas as pd

from pymc_quantile.cli.readers.request import Request
from pymc_quantile.engine.tables.labels import tidy
from pymc_quantile.engine.wording import LOG, listing

HEAD = 100  # Rows in which to look for the header.
TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


class StoredNumber(str):
    """The text of a workbook's numeric cell, which has one reading whatever other cells hold."""


class Grid(NamedTuple):
    rows: dict[int, list[str]]  # By the number of the line on which each begins.
    delimiter: str | None  # None in a workbook.

    def matches(self, request: Request) -> int:
        """The most names that one of the first rows has."""
        return max(map(request.matches, islice(self.rows.values(), HEAD)), default=0)

    def header_line(self, request: Request) -> int | None:
        """The first of the lines that have the most names. None if no line has any text."""
        filled = (line for line, cells in self.rows.items() if "".join(cells).strip())
        return max(
            islice(filled, HEAD), key=lambda line: request.matches(self.rows[line]), default=None
        )


def body_of(grid: Grid, request: Request) -> pd.DataFrame:
    """Trimmed text under the header's names, indexed by line."""
    rows = {line: cells for line, cells in grid.rows.items() if "".join(cells).strip()}
    if (first := grid.header_line(request)) is None:
        raise ValueError("It is empty.")
    header = rows[first]
    rows = {line: cells for line, cells in rows.items() if line > first and cells != header}
    names = request.respelled([tidy(str(cell)) for cell in header])
    while not names[-1]:
        names.pop()

    for line in [line for line, cells in rows.items() if _is_comment(cells, len(names))]:
        _leave_out(rows, line, "a comment")
    while rows and _is_note(rows[last := next(reversed(rows))], len(names)):
        _leave_out(rows, last, "a note")
    if rows and len(names) > 1 and _is_total(rows):
        _leave_out(rows, next(reversed(rows)), "totals")
    if _have_row_names(rows, len(header)):
        LOG.warning("Each line has one cell more than the header. The first was taken as its name.")
        rows = {line: cells[1:] for line, cells in rows.items()}
    for line, cells in rows.items():
        if len(cells) < len(names) or "".join(cells[len(header) :]).strip():
            raise ValueError(
                f"Line {line} has {len(cells)} cells, but the header on line {first} has "
                f"{len(names)}: {listing(names)}. Is it cut short, or does it lack quotation marks?"
            )

    if len(header) == 1:  # An empty cell is a missing value, though it is all that its row has.
        empty = {line: [""] for line, cells in grid.rows.items() if line > first and cells == [""]}
        rows = dict(sorted((rows | empty).items()))
    table = [list(map(_trimmed, cells[: len(names)])) for cells in rows.values()]
    body = pd.DataFrame(table, list(rows), names, object)
    return body.loc[:, body.columns != ""]


def _trimmed(cell: str) -> str:
    return cell if isinstance(cell, StoredNumber) else tidy(cell)


def _have_row_names(rows: dict[int, list[str]], width: int) -> bool:
    """R's write.table begins each line with a name of its own, which has no heading."""
    longer = all(len(cells) == width + 1 for cells in rows.values())
    reaching = longer and any(cells[-1].strip() for cells in rows.values())
    return reaching and 2 < len(rows) == len({cells[0] for cells in rows.values()})


def _leave_out(rows: dict[int, list[str]], line: int, kind: str) -> None:
    LOG.warning("Line %d was left out as %s: %r.", line, kind, "".join(rows.pop(line)[:1])[:60])


def _is_comment(cells: list[str], width: int) -> bool:
    return len(cells) < width and cells[0].startswith("#")


def _is_note(cells: list[str], width: int) -> bool:
    """Words that do not reach across the table."""
    return width > 1 and not "".join(cells[1:]).strip() and bool(re.search(r"[^\W\d]{3}", cells[0]))


def _is_total(rows: dict[int, list[str]]) -> bool:
    """Whether the last row has a label such as "Total" that no other row has."""
    *others, last = rows.values()
    position, label = next((k, cell.strip()) for k, cell in enumerate(last) if cell.strip())
    return bool(TOTAL.fullmatch(label)) and not any(
        label in map(str.strip, cells[position : position + 1]) for cells in others
    )
