"""From the bytes of a delimited file to its cells."""

import codecs
import csv
import io
import re
from contextlib import suppress
from itertools import islice

import charset_normalizer

from pymc_quantile.cli.readers.grid import HEAD, Grid
from pymc_quantile.cli.readers.request import Request
from pymc_quantile.engine.wording import LOG

MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
DELIMITERS = ",;\t| "
WESTERN = "cp1252"  # A table has too few words to tell it from its rarer neighbours.
SNIFFED = 20_000  # Bytes or characters.
ROW_NAME = re.compile(r'(?m)^"[^"\n]*"[,;| ]+[^\s,;|]')  # As R's write.table begins a line.
END = "end"  # A last line, which an open quotation would swallow.
UNCLOSED = "Line {} has a quotation mark that is never closed."
NOT_TEXT = "It is not text, nor any other kind of table that -h lists."


def text_grid(content: bytes, request: Request, encoding: str | None) -> Grid:
    text = _decoded(content, request, encoding)
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(NOT_TEXT)
    text = re.sub(r"\r+\n?", "\n", text)
    text = re.sub(r"(?m)^ +$", "", text)

    # The sniffer's answer stands, unless another delimiter uncovers more of the columns' names.
    head = "".join(islice(io.StringIO(text[:SNIFFED]), HEAD))
    import clevercsv  # Its import is slow, and only text needs it.

    dialect = head.strip() and clevercsv.Detector().detect(head, list(DELIMITERS))
    choices = [*(dialect.delimiter if dialect else ""), *DELIMITERS]
    quote = "'" if dialect and dialect.quotechar == "'" and '"' not in head else '"'
    starts = [_split(text[: 5 * SNIFFED], delimiter, quote) for delimiter in choices]
    start = max(starts, key=lambda grid: grid.matches(request))
    # Under a header of one cell, spaces and commas belong to the values.
    header = start.rows.get(start.header_line(request) or 0, [])
    is_one_column = len(header) == 1 and not ROW_NAME.search(head)
    grid = _split(f"{text}\n{END}", "\t" if is_one_column else str(start.delimiter), quote)
    line, last = grid.rows.popitem()
    if last != [END]:
        raise ValueError(UNCLOSED.format(line))
    return grid


def _split(text: str, delimiter: str, quote: str) -> Grid:
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter, quotechar=quote, skipinitialspace=True
    )
    rows, line = {}, 1
    try:
        for cells in reader:
            rows[line], line = cells, reader.line_num + 1
    except csv.Error:
        raise ValueError(UNCLOSED.format(line)) from None
    return Grid(rows, delimiter)


def _decoded(content: bytes, request: Request, encoding: str | None) -> str:
    marked = next((name for marks, name in MARKS.items() if content.startswith(marks)), None)
    if encoding := encoding or marked:
        try:
            return content.decode(encoding)
        except LookupError:
            raise ValueError(f"There is no encoding called {encoding!r}.") from None
        except UnicodeError:
            raise ValueError(f"It is not valid {encoding}. Name its true --encoding.") from None
    if b"\0" in content[:100]:  # UTF-16 has a zero beside each plain character.
        little = content[1:100:2].count(0) > content[:100:2].count(0)
        with suppress(UnicodeError):
            text = content.decode("utf-16-le" if little else "utf-16-be")
            if "\n" in text or "\r" in text:
                return text
        raise ValueError(NOT_TEXT)
    try:
        return content.decode()
    except UnicodeError:
        return _from_code_page(content, request)


def _from_code_page(content: bytes, request: Request) -> str:
    """The likeliest reading, or a less likely one in which the columns' names appear."""
    words = b" ".join(re.findall(rb"[^\d,;\t\n]*[\x80-\xff][^\d,;\t\n]*", content[: 50 * SNIFFED]))
    guesses = [match.encoding for match in charset_normalizer.from_bytes(words[:SNIFFED])]
    latin = len(re.findall(rb"[\x80-\xff]{3}", words)) <= len(re.findall(rb"[A-Za-z]{2}", words))
    readings = {}
    for encoding in [*[WESTERN] * latin, *guesses, "cp1250", "cp1251", "cp850", "mac_roman"]:
        with suppress(UnicodeError):
            if not encoding.startswith("utf"):
                readings[encoding] = content[: 50 * SNIFFED].decode(encoding)
    best = max(readings, key=lambda key: sum(name in readings[key] for name in request.names))
    LOG.warning("The file is not UTF-8. It was read as %s; --encoding names another.", best)
    return _decoded(content, request, best)
