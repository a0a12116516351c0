"""A question that a sound fit cannot answer gives NaN, an unbounded interval or an error."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_quantile as pmq
from tables import fitted, table, warns

LEVELS = [0.1, 0.5, 0.9]


@pytest.fixture(scope="module")
def engel():
    """A fit to Engel's data, whose three fitted lines cross at an income of zero."""
    return fitted(pmq.ALD, "foodexp ~ income", pmq.datasets.engel(), LEVELS)


def test_levels_that_cross_are_sorted_in_every_answer(engel):
    row = pd.DataFrame({"income": [0.0], "foodexp": 95.0})
    as_fitted = engel.summary()["estimate"].xs("Intercept", level="term").to_numpy()
    assert (np.diff(as_fitted) < 0).any()
    np.testing.assert_allclose(engel.predict(row, monotone=False)["estimate"], as_fitted)
    np.testing.assert_allclose(engel.predict(row)["estimate"], np.sort(as_fitted))
    assert engel.predict(row, quantiles=0.1)["estimate"].item() == pytest.approx(as_fitted.min())
    np.testing.assert_array_equal(engel.evaluate(row)["coverage"], np.sort(as_fitted) >= 95)


def test_a_level_beyond_the_fitted_ones_is_known_only_to_lie_beyond_them(engel):
    row = {"income": [1000]}
    with warns("outer-levels") as caught:
        predictions = engel.predict(row, quantiles=[0.01, 0.3, 0.99])
    whole = engel.predict(row)
    assert caught[0].levels == (0.01, 0.99)
    assert predictions.iloc[0][["lower", "upper"]].tolist() == [-np.inf, whole["upper"].iloc[0]]
    assert predictions.iloc[2][["lower", "upper"]].tolist() == [whole["lower"].iloc[-1], np.inf]
    assert np.isfinite(predictions.iloc[1]).all()
    assert np.isfinite(predictions["estimate"]).all()


def test_a_row_far_beyond_a_smooth_has_no_interval(stored):
    fit = fitted(pmq.ALD, "y ~ s(x)", table(), LEVELS)
    rows = pd.DataFrame({"x": [np.nan, 1, 9]})
    with warns("far-rows"):
        predictions = fit.predict(stored(rows))
        if not isinstance(predictions, pd.DataFrame):
            predictions = predictions.compute()
        interval = fit.predict_interval(rows, 0.8)
        drawn = fit.simulate(rows, 10)
    assert np.isinf(predictions["upper"]).tolist() == [False] * 6 + [True] * 3
    assert np.isfinite(predictions["estimate"]).tolist() == [False] * 3 + [True] * 6
    assert np.isinf(interval["lower"]).tolist() == [False, False, True]
    assert np.isfinite(drawn).all(axis=0).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("level", "far", "near"), [(0.97, "upper", "lower"), (0.03, "lower", "upper")]
)
def test_a_shortfall_of_few_rows_is_unbounded_on_its_far_side(level, far, near):
    fit = fitted(pmq.ALD, "y ~ 1", table(400), level)
    with warns("few-in-shortfall"):
        shortfall = fit.shortfall(table(1)).iloc[0]
    assert shortfall[far] == np.copysign(np.inf, level - 0.5)
    assert np.isfinite(shortfall[["estimate", near]]).all()


@pytest.mark.parametrize("floor", [0, 0.01])
def test_a_negative_root_stands_for_zero_only_if_responses_are_zero(floor, rng):
    x = rng.uniform(0, 2, 600)
    y = (x + rng.uniform(0.2, 1, 600)) ** 2
    y[x.argmin()] = floor
    fit = fitted(pmq.ALD, "np.sqrt(y) ~ x", {"x": x, "y": y})
    expected_codes = ["out-of-range"] if floor else []
    with warns(*expected_codes):
        estimates = fit.predict({"x": [-5, 1]}, scale="response")["estimate"].to_numpy()
    np.testing.assert_equal(estimates[0], np.nan if floor else 0)
    assert estimates[1] == pytest.approx(1.6**2, rel=0.1)


def test_the_cdf_refuses_values_on_the_wrong_scale_but_accepts_wide_grids():
    data = pmq.datasets.engel()
    row = {"income": [1000]}
    fit = fitted(pmq.ALD, "np.log(foodexp) ~ np.log(income)", data, LEVELS)
    for y in 650, 2500, np.linspace(0, 2000, 500), data["foodexp"].to_numpy():
        with pytest.raises(ValueError, match='Pass scale="response"'):
            fit.cdf(row, y)
    thousands = fitted(pmq.ALD, "I((foodexp - 240) / 1000) ~ income", data, LEVELS)
    with warns("outer-centiles"):
        for model in fit, thousands:
            for y in np.linspace(-20, 20), np.linspace(0, 15), [-1e9, 1e9]:
                assert (np.diff(model.cdf(row, y)) >= 0).all()


@pytest.mark.parametrize(
    "terms",
    ["x + I(x > 1)", "x + I(x > 1):z", "x + np.floor(4 * x)", "I(x + (x > 1))", "x + C(x > 1)"],
)
def test_a_column_with_a_step_has_no_slope(terms):
    fit = fitted(pmq.ALD, f"y ~ {terms} + g", table())
    with pytest.raises(ValueError, match="no slope to give for 'x'"):
        fit.marginal_effects("x")
    with warns("no-slope"):
        assert "x" not in fit.marginal_effects().index.unique("variable")


def test_a_date_with_a_step_has_no_slope():
    data = table().assign(day=pd.date_range("2020", periods=600))
    fit = fitted(pmq.ALD, "y ~ day + I(day > 300)", data)
    with pytest.raises(ValueError, match="no slope to give for 'day'"):
        fit.marginal_effects("day")


def test_a_column_with_a_bend_but_no_step_has_a_slope():
    data = table()
    fit = fitted(pmq.ALD, "y ~ x + I((x > 1) * (x - 1)) + I(z > 0)", data)
    _, slope, bend, _ = fit.summary()["estimate"]
    effect = fit.marginal_effects("x")["estimate"].item()
    assert effect == pytest.approx(slope + bend * np.mean(data["x"] > 1), rel=1e-4)


def test_a_predicted_count_is_never_negative_and_has_no_upper_limit(rng, stored, tmp_path):
    x = rng.random(2000)
    data = pd.DataFrame({"x": x, "y": rng.poisson(0.2 + x)})
    fitted(pmq.ALD, "y ~ x", stored(data), LEVELS, resolution=1).save(tmp_path / "fit.nc")
    fit = pmq.load(tmp_path / "fit.nc")
    rows = {"x": [0.1, 20]}
    spread = fit.predict(rows)
    counts = fit.predict(rows, scale="response")
    assert spread["estimate"].min() < 0
    assert counts["estimate"].max() > data["y"].max()
    ends = ["estimate", "lower", "upper"]
    pd.testing.assert_frame_equal(counts[ends], spread[ends].clip(lower=0))
    assert fit.predict_interval(rows, 0.8, scale="response")["lower"].min() == 0
    drawn = fit.simulate({"x": [0.1]}, 4000, random_seed=1)
    assert drawn.min() == 0
    assert np.mean(drawn < 0.5) == pytest.approx(stats.poisson.pmf(0, 0.3), abs=0.12)


@pytest.mark.parametrize("response", ["y", "np.log(y)", "I(1 / y)"])
@pytest.mark.parametrize("counted", [False, True])
def test_a_predicted_rating_stays_within_its_scale(response, counted, rng):
    x = rng.integers(-2, 3, 1000)
    data = pd.DataFrame({"x": x, "y": (3 + x / 2 + rng.normal(size=1000)).round().clip(1, 5)})
    options = {"frequency": "count"} if counted else {}
    data = data.value_counts().reset_index() if counted else data
    fit = fitted(pmq.ALD, f"{response} ~ x", data, LEVELS, resolution=1, **options)
    predictions = fit.predict({"x": [-9, 0, 9]}, scale="response")[["estimate", "lower", "upper"]]
    assert (predictions.min(axis=None), predictions.max(axis=None)) == (1, 5)
