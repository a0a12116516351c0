"""Opening a path as a table: unpacking it, and handing it to the reader for its format.

A file's suffix says whether it is compressed. Its first bytes say which format it has, so that
standard input can have any format too.
"""

import bz2
import gzip
import io
import json
import lzma
import re
import sys
import zipfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import pandas as pd
import pyarrow

from pymc_quantile.cli.readers.columns import FileConventions, convert_columns, tidy_typed_table
from pymc_quantile.cli.readers.folder import open_folder
from pymc_quantile.cli.readers.request import ColumnRequest
from pymc_quantile.cli.readers.sheets import find_table, workbook_sheet
from pymc_quantile.cli.readers.statistical import read_statistical
from pymc_quantile.cli.readers.text import require_decoded, text_sheet
from pymc_quantile.engine.limits import MAX_UNPACKED_BYTES
from pymc_quantile.engine.tables.table import as_frame, with_every_digit

READING_FLAGS = {"encoding", "delimiter", "decimal", "dates", "na", "sheet", "scheduler"}
# An .xlsx or .ods workbook is a ZIP archive, and an .xls workbook is an OLE container.
WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
CHUNK_BYTES = 2**24


@contextmanager
def open_table(path: Path, request: ColumnRequest, options: Namespace) -> Iterator[Any]:
    """Yield a file as a pandas frame, or a folder as a Dask frame. The path "-" is standard input.

    This is a context manager because a folder may need a connection to a Dask cluster.
    """
    is_piped = str(path) == "-"
    if path.is_dir() and not is_piped:
        refuse_reading_flags(options, "a folder", allowed={"scheduler"})
        with open_folder(path, request, options.scheduler) as data:
            yield data
        return

    content = sys.stdin.buffer.read() if is_piped else path.read_bytes()
    try:
        if decompress := DECOMPRESSORS.get(path.suffix.lower()):
            content = _unpack(content, decompress)
        frame = read_table(content, request, options)
    except ValueError as error:
        source = "standard input" if is_piped else path
        raise ValueError(f"Cannot read {source}. {error}") from None
    yield frame


def read_table(content: bytes, request: ColumnRequest, options: Namespace) -> pd.DataFrame:
    """Read the bytes of an uncompressed file, and give the requested columns their types."""
    for typed_format in TYPED_FORMATS:
        if re.match(typed_format.signature, content):
            refuse_reading_flags(options, typed_format.name, allowed={"dates"})
            with _reporting_damage(f"It begins like {typed_format.name}, but is not a sound one"):
                frame = typed_format.read(content)
            return tidy_typed_table(frame, request, options.dates)

    flags_for_cells = {"decimal", "dates", "na"}
    if content.startswith(WORKBOOK_SIGNATURES):
        refuse_reading_flags(options, "a workbook", allowed=flags_for_cells | {"sheet"})
        sheet = workbook_sheet(content, request, options.sheet)
    else:
        allowed = flags_for_cells | {"encoding", "delimiter"}
        refuse_reading_flags(options, "a text file", allowed=allowed)
        sheet = text_sheet(content, request, options.encoding, options.delimiter)

    cells = find_table(sheet, request)
    require_decoded(cells, request)
    request = request.for_header(list(cells.columns))
    # With a formula such as "y ~ .", only the header has shown which columns are needed.
    require_decoded(cells, request)
    notation = FileConventions.of(cells, request, sheet.delimiter, options)
    return convert_columns(cells, request, notation)


def refuse_reading_flags(options: Namespace, source: str, allowed: set[str]) -> None:
    """Raise if a flag for reading was given that means nothing for this kind of input."""
    for name in sorted(READING_FLAGS - allowed):
        if getattr(options, name) is not None:
            raise ValueError(f"--{name} does not apply to {source}.")


@contextmanager
def _reporting_damage(finding: str) -> Iterator[None]:
    """Turn whichever error a library raises for a broken file into a `ValueError`."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(f"{finding}: {error}") from None


# Compressed files


def _open_only_member(file: IO[bytes]) -> IO[bytes]:
    """Open the one file in a ZIP archive. Folders and the metadata that macOS adds do not count."""
    archive = zipfile.ZipFile(file)
    names = [name for name in archive.namelist() if not re.search("/$|^__MACOSX/", name)]
    if len(names) != 1:
        raise ValueError(f"it holds {len(names)} files, and must hold one.")
    return archive.open(names[0])


DECOMPRESSORS: dict[str, Callable[[IO[bytes]], Any]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
    ".zst": partial(pyarrow.CompressedInputStream, compression="zstd"),
    ".zip": _open_only_member,
}


def _unpack(content: bytes, decompress: Callable[[IO[bytes]], Any]) -> bytes:
    """Decompress a file in chunks, so that a huge one is refused before it fills the memory."""
    unpacked = io.BytesIO()
    with _reporting_damage("Its name says that it is compressed, but it cannot be unpacked"):
        stream = decompress(io.BytesIO(content))
        while unpacked.tell() <= MAX_UNPACKED_BYTES and (chunk := stream.read(CHUNK_BYTES)):
            unpacked.write(chunk)
    if unpacked.tell() > MAX_UNPACKED_BYTES:
        raise ValueError(
            f"It unpacks to over {MAX_UNPACKED_BYTES:,} bytes. Use a folder of Parquet files."
        )
    return unpacked.getvalue()


# Formats that store the type of each column


class TypedFormat(NamedTuple):
    """A file format whose columns have types of their own, unlike text or a workbook."""

    name: str  # As a message calls it.
    signature: bytes  # A regular expression for the first bytes of such a file.
    read: Callable[[bytes], pd.DataFrame]


def _read_parquet(content: bytes) -> pd.DataFrame:
    from pyarrow import parquet

    return as_frame(parquet.read_table(io.BytesIO(content)))


def _read_feather(content: bytes) -> pd.DataFrame:
    from pyarrow import feather

    return as_frame(feather.read_table(io.BytesIO(content)))


def _read_json_array(content: bytes) -> pd.DataFrame:
    return _frame_of_records(json.loads(content))


def _read_json_lines(content: bytes) -> pd.DataFrame:
    """Read one JSON object from each line. pandas' reader would round long ids beside a null."""
    records = []
    for number, line in enumerate(content.splitlines(), start=1):
        if not line.strip():
            continue
        try:
            records.append(json.loads(line))
        except ValueError:
            raise ValueError(f"Line {number} is no JSON record.") from None
    return _frame_of_records(records)


def _frame_of_records(records: list[Any]) -> pd.DataFrame:
    if not all(isinstance(record, dict) for record in records):
        raise ValueError("Each row must be a JSON object.")
    return with_every_digit(pd.DataFrame(records), lambda name: [row.get(name) for row in records])


TYPED_FORMATS = [
    TypedFormat("a Parquet file", rb"PAR1", _read_parquet),
    TypedFormat("a Feather file", rb"ARROW1|FEA1", _read_feather),
    TypedFormat(
        "a Stata file", rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", partial(read_statistical, "dta")
    ),
    TypedFormat("an SPSS file", rb"\$FL[23]", partial(read_statistical, "sav")),
    TypedFormat("a SAS file", rb"\x00{12}\xc2\xea\x81\x60", partial(read_statistical, "sas7bdat")),
    TypedFormat("a SAS file", rb"HEADER RECORD\*{7}LIB", partial(read_statistical, "xport")),
    TypedFormat("a JSON file", rb'(\xef\xbb\xbf)?\s*\[\s*\{\s*"', _read_json_array),
    TypedFormat("a JSON lines file", rb'(\xef\xbb\xbf)?\s*\{\s*"', _read_json_lines),
]
