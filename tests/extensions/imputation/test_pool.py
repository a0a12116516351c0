"""Pooled fits, against Rubin's rules written out."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import t

import pymc_quantile as pmq
from pymc_quantile.cli.commands import main
from tables import table

DATA, COUNT = table(), 5
NOISE = np.random.default_rng(1).normal(0, 0.5, (COUNT, len(DATA))) * (DATA.index % 3 == 0)
TABLES = [DATA.assign(x=DATA["x"] + noise) for noise in NOISE]


def fits_of(formula, levels=(0.25, 0.75), template=pmq.ALD, **options):
    return [template(formula, rows, levels, **options).fit(250, random_seed=1) for rows in TABLES]


@pytest.fixture(scope="module")
def fits():
    return fits_of("y ~ x + z + g")


def rubin(estimates, errors, complete):
    between = (1 + 1 / COUNT) * np.var(estimates, axis=0, ddof=1)
    total = np.mean(np.square(errors), axis=0) + between
    old, share = (COUNT - 1) * (total / between) ** 2, between / total
    observed = (complete + 1) / (complete + 3) * complete * (1 - share)
    df, r = old * observed / (old + observed), share / (1 - share)
    return np.mean(estimates, axis=0), total**0.5, df, (r + 2 / (df + 3)) / (r + 1)


@pytest.mark.parametrize(("options", "complete"), [({}, 595), ({"cluster": DATA.index // 20}, 29)])
def test_rubins_rules(options, complete):
    fits = fits_of("y ~ x + z + g", **options)
    pooled, each = pmq.pool(fits), [fit.summary() for fit in fits]
    wanted = rubin([own["estimate"] for own in each], [own["se"] for own in each], complete)
    found = pooled.summary()
    np.testing.assert_allclose(
        found[["estimate", "se", "df", "missing_information"]].T, wanted, 1e-6
    )
    np.testing.assert_allclose(
        found["upper"], wanted[0] + t.ppf(0.975, wanted[2]) * wanted[1], 1e-6
    )

    gap = {(0.75, "x"): 1, (0.25, "x"): -1}
    estimate, se, df, _ = rubin(
        *np.transpose([fit.contrast(gap).iloc[:2] for fit in fits]), complete
    )
    assert pooled.contrast(gap)["p_value"] == pytest.approx(2 * t.sf(abs(estimate) / se, df))


def test_it_is_a_fit_that_can_be_kept(fits, tmp_path):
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
    fits, new = fits_of(f"y ~ {terms}", 0.5), {"x": [0.5, 1, 1.5], "z": 1}
    found = pmq.pool(fits).predict(new)
    mean = np.mean([fit.predict(new)["estimate"] for fit in fits], axis=0)
    np.testing.assert_array_less(abs(found["estimate"] - mean), 0.2 * found["se"])


def test_population_effects_are_pooled_too():
    each = [fit.population_effects("x", 0.5) for fit in fits_of("y ~ x", np.arange(1, 10) / 10)]
    with pytest.raises(ValueError, match="differ in their question"):
        pmq.pool(
            [each[0], fits_of("y ~ x + z", np.arange(1, 10) / 10)[0].population_effects("x", 0.5)]
        )
    wanted = rubin(*np.transpose([own.summary().iloc[0, :2] for own in each]), 1e12)
    np.testing.assert_allclose(
        pmq.pool(each).summary().iloc[0][["estimate", "se", "df"]], wanted[:3]
    )


def test_unlike_fits_are_refused_by_name(fits):
    def other(formula, levels=(0.25, 0.75), rows=DATA, **options):
        return pmq.ALD(formula, rows, levels, **options).fit(100, random_seed=1)

    wave = DATA.assign(y=np.sin(6 * DATA["x"]) + DATA["z"] / 20)
    knots = [other("y ~ bs(x, df=5)", rows=rows) for rows in (wave, wave.eval("x = x ** 3 / 4"))]
    for pair, message in [
        ([fits[0], other("y ~ x + z + g", 0.25)], "levels: only one has 0.75"),
        ([fits[0], other("y ~ x + g")], "terms: only one has 'z'"),
        ([fits[0], other("I(-y) ~ x + z + g")], "response"),
        ([fits[0], other("y ~ x + z + g", weights=1 + DATA["x"])], "only one has 'weights='"),
        ([fits[0], pmq.pool(fits)], "pooled already"),
        (knots, r"'bs\(x, df=5\)' have other knots"),
    ]:
        with pytest.raises(ValueError, match=message):
            pmq.pool(pair)
    for bad in (fits[0], fits[:1], [1, 2]):
        with pytest.raises(TypeError, match="two or more fits"):
            pmq.pool(bad)


def test_it_warns_of_tables_that_are_not_alike(fits):
    with pytest.raises(ValueError, match="from 300 to 600 rows"):
        pmq.pool([*fits, pmq.ALD("y ~ x + z + g", DATA[:300], [0.25, 0.75]).fit(random_seed=1)])
    moved = pmq.ALD("y ~ x + z + g", DATA.eval("y = y + 9"), [0.25, 0.75]).fit(random_seed=1)
    with pytest.warns(pmq.QuantileWarning, match="too few for how much they differ"):
        pmq.pool([fits[0], moved])


def test_the_command_line(fits, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for k, fit in enumerate(fits):
        fit.save(f"{k}.nc")
    style = ["--keep", "x", "--label", "x", "Dose", "--digits", "2", "--stars"]
    paths = [f"{k}.nc" for k in range(COUNT)]
    assert main(["pool", *paths, "--save", "all.nc", "--table", "t.txt", *style]) == 0
    wanted = pmq.table(pmq.load("all.nc"), keep="x", labels={"x": "Dose"}, digits=2, stars=True)
    assert (tmp_path / "t.txt").read_text() == wanted + "\n"
    assert main(["pool", *paths, "--stars"]) == 1


def test_a_pooled_smooth_is_tested_without_the_allowance_for_detail():
    fit = pmq.ALD("y ~ s(x)", DATA.assign(y=DATA["y"] + np.sin(3 * DATA["x"]))).fit(random_seed=1)
    assert np.abs(fit._layout.detail).max() > 0
    alone, pooled = (each.test("s(x)")["statistic"] for each in (fit, pmq.pool([fit, fit])))
    assert pooled == pytest.approx(alone, rel=1e-4)
