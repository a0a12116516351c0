"""Lags as terms of a formula: when they are taken, and which are refused."""

import numpy as np
import pandas as pd
import pytest
from dependent_tables import panel, series

import pymc_quantile as pmq
from tables import fitted, table

DATA = table()


def test_lags_are_taken_before_any_row_is_dropped(stored):
    data = DATA.assign(z=DATA["z"].mask(DATA.index == 300))
    by_hand = data.assign(a=data["y"].shift(2), b=data["x"].diff(), c=data["z"].shift(-1))
    expected = fitted(pmq.ALD, "y ~ z + center(a) + b + c", stored(by_hand))
    fit = fitted(pmq.ALD, "y ~ z + center(lag(y, 2)) + x.diff() + z.shift(-1)", stored(data))
    assert "595 used, 5 dropped" in repr(fit)
    np.testing.assert_allclose(fit.summary(), expected.summary())
    found = fit.predict(stored(data))
    found = found.compute() if hasattr(found, "compute") else found
    pd.testing.assert_frame_equal(found, expected.predict(by_hand))
    with pytest.warns(pmq.QuantileWarning, match="leave out 5 of 600 rows"):
        scores = fit.evaluate(stored(data))
    pd.testing.assert_frame_equal(scores, expected.evaluate(stored(by_hand.dropna())))


def test_a_lag_within_groups_and_one_given_by_name(template):
    fit = fitted(template, "y ~ y.groupby(g).shift()", DATA, 0.75)
    assert "597 used, 3 dropped" in repr(fit)
    found = fit.predict({"y.groupby(g).shift()": [2.0]})["estimate"].item()
    assert found == pytest.approx(fit.summary()["estimate"] @ [1, 2])


@pytest.mark.parametrize(
    ("terms", "cause"), [("lag(center(x))", "center\\(lag"), ("np.log(z).diff()", "invalid value")]
)
def test_lags_that_would_mislead_are_refused(terms, cause):
    with pytest.raises(ValueError, match=cause):
        pmq.ALD(f"y ~ {terms}", DATA)


def test_the_order_of_the_rows_does_not_matter_to_time_or_to_lags():
    data, formula = series(), "y ~ x + lag(y)"
    shuffled = data.sample(frac=1, random_state=0)
    fit, other = (
        fitted(pmq.ALD, formula, rows, time="day") for rows in (data, shuffled.set_index("day"))
    )
    np.testing.assert_allclose(other.summary()["estimate"], fit.summary()["estimate"], atol=0.003)
    np.testing.assert_allclose(other.summary()["se"], fit.summary()["se"], rtol=0.1)
    pd.testing.assert_frame_equal(fit.predict(shuffled).sort_index(), fit.predict(data))


def test_a_panels_lag_must_name_its_unit(rng):
    data, options = panel(rng).sample(frac=1, random_state=0), {"time": "year", "cluster": "firm"}
    with pytest.raises(ValueError, match=r"groupby\(firm\)"):
        pmq.ALD("y ~ lag(x)", data, **options)
    rows = pmq.ALD("y ~ year.groupby(firm).shift()", data, **options)._setup.equations
    np.testing.assert_array_equal(rows.basis.X[:, 1], data["year"][data["year"] > 0] - 1)
