"""Predictions on the scale of a transformed response, centiles, and prediction intervals."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_quantile as pmq
from tables import fitted, table, warns

LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]


def lognormal_table(n=800, seed=0):
    """A table in which log y is normal about 3 + x, with an SD of 0.3."""
    data = table(n, seed)
    return data.assign(
        y=np.exp(3 + data["x"] + 0.3 * np.random.default_rng([seed, 1]).normal(size=n))
    )


DATA = lognormal_table()
NEW = lognormal_table(4000, 1)


@pytest.fixture(scope="module")
def logged():
    """An ALD fit to log y at five quantile levels."""
    return fitted(pmq.ALD, "np.log(y) ~ x + g", DATA, LEVELS)


@pytest.fixture(scope="module")
def lid():
    """A LID fit to log y, which has a whole distribution for each row."""
    return fitted(pmq.LID, "np.log(y) ~ x", DATA, knots=2)


def test_the_response_scale_undoes_the_transform(logged):
    plain = logged.predict(NEW)
    unlogged = logged.predict(NEW, scale="response")
    ends = ["estimate", "lower", "upper"]
    pd.testing.assert_frame_equal(unlogged[ends], np.exp(plain[ends]))
    np.testing.assert_allclose(unlogged["se"], unlogged["estimate"] * plain["se"], rtol=0.01)
    lazy = logged.predict(dd.from_pandas(NEW, 2), scale="response").compute()
    np.testing.assert_allclose(lazy, unlogged)


@pytest.mark.parametrize(
    "response",
    ["np.sqrt(y)", "np.log10(y + 1)", "I(-np.log(y))", "I(100 / y)", "I((y**-0.5 - 1) / -0.5)"],
)
def test_each_transform_gives_the_quantiles_of_the_raw_column(response):
    fit = fitted(pmq.ALD, f"{response} ~ poly(x, 3)", DATA, [0.2, 0.6])
    predictions = fit.predict(NEW, scale="response")
    falls = response in ("I(-np.log(y))", "I(100 / y)")
    levels = [0.4, 0.8] if falls else [0.2, 0.6]
    assert predictions["estimate"].unstack().columns.tolist() == levels
    assert (
        (predictions["lower"] < predictions["estimate"])
        & (predictions["estimate"] < predictions["upper"])
    ).all()
    scores = fit.evaluate(NEW, scale="response")
    np.testing.assert_allclose(scores["coverage"], scores.index, atol=0.05)
    first = predictions["estimate"].unstack()[levels[0]]
    error = NEW["y"] - first
    assert scores["pinball"].iloc[0] == pytest.approx(np.mean(error * (levels[0] - (error < 0))))
    between = predictions["estimate"].unstack().mean(axis=1)
    centile = fit.cdf(NEW, 0.999 * first + 0.001 * between, scale="response")
    np.testing.assert_allclose(centile, levels[0], atol=1e-3)
    assert (fit.marginal_effects(scale="response")["estimate"] > 0).all()


def test_past_a_pole_a_bound_is_infinite():
    fit = fitted(pmq.ALD, "I(1 / y) ~ x", DATA)
    intercept, slope = fit.summary()["estimate"]
    rows = {"x": -intercept / slope * np.array([0.999, 1.001, 5])}
    with warns("out-of-range"):
        predictions = fit.predict(rows, scale="response")
    np.testing.assert_equal(predictions["upper"].to_numpy(), [np.inf, np.inf, np.nan])
    assert predictions["estimate"].isna().tolist() == [False, True, True]


@pytest.mark.parametrize(
    "response", ["np.abs(y - 40)", "I(y / x)", "np.sin(y)", "np.log(y).diff()"]
)
def test_a_transform_that_cannot_be_undone_has_no_response_scale(response):
    fit = fitted(pmq.ALD, f"{response} ~ z", DATA)
    with pytest.raises(ValueError, match="cannot undo"):
        fit.predict(DATA, scale="response")


def test_compare_sets_a_raw_model_against_a_logged_one():
    responses = {"raw": ("y", 0.8), "log": ("np.log(y)", 0.8), "falls": ("I(-np.log(y))", 0.2)}
    models = {name: pmq.ALD(f"{y} ~ x", DATA, tau) for name, (y, tau) in responses.items()}
    loss = pmq.compare(models, 3, random_seed=1, scale="response").loc[0.8, "pinball"]
    assert loss["falls"] == pytest.approx(loss["log"], rel=0.01)
    assert loss["log"] < loss["raw"] < 1.3 * loss["log"]
    with pytest.raises(ValueError, match='scale="response"'):
        pmq.compare({name: models[name] for name in ("raw", "log")})


def test_lids_density_cdf_and_draws_agree_on_the_response_scale(lid):
    grid = np.linspace(-5, 400, 4000)
    row = {"x": 1.0}
    density, below = (f(row, grid, scale="response") for f in (lid.density, lid.cdf))
    np.testing.assert_allclose(np.cumsum(density) * (grid[1] - grid[0]), below, atol=3e-3)
    np.testing.assert_allclose(below, stats.lognorm.cdf(grid, 0.3, scale=np.exp(4)), atol=0.04)
    simulated = lid.simulate(row, 50, random_seed=1, scale="response")
    np.testing.assert_allclose(simulated, np.exp(lid.simulate(row, 50, random_seed=1)))
    x, height = lid.plot_density(row, scale="response").axes[0].lines[0].get_data()
    assert np.trapezoid(height, x) == pytest.approx(1, abs=0.02)


def test_lid_predicts_at_any_level(lid, logged):
    predictions = lid.predict(NEW[:5], quantiles=[0.5, 0.83])
    pd.testing.assert_frame_equal(
        predictions.xs(0.5, level="tau"), lid.predict(NEW[:5]).droplevel("tau")
    )
    np.testing.assert_allclose(
        lid.cdf(NEW[:5], predictions["estimate"].unstack()[0.83]), 0.83, atol=0.01
    )
    ends = lid.predict(NEW[:5], quantiles=[0.1, 0.9])["estimate"].unstack()
    np.testing.assert_allclose(lid.predict_interval(NEW[:5], 0.8), ends)
    with pytest.warns(pmq.QuantileWarning, match="Too few rows"):
        lid.predict(NEW[:5], quantiles=0.9999)
    one_level = logged.predict(NEW[:5], quantiles=0.75).droplevel("tau")
    pd.testing.assert_frame_equal(one_level, logged.predict(NEW[:5]).xs(0.75, level="tau"))


def test_a_fit_at_several_levels_gives_centiles(logged):
    rows = NEW[:200]
    z = np.linspace(-1.2, 1.2, 200)
    centiles = logged.cdf(rows, np.exp(3 + rows["x"] + 0.3 * z), scale="response")
    assert np.abs(centiles - stats.norm.cdf(z)).mean() < 0.03
    at_levels = logged.predict(rows)["estimate"].unstack().to_numpy()
    np.testing.assert_allclose(logged.cdf(rows, at_levels), np.tile(LEVELS, (200, 1)))
    assert logged.cdf(rows[:1], [-1, np.inf], scale="response").tolist() == [0, 1]
    assert np.isnan(logged.cdf(rows[:1].assign(x=np.nan), 4.0))
    with pytest.warns(pmq.QuantileWarning, match="1 of 1 values lie beyond"):
        assert logged.cdf({"x": 1, "g": "a"}, 4.8) > 0.95
    with pytest.raises(ValueError, match="several levels"):
        fitted(pmq.ALD, "y ~ x", DATA).cdf(rows, 1)


def test_a_censored_centile_jumps_at_the_limit():
    data = table().assign(y=lambda d: d["y"].clip(upper=6))
    fit = fitted(pmq.ALD, "y ~ x + z", data, [0.25, 0.5, 0.75], upper=6)
    below, at = fit.cdf({"x": 2.0, "z": 0}, [5.999, 6])
    assert (below, at) == (pytest.approx(stats.norm.cdf(1 / 3), abs=0.1), 1)
    assert fit.predict_interval(data, 0.5)["upper"].max() == 6


def covered(ends, y):
    """The share of the responses that lie within their intervals."""
    return ((ends["lower"] <= y) & (y <= ends["upper"])).mean()


def test_intervals_are_fitted_levels_or_lie_between_them(logged):
    rows = NEW.set_axis(np.arange(4000)[::-1] // 2)
    ends = logged.predict_interval(rows, scale="response")
    assert ends.index.equals(rows.index)
    expected = logged.predict(NEW, scale="response")["estimate"].unstack()[[0.05, 0.95]]
    np.testing.assert_allclose(ends, expected)
    assert covered(logged.predict_interval(NEW, 0.7, scale="response"), NEW["y"]) == pytest.approx(
        0.7, abs=0.04
    )
    with pytest.raises(ValueError, match=r"quantiles=\[0.005, 0.995\]"):
        logged.predict_interval(NEW, 0.99)


@pytest.mark.parametrize("levels", [0.5, [0.25, 0.75], [0.05, 0.95]])
def test_conformal_intervals_cover_exactly_under_a_wrong_model(levels):
    """Each of 30 rows is calibrated on the other 29, so exactly ceil(30 * 0.8) are covered."""
    fit = fitted(pmq.ALD, "y ~ z", DATA, levels)
    rows = NEW[:30]
    ends = [fit.predict_interval(rows[k : k + 1], 0.8, calibration=rows.drop(k)) for k in range(30)]
    assert covered(pd.concat(ends), rows["y"]) == 24 / 30


def test_too_few_calibration_rows_give_an_unbounded_interval(logged):
    assert np.isfinite(logged.predict_interval(NEW[:2], calibration=NEW[:9])).all(axis=None)
    with pytest.warns(pmq.QuantileWarning, match="takes 9 complete calibration rows.*are 8"):
        ends = logged.predict_interval(NEW[:2], calibration=NEW[:8], scale="response")
    assert ends.to_numpy().tolist() == [[0, np.inf]] * 2


def test_an_unseen_category_can_give_nan(logged):
    rows = NEW[:4].assign(g=["a", "new", None, "b"])
    is_missing = logged.predict(rows, unseen="nan")["se"].unstack().isna().all(axis=1)
    assert is_missing.tolist() == [0, 1, 1, 0]
    assert logged.predict_interval(rows, unseen="nan")["lower"].isna().tolist() == [0, 1, 1, 0]
    with pytest.raises(ValueError, match='unseen="nan"'):
        logged.predict(rows)


@pytest.mark.parametrize("template", [pmq.ALD, pmq.Score])
def test_collinear_terms_are_dropped_and_named(template, tmp_path):
    data = table().assign(
        both=lambda d: d["x"] - 2 * d["z"], one="only", twin=lambda d: d["g"] == "b"
    )
    fit = fitted(template, "y ~ x + z + both + g + twin + one", data, collinear="drop")
    pd.testing.assert_frame_equal(fit.summary(), fitted(template, "y ~ x + z + g", data).summary())
    assert "Dropped:   both, twin, one, as collinear" in str(fit)
    fit.save(tmp_path / "fit.nc")
    loaded = pmq.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(data), fit.predict())
    rows = data[:3].assign(both=[np.nan, 9, data["both"][2]], x=[np.nan, *data["x"][1:3]])
    with warns("dropped-term"):
        assert loaded.predict(rows)["estimate"].isna().tolist() == [True, True, False]
    with pytest.raises(ValueError, match='collinear="drop"'):
        template("y ~ x + z + both", data)


def test_a_smooth_is_plotted_beside_a_dropped_term():
    smooth = fitted(pmq.ALD, "y ~ z + I(2 * z) + s(x)", table(), collinear="drop")
    assert smooth.plot_smooths().axes


@pytest.mark.parametrize("calibrated", [False, True])
def test_rows_at_a_limit_are_inside_their_intervals(calibrated):
    # The limit is one that rounding lowers when it is logged and then exponentiated.
    limit = next(value for value in range(100, 130) if np.exp(np.log(value)) < value)
    data, new = (rows.assign(y=rows["y"].clip(upper=limit)) for rows in (DATA, NEW))
    fit = fitted(pmq.ALD, "np.log(y) ~ x", data, [0.1, 0.9], upper=np.log(limit))
    ends = fit.predict_interval(new, 0.8, calibration=new if calibrated else None, scale="response")
    assert covered(ends, new["y"]) >= (0.8 if calibrated else 0.78)
    assert fit.predict(new, monotone=True, scale="response")["estimate"].max() == limit


def test_a_negative_prediction_of_a_square_root_warns():
    with pytest.warns(pmq.QuantileWarning, match="cannot take"):
        fitted(pmq.ALD, "np.sqrt(y) ~ x", DATA).predict({"x": -3}, scale="response")
