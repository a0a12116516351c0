"""Any file gives the values that were written to it, or a clear error."""

import csv
import datetime
import io

import numpy as np
import pandas as pd
from hypothesis import example, given
from hypothesis import strategies as st

from pymc_quantile.cli.options import parser
from pymc_quantile.cli.readers.files import read_table
from pymc_quantile.cli.readers.request import ColumnRequest


def read(content, formula="y ~ x"):
    options = parser().parse_args(["fit", "-", formula])
    return read_table(content, ColumnRequest.of_formula(formula, {}), options)


TEXT_FRAGMENTS = [
    *",;\t| \n\r\"'#.-/:e",
    "y",
    "x",
    "1",
    "2020",
    "1,5",
    "1.234",
    "NA",
    "Total",
    "Mar",
    "é",
    "\0",
]
FILE_STARTS = [b"", b"", b"y,x\n", b"y;x\n1;", b"\xff\xfe", b"PAR1", b"<stata_dta>", b'{"', b"$FL2"]
CONTENTS = (
    st.lists(st.sampled_from(TEXT_FRAGMENTS), max_size=30).map("".join).map(str.encode)
    | st.binary()
)


@given(st.sampled_from(FILE_STARTS), CONTENTS, st.sampled_from(["y ~ x", "y ~ .", "y ~ C(x)"]))
def test_any_bytes_are_a_table_or_a_clear_error(start, content, formula):
    try:
        assert isinstance(read(start + content, formula), pd.DataFrame)
    except ValueError as error:
        assert str(error)[0].isupper() and str(error)  # noqa: PT017, PT018


@given(
    st.lists(st.tuples(st.floats(-1e15, 1e15), st.floats(-1e3, 1e3)), min_size=1, max_size=6),
    st.sampled_from([(",", "."), ("\t", "."), (";", ","), ("\t", ","), (" ", "."), (",", ",")]),
    st.integers(0, 5),
)
@example([(1.125, 1000.0)], (";", ","), 3)
def test_numbers_come_back_as_they_were_written_or_are_called_ambiguous(rows, marks, digits):
    delimiter, decimal_mark = marks
    texts = [[f"{value:.{digits}f}" for value in row] for row in rows]
    csv.writer(content := io.StringIO(), delimiter=delimiter).writerows(
        [["y", "x"], *([text.replace(".", decimal_mark) for text in row] for row in texts)]
    )
    try:
        result = read(content.getvalue().encode()).to_numpy()
    except ValueError as error:
        result = str(error)
    assert (
        "--decimal" in result
        if isinstance(result, str)
        else (result == np.array(texts, float)).all()
    )


@given(
    st.lists(st.dates(datetime.date(1000, 1, 1), datetime.date(2999, 1, 1)), min_size=1), st.data()
)
def test_dates_come_back_as_they_were_written_or_are_called_ambiguous(days, data):
    style = data.draw(st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%b %d %Y"]))
    try:
        result = read("\n".join(["y,x", *(f"1,{day:{style}}" for day in days)]).encode())
    except ValueError as error:
        result = str(error)
    assert "--dates" in result if isinstance(result, str) else result["x"].dt.date.tolist() == days
