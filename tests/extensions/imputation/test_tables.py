"""Pooling fits to imputed tables that differ in their rows, lags, labels and automatic choices."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import norm, t
from withholding import withholding

import pymc_quantile as pmq
from pymc_quantile.priors import AdaptiveLasso, Normal
from tables import table, warns

DATA = table().assign(w=np.arange(600) % 3 + 1, v=np.arange(600) % 2 + 1, unit=np.arange(600) // 6)
LEVELS = [0.1, 0.5, 0.9]
# Three tables imputed these as the last value of a series.
LAST_VALUES = np.array([-2.0, 0.5, 3.0])
# This row comes just after the end of that series.
NEXT_ROW = {"t": [1000], "y": [np.nan]}


def fit_of(formula="y ~ x", rows=DATA, levels=0.5, template=pmq.ALD, **options):
    """Fit a model with few draws and a fixed seed."""
    return template(formula, rows, levels, **options).fit(250, random_seed=1, progressbar=False)


@pytest.mark.parametrize("count", [2, 5])
def test_rows_in_a_repeating_order_all_count(count):
    rng = np.random.default_rng(0)
    post = np.arange(30_000) % 2
    x, noise = rng.normal(size=(2, 30_000))
    fit = fit_of("y ~ x * post", {"x": x, "post": post, "y": x * (1 + 2 * post) + noise})
    slopes = fit.summary().loc[0.5, "estimate"]
    effect = pmq.pool([fit] * count).marginal_effects("x").iloc[0]
    assert effect["estimate"] == pytest.approx(slopes["x"] + slopes["x:post"] / 2)
    assert effect["se"] == pytest.approx(fit.marginal_effects("x")["se"].item())


def test_an_average_is_over_the_rows_of_every_table(tmp_path):
    shifts = (0, 0.1, 0.5)
    rows = DATA.eval("y = y + 3 * x * z")
    fits = [fit_of("y ~ x * z", rows.assign(z=rows["z"] + shift)) for shift in shifts]
    with warns("few-imputations"):
        pooled = pmq.pool(fits)
    slopes = pooled.summary().loc[0.5, "estimate"]
    effects = slopes["x"] + slopes["x:z"] * (DATA["z"].mean() + np.array(shifts))
    forms = ({(0.5, "x"): 1, (0.5, "x:z"): DATA["z"].mean() + shift} for shift in shifts)
    within = np.mean([pooled.contrast(form)["se"] ** 2 for form in forms])
    expected = effects.mean(), np.sqrt(within + 4 / 3 * effects.var(ddof=1))
    pooled.save(tmp_path / "pooled.nc")
    for fit in (pooled, pmq.load(tmp_path / "pooled.nc")):
        np.testing.assert_allclose(fit.marginal_effects("x").iloc[0, :2], expected, rtol=1e-6)


def test_an_imputed_value_beyond_the_end_of_a_spline_is_averaged_over():
    tables = [DATA.assign(x=DATA["x"].where(DATA.index > 0, value)) for value in (-0.02, 2.02)]
    fits = [fit_of("y ~ bs(x, df=4)", rows) for rows in tables]
    effect = pmq.pool(fits).marginal_effects("x").iloc[0]
    expected = np.mean([fit.marginal_effects("x")["estimate"] for fit in fits])
    assert effect["estimate"] == pytest.approx(expected, abs=effect["se"] / 10)


@pytest.fixture(scope="module")
def series_fits():
    """Fits to three copies of an AR(1) series, each of which ends in one of `LAST_VALUES`."""
    y = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=1000))
    tables = [{"t": np.arange(1000), "y": np.append(y[:-1], last)} for last in LAST_VALUES]
    return [fit_of("y ~ lag(y)", rows, LEVELS, time="t") for rows in tables]


def test_a_forecast_from_imputed_lags_follows_rubins_rules(series_fits, tmp_path):
    by_table = np.array([fit.predict(NEXT_ROW)[["estimate", "se"]] for fit in series_fits])
    between = 4 / 3 * by_table[..., 0].var(axis=0, ddof=1)
    within = np.mean(by_table[..., 1] ** 2, axis=0)
    pmq.pool(series_fits).save(tmp_path / "pooled.nc")
    for pooled in (pmq.load(tmp_path / "pooled.nc"), pmq.pool(series_fits[::-1])):
        forecast = pooled.predict(NEXT_ROW)
        np.testing.assert_allclose(forecast["estimate"], by_table[..., 0].mean(axis=0), atol=0.02)
        np.testing.assert_allclose(forecast["se"], np.sqrt(within + between), rtol=0.01)
        margin = forecast["upper"] - forecast["estimate"]
        np.testing.assert_allclose(margin, t.ppf(0.975, 2) * forecast["se"], rtol=0.01)

    # If a row's lag was observed, its interval is the same as when the lag is given by name.
    observed = pooled.predict({"t": [1000, 1001], "y": [1.0, np.nan]}).loc[1]
    pd.testing.assert_frame_equal(observed, pooled.predict({"lag(y)": [1.0]}).loc[0])


def test_a_new_response_after_imputed_lags_is_a_mixture_over_the_tables(series_fits):
    def true_cdf(y):
        return norm.cdf(np.subtract.outer(y, 0.8 * LAST_VALUES)).mean(axis=-1)

    pooled = pmq.pool(series_fits)
    with warns("outer-centiles"):
        probabilities = pooled.cdf(NEXT_ROW, [-2, 0, 2])
    np.testing.assert_allclose(probabilities, true_cdf([-2, 0, 2]), atol=0.04)
    ends = pooled.predict_interval(NEXT_ROW, 0.8).to_numpy()[0]
    np.testing.assert_allclose(true_cdf(ends), [0.1, 0.9], atol=0.04)
    paths = pooled.simulate({"t": [1000, 1001]}, 3000, random_seed=1)
    first_step_variance = 1 + 0.64 * LAST_VALUES.var()
    np.testing.assert_allclose(
        paths.var(axis=0), [first_step_variance, 1 + 0.64 * first_step_variance], rtol=0.15
    )


@pytest.mark.parametrize(
    ("first", "second", "difference"),
    [
        ({}, {"prior": Normal(0, 0.1)}, r"prior: .*Normal\(mu=0, sd=0.1\)"),
        ({"prior": Normal(0, 10)}, {"prior": Normal(0, 20)}, "sd=20"),
        ({}, {"formula": "y ~ x + s(z)"}, r"smooths: only one has 's\(z\)'"),
        ({"formula": "y ~ s(x, k=5)"}, {"formula": "y ~ s(x, k=8)"}, "k=8"),
        ({}, {"template": pmq.Score}, "template"),
        ({"lower": -50}, {"lower": -60}, "lower=-60"),
        ({"weights": "w"}, {"weights": "v"}, "weights=v"),
        ({"weights": "w"}, {"frequency": "w"}, "frequency=w"),
        ({}, {"cluster": "unit"}, "cluster=unit"),
        ({"cluster": DATA.index // 6}, {"cluster": DATA.index // 20}, "from 30 to 100"),
        ({}, {"efficient": True}, "efficient=True"),
        ({"survey": pmq.Survey(psu="unit")}, {"survey": pmq.Survey(psu="unit", strata="v")}, "=v"),
    ],
)
def test_other_models_are_refused_by_their_difference(first, second, difference, tmp_path):
    fit_of(**first).save(tmp_path / "first.nc")
    fits = [pmq.load(tmp_path / "first.nc"), fit_of(**second)]
    for pair in (fits, fits[::-1]):
        with pytest.raises(ValueError, match=difference):
            pmq.pool(pair)


def test_effects_of_other_models_are_refused():
    levels = np.arange(1, 10) / 10
    fits = [fit_of(levels=levels, weights=name) for name in "wv"]
    with pytest.raises(ValueError, match="weights=v"):
        pmq.pool([fit.population_effects("x", 0.5) for fit in fits])


def test_one_prior_pools_however_it_is_spelled_or_tuned():
    priors = Normal({"x": 0, "z": 1}, 10), Normal({"z": 1.0, "x": 0.0}, np.float64(10))
    assert pmq.pool([fit_of("y ~ x + z", prior=prior) for prior in priors]).warnings == []
    tables = DATA, DATA.assign(y=DATA["y"] + table(seed=1)["z"] / 2)
    fits = [fit_of("y ~ x + z", rows, prior=AdaptiveLasso()) for rows in tables]
    mean = np.mean([fit.summary()["estimate"] for fit in fits], axis=0)
    np.testing.assert_allclose(pmq.pool(fits).summary()["estimate"], mean)


def test_a_resolution_or_limit_of_some_tables_is_refused_with_what_to_pass():
    counts = DATA.assign(y=(DATA["y"] / 3).round())
    with warns("spread-response"):
        automatic = fit_of(rows=counts, prior=Normal(0, 100))
    with pytest.raises(ValueError, match="Pass resolution=1 to every fit"):
        pmq.pool([automatic, fit_of(prior=Normal(0, 100))])
    given = fit_of(rows=counts, prior=Normal(0, 100), resolution=1)
    np.testing.assert_allclose(pmq.pool([automatic, given]).cov(), given.cov(), rtol=1e-6)

    heaped = DATA.assign(y=(DATA["y"] - 2).clip(lower=0))
    with warns("heap-as-limit"):
        automatic = fit_of("y ~ z", heaped, levels=0.35, prior=Normal(0, 100))
    with pytest.raises(ValueError, match="Pass lower=0 to every fit"):
        pmq.pool([automatic, fit_of("y ~ z", levels=0.35, prior=Normal(0, 100))])
    given = fit_of("y ~ z", heaped, levels=0.35, prior=Normal(0, 100), lower=0)
    np.testing.assert_allclose(pmq.pool([automatic, given]).cov(), given.cov(), rtol=1e-6)


def test_a_time_that_only_some_tables_called_for_still_pools():
    noise = np.random.default_rng(0).normal(size=600)
    days = DATA.assign(day=pd.date_range("2020-01-01", periods=600))
    tables = [days.assign(y=days["x"] + lfilter([1], [1, -slope], noise)) for slope in (0, 0.5)]
    fits = [fit_of(rows=rows) for rows in tables]
    assert ["time" in fit._design.arguments for fit in fits] == [False, True]
    mean = np.mean([fit.summary()["estimate"] for fit in fits], axis=0)
    np.testing.assert_allclose(pmq.pool(fits).summary()["estimate"], mean)


def test_a_smooth_whose_k_was_raised_in_some_tables_pools_in_the_larger_basis():
    x = np.linspace(0, 1, 2000)
    noise = np.random.default_rng(0).normal(size=2000)
    tables = [{"x": x, "y": np.sin(5 * x) + size * np.sin(80 * x) + noise} for size in (0, 0.6)]
    fits = [fit_of("y ~ s(x)", rows) for rows in tables]
    assert len(fits[0]._layout.terms) < len(fits[1]._layout.terms)
    new = {"x": np.linspace(0, 1, 30)}
    mean = np.mean([fit.predict(new)["estimate"] for fit in fits], axis=0)
    np.testing.assert_allclose(pmq.pool(fits).predict(new)["estimate"], mean, atol=0.01)


def test_integer_and_float_codes_name_the_same_category():
    formula = "y ~ x * C(w)"
    integers = fit_of(formula)
    floats = fit_of(formula, DATA.astype({"w": float}))
    for fits in ([integers, floats], [floats, integers]):
        columns = ["estimate", "se"]
        pd.testing.assert_frame_equal(
            pmq.pool(fits).summary()[columns], integers.summary()[columns]
        )
    options = {"keep": ["C(w)", "x:C(w)"], "labels": {"C(w)": "Wave"}}
    expected = pmq.table({"a": integers, "b": integers}, **options)
    assert pmq.table({"a": floats, "b": integers}, **options) == expected

    pooled = pmq.pool([integers, withholding(floats, "intervals", terms=["C(w)[T.3.0]"])]).summary()
    assert pooled.index[np.isinf(pooled["se"])].tolist() == [(0.5, "C(w)[T.3]")]


def test_codes_that_differ_by_a_zero_after_the_point_stay_apart():
    codes = np.array(["1", "250", "250.0", "250.1"])[DATA.index % 4]
    assert pmq.table(fit_of("y ~ code", DATA.assign(code=codes))).count("code[") == 3


def test_tables_of_numbers_are_refused_with_what_pool_takes():
    fit = fit_of()
    for answer in (fit.marginal_effects(), fit.predict(DATA[:2]), fit.contrast({(0.5, "x"): 1})):
        with pytest.raises(TypeError, match=r"pmq.pool\(fits\).marginal_effects"):
            pmq.pool([answer, answer])


def test_few_clusters_are_not_blamed_on_few_tables():
    with warns("few-clusters"):
        fit = fit_of(cluster=DATA.index % 4)
    assert pmq.pool([fit, fit]).warnings == fit.warnings


def test_a_pooled_distribution_is_the_mixture_of_the_tables_distributions():
    rng = np.random.default_rng(0)
    skewed = DATA["x"] + rng.lognormal(0, 0.6, 600)
    imputed = [skewed.where(DATA.index % 4 > 0, rng.permutation(skewed)) for _ in range(2)]
    fits = [fit_of(rows=DATA.assign(y=y), template=pmq.LID, knots=3) for y in imputed]
    pooled = pmq.pool(fits)
    row = {"x": 1}
    values = [1.2, 2, 3, 5]
    for question in ("cdf", "density"):
        mixture = np.mean([getattr(fit, question)(row, values) for fit in fits], axis=0)
        np.testing.assert_allclose(getattr(pooled, question)(row, values), mixture, atol=0.01)
    by_table = np.array([fit.predict(row, quantiles=0.8).iloc[0, :2] for fit in fits])
    se = np.sqrt(np.mean(by_table[:, 1] ** 2) + 1.5 * by_table[:, 0].var(ddof=1))
    predicted = pooled.predict(row, quantiles=0.8).iloc[0, :2]
    np.testing.assert_allclose(predicted, [by_table[:, 0].mean(), se], rtol=0.01)


def test_a_shortfall_refuses_only_the_rows_whose_lags_were_imputed():
    y = lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=300))
    days = pd.date_range("2020-01-01", periods=301)
    tables = [{"t": days[:-1], "y": np.append(y[:-1], last)} for last in (-1, 1)]
    pooled = pmq.pool([fit_of("y ~ lag(y)", rows, template=pmq.LID, knots=3) for rows in tables])
    with pytest.raises(ValueError, match="lags that were imputed"):
        pooled.shortfall({"t": days[-1:], "y": [np.nan]})
    mean_above_median = pooled.shortfall({"lag(y)": [0.0]})["estimate"].item()
    assert mean_above_median == pytest.approx(np.sqrt(2 / np.pi), abs=0.2)
