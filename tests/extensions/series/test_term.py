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
    reference_fit = fitted(pmq.ALD, "y ~ z + center(a) + b + c", stored(by_hand))
    fit = fitted(pmq.ALD, "y ~ z + center(lag(y, 2)) + x.diff() + z.shift(-1)", stored(data))
    assert "595 used, 5 dropped" in repr(fit)
    np.testing.assert_allclose(fit.summary(), reference_fit.summary())
    predicted = fit.predict(stored(data))
    predicted = predicted.compute() if hasattr(predicted, "compute") else predicted
    pd.testing.assert_frame_equal(predicted, reference_fit.predict(by_hand))
    with pytest.warns(pmq.QuantileWarning, match="leave out 5 of 600 rows"):
        scores = fit.evaluate(stored(data))
    pd.testing.assert_frame_equal(scores, reference_fit.evaluate(stored(by_hand.dropna())))


def test_a_lag_within_groups_is_fitted_and_new_rows_may_give_it_by_name(template):
    fit = fitted(template, "y ~ y.groupby(g).shift()", DATA, 0.75)
    assert "597 used, 3 dropped" in repr(fit)
    predicted = fit.predict({"y.groupby(g).shift()": [2.0]})["estimate"].item()
    assert predicted == pytest.approx(fit.summary()["estimate"] @ [1, 2])


@pytest.mark.parametrize(
    ("terms", "cause"), [("lag(center(x))", "center\\(lag"), ("np.log(z).diff()", "invalid value")]
)
def test_lags_that_would_mislead_are_refused(terms, cause):
    with pytest.raises(ValueError, match=cause):
        pmq.ALD(f"y ~ {terms}", DATA)


def test_the_order_of_the_rows_does_not_matter_to_time_or_to_lags():
    data = series()
    formula = "y ~ x + lag(y)"
    shuffled = data.sample(frac=1, random_state=0)
    fit, shuffled_fit = (
        fitted(pmq.ALD, formula, rows, time="day") for rows in (data, shuffled.set_index("day"))
    )
    np.testing.assert_allclose(
        shuffled_fit.summary()["estimate"], fit.summary()["estimate"], atol=0.003
    )
    np.testing.assert_allclose(shuffled_fit.summary()["se"], fit.summary()["se"], rtol=0.1)
    pd.testing.assert_frame_equal(fit.predict(shuffled).sort_index(), fit.predict(data))


def test_a_panels_lag_must_name_its_unit(rng):
    data = panel(rng).sample(frac=1, random_state=0)
    options = {"time": "year", "cluster": "firm"}
    with pytest.raises(ValueError, match=r"groupby\(firm\)"):
        pmq.ALD("y ~ lag(x)", data, **options)
    equations = pmq.ALD("y ~ year.groupby(firm).shift()", data, **options)._setup.equations
    np.testing.assert_array_equal(equations.basis.X[:, 1], data["year"][data["year"] > 0] - 1)
