"""Files whose columns have types of their own, and files that are compressed."""

import bz2
import gzip
import io
import json
import lzma
import re
import zipfile
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import IO, Any

import pandas as pd
import pyarrow

from pymc_quantile.cli.readers import statistical
from pymc_quantile.engine.limits import MAX_UNPACKED
from pymc_quantile.engine.tables.table import as_frame, with_every_digit

ZIP = b"PK\x03\x04"
CHUNK = 2**24
PACKED: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda file: pyarrow.CompressedInputStream(file, "zstd"),
}

Reader = Callable[[bytes], pd.DataFrame]


def unpacked(content: bytes) -> bytes:
    """The file within a compressed one. Anything else, a workbook too, is as it was."""
    opener = next((open_ for start, open_ in PACKED.items() if re.match(start, content)), None)
    try:
        stream = opener(io.BytesIO(content)) if opener else _lone_member(content)
        if stream is None:
            return content
        result = io.BytesIO()
        while result.tell() <= MAX_UNPACKED and (chunk := stream.read(CHUNK)):
            result.write(chunk)
    except Exception as error:  # Each library has its own.
        raise ValueError(f"It is compressed, and cannot be unpacked: {error}") from None
    if result.tell() > MAX_UNPACKED:
        raise ValueError(
            f"It unpacks to over {MAX_UNPACKED:,} bytes. Use a folder of Parquet files."
        )
    return result.getvalue()


def typed_reader(content: bytes) -> tuple[str, Reader] | None:
    """What kind of file this is and how to read it, unless it is text or a workbook."""
    kinds: dict[bytes, tuple[str, Reader]] = {
        rb"PAR1": ("a Parquet file", _arrow("parquet")),
        rb"ARROW1|FEA1": ("a Feather file", _arrow("feather")),
        rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": (
            "a Stata file",
            partial(statistical.read, "dta"),
        ),
        rb"\$FL[23]": ("an SPSS file", partial(statistical.read, "sav")),
        rb"\x00{12}\xc2\xea\x81\x60": ("a SAS file", partial(statistical.read, "sas7bdat")),
        rb"HEADER RECORD\*{7}LIB": ("a SAS file", partial(statistical.read, "xport")),
        rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"': ("a JSON file", _json_records),
    }
    return next((kind for start, kind in kinds.items() if re.match(start, content[:1000])), None)


def _lone_member(content: bytes) -> IO[bytes] | None:
    if not content.startswith(ZIP):
        return None
    archive = zipfile.ZipFile(io.BytesIO(content))
    names = [name for name in archive.namelist() if not re.search("/$|^__MACOSX/", name)]
    if {"[Content_Types].xml", "mimetype"} & set(names):  # A workbook is a ZIP file too.
        return None
    if len(names) != 1:
        raise ValueError(f"it holds {len(names)} files, and must hold one.")
    return archive.open(names[0])


def _arrow(module: str) -> Reader:
    def read(content: bytes) -> pd.DataFrame:
        return as_frame(import_module(f"pyarrow.{module}").read_table(io.BytesIO(content)))

    return read


def _json_records(content: bytes) -> pd.DataFrame:
    """One object on each line, or an array of them."""
    text = content.decode("utf-8-sig")
    lines = [(1, text)] if text.lstrip().startswith("[") else enumerate(text.split("\n"), 1)
    records = []
    for number, line in lines:
        try:
            found = json.loads(line) if line.strip() else []
        except json.JSONDecodeError as error:
            raise ValueError(f"Line {number + error.lineno - 1} is no JSON record.") from None
        records += found if isinstance(found, list) else [found]
    if not all(isinstance(record, dict) for record in records):
        raise ValueError("Each row must be a JSON object.")
    return with_every_digit(pd.DataFrame(records), lambda name: [row.get(name) for row in records])
