"""Paths whose errors are dependent, checked against the theory of normal autoregressions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import pymc_quantile as pmq
from pymc_quantile.extensions.series.autoregression import Autoregression
from pymc_quantile.extensions.series.panel import Panel
from tables import fitted, warns

LEVELS = [0.1, 0.3, 0.5, 0.7, 0.9]
STEPS = np.arange(1, 13)


def autoregressive(correlation, *shape, seed=0):
    """Series of unit variance along the first axis."""
    shocks = np.random.default_rng(seed).normal(size=shape)
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], shocks, axis=0)


def series(count=4000, last_error=2.0):
    """y = x + e, where the error e has an autocorrelation of 0.8, and ends at `last_error`."""
    errors = autoregressive(0.8, count)
    errors[-6:] = last_error
    x = np.random.default_rng(1).normal(size=count)
    return pd.DataFrame({"t": np.arange(count), "x": x, "y": x + errors})


def panel(units=10, periods=800):
    """Half of the variance of y is a lasting shock that the units share, and half is fresh."""
    shared = autoregressive(0.8, periods, 1)
    y = np.sqrt(0.5) * (shared + autoregressive(0, periods, units, seed=1))
    t, unit = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"t": t, "unit": unit, "y": y.ravel()})


def assert_continues(paths, last_error, steps=STEPS):
    """Check the mean and the SD of errors with an autocorrelation of 0.8, so many steps ahead."""
    np.testing.assert_allclose(paths.mean(axis=0), last_error * 0.8**steps, atol=0.2)
    np.testing.assert_allclose(paths.std(axis=0), np.sqrt(1 - 0.64**steps), rtol=0.1)


@pytest.fixture(scope="module")
def fit():
    return fitted(pmq.ALD, "y ~ x", series(), LEVELS, time="t")


def test_an_autoregression_is_recovered_through_gaps(rng):
    values = signal.lfilter([1], [1, -0.9, 0.4], rng.normal(size=20_000))
    period = np.flatnonzero(rng.random(len(values)) > 0.2)
    model = Autoregression.fit(values[period], Panel(0 * period, period), values.var())
    coefficients, sds = model.predictors()
    np.testing.assert_allclose(coefficients[2], [-0.4, 0.9], atol=0.03)
    np.testing.assert_allclose(sds[-1], 1, rtol=0.03)


def test_paths_start_from_the_last_error_even_after_saving(fit, tmp_path):
    future = {"t": 3999 + STEPS, "x": 0 * STEPS}
    paths = fit.simulate(future, 4000, random_seed=1)
    assert_continues(paths, 2)
    fit.save(tmp_path / "fit.nc")
    for version in pmq.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit)):
        np.testing.assert_allclose(version.simulate(future, 4000, random_seed=1), paths)


def test_errors_fade_over_skipped_periods_whatever_the_order_of_the_rows(fit):
    steps = np.array([7, 10**7, 2])
    assert_continues(fit.simulate({"t": 3999 + steps, "x": 0}, 4000, random_seed=1), 2, steps)


def test_later_responses_move_the_start(fit):
    rows = pd.DataFrame({"t": np.arange(4000, 4022), "x": 1.0, "y": [-0.5] * 10 + [np.nan] * 12})
    assert_continues(fit.simulate(rows, 4000, random_seed=1)[:, 10:] - 1, -1.5)


@pytest.mark.parametrize("rows", [{"x": 0 * STEPS}, {"t": 3999 + STEPS, "x": 0, "y": 9}])
def test_rows_without_times_or_with_responses_are_dependent_but_start_afresh(fit, rows):
    paths = fit.simulate(rows, 4000, random_seed=1)
    assert_continues(paths, 0, np.inf)
    assert np.corrcoef(paths[:, :2].T)[0, 1] == pytest.approx(0.8, abs=0.04)


def test_a_fit_with_no_times_has_independent_errors():
    fit = fitted(pmq.ALD, "y ~ x", series(), LEVELS)
    paths = fit.simulate({"t": [4000, 4001], "x": 0}, 4000, random_seed=1)
    assert abs(np.corrcoef(paths.T)[0, 1]) < 0.06


@pytest.mark.parametrize("index_name", [None, "day"])
def test_dates_that_the_fit_found_in_the_index_serve_too(index_name):
    days = pd.date_range("2000", periods=4012, name=index_name)
    fit = fitted(pmq.ALD, "y ~ x", series()[["x", "y"]].set_index(days[:4000]), LEVELS)
    assert_continues(fit.simulate(pd.DataFrame({"x": 0.0}, days[4000:]), 4000, random_seed=1), 2)


def test_the_uncertain_level_of_a_slow_series_does_not_widen_the_first_step():
    y = autoregressive(0.97, 600)
    fit = fitted(pmq.ALD, "y ~ 1", {"t": np.arange(600), "y": y}, [0.25, 0.5, 0.75], time="t")
    first = fit.simulate({"t": [600]}, 4000, random_seed=1)
    assert first.std() == pytest.approx(np.diff(y).std(), rel=0.2)


@pytest.mark.parametrize(
    ("template", "formula", "options"),
    [
        (pmq.ALD, "y ~ x", {"upper": 2.5}),
        (pmq.ALD, "y ~ x", {"upper": np.full(4000, 9.0), "weights": np.arange(4000) % 2 + 1}),
        (pmq.ALD, "y ~ s(x)", {}),
        (pmq.ALD, "y ~ x + lag(x)", {}),
        (pmq.Score, "y ~ x", {}),
    ],
)
def test_other_models_continue_their_errors(template, formula, options):
    data = series(last_error=-1.0)
    data["y"] = data["y"].clip(upper=options.get("upper"))
    fit = fitted(template, formula, data, LEVELS, time="t", **options)
    paths = fit.simulate({"t": 3999 + STEPS, "x": 0}, 4000, random_seed=1, latent=True)
    assert_continues(paths, -1)


def test_a_pooled_fit_continues_its_errors():
    tables = [series().assign(x=lambda d, k=k: d["x"].mask(d["t"] == 9, k)) for k in range(3)]
    pooled = pmq.pool([fitted(pmq.ALD, "y ~ x", table, LEVELS, time="t") for table in tables])
    assert_continues(pooled.simulate({"t": 3999 + STEPS, "x": 0}, 4000, random_seed=1), 2)


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ 1 | unit"])
@pytest.mark.parametrize("units", [4, 10])
def test_the_total_of_a_panel_has_the_shock_that_its_units_share(formula, units):
    fit = fitted(pmq.ALD, formula, panel(), LEVELS, time="t")
    t, unit = np.indices((12, units)).reshape(2, -1)
    paths = fit.simulate({"t": 900 + t, "unit": unit}, 4000, random_seed=1)
    shared = units**2 * np.sum(0.8 ** np.abs(np.subtract.outer(STEPS, STEPS)))
    assert paths.sum(axis=1).std() == pytest.approx(np.sqrt((shared + 12 * units) / 2), rel=0.15)
    np.testing.assert_allclose(paths.std(axis=0).mean(), 1, rtol=0.1)


@pytest.mark.parametrize("units", [5, 25, 100])
def test_independent_units_stay_independent_and_keep_their_own_errors(units):
    y = autoregressive(0.8, 400, 25)
    t, unit = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"t": t, "unit": unit, "y": y.ravel()})
    fit = fitted(pmq.ALD, "y ~ 1", data, LEVELS, time="t", cluster="unit")
    first = fit.simulate({"t": 400, "unit": range(units)}, 4000, random_seed=1)
    np.testing.assert_allclose(first.mean(axis=0)[:25], 0.8 * y[-1, :units], atol=0.25)
    later = fit.simulate({"t": 500, "unit": range(units)}, 4000, random_seed=1)
    assert later.sum(axis=1).std() == pytest.approx(np.sqrt(units), rel=0.25)


def test_a_category_of_the_formula_can_be_the_unit():
    y = autoregressive(0.8, 2000, 2)
    data = pd.DataFrame({"t": np.arange(4000) // 2, "city": 2000 * ["a", "b"], "y": y.ravel()})
    fit = fitted(pmq.ALD, "y ~ city", data, LEVELS, time="t")
    paths = fit.simulate({"t": 1999 + STEPS, "city": "b"}, 4000, random_seed=1)
    assert_continues(paths, y[-1, 1])


def test_a_path_draws_a_missing_response_that_a_seasonal_lag_needs():
    y = signal.lfilter([1], [1, *[0] * 11, -0.8], np.random.default_rng(0).normal(size=3000))
    data = pd.DataFrame({"t": np.arange(3000), "y": y}).drop(index=2989)
    fit = fitted(pmq.ALD, "y ~ lag(y, 12)", data, LEVELS, time="t")
    paths = fit.simulate({"t": [3000, 3001]}, 4000, random_seed=1)
    np.testing.assert_allclose(paths.mean(axis=0), [0.8 * y[2988], 0.64 * y[2977]], atol=0.15)
    np.testing.assert_allclose(paths.std(axis=0), [1, np.sqrt(1.64)], rtol=0.08)


def test_a_skipped_period_takes_its_time_and_its_units_traits():
    data = panel(25, 100).assign(size=lambda d: d["unit"] % 3)
    data["y"] += 5 * (data["t"] % 2) + data["size"]
    formula = "y ~ size + C(t % 2) + y.groupby(unit).shift()"
    fit = fitted(pmq.ALD, formula, data, LEVELS, time="t")
    every_row = data[-75:].drop(columns="y").assign(t=lambda d: d["t"] + 3)
    expected = fit.simulate(every_row, 4000, random_seed=1)[:, -25:]
    paths = fit.simulate(every_row[-25:], 4000, random_seed=2)
    np.testing.assert_allclose(paths.mean(axis=0), expected.mean(axis=0), atol=0.1)


def test_a_skipped_period_whose_covariates_are_unknown_is_named():
    fit = fitted(pmq.ALD, "y ~ x + lag(y)", series(), LEVELS, time="t")
    with pytest.raises(ValueError, match="through 4000, whose other columns are unknown"):
        fit.simulate({"t": [4001], "x": 0})
    with warns("unknown-lags"):
        paths = fit.simulate({"t": [4000, 4002], "x": 0})
    assert np.isfinite(paths).all(axis=0).tolist() == [True, False]
    with pytest.raises(ValueError, match="too long after"):
        fit.simulate({"t": [10**8], "x": 0})


def test_predict_takes_future_rows_and_says_which_need_a_path():
    data = series()
    fit = fitted(pmq.ALD, "y ~ lag(y) + lag(x)", data, LEVELS, time="t")
    expected = fit.predict({"lag(y)": data["y"].iloc[-1], "lag(x)": data["x"].iloc[-1]})
    pd.testing.assert_frame_equal(fit.predict({"t": [4000]}), expected)
    future = {"t": [4000, 4001], "x": 0}
    for question in fit.predict, fit.shortfall, lambda rows: fit.predict_interval(rows, 0.8):
        with warns("unknown-lags"):
            assert question(future).loc[1].isna().all(axis=None)
    with warns("unknown-lags"):
        assert np.isnan(fit.simulate({"t": [4000, 4001]})).all(axis=0).tolist() == [False, True]


@pytest.mark.parametrize(
    "terms",
    ["g * lag(y)", "0 + g + C(lag(y) > 0)", "s(x) + center(lag(y)):g", "s(lag(y), by=g) + g"],
)
def test_each_step_encodes_its_terms_as_predict_does(terms):
    """Given the first response of a path, its second has the median that `predict` gives."""
    data = pd.DataFrame({"y": autoregressive(0, 1500), "x": autoregressive(0, 1500, seed=1)})
    data["g"] = np.where(data.index % 2, "a", "b")
    for row in range(1, 1500):
        data.loc[row, "y"] += (0.8 if row % 2 else -0.5) * data.loc[row - 1, "y"] + row % 2
    fit = fitted(pmq.ALD, f"y ~ {terms}", data, LEVELS)
    rows = {"y": [1, np.nan, np.nan], "x": 0.5, "g": ["a", "b", "a"]}
    _, first, second = fit.simulate(rows, 4000, random_seed=1).T
    median = fit.predict({"lag(y)": first, "x": 0.5, "g": "a"}, quantiles=0.5)["estimate"]
    is_below = pd.Series(second < median.to_numpy())
    np.testing.assert_allclose(is_below.groupby(first > np.median(first)).mean(), 0.5, atol=0.04)


@pytest.mark.parametrize("term", ["np.log(lag(y))", "lag(np.log(y))"])
def test_a_response_whose_log_is_a_term_stays_positive(term, rng):
    y = np.ones(3000)
    for t in range(1, len(y)):
        y[t] = rng.gamma(2, 1 + 0.05 * np.log(y[t - 1]))
    fit = fitted(pmq.ALD, f"y ~ {term}", {"t": range(3000), "y": y}, [0.2, 0.5, 0.8], time="t")
    last = fit.simulate({"t": 2999 + STEPS}, 4000, random_seed=1)[:, -1]
    assert last.min() > 0
    np.testing.assert_allclose(np.quantile(last, [0.2, 0.5]), np.quantile(y, [0.2, 0.5]), rtol=0.1)


@pytest.mark.parametrize("term", ["np.sqrt(lag(y) + 3)", "bs(lag(y), df=4)"])
def test_a_path_that_leaves_a_terms_domain_is_nan_and_counted(term):
    data = series(600).assign(y=lambda d: d["x"].clip(-2.9, 2.9))
    fit = fitted(pmq.ALD, f"y ~ {term}", data, LEVELS, time="t")
    with warns("lost-paths") as caught:
        paths = fit.simulate({"t": 599 + STEPS}, 2000, random_seed=1)
    has_left = (paths[:, :-1] < -3) | ("bs" in term and abs(paths[:, :-1]) > data["y"].abs().max())
    is_lost = np.isnan(paths[:, -1])
    assert is_lost[has_left.any(axis=1)].all()
    assert 0 < is_lost.mean() < 0.2
    assert str(caught[0]).startswith(f"{is_lost.sum()} of 2,000")
