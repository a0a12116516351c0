"""Fits with smooth terms, written `s(x)`, from the formula to predictions and plots.

The option k is the size of a smooth's basis, and a band is a curve's pointwise interval.
"""

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_quantile as pmq
from pymc_quantile.adjustments.sandwich import covariance
from pymc_quantile.fitting import defaults
from tables import fitted, warns


def wavy(n=1000, seed=0):
    """A table with y = sin(6 x) + z + (0.2 + 0.4 x) e, where e is standard normal.

    It also has a label g, a cluster c, a weight w, and a day that rises with x.
    """
    rng = np.random.default_rng(seed)
    x, z = rng.random((2, n))
    e = rng.normal(size=n)
    data = pd.DataFrame({"x": x, "z": z, "y": np.sin(6 * x) + z + (0.2 + 0.4 * x) * e})
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta((x * 1000).round(), "D")
    return data.assign(
        g=rng.choice([*"abc"], n), c=np.arange(n) % 125, day=day, w=rng.uniform(1, 3, n)
    )


def truth(rows, tau=0.5):
    """The true quantile at level `tau` of each row of a `wavy` table."""
    return (
        np.sin(6 * rows["x"]) + rows["z"] + (0.2 + 0.4 * rows["x"]) * stats.norm.ppf(tau)
    ).values


def edf(fit):
    """The effective degrees of freedom of each smooth, read from the printed fit."""
    lines = fit._report.lines["Smooths"].split("\n")
    return [float(line.rsplit(": ", 1)[1].split()[0].strip(",")) for line in lines]


def assert_near(predicted, expected, max_se=0.12):
    """Check that the errors are about as large as the band says, and that the band is narrow."""
    assert np.sqrt(np.mean(((predicted["estimate"] - expected) / predicted["se"]) ** 2)) < 1.7
    assert predicted["se"].median() < max_se


DATA = wavy()
# The days rise with x, so any pattern in x that a formula misses would look like autocorrelation.
UNDATED = DATA.drop(columns="day")


@pytest.fixture(scope="module")
def fit():
    """A linear term and a smooth, fitted at two quantile levels."""
    return fitted(pmq.ALD, "y ~ z + s(x)", DATA, [0.25, 0.5])


def test_bands_cover_on_average_along_the_curve():
    grid = pd.DataFrame({"x": np.linspace(0.02, 0.98, 50), "z": 0.5})
    covered = []
    for seed in range(30):
        fit = pmq.ALD("y ~ z + s(x)", wavy(600, seed), 0.8).fit(300, random_seed=seed)
        band = fit.predict(grid, 0.9)
        covered.append((band["lower"] < truth(grid, 0.8)) & (truth(grid, 0.8) < band["upper"]))
    assert 0.86 < np.mean(covered) < 0.98  # The Monte Carlo SD of this mean is about 0.02.


@pytest.mark.parametrize("template", [pmq.ALD, pmq.Score])
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("", {}),
        ("", {"weights": "w"}),
        ("", {"cluster": "c"}),
        ("", {"time": np.arange(1000)}),
        ("", {"lower": -0.2}),
        ("", {"efficient": True, "prior": pmq.priors.Normal(0, 10)}),
        (" + (1 | c)", {}),
    ],
)
def test_each_option_finds_the_curve(template, terms, options):
    data = DATA.assign(y=DATA["y"].clip(lower=options.get("lower")))
    fit = fitted(template, "y ~ z + s(x)" + terms, data, **options)
    assert_near(fit.predict(data, latent=True, effects=False), truth(data))
    assert 4 < edf(fit)[0] < 12


def test_smoothness_follows_the_data():
    degrees_of_freedom = edf(fitted(pmq.ALD, "y ~ s(x) + s(z)", DATA))
    assert degrees_of_freedom[0] > 6
    assert degrees_of_freedom[1] < 3.5


@pytest.mark.parametrize(
    ("formula", "mean"),
    [
        ("y ~ s(x, by=g)", "sin(6 * x) * (g == 'a') + 2 * (g == 'b')"),
        ("y ~ g + s(x) + s(x, by=g)", "sin(6 * x) + x * x * (g == 'b')"),
        ("y ~ s(x, by=C(c % 2))", "sin(6 * x) * (c % 2)"),
        ("y ~ s(x, by=w)", "sin(6 * x) * w"),
        ("y ~ s(x, z)", "sin(4 * x) * cos(3 * z)"),
        ("y ~ s(day, period=250)", "sin(8 * 3.14159 * x)"),
        ("y ~ 0 + s(x)", "3 + sin(6 * x)"),
        ("y ~ x + I(x**2) + s(x)", "sin(6 * x)"),
        ("y ~ s(np.log(x + 0.01), k=8)", "log(x + 0.01)"),
    ],
)
def test_each_kind_of_smooth_finds_its_curve_and_survives_saving(formula, mean, tmp_path):
    expected = DATA.eval(mean, engine="python").to_numpy()
    data = DATA.assign(y=expected + 0.3 * np.random.default_rng(1).normal(size=1000))
    fit = fitted(pmq.ALD, formula, data)
    assert_near(fit.predict(), expected)
    fit.save(tmp_path / "fit.nc")
    loaded = pmq.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(data[:9]), fit.predict()[:9])
    assert str(loaded) == str(fit)
    assert loaded.plot_smooths().axes
    plt.close("all")


def test_units_and_order_do_not_matter(fit):
    data = DATA.assign(x=1e6 + 500 * DATA["x"], y=1e-4 * DATA["y"] + 3)[::-1]
    rescaled_fit = fitted(pmq.ALD, "y ~ z + s(x)", data, [0.25, 0.5])
    np.testing.assert_allclose(edf(rescaled_fit), edf(fit), atol=0.11)
    original = fit.predict()
    rescaled = rescaled_fit.predict().sort_index()
    difference = original["estimate"] - (rescaled["estimate"] - 3) * 1e4
    assert (difference.abs() < 0.3 * original["se"]).all()
    np.testing.assert_allclose(rescaled["se"] * 1e4, original["se"], rtol=0.25)


def test_counts_are_repeated_rows():
    data = DATA[:300].assign(n=1 + np.arange(300) % 2)
    counted = fitted(pmq.ALD, "y ~ z + s(x)", data, frequency="n")
    repeated = fitted(pmq.ALD, "y ~ z + s(x)", data.loc[data.index.repeat(data["n"])])
    np.testing.assert_allclose(edf(counted), edf(repeated), atol=0.11)
    np.testing.assert_allclose(counted.summary()["se"], repeated.summary()["se"], rtol=0.15)


def test_a_wild_response_changes_little(fit):
    wild = fitted(pmq.ALD, "y ~ z + s(x)", DATA.assign(y=DATA["y"].mask(DATA.index < 3, 1e9)))
    assert_near(wild.predict(), truth(DATA))


def test_the_printed_fit_has_no_basis(fit):
    assert list(fit.summary().loc[0.5].index) == ["Intercept", "z"]
    assert str(fit).count("s(x)") == 2
    assert "s(x)[" not in fit._repr_html_()
    assert len(fit.plot().axes) == 2
    assert fit.test_equal_slopes()["df"] == 1


def test_beyond_the_data_a_curve_is_straight_and_warns_when_far_outside(fit):
    fit.predict(pd.DataFrame({"x": [-0.1, 1.1], "z": 0}), monotone=True)
    with pytest.warns(pmq.QuantileWarning, match="2 of 3 rows lie far outside"):
        predicted = fit.predict(pd.DataFrame({"x": [1.1, 1.6, 2.1], "z": 0}))
    assert np.diff(predicted["estimate"].unstack(), 2, axis=0) == pytest.approx(0, abs=1e-9)


def test_the_plot_shows_the_centred_curve(fit):
    line = fit.plot_smooths("s(x)").axes[0].lines[1]
    x, height = line.get_data()
    np.testing.assert_allclose(height, np.sin(6 * x) - np.sin(6 * DATA["x"]).mean(), atol=0.25)
    with pytest.raises(ValueError, match="must be among"):
        fit.plot_smooths("z")


def test_a_given_k_that_is_too_small_is_kept_and_loses_its_band():
    data = UNDATED.assign(y=DATA["y"] + np.sin(25 * DATA["x"]))
    with warns("small-k") as caught:
        fit = fitted(pmq.ALD, "y ~ z + s(x, k=6)", data)
    assert caught[0].terms == ("s(x, k=6)",)
    assert np.isnan(np.diag(fit.cov())).tolist() == [False] * 2 + [True] * 5
    for terms in "s(x)", "s(x, k=30)":
        fitted(pmq.ALD, f"y ~ z + {terms}", data)


@pytest.mark.parametrize(
    ("terms", "options"),
    [("", {}), ("", {"weights": "w", "cluster": "c"}), (" + (1 | c)", {}), (" | c", {})],
)
def test_a_default_k_that_is_too_small_is_raised(terms, options, rng, tmp_path):
    data = wavy(3000)
    has_groups = bool(terms)
    curve = np.sin(60 * data["x"]).to_numpy()
    effects = rng.normal(size=125)[data["c"]] * has_groups
    data["y"] = curve + 3 * effects + rng.normal(size=3000) / 3
    template = pmq.ALD(f"y ~ s(x){terms}", data, **options)
    fit = template.fit(500, random_seed=1, progressbar=False)
    errors = fit.predict(data, effects=False)["estimate"].to_numpy() - curve
    assert errors.std() < 0.08  # With the default k of 20, this SD is over 0.3.
    assert "Larger k" in repr(template)
    fit.save(tmp_path / "fit.nc")
    assert repr(pmq.load(tmp_path / "fit.nc")) == repr(fit)
    assert "Larger k" not in repr(template.with_data(wavy(3000)))


def test_only_the_curve_that_needs_it_gets_a_larger_k(rng):
    data = wavy(3000)
    data["y"] = np.sin(60 * data["x"]) * (data["g"] == "b") + rng.normal(size=3000) / 3
    curves = pmq.ALD("y ~ s(x, by=g)", data)._setup.table.design.formula.curves
    assert [curve.k > 20 for curve in curves] == [False, True, False]


def test_k_is_raised_for_waves_in_a_count_but_not_for_its_integer_steps(rng):
    x = rng.random(4000)
    for mean, raised in (1 + 2 * x, False), (20 + 10 * np.sin(75 * x), True):
        template = pmq.ALD("y ~ s(x)", {"x": x, "y": rng.poisson(mean)}, [0.25, 0.5])
        assert ("Larger k" in repr(template)) == raised


def test_a_pattern_too_fine_for_the_largest_k_warns(monkeypatch):
    monkeypatch.setattr(defaults, "MOST_COEFFICIENTS", 30)
    with warns("small-k"):
        fitted(pmq.ALD, "y ~ z + s(x)", UNDATED.assign(y=DATA["y"] + np.sin(90 * DATA["x"])))


def test_the_rows_needed_follow_the_effective_degrees_of_freedom():
    # The 30 rows below this quantile would be too few for 20 unpenalised columns.
    fitted(pmq.ALD, "z ~ s(x, k=20)", DATA[:300], 0.1)
    with pytest.warns(pmq.QuantileWarning, match="Too few rows lie beyond"):
        fitted(pmq.ALD, "y ~ z + s(x)", DATA[:150], 0.1)


def test_a_smooth_of_time_with_few_periods_for_its_flexibility_warns():
    data = DATA[:300].assign(y=lambda d: d["y"] / 5 + np.sin(25 * d["x"]))
    with warns("smooth-of-clusters"):
        fitted(pmq.ALD, "y ~ s(day)", data, time="day")


def test_a_smooth_predicts_held_out_rows_better_than_a_line():
    models = {name: pmq.ALD(f"y ~ z + {name}", UNDATED) for name in ("x", "s(x)")}
    loss = pmq.compare(models, folds=3, random_seed=1)["pinball"].droplevel("tau")
    assert loss["s(x)"] < 0.8 * loss["x"]


def test_the_draws_can_be_adjusted_again_and_give_a_log_likelihood(fit):
    readjusted = pmq.adjust(fit.idata, cluster=np.arange(1000))
    original_sd = fit.idata.posterior["beta"].std(("chain", "draw"))
    ratio = readjusted.posterior["beta"].std(("chain", "draw")) / original_sd
    assert 0.75 < ratio.min() < ratio.max() < 1.45
    pointwise = fitted(pmq.ALD, "y ~ z + s(x)", DATA).compute_log_likelihood(draws=20)
    errors = DATA["y"] - truth(DATA)
    ideal = stats.laplace.logpdf(errors, 0, errors.abs().mean()).mean()
    assert pointwise.log_likelihood["y"].mean() == pytest.approx(ideal, abs=0.02)


def test_the_pymc_model_of_a_smooth_can_be_added_to():
    template = pmq.ALD("y ~ z + s(x, k=8)", DATA)
    with template.model as model:
        pm.Normal("study", model["beta"][0, 1], 0.01, observed=1.0)
    fit = template.fit(random_seed=1, progressbar=False)
    assert fit.summary()["se"].iloc[1] == pytest.approx(0.01, rel=0.2)
    assert_near(fit.predict(), truth(DATA))


def test_a_function_named_s_in_the_callers_scope_replaces_the_smooth(tmp_path):
    def s(values):
        return values**2

    fit = pmq.ALD("y ~ s(x)", DATA).fit(progressbar=False)
    assert list(fit.summary().loc[0.5].index) == ["Intercept", "s(x)"]
    fit.save(tmp_path / "fit.nc")
    loaded = pmq.load(tmp_path / "fit.nc", trust=True)
    pd.testing.assert_frame_equal(loaded.predict(DATA), fit.predict(DATA))


def test_a_number_named_s_does_not_replace_the_smooth():
    s = 2.0  # noqa: F841
    assert "Smooths" in str(pmq.ALD("y ~ s(x) + I(z / s)", DATA))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(x):g", "term of its own"),
        ("y ~ I(2 * s(x))", "term of its own"),
        ("y ~ x + (s(x) | c)", "term of its own"),
        ("s(y) ~ x", "term of its own"),
        ("y ~ s(g)", "use by="),
        ("y ~ s(x, 5)", "need their names"),
        ("y ~ s(x, z, w)", "one column or two"),
        ("y ~ s(x, k=2)", "at least 3"),
        ("y ~ s(x, k=10**6)", "past the limit"),
        ("y ~ s(x, bs='cc')", "no bs="),
        ("y ~ s(x, by='g')", "without quotes"),
        ("y ~ s(x, period=0)", "positive"),
        ("y ~ s(x, z, period=1)", "one column"),
        ("y ~ s(c % 2)", "three distinct"),
        ("y ~ s(np.log(c))", "infinite"),
        ("y ~ C(c % 4) + s(c % 4)", "adds nothing"),
    ],
)
def test_badly_written_smooths_are_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        pmq.ALD(formula, DATA)


@pytest.mark.parametrize(
    ("template", "options"),
    [
        (pmq.LID, {}),
        (pmq.JointALD, {}),
        (pmq.ALD, {"sigma": 1}),
        (pmq.ALD, {"prior": pmq.priors.AdaptiveLasso()}),
    ],
)
def test_models_and_options_that_cannot_go_with_a_smooth_are_refused(template, options):
    with pytest.raises(ValueError, match="cannot go with a smooth"):
        template("y ~ s(x)", DATA, 0.9, **options)


def test_predictions_for_a_dask_frame_match_those_in_memory(fit):
    frame = dd.from_pandas(DATA[["x", "y", "z"]], 2)
    np.testing.assert_allclose(fit.predict(frame).compute(), fit.predict())


def test_an_unseen_category_is_refused():
    fit = fitted(pmq.ALD, "y ~ z + s(x, by=g)", DATA)
    with pytest.raises(ValueError, match="never saw: 'd'"):
        fit.predict(DATA.assign(g="d"))


def test_a_heap_at_the_quantile_is_a_limit_and_an_exact_fit_raises():
    data = DATA.assign(y=DATA["y"].clip(lower=1))
    with pytest.warns(pmq.QuantileWarning):
        fit = fitted(pmq.ALD, "y ~ s(x)", data, 0.3)
    assert "heap-as-limit" in [warning.code for warning in fit.warnings]
    assert not (fit.predict()["estimate"] < 1).any()
    with pytest.raises(ValueError, match="exact fit"):
        pmq.ALD("I(2 * x) ~ s(x)", DATA)


def test_the_allowance_for_detail_widens_a_band_and_leaves_a_test_alone(monkeypatch):
    template = pmq.ALD("y ~ z + s(x)", DATA.assign(y=DATA["y"] + np.sin(25 * DATA["x"]) / 10))
    wide = template.fit(sampler="laplace", random_seed=1)
    monkeypatch.setattr(covariance, "hidden_detail", lambda matrix, _: matrix)
    narrow = template.fit(sampler="laplace", random_seed=1)
    layout = narrow._layout._replace(detail=None)
    narrow = pmq.Fit(
        narrow._groups, layout, narrow._design, narrow._rows, narrow._report, None, None
    )
    assert 1.03 < (wide.predict()["se"] / narrow.predict()["se"]).mean() < 1.5
    assert wide.test("s(x)")["statistic"] == pytest.approx(narrow.test("s(x)")["statistic"])
