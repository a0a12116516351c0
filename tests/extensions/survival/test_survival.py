"""Quantile regression of censored survival times, where `event=` marks the observed events."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_quantile as pmq
from oracles import kaplan_meier_quantile
from pymc_quantile.cli.commands import main
from pymc_quantile.models.contract.potential import links_of
from tables import assert_same_fit, draws_of, fitted, survival_table, warns

DATA = survival_table()
FORMULA = "np.log(time) ~ arm + x"
TAU = [0.25, 0.5]
X = np.column_stack([np.ones(600), DATA[["arm", "x"]]])
# These are the true intercept and slopes of arm and x, at one quantile level after the other.
TRUTH = np.column_stack([1 + stats.norm.ppf(TAU) / 2, [0.5] * 2, [-0.5] * 2]).ravel()


def survival_fit(data=DATA, formula=FORMULA, tau=TAU, template=pmq.ALD, **options):
    """Fit a model with `event="died"`, unless the options give another event."""
    return fitted(template, formula, data, tau, **{"event": "died"} | options)


def censored_at(data, at):
    """The table as it would be if follow-up had ended at the time `at`."""
    return data.assign(time=np.minimum(data["time"], at), died=data["died"] & (data["time"] <= at))


@pytest.fixture(scope="module")
def fit():
    """The default survival model, fitted at two quantile levels."""
    return survival_fit()


@pytest.mark.parametrize("template", [pmq.ALD, pmq.Score])
def test_the_fit_recovers_coefficients_that_ignoring_the_censoring_misses(template):
    data = survival_table(5000)
    allowed_for = survival_fit(data, template=template)
    ignored = fitted(pmq.ALD, FORMULA, data, TAU)
    z_scores = [
        abs(summary["estimate"] - TRUTH) / summary["se"]
        for summary in (allowed_for.summary(), ignored.summary())
    ]
    assert z_scores[0].max() < 3.5 < 10 < z_scores[1].max()


def test_the_standard_error_of_a_median_is_greenwoods():
    """With exponential event and censoring times of rate one, the median's variance is 1.5 / n."""
    event_time, censoring_time = np.random.default_rng(0).exponential(size=(2, 40_000))
    data = pd.DataFrame(
        {"time": np.minimum(event_time, censoring_time), "died": event_time <= censoring_time}
    )
    estimate, se = survival_fit(data, "time ~ 1", 0.5).summary().iloc[0][["estimate", "se"]]
    assert se == pytest.approx(np.sqrt(1.5 / 40_000), rel=0.25)
    expected = kaplan_meier_quantile(data["time"].to_numpy(), data["died"].to_numpy(), 0.5)
    assert estimate == pytest.approx(expected, abs=0.4 * se)


def test_with_every_event_observed_the_fit_is_the_uncensored_one():
    all_observed = survival_fit(DATA.assign(died=1))
    plain = fitted(pmq.ALD, FORMULA, DATA, TAU)
    pd.testing.assert_frame_equal(all_observed.summary(), plain.summary())
    one_censored = survival_fit(DATA.assign(died=DATA["time"] < DATA["time"].max()))
    assert_same_fit(plain.summary(), one_censored.summary())


def test_units_order_and_codes_do_not_matter(fit):
    data = DATA.sample(frac=1, random_state=0).assign(y=lambda rows: 1e4 * rows["y"])
    rescaled = survival_fit(data, "y ~ arm + x", event=data["died"].astype("Int8"))
    assert_same_fit(fit.summary(), rescaled.summary(), scale=1e4)


def test_counts_are_rows_and_copies_in_a_cluster_add_nothing(fit):
    twice = pd.concat([DATA, DATA])
    assert_same_fit(
        survival_fit(twice).summary(), survival_fit(DATA.assign(n=2), frequency="n").summary()
    )
    clustered = survival_fit(twice, cluster=twice.index.to_numpy()).summary()
    np.testing.assert_allclose(clustered["se"], fit.summary()["se"], rtol=0.25)


def test_weights_undo_a_sample_that_favours_the_censored():
    data = survival_table(8000).query("not died or index % 3 == 0")
    summary = survival_fit(data, weights=1 + 2 * data["died"]).summary()
    assert (abs(summary["estimate"] - TRUTH) < 3.5 * summary["se"]).all()


def test_a_smooth_follows_its_curve():
    data = survival_table(3000)
    fit = survival_fit(data.assign(y=data["y"] + np.sin(3 * data["x"]) / 3), "y ~ arm + s(x)", 0.5)
    x = np.linspace(-0.9, 0.9, 10)
    curve = fit.predict({"x": x, "arm": np.ones(10)})
    assert (abs(curve["estimate"] - (1.5 - x / 2 + np.sin(3 * x) / 3)) < 3.5 * curve["se"]).all()


def test_normal_and_lasso_priors_apply_to_a_survival_fit(fit):
    tight = survival_fit(prior=pmq.priors.Normal(0, {"x": 0.001})).summary()
    np.testing.assert_allclose(tight.xs("x", level="term")["se"], 0.001, rtol=0.15)
    data = DATA.assign(idle=np.sin(np.arange(600)))
    shrunk = survival_fit(data, f"{FORMULA} + idle", prior=pmq.priors.AdaptiveLasso()).summary()
    np.testing.assert_allclose(shrunk["estimate"].drop("idle", level="term"), TRUTH, atol=0.2)


def test_a_dot_leaves_out_the_event(fit, tmp_path):
    survival_fit(DATA.drop(columns="y"), "np.log(time) ~ .").save(tmp_path / "fit.nc")
    new = {"arm": 1, "x": 0.0}
    pd.testing.assert_frame_equal(pmq.load(tmp_path / "fit.nc").predict(new), fit.predict(new))


def test_times_rounded_to_a_resolution_recover_the_coefficients():
    data = survival_table(2000)
    rounded = data.assign(time=np.ceil(4 * data["time"]) / 4)
    summary = survival_fit(rounded, resolution=0.25).summary()
    assert (abs(summary["estimate"] - TRUTH) < 0.05 + 3.5 * summary["se"]).all()


def test_the_potential_matches_the_template_and_its_compiled_kernel(fit, rng):
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 100, shape=(2, 3))
        pmq.ald_potential("fit", beta, X, DATA["y"], TAU, event=DATA["died"])
    idata = pmq.sample_ada_is(1000, model, random_seed=1)
    adjust_options = {}, {"method": "ij"}, {"model": model}
    for adjusted in (pmq.adjust(idata, **options) for options in adjust_options):
        np.testing.assert_allclose(draws_of(adjusted).std(axis=0), fit.summary()["se"], rtol=0.2)

    ((potential, link),) = links_of(model).items()
    likelihood = link.likelihood
    tensor = model.compile_fn(potential, inputs=[beta], point_fn=False, mode="FAST_COMPILE")
    kernel = likelihood.kernel(likelihood.frames_at(likelihood.pilot.mean))
    # A gamma holds the coefficients in an orthonormal basis of the design. These lie from 0.1 to
    # 300 SDs from the centre of the pilot, which is a normal approximation to the posterior.
    gammas = likelihood.pilot.colour(np.geomspace(0.1, 300, 20)[:, None] * rng.normal(size=(20, 6)))
    expected = [
        tensor(gamma.reshape(2, 3) @ likelihood.equations.basis.to_beta.T) for gamma in gammas
    ]
    assert np.ptp(np.array([kernel.log_density(gamma) for gamma in gammas]) - expected) < 1e-6


def test_a_level_beyond_the_follow_up_is_withheld_and_the_warning_gives_the_limit():
    data = censored_at(DATA, 2.5)
    with warns("short-follow-up") as caught:
        summary = survival_fit(data, "np.log(time) ~ 1", [0.1, 0.8]).summary()
    highest_level = float(re.findall(r"about (0\.\d+)", str(caught[0]))[0])
    time = data["time"].to_numpy()
    died = data["died"].to_numpy()
    just_beyond = kaplan_meier_quantile(time, died, highest_level + 0.01)
    assert kaplan_meier_quantile(time, died, highest_level) < just_beyond
    assert just_beyond == np.inf
    assert summary["se"].iloc[0] < 0.1
    assert summary[["estimate", "lower", "upper"]].iloc[1].isna().all()


@pytest.mark.parametrize("template", [pmq.ALD, pmq.Score])
@pytest.mark.parametrize(
    ("term", "hidden"), [("arm", ("arm",)), ("I(1 - arm)", ("Intercept", "I(1 - arm)"))]
)
def test_a_category_with_short_follow_up_withholds_only_its_own_terms(template, term, hidden):
    short = censored_at(DATA, np.where(DATA["arm"], 3.3, np.inf))
    formula = f"np.log(time) ~ {term}"
    with warns("short-follow-up") as caught:
        summary = survival_fit(short, formula, [0.1, 0.5], template).summary()
    assert (caught[0].levels, caught[0].terms) == ((0.5,), hidden)
    assert summary.index[summary["estimate"].isna()].tolist() == [(0.5, name) for name in hidden]
    assert_same_fit(survival_fit(short, formula, 0.1, template).summary(), summary.loc[[0.1]])


def test_rows_at_an_edge_are_extrapolated():
    with warns("extrapolated-follow-up"):
        fit = survival_fit(censored_at(DATA.query("arm == 0"), 3.2), "np.log(time) ~ x", 0.5)
    assert np.isfinite(fit.summary()["upper"]).all()


def test_a_prior_does_not_carry_an_unreached_level_to_the_others():
    short = censored_at(DATA, 2.5)
    linking_prior = pmq.priors.Contrast({(0.8, "x"): 1, (0.1, "x"): -1}, 0, 0.01)
    with warns("short-follow-up"):
        fit = survival_fit(short, "np.log(time) ~ x", [0.1, 0.8], pmq.Score, prior=linking_prior)
        summary = fit.summary()
    alone = survival_fit(short, "np.log(time) ~ x", 0.1, pmq.Score).summary()
    assert_same_fit(alone, summary.loc[[0.1]])
    with warns("short-follow-up", "spoiled-levels"):
        summary = survival_fit(short, "np.log(time) ~ x", [0.1, 0.8], prior=linking_prior).summary()
    assert summary["estimate"].isna().all()


def test_small_categories_without_events_leave_the_other_terms_alone(fit):
    site = np.zeros(600, int)
    site[DATA.query("not died").index[:6]] = [1, 1, 2, 2, 2, 2]
    with pytest.warns(pmq.QuantileWarning):
        summary = survival_fit(DATA.assign(site=site), f"{FORMULA} + C(site)").summary()
    np.testing.assert_allclose(summary["se"][fit.summary().index], fit.summary()["se"], rtol=0.25)
    assert summary["estimate"].drop(fit.summary().index).isna().all()


@pytest.mark.parametrize("tau", [0.05, 0.25])
def test_an_arm_without_events_has_no_estimate(tau):
    data = DATA.assign(died=DATA["died"] & (DATA["arm"] == 0))
    with warns("short-follow-up"):
        summary = survival_fit(data, "y ~ arm", tau).summary()
    assert summary["estimate"].isna().tolist() == [False, True]


def test_evaluate_and_compare_allow_for_censoring(fit):
    new = survival_table(20_000, seed=1)
    scores = fit.evaluate(new)
    ignored = fitted(pmq.ALD, FORMULA, DATA, TAU)
    np.testing.assert_allclose(scores["coverage"], TAU, atol=0.06)
    assert (scores["pseudo_r2"] > 0.15).all()
    assert (ignored.evaluate(new)["pinball"] > scores["pinball"]).all()
    pd.testing.assert_series_equal(
        fit.evaluate(new, scale="response")["coverage"], scores["coverage"]
    )
    terms = "arm", "arm + x"
    table = pmq.compare(
        {term: pmq.ALD(f"y ~ {term}", DATA, event="died") for term in terms}, random_seed=1
    )
    assert table.index[0] == (0.5, "arm + x")
    np.testing.assert_allclose(table["coverage"], 0.5, atol=0.04)
    with pytest.raises(ValueError, match="same event="):
        pmq.compare({"a": pmq.ALD("y ~ x", DATA, event="died"), "b": pmq.ALD("y ~ x", DATA)})


def test_a_loaded_fit_answers_as_before_and_plots_its_censored_rows_apart(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = pmq.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.evaluate(DATA), fit.evaluate(DATA))
    jackknifed = (draws_of(pmq.adjust(version.idata, method="ij")) for version in (fit, loaded))
    np.testing.assert_allclose(*jackknifed)
    events, censored, *_ = loaded.plot_curves("x").axes[0].collections
    np.testing.assert_allclose(censored.get_offsets(), DATA.query("not died")[["x", "y"]])
    assert len(events.get_offsets()) == DATA["died"].sum()
    assert loaded.plot_calibration(DATA).axes


def test_the_command_line_gives_the_same_survival_fit(fit, tmp_path, capsys):
    path = tmp_path / "rows.csv"
    DATA.to_csv(path)
    flags = "--event", "died", "--quantiles", "0.25", "0.5", "--seed", "1"
    assert main(["fit", str(path), FORMULA, *flags, "--summary", str(tmp_path / "out.csv")]) == 0
    assert f"{(~DATA['died']).sum()} censored" in capsys.readouterr().out
    assert_same_fit(fit.summary(), pd.read_csv(tmp_path / "out.csv"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"event": DATA["died"] + 1}, r'holds 1, 2\. Recode.*data\["status"\] == 2'),
        ({"event": DATA.index % 3}, "holds 0, 1, 2"),
        ({"event": np.where(DATA["died"], "dead", "alive")}, "== 'dead'"),
        ({"event": np.zeros(600)}, "No row has an event"),
        ({"event": DATA.index < 3}, "more events than terms"),
        ({"event": True}, "one value for each"),
        ({"formula": "I(1 / time) ~ x"}, "reverses"),
        ({"formula": "y ~ x + died"}, "part of the response"),
        ({"upper": 9}, "only in LID"),
        ({"efficient": True}, "cannot go with event="),
        ({"sigma": "sample"}, "cannot go with event="),
        ({"data": dd.from_pandas(DATA, npartitions=2)}, "Dask"),
    ],
)
def test_bad_events_and_unsupported_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        survival_fit(**options)


def test_methods_that_cannot_allow_for_censoring_are_refused(fit):
    calls = {
        "cannot calibrate": lambda: fit.predict_interval(DATA, 0.5, calibration=DATA),
        "Least squares": lambda: fit.plot(least_squares=True),
        "pointwise": fit.compute_log_likelihood,
        "given as an array": lambda: survival_fit(event=DATA["died"]).evaluate(DATA),
        "does not suit": lambda: pmq.ALD(FORMULA, DATA, event="died").fit(sampler="gibbs"),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()
