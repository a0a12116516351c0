"""A path as a table. A file's first bytes tell its kind, whatever its name."""

import io
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook

from pymc_quantile._cli.cells import Spelling, typed
from pymc_quantile._cli.grid import Grid, body_of
from pymc_quantile._cli.request import Request
from pymc_quantile._cli.text import text_grid
from pymc_quantile.models.alerts import listing

PARQUET, WORKBOOKS = b"PAR1", (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
READING_OPTIONS = {"encoding", "decimal", "na", "sheet", "scheduler"}
CONNECTION_SECONDS = 10


@contextmanager
def opened(path: Path, request: Request, options: Namespace) -> Iterator[Any]:
    """A pandas frame, or for a folder a Dask frame."""
    if path.is_dir():
        _allow(options, "a folder", "scheduler")
        with _folder(path, options.scheduler) as data:
            yield data
    else:
        yield _file(path, request, options)


def _file(path: Path, request: Request, options: Namespace) -> pd.DataFrame:
    content = path.read_bytes()
    try:
        if content.startswith(PARQUET):
            _allow(options, "a Parquet file")
            return pd.read_parquet(io.BytesIO(content))
        if content.startswith(WORKBOOKS):
            _allow(options, "a workbook", "decimal", "na", "sheet")
            grid = _sheet(content, request, options.sheet)
        else:
            _allow(options, "a text file", "decimal", "na", "encoding")
            grid = text_grid(content, request, options.encoding)
        body = body_of(grid, request)
        return typed(body, request, Spelling.of(body, grid.delimiter, options.decimal, options.na))
    except (CalamineError, ValueError) as error:
        raise ValueError(f"Cannot read {path}. {error}") from None


def _sheet(content: bytes, request: Request, name: str | None) -> Grid:
    """The sheet that is named, or else the only one with the columns."""
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    if name is not None and name not in book.sheet_names:
        raise ValueError(f"It has no sheet {name!r}, but {listing(book.sheet_names)}.")
    grids = {}
    for title in [name] if name else book.sheet_names:
        rows = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
        grids[title] = Grid({k: list(map(_as_text, row)) for k, row in enumerate(rows, 1)}, None)
    best = max(grid.matches(request) for grid in grids.values())
    suited = [title for title, grid in grids.items() if grid.matches(request) == best]
    if best and len(suited) > 1:
        raise ValueError(f"The sheets {listing(suited)} all have the columns. Choose by --sheet.")
    return grids[suited[0]]


def _as_text(cell: Any) -> str:
    whole = isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53
    return str(int(cell) if whole else cell)


@contextmanager
def _folder(path: Path, scheduler: str | None) -> Iterator[Any]:
    if not find_spec("dask") or (scheduler and not find_spec("distributed")):
        raise ImportError('A folder is read with Dask. Install the extra: pip install ".[dask]".')
    import dask.dataframe as dd

    data = dd.read_parquet(path.resolve(), index=False)
    if scheduler is None:
        yield data
        return
    from distributed import Client

    with Client(scheduler, timeout=CONNECTION_SECONDS):
        yield data


def _allow(options: Namespace, kind: str, *allowed: str) -> None:
    for name in sorted(READING_OPTIONS - set(allowed)):
        if getattr(options, name) is not None:
            raise ValueError(f"--{name} does not apply to {kind}.")
