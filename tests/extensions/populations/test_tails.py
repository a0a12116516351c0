"""The far quantiles of many rows taken together, from a `Tail` fit with a season."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from stored_fits import reopened

import pymc_quantile as pmq
from pymc_quantile.cli import main
from tables import fitted, warns

LEVELS = [0.999, 0.9999]
YEAR = pd.DataFrame({"season": np.cos(2 * np.pi * np.arange(365) / 365)})
SCALE = 1 + 0.6 * YEAR["season"].to_numpy()
DAYS = pd.concat([YEAR] * 40, ignore_index=True)
DAYS["y"] = np.tile(SCALE, 40) * np.random.default_rng(0).exponential(size=len(DAYS))


@pytest.fixture(scope="module")
def fit():
    return fitted(pmq.Tail, "y ~ season", DAYS, LEVELS)


def of_rows(result, term="counterfactual"):
    return result.summary().xs(term, level="term")


def true_level(tau, scale=SCALE):
    return optimize.brentq(lambda q: stats.expon.cdf(q / scale).mean() - tau, 0, 100)


def test_the_level_of_the_year_is_that_of_the_mixture_and_not_of_the_mean_day(fit):
    year = of_rows(fit.counterfactual(YEAR))
    truth = [true_level(tau) for tau in LEVELS]
    assert (np.abs(year["estimate"] - truth) < 3 * year["se"]).all()
    mean_day = fit.predict({"season": 0})["estimate"].to_numpy()
    assert (year["lower"] > mean_day).all()
    # The predictive chances of the days, which come by another route, add up to the level's.
    chance = 1 - fit.cdf(YEAR, year["estimate"].iloc[0]).mean()
    assert chance == pytest.approx(0.001, rel=0.05)


def test_one_row_has_the_quantile_and_the_interval_that_predict_gives(fit):
    columns = ["estimate", "lower", "upper"]
    predicted = fit.predict({"season": 0.5})[columns]
    np.testing.assert_allclose(
        of_rows(fit.counterfactual({"season": 0.5}))[columns], predicted, 0.01
    )


def test_noise_in_needless_terms_does_not_raise_the_level():
    """Solving each draw exactly would put it about a tenth above that of the fit with no terms."""
    ratios = []
    for seed in range(4):
        data = pd.DataFrame({"y": np.random.default_rng(seed).exponential(size=12_000)})
        data["month"] = data.index % 12
        plain, by_month = (
            fitted(pmq.Tail, formula, data, 0.9999) for formula in ("y ~ 1", "y ~ C(month)")
        )
        level = of_rows(by_month.counterfactual(data))["estimate"].item()
        ratios.append(level / plain.summary()["estimate"].item())
    assert np.mean(ratios) == pytest.approx(1, abs=0.06)


def test_fitted_rows_are_compared_with_themselves_and_a_calendar_with_them_all(fit):
    wet = DAYS.query("season > 0.5")
    assert not of_rows(fit.counterfactual(wet), "difference").any(axis=None)
    result = fit.counterfactual(wet[["season"]])
    assert (of_rows(result, "difference")["lower"] > 0).all()
    pd.testing.assert_frame_equal(
        of_rows(result, "observed"), of_rows(fit.counterfactual(DAYS), "observed")
    )


def test_a_lower_tail_and_a_falling_transform_mirror_the_upper_tail(fit):
    upper = of_rows(fit.counterfactual(YEAR))[["estimate", "lower", "upper"]].to_numpy()
    data = DAYS.assign(z=-DAYS["y"], w=np.exp(DAYS["y"]))
    lower = fitted(pmq.Tail, "z ~ season", data, [0.0001, 0.001]).counterfactual(YEAR)
    mirrored = -of_rows(lower)[["estimate", "upper", "lower"]].to_numpy()[::-1]
    np.testing.assert_allclose(mirrored, upper, rtol=0.03)
    falling = fitted(pmq.Tail, "I(-np.log(w)) ~ season", data, 0.001)
    raw = of_rows(falling.counterfactual(YEAR, LEVELS, scale="response"))
    np.testing.assert_allclose(np.log(raw[["estimate", "lower", "upper"]]), upper, rtol=0.03)
    curve = falling.plot_return_levels(YEAR, scale="response").axes[0].lines[0].get_ydata()
    assert (np.diff(curve[~np.isnan(curve)]) > 0).all()


@pytest.mark.parametrize("argument", ["weights", "frequency"])
def test_rows_count_by_their_weights(argument):
    fit = fitted(
        pmq.Tail, "y ~ season", DAYS.assign(n=1 + DAYS.index % 2), LEVELS, **{argument: "n"}
    )
    weighted = fit.counterfactual({"season": [-1, 1], "n": [9, 1]})
    repeated = fit.counterfactual({"season": [-1] * 9 + [1], "n": [1] * 10})
    pd.testing.assert_frame_equal(weighted.summary(), repeated.summary())


def test_a_level_inside_the_wet_days_thresholds_is_withheld_until_the_threshold_is_milder(fit):
    with warns("mild-level"):
        levels = of_rows(fit.counterfactual(YEAR, [0.98, 0.999]))["estimate"]
    assert levels.isna().tolist() == [True, False]
    milder = fitted(pmq.Tail, "y ~ season", DAYS, LEVELS, threshold=0.85)
    level = of_rows(milder.counterfactual(YEAR, 0.98))
    assert abs(level["estimate"].item() - true_level(0.98)) < 3 * level["se"].item()
    with pytest.raises(ValueError, match="beyond its threshold"):
        fit.counterfactual(YEAR, 0.5)


def test_rows_with_no_scale_have_no_level(fit):
    with warns("no-scale", "far-counterfactual"):
        summary = fit.counterfactual({"season": [-3, 0]}, 0.9999).summary()
    assert summary["estimate"].isna().tolist() == [False, True, True]


def test_a_saved_fit_the_command_line_and_the_plot_give_the_same_levels(fit, tmp_path, monkeypatch):
    expected = fit.counterfactual(YEAR).summary()
    loaded = reopened(fit, tmp_path)
    pd.testing.assert_frame_equal(loaded.counterfactual(YEAR).summary(), expected)

    monkeypatch.chdir(tmp_path)
    fit.save("fit.nc")
    YEAR.to_csv("year.csv", index=False)
    assert (
        main(["population", "fit.nc", "--counterfactual", "year.csv", "--summary", "out.csv"]) == 0
    )
    np.testing.assert_allclose(pd.read_csv("out.csv", index_col=[0, 1]), expected, atol=1e-6)

    curve, points = loaded.plot_return_levels(YEAR, period=365).axes[0].lines
    drawn = np.interp(np.log(10_000 / 365), np.log(curve.get_xdata()), curve.get_ydata())
    assert drawn == pytest.approx(expected.loc[(0.9999, "counterfactual"), "estimate"], rel=0.005)
    assert points.get_ydata().max() == DAYS["y"].max()
