"""Each column is read as it was in the fit, and a date is a number of days."""

import re

import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pmq
from tables import assert_same_fit, fitted, table

DATA = table().assign(k=1 + np.arange(600) % 2, t=np.arange(600.0))
DATA["y"] += 5 * DATA["k"] + 0.01 * DATA["t"]
DAYS = pd.Series(pd.date_range("2020-01-01", periods=600))
CODES = {
    "integers": DATA["k"],
    "floats": DATA["k"].astype(float),
    "categories": DATA["k"].astype("category"),
    "categories the other way round": DATA["k"].astype(pd.CategoricalDtype([2, 1, 9])),
    "text": DATA["k"].astype(str),
}
DATES = {
    "plain": DAYS,
    "with a zone": DAYS.dt.tz_localize("Asia/Tokyo"),
    "objects": DAYS.dt.date,
    "periods": DAYS.dt.to_period("D"),
    "arrow": DAYS.astype("timestamp[ms][pyarrow]"),
    "arrow days": DAYS.astype("date32[pyarrow]"),
}


@pytest.mark.parametrize("terms", ["k", "C(k)", "np.sqrt(x):k"])
@pytest.mark.parametrize("name", CODES)
def test_codes_are_read_as_in_the_fit(name, terms, stored):
    data = DATA.assign(k=CODES[name])
    fit = fitted(pmq.ALD, f"y ~ {terms}", stored(data))
    expected = fit.predict(data)
    for other, codes in CODES.items():
        if other == "text" and name in ("integers", "floats") and terms != "C(k)":
            with pytest.raises(TypeError, match="'k' held numbers in the fit, and now holds text"):
                fit.predict(data.assign(k=codes))
        else:
            pd.testing.assert_frame_equal(fit.predict(data.assign(k=codes)[1:2]), expected[1:2])


def test_every_template_reads_numbers_as_labels_if_the_fit_did(template):
    fit = fitted(template, "y ~ k + t", DATA.assign(k=CODES["categories"]), 0.75)
    intercept, step, _ = fit.summary()["estimate"]
    predicted = fit.predict({"k": [1, 2], "t": 0})["estimate"]
    np.testing.assert_allclose(predicted, [intercept, intercept + step])


@pytest.mark.parametrize("name", DATES)
def test_a_date_is_the_days_since_the_first(name):
    expected = fitted(pmq.ALD, "y ~ x + t", DATA)
    fit = fitted(pmq.ALD, "y ~ x + t", DATA.assign(t=DATES[name]))
    pd.testing.assert_frame_equal(fit.summary(), expected.summary())
    assert "t in days since 2020-01-01" in repr(fit)
    for days in [*DATES.values(), DAYS.astype(str)]:
        pd.testing.assert_frame_equal(
            fit.predict(DATA.assign(t=days)[-2:]), expected.predict(DATA[-2:])
        )
    assert fit.plot_curves("t").axes[0].lines[0].get_ydata()[-1] == pytest.approx(
        expected.plot_curves("t").axes[0].lines[0].get_ydata()[-1]
    )
    with pytest.raises(TypeError, match="held dates"):
        fit.predict(DATA)


@pytest.mark.parametrize("terms", ["bs(t, df=4)", "center(t) * g", "t + I(t**2)", "np.log1p(t)"])
def test_a_date_inside_a_transform_is_a_number_of_days(terms, stored):
    expected = fitted(pmq.ALD, f"y ~ {terms}", DATA).summary()
    assert_same_fit(
        expected, fitted(pmq.ALD, f"y ~ {terms}", stored(DATA.assign(t=DAYS))).summary()
    )


def test_a_date_stays_a_date_where_the_formula_needs_one(stored):
    data = DATA.assign(day=DAYS, start=DAYS - pd.to_timedelta(DATA["x"], "D"))
    fit = fitted(
        pmq.ALD, "y ~ C(day.dt.year) + I(day > '2020-06-01') + I(day - start)", stored(data)
    )
    by_hand = DATA.assign(year=DAYS.dt.year, late=DAYS > "2020-06-01")
    assert_same_fit(fitted(pmq.ALD, "y ~ C(year) + late + x", by_hand).summary(), fit.summary())


def test_a_duration_is_a_number_of_days():
    data = DATA.assign(**{name: pd.to_timedelta(DATA[name], "D") for name in ("y", "t")})
    fit = fitted(pmq.ALD, "y ~ t", data)
    assert_same_fit(fitted(pmq.ALD, "y ~ t", DATA).summary(), fit.summary())
    assert "y in days, t in days" in repr(fit)


def test_labels_that_look_alike_raise_and_a_new_spelling_finds_its_label(stored):
    names = {"a": "Zug", "b": "S\u00e3o Paulo", "c": "Sa\u0303o\u00a0Paulo"}
    with pytest.raises(ValueError, match=r"look the same.*Sa\\u0303o\\xa0Paulo"):
        fitted(pmq.ALD, "y ~ g", stored(DATA.replace(names)))
    fit = fitted(pmq.ALD, "y ~ g", stored(DATA.replace(names | {"c": "Bern"})))
    assert fit.predict({"g": [names["b"], names["c"]]})["estimate"].nunique() == 1


@pytest.mark.parametrize(
    "spellings",
    [
        ("north", "north "),
        ("7", "7.0"),
        ("S\u00e3o Paulo", "Sa\u0303o\u00a0Paulo"),
        ("male", "Male"),
        ("m", " M"),
        ("New York", "new  york"),
        ("Bern", "Bern\u200b"),
    ],
)
def test_the_respelling_that_is_advised_merges_the_labels(spellings):
    data = DATA.assign(g=DATA["g"].map(dict(zip("abc", [*spellings, "8"], strict=True))))
    with pytest.raises(ValueError, match="look the same") as error:
        pmq.ALD("y ~ g", data)
    methods = re.search(r"data\['g'\](.+) does", str(error.value))[1]
    assert len(fitted(pmq.ALD, f"y ~ C(g{methods})", data).summary()) == 2
