"""Properties of the parsers: any input gives a result or a clear error, and nothing is run."""

import builtins
import csv
import datetime
import io
import json
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from pymc_quantile._cli.files import _table
from pymc_quantile._cli.options import parser
from pymc_quantile._cli.request import Request
from pymc_quantile._codec import decode, encode
from pymc_quantile.models.formula.formula import Formula
from pymc_quantile.models.table import Rows
from tables import mixed_table

CLEAR = ValueError, TypeError
DATA = mixed_table()[:30]

# Formulas

ATOMS = [*DATA, "`a b`", ".", "0", "1", "2", "0.5", "'a'", "None", "[1, 2]", "np", "nothing", "``"]
CALLS = [
    *("I", "C", "Q", "np.log", "bs", "cr", "poly", "center", "scale", "lag", "hashed", "abs"),
    *("np.where", "contr.sum", "x.clip", "x.mean", "day.diff", "sprung", ""),
]
SIGNS = [*"+-*/:^|~><%,&.", "**", "%in%", "==", " ", ", df="]


def combined(parts):
    binary = st.tuples(parts, st.sampled_from(SIGNS), parts).map("".join)
    call = st.tuples(st.sampled_from(CALLS), st.lists(parts, max_size=3).map(", ".join))
    return binary | call.map(lambda pair: "{}({})".format(*pair)) | parts.map("{{{}}}".format)


PHRASES = st.recursive(st.sampled_from(ATOMS), combined, max_leaves=6)
FORMULAS = st.one_of(
    PHRASES.map("y ~ {}".format),
    PHRASES.map("{} ~ x".format),
    st.lists(st.sampled_from([*ATOMS, *CALLS, *SIGNS, *"()[]{}`'\"\\"]), max_size=12).map("".join),
    st.text(max_size=20).map("y ~ {}".format),
)


@given(FORMULAS)
@pytest.mark.filterwarnings("ignore")
def test_a_formula_encodes_or_is_refused_and_runs_nothing_untrusted(text):
    sprung = []
    with pytest.MonkeyPatch.context() as patch, suppress(*CLEAR):
        patch.setattr(builtins, "sprung", lambda *_, **__: sprung.append(text), raising=False)
        formula = replace(Formula.parse(text, list(DATA), len(DATA), {}), trusted=False, levels=1)
        rows = Rows.of(formula.with_lags(DATA), formula.columns)
        rows = rows.where(rows.complete())
        if rows.size:
            formula, X, y = formula.fit(rows)
            some = rows.take(np.array([rows.size - 1]))
            np.testing.assert_allclose(formula.design(some), X[-1:], atol=1e-9)
            np.testing.assert_allclose(formula.outcome(some), y[-1:], atol=1e-9)
    assert not sprung


# The codec

ZONES = st.sampled_from(
    ["UTC", "Europe/Paris", "Japan", "dateutil/Asia/Tokyo", "dateutil/GB", "-03:30", None]
)
MOMENTS = st.datetimes(datetime.datetime(1920, 1, 1), datetime.datetime(2030, 1, 1))
SCALARS = st.one_of(
    st.sampled_from([None, pd.NA, pd.NaT, np.float32(0.1), np.timedelta64(-3, "ns"), 1j, {1}]),
    *(
        st.booleans(),
        st.integers(),
        st.floats(),
        st.text(),
        st.binary(),
        st.decimals(allow_nan=False),
    ),
    *(st.dates(), st.times(), st.datetimes(), st.timedeltas()),
    st.builds(lambda moment, zone: pd.Timestamp(moment, tz="UTC").tz_convert(zone), MOMENTS, ZONES),
    st.builds(pd.Period, MOMENTS, st.sampled_from(["D", "W", "M", "Q-NOV", "h"])),
    st.builds(pd.Interval, st.integers(0, 5), st.floats(5, 9)),
)
TYPES = [
    *("category", "Int64", "Float32", "boolean", "string", "str", "Sparse[float]", "period[M]"),
    *(
        "int64[pyarrow]",
        "large_string[pyarrow]",
        "date32[pyarrow]",
        "timestamp[s, tz=UTC][pyarrow]",
    ),
]


@st.composite
def columns(draw):
    values = draw(st.sampled_from([st.integers(-9, 9), st.floats(), st.text(), MOMENTS, SCALARS]))
    series = pd.Series(draw(st.lists(values | st.none(), max_size=4)), dtype=object)
    with suppress(Exception):
        if zone := draw(ZONES):
            return pd.to_datetime(series, utc=True).dt.tz_convert(zone).array
    with suppress(Exception):
        return series.astype(draw(st.sampled_from(TYPES))).array
    return series.to_numpy()


NUMBERS = arrays.arrays(
    st.sampled_from(["f8", "f4", "f2", "i8", "u1", "?", "M8[s]", "m8[ns]"]),
    arrays.array_shapes(min_dims=0, max_dims=2, min_side=0, max_side=3),
)
VALUES = st.recursive(
    SCALARS | columns() | NUMBERS,
    lambda parts: st.one_of(
        st.lists(parts, max_size=3),
        st.tuples(parts, parts),
        st.dictionaries(st.text(max_size=5) | st.integers(), parts, max_size=3),
    ),
    max_leaves=4,
)


def assert_equal(found, given):
    if isinstance(given, np.ndarray) and given.dtype != object:
        np.testing.assert_array_equal(found, given)
    elif isinstance(given, dict):
        assert_equal(list(found.items()), list(given.items()))
    elif isinstance(given, list | tuple | np.ndarray | pd.api.extensions.ExtensionArray):
        for pair in zip(found, given, strict=True):
            assert_equal(*pair)
    else:
        assert (pd.isna(found) and pd.isna(given)) or found == given


@given(VALUES)
@pytest.mark.filterwarnings("ignore")
def test_whatever_is_encoded_comes_back_equal(value):
    kept = {}
    try:
        text = json.dumps(encode(value, kept))
    except CLEAR:
        return
    assert_equal(decode(json.loads(text), kept), value)


# Tables


def read(content, formula="y ~ x"):
    options = parser().parse_args(["fit", "-", formula])
    return _table(content, Request.of_formula(formula, {}), options)


PIECES = [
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
STARTS = [b"", b"", b"y,x\n", b"y;x\n1;", b"\xff\xfe", b"PAR1", b"<stata_dta>", b'{"', b"$FL2"]
CONTENTS = st.lists(st.sampled_from(PIECES), max_size=30).map("".join).map(str.encode) | st.binary()


@given(st.sampled_from(STARTS), CONTENTS, st.sampled_from(["y ~ x", "y ~ .", "y ~ C(x)"]))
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
    texts = [[f"{value:.{digits}f}" for value in row] for row in rows]
    csv.writer(content := io.StringIO(), delimiter=marks[0]).writerows(
        [["y", "x"], *([text.replace(".", marks[1]) for text in row] for row in texts)]
    )
    try:
        found = read(content.getvalue().encode()).to_numpy()
    except ValueError as error:
        found = str(error)
    assert (
        "--decimal" in found if isinstance(found, str) else (found == np.array(texts, float)).all()
    )


@given(
    st.lists(st.dates(datetime.date(1000, 1, 1), datetime.date(2999, 1, 1)), min_size=1), st.data()
)
def test_dates_come_back_as_they_were_written_or_are_called_ambiguous(days, data):
    style = data.draw(st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%b %d %Y"]))
    try:
        found = read("\n".join(["y,x", *(f"1,{day:{style}}" for day in days)]).encode())
    except ValueError as error:
        found = str(error)
    assert "--dates" in found if isinstance(found, str) else found["x"].dt.date.tolist() == days
