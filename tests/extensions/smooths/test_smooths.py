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
    """y = sin(6 x) + z + (0.2 + 0.4 x) e, with a label g, a cluster c and a day."""
    rng = np.random.default_rng(seed)
    (x, z), e = rng.random((2, n)), rng.normal(size=n)
    data = pd.DataFrame({"x": x, "z": z, "y": np.sin(6 * x) + z + (0.2 + 0.4 * x) * e})
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta((x * 1000).round(), "D")
    return data.assign(
        g=rng.choice([*"abc"], n), c=np.arange(n) % 125, day=day, w=rng.uniform(1, 3, n)
    )


def truth(rows, tau=0.5):
    return (
        np.sin(6 * rows["x"]) + rows["z"] + (0.2 + 0.4 * rows["x"]) * stats.norm.ppf(tau)
    ).values


def edf(fit):
    lines = fit._report.lines["Smooths"].split("\n")
    return [float(line.rsplit(": ", 1)[1].split()[0].strip(",")) for line in lines]


def assert_near(found, expected, most_se=0.12):
    """Errors are about as large as the band says, and the band is narrow."""
    assert np.sqrt(np.mean(((found["estimate"] - expected) / found["se"]) ** 2)) < 1.7
    assert found["se"].median() < most_se


DATA = wavy()
UNDATED = DATA.drop(columns="day")  # By its days, what a formula misses in x is autocorrelated.


@pytest.fixture(scope="module")
def fit():
    return fitted(pmq.ALD, "y ~ z + s(x)", DATA, [0.25, 0.5])


def test_bands_cover_on_average_along_the_curve():
    grid, covered = pd.DataFrame({"x": np.linspace(0.02, 0.98, 50), "z": 0.5}), []
    for seed in range(30):
        found = pmq.ALD("y ~ z + s(x)", wavy(600, seed), 0.8).fit(300, random_seed=seed)
        band = found.predict(grid, 0.9)
        covered.append((band["lower"] < truth(grid, 0.8)) & (truth(grid, 0.8) < band["upper"]))
    assert 0.86 < np.mean(covered) < 0.98  # Its Monte Carlo SD is about 0.02.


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
    found = fitted(template, "y ~ z + s(x)" + terms, data, **options)
    assert_near(found.predict(data, latent=True, effects=False), truth(data))
    assert 4 < edf(found)[0] < 12


def test_smoothness_follows_the_data():
    lines = edf(fitted(pmq.ALD, "y ~ s(x) + s(z)", DATA))
    assert lines[0] > 6
    assert lines[1] < 3.5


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
def test_each_kind_of_smooth(formula, mean, tmp_path):
    expected = DATA.eval(mean, engine="python").to_numpy()
    data = DATA.assign(y=expected + 0.3 * np.random.default_rng(1).normal(size=1000))
    found = fitted(pmq.ALD, formula, data)
    assert_near(found.predict(), expected)
    found.save(tmp_path / "fit.nc")
    loaded = pmq.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(data[:9]), found.predict()[:9])
    assert str(loaded) == str(found)
    assert loaded.plot_smooths().axes
    plt.close("all")


def test_units_and_order_do_not_matter(fit):
    data = DATA.assign(x=1e6 + 500 * DATA["x"], y=1e-4 * DATA["y"] + 3)[::-1]
    other = fitted(pmq.ALD, "y ~ z + s(x)", data, [0.25, 0.5])
    np.testing.assert_allclose(edf(other), edf(fit), atol=0.11)
    first, second = fit.predict(), other.predict().sort_index()
    assert ((first["estimate"] - (second["estimate"] - 3) * 1e4).abs() < 0.3 * first["se"]).all()
    np.testing.assert_allclose(second["se"] * 1e4, first["se"], rtol=0.25)


def test_counts_are_repeated_rows():
    counted = DATA[:300].assign(n=1 + np.arange(300) % 2)
    first = fitted(pmq.ALD, "y ~ z + s(x)", counted, frequency="n")
    second = fitted(pmq.ALD, "y ~ z + s(x)", counted.loc[counted.index.repeat(counted["n"])])
    np.testing.assert_allclose(edf(first), edf(second), atol=0.11)
    np.testing.assert_allclose(first.summary()["se"], second.summary()["se"], rtol=0.15)


def test_a_wild_response_changes_little(fit):
    wild = fitted(pmq.ALD, "y ~ z + s(x)", DATA.assign(y=DATA["y"].mask(DATA.index < 3, 1e9)))
    assert_near(wild.predict(), truth(DATA))


def test_the_printed_fit_has_no_basis(fit):
    assert list(fit.summary().loc[0.5].index) == ["Intercept", "z"]
    assert str(fit).count("s(x)") == 2
    assert "s(x)[" not in fit._repr_html_()
    assert len(fit.plot().axes) == 2
    assert fit.test_equal_slopes()["df"] == 1


def test_beyond_the_range_it_is_straight_and_warns_when_far(fit):
    fit.predict(pd.DataFrame({"x": [-0.1, 1.1], "z": 0}), monotone=True)
    with pytest.warns(pmq.QuantileWarning, match="2 of 3 rows lie far outside"):
        found = fit.predict(pd.DataFrame({"x": [1.1, 1.6, 2.1], "z": 0}))
    assert np.diff(found["estimate"].unstack(), 2, axis=0) == pytest.approx(0, abs=1e-9)


def test_the_plot_shows_the_centred_curve(fit):
    line = fit.plot_smooths("s(x)").axes[0].lines[1]
    x, height = line.get_data()
    np.testing.assert_allclose(height, np.sin(6 * x) - np.sin(6 * DATA["x"]).mean(), atol=0.25)
    with pytest.raises(ValueError, match="must be among"):
        fit.plot_smooths("z")


def test_a_given_k_that_is_too_small_is_kept_and_loses_its_band():
    data = UNDATED.assign(y=DATA["y"] + np.sin(25 * DATA["x"]))
    with warns("small-k") as found:
        fit = fitted(pmq.ALD, "y ~ z + s(x, k=6)", data)
    assert found[0].terms == ("s(x, k=6)",)
    assert np.isnan(np.diag(fit.cov())).tolist() == [False] * 2 + [True] * 5
    for terms in "s(x)", "s(x, k=30)":
        fitted(pmq.ALD, f"y ~ z + {terms}", data)


@pytest.mark.parametrize(
    ("terms", "options"),
    [("", {}), ("", {"weights": "w", "cluster": "c"}), (" + (1 | c)", {}), (" | c", {})],
)
def test_a_default_k_that_is_too_small_is_raised(terms, options, rng, tmp_path):
    data, grouped = wavy(3000), bool(terms)
    curve = np.sin(60 * data["x"]).to_numpy()
    effects = rng.normal(size=125)[data["c"]] * grouped
    data["y"] = curve + 3 * effects + rng.normal(size=3000) / 3
    template = pmq.ALD(f"y ~ s(x){terms}", data, **options)
    fit = template.fit(500, random_seed=1, progressbar=False)
    errors = fit.predict(data, effects=False)["estimate"].to_numpy() - curve
    assert errors.std() < 0.08  # The default of 20 leaves over 0.3.
    assert "Larger k" in repr(template)
    fit.save(tmp_path / "fit.nc")
    assert repr(pmq.load(tmp_path / "fit.nc")) == repr(fit)
    assert "Larger k" not in repr(template.with_data(wavy(3000)))


def test_only_the_curve_that_needs_it_gets_a_larger_k(rng):
    data = wavy(3000)
    data["y"] = np.sin(60 * data["x"]) * (data["g"] == "b") + rng.normal(size=3000) / 3
    curves = pmq.ALD("y ~ s(x, by=g)", data)._setup.table.design.formula.curves
    assert [curve.k > 20 for curve in curves] == [False, True, False]


def test_the_steps_of_a_count_are_no_pattern_but_its_waves_are(rng):
    x = rng.random(4000)
    for mean, raised in (1 + 2 * x, False), (20 + 10 * np.sin(75 * x), True):
        template = pmq.ALD("y ~ s(x)", {"x": x, "y": rng.poisson(mean)}, [0.25, 0.5])
        assert ("Larger k" in repr(template)) == raised


def test_a_pattern_beyond_the_largest_k_costs_the_band(monkeypatch):
    monkeypatch.setattr(defaults, "MOST_COEFFICIENTS", 30)
    with warns("small-k"):
        fitted(pmq.ALD, "y ~ z + s(x)", UNDATED.assign(y=DATA["y"] + np.sin(90 * DATA["x"])))


def test_rows_are_counted_against_degrees_of_freedom():
    fitted(pmq.ALD, "z ~ s(x, k=20)", DATA[:300], 0.1)  # 30 rows would not do for 20 columns.
    with pytest.warns(pmq.QuantileWarning, match="Too few rows lie beyond"):
        fitted(pmq.ALD, "y ~ z + s(x)", DATA[:150], 0.1)


def test_a_curve_that_uses_up_the_periods_is_named():
    data = DATA[:300].assign(y=lambda d: d["y"] / 5 + np.sin(25 * d["x"]))
    with warns("smooth-of-clusters"):
        fitted(pmq.ALD, "y ~ s(day)", data, time="day")


def test_it_predicts_held_out_rows_better_than_a_line():
    models = {name: pmq.ALD(f"y ~ z + {name}", UNDATED) for name in ("x", "s(x)")}
    loss = pmq.compare(models, folds=3, random_seed=1)["pinball"].droplevel("tau")
    assert loss["s(x)"] < 0.8 * loss["x"]


def test_its_draws_can_be_adjusted_again_and_scored(fit):
    again = pmq.adjust(fit.idata, cluster=np.arange(1000))
    ratio = again.posterior["beta"].std(("chain", "draw")) / fit.idata.posterior["beta"].std(
        ("chain", "draw")
    )
    assert 0.75 < ratio.min() < ratio.max() < 1.45
    pointwise = fitted(pmq.ALD, "y ~ z + s(x)", DATA).compute_log_likelihood(draws=20)
    errors = DATA["y"] - truth(DATA)
    ideal = stats.laplace.logpdf(errors, 0, errors.abs().mean()).mean()
    assert pointwise.log_likelihood["y"].mean() == pytest.approx(ideal, abs=0.02)


def test_its_model_can_be_added_to():
    template = pmq.ALD("y ~ z + s(x, k=8)", DATA)
    with template.model as model:
        pm.Normal("study", model["beta"][0, 1], 0.01, observed=1.0)
    found = template.fit(random_seed=1, progressbar=False)
    assert found.summary()["se"].iloc[1] == pytest.approx(0.01, rel=0.2)
    assert_near(found.predict(), truth(DATA))


def test_a_callers_own_s_wins(tmp_path):
    def s(values):
        return values**2

    found = pmq.ALD("y ~ s(x)", DATA).fit(progressbar=False)
    assert list(found.summary().loc[0.5].index) == ["Intercept", "s(x)"]
    found.save(tmp_path / "fit.nc")
    loaded = pmq.load(tmp_path / "fit.nc", trust=True)
    pd.testing.assert_frame_equal(loaded.predict(DATA), found.predict(DATA))


def test_a_variable_named_s_does_not():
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
def test_bad_smooths(formula, message):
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
def test_what_cannot_go_with_a_smooth(template, options):
    with pytest.raises(ValueError, match="cannot go with a smooth"):
        template("y ~ s(x)", DATA, 0.9, **options)


def test_dask_predicts(fit):
    frame = dd.from_pandas(DATA[["x", "y", "z"]], 2)
    np.testing.assert_allclose(fit.predict(frame).compute(), fit.predict())


def test_an_unseen_category_is_refused():
    found = fitted(pmq.ALD, "y ~ z + s(x, by=g)", DATA)
    with pytest.raises(ValueError, match="never saw: 'd'"):
        found.predict(DATA.assign(g="d"))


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
