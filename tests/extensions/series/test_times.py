"""Dates that are taken as the time automatically, checked against fits that are given `time=`."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import signal

import pymc_quantile as pmq
from tables import fitted, warns


def series(correlation=0.8, count=600):
    """A shuffled daily series y = x + e, where x and e are both AR(1)."""
    noise = np.random.default_rng(0).normal(size=(2, count))
    x, e = signal.lfilter([1], [1, -correlation], noise)
    data = pd.DataFrame({"y": x + e, "x": x, "day": pd.date_range("2020", periods=count)})
    return data.sample(frac=1, random_state=0)


def panel(firms, years):
    """A yearly panel in which y is twice the firm's previous x, plus noise.

    The column `before` holds that previous x, and is missing in each firm's first year.
    """
    x, e = np.random.default_rng(0).normal(size=(2, firms, years + 1))
    firm, year = np.indices((firms, years)).reshape(2, -1)
    before = np.where(year > 0, x[:, :-1].ravel(), np.nan)
    data = pd.DataFrame({"firm": firm, "x": x[:, 1:].ravel(), "before": before})
    data["day"] = pd.date_range("1950", periods=years, freq="YE")[year]
    return data.assign(y=(2 * x[:, :-1] + e[:, 1:]).ravel())


# Each function stores the dates of a table in one of the ways that must be recognised.
DATE_STORAGE = {
    "a column": lambda data: data,
    "a named index": lambda data: data.set_index("day"),
    "an index": lambda data: data.set_index("day").rename_axis(None),
    "text": lambda data: data.assign(day=data["day"].dt.strftime("%Y-%m-%d")),
    "periods": lambda data: data.assign(day=data["day"].dt.to_period("D")),
    "objects": lambda data: data.assign(day=data["day"].dt.date),
    "categories": lambda data: data.astype({"day": "category"}),
    "two like columns": lambda data: data.assign(due=data["day"] + pd.Timedelta(days=30)),
}


@pytest.mark.parametrize("kind", DATE_STORAGE)
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + lag(y)"])
def test_the_dates_become_the_time(formula, kind, tmp_path):
    data = series()
    dated = DATE_STORAGE[kind](data)
    template = pmq.ALD(formula, dated)
    fit = template.fit(random_seed=1)
    expected = fitted(pmq.ALD, formula, data, time="day")
    pd.testing.assert_frame_equal(fit.summary(), expected.summary())
    assert "Time:" in repr(template)
    fit.save(tmp_path / "fit.nc")
    for restored in pmq.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit)):
        assert repr(restored) == repr(fit)
        np.testing.assert_allclose(restored.predict(dated), expected.predict(data))


@pytest.mark.parametrize(
    ("template", "level", "options"),
    [
        (pmq.Score, 0.5, {}),
        (pmq.JointALD, 0.75, {}),
        (pmq.Tail, 0.99, {"threshold": 0.8}),
        (pmq.ALD, 0.5, {"frequency": np.arange(2000) % 2 + 1, "resolution": 0.01}),
        (pmq.ALD, 0.5, {"weights": np.arange(2000) % 2 + 1}),
    ],
)
def test_each_template_that_takes_time_finds_it(template, level, options):
    data = series(count=2000)
    automatic, declared = (
        fitted(template, "y ~ x", data, level, **options, **time) for time in ({}, {"time": "day"})
    )
    pd.testing.assert_frame_equal(automatic.summary(), declared.summary())


@pytest.mark.parametrize("kind", ["a column", "an index", "text"])
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ lag(y)"])
def test_refits_keep_the_time(formula, kind):
    automatic = pmq.ALD(formula, DATE_STORAGE[kind](series()))
    declared = pmq.ALD(formula, series(), time="day")
    for refit in (
        lambda template: template.cross_validate(2, random_seed=1),
        lambda template: template.cross_validate(2, random_seed=1, forward=True),
        lambda template: template.bootstrap(3, random_seed=1),
    ):
        pd.testing.assert_frame_equal(refit(automatic), refit(declared))


def test_independent_rows_and_declared_clusters_are_left_alone():
    assert "Time:" not in repr(pmq.ALD("y ~ x", series(0), [0.1, 0.5, 0.9]))
    assert "Time:" not in repr(pmq.ALD("y ~ x", series()).with_data(series(0)))
    assert "Time:" in repr(pmq.ALD("y ~ x", series(0)).with_data(series()))
    assert "Time:" not in repr(
        pmq.ALD("y ~ x", series().sort_index(), cluster=np.arange(600) // 25)
    )


def test_lags_without_dates_take_the_order_of_the_rows():
    data = series().sort_index()
    undated = fitted(pmq.ALD, "y ~ lag(x)", data.drop(columns="day"))
    dated = fitted(pmq.ALD, "y ~ lag(x)", data, time="day")
    pd.testing.assert_frame_equal(undated.summary(), dated.summary())


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ lag(y)"])
def test_several_columns_that_could_be_the_time_raise(formula):
    data = series().assign(paid=lambda d: d["day"] + pd.to_timedelta(d.index % 2 * 60, "h"))
    with pytest.raises(ValueError, match="'day', 'paid'.*time="):
        pmq.ALD(formula, data)


@pytest.mark.parametrize(
    ("template", "levels"),
    [(pmq.LID, 0.5), (pmq.Score, np.arange(2, 9) / 10)],
    ids=["LID", "Score"],
)
def test_a_model_that_cannot_allow_for_autocorrelation_has_unbounded_intervals(template, levels):
    with warns("autocorrelated"):
        summary = fitted(template, "y ~ x", series(count=300), levels).summary()
    assert np.isfinite(summary["estimate"]).all()
    assert np.isinf(summary["upper"]).all()


@pytest.mark.parametrize(
    ("template", "effects", "options"),
    [
        (pmq.ALD, "", {"cluster": "firm"}),
        (pmq.ALD, "", {"cluster": ["firm", "day"]}),
        (pmq.ALD, "", {"survey": pmq.Survey(psu="firm")}),
        (pmq.ALD, " | firm", {}),
        (pmq.LID, "", {}),
    ],
)
def test_in_a_short_panel_only_the_lags_follow_the_dates(template, effects, options):
    data = panel(30, 25).sample(frac=1, random_state=0)
    fit, expected = (
        fitted(template, f"y ~ {lag}{effects}", data, **options)
        for lag in ("x.groupby(firm).shift()", "before")
    )
    np.testing.assert_allclose(fit.summary(), expected.summary())
    np.testing.assert_allclose(fit.predict(data), expected.predict(data))


def test_a_long_panel_gets_the_time_and_a_bare_lag_keeps_its_unit():
    data = panel(30, 70).sort_values(["firm", "day"], ascending=[True, False])
    fit = fitted(pmq.ALD, "y ~ lag(x)", data, cluster="firm")
    expected = fitted(pmq.ALD, "y ~ before", data, cluster="firm", time="day")
    np.testing.assert_allclose(fit.summary(), expected.summary())
    np.testing.assert_allclose(fit.predict(data), expected.predict(data))


def test_on_dask_lags_raise_if_the_rows_are_not_in_date_order():
    data = series().reset_index(drop=True)
    with pytest.raises(ValueError, match="out of order or have gaps by 'day'"):
        pmq.ALD("y ~ lag(y)", dd.from_pandas(data, 2))
    in_order = data.sort_values("day", ignore_index=True)
    assert "599 used" in repr(pmq.ALD("y ~ lag(y)", dd.from_pandas(in_order, 2)))


def test_on_dask_autocorrelation_unbounds_the_intervals_until_it_is_clustered():
    data = series(count=2000).sort_index().assign(run=np.arange(2000) // 50)
    with warns("autocorrelated"):
        summary = fitted(pmq.ALD, "y ~ x", dd.from_pandas(data, 3)).summary()
    assert np.isinf(summary["se"]).all()
    fitted(pmq.ALD, "y ~ x", dd.from_pandas(data, 3), cluster="run")
    fitted(pmq.ALD, "y ~ x", dd.from_pandas(series(0, 2000), 3))


def test_weekdays_do_not_hide_autocorrelation():
    """Each coefficient belongs to one weekday, so none of them uses two consecutive days."""
    assert "Time:" in repr(pmq.ALD("y ~ 0 + C(day.dt.weekday)", series()))


def test_a_curve_grows_to_follow_waves_but_not_autocorrelated_errors(rng):
    of_errors = repr(pmq.ALD("y ~ s(day)", series(0.95, 1000)))
    assert "Time:" in of_errors
    data = series(count=4000).sort_index()
    data["y"] = np.sin(np.linspace(0, 75, 4000)) + rng.normal(size=4000) / 3
    of_waves = repr(pmq.ALD("y ~ s(day)", data))
    assert "Larger k" in of_waves
    assert "Time:" not in of_waves
