"""Any value that the codec of saved fits accepts is equal to itself once encoded and decoded."""

import datetime
import json
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from pymc_quantile.storage.codec import decode, encode

ZONES = st.sampled_from(
    ["UTC", "Europe/Paris", "Japan", "dateutil/Asia/Tokyo", "dateutil/GB", "-03:30", None]
)
MOMENTS = st.datetimes(datetime.datetime(1920, 1, 1), datetime.datetime(2030, 1, 1))
SCALARS = st.one_of(
    st.sampled_from([None, pd.NA, pd.NaT, np.float32(0.1), np.timedelta64(-3, "ns"), 1j, {1}]),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.text(),
    st.binary(),
    st.decimals(allow_nan=False),
    st.dates(),
    st.times(),
    st.datetimes(),
    st.timedeltas(),
    st.builds(lambda moment, zone: pd.Timestamp(moment, tz="UTC").tz_convert(zone), MOMENTS, ZONES),
    st.builds(pd.Period, MOMENTS, st.sampled_from(["D", "W", "M", "Q-NOV", "h"])),
    st.builds(pd.Interval, st.integers(0, 5), st.floats(5, 9)),
)
TYPES = [
    "category",
    "Int64",
    "Float32",
    "boolean",
    "string",
    "str",
    "Sparse[float]",
    "period[M]",
    "int64[pyarrow]",
    "large_string[pyarrow]",
    "date32[pyarrow]",
    "timestamp[s, tz=UTC][pyarrow]",
]


@st.composite
def columns(draw):
    """A short column of zoned dates, of one of TYPES, or of objects if neither conversion works."""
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


def assert_equal(decoded, original):
    """Check two values for equality, part by part. Any two missing values count as equal."""
    if isinstance(original, np.ndarray) and original.dtype != object:
        np.testing.assert_array_equal(decoded, original)
    elif isinstance(original, dict):
        assert_equal(list(decoded.items()), list(original.items()))
    elif isinstance(original, list | tuple | np.ndarray | pd.api.extensions.ExtensionArray):
        for pair in zip(decoded, original, strict=True):
            assert_equal(*pair)
    else:
        assert (pd.isna(decoded) and pd.isna(original)) or decoded == original


@given(VALUES)
@pytest.mark.filterwarnings("ignore")
def test_whatever_is_encoded_comes_back_equal(value):
    kept = {}
    try:
        text = json.dumps(encode(value, kept))
    except (TypeError, ValueError):
        return
    assert_equal(decode(json.loads(text), kept), value)
