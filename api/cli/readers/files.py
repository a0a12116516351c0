"""A path as a table. A file's first bytes tell its kind, whatever its name."""

import io
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api.types import infer_dtype
from python_calamine import CalamineWorkbook

from pymc_quantile.cli.readers import formats
from pymc_quantile.cli.readers.calendar import as_dates
from pymc_quantile.cli.readers.cells import Spelling, tidy_labels, typed
from pymc_quantile.cli.readers.folder import folder_table
from pymc_quantile.cli.readers.grid import Grid, StoredNumber, body_of
from pymc_quantile.cli.readers.request import Request
from pymc_quantile.cli.readers.statistical import with_value_labels
from pymc_quantile.cli.readers.text import text_grid
from pymc_quantile.engine.wording import listing

WORKBOOKS = formats.ZIP, b"\xd0\xcf\x11\xe0"
READING_OPTIONS = {"encoding", "decimal", "dates", "na", "sheet", "scheduler"}


@contextmanager
def opened(path: Path, request: Request, options: Namespace) -> Iterator[Any]:
    """A pandas frame, or for a folder a Dask frame. The path "-" is standard input."""
    piped = str(path) == "-"
    if path.is_dir() and not piped:
        allow(options, "a folder", "scheduler")
        with folder_table(path, request, options.scheduler) as data:
            yield data
        return
    content = sys.stdin.buffer.read() if piped else path.read_bytes()
    try:
        frame = _table(formats.unpacked(content), request, options)
    except ValueError as error:
        raise ValueError(f"Cannot read {'standard input' if piped else path}. {error}") from None
    yield frame


def _table(content: bytes, request: Request, options: Namespace) -> pd.DataFrame:
    if found := formats.typed_reader(content):
        kind, read = found
        allow(options, kind, "dates")
        with _damage(kind):
            frame = read(content)
        return _tidied(frame, request, options.dates)
    if content.startswith(WORKBOOKS):
        allow(options, "a workbook", "decimal", "dates", "na", "sheet")
        grid = _sheet(content, request, options.sheet)
    else:
        allow(options, "a text file", "decimal", "dates", "na", "encoding")
        grid = text_grid(content, request, options.encoding)
    body = body_of(grid, request)
    request = request.given(list(body.columns))
    spelling = Spelling.of(
        body, request, grid.delimiter, options.decimal, options.na, options.dates
    )
    return typed(body, request, spelling)


def _tidied(frame: pd.DataFrame, request: Request, date_order: str | None) -> pd.DataFrame:
    """A table that has its types, with its header and its labels as a text file's would be."""
    value_labels, stored_names = frame.attrs.pop("value_labels", {}), list(frame.columns)
    frame.columns = request.respelled([str(name) for name in stored_names])
    request = request.given(list(frame.columns))
    for k, (name, values) in enumerate(list(frame.items())):
        if name not in request.names:
            continue
        if stored_names[k] in value_labels and name != request.arguments.get("event"):
            values = with_value_labels(
                values, value_labels[stored_names[k]], name in request.numbers
            )
        if infer_dtype(values) == "time" and name not in request.undated | request.text:
            values = values.map(str, na_action="ignore")
        values = tidy_labels(values)
        if infer_dtype(values) == "string" and name not in request.undated | request.text:
            by_line = values.set_axis(range(1, len(values) + 1))
            if (moments := as_dates(by_line.dropna(), date_order)) is not None:
                values = moments.reindex(by_line.index).set_axis(values.index)
        frame.isetitem(k, values.array)
    return frame


def _sheet(content: bytes, request: Request, name: str | None) -> Grid:
    """The sheet that is named, or else the only one with the columns."""
    with _damage("a workbook"):
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    if name is not None and name not in book.sheet_names:
        raise ValueError(f"It has no sheet {name!r}, but {listing(book.sheet_names)}.")
    grids = {}
    for title in [name] if name else book.sheet_names:
        with _damage("a workbook"):
            rows = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
        grids[title] = Grid({k: list(map(_as_text, row)) for k, row in enumerate(rows, 1)}, None)
    if not grids:
        raise ValueError("It has no sheets.")
    best = max(grid.matches(request) for grid in grids.values())
    suited = [title for title, grid in grids.items() if grid.matches(request) == best]
    if best and len(suited) > 1:
        raise ValueError(f"The sheets {listing(suited)} all have the columns. Choose by --sheet.")
    return grids[suited[0]]


def _as_text(cell: Any) -> str:
    if isinstance(cell, bool) or not isinstance(cell, int | float):
        return str(cell)
    return StoredNumber(int(cell) if cell % 1 == 0 and abs(cell) < 2**53 else cell)


@contextmanager
def _damage(kind: str) -> Iterator[None]:
    """Each library has its own errors for a broken file."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(f"It begins like {kind}, but is not a sound one: {error}") from None


def allow(options: Namespace, kind: str, *allowed: str) -> None:
    for name in sorted(READING_OPTIONS - set(allowed)):
        if getattr(options, name) is not None:
            raise ValueError(f"--{name} does not apply to {kind}.")
