"""Populations of fits with group effects, or with limits that differ between rows.

The simulated tables hold each row's response under both treatments, which gives the truth.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pymc_quantile as pmq
from tables import warns

LEVELS = np.arange(1, 10) / 10
ASKED = [0.2, 0.5, 0.8]


def panel(groups=200, seed=0, selection=0.0, slope_sd=0.0):
    """Groups of six rows. The treatment d varies within them, and `sex` doubles their shifts.

    With `selection`, groups with higher shifts are treated more often.
    """
    rng = np.random.default_rng(seed)
    g = np.arange(6 * groups) // 6
    sex = g % 2
    shift = rng.normal(size=groups)[g]
    slope = rng.normal(1, slope_sd, groups)[g]
    x, e = rng.normal(size=(2, len(g)))
    d = 1 * (rng.uniform(size=len(g)) < expit(selection * shift + x / 2))
    y0 = shift * (1 + sex) + x + e
    y1 = y0 + slope + e / 2
    columns = {"y": np.where(d, y1, y0), "y0": y0, "y1": y1, "x": x, "d": d, "sex": sex, "g": g}
    return pd.DataFrame(columns).assign(t=np.arange(len(g)) % 6)


def fit_of(formula, data, **options):
    return pmq.ALD(formula, data, LEVELS, **options).fit(200, random_seed=1, progressbar=False)


def column(result, term, name="estimate"):
    return result.summary().xs(term, level="term")[name].to_numpy()


def distance(result, term, expected):
    """How many standard errors a term's estimates are from the expected values, at most."""
    return np.abs((column(result, term) - expected) / column(result, term, "se")).max()


def true_effect(data, levels=ASKED):
    return np.quantile(data["y1"], levels) - np.quantile(data["y0"], levels)


SELECTED = panel(selection=1.5)
DATA = panel()


@pytest.fixture(scope="module")
def fixed():
    return fit_of("y ~ d + x | g", SELECTED)


@pytest.fixture(scope="module")
def random():
    return fit_of("y ~ d + x + sex + (1 | g)", DATA)


@pytest.mark.parametrize("among", ["all", "treated"])
def test_fixed_effects_remove_a_selection_that_clusters_do_not(fixed, among):
    rows = SELECTED if among == "all" else SELECTED.query("d == 1")
    effects = fixed.population_effects("d", ASKED, among=among)
    assert distance(effects, "d", true_effect(rows)) < 3
    clustered = fit_of("y ~ d + x", SELECTED, cluster="g").population_effects("d", 0.5, among=among)
    assert distance(clustered, "d", true_effect(rows, 0.5)) > 5


def test_a_change_of_one_in_every_row_moves_every_quantile_by_its_slope(fixed):
    assert distance(fixed.population_effects("x", ASKED), "x", 1) < 3
    moved = fixed.counterfactual(SELECTED.assign(x=SELECTED["x"] + 0.5).drop(columns="g"), ASKED)
    assert distance(moved, "difference", 0.5) < 3
    unchanged = fixed.counterfactual(SELECTED[::-1], ASKED).summary().xs("difference", level="term")
    np.testing.assert_allclose(unchanged, 0, atol=1e-7)


def test_new_weights_need_no_model():
    data = SELECTED.assign(w=1.0)
    heavier = data.assign(w=1 + 2 * data["d"])
    result = fit_of("y ~ d + x | g", data, weights="w").counterfactual(heavier, ASKED)
    repeated = data["y"].repeat(heavier["w"])
    assert distance(result, "counterfactual", np.quantile(repeated, ASKED)) < 0.3


def test_a_trait_of_whole_groups_may_pull_them_apart(random):
    """Its coefficients are near zero at every level, but it widens the population."""
    big = panel(20_000, 1)
    levels = [0.1, 0.9]
    expected = np.diff(big.groupby("sex")["y"].quantile(levels).unstack(), axis=0)[0]
    effects = random.population_effects("sex", levels)
    assert distance(effects, "sex", expected) < 3
    assert effects.test("sex", "constant")["p_value"] < 0.01


def test_a_number_of_whole_groups_has_the_effect_and_error_that_clusters_give():
    trait = np.random.default_rng(1).normal(size=200)[DATA["g"]]
    data = DATA.assign(trait=trait, y=DATA["y"] + trait)
    with_effects = fit_of("y ~ d + trait + (1 | g)", data).population_effects("trait", ASKED)
    clustered = fit_of("y ~ d + trait", data, cluster="g").population_effects("trait", ASKED)
    assert distance(with_effects, "trait", column(clustered, "trait")) < 0.5
    errors = (column(result, "trait", "se") for result in (with_effects, clustered))
    np.testing.assert_allclose(*errors, rtol=0.2)


def test_the_error_of_random_slopes_is_counted_once():
    """The slopes vary so much that they are nearly all of the error, of the coefficient too."""
    data = panel(100, slope_sd=3).assign(y=lambda rows: rows["y"] + 10 * np.sin(rows["g"]))
    fit = fit_of("y ~ d + x + (1 + d | g)", data)
    results = fit.population_effects("d", LEVELS), fit
    mean = {(tau, "d"): 1 / 9 for tau in LEVELS}
    of_population, of_coefficient = (result.contrast(mean)["se"] for result in results)
    assert of_population == pytest.approx(of_coefficient, rel=0.2)


def test_a_decomposition_adds_up_and_its_total_has_the_error_of_a_bootstrap_of_groups(fixed):
    parts = fixed.decompose("d", ASKED, detailed=True)
    draws = parts.idata.posterior["beta"].transpose("term", ...)
    total, composition, structure, x, remainder = draws
    np.testing.assert_allclose(total, composition + structure, atol=1e-6)
    np.testing.assert_allclose(composition, x + remainder, atol=1e-6)
    assert distance(parts, "structure", true_effect(SELECTED.query("d == 1"))) < 3

    y, d = (SELECTED[name].to_numpy().reshape(-1, 6) for name in "yd")

    def gap(groups):
        untreated, treated = (np.quantile(y[groups][d[groups] == k], ASKED) for k in (0, 1))
        return treated - untreated

    gaps = [gap(groups) for groups in np.random.default_rng(0).integers(200, size=(500, 200))]
    assert distance(parts, "total", gap(np.arange(200))) < 0.5
    np.testing.assert_allclose(column(parts, "total", "se"), np.std(gaps, axis=0), rtol=0.25)


def test_a_separate_sample_is_compared_across_groups(random):
    other = panel(seed=2).eval("x = x + 0.5").drop(columns="y")
    result = random.counterfactual(other, ASKED, paired=False)
    assert distance(result, "difference", 0.5) < 3


def test_a_saved_or_pickled_fit_gives_the_same_answers(random, tmp_path):
    random.save(tmp_path / "fit.nc")
    expected = random.population_effects(quantiles=ASKED)
    for copy in (pmq.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(random))):
        pd.testing.assert_frame_equal(
            copy.population_effects(quantiles=ASKED).summary(), expected.summary(), rtol=1e-4
        )
    assert "Clustered by" in pmq.table(expected)


@pytest.mark.filterwarnings("ignore::pymc_quantile.QuantileWarning")
def test_counted_and_rounded_rows_are_as_those_rows_written_out():
    data = DATA[:600].assign(k=1 + DATA["t"][:600] % 2, y=DATA["y"][:600].round())
    long = data.loc[data.index.repeat(data["k"])]
    counted, written_out = (
        fit_of("y ~ d + x + (1 | g)", rows, resolution=1, **options).decompose("d", ASKED)
        for rows, options in [(data, {"frequency": "k"}), (long, {})]
    )
    for term in ("total", "structure"):
        assert distance(counted, term, column(written_out, term)) < 0.3
    assert (column(counted, "total") % 1 > 0).all()  # They are mid-quantiles, as in the fit.


def test_declared_clusters_are_joined_by_the_random_groups(random):
    pairs = fit_of("y ~ d + x + sex + (1 | g)", DATA.assign(pair=DATA.index // 2), cluster="pair")
    errors = (column(fit.counterfactual(DATA, ASKED), "observed", "se") for fit in (pairs, random))
    np.testing.assert_allclose(*errors, rtol=0.01)


@pytest.mark.filterwarnings("ignore::pymc_quantile.QuantileWarning")
def test_an_absorbed_column_and_a_level_in_a_heap_are_withheld():
    absorbed = fit_of("y ~ d + sex | g", DATA, collinear="drop")
    with warns("dropped-term"):
        effects = absorbed.population_effects(quantiles=0.5)
    assert np.isnan(effects.summary()["estimate"]).tolist() == [False, True]
    with warns("dropped-term"):
        assert np.isnan(column(absorbed.counterfactual(DATA.assign(sex=1), 0.5), "difference"))

    middle = DATA["y"].median()
    heaped = DATA.assign(y=DATA["y"].mask(abs(DATA["y"] - middle) < 0.35, middle))
    fit = fit_of("y ~ d + x | g", heaped)
    with warns("level-in-heap"):
        assert np.isnan(column(fit.population_effects("d", ASKED), "d")).tolist() == [0, 1, 0]


def test_what_group_effects_cannot_answer_is_refused(fixed, random):
    slopes = fit_of("y ~ d + (1 + x | g)", DATA[:300])
    for call, message in [
        (lambda: fixed.counterfactual(panel(seed=2), paired=False), "separate sample"),
        (lambda: fixed.counterfactual(SELECTED.assign(g=0)), "keeps each row in its groups"),
        (lambda: random.counterfactual(DATA.assign(sex=1, d=1)), "each kind of change in turn"),
        (lambda: slopes.population_effects("d"), r"x \+ \(1 \+ x \| g\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


# Limits that differ between rows.


def capped(data, cap):
    return data.assign(cap=cap, **{name: np.minimum(data[name], cap) for name in ("y", "y0", "y1")})


@pytest.mark.filterwarnings("ignore::pymc_quantile.QuantileWarning")
def test_each_row_keeps_its_own_limit():
    data = capped(panel(500), np.tile([0.0, 6.0], 1500))
    fit = fit_of("y ~ d + x", data, upper="cap", cluster="g")
    levels = [0.15, 0.55, 0.85]
    effects = fit.population_effects("d", levels).summary(0.99)
    assert (effects["lower"] <= true_effect(data, levels)).all()
    assert (effects["upper"] >= true_effect(data, levels)).all()
    assert effects["estimate"].iloc[1] == 0

    # The rows that have the higher cap show what the others would have recorded under it.
    raised = fit.counterfactual(data.assign(cap=6.0), levels)
    assert distance(raised, "counterfactual", np.quantile(panel(500)["y"], levels)) < 3
    with pytest.raises(ValueError, match="fit with upper=6"):
        fit.counterfactual(data.assign(cap=9.0))
    with pytest.raises(ValueError, match="have no upper one"):
        fit.counterfactual(data.drop(columns="cap"), paired=False)


@pytest.mark.filterwarnings("ignore::pymc_quantile.QuantileWarning")
def test_a_group_cannot_stand_for_responses_beyond_its_own_limit():
    fit = fit_of("y ~ d + x", capped(DATA, 2.0 + 2 * DATA["d"]), upper="cap")
    with pytest.raises(ValueError, match="fit with upper=2"):
        fit.decompose("d")
    assert np.isfinite(fit.decompose("d", 0.5, reference=1).summary()).all(axis=None)


@pytest.mark.filterwarnings("ignore::pymc_quantile.QuantileWarning")
def test_groups_and_a_ceiling_together_give_the_effects_on_what_is_recorded():
    """Half of the rows are at the ceiling, so the fit withholds some of its highest levels."""
    data = capped(SELECTED, 0.5)
    fit = fit_of("y ~ d + x | g", data, upper=0.5)
    assert fit.summary()["estimate"].isna().any()
    effects = fit.population_effects("d", [0.1, 0.25, 0.9]).summary(0.99)
    expected = true_effect(data, [0.1, 0.25, 0.9])
    assert ((effects["lower"] <= expected) & (expected <= effects["upper"])).all()
    assert (effects["lower"].iloc[:2] > 0).all()
    assert (effects.iloc[2] == 0).all()

    draws = fit.decompose("d", ASKED, detailed=True).idata.posterior["beta"]
    summed = draws.sel(term=["structure", "x", "remainder"]).sum("term")
    np.testing.assert_allclose(summed, draws.sel(term="total"), atol=1e-6)
    with pytest.raises(ValueError, match="the same limits in every row"):
        fit_of("y ~ d | g", capped(DATA, 3.0 + DATA["sex"]), upper="cap").decompose("d")


@pytest.mark.filterwarnings("ignore::pymc_quantile.QuantileWarning")
def test_groups_that_never_leave_the_floor_may_stay_there_under_a_treatment():
    """A fifth of the groups are untreated and far below the floor, which their rows cannot show."""
    is_far = DATA["g"] < 40
    d = DATA["d"] * ~is_far
    y0, y1 = (np.maximum(DATA["y0"] + 4 * k - 100 * is_far, -2) for k in (0, 1))
    data = DATA.assign(d=d, y0=y0, y1=y1, y=np.where(d, y1, y0))
    effects = fit_of("y ~ d + x | g", data, lower=-2).population_effects("d", 0.15).summary(0.99)
    assert effects["lower"].item() <= true_effect(data, 0.15) == 0 < effects["estimate"].item()
