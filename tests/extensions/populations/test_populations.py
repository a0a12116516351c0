"""Effects on the quantiles of a whole population, as opposed to the quantiles given covariates.

They are checked against closed forms, plain weighting, brute force and published figures.
"""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm
from sklearn.linear_model import LogisticRegression

import pymc_quantile as pmq
from pymc_quantile.extensions.populations.propensity import Propensity
from tables import fitted, warns

LEVELS = np.arange(1, 10) / 10
ASKED_LEVELS = np.array([0.2, 0.5, 0.8])


def trial(n=3000, seed=0, bend=0):
    """A table with y = x + d (1 + x) + e, in which a higher x makes the treatment d more likely.

    The potential outcomes y0 and y1 are N(0, 2) and N(1, 5), unless `bend` adds a term in x
    squared.
    """
    rng = np.random.default_rng(seed)
    x, e = rng.normal(size=(2, n))
    d = 1 * (rng.uniform(size=n) < expit(0.7 * x))
    y0 = x + bend * x**2 + e
    columns = {"y": y0 + d * (1 + x), "y0": y0, "y1": y0 + 1 + x, "x": x, "d": d}
    return pd.DataFrame(columns).assign(g=rng.choice(list("abc"), n), c=np.arange(n) // 10)


DATA = trial()


def fit_of(formula, data=DATA, template=pmq.ALD, levels=LEVELS, **options):
    """Fit a model with few draws and a fixed seed, by default at the nine deciles."""
    return template(formula, data, levels, **options).fit(300, random_seed=1, progressbar=False)


def column(result, term, name="estimate"):
    """One column of a result's summary for one term, with a value for each quantile level."""
    return result.summary().xs(term, level="term")[name].to_numpy()


def assert_near(result, term, expected, within=3):
    """Check that a term's estimates lie `within` so many standard errors of the expected values."""
    distance = (column(result, term) - expected) / column(result, term, "se")
    np.testing.assert_array_less(np.abs(distance), within)


@pytest.fixture(scope="module")
def fit():
    """A fit of the correct formula to the simulated trial."""
    return fit_of("y ~ d * x")


def test_a_treatments_population_effect_varies_by_level_though_its_conditional_one_does_not(fit):
    expected = 1 + (5**0.5 - 2**0.5) * norm.ppf(ASKED_LEVELS)
    effects = fit.population_effects("d", ASKED_LEVELS)
    assert_near(effects, "d", expected)
    assert np.ptp(fit.marginal_effects("d")["estimate"]) < 0.3 < np.ptp(column(effects, "d")) / 3
    assert (
        effects.test("d", "constant")["p_value"] < 0.001 < effects.test("d", "positive")["p_value"]
    )
    gap = effects.contrast({(0.8, "d"): 1, (0.2, "d"): -1})
    assert gap["lower"] - gap["se"] < np.ptp(expected) < gap["upper"] + gap["se"]
    assert list(effects.summary()) == ["estimate", "se", "lower", "upper"]


@pytest.mark.parametrize("among", ["all", "treated"])
def test_the_propensity_rescues_a_wrong_formula(among):
    data = trial(6000, bend=1)
    fit = fit_of("y ~ d + x", data)
    rows = data if among == "all" else data.query("d == 1")
    expected = np.quantile(rows["y1"], ASKED_LEVELS) - np.quantile(rows["y0"], ASKED_LEVELS)
    effects = fit.population_effects("d", ASKED_LEVELS, among=among)
    assert_near(effects, "d", expected)
    plug_in = [
        column(fit.counterfactual(rows.assign(d=d), ASKED_LEVELS), "difference") for d in (0, 1)
    ]
    assert np.abs((np.diff(plug_in, axis=0) - expected) / column(effects, "d", "se")).max() > 4


def test_errors_match_the_efficiency_bound(fit):
    """The bound is the variance of the efficient influence function, with every model known."""
    big = trial(200_000, 1)
    propensity = expit(0.7 * big["x"])
    x = big["x"]
    variances = []
    for z in norm.ppf(ASKED_LEVELS):
        F0 = norm.cdf(z * 2**0.5 - x)
        F1 = norm.cdf(z * 5**0.5 - 2 * x)
        sparsity0 = 2**0.5 / norm.pdf(z)
        sparsity1 = 5**0.5 / norm.pdf(z)
        residual = (
            sparsity0**2 * F0 * (1 - F0) / (1 - propensity)
            + sparsity1**2 * F1 * (1 - F1) / propensity
        )
        variances.append(residual.mean() + np.var(sparsity1 * F1 - sparsity0 * F0))
    se = column(fit.population_effects("d", ASKED_LEVELS), "d", "se")
    np.testing.assert_allclose(se, np.sqrt(np.array(variances) / len(DATA)), rtol=0.15)


def test_the_propensity_is_a_multinomial_logit_with_its_influence():
    X = DATA[["x", "y"]].to_numpy()
    arm = pd.factorize(DATA["g"])[0] * DATA["d"].to_numpy()
    model = Propensity.fit([X], arm, np.ones(len(X)))
    sklearn_probabilities = LogisticRegression(tol=1e-8).fit(X, arm).predict_proba(X)
    np.testing.assert_allclose(np.exp(model.log_chance), sklearn_probabilities, atol=0.01)
    for among in (None, 2):
        values = (arm == 1) * X[:, 0]
        heavier = 1 + 0.1 * (np.arange(len(X)) == 7)
        parts = values * model.odds(1, among)
        moved = values @ Propensity.fit([X], arm, heavier).odds(1, among) - parts.sum()
        influence = model.influence(1, among, parts[:, None], np.linalg.inv(model.information()))
        assert influence[7, 0] == pytest.approx(moved / 0.1, rel=0.03)


def test_a_shift_weights_the_rows_at_each_quantile(fit):
    """The slope of x is 1 + d, so its effect is one plus the treated share at the quantile."""
    big = trial(400_000, 1)
    near = np.abs(big["y"].rank(pct=True).to_numpy() - ASKED_LEVELS[:, None]) < 0.01
    assert_near(
        fit.population_effects("x", ASKED_LEVELS), "x", 1 + near @ big["d"] / near.sum(axis=1)
    )


def test_a_counterfactual_inverts_the_mean_of_the_rows_distributions(fit):
    changed = DATA.assign(x=DATA["x"] / 2)
    grid = np.linspace(-2, 4, 200)
    with pytest.warns(pmq.QuantileWarning, match="beyond the outer"):
        old, new = (fit.cdf(rows, [grid]).mean(axis=0) for rows in (DATA, changed))
    from_means = [np.interp(ASKED_LEVELS, mean_cdf, grid) for mean_cdf in (old, new)]
    counterfactual = fit.counterfactual(changed, ASKED_LEVELS)
    np.testing.assert_allclose(
        column(counterfactual, "difference"), np.diff(from_means, axis=0)[0], 0, 0.01
    )
    assert_near(counterfactual, "observed", np.quantile(DATA["y"], ASKED_LEVELS), within=0.5)


def test_rows_are_paired_by_their_labels(fit):
    np.testing.assert_allclose(column(fit.counterfactual(DATA), "difference", "se"), 0, atol=1e-8)
    changed = DATA.assign(x=DATA["x"] + 0.1)
    paired, shuffled, apart = (
        column(fit.counterfactual(rows, ASKED_LEVELS, paired=pairing), "difference", "se")
        for rows, pairing in [(changed, None), (changed[::-1], None), (changed, False)]
    )
    np.testing.assert_allclose(shuffled, paired, rtol=0.01)
    assert (apart > 5 * paired).all()


def test_rows_that_the_fit_dropped_stay_out_of_a_copy():
    data = DATA[:800].assign(y=lambda d: d["y"].where(d["x"] < 1), t=np.arange(800))
    fit = fit_of("y ~ x + lag(x)", data, time="t")
    np.testing.assert_allclose(column(fit.counterfactual(data), "difference"), 0, atol=1e-9)
    unchanged = fit.counterfactual(data.drop(columns="y"))
    np.testing.assert_allclose(column(unchanged, "difference", "se"), 0, atol=1e-8)
    with pytest.raises(ValueError, match="1 of the fitted rows lack a value"):
        fit.counterfactual(data.assign(x=data["x"].where(data["t"] != 9)))


def test_like_labels_do_not_make_two_samples_one():
    first, second = (trial(800, seed).sort_values("x", ignore_index=True) for seed in (1, 2))
    fit = fit_of("y ~ x", first)
    same_labels, other_labels = (
        fit.counterfactual(rows, 0.5) for rows in (second, second.set_axis(-1 - second.index))
    )
    pd.testing.assert_frame_equal(same_labels.summary(), other_labels.summary())


def test_a_surveys_subset_and_psus_carry_over():
    data = DATA.assign(x=DATA["x"] + DATA["c"] % 7, part=DATA["x"] > 0)
    survey = pmq.Survey(psu="c", subset="part")
    fit = fit_of("y ~ x", data, survey=survey)
    np.testing.assert_allclose(column(fit.counterfactual(data), "difference"), 0, atol=1e-9)
    clustered, alone = (
        column(fit.counterfactual(rows, 0.8, paired=False), "difference", "se")
        for rows in (data, data.drop(columns="c"))
    )
    assert clustered > 1.1 * alone


def test_engels_counterfactual_is_the_published_one():
    """The expected values are from the manual of the R package Counterfactual."""
    data = pmq.datasets.engel()
    fit = fitted(pmq.ALD, "foodexp ~ income", data, np.arange(1, 20) / 20)
    evener = data.assign(income=0.75 * data["income"] + 0.25 * data["income"].mean())
    counterfactual = fit.counterfactual(evener, [0.1, 0.5, 0.9])
    se = np.array([5.25, 3.93, 14.4])
    np.testing.assert_array_less(
        abs(column(counterfactual, "difference") - [55.2, 16.6, -78.3]), se / 2
    )
    np.testing.assert_allclose(column(counterfactual, "difference", "se"), se, rtol=0.3)


def test_a_decomposition_adds_up_to_the_raw_gap(fit):
    decomposition = fit.decompose("d", ASKED_LEVELS)
    reversed_reference = fit.decompose("d", ASKED_LEVELS, reference=1)
    total, composition, structure = decomposition.idata.posterior["beta"].transpose("term", ...)
    np.testing.assert_allclose(total, composition + structure, atol=1e-6)
    raw = DATA.groupby("d")["y"].quantile(ASKED_LEVELS)
    assert_near(decomposition, "total", (raw[1] - raw[0]).to_numpy(), within=0.5)
    on_treated = fit.population_effects("d", ASKED_LEVELS, among="treated")
    np.testing.assert_allclose(column(decomposition, "structure"), column(on_treated, "d"))
    np.testing.assert_allclose(column(reversed_reference, "total"), -column(decomposition, "total"))


@pytest.mark.parametrize("response", ["np.log(w)", "I(-np.log(w))"])
def test_effects_on_the_response_scale_transform_each_quantile_back(response):
    data = DATA.assign(w=np.exp(DATA["y"] / 3))
    effects = fit_of(f"{response} ~ d * x", data).population_effects(
        "d", ASKED_LEVELS, scale="response"
    )
    assert_near(
        effects, "d", np.diff(np.exp(np.quantile(DATA[["y0", "y1"]], ASKED_LEVELS, 0) / 3)).ravel()
    )


@pytest.mark.filterwarnings("ignore:Many responses are tied")
def test_counts_are_rows_and_copies_in_a_cluster_add_nothing():
    data = DATA[:600].assign(k=1 + np.arange(600) % 3, id=np.arange(600))
    long = data.loc[data.index.repeat(data["k"])]

    def effects(rows, **options):
        fit = fit_of("y ~ d * x", rows, **options)
        return pd.concat(fit.population_effects(name, ASKED_LEVELS).summary() for name in "dx")

    for first, second in [
        (effects(data, frequency="k"), effects(long)),
        (effects(data, frequency="k", resolution=1e-6), effects(long)),
        (effects(data, weights="k"), effects(long, cluster="id")),
    ]:
        assert (abs(first["estimate"] - second["estimate"]) < 0.4 * first["se"]).all()
        np.testing.assert_allclose(first["se"], second["se"], rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "template"), [("y ~ d + s(x, by=C(d))", pmq.ALD), ("y ~ d * x", pmq.LID)]
)
def test_smooths_and_lid_give_the_same_effect_as_the_linear_fit(fit, formula, template):
    effects = fit_of(formula, DATA.assign(d=DATA["d"] > 0), template).population_effects(
        "d", ASKED_LEVELS
    )
    assert_near(effects, "d", column(fit.population_effects("d", ASKED_LEVELS), "d"), within=1)


def test_a_category_has_a_term_for_each_value():
    data = DATA.assign(y=DATA["y0"] + (DATA["g"] == "c"))
    effects = fit_of("y ~ g + x", data).population_effects("g", ASKED_LEVELS)
    assert_near(effects, "g[T.b]", 0)
    assert_near(effects, "g[T.c]", 1)
    assert effects.test("g")["p_value"] < 0.001
    assert effects.plot(simultaneous=True).axes[0].get_ylabel() == "Effect on y"
    assert "g[T.c]" in pmq.table(effects)
    assert repr(pickle.loads(pickle.dumps(effects))) == repr(effects)


def test_a_large_fit_keeps_every_row_and_saves_them(monkeypatch, tmp_path):
    data = trial(4200).assign(w=lambda d: 1 + d["c"] % 2)
    expected = fit_of("y ~ g + x + np.tanh(y0)", data, weights="w").population_effects("g", 0.5)
    monkeypatch.setattr("pymc_quantile.engine.data.frame.AVERAGED_ROWS", 4100)
    fit_of("y ~ g + x + np.tanh(y0)", data, weights="w").save(tmp_path / "fit.nc")
    effects = pmq.load(tmp_path / "fit.nc").population_effects("g", 0.5)
    pd.testing.assert_frame_equal(effects.summary(), expected.summary())


@pytest.mark.filterwarnings("ignore:Too few rows lie beyond")
def test_extrapolation_poor_overlap_steps_and_small_groups_are_reported(fit):
    with warns("far-counterfactual"):
        far = fit.counterfactual(DATA.assign(x=DATA["x"] + 4))
    assert np.isfinite(column(far, "observed", "upper")).all()
    assert np.isinf(column(far, "difference", "upper")).all()
    apart = fit_of("y ~ d + x", DATA.assign(d=DATA["d"] * (DATA["x"] > 0)))
    apart.population_effects("d", 0.5, among="treated")
    with warns("poor-overlap"):
        apart.population_effects("d", 0.5)
    with pytest.raises(ValueError, match=r"leaves out the step in 'I\(x > 0\)'"):
        fit_of("y ~ x + I(x > 0)").population_effects("x", 0.5)

    small = fit_of("y ~ r", DATA.assign(r=DATA.index < 19))
    with warns("few-in-group", "level-beyond-group"):
        effects = small.population_effects("r", [0.1, 0.2, 0.5])
    assert np.isinf(effects.summary()["upper"]).tolist() == [True, False, False]
    assert "rare-term" in [warning.code for warning in effects.warnings]
    assert not small.population_effects("r", 0.5).warnings


def test_a_slope_is_zero_inside_a_heap_and_as_it_was_beyond():
    heaped = fit_of("y ~ d * x", DATA.assign(y=DATA["y"].where(abs(DATA["y"] - 0.2) > 0.3, 0.2)))
    with_heap, without_heap = (
        fit.population_effects("x", [0.5, 0.85]).summary() for fit in (heaped, fit_of("y ~ d * x"))
    )
    assert with_heap["lower"].iloc[0] == 0
    assert (
        with_heap["lower"].iloc[1] < without_heap["estimate"].iloc[1] < with_heap["upper"].iloc[1]
    )


def test_bad_requests_and_unsuitable_fits_are_refused(fit):
    for call, message in [
        (lambda: fit.population_effects("z"), "read the columns"),
        (lambda: fit.population_effects("x", among="treated"), "needs a dummy"),
        (lambda: fit.population_effects("d", among="some"), "among must be"),
        (lambda: fit.population_effects("d", 0.99), "0.99 lie beyond"),
        (lambda: fit.decompose("x"), "two groups"),
        (lambda: fit.decompose("d", reference=2), "one of 0, 1"),
        (lambda: fit.counterfactual(DATA.assign(x=np.nan)), "no complete rows"),
        (lambda: fit.decompose("d").plot(least_squares=True), "Only a fit"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    few = DATA[:500]
    for unsuitable_fit, message in [
        (fit_of("y ~ d", few, levels=ASKED_LEVELS), r"Fit 7 or more.*np.arange\(1, 20\)"),
        (fit_of("y ~ d", few, levels=np.arange(6, 15) / 20), "Fit 7 or more"),
        (fit_of("y ~ d", few.assign(seen=few["c"] > 1), levels=0.5, event="seen"), "event="),
        (fit_of("y ~ d", dd.from_pandas(few, 2), levels=0.5), "in memory"),
        (fit_of("y ~ d", few.assign(w=1 + few["d"]), weights="w"), "Add the column 'w'"),
    ]:
        with pytest.raises(ValueError, match=message):
            unsuitable_fit.counterfactual({"d": [0, 1]})
