"""Responses with ties, in every kind of model and in the methods of a fit.

Ties come from counts, scores and heaps. A heap is one value that many rows share in an otherwise
continuous response, such as zero spending.
"""

import pickle
import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.stats import poisson

import pymc_quantile as pmq
from oracles import least_loss, rho
from pymc_quantile.extensions.ties import fitting
from tables import warns

DECILES = np.arange(1, 10) / 10
TIED = "tied-response"


def counts(n=2000, effect=0.3, seed=0):
    """A table whose response is Poisson, with a mean of 3 + effect * d for a treatment d."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"d": rng.integers(2, size=n), "x": rng.uniform(0, 3, n), "g": np.arange(n) % 50}
    )
    return data.assign(
        y=rng.poisson(3 + effect * data["d"]), w=rng.uniform(1, 3, n), t=np.arange(n)
    )


def spending(effect=1.0, n=1000, seed=0):
    """A table whose response is zero for 45% of each arm, and lognormal for the rest."""
    rng = np.random.default_rng(seed)
    d = rng.integers(2, size=n)
    x = rng.uniform(0, 3, n)
    y = (rng.random(n) > 0.45) * rng.lognormal(8 + effect * d, 0.5, n)
    return pd.DataFrame({"d": d, "x": x, "y": y})


def fit_of(formula, data, levels=0.5, codes=(TIED,), template=pmq.ALD, **options):
    """Fit a model, and check that it gives just the warnings that have these `codes`."""
    with warns(*codes):
        return template(formula, data, levels, **options).fit(500, random_seed=1, progressbar=False)


def of_term(result, term="d", **options):
    """One term's rows of the summary, with p-values."""
    return result.summary(p_values=True, **options).xs(term, level="term")


@pytest.mark.parametrize("template", [pmq.ALD, pmq.Score, pmq.JointALD])
def test_a_count_gets_exact_values_and_no_stars_for_zero(template):
    fit = fit_of("y ~ d", counts(), 0.53, template=template)
    expected = pd.DataFrame(
        [[3.0] * 3, [0.0] * 3], fit.summary().index, ["estimate", "lower", "upper"]
    )
    pd.testing.assert_frame_equal(fit.summary()[expected.columns], expected, check_exact=True)
    assert of_term(fit)["p_value"].item() == fit.test("d")["p_value"] == 1
    assert "resampled solutions" in str(fit)
    assert fit.warnings[0].grade == "Note"
    assert "resolution=1" in str(fit.warnings[0])


def test_the_estimate_minimises_the_check_loss():
    data = counts(400, 2)
    X = np.c_[np.ones(400), data[["d", "x"]]]
    estimate = fit_of("y ~ d + x", data, 0.7).summary()["estimate"]
    loss = rho(data["y"] - X @ estimate, 0.7).sum()
    assert loss == pytest.approx(least_loss(X, data["y"].to_numpy(), 0.7, np.ones(400)))


def test_intervals_cover_where_the_quantile_is_about_to_jump():
    """The probability of a count of three or fewer is 0.647 in one arm and 0.580 in the other."""
    levels = np.array([0.57, 0.6, 0.66])
    covered = []
    untreated = poisson.ppf(levels, 3)
    truth = np.column_stack([untreated, poisson.ppf(levels, 3.3) - untreated]).ravel()
    for seed in range(60):
        summary = fit_of("y ~ d", counts(400, seed=seed), levels).summary(0.9)
        covered.append((summary["lower"] <= truth) & (truth <= summary["upper"]))
    assert np.mean(covered, axis=0).min() > 0.9 - 2.5 * np.sqrt(0.09 / 60)


@pytest.mark.parametrize("way", ["cluster", "time", "survey"])
def test_copies_of_a_row_add_nothing_once_they_are_declared(way):
    once = counts(300, seed=2).assign(y=lambda rows: rows["y"] + (rows["x"] * 10).round() / 10)
    once["y"] = once["y"].where(once.index % 3 > 0, 0)
    copies = once.loc[once.index.repeat(4)].reset_index(drop=True)
    option = {way: pmq.Survey(psu="t") if way == "survey" else "t"}
    plain, declared, ignored = (
        of_term(fit_of("y ~ d", data, [0.1, 0.75], **options))["se"][0.75]
        for data, options in ((once, {}), (copies, option), (copies, {}))
    )
    assert 0.7 < declared / plain < 1.5
    assert ignored / plain < 0.7


def test_weights_and_counts_act_as_repeated_rows():
    data = counts(600, 1).assign(k=lambda rows: 1 + 3 * (rows["y"] > 3))
    repeated = fit_of("y ~ d", data.loc[data.index.repeat(data["k"])], [0.3, 0.7]).summary()
    counted, weighted = (
        fit_of("y ~ d", data, [0.3, 0.7], **{k: "k"}).summary() for k in ("frequency", "weights")
    )
    columns = ["estimate", "lower", "upper"]
    pd.testing.assert_frame_equal(counted[columns], repeated[columns])
    pd.testing.assert_series_equal(weighted["estimate"], repeated["estimate"])


def test_a_level_inside_a_heap_hides_no_effect_at_another():
    fit = fit_of("y ~ d", spending(), DECILES)
    for result in (fit, fit.population_effects("d")):
        for summary in (of_term(result), of_term(result, simultaneous=True)):
            assert (summary.loc[:0.3, ["estimate", "lower", "upper"]] == 0).all(axis=None)
            assert (summary.loc[:0.3, "p_value"] == 1).all()
            assert (summary.loc[0.7:, "lower"] > 0).all()
        assert (
            max(
                result.test("d", hypothesis)["p_value"]
                for hypothesis in ("zero", "constant", "negative")
            )
            < 0.01
        )
        assert result.test("d", "positive")["p_value"] > 0.2
        assert result.contrast({(0.1, "d"): 1, (0.2, "d"): -1})["p_value"] == 1
    assert fit.test_equal_slopes()["p_value"] < 0.01


def test_a_placebo_beside_a_heap_is_seldom_significant():
    fits = [fit_of("y ~ d", spending(0, 300, seed), DECILES) for seed in range(40)]
    for results in (fits, [fit.population_effects("d") for fit in fits]):
        assert sum(result.test("d")["p_value"] < 0.05 for result in results) <= 5


def test_population_quantiles_across_a_heap_are_those_of_the_arms():
    data = spending(n=4000)
    fit = fit_of("y ~ d + x", data, DECILES)
    untreated_quantiles, treated_quantiles = (
        np.quantile(arm["y"], DECILES) for _, arm in data.groupby("d")
    )
    effect = of_term(fit.population_effects("d"))
    total = of_term(fit.decompose("d"), "total")
    for summary in (effect, total):
        error = summary["estimate"] - (treated_quantiles - untreated_quantiles)
        assert (np.abs(error) <= 0.5 * summary["se"]).all()
    treated = of_term(fit.counterfactual(data.assign(d=1)), "counterfactual")
    assert ((treated["lower"] <= treated_quantiles) & (treated_quantiles <= treated["upper"])).all()
    slope = of_term(fit.population_effects("x"), "x", prob=0.99)
    assert ((slope["lower"] <= 0) & (slope["upper"] >= 0)).all()


def test_predictions_and_margins_take_their_intervals_from_the_draws():
    fit = fit_of("y ~ d", spending(), [0.25, 0.47, 0.75])
    summary = fit.summary(p_values=True)
    interval_columns = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(
        fit.predict({"d": [0]})[interval_columns],
        summary.xs("Intercept", level="term")[interval_columns],
    )
    columns = [*interval_columns, "p_value"]
    np.testing.assert_allclose(fit.marginal_effects("d")[columns], of_term(fit)[columns])
    between = fit.predict({"d": [0]}, quantiles=0.3)
    assert between["lower"].item() == 0
    assert fit.simulate({"d": [0, 1]}, 50, random_seed=1).min() == 0
    assert 0.25 <= fit.cdf({"d": 0}, 0).item() < 0.75
    assert "nan" not in pmq.table(fit, stars=True)
    for plot in (fit.plot, lambda: fit.plot_curves("d")):
        assert plot().axes


def test_a_backtest_lets_a_tied_response_count_on_either_side():
    fit = fit_of("y ~ 1", counts(effect=0), [0.3, 0.9])
    assert fit.evaluate(counts(effect=0, seed=1), tests=True)["p_coverage"].min() > 0.05
    assert fit.evaluate(counts(effect=3, seed=1), tests=True)["p_coverage"].max() < 0.01


def test_a_saved_pickled_or_pooled_fit_answers_alike(tmp_path):
    fit = fit_of("y ~ d", spending(), DECILES)
    fit.save(tmp_path / "fit.nc")
    columns = ["estimate", "lower", "upper", "p_value"]
    for restored in (pmq.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert str(restored) == str(fit)
        assert restored.warnings == fit.warnings
        pd.testing.assert_frame_equal(restored.predict({"d": [1]}), fit.predict({"d": [1]}))
        pd.testing.assert_frame_equal(
            *(of_term(version.population_effects("d")) for version in (restored, fit))
        )
    pd.testing.assert_frame_equal(of_term(pmq.pool([fit] * 3))[columns], of_term(fit)[columns])
    assert "log_likelihood" not in fit.to_arviz(draws=10)


def test_folds_and_resamples_are_treated_as_their_table_is():
    template = pmq.ALD("y ~ d", counts(600), [0.5, 0.62])
    assert template.bootstrap(30, random_seed=1)["coverage"].min() > 0.8
    assert template.cross_validate(random_seed=1)["pinball"].between(0.5, 0.8).all()
    untied = counts(600).assign(y=lambda rows: rows["y"] + rows["x"])
    assert "sandwich" in str(template.with_data(untied).fit(progressbar=False))


def test_on_dask_the_fit_matches_memory_or_uses_a_sample_if_the_table_is_too_large(monkeypatch):
    data = spending(n=6000)
    in_memory = of_term(fit_of("y ~ d + x", data, [0.25, 0.75]))
    frame = dd.from_pandas(data, 3)
    on_dask = of_term(fit_of("y ~ d + x", frame, [0.25, 0.75]))
    np.testing.assert_allclose(on_dask["estimate"], in_memory["estimate"])
    np.testing.assert_allclose(on_dask["se"], in_memory["se"], rtol=0.1)

    monkeypatch.setattr(fitting, "GATHERED_CELLS", 4500)
    sampled = fit_of("y ~ d + x", frame, [0.25, 0.75])
    assert "rows drawn at random" in str(sampled)
    assert 1.2 < of_term(sampled)["se"][0.75] / in_memory["se"][0.75] < 3


def test_a_category_with_a_constant_response_pins_a_shared_slope_at_zero():
    data = spending().assign(y=lambda rows: rows["d"] * (rows["y"] + 100 * rows["x"]))
    summary = fit_of("y ~ d + x", data, 0.75).summary()
    assert (summary.loc[(0.75, "x"), ["lower", "upper"]] == 0).all()


def test_an_estimate_that_near_ties_spoil_is_withheld(rng):
    """A fifth of the rows are nearly tied, since their noise is a thousandth of the others'."""
    data = pd.DataFrame(rng.normal(size=(1000, 12))).add_prefix("x")
    data["noisy"] = np.arange(1000) % 5 > 0
    data["y"] = np.where(data["noisy"], 5, 0) + np.where(data["noisy"], 1, 1e-3) * data.pop("x0")
    estimates = fit_of("y ~ .", data, 0.9, ["off-centre"]).summary().loc[0.9, "estimate"]
    assert np.isnan(estimates["Intercept"])
    assert np.isfinite(estimates["x1"])


@pytest.mark.parametrize(
    ("template", "formula", "options"),
    [
        (pmq.ALD, "y ~ d + (1 | g)", {}),
        (pmq.ALD, "y ~ d + s(x)", {}),
        (pmq.Score, "y ~ d", {"prior": pmq.priors.Normal(0, 10)}),
        (pmq.ALD, "y ~ d", {"upper": 30}),
        (pmq.LID, "y ~ d", {"knots": 3}),
    ],
)
def test_other_models_spread_a_count_as_resolution_would(template, formula, options):
    data = counts(1000).assign(y=lambda rows: rows["y"] + 1)
    assumed = fit_of(formula, data, 0.5, ["spread-response"], template, **options)
    given = fit_of(formula, data, 0.5, (), template, resolution=1, **options)
    pd.testing.assert_frame_equal(assumed.summary(), given.summary())
    assert "mid-quantiles" in str(given)


def test_a_tail_of_counts_is_spread(rng):
    data = {"y": rng.geometric(0.3, 3000)}
    summary = fit_of("y ~ 1", data, 0.9995, ["spread-response"], pmq.Tail).summary()
    assert summary["lower"].item() < np.log(0.0005) / np.log(0.7) + 0.5 < summary["upper"].item()


def test_other_models_take_a_heap_at_one_end_as_a_limit(stored):
    data = stored(spending())
    options = {"prior": pmq.priors.Normal(0, 1e5)}
    codes = ["not-identified"]
    assumed = fit_of("y ~ d", data, [0.2, 0.75], [*codes, "heap-as-limit"], **options)
    given = fit_of("y ~ d", data, [0.2, 0.75], codes, lower=0, **options)
    pd.testing.assert_frame_equal(assumed.summary(), given.summary())
    assert of_term(assumed)["estimate"].isna().tolist() == [True, False]


def test_a_level_in_a_central_heap_is_withheld_when_the_model_cannot_allow_for_ties(rng):
    data = {"y": rng.normal(size=1000) * (rng.random(1000) < 0.6)}
    options = {"prior": pmq.priors.Normal(0, 10)}
    fit = fit_of("y ~ 1", data, [0.5, 0.9], ["ties"], **options)
    assert fit.summary()["estimate"].isna().tolist() == [True, False]
    assert fit.test("Intercept")["p_value"] < 0.01
    with pytest.raises(ValueError, match="Choose a level away from the heap"):
        pmq.ALD("y ~ 1", data, 0.5, **options)
    with warns("ties"):
        bootstrap = pmq.ALD("y ~ 1", data, [0.5, 0.9], **options).bootstrap(5, random_seed=1)
    assert bootstrap["se"].isna().tolist() == [True, False]


def test_other_models_spread_small_heaps_on_round_numbers(rng):
    """Half of the values are rounded to a tenth, so 2% of the rows lie at the median."""
    y = rng.normal(size=40_000)
    data = {"y": np.where(rng.random(len(y)) < 0.5, y.round(1), y)}
    options = {"prior": pmq.priors.Normal(0, 10)}
    assumed = fit_of("y ~ 1", data, 0.5, ["spread-response"], **options)
    unit = float(re.search(r"interval of ([\d.]+),", str(assumed.warnings[0])).group(1))
    assert 0.04 < unit < 0.12
    given = fit_of("y ~ 1", data, 0.5, (), resolution=unit, **options)
    pd.testing.assert_frame_equal(assumed.summary(), given.summary())
    # The median of a normal sample has the standard error sqrt(pi / 2n).
    assert given.summary()["se"].item() == pytest.approx(np.sqrt(np.pi / 2 / len(y)), rel=0.35)


def test_one_row_is_no_heap(rng):
    template = pmq.LID("y ~ 1", {"y": rng.normal(size=18)}, knots=2)
    assert "censored" not in repr(template)


def test_a_default_threshold_moves_beyond_a_heap(rng):
    data = {"y": rng.exponential(size=10_000) * (rng.random(10_000) < 0.02)}
    summary = fit_of("y ~ 1", data, 0.999, (), pmq.Tail).summary(0.99)
    assert summary["lower"].item() < np.log(20) < summary["upper"].item()
    with pytest.raises(ValueError, match="Pass a threshold= beyond the heap"):
        pmq.Tail("y ~ 1", data, 0.999, threshold=0.95)


def test_counted_and_weighted_rows_vary_as_they_do_written_out():
    """Where d is 0, 10.5% of the rows are zero, so the quantile at 0.1 could well be 0 or 1."""
    cells = {"d": [0, 0, 0, 1, 1, 1], "y": [0, 1, 2] * 2, "k": [42, 58, 300, 120, 80, 200]}
    data = pd.DataFrame(cells).assign(w=lambda rows: 1 + rows["d"])
    counted = fit_of("y ~ d", data, 0.1, weights="w", frequency="k").summary()
    written = fit_of("y ~ d", data.loc[data.index.repeat(data["k"])], 0.1, weights="w").summary()
    np.testing.assert_allclose(counted["se"], written["se"], rtol=0.05)
    assert counted["upper"].iloc[0] == 1


def test_a_heap_in_one_arm_is_allowed_for(rng):
    d = np.arange(2000) % 2
    y = rng.lognormal(size=2000) * ((d == 1) | (rng.random(2000) > 0.16))
    effects = fit_of("y ~ d", {"d": d, "y": y}, DECILES).population_effects("d")
    assert "distribution regression" in str(effects)


def test_a_population_effect_is_unbounded_where_its_term_is():
    data = spending(n=2000).assign(g=np.arange(2000) % 50, law=lambda rows: rows["g"] < 2)
    with pytest.warns(pmq.QuantileWarning):
        fit = pmq.ALD("y ~ d + law", data, DECILES, cluster="g").fit(random_seed=1)
    assert np.isinf(fit.population_effects("law", 0.7).summary()["upper"]).all()
    assert np.isfinite(fit.population_effects("d", 0.7).summary()["upper"]).all()


def test_an_option_that_ties_set_aside_applies_again_to_an_untied_table():
    template = pmq.ALD("y ~ x", counts(600), efficient=True)
    assert "density weights" not in repr(template)
    untied = counts(600).assign(y=lambda rows: rows["y"] + np.sin(rows["t"]))
    assert "density weights" in repr(template.with_data(untied))
