"""Fits to multiply imputed tables, pooled and checked against Rubin's rules written out."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import t

import pymc_quantile as pmq
from pymc_quantile.cli.commands import main
from tables import table

DATA = table()
IMPUTATIONS = 5
# Noise in every third x makes the tables differ as if those values had been imputed.
NOISE = np.random.default_rng(1).normal(0, 0.5, (IMPUTATIONS, len(DATA))) * (DATA.index % 3 == 0)
TABLES = [DATA.assign(x=DATA["x"] + noise) for noise in NOISE]


def fits_of(formula, levels=(0.25, 0.75), template=pmq.ALD, **options):
    """Fit the same model to each of the imputed tables."""
    return [template(formula, rows, levels, **options).fit(250, random_seed=1) for rows in TABLES]


@pytest.fixture(scope="module")
def fits():
    """One linear fit to each of the imputed tables."""
    return fits_of("y ~ x + z + g")


def rubin(estimates, errors, complete_df):
    """The pooled estimate, standard error, degrees of freedom and share of missing information.

    The degrees of freedom are Barnard and Rubin's, where `complete_df` is what a table with no
    missing values would have.
    """
    between = (1 + 1 / IMPUTATIONS) * np.var(estimates, axis=0, ddof=1)
    total = np.mean(np.square(errors), axis=0) + between
    large_sample_df = (IMPUTATIONS - 1) * (total / between) ** 2
    between_share = between / total
    observed_df = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - between_share)
    df = large_sample_df * observed_df / (large_sample_df + observed_df)
    variance_ratio = between_share / (1 - between_share)
    missing_information = (variance_ratio + 2 / (df + 3)) / (variance_ratio + 1)
    return np.mean(estimates, axis=0), total**0.5, df, missing_information


@pytest.mark.parametrize(
    ("options", "complete_df"), [({}, 595), ({"cluster": DATA.index // 20}, 29)]
)
def test_a_pooled_summary_and_contrast_follow_rubins_rules(options, complete_df):
    fits = fits_of("y ~ x + z + g", **options)
    pooled = pmq.pool(fits)
    summaries = [fit.summary() for fit in fits]
    expected = rubin(
        [single["estimate"] for single in summaries],
        [single["se"] for single in summaries],
        complete_df,
    )
    summary = pooled.summary()
    np.testing.assert_allclose(
        summary[["estimate", "se", "df", "missing_information"]].T, expected, 1e-6
    )
    np.testing.assert_allclose(
        summary["upper"], expected[0] + t.ppf(0.975, expected[2]) * expected[1], 1e-6
    )

    gap = {(0.75, "x"): 1, (0.25, "x"): -1}
    estimate, se, df, _ = rubin(
        *np.transpose([fit.contrast(gap).iloc[:2] for fit in fits]), complete_df
    )
    assert pooled.contrast(gap)["p_value"] == pytest.approx(2 * t.sf(abs(estimate) / se, df))


def test_a_pool_can_be_saved_and_has_the_methods_of_a_fit(fits, tmp_path):
    pmq.pool(fits).save(tmp_path / "fit.nc")
    pooled = pmq.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(pooled.summary(), pmq.pool(iter(fits)).summary())
    mean = np.mean([fit.predict(DATA[:3])["estimate"] for fit in fits], axis=0)
    np.testing.assert_allclose(pooled.predict(DATA[:3])["estimate"], mean)
    assert pooled.test("x")["p_value"] < 0.01 < pooled.test("g")["p_value"]
    effect = pooled.marginal_effects("x")["estimate"]
    np.testing.assert_allclose(effect, pooled.summary().xs("x", level="term")["estimate"], 1e-5)
    assert pooled.plot().axes
    assert pooled.plot_curves("x").axes
    assert "x" in pooled.to_arviz().posterior
    assert "5 tables" in repr(pooled)
    assert "5 tables" in " ".join(pmq.table(pooled).split())
    with pytest.raises(ValueError, match="several imputed tables"):
        pooled.predict()


@pytest.mark.parametrize("terms", ["center(x) * z", "poly(x, 2)", "bs(x, df=4)", "s(x)"])
def test_other_centres_and_knots_are_reconciled(terms):
    fits = fits_of(f"y ~ {terms}", 0.5)
    new = {"x": [0.5, 1, 1.5], "z": 1}
    predicted = pmq.pool(fits).predict(new)
    mean = np.mean([fit.predict(new)["estimate"] for fit in fits], axis=0)
    np.testing.assert_array_less(abs(predicted["estimate"] - mean), 0.2 * predicted["se"])


def test_population_effects_are_pooled_too():
    effects = [fit.population_effects("x", 0.5) for fit in fits_of("y ~ x", np.arange(1, 10) / 10)]
    of_other_formula = fits_of("y ~ x + z", np.arange(1, 10) / 10)[0].population_effects("x", 0.5)
    with pytest.raises(ValueError, match="differ in their question"):
        pmq.pool([effects[0], of_other_formula])
    expected = rubin(*np.transpose([effect.summary().iloc[0, :2] for effect in effects]), 1e12)
    np.testing.assert_allclose(
        pmq.pool(effects).summary().iloc[0][["estimate", "se", "df"]], expected[:3]
    )


def test_unlike_fits_are_refused_by_name(fits):
    def fit_of(formula, levels=(0.25, 0.75), rows=DATA, **options):
        return pmq.ALD(formula, rows, levels, **options).fit(100, random_seed=1)

    wave = DATA.assign(y=np.sin(6 * DATA["x"]) + DATA["z"] / 20)
    with_different_knots = [
        fit_of("y ~ bs(x, df=5)", rows=rows) for rows in (wave, wave.eval("x = x ** 3 / 4"))
    ]
    for pair, message in [
        ([fits[0], fit_of("y ~ x + z + g", 0.25)], "levels: only one has 0.75"),
        ([fits[0], fit_of("y ~ x + g")], "terms: only one has 'z'"),
        ([fits[0], fit_of("I(-y) ~ x + z + g")], "response"),
        ([fits[0], fit_of("y ~ x + z + g", weights=1 + DATA["x"])], "only one has 'weights='"),
        ([fits[0], pmq.pool(fits)], "pooled already"),
        (with_different_knots, r"'bs\(x, df=5\)' have other knots"),
    ]:
        with pytest.raises(ValueError, match=message):
            pmq.pool(pair)
    for bad in (fits[0], fits[:1], [1, 2]):
        with pytest.raises(TypeError, match="two or more fits"):
            pmq.pool(bad)


def test_tables_of_different_sizes_raise_and_very_different_estimates_warn(fits):
    with pytest.raises(ValueError, match="from 300 to 600 rows"):
        pmq.pool([*fits, pmq.ALD("y ~ x + z + g", DATA[:300], [0.25, 0.75]).fit(random_seed=1)])
    moved = pmq.ALD("y ~ x + z + g", DATA.eval("y = y + 9"), [0.25, 0.75]).fit(random_seed=1)
    with pytest.warns(pmq.QuantileWarning, match="too few for how much they differ"):
        pmq.pool([fits[0], moved])


def test_the_command_line_pools_saved_fits_and_writes_their_table(fits, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for k, fit in enumerate(fits):
        fit.save(f"{k}.nc")
    style = ["--keep", "x", "--label", "x", "Dose", "--digits", "2", "--stars"]
    paths = [f"{k}.nc" for k in range(IMPUTATIONS)]
    assert main(["pool", *paths, "--save", "all.nc", "--table", "t.txt", *style]) == 0
    expected = pmq.table(pmq.load("all.nc"), keep="x", labels={"x": "Dose"}, digits=2, stars=True)
    assert (tmp_path / "t.txt").read_text() == expected + "\n"
    assert main(["pool", *paths, "--stars"]) == 1


def test_a_pooled_smooth_is_tested_without_the_allowance_for_detail():
    fit = pmq.ALD("y ~ s(x)", DATA.assign(y=DATA["y"] + np.sin(3 * DATA["x"]))).fit(random_seed=1)
    assert np.abs(fit._layout.detail).max() > 0
    alone, pooled = (result.test("s(x)")["statistic"] for result in (fit, pmq.pool([fit, fit])))
    assert pooled == pytest.approx(alone, rel=1e-4)
