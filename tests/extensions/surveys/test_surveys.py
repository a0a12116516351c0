"""Fits to survey samples, checked against the textbook's variance and against replicate weights.

A PSU is a primary sampling unit, and `fpc` is the finite population correction.
"""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard
from scipy.stats import t

import pymc_quantile as pmq
from pymc_quantile.cli.commands import main
from tables import fitted, survey_table

DATA = survey_table()
FORMULA = "y ~ x"
DESIGN = {"weights": "w", "strata": "stratum", "psu": "psu"}
# Each column is a balanced half-sample: +1 for one PSU of each stratum, and -1 for the other.
SIGNS = hadamard(32)[:, 1:].T[DATA["stratum"]] * (2 * DATA[["psu"]].to_numpy() - 1)


def fit_of(template=pmq.ALD, data=DATA, formula=FORMULA, levels=0.5, **design):
    """Fit a model under the table's stratified design, with any changes that `design` makes."""
    return fitted(template, formula, data, levels, survey=pmq.Survey(**DESIGN | design))


def design_of(data, **design):
    """The dependence between rows that a survey design gives to this table."""
    return pmq.Survey(**design)._design.read(data).dependence


def replicated(factors, scale, **others):
    """Fit with replicate weights, which are the weights times each column of `factors`."""
    columns = pd.DataFrame(DATA[["w"]].to_numpy() * factors).add_prefix("r")
    design = {"strata": None, "psu": None, "replicates": list(columns), "scale": scale}
    return fit_of(data=DATA.join(columns), **design, **others)


@pytest.fixture(scope="module")
def fit():
    """The median regression under the table's stratified design."""
    return fit_of()


def test_the_covariance_is_the_textbooks_and_a_subset_keeps_every_psu(rng):
    data = DATA.assign(psu=rng.integers(4, size=len(DATA)), size=10 + DATA["stratum"])
    values = rng.normal(1, size=(len(data), 2))
    in_subset = (data["psu"] < 3) & (data["x"] > 1)
    sums = pd.DataFrame(values * in_subset.to_numpy()[:, None]).groupby(
        [data["stratum"], data["psu"]]
    )
    expected = sum(
        (1 - len(psu_totals) / (10 + stratum)) * len(psu_totals) * psu_totals.cov()
        for stratum, psu_totals in sums.sum().groupby("stratum")
    )
    design = design_of(data, strata="stratum", psu="psu", fpc="size")
    subset = design.take(in_subset.to_numpy()).renumbered()
    np.testing.assert_allclose(subset.covariance(values[in_subset].__getitem__), expected)
    assert design.df == 30 * 3

    totals = [
        design.multipliers(rng) @ (values * in_subset.to_numpy()[:, None]) for _ in range(2000)
    ]
    np.testing.assert_allclose(np.var(totals, axis=0), np.diag(expected), rtol=0.12)


def test_strata_remove_the_variance_between_them_from_the_standard_errors(fit):
    clustered = fitted(
        pmq.ALD, FORMULA, DATA.eval("c = 2 * stratum + psu"), weights="w", cluster="c"
    )
    summary = fit.summary()
    assert clustered.summary()["se"].iloc[0] > 1.3 * summary["se"].iloc[0]
    np.testing.assert_allclose(
        summary["upper"] - summary["estimate"], t.ppf(0.975, 30) * summary["se"]
    )
    assert "60 PSUs in 30 strata (30 degrees of freedom)" in repr(fit)


def test_replicates_agree_with_the_design_that_they_came_from(fit, rng):
    stratum = DATA[["stratum"]].to_numpy()
    psu = DATA[["psu"]].to_numpy()
    jackknife = np.where(stratum == np.arange(60) // 2, 2.0 * (psu != np.arange(60) % 2), 1)
    bootstrap = 2.0 * (rng.integers(2, size=(30, 500))[DATA["stratum"]] == psu)
    for factors, scale, tolerance in [
        (jackknife, 0.5, 0.03),
        (jackknife[:, ::2], 1, 0.05),
        (1 + SIGNS, 1 / 32, 0.1),
        (1 + 0.7 * SIGNS, 1 / (32 * 0.7**2), 0.1),
        (bootstrap, 1 / 500, 0.15),
    ]:
        replicate_fit = replicated(factors, scale)
        np.testing.assert_allclose(
            replicate_fit.summary()["se"], fit.summary()["se"], rtol=tolerance
        )
        assert replicate_fit._layout.df == min(30, factors.shape[1] - 1)
        assert replicate_fit._rows.record.equations.dependence.counts == [60]


def test_a_subset_keeps_the_psus_that_filtering_the_rows_would_lose():
    data = DATA.assign(part=(DATA["psu"] == 0) | (DATA["stratum"] < 10))
    data["y"] = data["y"].where(data["part"])
    subset_fit = fit_of(data=data, subset="part")
    assert "0 dropped" in repr(subset_fit)
    pd.testing.assert_frame_equal(subset_fit.summary(), fit_of(data=data).summary())
    with pytest.warns(pmq.QuantileWarning, match="single PSU in 20 of its strata"):
        fit_of(data=data[data["part"]])


def test_an_fpc_is_a_count_or_a_share_and_narrows_the_errors(fit):
    from_count, from_share = (
        fit_of(data=DATA.assign(f=f), fpc=["f", 1]).summary() for f in (4, 0.5)
    )
    pd.testing.assert_frame_equal(from_count, from_share)
    np.testing.assert_allclose(from_count["se"], fit.summary()["se"] * 0.5**0.5, rtol=0.03)


@pytest.mark.parametrize(
    ("template", "formula", "levels", "term"),
    [
        (pmq.Score, FORMULA, 0.5, "x"),
        (pmq.ALD, "y ~ x + s(z)", 0.5, "x"),
        pytest.param(pmq.ALD, "y ~ x | g", 0.5, "x", marks=pytest.mark.slow),
        pytest.param(pmq.Tail, FORMULA, 0.99, None, marks=pytest.mark.slow),
    ],
)
def test_other_models_follow_the_design(fit, template, formula, levels, term):
    other_fit = fit_of(template, formula=formula, levels=levels)
    assert other_fit._layout.df == 30
    if term:
        row, expected = (result.summary().loc[(0.5, term)] for result in (other_fit, fit))
        assert abs(row["estimate"] - expected["estimate"]) < expected["se"]
        assert row["se"] == pytest.approx(expected["se"], rel=0.4)


def test_folds_resamples_and_populations_follow_the_design(fit, rng):
    fold = pd.Series(design_of(DATA, **DESIGN).folds(5, rng))
    assert (fold.groupby([DATA["stratum"], DATA["psu"]]).nunique() == 1).all()
    assert (fold.groupby(DATA["stratum"]).nunique() == 2).all()
    columns = pd.DataFrame(DATA[["w"]].to_numpy() * (1 + SIGNS)).add_prefix("r")
    halves = pmq.Survey(weights="w", replicates=list(columns), scale=1 / 32)
    for survey in (pmq.Survey(**DESIGN), halves):
        template = pmq.ALD(FORMULA, DATA.join(columns), survey=survey)
        bootstrap = template.bootstrap(40, random_seed=1)
        np.testing.assert_allclose(bootstrap["bootstrap_se"], bootstrap["se"], rtol=0.4)
    assert template.with_data(DATA.join(columns)).cross_validate(2)["se"].item() > 0

    intercept_se = fit_of(formula="y ~ 1").summary()["se"].item()
    counterfactual = fit_of(levels=np.arange(1, 10) / 10).counterfactual(DATA, 0.5).summary()
    assert counterfactual["se"].iloc[0] == pytest.approx(intercept_se, rel=0.3)


def test_a_loaded_or_pickled_fit_keeps_its_design(fit, tmp_path):
    for original in (fit, replicated(1 + SIGNS, 1 / 32)):
        original.save(tmp_path / "fit.nc")
        for restored in (pmq.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(original))):
            assert repr(restored) == repr(original)
            shortfall, expected = (version.shortfall({"x": 1}) for version in (restored, original))
            pd.testing.assert_frame_equal(shortfall, expected)


def test_the_command_line_takes_a_design_or_replicates(fit, tmp_path, capsys):
    columns = pd.DataFrame(DATA[["w"]].to_numpy() * (1 + SIGNS)).add_prefix("r")
    path = tmp_path / "data.csv"
    DATA.join(columns).assign(all=True).to_csv(path)
    command = ["fit", str(path), FORMULA, "--weights", "w", "--seed", "1"]
    design = ["--strata", "stratum", "--psu", "psu", "--subset", "all"]
    assert main([*command, *design, "--summary", str(tmp_path / "s.csv")]) == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "s.csv")["se"], fit.summary()["se"], 1e-6)
    assert main([*command, "--replicates", *columns, "--replicate-scale", "0.03125"]) == 0
    assert "32 replicates" in capsys.readouterr().out
    assert (
        main([*command, "--replicates", *columns])
        == main([*command, *design, "--model", "lid"])
        == 1
    )


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ({"weights": "w", "replicates": ["w", "copy"]}, {}, "need a scale"),
        ({"weights": "w", "replicates": ["x", "z"], "scale": 1}, {}, "must be whole weights"),
        ({"weights": "w", "replicates": ["w", "copy"], "scale": 1}, {}, "no variance"),
        ({"weights": "w", "replicates": ["w", "copy"], "scale": [1, 2, 3]}, {}, "one for each"),
        (DESIGN | {"replicates": ["w", "copy"], "scale": 1}, {}, "no strata"),
        ({"scale": 1}, {}, "has none"),
        (DESIGN, {"weights": "w"}, "weights= cannot go with a survey"),
        (DESIGN, {"cluster": "psu"}, "cluster= cannot go with a survey"),
        ({"strata": "gappy"}, {}, "strata is missing in 1 rows"),
        ({"weights": "gappy"}, {}, "weights is missing"),
        ({"subset": "x"}, {}, "true or 1"),
        (DESIGN | {"fpc": "x"}, {}, "same throughout"),
        (DESIGN | {"fpc": np.full(len(DATA), 1.5)}, {}, "more PSUs than that"),
        (DESIGN | {"fpc": [2, 1]}, {}, "census"),
        ({"psu": "psu", "fpc": [2, 1, 1]}, {}, "one column for each stage"),
        ({"weights": "w", "replicates": ["w", "w"], "scale": 1}, {}, "more than once"),
    ],
)
def test_bad_designs_are_refused(design, options, message):
    data = DATA.assign(gappy=DATA["w"].where(DATA.index > 0), copy=DATA["w"])
    with pytest.raises(ValueError, match=message):
        pmq.ALD(FORMULA, data, survey=pmq.Survey(**design), **options)


def test_dask_is_refused():
    with pytest.raises(ValueError, match="survey= cannot go with a Dask frame"):
        pmq.ALD(FORMULA, dd.from_pandas(DATA, 2), survey=pmq.Survey(**DESIGN))
