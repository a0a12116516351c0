"""Splitting a delimited text file, such as CSV or TSV, into its cells."""

import csv
import io
import json
import re

import pandas as pd

from pymc_quantile.cli.readers.request import ColumnRequest
from pymc_quantile.cli.readers.sheets import HEADER_SEARCH_ROWS, Sheet
from pymc_quantile.engine.wording import listing

# Each value of --delimiter, with the character that it stands for.
DELIMITERS = {",": ",", ";": ";", "|": "|", "tab": "\t", "space": " "}
ONE_COLUMN = "\t"  # A file of one column is split at this, since its values may hold the others.
SAMPLE_CHARACTERS = 20_000  # Finding the dialect is slow, so it sees no more of a file than this.
# R's write.table begins each line with the row's name in quotation marks.
R_ROW_NAME = re.compile(r'(?m)^"[^"\n]*"[,;| ]+[^\s,;|]')
UNDECODED = "\N{REPLACEMENT CHARACTER}"
ENCODING_ADVICE = (
    "Save the file as UTF-8, or name its --encoding, such as cp1252 for a CSV file from Excel in "
    "Western Europe or the Americas."
)
COMPRESSION_ADVICE = "If it is compressed, its name must end in .gz, .bz2, .xz, .zst or .zip."


def text_sheet(
    content: bytes, request: ColumnRequest, encoding: str | None, delimiter_name: str | None
) -> Sheet:
    """Split a text file into cells. `encoding` and `delimiter_name` come from the flags."""
    text = _decode(content, encoding)
    lines = [line.strip(" \n") + "\n" for line in io.StringIO(text, newline=None)]
    sample = "".join(lines[:HEADER_SEARCH_ROWS])[:SAMPLE_CHARACTERS]

    if delimiter_name:
        sheet = _split(lines, DELIMITERS[delimiter_name])
    elif _has_one_column(sample, request):
        sheet = _split(lines, ONE_COLUMN)
    else:
        sheet = _split(lines, *_find_dialect(sample))

    names_in_text = request.names_mentioned(sample)
    if names_in_text and not sheet.count_requested(request):
        raise ValueError(
            f"Split at {sheet.delimiter!r}, no line has {listing(sorted(names_in_text))} as a "
            "cell. Check the names. If another character separates cells, pass it to --delimiter."
        )
    return sheet


def require_decoded(table: pd.DataFrame, request: ColumnRequest) -> None:
    """Raise if bytes that could not be decoded lie in a column that the command needs.

    A legacy code page is never guessed. The same bytes are valid in many of them, and a table has
    too few words to tell which is meant. In the other columns, the spelling does not matter.
    """
    has_accented_name = not "".join(request.names).isascii()
    if has_accented_name and UNDECODED in "".join(table.columns):
        raise ValueError(f"Its header has characters that could not be read. {ENCODING_ADVICE}")
    for name, cells in table.items():
        if name in request.names and UNDECODED in "".join(cells):
            line = next(line for line, cell in cells.items() if UNDECODED in cell)
            raise ValueError(
                f"Line {line} has characters that could not be read, in the column {name!r}. "
                + ENCODING_ADVICE
            )


def _decode(content: bytes, encoding: str | None) -> str:
    """Decode a file as the given encoding, or else as Unicode. Invalid bytes become `UNDECODED`."""
    # Despite its home, this function only tells UTF-8, UTF-16 and UTF-32 apart by the first bytes.
    encoding = encoding or json.detect_encoding(content)
    try:
        text = content.decode(encoding, errors="replace")
    except LookupError:
        raise ValueError(f"There is no encoding called {encoding!r}.") from None

    # Files that were joined keep a byte-order mark in the middle, and old programs pad the end.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(
            f"It is not text, nor any other kind of table that -h lists. {COMPRESSION_ADVICE}"
        )
    if not text.strip():
        raise ValueError("It is empty.")
    return text


def _has_one_column(sample: str, request: ColumnRequest) -> bool:
    """Whether a whole line is the name of a requested column, and no other one is mentioned.

    Such a file has no delimiter to find: the comma in "1,5" and the space in "New York" belong to
    the values.
    """
    whole_lines = [line.strip('"') for line in sample.split("\n")]
    return (
        request.count_among(whole_lines) == 1
        and len(request.names_mentioned(sample)) <= 1
        and not R_ROW_NAME.search(sample)
    )


def _find_dialect(sample: str) -> tuple[str, str]:
    """Find the delimiter and the quotation mark of a file from its first lines."""
    import clevercsv  # Its import is slow, and only text files need it.

    dialect = clevercsv.Detector().detect(sample, list(DELIMITERS.values()))
    if dialect is None:
        raise ValueError(
            "It is unclear which character separates its cells. Pass --delimiter, with one of "
            f"{listing(DELIMITERS)}."
        )
    return dialect.delimiter or ONE_COLUMN, dialect.quotechar or '"'


def _split(lines: list[str], delimiter: str, quote: str = '"') -> Sheet:
    """Split lines into rows of cells. A quoted cell may run over several lines."""
    dialect: dict = {"delimiter": delimiter, "quotechar": quote, "skipinitialspace": True}
    reader = csv.reader(lines, **dialect)
    rows = {}
    first_line = 1
    try:
        for cells in reader:
            if "\n" in "".join(cells):
                # A stray quotation mark would swallow the next rows, so these must be well formed.
                next(csv.reader(lines[first_line - 1 : reader.line_num], **dialect, strict=True))
            rows[first_line] = cells
            first_line = reader.line_num + 1
    except csv.Error:
        raise ValueError(f"Line {first_line} has a quotation mark that is never closed.") from None
    return Sheet(rows, delimiter)
