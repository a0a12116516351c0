"""Backtests of quantile forecasts, and simulated paths that feed their own lags.

A breach is a response beyond its forecast quantile. Kupiec's test checks how often breaches occur,
and Christoffersen's checks that they do not come in runs.
"""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import pymc_quantile as pmq
from pymc_quantile.extensions.series.backtests import christoffersen, kupiec
from tables import fitted

LEVELS = [0.1, 0.3, 0.5, 0.7, 0.9]
STEPS = np.arange(1, 11)
NOISE = np.random.default_rng(0).normal(size=3000)
DAYS = pd.date_range("2015", periods=3010)
# The series is AR(1), with a coefficient of 0.8 and standard normal innovations.
SERIES = pd.DataFrame({"y": signal.lfilter([1], [1, -0.8], NOISE), "day": DAYS[:3000]})
# This is the SD of that series' forecast error at each number of steps ahead.
FORECAST_SD = np.sqrt((1 - 0.64**STEPS) / 0.36)


def test_both_backtests_reject_correct_forecasts_at_their_nominal_rate(rng):
    hits = rng.random((1500, 1000)) < 0.05
    p_values = np.array(
        [
            [kupiec(breaches.sum(), 1000, 0.05), christoffersen(breaches[:-1], breaches[1:])]
            for breaches in hits
        ]
    )
    np.testing.assert_allclose(np.mean(p_values < 0.05, axis=0), 0.05, atol=0.02)


def test_with_many_breaches_the_backtests_match_the_likelihood_ratio_tests(rng):
    hit = rng.random(200_000) < 0.3
    observed_counts = np.array([hit.sum(), (~hit).sum()])
    expected_counts = np.array([0.3, 0.7]) * len(hit)
    expected = stats.power_divergence(observed_counts, expected_counts, lambda_=0).pvalue
    assert kupiec(hit.sum(), len(hit), 0.3) == pytest.approx(expected, abs=0.005)
    expected = stats.chi2_contingency(pd.crosstab(hit[:-1], hit[1:]), False, lambda_=0).pvalue
    assert christoffersen(hit[:-1], hit[1:]) == pytest.approx(expected, abs=0.005)


def test_breaches_in_runs_fail_the_backtest_even_when_the_rows_are_shuffled():
    earlier = SERIES[:1500]
    later = SERIES[1500:].sample(frac=1, random_state=0)
    constant, lagged = (
        fitted(pmq.ALD, formula, earlier, [0.05, 0.95], time="day")
        for formula in ("y ~ 1", "y ~ lag(y)")
    )
    backtest = constant.evaluate(later, tests=True)
    assert list(backtest.columns[3:]) == ["rows", "breaches", "p_coverage", "p_independence"]
    low, high = constant.summary()["estimate"]
    assert list(backtest["breaches"]) == [sum(later["y"] < low), sum(later["y"] > high)]
    assert (backtest["p_independence"] < 1e-6).all()
    assert (lagged.evaluate(later, tests=True).iloc[:, -2:] > 0.001).all(axis=None)
    doubled = later.assign(y=2 * later["y"])
    assert (constant.evaluate(doubled, tests=True)["p_coverage"] < 0.001).all()


def test_a_backtest_of_a_panel_looks_for_runs_within_each_unit(rng):
    y = signal.lfilter([1], [1, -0.8], rng.normal(size=(60, 40)), axis=0)
    panel = pd.DataFrame({"y": y.ravel(), "firm": np.tile(range(40), 60)})
    fit = fitted(pmq.ALD, "y ~ 1", panel, 0.9, cluster="firm")
    assert fit.evaluate(panel, tests=True)["p_independence"].item() < 1e-6


@pytest.mark.parametrize("scale", ["formula", "response"])
def test_paths_of_an_autoregression_spread_as_theory_says(scale):
    data = SERIES.assign(w=np.exp(SERIES["y"]))
    fit = fitted(pmq.ALD, "np.log(w) ~ lag(np.log(w))", data, LEVELS, time="day")
    paths = fit.simulate({"day": DAYS[:2999:-1]}, 4000, random_seed=1, scale=scale)[:, ::-1]
    paths = np.log(paths) if scale == "response" else paths
    np.testing.assert_allclose(paths.std(axis=0), FORECAST_SD, rtol=0.07)
    np.testing.assert_allclose(paths.mean(axis=0), SERIES["y"].iloc[-1] * 0.8**STEPS, atol=0.25)
    assert np.corrcoef(paths[:, -2:].T)[0, 1] == pytest.approx(0.8, abs=0.04)


@pytest.mark.parametrize("template", [pmq.ALD, partial(pmq.LID, knots=2)])
def test_without_times_a_path_continues_from_the_leading_known_rows(template):
    fit = fitted(template, "y ~ lag(y)", SERIES[["y"]], LEVELS)
    paths = fit.simulate({"y": [3.0, *[np.nan] * 10]}, 3000, random_seed=1)
    assert np.isnan(paths[:, 0]).all()
    np.testing.assert_allclose(paths[:, 1:].std(axis=0), FORECAST_SD, rtol=0.08)
    np.testing.assert_allclose(paths[:, 1:].mean(axis=0), 3 * 0.8**STEPS, atol=0.25)
    with pytest.raises(ValueError, match="no earlier responses"):
        fit.simulate({"y": [np.nan] * 3})


@pytest.mark.parametrize("term", ["y.rolling(5).mean().shift()", "y.ewm(alpha=0.3).mean().shift()"])
@pytest.mark.filterwarnings("ignore::pymc_quantile.QuantileWarning")
def test_a_path_computes_each_window_from_its_earlier_steps(term):
    """With almost no noise, a simulated path must equal the recursion that made the data."""
    y = list(NOISE[:5] + 5)
    for k in range(300):
        history = pd.Series([*y, np.nan])
        y.append(eval(term, {"y": history}).iloc[-1] / 2 + NOISE[k] + 1e-5 * NOISE[-k])
    data = pd.DataFrame({"y": y, "x": np.r_[np.zeros(5), NOISE[:300]], "t": range(305)})
    fit = fitted(
        pmq.ALD,
        f"y ~ x + {term}",
        data[:290].assign(x=data["x"].mask(data["t"] < 5)),
        LEVELS,
        time="t",
    )
    paths = fit.simulate(data[290:].drop(columns="y"), 3, random_seed=1)
    np.testing.assert_allclose(paths, np.tile(y[290:], (3, 1)), atol=1e-3)


@pytest.mark.filterwarnings("ignore::pymc_quantile.QuantileWarning")
def test_a_panels_paths_keep_to_their_units_and_effects(rng):
    firm_effects = np.linspace(-2, 2, 12)
    y = signal.lfilter([1], [1, -0.5], firm_effects + rng.normal(size=(200, 12)), axis=0)
    panel = pd.DataFrame(
        {"y": y.ravel(), "firm": np.tile(range(12), 200), "t": np.arange(2400) // 12}
    )
    fit = fitted(pmq.ALD, "y ~ y.groupby(firm).shift() | firm", panel, LEVELS, time="t")
    future = panel[:120].drop(columns="y").assign(t=lambda rows: rows["t"] + 200)
    last_period = fit.simulate(future, 2000, random_seed=1)[:, -12:]
    np.testing.assert_allclose(last_period.mean(axis=0), 2 * firm_effects, atol=0.5)
    np.testing.assert_allclose(last_period.std(axis=0), (4 / 3) ** 0.5, rtol=0.12)
