"""Lags in fitted rows and in later rows, checked against a merge on unit and period."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_quantile as pmq
from pymc_quantile.formulas import parse_formula
from tables import fitted

LAG = "x.groupby(firm).shift()"
# Each function writes the period numbers 0, 1, 2, ... as one kind of time column.
TIMES = {
    "years": lambda t: 1990 + t,
    "every other year": lambda t: 1990.0 + 2 * t,
    "months": lambda t: pd.date_range("2020-01-01", periods=99, freq="ME")[t],
    "days in a zone": lambda t: pd.date_range("2024-03-25", periods=99, tz="Europe/Paris")[t],
    "quarters": lambda t: pd.period_range("2020Q1", periods=99, freq="Q")[t],
    "waves": lambda t: pd.Categorical.from_codes(t, [f"w{k}" for k in range(99)], ordered=True),
}


def panel(firms=20, years=15, share=1, seed=0):
    """A shuffled panel in which y is twice the firm's x of the year before, plus noise.

    Only a random `share` of the rows is returned, so that a share below one leaves gaps.
    """
    rng = np.random.default_rng(seed)
    firm, t = np.indices((firms, years)).reshape(2, -1)
    data = pd.DataFrame({"firm": firm, "t": t, "x": rng.normal(size=len(t))})
    data["y"] = 2 * merged(data, data["x"]) + rng.normal(size=len(t)) / 2
    return data.sample(frac=share, random_state=seed)


def merged(data, values, steps=1):
    """The `values` that each row's firm had `steps` periods earlier, or NaN at a gap."""
    earlier = data[["firm", "t"]].assign(t=data["t"] + steps, value=np.asarray(values, float))
    return data.merge(earlier, "left", ["firm", "t"])["value"].to_numpy()


def lagged(text, data, time="t"):
    """The column that the library computes for the lag written as `text`."""
    lags = parse_formula(f"y ~ {text}", list(data), None, {}).lags()
    return lags.added(data, time)[next(iter(lags.named))].to_numpy(float)


@settings(max_examples=60)
@given(st.integers(0, 999), st.floats(0.4, 1), st.integers(-2, 3), st.sampled_from(list(TIMES)))
def test_a_lag_is_a_merge_on_unit_and_period(seed, share, steps, kind):
    data = panel(share=share, seed=seed)
    relabelled = data.assign(t=TIMES[kind](data["t"].to_numpy()), firm=data["firm"] + 10**17)
    column = lagged(f"x.groupby(firm).shift({steps})", relabelled)
    np.testing.assert_array_equal(column, merged(data, data["x"], steps))


def test_chained_lags_differences_and_windows_stay_within_the_unit():
    data = panel(share=0.8)
    x = data["x"].to_numpy()
    before = merged(data, data["x"])
    expected = {
        "lag(x.groupby(firm).diff())": merged(data, x - before),
        "lag(x.groupby(firm).diff(), offset=1 + 1)": merged(data, x - before, 2),
        "x.groupby(firm).rolling(2).mean()": (x + before) / 2,
        f"{LAG}.rolling(2).sum()": before + merged(data, x, 2),
        "x.groupby(by=[firm]).pct_change()": x / before - 1,
        "I((x > 0).groupby(firm).shift())": merged(data, x > 0),
        f"{LAG}.fillna(0)": np.nan_to_num(before),
    }
    for text, values in expected.items():
        np.testing.assert_allclose(lagged(text, data), values, atol=1e-12, err_msg=text)


def test_without_time_a_window_follows_the_order_of_the_rows():
    data = panel().sort_values(["t", "firm"])
    column = lagged("x.groupby(firm).rolling(2).mean()", data, time=None)
    np.testing.assert_allclose(column, (data["x"] + merged(data, data["x"])) / 2)


def test_a_missing_period_is_a_gap_in_a_nearly_full_calendar_but_a_weekend_is_not():
    data = panel(1, 40).sort_values("t").drop(index=20)
    np.testing.assert_array_equal(lagged("lag(x)", data), merged(data, data["x"]))
    trading_days = data.assign(t=pd.bdate_range("2024-01-01", periods=len(data)))
    np.testing.assert_array_equal(lagged("lag(x)", trading_days), data["x"].shift())


def test_units_with_times_of_their_own_take_their_previous_row():
    data = panel(1, 96).sort_values("t").assign(firm=lambda d: d["t"] % 24)
    np.testing.assert_array_equal(lagged(LAG, data), data["x"].shift(24))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ lag(x) | firm", {}),
        ("y ~ lag(x) + (1 | firm)", {"time": "t"}),
        ("y ~ lag(x)", {"cluster": "firm"}),
        ("y ~ lag(x) + y.groupby(firm).shift()", {}),
    ],
)
def test_a_lag_beside_groups_must_name_its_unit(formula, options):
    with pytest.raises(ValueError, match=r"as in x\.groupby\(firm\)\.shift\(\)"):
        pmq.ALD(formula, panel(), **options)


def test_a_lag_stays_within_groups_whose_rows_are_together(stored):
    data = panel(30).sort_values(["firm", "t"]).fillna(0)
    fit = fitted(pmq.ALD, "y ~ lag(x)", stored(data), cluster="firm")
    assert "420 used, 30 dropped" in repr(fit)
    intercept, slope = fit.summary()["estimate"]
    np.testing.assert_allclose(
        fit.predict(data)["estimate"], intercept + slope * merged(data, data["x"])
    )


def test_a_single_series_with_fixed_effects_may_have_a_bare_lag():
    data = panel(1, 300).sort_values("t").assign(weekday=lambda d: d["t"] % 7)
    dated = data.set_index(pd.date_range("2020", periods=300))
    for rows, time in (data, "t"), (dated, None):
        assert "298 used" in repr(pmq.ALD("y ~ lag(x, 2) | weekday", rows, time=time))


def test_a_unit_cannot_have_a_period_twice():
    with pytest.raises(ValueError, match="the same time, such as 0, and the same firm"):
        pmq.ALD(f"y ~ {LAG}", pd.concat([panel(), panel()]), time="t")


def test_a_fit_to_rows_in_order_remembers_their_year_for_a_shuffled_table():
    data = panel(40).rename(columns={"t": "year"}).sort_values("year")
    fit = fitted(pmq.ALD, f"y ~ {LAG}", data)
    shuffled = fit.predict(data.sample(frac=1, random_state=0))
    np.testing.assert_allclose(shuffled.sort_index(), fit.predict(data).sort_index())


def test_lags_follow_a_year_column_in_any_order_of_the_rows_and_with_gaps():
    data = panel(40).rename(columns={"t": "year"}).sort_values("year")
    for rows in data, data[::-1], data[np.random.default_rng(0).random(len(data)) < 0.9]:
        fit = fitted(pmq.ALD, f"y ~ {LAG}", rows)
        by_hand = rows.assign(before=merged(rows.assign(t=rows["year"]), rows["x"]))
        np.testing.assert_allclose(fit.summary(), fitted(pmq.ALD, "y ~ before", by_hand).summary())
        assert "follow 'year'" in repr(fit)


@pytest.mark.parametrize("kind", list(TIMES))
def test_later_rows_take_their_lags_from_the_fitted_ones(kind, tmp_path):
    numbered = panel(4, 70, share=0.95)
    data = numbered.assign(t=TIMES[kind](numbered["t"].to_numpy()))
    is_late = numbered["t"] >= 60
    fit = fitted(pmq.ALD, f"y ~ {LAG}", data[~is_late], time="t")
    fit.save(tmp_path / "fit.nc")
    intercept, slope = fit.summary()["estimate"]
    expected = intercept + slope * merged(numbered, numbered["x"])[is_late]
    for version in fit, pmq.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit)):
        predicted = version.predict(data[is_late].assign(firm=lambda d: d["firm"].astype(str)))
        np.testing.assert_allclose(predicted["estimate"], expected)


@pytest.mark.parametrize("times", [np.arange(300), pd.bdate_range("2020", periods=300)])
def test_rows_that_do_not_continue_the_series_get_no_lags_from_it_and_are_counted(times):
    data = panel(1, 300).sort_values("t").assign(t=times)
    fit = fitted(pmq.ALD, "y ~ lag(x, 2)", data[:200], time="t")
    assert fit.predict(data[200:])["estimate"].notna().all()
    other_series = data[190:].assign(x=lambda d: d["x"] + 1)
    assert fit.predict(other_series)["estimate"].isna().sum() == 2
    with pytest.warns(pmq.QuantileWarning, match="leave out 2 of 50 rows"):
        fit.evaluate(data[250:])
