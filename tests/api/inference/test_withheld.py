"""What a fit withholds is NaN or unbounded in every answer, and nothing else changes.

A warning can withhold the estimates, or only the intervals, of some quantile levels and terms.
"""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from withholding import UNBOUNDED, assert_same_but, withholding

import pymc_quantile as pmq
from pymc_quantile.cli.commands import main
from pymc_quantile.engine.warning import note
from pymc_quantile.reporting.report import to_precision
from tables import fitted, table, warns

LEVELS = [0.1, 0.3, 0.5, 0.7, 0.9]
DATA = table(900).assign(size=lambda data: np.exp(data["y"] / 4))
NEW = pd.DataFrame({"x": 1.0, "z": 0.5, "g": ["a", "b"]})


@pytest.fixture(scope="module")
def fit():
    """A fit at five quantile levels that withholds nothing."""
    return fitted(pmq.ALD, "y ~ x + z + g", DATA, LEVELS)


@pytest.fixture(scope="module")
def logged():
    """A fit to a logged response at five quantile levels that withholds nothing."""
    return fitted(pmq.ALD, "np.log(size) ~ x + z + g", DATA, LEVELS)


def test_a_prediction_loses_only_the_rows_and_levels_that_need_the_term(fit, stored):
    def predicted(model):
        predictions = model.predict(stored(NEW))
        return predictions if isinstance(predictions, pd.DataFrame) else predictions.compute()

    whole = fit.predict(NEW)
    concerned = {"levels": [0.3], "terms": ["g[T.b]"]}
    lost = whole.index.isin([(1, 0.3)])
    assert_same_but(predicted(withholding(fit, "estimates", **concerned)), whole, lost)
    expected = whole.copy()
    expected.loc[lost, ["se", "lower", "upper"]] = UNBOUNDED
    np.testing.assert_allclose(predicted(withholding(fit, "intervals", **concerned)), expected)


def test_a_saved_or_pickled_fit_withholds_the_same(fit, tmp_path):
    no_estimates = withholding(fit, "estimates", levels=[0.9])
    no_estimates.save(tmp_path / "fit.nc")
    for again in pmq.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(no_estimates)):
        pd.testing.assert_frame_equal(again.predict(NEW), no_estimates.predict(NEW))


def test_an_interpolated_level_is_withheld_if_a_neighbouring_level_is(fit):
    wanted = [0.2, 0.7, 0.8]
    predictions = withholding(fit, "estimates", levels=[0.9]).predict(NEW[:1], quantiles=wanted)
    assert_same_but(predictions, fit.predict(NEW[:1], quantiles=wanted), [False, False, True])
    predictions = withholding(fit, "intervals", levels=[0.9]).predict(NEW[:1], quantiles=wanted)
    assert np.isinf(predictions["upper"]).tolist() == [False, False, True]


def test_an_unbounded_interval_spans_all_that_the_response_can_be(logged):
    no_intervals = withholding(logged, "intervals")
    predictions = no_intervals.predict(NEW, scale="response")
    assert (predictions[["se", "lower", "upper"]] == [np.inf, 0, np.inf]).all(axis=None)
    assert (no_intervals.predict_interval(NEW, 0.8, scale="response") == [0, np.inf]).all(axis=None)
    calibrated = (
        model.predict_interval(NEW, 0.8, calibration=DATA) for model in (no_intervals, logged)
    )
    pd.testing.assert_frame_equal(*calibrated)


def test_an_interval_for_a_response_loses_one_end(fit):
    no_estimates = withholding(fit, "estimates", levels=[0.9])
    interval, whole = (model.predict_interval(NEW, 0.8) for model in (no_estimates, fit))
    assert_same_but(interval.T, whole.T, [False, True])
    pd.testing.assert_frame_equal(
        no_estimates.predict_interval(NEW, 0.4), fit.predict_interval(NEW, 0.4)
    )
    assert no_estimates.predict_interval(NEW, 0.8, calibration=DATA).isna().all(axis=None)


def test_a_distribution_stands_up_to_its_last_known_level(fit):
    no_estimates = withholding(fit, "estimates", levels=[0.9])
    row = NEW[:1]
    y = fit.predict(row, quantiles=[0.2, 0.6, 0.8])["estimate"].to_numpy()
    assert_same_but(no_estimates.cdf(row, y), [0.2, 0.6, 0.8], [False, False, True])
    drawn, whole = (model.simulate(row, 4000, random_seed=1) for model in (no_estimates, fit))
    assert np.isnan(drawn).mean() == pytest.approx(0.3, abs=4 * np.sqrt(0.21 / 4000))
    assert np.mean(drawn == whole) > 0.99 * np.isfinite(drawn).mean()


def test_a_lid_distribution_loses_the_stretch_beside_a_withheld_level():
    fit = fitted(pmq.LID, "y ~ x + z", DATA, [0.25, 0.5, 0.75], knots=2)
    no_estimates = withholding(fit, "estimates", levels=[0.75])
    row = NEW[:1]
    y = fit.predict(row, quantiles=[0.3, 0.8])["estimate"].to_numpy()
    assert_same_but(no_estimates.cdf(row, y), fit.cdf(row, y), [False, True])
    assert_same_but(no_estimates.density(row, y), fit.density(row, y), [False, True])
    assert_same_but(no_estimates.shortfall(row), fit.shortfall(row), [False, True, True])
    assert no_estimates.predict(row, quantiles=[0.3, 0.8])["estimate"].isna().tolist() == [
        False,
        True,
    ]
    drawn = no_estimates.simulate(row, 2000, random_seed=1)
    assert np.nanmax(drawn) <= fit.predict(row).loc[(0, 0.5), "estimate"]
    heights = no_estimates.plot_density(row).axes[0].lines[0].get_ydata()
    assert np.isfinite(heights[0])
    assert np.isnan(heights[-1])


def test_a_path_ends_where_it_meets_a_withheld_level(rng):
    data = pd.DataFrame({"t": np.arange(600), "y": rng.normal(size=600)})
    fit = fitted(pmq.ALD, "y ~ lag(y)", data, LEVELS, time="t")
    future = pd.DataFrame({"t": [600, 601], "y": np.nan})
    drawn = withholding(fit, "estimates", levels=[0.9]).simulate(future, 4000, random_seed=1)
    np.testing.assert_allclose(np.isfinite(drawn).mean(axis=0), [0.7, 0.49], atol=0.032)


def test_a_marginal_effect_needs_only_the_terms_that_move(fit, logged):
    whole = fit.marginal_effects()
    effects = withholding(fit, "estimates", levels=[0.5], terms=["g"]).marginal_effects()
    assert_same_but(effects, whole, whole.index.isin([(0.5, "g[T.b]"), (0.5, "g[T.c]")]))
    no_intervals = withholding(logged, "intervals", terms=["g[T.b]"])
    assert np.isfinite(no_intervals.marginal_effects("x")).all(axis=None)
    by_group = no_intervals.marginal_effects("x", by="g", scale="response").loc[0.5]
    assert np.isinf(by_group["upper"]).tolist() == [False, True, False]


def test_a_shortfall_at_a_withheld_level_is_nan(fit):
    whole = fit.shortfall(NEW)
    shortfall = withholding(fit, "estimates", levels=[0.9], terms=["g[T.b]"]).shortfall(NEW)
    assert_same_but(shortfall, whole, whole.index.isin([(1, 0.9)]))


def test_scores_leave_out_a_withheld_level_or_row(fit, stored):
    no_estimates = withholding(fit, "estimates", levels=[0.1])
    lost = np.equal(LEVELS, 0.1)
    assert_same_but(no_estimates.evaluate(stored(DATA)), fit.evaluate(DATA), lost)
    assert_same_but(no_estimates.evaluate(DATA, tests=True), fit.evaluate(DATA, tests=True), lost)
    with warns("unscored-rows"):
        scores = withholding(fit, "estimates", terms=["g[T.b]"]).evaluate(stored(DATA))
    np.testing.assert_allclose(scores, fit.evaluate(DATA.query("g != 'b'")))
    assert withholding(fit, "estimates").evaluate(DATA, tests=True).isna().all(axis=None)


def test_arviz_gets_no_draws_of_a_withheld_term(fit):
    idata = withholding(fit, "intervals", levels=[0.9], terms=["x"]).to_arviz(draws=20)
    assert np.isnan(idata.posterior["x"]).all(["chain", "draw"]).values.tolist() == [0, 0, 0, 0, 1]
    assert np.isfinite(idata.posterior["z"]).all()
    assert idata.attrs["withheld"] == "The data cannot show this."


def test_the_regressor_tells_a_withheld_coefficient_from_a_dropped_one(monkeypatch):
    sample = pmq.ALD.fit
    monkeypatch.setattr(
        pmq.ALD, "fit", lambda *a, **k: withholding(sample(*a, **k), "estimates", terms=["rare"])
    )
    X = DATA[["x"]].assign(twin=2 * DATA["x"], rare=1.0 * (DATA["g"] == "b"))
    estimator = pmq.QuantileRegressor(random_state=1).fit(X, DATA["y"])
    np.testing.assert_array_equal(estimator.coef_[1:], [0, np.nan])
    np.testing.assert_array_equal(np.isnan(estimator.predict(X)), X["rare"] == 1)
    common = X["rare"] == 0
    assert estimator.score(X, DATA["y"]) == estimator.score(X[common], DATA["y"][common])


@pytest.mark.parametrize("levels", [LEVELS, [0.3, 0.5], [0.5]])
def test_an_unbounded_interval_runs_to_the_edge_of_the_axes(levels):
    fit = fitted(pmq.ALD, "y ~ x + z", DATA, levels)
    no_intervals = withholding(fit, "intervals", levels=[0.5], terms=["x"])
    # Each plot comes with whether its values run along the vertical axis.
    plots = (lambda f: f.plot(["x", "z"]), len(levels) > 1), (lambda f: f.plot_curves("x"), True)
    for plot, upright in plots:
        axis = plot(no_intervals).axes[0]
        usual = plot(fit).axes[0]
        limits = [ax.get_ylim() if upright else ax.get_xlim() for ax in (axis, usual)]
        drawn = np.vstack([path.vertices for band in axis.collections for path in band.get_paths()])
        assert drawn[:, int(upright)].min() < limits[0][0] < limits[0][1]
        assert drawn[:, int(upright)].max() > limits[0][1]
        assert np.ptp(limits[0]) < 1.01 * np.ptp(limits[1])
        axis.figure.canvas.draw()


@pytest.mark.parametrize("levels", [[], [0.9]])
def test_a_plot_names_the_levels_that_it_lacks(fit, levels):
    no_estimates = withholding(fit, "estimates", levels=levels)
    for figure in no_estimates.plot(), no_estimates.plot_curves("x"), no_estimates.plot_curves("g"):
        figure.canvas.draw()
        (caption,) = (t.get_text() for t in figure.axes[0].texts if "No estimate" in t.get_text())
        assert "0.9" in caption
        assert ("0.1" in caption) == (not levels)
    observed = no_estimates.plot_calibration(DATA, along="x").axes[0].lines[-1].get_ydata()
    assert np.isnan(observed).sum() == (len(levels) or len(LEVELS))


def test_the_plot_of_a_smooth_says_where_its_estimate_is_withheld():
    data = DATA.assign(w=np.resize(np.linspace(0, 1, 37), len(DATA)))
    fit = fitted(pmq.ALD, "y ~ s(w) + s(x, z)", data, [0.25, 0.75])
    for what in "estimates", "intervals":
        figure = withholding(fit, what, levels=[0.75], terms=["s(w)", "s(x, z)"]).plot_smooths()
        figure.canvas.draw()
        has_caption = what == "estimates"
        assert [len(axis.texts) for axis in figure.axes[:3]] == [has_caption, 0, has_caption]
        assert np.ptp(figure.axes[0].get_ylim()) < 5


@pytest.mark.parametrize("form", ["text", "markdown", "latex", "html"])
def test_a_table_has_no_stars_for_what_is_withheld(fit, form):
    def body(model, **options):
        """The part of the printed table that holds the coefficients of x."""
        return pmq.table(model, form, keep="x", stars=True, **options).split("Rows")[0]

    assert "*" in body(fit)
    for options in {}, {"digits": 2}, {"intervals": True}:
        missing = body(withholding(fit, "estimates"), **options)
        assert missing.count("NaN") == len(LEVELS)
        assert "*" not in missing
        no_intervals = body(withholding(fit, "intervals"), **options)
        infinity = {"text": "inf", "latex": "infty"}.get(form, "\N{INFINITY}")
        assert no_intervals.count(infinity) == 2 * len(LEVELS)
        assert "*" not in no_intervals


def test_a_table_carries_only_the_warnings_about_its_terms(fit):
    noted = withholding(fit, "intervals", terms=["g"])
    noted._report.warnings.extend([note("general", "All."), note("factor", "A.", terms=["firm"])])
    for options, shown in ({}, True), ({"keep": "g[T.c]"}, True), ({"drop": "g"}, False):
        text = " ".join(pmq.table(noted, **options).split())
        assert ("cannot show" in text) == shown
        assert "general" in text
        assert "factor" in text


def test_maketables_gets_what_the_summary_has(fit):
    coefficients = withholding(fit, "estimates", levels=[0.9]).__maketables_coef_table__
    assert coefficients.loc["x at 0.9"].isna().all()
    assert coefficients.loc["x at 0.7"].notna().all()


def test_numbers_without_a_standard_error_print_plainly(fit):
    cases = {(0.0, 0.0): "0", (3.0, 0.0): "3", (12345.6, np.inf): "12346", (np.nan, 1.0): "NaN"}
    cases |= {(0.123456, np.nan): "0.1235", (-np.inf, 1.0): "-inf"}
    assert {case: to_precision(*case) for case in cases} == cases
    summary = fit.summary()[:1].assign(estimate=0.512345, se=np.inf, lower=0.1, upper=0.9)
    assert fit._report.text(summary).split()[-4:] == ["0.512", "inf", "0.100", "0.900"]


def test_the_command_line_writes_valid_json(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    withholding(withholding(fit, "intervals", levels=[0.1]), "estimates", levels=[0.9]).save("f.nc")
    NEW[:1].to_csv("new.csv", index=False)
    assert main(["predict", "f.nc", "new.csv", "--output", "out.json"]) == 0
    rows = json.loads((tmp_path / "out.json").read_text(), parse_constant=pytest.fail)
    assert [row["upper"] is None for row in rows] == [True, False, False, False, True]
    assert [row["estimate"] is None for row in rows] == [False] * 4 + [True]
    assert capsys.readouterr().err.count("had a warning") == 2
    assert main(["predict", "f.nc", "new.csv", "--quantiles", "0.1", "0.5"]) == 0
    assert capsys.readouterr().err.count("had a warning") == 1
