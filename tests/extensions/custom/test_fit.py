"""A `Custom` fit agrees with the formula that says the same, and answers what any fit does."""

import pickle

import arviz as az
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from custom_models import CENTRED_LINE, LEVELS, centred, centred_line, lines_of_subjects, plain_line
from scipy import stats

import pymc_quantile as pmq
from pymc_quantile.engine.stack import draws_of, groups_of

ENGEL = pmq.datasets.engel()
PANEL = lines_of_subjects()


@pytest.fixture(scope="module")
def formula_fit():
    return pmq.ALD(CENTRED_LINE, ENGEL, LEVELS).fit(random_seed=1)


def assert_alike(ours, theirs):
    """Two tables' estimates and intervals agree within a small part of a standard error."""
    se = theirs["se"].to_numpy()
    np.testing.assert_allclose((ours["estimate"].to_numpy() - theirs["estimate"]) / se, 0, atol=0.3)
    np.testing.assert_allclose(ours["se"].to_numpy() / se, 1, atol=0.2)
    for end in ("lower", "upper"):
        np.testing.assert_allclose((ours[end].to_numpy() - theirs[end]) / se, 0, atol=0.7)


def codes(fit):
    return [warning.code for warning in fit.warnings]


def test_a_line_gives_the_estimates_and_errors_of_its_formula(line_fit, formula_fit):
    assert isinstance(line_fit, pmq.Fit)
    assert line_fit.summary().index[:2].tolist() == [(0.1, "height"), (0.1, "beta")]
    assert_alike(line_fit.summary(), formula_fit.summary())


@pytest.mark.parametrize("options", [{}, {"scale": "response"}, {"quantiles": [0.3, 0.5]}])
def test_predictions_are_those_of_the_formula(line_fit, formula_fit, options):
    new = {"income": [500, 1000]}
    assert_alike(line_fit.predict(new, **options), formula_fit.predict(new, **options))


def test_a_new_row_gets_its_fitted_value_and_a_missing_one_nan(line_fit):
    new = line_fit.predict({"income": [ENGEL["income"][7], np.nan]})
    np.testing.assert_allclose(new.loc[0], line_fit.predict().loc[7])
    assert new.loc[1].isna().all(axis=None)
    with pytest.raises(TypeError, match="compute"):
        line_fit.predict(dd.from_pandas(ENGEL))


def test_later_questions_get_the_answers_of_the_formula(line_fit, formula_fit):
    for ask in (
        lambda fit: fit.predict_interval(ENGEL[:5], 0.8),
        lambda fit: fit.predict_interval(ENGEL[:5], 0.7, calibration=ENGEL),
        lambda fit: fit.evaluate(ENGEL),
        lambda fit: fit.cdf({"income": 1000}, 6.5),
        lambda fit: np.quantile(fit.simulate({"income": 1000}, 4000, random_seed=1), LEVELS),
    ):
        np.testing.assert_allclose(ask(line_fit), ask(formula_fit), atol=0.03)
    ours = line_fit.test_equal_slopes("beta")["statistic"]
    assert ours == pytest.approx(formula_fit.test_equal_slopes()["statistic"], rel=0.3)


def test_every_method_of_a_fit_works_or_says_what_to_do(line_fit):
    arguments = {
        "cdf": (ENGEL[:1], 5.7),
        "contrast": ({(0.9, "beta"): 1},),
        "evaluate": (ENGEL,),
        "plot_calibration": (ENGEL,),
        "plot_curves": ("income",),
        "predict_interval": (ENGEL, 0.8),
        "simulate": (ENGEL,),
        "test": ("beta",),
    }
    refused = {}
    for name in dir(pmq.Fit):
        if callable(getattr(pmq.Fit, name)) and not name.startswith("_") and name != "save":
            try:
                getattr(line_fit, name)(*arguments.get(name, ()))
            except ValueError as error:
                refused[name] = str(error)
    assert refused.keys().isdisjoint([*arguments, "summary", "predict", "plot", "to_arviz"])
    assert all("Custom" in text or "no group effects" in text for text in refused.values())
    with pytest.raises(TypeError, match="by Custom"):
        pmq.pool([line_fit, line_fit])


def test_arviz_reads_the_fit(line_fit):
    idata = line_fit.to_arviz(draws=200, random_seed=1)
    groups = groups_of(idata)
    assert groups["posterior"]["beta"].dims == ("chain", "draw", "tau")
    assert groups["posterior_predictive"]["np.log(foodexp)"].shape == (4, 200, 235)
    assert len(az.summary(idata, var_names="beta")) == 3
    assert len(az.loo(idata, pointwise=True).pareto_k) == 235
    assert "predictions" in groups_of(line_fit.to_arviz(ENGEL[:2], draws=10))


def test_a_simultaneous_band_is_wider_than_a_pointwise_one(line_fit):
    def band_area(**options):
        band = line_fit.plot_curves("income", **options).axes[0].collections[1]
        x, y = band.get_paths()[0].vertices.T
        return abs(np.trapezoid(y, x))

    assert 1.1 < band_area(simultaneous=True) / band_area() < 1.5


def test_folds_are_those_of_the_formula_beside_it(line):
    templates = {"own": line, "formula": pmq.ALD(CENTRED_LINE, ENGEL, LEVELS)}
    scores = pmq.compare(templates, 3, random_seed=1)
    assert (scores["excess"] < 0.01 * scores["pinball"]).all()
    in_sample = templates["formula"].fit(random_seed=1).evaluate(ENGEL)["pinball"]
    assert (scores.xs("own", level="model")["pinball"] > in_sample).all()
    assert (line._setup.model.graph.model["likelihood_weights"].get_value() == 1).all()


def test_models_with_different_missing_values_are_compared_on_shared_rows(line):
    gappy = ENGEL.assign(copy=ENGEL["income"].mask(ENGEL.index % 3 == 0))
    formula = pmq.ALD("np.log(foodexp) ~ np.log(copy)", gappy, LEVELS)
    scores = pmq.compare({"own": line, "formula": formula}, 2, random_seed=1)
    assert (scores["excess"] < 0.02 * scores["pinball"]).all()


def test_the_users_own_draws_give_the_same_fit(line, line_fit):
    idata = pmq.sample_ada_is(1000, line.model, random_seed=1)
    assert_alike(line.from_draws(idata).summary(), line_fit.summary())
    with pytest.raises(ValueError, match="of another model"):
        line.with_data(ENGEL.assign(foodexp=ENGEL["foodexp"] * 1.05)).from_draws(idata)


@pytest.mark.ecosystem
def test_draws_from_nutpie_give_the_same_fit(line, line_fit):
    nutpie = pytest.importorskip("nutpie")
    compiled = nutpie.compile_pymc_model(line.model)
    idata = nutpie.sample(compiled, chains=4, cores=1, seed=1, progress_bar=False)
    assert_alike(line.from_draws(idata).summary(), line_fit.summary())


@pytest.mark.parametrize("sampler", ["hmc", "dram"])
def test_each_sampler_gives_the_same_fit(line, line_fit, sampler):
    assert_alike(line.fit(sampler=sampler, random_seed=1).summary(), line_fit.summary())


def test_a_seed_gives_the_same_draws(line, line_fit):
    pd.testing.assert_frame_equal(line.fit(random_seed=1).summary(), line_fit.summary())


# Hierarchies.


def test_a_hierarchy_prints_its_population_and_lists_its_subjects(hierarchy_fit):
    assert "heights[101]" in hierarchy_fit.summary().index.unique("term")
    for text in (repr(hierarchy_fit), pmq.table(hierarchy_fit)):
        assert "heights[101]" not in text
        assert "clustered by id" in text.replace("\n", " ")
    assert "heights[101]" in pmq.table(hierarchy_fit, keep="heights")
    assert len(hierarchy_fit.plot().axes) == 3
    summary = hierarchy_fit.summary(p_values=True).loc[0.5]
    assert summary.loc["sd", "lower"] > 0
    assert np.isnan(summary.loc["sd", "p_value"])  # Its prior rules out zero.
    assert summary.loc["slope", "p_value"] < 0.001

    medians = (PANEL["y"] - PANEL["x"]).groupby(PANEL["id"]).median()
    effects = hierarchy_fit.effects().xs(("id", "heights", 0.5), level=["factor", "term", "tau"])
    np.testing.assert_allclose(effects["estimate"][medians.index], medians, atol=0.3)


def test_an_unseen_subject_has_the_spread_of_the_population(hierarchy_fit):
    rows = {"id": [101, 999], "x": 1.0}
    posterior = groups_of(hierarchy_fit.idata)["posterior"].sel(tau=0.5)
    mean, sd, slope = (draws_of(posterior, name) for name in ("mean", "sd", "slope"))
    variance = np.mean(sd**2) + np.var(mean + slope)
    unseen = hierarchy_fit.predict(rows).loc[1, 0.5]
    assert unseen["se"] == pytest.approx(np.sqrt(variance), rel=0.05)
    typical = hierarchy_fit.predict({"x": 1.0}, effects=False).loc[0, 0.5]
    assert typical["estimate"] == pytest.approx(np.median(mean + slope))

    # A known subject's quartiles widen a little. An unseen one's have noise, whose SD is one, too.
    widths = hierarchy_fit.predict_interval(rows, 0.5).diff(axis=1)["upper"]
    assert 1 < widths[0] / np.ptp(hierarchy_fit.predict(rows).loc[0]["estimate"]) < 1.15
    assert widths[1] == pytest.approx(2 * stats.norm.ppf(0.75) * np.sqrt(variance + 1), rel=0.1)
    responses = hierarchy_fit.simulate({"id": [999, 999, 998], "x": 1.0}, 2000, random_seed=1)
    correlations = np.corrcoef(responses.T)[0]
    assert correlations[1] > 0.8
    assert correlations[2] < 0.2


def test_curves_are_of_each_subject_or_of_a_typical_one(hierarchy_fit):
    end = {"x": PANEL["x"].max()}
    panels = hierarchy_fit.plot_curves("x", by="id", facet=True).axes
    own = hierarchy_fit.predict(end | {"id": 108}).loc[0, 0.5]["estimate"]
    assert panels[1].lines[1].get_ydata()[-1] == pytest.approx(own)
    typical = hierarchy_fit.predict(end, effects=False).loc[0, 0.5]["estimate"]
    assert hierarchy_fit.plot_curves("x").axes[0].lines[1].get_ydata()[-1] == pytest.approx(typical)


def test_declared_clusters_are_held_out_whole_and_predicted_as_unseen():
    def loss(**options):
        template = pmq.Custom("y", centred, PANEL, **options)
        return template.cross_validate(2, random_seed=1)["pinball"].item()

    assert loss() == pytest.approx(np.sqrt(2 / np.pi) / 2, rel=0.12)
    assert loss(cluster="id") > 3 * np.sqrt(2 / np.pi) / 2


# What is withheld.


def test_a_level_that_small_subjects_bias_has_no_intervals():
    template = pmq.Custom("y", centred, lines_of_subjects(20, 6), [0.5, 0.9])
    with pytest.warns(pmq.QuantileWarning):
        fit = template.fit(random_seed=1)
    assert [(warning.code, warning.levels) for warning in fit.warnings] == [
        ("many-parameters", (0.9,))
    ]
    for table in (fit.summary(), fit.predict({"id": 101, "x": 1.0})):
        assert np.isfinite(table.xs(0.5, level="tau")["upper"]).all()
        assert np.isinf(table.xs(0.9, level="tau")["upper"]).all()
    slope = groups_of(fit.to_arviz(pointwise=False))["posterior"]["slope"]
    assert slope.isnull().all(["chain", "draw"]).values.tolist() == [False, True]


def test_a_count_with_no_effect_gets_exactly_zero(rng):
    data = {"x": rng.integers(2, size=600), "y": rng.poisson(3.2, 600)}
    with pytest.warns(pmq.QuantileWarning):
        fit = pmq.Custom("y", plain_line, data).fit(random_seed=1)
    assert codes(fit) == ["tied-response"]
    summary = fit.summary(p_values=True).loc[0.5]
    assert summary["estimate"].tolist() == [3, 0]
    assert summary.loc["b", "p_value"] > 0.5


def test_a_curve_through_a_heap_has_no_estimates(rng):
    def curve(rows):
        return pm.math.exp(pm.Normal("a", 0, 2) + pm.Normal("b", 0, 2) * rows["x"])

    x = rng.uniform(0, 1, 500)
    data = {"x": x, "y": rng.exponential(1 + x) * (rng.random(500) < 0.3)}
    with pytest.warns(pmq.QuantileWarning):
        fit = pmq.Custom("y", curve, data).fit(random_seed=1)
    assert "ties" in codes(fit)
    assert fit.summary()["estimate"].isna().all()
    assert fit.predict({"x": 0.5}).isna().all(axis=None)


def test_a_heap_that_is_given_as_a_limit_is_censored(rng):
    def curve(rows):
        return pm.LogNormal("a") * rows["x"] ** pm.LogNormal("power") - 2

    x = rng.uniform(0, 4, 500)
    data = {"x": x, "y": np.maximum(x - 2 + rng.normal(size=500), 0)}
    fit = pmq.Custom("y", curve, data, lower=0).fit(random_seed=1)
    summary = fit.summary()
    assert (np.abs(summary["estimate"] - 1) < 3 * summary["se"]).all()
    assert fit.predict({"x": 0.5})["estimate"].item() == 0
    assert fit.predict({"x": 0.5}, latent=True)["estimate"].item() < -1


def test_a_variable_that_rests_on_two_clusters_has_no_interval(rng):
    state = np.repeat(np.arange(30), 10)
    data = {"state": state, "x": state < 2, "y": rng.normal(size=30)[state] + rng.normal(size=300)}
    with pytest.warns(pmq.QuantileWarning):
        fit = pmq.Custom("y", plain_line, data, cluster="state").fit(random_seed=1)
    assert codes(fit) == ["confined-term"]
    assert np.isinf(fit.summary()["se"]).tolist() == [False, True]


# Files.


CALLS = []


def noting_calls(rows):
    CALLS.append(1)
    return centred_line(rows)


def test_a_saved_fit_runs_no_code_unless_it_is_given_or_trusted(tmp_path):
    path = tmp_path / "fit.nc"
    fit = pmq.Custom("np.log(foodexp)", noting_calls, ENGEL, LEVELS).fit(250, random_seed=1)
    fit.save(path)
    CALLS.clear()
    bare = pmq.load(path)
    assert repr(bare) == repr(fit)
    assert groups_of(bare.idata)["posterior"]["beta"].equals(
        groups_of(fit.idata)["posterior"]["beta"]
    )
    with pytest.raises(ValueError, match="build=build"):
        bare.predict(ENGEL)
    bare.save(path)
    assert not CALLS
    for loaded in (pmq.load(path, build=centred_line), pmq.load(path, trust=True)):
        pd.testing.assert_frame_equal(loaded.predict(ENGEL[:2]), fit.predict(ENGEL[:2]))


def test_a_wrong_build_is_noticed(tmp_path, hierarchy_fit):
    def with_another_prior(rows):
        heights = pm.Laplace("heights", pm.Normal("mean", 0, 10), pm.HalfNormal("sd", 5), dims="id")
        return heights[rows["id"]] + pm.Normal("slope", 0, 10) * rows["x"]

    path = tmp_path / "fit.nc"
    hierarchy_fit.save(path)
    for wrong in (with_another_prior, plain_line, lambda rows: centred(rows) + 0.01):
        with pytest.raises(ValueError, match="does not make the model that was fitted"):
            pmq.load(path, build=wrong)
    rows = {"id": [101, 999], "x": 1.0}
    for copy in (pmq.load(path, build=centred), pickle.loads(pickle.dumps(hierarchy_fit))):
        pd.testing.assert_frame_equal(copy.predict(rows), hierarchy_fit.predict(rows))
