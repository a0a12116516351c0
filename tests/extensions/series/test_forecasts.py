"""Backtests, and paths that feed their own lags."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import pymc_quantile as pmq
from pymc_quantile.extensions.series.backtests import christoffersen, kupiec
from tables import fitted

LEVELS, STEPS = [0.1, 0.3, 0.5, 0.7, 0.9], np.arange(1, 11)
NOISE, DAYS = np.random.default_rng(0).normal(size=3000), pd.date_range("2015", periods=3010)
SERIES = pd.DataFrame({"y": signal.lfilter([1], [1, -0.8], NOISE), "day": DAYS[:3000]})
SPREAD = np.sqrt((1 - 0.64**STEPS) / 0.36)


def test_both_tests_have_their_size(rng):
    hits = rng.random((1500, 1000)) < 0.05
    p = np.array([[kupiec(h.sum(), 1000, 0.05), christoffersen(h[:-1], h[1:])] for h in hits])
    np.testing.assert_allclose(np.mean(p < 0.05, axis=0), 0.05, atol=0.02)


def test_with_many_breaches_they_are_the_chi_squared_tests(rng):
    hit = rng.random(200_000) < 0.3
    seen, plain = np.array([hit.sum(), (~hit).sum()]), np.array([0.3, 0.7]) * len(hit)
    expected = stats.power_divergence(seen, plain, lambda_=0).pvalue
    assert kupiec(hit.sum(), len(hit), 0.3) == pytest.approx(expected, abs=0.005)
    expected = stats.chi2_contingency(pd.crosstab(hit[:-1], hit[1:]), False, lambda_=0).pvalue
    assert christoffersen(hit[:-1], hit[1:]) == pytest.approx(expected, abs=0.005)


def test_breaches_in_runs_fail_in_the_order_of_time():
    earlier, later = SERIES[:1500], SERIES[1500:].sample(frac=1, random_state=0)
    flat, lagged = (
        fitted(pmq.ALD, formula, earlier, [0.05, 0.95], time="day")
        for formula in ("y ~ 1", "y ~ lag(y)")
    )
    found = flat.evaluate(later, tests=True)
    assert list(found.columns[3:]) == ["rows", "breaches", "p_coverage", "p_independence"]
    low, high = flat.summary()["estimate"]
    assert list(found["breaches"]) == [sum(later["y"] < low), sum(later["y"] > high)]
    assert (found["p_independence"] < 1e-6).all()
    assert (lagged.evaluate(later, tests=True).iloc[:, -2:] > 0.001).all(axis=None)
    assert (flat.evaluate(later.assign(y=2 * later["y"]), tests=True)["p_coverage"] < 1e-6).all()


def test_a_panels_rows_follow_their_own_unit(rng):
    y = signal.lfilter([1], [1, -0.8], rng.normal(size=(60, 40)), axis=0)
    panel = pd.DataFrame({"y": y.ravel(), "firm": np.tile(range(40), 60)})
    fit = fitted(pmq.ALD, "y ~ 1", panel, 0.9, cluster="firm")
    assert fit.evaluate(panel, tests=True)["p_independence"].item() < 1e-6


@pytest.mark.parametrize("scale", ["formula", "response"])
def test_paths_of_an_autoregression_spread_as_theory_says(scale):
    data = SERIES.assign(w=np.exp(SERIES["y"]))
    fit = fitted(pmq.ALD, "np.log(w) ~ lag(np.log(w))", data, LEVELS, time="day")
    drawn = fit.simulate({"day": DAYS[:2999:-1]}, 4000, random_seed=1, scale=scale)[:, ::-1]
    drawn = np.log(drawn) if scale == "response" else drawn
    np.testing.assert_allclose(drawn.std(axis=0), SPREAD, rtol=0.07)
    np.testing.assert_allclose(drawn.mean(axis=0), SERIES["y"].iloc[-1] * 0.8**STEPS, atol=0.25)
    assert np.corrcoef(drawn[:, -2:].T)[0, 1] == pytest.approx(0.8, abs=0.04)


@pytest.mark.parametrize("template", [pmq.ALD, partial(pmq.LID, knots=2)])
def test_without_times_the_known_rows_come_first(template):
    fit = fitted(template, "y ~ lag(y)", SERIES[["y"]], LEVELS)
    drawn = fit.simulate({"y": [3.0, *[np.nan] * 10]}, 3000, random_seed=1)
    assert np.isnan(drawn[:, 0]).all()
    np.testing.assert_allclose(drawn[:, 1:].std(axis=0), SPREAD, rtol=0.08)
    np.testing.assert_allclose(drawn[:, 1:].mean(axis=0), 3 * 0.8**STEPS, atol=0.25)
    with pytest.raises(ValueError, match="no earlier responses"):
        fit.simulate({"y": [np.nan] * 3})


@pytest.mark.parametrize("term", ["y.rolling(5).mean().shift()", "y.ewm(alpha=0.3).mean().shift()"])
@pytest.mark.filterwarnings("ignore::pymc_quantile.QuantileWarning")
def test_each_path_is_a_history_that_gives_its_next_step(term):
    """With next to no noise, a path is the recursion itself."""
    y = list(NOISE[:5] + 5)
    for k in range(300):
        known = pd.Series([*y, np.nan])
        y.append(eval(term, {"y": known}).iloc[-1] / 2 + NOISE[k] + 1e-5 * NOISE[-k])
    data = pd.DataFrame({"y": y, "x": np.r_[np.zeros(5), NOISE[:300]], "t": range(305)})
    fit = fitted(
        pmq.ALD,
        f"y ~ x + {term}",
        data[:290].assign(x=data["x"].mask(data["t"] < 5)),
        LEVELS,
        time="t",
    )
    drawn = fit.simulate(data[290:].drop(columns="y"), 3, random_seed=1)
    np.testing.assert_allclose(drawn, np.tile(y[290:], (3, 1)), atol=1e-3)


@pytest.mark.filterwarnings("ignore::pymc_quantile.QuantileWarning")
def test_a_panels_paths_keep_to_their_units_and_effects(rng):
    heights = np.linspace(-2, 2, 12)
    y = signal.lfilter([1], [1, -0.5], heights + rng.normal(size=(200, 12)), axis=0)
    panel = pd.DataFrame(
        {"y": y.ravel(), "firm": np.tile(range(12), 200), "t": np.arange(2400) // 12}
    )
    fit = fitted(pmq.ALD, "y ~ y.groupby(firm).shift() | firm", panel, LEVELS, time="t")
    future = panel[:120].drop(columns="y").assign(t=lambda rows: rows["t"] + 200)
    last = fit.simulate(future, 2000, random_seed=1)[:, -12:]
    np.testing.assert_allclose(last.mean(axis=0), 2 * heights, atol=0.5)
    np.testing.assert_allclose(last.std(axis=0), (4 / 3) ** 0.5, rtol=0.12)
