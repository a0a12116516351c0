"""Backtests under weights, clusters and panels. A breach is a response beyond its quantile."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats
from stored_fits import reopened

import pymc_quantile as pmq
from pymc_quantile.extensions.series.backtests import kupiec, runs_within_units
from tables import fitted

P_VALUES = ["p_coverage", "p_independence"]


def panel(rng, firms=20, days=100, of_day=0.0, of_firm=0.0, correlation=0.0):
    """A shuffled panel of standard normal responses, with these shares of variance in common."""
    shocks = rng.normal(size=(days + 50, firms))
    noise = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], shocks, axis=0)[50:]
    y = np.sqrt(1 - of_day - of_firm) * noise + np.sqrt(of_firm) * rng.normal(size=firms)
    y += np.sqrt(of_day) * rng.normal(size=(days, 1))
    day, firm = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"y": y.ravel(), "day": day, "firm": firm}).sample(frac=1, random_state=rng)


def rejections(draw, count=80, mistake=0.0, **options):
    """How often each test rejects at 5%, if the fitted quantile is `mistake` below the true one."""
    fit = fitted(pmq.ALD, "y ~ 1", draw(), 0.9, **options)
    shift = fit.summary()["estimate"].item() - stats.norm.ppf(0.9) + mistake
    tables = (draw() for _ in range(count))
    tests = [fit.evaluate(rows.assign(y=rows["y"] + shift), tests=True) for rows in tables]
    return (pd.concat(tests)[P_VALUES] < 0.05).mean()


@pytest.mark.parametrize(
    ("shocks", "options"),
    [
        ({"of_day": 0.6}, {"time": "day"}),
        ({"of_firm": 0.3}, {"cluster": "firm"}),
        ({"of_day": 0.3, "of_firm": 0.2}, {"time": "day", "cluster": "firm"}),
    ],
)
def test_shared_shocks_do_not_fail_a_true_quantile_but_a_wrong_one_fails(shocks, options, rng):
    def draw():
        return panel(rng, **shocks).set_index("firm")

    # At a size of 5%, 11 or more rejections in 80 have a chance of 0.2%.
    assert rejections(draw, **options).max() < 11 / 80
    assert rejections(draw, 20, mistake=0.7, **options)["p_coverage"] > 0.7


def test_runs_in_a_series_fail_the_test_of_independence_and_not_that_of_the_rate(rng):
    rejected = rejections(lambda: panel(rng, 1, 1500, correlation=0.85), time="day")
    assert rejected["p_coverage"] < 11 / 80
    assert rejected["p_independence"] == 1


def test_shuffling_the_periods_matches_a_count_over_every_order():
    is_breach = np.array([[1, 1, 1, 0, 0, 0], [1, 1, 0, 0, 0, 1], [0, 1, 1, 0, 0, 0]], bool)
    orders = (is_breach[:, order] for order in permutations(range(6)))
    repeats = np.array([np.sum(rows[:, 1:] & rows[:, :-1]) for rows in orders])
    distance = np.abs(repeats - repeats.mean()).round(9)
    expected = np.mean(distance > distance[0]) + np.mean(distance == distance[0]) / 2
    unit, period = np.indices(is_breach.shape).reshape(2, -1)
    assert runs_within_units(is_breach.ravel(), unit, period) == pytest.approx(expected, abs=0.05)


def test_units_that_enter_at_different_times_keep_the_size_of_the_test_of_runs(rng):
    unit, step = np.indices((40, 40)).reshape(2, -1)
    p_values = []
    for _ in range(150):
        period = step + rng.integers(60, size=40)[unit]
        y = rng.normal(size=100)[period] + 0.3 * rng.normal(size=len(unit))
        p_values.append(runs_within_units(y > 0, unit, period))
    assert 0.1 < np.mean(np.array(p_values) < 0.2) < 0.3


@pytest.mark.parametrize(
    "formula", ["y ~ x | firm + day", "y ~ x | day + firm", "y ~ x + (1 | firm)"]
)
def test_runs_are_found_within_firms_in_any_order_of_rows_and_factors(formula, rng, tmp_path):
    data = panel(rng, days=80, correlation=0.8).assign(x=rng.normal(size=1600))
    fit = fitted(pmq.ALD, formula, data, 0.75, time="day")
    tests = fit.evaluate(data, tests=True)
    assert tests["p_independence"].item() < 0.001
    by_firm = data.sort_values(["firm", "day"])
    pd.testing.assert_frame_equal(reopened(fit, tmp_path).evaluate(by_firm, tests=True), tests)


def test_a_panel_with_no_unit_has_no_test_of_runs_until_its_index_names_one(rng):
    data = panel(rng, correlation=0.8)
    fit = fitted(pmq.ALD, "y ~ 1", data, 0.9, time="day")
    with pytest.warns(pmq.QuantileWarning) as caught:
        tests = fit.evaluate(data, tests=True)
    assert [warning.message.code for warning in caught] == ["untested-runs"]
    assert tests[P_VALUES].isna().to_numpy().tolist() == [[False, True]]
    assert fit.evaluate(data.set_index("firm"), tests=True)["p_independence"].item() < 0.001


@pytest.mark.parametrize(
    ("options", "column"),
    [
        ({"cluster": "firm"}, "firm"),
        ({"survey": pmq.Survey(psu="firm")}, "firm"),
        ({"time": "day"}, "day"),
        ({"weights": "w"}, "w"),
    ],
)
def test_a_table_without_a_column_of_the_design_is_refused(options, column, rng):
    data = panel(rng).assign(w=rng.uniform(1, 2, 2000))
    fit = fitted(pmq.ALD, "y ~ 1", data, 0.9, **options)
    with pytest.raises(ValueError, match=f"Add .*'{column}'"):
        fit.evaluate(data.drop(columns=column), tests=True)


def test_a_test_that_the_rows_cannot_support_is_withheld(rng):
    data = panel(rng)
    by_array = fitted(pmq.ALD, "y ~ 1", data, 0.9, cluster=data["firm"].to_numpy())
    by_name = fitted(pmq.ALD, "y ~ 1", data, 0.9, cluster="firm")
    cases = [(by_array, data, "untested-rows"), (by_name, data.query("firm == 0"), "untested-rate")]
    for fit, rows, code in cases:
        with pytest.warns(pmq.QuantileWarning) as caught:
            tests = fit.evaluate(rows, tests=True)
        assert [warning.message.code for warning in caught] == [code]
        assert np.isnan(tests["p_coverage"].item())
        assert tests["rows"].item() == len(rows)


def test_one_series_is_ordered_by_its_index_of_dates(rng):
    data = panel(rng, 1, 600, correlation=0.8).sort_values("day")
    data.index = pd.date_range("2020", periods=600)
    fit = fitted(pmq.ALD, "y ~ 1", data, 0.9, time=data.index)
    shuffled = data.sample(frac=1, random_state=0)
    assert fit.evaluate(shuffled, tests=True)["p_independence"].item() < 1e-6


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"cluster": "firm"}])
def test_frequencies_are_tested_as_repeated_rows_are(options, rng):
    data = panel(rng, 25, 20).assign(count=rng.integers(1, 5, 500), w=rng.uniform(1, 3, 500))
    repeated = data.loc[data.index.repeat(data["count"])].assign(count=1)
    fit = fitted(pmq.ALD, "y ~ 1", data, 0.8, frequency="count", **options)
    counted, written_out = (
        fit.evaluate(rows.assign(y=rows["y"] + 0.1), tests=True) for rows in (data, repeated)
    )
    np.testing.assert_allclose(counted.iloc[:, :-1], written_out.iloc[:, :-1], rtol=1e-6)
    assert np.isnan(counted["p_independence"].item())


def test_independent_rows_get_the_exact_binomial_test_however_many_they_are(rng):
    data = panel(rng)
    tests = fitted(pmq.ALD, "y ~ 1", data[:1000], 0.5).evaluate(data[1000:], tests=True)
    breaches = tests["breaches"].item()
    exact = stats.binomtest(breaches, 1000).pvalue - stats.binom.pmf(breaches, 1000, 0.5)
    assert tests["p_coverage"].item() == pytest.approx(exact)
    assert kupiec(10**9 + 60_000, 10**10, 0.1) == pytest.approx(2 * stats.norm.sf(2), rel=1e-3)
