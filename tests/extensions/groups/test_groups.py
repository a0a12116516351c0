"""Fits with group effects, from the formula to predictions and plots.

Pooled effects are random effects, written `(1 | g)`. Absorbed effects are fixed effects, written
after a bar as in `y ~ x | g`. A heap is one value of the response that many rows share.
"""

from functools import partial

import dask.dataframe as dd
import numba
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_quantile as pmq
from tables import assert_same_fit, fitted, grouped_table, warns

DATA = grouped_table()
TAU = [0.25, 0.75]
POOLED = "y ~ x + z + (1 | g)"
SLOPES = "y ~ x + z + (1 + x | g)"
ABSORBED = "y ~ x | g + h"


@pytest.fixture(scope="module")
def fit():
    """A fit with random intercepts and slopes, at two quantile levels."""
    return fitted(pmq.ALD, SLOPES, DATA, TAU)


@pytest.mark.parametrize("template", [pmq.ALD, pmq.Score])
@pytest.mark.parametrize("formula", [POOLED, "y ~ x | g"])
def test_tail_slopes_are_recovered_from_groups_of_four(template, formula):
    """A dummy for each group would bias these slopes six standard errors toward the median's."""
    slopes = fitted(template, formula, grouped_table(800, 4), [0.1, 0.9]).summary().xs("x", level=1)
    truth = 1 + stats.norm.ppf([0.1, 0.9]) / 2
    np.testing.assert_array_less(np.abs(slopes["estimate"] - truth), 3 * slopes["se"])
    # Absorbed groups give only the variation within them, which costs precision in the tails.
    np.testing.assert_array_less(slopes["se"], 0.12 if formula == POOLED else 0.15)


def test_absorbed_effects_may_be_correlated_with_the_terms():
    data = grouped_table(200, 5).assign(
        y=lambda d: d["y"] + 3 * d["u"], x=lambda d: d["x"] + d["u"]
    )
    slope = fitted(pmq.ALD, "y ~ x | g", data).summary().loc[(0.5, "x")]
    assert abs(slope["estimate"] - 1) < 3 * slope["se"] < 0.5


def test_nested_and_crossed_factors_have_their_own_sds(rng):
    data = grouped_table(240, 5).assign(top=lambda d: d["g"] // 6, h=rng.integers(30, size=1200))
    top = rng.normal(0, 2, 40)
    h = rng.normal(0, 0.5, 30)
    data["y"] += top[data["top"]] + h[data["h"]]
    fit = fitted(pmq.ALD, "y ~ x + z + (1 | top/g) + (1 | h)", data)
    sd = fit.idata.posterior["group_sd"].mean(["chain", "draw"])
    assert list(sd["effect"].values) == ["Intercept|top", "Intercept|top:g", "Intercept|h"]
    np.testing.assert_allclose(sd, [top.std(), data["u"].std(), h.std()], rtol=0.3)
    assert f"top: 40 random effects, SD {sd[0].item():.1f}"[:-2] in repr(fit)
    assert fit.effects().loc["top:g"].index[7] == ("1:7", "Intercept")


@pytest.mark.parametrize("formula", [POOLED, "y ~ x | g"])
def test_the_intervals_of_effects_cover(formula):
    data = grouped_table(300, 6)
    truth = (data["u"] + data["z"] / 2 * ("z" not in formula)).groupby(data["g"]).first()
    fit = fitted(pmq.ALD, formula, data)
    effects = fit.effects(0.9).loc["g"].droplevel("term")
    if "z" not in formula:
        truth -= truth.mean()
        assert effects["estimate"].mean() == pytest.approx(0, abs=1e-9)
    assert 0.84 < truth.between(effects["lower"], effects["upper"]).mean() < 0.96
    assert fit.idata.posterior["group_sd"].mean() == pytest.approx(truth.std(), rel=0.12)


def test_seeds_agree_as_closely_as_the_ess_says():
    # The reported ESS is capped at the number of draws, and this model's ESS is below that cap.
    template = pmq.ALD(POOLED, DATA, TAU)
    summaries = [
        template.fit(500, random_seed=seed, progressbar=False).summary() for seed in range(10)
    ]
    estimate, se, ess = (
        np.array([summary[key] for summary in summaries]) for key in ("estimate", "se", "ess")
    )
    assert 0.5 < np.mean(estimate.var(axis=0, ddof=1) / (se**2 / ess).mean(axis=0)) < 1.6


def test_a_seed_gives_the_same_draws_on_one_thread(fit, monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 1)
    again = fitted(pmq.ALD, SLOPES, DATA, TAU)
    assert again.summary().equals(fit.summary())
    assert again.effects().equals(fit.effects())


def test_units_and_the_order_of_rows_do_not_matter(fit):
    moved = DATA.assign(y=1e8 * DATA["y"], x=DATA["x"] + 1e6).sample(frac=1, random_state=0)
    moved_fit = fitted(pmq.ALD, SLOPES, moved, TAU)
    slopes = (result.summary().drop(index="Intercept", level="term") for result in (fit, moved_fit))
    assert_same_fit(*slopes, scale=1e8)
    expected = fit.predict()
    predicted = moved_fit.predict().sort_index() / 1e8
    assert np.mean(((predicted["estimate"] - expected["estimate"]) / expected["se"]) ** 2) < 0.1**2
    np.testing.assert_allclose(predicted["se"], expected["se"], rtol=0.25)


def test_one_wild_row_barely_moves_the_fit_and_one_wild_group_is_an_effect():
    plain = fitted(pmq.ALD, POOLED, DATA).summary()
    wild = fitted(pmq.ALD, POOLED, DATA.assign(y=DATA["y"].mask(DATA.index == 9, 1e12))).summary()
    np.testing.assert_array_less((wild["estimate"] - plain["estimate"]).abs(), 0.4 * plain["se"])
    far = fitted(pmq.ALD, POOLED, DATA.assign(y=DATA["y"] + 1000 * (DATA["g"] == 3)))
    assert far.predict(DATA[DATA["g"] == 3])["estimate"].min() > 995


def test_counts_are_repeated_rows_and_only_the_ratios_of_weights_matter():
    data = DATA.assign(n=1 + (DATA.index % 10 == 0), w=1 + DATA["g"] % 3)
    counted = fitted(pmq.ALD, POOLED, data, frequency="n")
    repeated = fitted(pmq.ALD, POOLED, data.loc[data.index.repeat(data["n"])])
    pd.testing.assert_frame_equal(counted.summary(), repeated.summary())
    assert counted.predict().index.equals(counted.predict(data).index)
    summaries = (
        fitted(pmq.ALD, POOLED, data, weights=factor * data["w"]).summary() for factor in (1, 1000)
    )
    assert_same_fit(*summaries)


def test_with_fixed_effects_the_slope_is_that_of_the_heavily_weighted_groups(rng):
    data = grouped_table(200, 5).assign(x=lambda d: rng.normal(size=1000) + 2 * d["u"])
    data = data.assign(y=(1 + data["z"]) * data["x"] + rng.normal(size=1000), w=1 + 99 * data["z"])
    slope = fitted(pmq.ALD, "y ~ x | g", data, weights="w").summary().loc[(0.5, "x")]
    assert abs(slope["estimate"] - 2) < 3 * slope["se"] < 0.25


def test_predictions_for_known_typical_and_unseen_groups(fit):
    rows = pd.DataFrame({"x": 1.5, "z": 1, "g": [7, 999, None]})
    known, unseen, missing = (fit.predict(rows).loc[k] for k in range(3))
    typical = fit.predict(rows[["x", "z"]], effects=False).loc[0]
    effects = fit.effects().loc[("g", 7), "estimate"]
    spread = fit.effects(kind="spread").loc[("g", 7), "estimate"].item()
    np.testing.assert_allclose(
        known["estimate"], typical["estimate"] + effects @ [1, 1.5], atol=0.1
    )
    assert np.ptp(known["estimate"]) == pytest.approx(
        spread * np.ptp(typical["estimate"]), rel=0.02
    )
    np.testing.assert_allclose(
        typical["estimate"], fit.summary()["estimate"].unstack() @ [1, 1.5, 1]
    )
    np.testing.assert_allclose(unseen["estimate"], typical["estimate"])
    np.testing.assert_allclose(unseen["se"] ** 2 - typical["se"] ** 2, DATA["u"].var(), rtol=0.6)
    assert (known["se"] < unseen["se"]).all()
    assert missing.isna().all(axis=None)
    pd.testing.assert_frame_equal(fit.predict(), fit.predict(DATA))
    pd.testing.assert_frame_equal(fit.predict(dd.from_pandas(DATA, 2)).compute(), fit.predict())
    with pytest.raises(ValueError, match="effects=False"):
        fit.predict(rows[["x", "z"]])


def test_a_large_groups_quantile_is_known_better_than_its_effect():
    data = grouped_table(8, 100).assign(y=lambda d: d["y"] + 10 * d["u"])
    fit = fitted(pmq.ALD, "y ~ x + (1 | g)", data)
    assert fit.effects()["se"].min() > 2
    assert 0.1 < fit.predict()["se"].median() < 0.2  # A mean of 100 rows has an SE of 0.15.


@pytest.mark.parametrize("formula", [POOLED, ABSORBED])
def test_cross_validation_and_evaluation_use_the_effects(formula):
    data = DATA.assign(
        y=DATA["y"] + 2 * DATA["u"], g=DATA["g"].mask(DATA.index < 4, -1 - DATA.index)
    )
    templates = {"groups": pmq.ALD(formula, data), "plain": pmq.ALD("y ~ x", data)}
    loss = pmq.compare(templates, 3, random_seed=1).loc[0.5, "pinball"]
    in_sample = templates["groups"].fit(random_seed=1).evaluate(data)["pinball"].item()
    assert in_sample < loss["groups"] < 0.7 * loss["plain"]


def test_score_keeps_close_levels_in_order():
    fit = fitted(pmq.Score, POOLED, grouped_table(30, 5), [0.49, 0.5, 0.51])
    assert (fit.predict()["estimate"].unstack().diff(axis=1).iloc[:, 1:] >= 0).all(axis=None)


@pytest.mark.parametrize(
    ("template", "message"),
    [
        (pmq.LID, "LID cannot go with group effects"),
        (partial(pmq.JointALD, quantiles=0.9), "JointALD cannot"),
        (partial(pmq.Score, efficient=True), "efficient=True cannot"),
        (partial(pmq.ALD, prior=pmq.priors.AdaptiveLasso()), "shrinkage prior cannot"),
        (lambda formula, data: pmq.ALD(formula, dd.from_pandas(data, 2)), "Dask"),
        (lambda *given: pmq.Score(*given).model, "has no model"),
        (lambda _, data: fitted(pmq.ALD, "u ~ x | g", data), "fit most responses exactly"),
        (lambda _, data: fitted(pmq.ALD, "y ~ x", data).effects(), "no group effects"),
        (lambda *given: fitted(pmq.ALD, *given).effects(kind="scale"), "kind must be"),
        (lambda _, data: fitted(pmq.ALD, "y ~ (0 + x | g)", data).effects(kind="spread"), "alone"),
    ],
)
def test_what_has_no_valid_answer_raises(template, message):
    with pytest.raises(ValueError, match=message):
        template(POOLED, DATA)


def test_draws_combined_over_imputations_are_not_adjusted_again(fit):
    assert pmq.adjust(fit.idata).posterior["beta"].equals(fit.idata.posterior["beta"])
    for call in (partial(pmq.adjust, fit.idata, cluster=DATA["g"]), fit.compute_log_likelihood):
        with pytest.raises(ValueError, match="imput"):
            call()


def test_the_pymc_model_is_the_usual_mixed_model_and_cannot_be_added_to():
    template = pmq.ALD("y ~ x + (1 | g)", DATA, 0.75)
    model = template.model
    effects = np.linspace(-1, 1, 60)
    point = model.initial_point() | {
        "beta": np.ones((1, 2)),
        "standard_effects_0": effects[:, None],
    }
    point |= {"group_sd_0_log__": np.log([2.0]), "sigma_log__": np.zeros(1)}
    residual = DATA["y"] - 1 - DATA["x"] - 2 * effects[DATA["g"]]
    log_likelihood = model.compile_logp([model["likelihood"]], mode="FAST_COMPILE")(point)
    assert log_likelihood == pytest.approx(-residual @ (0.75 - (residual < 0)))
    with model:
        pm.Potential("extra", -(model["beta"] ** 2).sum())
    with pytest.raises(ValueError, match="cannot sample what was added"):
        template.fit()


def test_four_pooled_groups_warn_about_the_terms_that_are_constant_within_them():
    with warns("few-groups") as caught:
        fitted(pmq.ALD, POOLED, grouped_table(4, 50))
    assert caught[0].terms == ("Intercept", "z")


def test_absorbed_pairs_allow_for_a_skew_that_they_cannot_show(rng):
    """Assuming symmetric errors would put the median at the mean, which is 0.31 higher."""
    g = np.arange(3000) // 2
    u = rng.normal(size=1500)[g]
    x = rng.normal(size=3000)
    data = {"g": g, "x": x, "y": u - u.mean() + x + rng.exponential(size=3000)}
    with warns("tiny-groups"):
        summary = pmq.ALD("y ~ x | g", data).fit(100, random_seed=1).summary().loc[0.5]
    assert summary.loc["Intercept", "lower"] < np.log(2) < summary.loc["Intercept", "upper"]
    assert summary.loc["x", "se"] < 0.05  # Least squares within pairs has an SE of 0.026.


@pytest.mark.parametrize(
    ("formula", "data"),
    [
        ("y ~ y.groupby(g).shift() | g", DATA),
        ("y ~ lag(y) + (1 | g)", DATA),
        ("y ~ lag(y) | g", grouped_table(200, 40)),
    ],
)
def test_a_lagged_response_in_short_groups_raises(formula, data):
    with pytest.raises(ValueError, match=r"effects of 'g'.*cluster="):
        pmq.ALD(formula, data)


def test_a_lagged_response_is_fitted_where_no_short_group_holds_it():
    data = grouped_table(12, 32).assign(year=lambda d: d.index % 32)
    for effects in ("year", "g + year"):
        template = pmq.ALD(f"y ~ y.groupby(g).shift() | {effects}", data.drop(columns="h"))
        assert "372 used" in repr(template)
    # The groups are shorter in a fold than in the table, which must not stop the refits.
    scores = pmq.ALD("y ~ lag(y) | g", data).cross_validate(3, random_seed=1)
    assert np.isfinite(scores["pinball"]).all()


@pytest.mark.parametrize("resolution", [None, 1])
def test_a_large_heap_at_one_end_is_a_limit_even_in_whole_dollars(resolution):
    data = DATA.assign(y=(1000 * (DATA["y"] - 0.5)).clip(0).round())
    with warns("heap-as-limit"):
        chosen = fitted(pmq.ALD, POOLED, data, 0.7, resolution=resolution)
    asked = fitted(pmq.ALD, POOLED, data, 0.7, resolution=resolution, lower=0)
    pd.testing.assert_frame_equal(chosen.summary(), asked.summary())


def test_a_large_heap_in_the_middle_raises():
    data = DATA.assign(y=DATA["y"].where(DATA.index % 4 > 0, 1))
    with pytest.raises(ValueError, match=r"is 1 in 25% of the rows.*'g' as cluster="):
        pmq.ALD("y ~ x | g", data)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_small_heap_withholds_only_the_levels_that_it_reaches(sign, rng):
    """Every row's outer quantile is zero, so the slope there is exactly zero."""
    data = grouped_table(150, 6)
    # A row is in the heap with a chance of 0.04, but no two rows of a group are. The effect of a
    # group that was half in the heap would have two modes, between which a chain seldom moves.
    is_in_heap = np.arange(900) % 6 == rng.integers(25, size=150)[data["g"]]
    data["y"] = sign * (data["y"] + 10) * ~is_in_heap
    outer = 0.03 if sign == 1 else 0.97
    with warns("tied-groups") as caught:
        summary = fitted(pmq.ALD, "y ~ x | g", data, [outer, 0.5]).summary(p_values=True)
    assert caught[0].levels == (outer,)
    assert summary.loc[outer, ["estimate", "p_value"]].isna().all(axis=None)
    estimate, se = summary.loc[(0.5, "x"), ["estimate", "se"]]
    assert abs(sign * estimate - 1 - stats.norm.ppf(0.46 / 0.96) / 2) < 3 * se < 0.6


def test_a_count_with_many_zeros_is_no_heap_once_it_is_spread(rng):
    data = grouped_table(100, 6).assign(y=lambda d: rng.poisson(np.exp(d["u"] / 2), 600))
    estimate, se = fitted(pmq.ALD, "y ~ x | g", data, resolution=1).summary().iloc[1, :2]
    assert abs(estimate) < 3 * se < 0.5


def test_the_plot_has_a_panel_for_each_kind_of_effect():
    fit = fitted(pmq.ALD, ABSORBED, DATA.assign(h="$" + DATA["h"] + "^$"))
    figure = fit.plot_effects()
    figure.canvas.draw()
    panel_of_g, panel_of_h = figure.axes
    effects = fit.effects().loc["h"].sort_values("estimate")
    np.testing.assert_array_equal(panel_of_h.lines[1].get_xdata(), effects["estimate"])
    tick_labels = [label.get_text() for label in panel_of_h.get_yticklabels()]
    assert tick_labels == [group for group, _ in effects.index]
    spreads = fit.effects(kind="spread").loc["h"].loc[effects.index, "estimate"]
    np.testing.assert_array_equal(panel_of_h.child_axes[0].lines[1].get_xdata(), spreads)
    assert panel_of_g.get_ylabel() == "g, by rank"
    assert len(fit.plot_curves("x").axes) == 1


def test_sigma_is_judged_by_the_noise_within_groups():
    data = grouped_table().eval("y = y + 100 * u")
    assert "beta" in pmq.ALD("y ~ x | g", data, sigma=0.5).model.named_vars
    with pytest.raises(ValueError, match="Leave sigma= out"):
        fitted(pmq.ALD, "y ~ x | g", data, sigma=40)


def test_the_laplace_approximation_agrees_with_sampling_for_group_effects():
    template = pmq.ALD("y ~ x + (1 | g)", grouped_table(100))
    exact, quick = (
        template.fit(sampler=sampler, random_seed=1).summary() for sampler in ("auto", "laplace")
    )
    assert ((exact["estimate"] - quick["estimate"]).abs() < 0.15 * exact["se"]).all()
