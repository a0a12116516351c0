"""The pointwise log likelihood, predictive draws and calibration plots of a user's own model."""

import tracemalloc

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pymc_quantile as pmq
from oracles import rho
from pymc_quantile.engine.stack import ARVIZ_1, container, groups_of
from tables import arrays, draws_of, fitted, table

TAU = np.array([0.1, 0.5, 0.9])
DOSE = np.geomspace(0.1, 10, 300)
RESPONSE = 10 * DOSE / (2 + DOSE) * (1 + 0.2 * np.random.default_rng(0).normal(size=300))
X, y = arrays(200)


def curve_model(tau=TAU, **options):
    """A model in which each quantile is `top dose / (half + dose)`, with one `top` per level."""
    with pm.Model(coords={"row": range(300)}) as model:
        dose = pm.Data("dose", DOSE, dims="row")
        response = pm.Data("seen", RESPONSE, dims="row")
        top = pm.LogNormal("top", 2, 1, shape=(len(tau), 1))
        half = pm.LogNormal("half", 0, 1)
        pmq.quantile_potential("fit", top * dose / (half + dose), response, tau, **options)
    return model


def set_rows(model, dose, response):
    """Replace the data of a model from `curve_model`."""
    pm.set_data({"dose": dose, "seen": response}, model, coords={"row": range(len(dose))})


def as_draws(**variables):
    """The given arrays, arranged as a posterior of two chains, so that nothing need be sampled."""
    split = {k: np.reshape(v, (2, -1, *np.shape(v)[1:])) for k, v in variables.items()}
    dims = {
        k: ["chain", "draw", *(f"{k}_{i}" for i in range(v.ndim - 2))] for k, v in split.items()
    }
    dataset = xr.Dataset({k: (dims[k], v) for k, v in split.items()})
    return container({"posterior": dataset.assign_coords(chain=[0, 1], draw=dataset["draw"])})


def assert_factors_of_the_posterior(idata, model):
    """Check that the log likelihood and log prior sum to the log density, up to a constant."""
    groups = groups_of(pmq.compute_log_likelihood(idata, model))
    parts = (v for k in ("log_likelihood", "log_prior") for v in groups[k].data_vars.values())
    total = sum(part.sum(part.dims[2:]) for part in parts).values[0, :10]
    bare = pm.model.transform.conditioning.remove_value_transforms(model)
    logp = bare.compile_logp()
    draws = groups_of(idata)["posterior"].isel(chain=0)
    expected = [logp({v.name: draws[v.name].values[k] for v in bare.free_RVs}) for k in range(10)]
    assert np.std(total - expected) < 1e-7 * np.std(expected)


@pytest.fixture(scope="module")
def curve():
    """The model of the curve, its draws, and those draws adjusted."""
    model = curve_model()
    idata = pmq.sample_ada_is(500, model, random_seed=1)
    return model, idata, pmq.adjust(idata, model)


def test_the_default_sigma_is_labelled_by_level(curve):
    assert list(curve[1].posterior["fit_sigma"]["fit_tau"]) == list(TAU)
    with pm.Model(coords={"level": TAU, "other": ["a", "b", "c"]}) as model:
        pmq.quantile_potential("fit", pm.Flat("tau", shape=(3, 1)), y, TAU)
    assert model.named_vars_to_dims["fit_sigma"] == ("level",)


def test_the_log_likelihood_and_log_prior_of_every_potential_sum_to_the_log_density(rng):
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 3, shape=(3, 3))
        theta = pm.Normal("theta", shape=(2, 3))
        sigma = pm.HalfNormal("sigma")
        w = 1 + X[:, 1]
        censored_y = np.maximum(y, 1)
        pmq.quantile_potential("default", beta @ X.T, censored_y, TAU, weights=w, lower=1)
        pmq.quantile_potential("sampled", beta @ X.T, y, TAU, sigma=sigma)
        pmq.ald_potential("shifted", beta, X, y, TAU, sigma=sigma, offset=theta[0] @ X.T, weights=w)
        pmq.ald_potential("known", beta, X, y, TAU, offset=X[:, 2])
        pmq.joint_ald_potential("joint", theta, X, y, [0.8, 0.9], sigma=sigma)
        pmq.lid_potential(
            "lid", pm.Deterministic("b", beta / 100 + np.c_[TAU] * [5, 0, 0]), X, y, TAU
        )
        pm.Normal("study", beta[0, 0], observed=[1, 2])
        pm.Potential("penalty", -abs(beta))
    beta = rng.normal(size=(20, 3, 3))
    draws = {"beta": beta, "theta": rng.normal(size=(20, 2, 3)), "sigma": rng.uniform(1, 2, 20)}
    draws |= {
        "b": beta / 100 + np.c_[TAU] * [5, 0, 0],
        "default_sigma": rng.uniform(1, 2, (20, 3)) / 4,
    }
    assert_factors_of_the_posterior(as_draws(**draws), model)
    idata = pmq.compute_log_likelihood(as_draws(**draws), model)
    np.testing.assert_allclose(idata.observed_data["known"], y)
    assert "penalty" in idata.log_prior


def test_adjusting_changes_neither_the_log_likelihood_nor_the_original(curve):
    model, idata, adjusted = curve
    before, after = (pmq.compute_log_likelihood(draws, model) for draws in (idata, adjusted))
    np.testing.assert_array_equal(before.log_likelihood["fit"], after.log_likelihood["fit"])
    np.testing.assert_array_equal(after.posterior["half"], adjusted.posterior["half"])
    assert after.log_likelihood["fit"].dims == ("chain", "draw", "row")
    assert "log_likelihood" not in groups_of(adjusted)
    assert np.max(az.loo(after, pointwise=True).pareto_k) < 0.7
    if ARVIZ_1:
        assert az.psense_summary(after, var_names=["half"])["prior"].item() < 0.05


@pytest.mark.slow
def test_loo_agrees_with_exact_refits_of_a_curve():
    """Each exact refit is a sum over a grid of both parameters."""
    dose = DOSE[::3]
    response = RESPONSE[::3]
    model = curve_model([0.75], sigma=0.4)
    set_rows(model, dose, response)
    top, half = np.exp(np.meshgrid(np.linspace(1.8, 3.3, 300), np.linspace(-0.6, 2, 300)))
    prior = stats.norm.logpdf(np.log(top), 2, 1) + stats.norm.logpdf(np.log(half), 0, 1)
    rows = (
        np.log(0.1875 / 0.4)
        - rho(response - top[..., None] * dose / (half[..., None] + dose), 0.75) / 0.4
    )
    whole = prior + rows.sum(axis=2)
    exact = special.logsumexp(whole) - special.logsumexp(whole[..., None] - rows, axis=(0, 1))
    adjusted = pmq.adjust(pmq.sample_ada_is(2500, model, random_seed=1), model)
    loo = az.loo(pmq.compute_log_likelihood(adjusted, model), pointwise=True)
    elpd = np.ravel(loo.elpd_i if ARVIZ_1 else loo.loo_i)
    assert elpd.sum() == pytest.approx(exact.sum(), abs=0.15)
    np.testing.assert_allclose(elpd, exact, atol=0.05)


def test_predictive_draws_hold_the_rows_and_follow_new_data(curve):
    _, _, adjusted = curve
    # This is a second build of the model that gave the draws.
    with curve_model() as model:
        checked = pmq.sample_predictive(adjusted, random_seed=1)
    low, high = np.quantile(draws_of(checked, "fit", "posterior_predictive"), [0.2, 0.8], axis=0)
    assert np.mean((low < RESPONSE) & (high > RESPONSE)) == pytest.approx(0.6, abs=0.06)
    np.testing.assert_array_equal(checked.observed_data["fit"], RESPONSE)
    assert (az.plot_ppc_dist if ARVIZ_1 else az.plot_ppc)(checked) is not None

    pm.set_data({"dose": [2.0, 18.0]}, model, coords={"row": ["a", "b"]})
    new = pmq.sample_predictive(checked, model, random_seed=1)
    medians = new.posterior_predictive["fit"].median(("chain", "draw"))
    top = draws_of(adjusted, "top")[:, 1].mean()
    half = draws_of(adjusted, "half").mean()
    expected = top * np.r_[2, 18] / (half + np.r_[2, 18])
    np.testing.assert_allclose(medians.sel(row=["a", "b"]), expected, rtol=0.02)
    assert "fit" not in groups_of(new).get("observed_data", ())
    with pytest.raises(ValueError, match="now has 2 rows, and y has 300"):
        pmq.compute_log_likelihood(adjusted, model)
    set_rows(model, DOSE[:5], RESPONSE[:5])
    assert pmq.compute_log_likelihood(adjusted, model).log_likelihood["fit"].shape == (4, 500, 5)


@pytest.mark.filterwarnings("ignore:The effect of Potentials")
def test_the_prior_predictive_respects_limits():
    model = curve_model(upper=20)
    prior = pm.sample_prior_predictive(200, model=model, random_seed=1)
    drawn = pmq.sample_predictive(prior, model, group="prior").prior_predictive["fit"]
    assert drawn.shape == (1, 200, 300)
    assert drawn.max() == 20
    with pytest.raises(ValueError, match="no posterior group"):
        pmq.sample_predictive(prior, model)


def test_linear_potentials_need_no_model_and_keep_a_known_offset():
    with pm.Model():
        beta = pm.Normal("beta", 0, 10, shape=(3, 3))
        pmq.ald_potential("fit", beta, X, y + 100, TAU[::-1], offset=np.full(200, 100))
        idata = pmq.sample_ada_is(500, random_seed=1)
    drawn = pmq.sample_predictive(idata, random_seed=1).posterior_predictive["fit"]
    assert np.mean(drawn.quantile(0.75, ("chain", "draw")) > y + 100) == pytest.approx(
        0.75, abs=0.06
    )
    assert pmq.compute_log_likelihood(idata).log_likelihood["fit"].shape == (4, 500, 200)
    assert len(pmq.plot_calibration(idata, along=X[:, 1]).axes) == 2


def test_a_sigma_that_was_integrated_out_is_drawn_again():
    with pm.Model():
        pmq.joint_ald_potential("fit", pm.Normal("theta", 0, 100, shape=(2, 3)), X, y, [0.8, 0.9])
        by_potential = pmq.compute_log_likelihood(pmq.sample_ada_is(1000, random_seed=1))
    by_template = fitted(
        pmq.JointALD, "y ~ x + z", table(200), 0.9, width=0.1, n_levels=2
    ).to_arviz()
    assert az.compare({"own": by_potential, "theirs": by_template})["elpd_diff"].abs().max() < 1


@pytest.mark.parametrize("kind", [pmq.ALD, pmq.LID])
def test_a_templates_model_serves_its_fit(kind):
    template = kind("y ~ x", table(200), TAU, prior=pmq.priors.Normal(0, 5))
    fit = template.fit(200, random_seed=1, progressbar=False)
    idata = pmq.compute_log_likelihood(fit.idata, template.model)
    expected = fit.to_arviz()
    np.testing.assert_allclose(idata.log_likelihood["likelihood"], expected.log_likelihood["y"])
    # ALD's model has its prior as a real variable, whose density is normalised.
    log_prior = idata.log_prior["beta" if kind is pmq.ALD else "prior"]
    gap = log_prior.sum(log_prior.dims[2:]) - expected.log_prior["beta"]
    assert np.ptp(gap.values) < 1e-9 < np.ptp(expected.log_prior["beta"].values)
    drawn = pmq.sample_predictive(fit.idata, template.model).posterior_predictive["likelihood"]
    assert drawn.std() == pytest.approx(y.std(), rel=0.15)


def test_a_model_that_cannot_give_the_result_is_refused(curve, rng):
    draws = as_draws(beta=rng.normal(size=(20, 3)))
    with pm.Model() as score:
        pmq.score_potential("fit", pm.Normal("beta", shape=3), X, y, 0.5)
    with pm.Model() as empty:
        pm.Normal("beta", shape=3)
    cases = [
        (pmq.compute_log_likelihood, draws, score, "not a product over rows"),
        (pmq.sample_predictive, draws, score, "too few levels"),
        (pmq.sample_predictive, draws, empty, "no potential"),
        (pmq.compute_log_likelihood, draws, empty, "no potential"),
        (pmq.plot_calibration, draws, empty, "no quantile likelihood"),
        (pmq.compute_log_likelihood, curve[1], None, "Pass it as model="),
        (pmq.sample_predictive, draws, curve[0], "lacks the model's variables"),
    ]
    for function, idata, model, message in cases:
        with pytest.raises(ValueError, match=message):
            function(idata, model)


@pytest.mark.parametrize("function", [pmq.compute_log_likelihood, pmq.sample_predictive])
def test_many_rows_take_little_more_memory_than_the_result(function, rng):
    model = curve_model(sigma=1)
    set_rows(model, rng.uniform(1, 2, 100_000), rng.normal(size=100_000))
    few, many = (as_draws(top=rng.uniform(size=(n, 3, 1)), half=np.ones(n)) for n in (100, 4000))
    with pytest.raises(ValueError, match="past the limit"):
        function(many, model)
    tracemalloc.start()
    try:
        function(few, model)
        assert tracemalloc.get_traced_memory()[1] < 80e6 + 60e6
    finally:
        tracemalloc.stop()


def test_calibration_along_a_column_shows_a_curve_of_the_wrong_shape():
    with pm.Model() as model:
        mu = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * pm.Data("dose", DOSE)
        pm.AsymmetricLaplace("y", mu=mu, b=1, q=0.5, observed=RESPONSE)
    idata = pmq.sample_ada_is(250, model, random_seed=1)
    overall, along = pmq.plot_calibration(idata, model, along="dose").axes
    a, b = (draws_of(idata, name).mean() for name in "ab")
    below = a + b * DOSE >= RESPONSE
    assert overall.lines[-1].get_ydata()[0] == pytest.approx(below.mean() - 0.5, abs=0.02)
    np.testing.assert_allclose(along.lines[-1].get_ydata(), below.reshape(6, -1).mean(1), atol=0.08)
    assert along.lines[-1].get_ydata()[0] > 0.9


def test_calibration_along_categories_and_dates(curve, engel_fit):
    model, idata, _ = curve
    kinds = pd.Series([f"${k % 25}$" for k in range(299)] + [None], name="kind")
    axis = pmq.plot_calibration(idata, model, along=kinds, cluster=np.arange(300) // 3).axes[1]
    assert len(axis.get_xticks()) == 20
    assert axis.get_xlabel() == "kind (its 20 commonest values)"
    data = pmq.datasets.engel().assign(day=pd.date_range("2024", periods=235, tz="UTC"))
    assert len(engel_fit.plot_calibration(data, along="day").axes[1].lines[-1].get_xdata()) == 4
    with pytest.raises(ValueError, match="one value for each of 300"):
        pmq.plot_calibration(idata, model, along=[1, 2])


def test_initial_values_change_no_log_density():
    with pm.Model() as model:
        level = pm.Normal("level", 0, 30, initval=5.0)
        pmq.quantile_potential("fit", level, RESPONSE, 0.5)
        idata = pmq.compute_log_likelihood(pmq.sample_ada_is(100, random_seed=1))
    expected = stats.norm(0, 30).logpdf(draws_of(idata, "level"))
    np.testing.assert_allclose(draws_of(idata, "level", "log_prior"), expected)
    assert model.rvs_to_initial_values[level] == 5
