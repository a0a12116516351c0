"""`fit.to_arviz` gives the groups that ArviZ needs for its summaries, plots and comparisons."""

import pickle

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_quantile as pmq
from oracles import rho
from pymc_quantile.engine.stack import ARVIZ_1, groups_of
from tables import draws_of, fitted, survival_table, table

LEVELS = [0.1, 0.5, 0.9]
DATA = table(300)


@pytest.fixture(scope="module")
def fit():
    """A fit at three quantile levels, with a tight prior on the coefficient of z alone."""
    return fitted(pmq.ALD, "y ~ x * g + z", DATA, LEVELS, prior=pmq.priors.Normal(0, {"z": 0.1}))


@pytest.fixture(scope="module")
def idata(fit):
    """The fit as exported to ArviZ, with 250 draws per chain."""
    return fit.to_arviz(draws=250, random_seed=1)


def test_each_term_is_a_variable_with_labels(fit):
    posterior = fit.to_arviz(pointwise=False).posterior
    beta = fit.idata.posterior["beta"]
    assert set(posterior.data_vars) == {"Intercept", "x", "g", "z", "x:g"}
    assert posterior["x"].dims == ("chain", "draw", "tau")
    np.testing.assert_array_equal(posterior["x:g"].sel({"x:g_dim": "c"}), beta.sel(term="x:g[T.c]"))
    assert set(fit.idata.posterior.data_vars) == {"beta"}


def test_arviz_summarises_plots_and_compares(idata):
    assert len(az.summary(idata)) == 21
    assert az.plot_forest(idata, combined=True) is not None
    assert az.plot_trace(idata, var_names="x") is not None
    assert az.plot_pair(idata, var_names=["x"]) is not None
    check = az.plot_ppc_dist(idata) if ARVIZ_1 else az.plot_ppc(idata, num_pp_samples=5)
    assert check is not None
    poor = fitted(pmq.ALD, "y ~ 1", DATA, LEVELS).to_arviz(draws=250)
    assert list(az.compare({"poor": poor, "good": idata}).index) == ["good", "poor"]


@pytest.mark.skipif(not ARVIZ_1, reason="ArviZ 0.x has no power scaling")
def test_prior_sensitivity_finds_the_one_tight_prior(idata):
    sensitivity = az.psense(idata).mean("tau")
    assert sensitivity["z"] > 0.3 > 0.1 > sensitivity["x"]
    assert len(az.psense_summary(idata)) == 21
    flat = fitted(pmq.ALD, "y ~ x", DATA).to_arviz(draws=250)
    assert (az.psense_summary(flat)["prior"] == 0).all()


def test_the_log_prior_is_evaluated_at_the_unadjusted_draws(fit):
    z = fit.idata.posterior_unadjusted["beta"].sel(term="z")
    gap = fit.to_arviz(pointwise=False).log_prior["beta"] - stats.norm.logpdf(z, 0, 0.1).sum(axis=2)
    assert gap.std() < 1e-9


@pytest.mark.slow
def test_loo_agrees_with_refits():
    data = table(100)
    options = {"quantiles": [0.25, 0.75], "sigma": 0.6}
    tau = np.array(options["quantiles"])
    exact = []
    for row, (y, x) in enumerate(data[["y", "x"]].to_numpy()):
        refit = fitted(pmq.ALD, "y ~ x", data.drop(row), **options)
        beta = refit.idata.posterior_unadjusted["beta"]
        loss = rho(y - np.concatenate(beta.values) @ [1, x], tau)
        exact.append(
            special.logsumexp(np.sum(np.log(0.1875 / 0.6) - loss / 0.6, axis=1), b=1 / 4000)
        )
    loo = az.loo(fitted(pmq.ALD, "y ~ x", data, **options).to_arviz(), pointwise=True)
    elpd = np.ravel(loo.elpd_i if ARVIZ_1 else loo.loo_i)
    # Without leaving each row out, the two sums would differ by 4.
    assert elpd.sum() == pytest.approx(np.sum(exact), abs=0.6)
    np.testing.assert_allclose(elpd, exact, atol=0.1)


def test_a_smooth_wins_a_comparison_only_where_there_is_a_curve(rng):
    """The noise varies with x. A smooth's fit weights the rows for that, and a line's does not."""
    x = rng.uniform(0, 2, 1000)
    data = pd.DataFrame({"x": x, "y": x + (0.1 + x) * rng.normal(size=1000)})
    gains = []
    for response in ("y", "I(y + np.sin(4 * x))"):
        fits = (fitted(pmq.ALD, f"{response} ~ {term}", data) for term in ("x", "s(x)"))
        line, smooth = (az.loo(fit.to_arviz(draws=250)) for fit in fits)
        gains.append(smooth.elpd - line.elpd if ARVIZ_1 else smooth.elpd_loo - line.elpd_loo)
    assert abs(gains[0]) < 10
    assert gains[1] > 100


def test_new_rows_have_groups_of_their_own(fit):
    new = table(7, seed=1).set_axis(list("abcdefg"))
    idata = fit.to_arviz(new, draws=10)
    assert list(idata.predictions["y"]["__obs__"]) == list(new.index)
    np.testing.assert_array_equal(idata.predictions_constant_data["y"], new["y"])
    np.testing.assert_array_equal(idata.observed_data["y"], DATA["y"])
    assert "posterior_predictive" not in groups_of(idata)
    assert idata.log_likelihood["y"].shape == (4, 10, 300)
    without_responses = fit.to_arviz(new.drop(columns="y"), draws=10)
    assert "predictions_constant_data" not in groups_of(without_responses)


def test_each_template_has_the_groups_that_it_can(template):
    fit = fitted(template, "y ~ x", table(1000), [0.9, 0.92, 0.94])
    idata = fit.to_arviz(draws=50)
    kind = type(template("y ~ x", DATA, 0.9)).__name__
    assert set(idata.posterior.data_vars) - {"sigma"} == {"Intercept", "x"}
    assert ("log_likelihood" in groups_of(idata)) == (kind != "Score")
    assert ("posterior_predictive" in groups_of(idata)) == (kind == "LID")
    assert ("no_posterior_predictive" in idata.attrs) == (kind != "LID")


def test_a_loaded_or_pickled_fit_exports_the_same_groups(fit, idata, tmp_path):
    fit.save(tmp_path / "fit.nc")
    for other in (pmq.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        groups = groups_of(other.to_arviz(draws=250, random_seed=1))
        assert set(groups) == set(groups_of(idata))
        assert all(groups[name].equals(group) for name, group in groups_of(idata).items())
    idata.to_netcdf(str(tmp_path / "idata.nc"))


def test_awkward_names_dates_and_surfaces_are_exported():
    days = pd.date_range("2024-01-01", periods=300, tz="Europe/Paris")
    data = DATA.assign(tau=DATA["z"], chain=DATA["x"] ** 2, day=days, w=np.cos(range(300)))
    fit = fitted(
        pmq.ALD, "I(y / 2) ~ tau + chain + I(1 / (1 + x)) + s(day, k=5) + s(x, w, k=8)", data
    )
    idata = fit.to_arviz(draws=20)
    assert {"tau_", "chain_", "I(1 ÷ (1 + x))"} < set(idata.posterior.data_vars)
    assert idata.posterior["s(x, w, k=8)"].ndim == 5
    assert idata.posterior["s(day, k=5)_dim"][1] == "2024-01-21"
    assert draws_of(idata, "I(y ÷ 2)", "log_likelihood").shape == (80, 300)


def test_censored_times_come_with_their_events():
    data = survival_table()
    idata = fitted(pmq.ALD, "y ~ x", data, [0.1, 0.4, 0.6], event="died").to_arviz(draws=10)
    np.testing.assert_array_equal(idata.observed_data["y"], data["y"])
    np.testing.assert_array_equal(idata.constant_data["y"], data["died"])


def test_a_request_past_the_limit_is_refused(stored):
    data = table(80_000)
    fit = fitted(pmq.ALD, "y ~ x", stored(data), LEVELS)
    with pytest.raises(ValueError, match="fewer draws, or pointwise=False"):
        fit.to_arviz(data)
    assert fit.to_arviz(data, draws=2).predictions["y"].shape == (4, 2, 80_000)


def test_a_term_named_like_a_later_terms_dimension_is_not_lost():
    data = DATA.assign(g_dim=DATA["z"], g=np.resize(list("abc"), len(DATA)))
    fit = fitted(pmq.ALD, "y ~ g_dim + g", data)
    idata = fit.to_arviz(pointwise=False)
    assert set(idata.posterior.data_vars) == {"Intercept", "g_dim_", "g"}
    estimate = fit.summary()["estimate"].xs("g_dim", level="term").item()
    assert float(idata.posterior["g_dim_"].mean()) == pytest.approx(estimate)


def test_arviz_finds_that_a_quiet_grouped_fit_has_converged(rng):
    group = np.arange(1500) // 10
    x = rng.normal(size=1500)
    y = rng.normal(size=150)[group] + x + rng.normal(size=1500)
    fit = pmq.ALD("y ~ x + (1 | g)", {"g": group, "x": x, "y": y}).fit(random_seed=1)
    assert az.summary(fit.to_arviz(), round_to="none")["r_hat"].max() < 1.01
