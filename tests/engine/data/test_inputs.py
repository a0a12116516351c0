"""Every template handles awkward inputs correctly, or says what is wrong with them."""

from inspect import signature

import numba
import numpy as np
import pandas as pd
import polars as pl
import pytest

import pymc_quantile as pmq
from tables import assert_same_fit, draws_of, fitted, table, warns

DATA = table()


def accepted(template, options):
    """Those of the options that the template takes as arguments."""
    return {key: value for key, value in options.items() if key in signature(template).parameters}


def is_lid(template):
    """Whether the template is LID, with or without arguments bound by `partial`."""
    return getattr(template, "func", template) is pmq.LID


@pytest.fixture
def summary(template):
    """A function that fits the template to a table at the level 0.75, and returns the summary."""

    def summarise(data, formula="y ~ x + z", **options):
        return fitted(template, formula, data, 0.75, **options).summary()

    return summarise


@pytest.mark.parametrize("unit", [1e8, 1e-8])
def test_the_fit_scales_with_the_units_of_the_response(summary, unit):
    assert_same_fit(summary(DATA), summary(DATA.assign(y=DATA["y"] * unit)), unit)


def test_the_slopes_follow_a_covariates_units_and_ignore_its_origin(summary):
    plain = summary(DATA)[1:]
    assert_same_fit(plain, summary(DATA.assign(x=DATA["x"] + 1e9))[1:])
    seconds = 1.7e9 + DATA["x"] * 3e7
    assert_same_fit(plain, summary(DATA.assign(x=seconds))[1:], np.array([1 / 3e7, 1]))


def test_a_row_with_any_missing_value_is_dropped_from_every_column(template):
    data = DATA.assign(w=1 + DATA["x"], c=np.arange(600) // 5, unused=np.nan)
    with_gaps = data.copy()
    options = accepted(template, {"weights": "w", "cluster": "c"})
    count = 3 + len(options)
    for row, name in enumerate(["y", "x", "g", *options.values()]):
        with_gaps[name] = with_gaps[name].mask(with_gaps.index == row)
    first, second = (
        fitted(template, "y ~ x + g", frame, 0.75, **options) for frame in (with_gaps, data[count:])
    )
    pd.testing.assert_frame_equal(first.summary(), second.summary())
    assert f"{600 - count} used, {count} dropped" in repr(first)
    with pytest.raises(ValueError, match=f"{count} rows have missing values"):
        template("y ~ x + g", with_gaps, 0.75, missing="raise", **options)


@pytest.mark.parametrize(
    "convert",
    [
        lambda data: data.convert_dtypes(),
        lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
        lambda data: data.astype({"g": pd.CategoricalDtype(["a", "b", "c", "unused"])}),
        lambda data: data.astype({"g": object}).set_index(np.arange(600) % 7),
        pl.from_pandas,
    ],
    ids=["nullable", "arrow", "categorical", "repeated index", "polars"],
)
def test_the_types_of_the_columns_do_not_change_the_fit(summary, convert):
    data = DATA.assign(high=DATA["z"] > 0, k=(5 * DATA["x"]).astype(int))
    first, second = (summary(frame, "y ~ k + g + high") for frame in (convert(data), data))
    pd.testing.assert_frame_equal(first, second)


def test_the_order_of_the_rows_does_not_change_the_fit(summary):
    assert_same_fit(summary(DATA), summary(DATA.sample(frac=1, random_state=0)))


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("y ~ np.log(x)", DATA.assign(x=DATA["x"].round()), r"np.log\(x\).* infinite"),
        ("y ~ x", DATA.assign(y=DATA["y"].mask(DATA["x"] > 1.9, np.inf)), "'y' is infinite"),
        ("y ~ x", DATA.astype({"x": str}), "'x' would be 600 categories"),
        ("y ~ x + twin", DATA.assign(twin=DATA["x"]), "'x', 'twin' are collinear"),
        ("y ~ x + nil", DATA.assign(nil=0), "'nil' are zero"),
        ("y ~ x + one", DATA.assign(one=3), "'Intercept', 'one' are collinear"),
        ("y ~ bs(x, df=7)", DATA.assign(x=DATA["x"].round()), r"bs\(x, df=7\).*collinear"),
        ("y ~ x", DATA[:0], "no rows"),
        ("y ~ x + z", DATA[:3], "more rows than terms"),
        ("y ~ x", DATA.assign(y=2), "constant"),
        ("y ~ x", DATA.assign(y=1 + 0.3 * DATA["x"]), "exact fit"),
        ("g ~ x", DATA, "numbers"),
        ("y ~ xx", DATA, "no column 'xx'"),
        ("x + z", DATA, "one response"),
        ("y ~ x +* z", DATA, "Cannot use the formula"),
    ],
)
def test_bad_data_is_refused_with_the_cause(template, formula, data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        template(formula, data, 0.75)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[({"quantiles": level}, "between 0 and 1") for level in (0, 1, 50, np.nan)],
        ({"quantiles": [0.8, 0.8]}, "repeated"),
        ({"quantiles": np.linspace(0.6, 0.9, 2000)}, "limit"),
        ({"missing": "ignore"}, "missing"),
        ({"resolution": 0}, "resolution"),
        ({"prior": "normal"}, "prior"),
        ({"weights": DATA["z"]}, "negative"),
        ({"weights": [1, 2]}, "one value for each"),
        ({"frequency": DATA["x"]}, "whole counts"),
        ({"cluster": np.ones(600)}, "one cluster"),
        ({"lower": 0}, "beyond its censoring limit"),
        ({"upper": "y"}, "Every row is censored"),
    ],
)
def test_bad_arguments_are_refused(template, options, message):
    if not accepted(template, options):
        message = "unexpected keyword"
    with pytest.raises((ValueError, TypeError), match=message):
        template("y ~ x", DATA, **{"quantiles": 0.75} | options)


@pytest.mark.parametrize(
    "options", [{"draws": 0}, {"chains": 1.5}, {"sampler": "smc"}, {"draws": 10**9}]
)
def test_bad_arguments_to_fit_are_refused(template, options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        template("y ~ x", DATA, 0.75).fit(**options)


@pytest.mark.parametrize("template", [pmq.ALD, pmq.Score, pmq.LID])
def test_levels_are_sorted_and_found(template):
    fit = fitted(template, "y ~ 1", DATA, np.arange(0.1, 1, 0.1)[::-1])
    assert fit.summary().index.is_monotonic_increasing
    assert fit.summary().loc[(0.3, "Intercept"), "estimate"] == pytest.approx(
        DATA["y"].quantile(0.3), abs=0.1
    )


def test_a_fit_without_an_intercept_agrees_with_the_classical_one(summary):
    data = DATA.assign(y=1 + DATA["y"] + DATA["z"], x=1 + DATA["x"])
    row = summary(data, "y ~ 0 + x").iloc[0]
    assert abs(row["estimate"] - pmq.rq(data[["x"]], data["y"], 0.75)[0]) < 2 * row["se"]


def test_a_rare_category_is_named(template):
    data = DATA.assign(g=DATA["g"].mask(DATA.index < 2, "rare"))
    with pytest.warns(pmq.QuantileWarning) as caught:
        fit = template("y ~ x + g", data, 0.75).fit(100, random_seed=1)
    assert any("g[T.rare]" in str(warning.message) for warning in caught)
    assert caught[0].filename == __file__
    assert np.isfinite(fit.summary()).all(axis=None)
    assert "Too few rows" in repr(fit)


@pytest.mark.parametrize("template", [pmq.ALD, pmq.Score])
def test_an_extreme_level_suggests_the_joint_model(template):
    with pytest.warns(pmq.QuantileWarning) as caught:
        fit = fitted(template, "y ~ x", DATA[:200], 0.999)
    assert any("JointALD" in str(warning.message) for warning in caught)
    assert np.isfinite(fit.summary()).all(axis=None)


@pytest.mark.parametrize("template", [pmq.ALD, pmq.Score])
def test_rounding_that_pulls_the_fit_warns_without_ties_on_it(template, rng):
    x = rng.uniform(0, 2, 4000)
    y = 1 + x + rng.normal(size=len(x))
    with pytest.warns(pmq.QuantileWarning, match="pass resolution=1"):
        pulled = template("y ~ x", {"x": x, "y": y.round()}).fit(random_seed=1)
    mended = template("y ~ x", {"x": x, "y": y.round()}, resolution=1).fit(random_seed=1)
    fine = template("y ~ x", {"x": x, "y": y.round(2)}).fit(random_seed=1)
    slopes = [fit.summary().iloc[1] for fit in (pulled, mended, fine)]
    assert [abs(row["estimate"] - 1) < 3 * row["se"] for row in slopes] == [False, True, True]


def test_a_rounded_response_warns_and_resolution_corrects_it(template, summary):
    data = table(3000)
    rounded = data.assign(y=data["y"].round())
    with pytest.warns(pmq.QuantileWarning) as caught:
        assert (summary(rounded, "y ~ g")["se"] > 0).all()
    assert any("resolution=" in str(warning.message) for warning in caught)
    exact = summary(data, "y ~ g")
    mended = summary(rounded, "y ~ g", resolution=1)
    assert (abs(mended["estimate"] - exact["estimate"]) < 1.5 * exact["se"]).all()
    # LID's standard error includes its gap from the classical fit, which is random.
    spread = "posterior_sd" if is_lid(template) else "se"
    np.testing.assert_allclose(mended[spread], exact[spread], rtol=0.4)


@pytest.mark.parametrize("template", [pmq.ALD, pmq.Score])
def test_a_response_of_mostly_zeros_is_exactly_zero_at_low_levels(template):
    data = DATA.assign(y=np.where(np.arange(600) % 5 < 3, 0, DATA["y"].abs()))
    assert fitted(template, "y ~ x", data, 0.9).summary()["estimate"].iloc[1] > 1
    with warns("tied-response") as caught:
        fit = fitted(template, "y ~ x", data, [0.3, 0.9])
    assert caught[0].levels == (0.3,)
    assert (fit.summary().loc[0.3, ["lower", "upper"]] == 0).all(axis=None)


def test_one_wild_response_does_not_change_the_fit(summary):
    top = DATA["y"].idxmax()
    assert_same_fit(summary(DATA), summary(DATA.assign(y=DATA["y"].mask(DATA.index == top, 1e12))))


def test_new_rows_are_encoded_as_in_the_fit_and_an_unseen_category_is_refused(template):
    fit = fitted(template, "y ~ bs(x, df=4) + center(z) + g", DATA, 0.75)
    pd.testing.assert_frame_equal(fit.predict(DATA[7:8]), fit.predict().loc[[7]])
    with_gap = fit.predict(DATA[:3].assign(x=[0.5, np.nan, 1]))
    assert with_gap["estimate"].isna().tolist() == [False, True, False]
    with pytest.raises(ValueError, match="never saw: 'd'"):
        fit.predict(DATA[:3].assign(g="d"))


@pytest.mark.parametrize("level", [0.05, 0.95])
def test_a_category_of_one_row_has_an_error_on_the_scale_of_the_data(template, level):
    data = DATA.assign(g=DATA["g"].mask(DATA.index == 0, "lone"))
    with pytest.warns(pmq.QuantileWarning) as caught:
        fit = template("y ~ x + g", data, level).fit(200, random_seed=1)
    # Under LID the row has a spread of its own, which nothing bounds.
    if not is_lid(template):
        assert fit.summary()["se"].max() < 1.5 * np.ptp(data["y"])
    messages = " ".join(str(warning.message) for warning in caught)
    assert "has only 1 row" in messages
    assert "narrow" not in messages


@pytest.mark.parametrize("template", [pmq.ALD, pmq.Score])
@pytest.mark.parametrize("quiet", ["a", "c"], ids=["the baseline", "another"])
@pytest.mark.filterwarnings("ignore:Many responses are tied")
def test_a_category_with_no_noise_gives_the_populations_own_fit(template, quiet):
    tables = [table(100_000, 100), *(table(600, seed) for seed in range(12))]
    whole, *samples = (data.assign(y=data["y"].mask(data["g"] == quiet, 0)) for data in tables)
    X = np.column_stack([np.ones(len(whole)), whole["x"], whole["g"] == "b", whole["g"] == "c"])
    truth = pmq.rq(X, whole["y"], 0.75).round(9)
    summaries = (fitted(template, "y ~ x + g", sample, 0.75).summary() for sample in samples)
    covered = [(ends["lower"] <= truth) & (truth <= ends["upper"]) for ends in summaries]
    assert np.sum(covered, axis=0).min() >= 9


def test_gaps_that_cost_most_rows_are_named(template):
    data = DATA.assign(sparse=DATA["z"].where(DATA.index < 250))
    with pytest.warns(pmq.QuantileWarning, match="no value in 'sparse', which leaves 250 of 600"):
        fitted(template, "y ~ x + sparse", data, 0.75)


def test_an_error_that_follows_from_gaps_says_so(stored):
    data = DATA.assign(sparse=DATA["z"].where(DATA["g"] == "a"))
    with pytest.raises(ValueError, match="single category.*no value in 'sparse'"):
        pmq.ALD("y ~ g + sparse", stored(data))


@pytest.mark.parametrize(
    ("formula", "rows", "level", "said", "unsaid"),
    [
        ("y ~ bs(x, df=6) + z", 60, 0.5, "fewer terms", "extreme"),
        ("y ~ I((x - 1.96).clip(0))", 600, 0.9, "a simpler term", "categories"),
        ("y ~ bs(x, df=30)", 230, 0.5, "about 115,", "e+"),
    ],
)
def test_advice_suits_the_fit(formula, rows, level, said, unsaid):
    with pytest.warns(pmq.QuantileWarning) as caught:
        pmq.ALD(formula, DATA[:rows], level).fit(200, random_seed=1)
    messages = " ".join(str(warning.message) for warning in caught)
    assert said in messages
    assert unsaid not in messages


def test_a_seed_fixes_the_draws_and_nothing_else_is_touched(template, monkeypatch):
    data = table(2500)
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    results = []
    for threads in (1, 3):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        results.append(draws_of(fitted(template, "y ~ x", data, [0.7, 0.72]).idata))
    np.testing.assert_array_equal(*results)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    pd.testing.assert_frame_equal(data, table(2500))


def test_a_run_that_is_too_short_warns(template):
    with pytest.warns(pmq.QuantileWarning, match="effective sample size is .* more draws"):
        template("y ~ 1", DATA, 0.75).fit(draws=10, chains=2, random_seed=1)


def test_counted_and_rounded_rows_predict_themselves():
    data = table().assign(y=lambda d: d["y"].round(), n=1 + np.arange(600) % 2)
    fit = fitted(pmq.ALD, "y ~ x", data, frequency="n", resolution=1)
    pd.testing.assert_frame_equal(fit.predict(), fit.predict(data))
