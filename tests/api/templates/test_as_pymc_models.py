"""A template's `model` as a generative PyMC model, and `from_draws` on a user's own run of it."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_quantile as pmq
from pymc_quantile.engine.stack import container, groups_of
from tables import assert_same_fit, draws_of, fitted, table, warns

DATA = table(300)
LEVELS = [0.25, 0.5, 0.75]
QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
BY_TERM = {"Intercept": pm.Normal.dist(0, 3), "x": pm.HalfNormal.dist(2)}

pytestmark = pytest.mark.filterwarnings("ignore:The effect of Potentials")


@pytest.fixture(autouse=True)
def _without_a_compiler():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def hierarchy():
    return pm.Normal("beta", pm.Normal("centre", 0, 4, dims="term"), 3, dims=("tau", "term"))


PRIOR_SDS = {
    "normal": (pmq.priors.Normal(0, [3, 2]), [3, 2]),
    "smooth": (pmq.priors.Smooth(9, 0.5), [3, 3]),
    "lasso": ([pmq.priors.Lasso(2), pmq.priors.Normal(0, {"Intercept": 3})], [3, 0.5**0.5]),
    "by term": (BY_TERM, [3, stats.halfnorm(scale=2).std()]),
    "function": (hierarchy, [5, 5]),
}


@pytest.mark.parametrize("kind", [pmq.ALD, pmq.Score])
@pytest.mark.parametrize("name", PRIOR_SDS)
def test_a_proper_prior_can_be_simulated_and_its_model_changed(kind, name):
    prior, sds = PRIOR_SDS[name]
    model = kind("y ~ x", DATA, LEVELS, prior=prior).model
    idata = pm.sample_prior_predictive(1000, model=model, random_seed=1)
    # The SD of 1000 Laplace draws has a standard error of 3.5%.
    np.testing.assert_allclose(draws_of(idata, group="prior").std(axis=0), 3 * sds, rtol=0.14)
    responses = pmq.sample_predictive(idata, model, group="prior", random_seed=1)
    assert responses.prior_predictive["likelihood"].shape == (1, 1000, 300)

    def log_density(model):
        return model.compile_logp()(model.initial_point())

    assert log_density(model.copy()) == pytest.approx(log_density(model))
    assert np.isfinite(log_density(model))
    first = model.free_RVs[0]
    fixed = {first.name: model.initial_point()[first.name]}
    assert log_density(pm.observe(model, fixed)) == pytest.approx(log_density(model))
    assert len(pm.do(model, fixed).free_RVs) == len(model.free_RVs) - 1


@pytest.mark.parametrize(("kind", "levels"), [(pmq.LID, LEVELS), (pmq.JointALD, [0.8])])
def test_beta_can_be_simulated_where_a_curve_has_further_flat_parameters(kind, levels):
    model = kind("y ~ x", DATA, levels, prior=hierarchy).model
    idata = pm.sample_prior_predictive(1000, model=model, var_names=["beta"], random_seed=1)
    np.testing.assert_allclose(draws_of(idata, group="prior").std(axis=0), 5, rtol=0.1)


def test_a_flat_prior_says_why_it_cannot_be_simulated():
    with pytest.raises(NotImplementedError, match="every term a proper prior"):
        pm.sample_prior_predictive(5, model=pmq.ALD("y ~ x", DATA).model)


@pytest.mark.parametrize("name", ["normal", "smooth", "lasso"])
def test_the_gibbs_step_reads_a_proper_prior(name):
    template = pmq.ALD("y ~ x", DATA[:40], 0.5, prior=PRIOR_SDS[name][0])
    with template.model:
        idata = pm.sample(2500, tune=50, chains=2, step=pmq.ALDGibbs(), **QUIET)
    assert_same_fit(template.fit(random_seed=1).summary(), template.from_draws(idata).summary())


@pytest.mark.parametrize("prior", [None, BY_TERM])
def test_a_users_draws_give_the_templates_own_fit(template, prior):
    built = template("y ~ x", DATA, 0.75, prior=prior)
    fit = built.from_draws(pmq.sample_ada_is(1000, built.model, random_seed=1))
    assert_same_fit(built.fit(random_seed=1).summary(), fit.summary())
    assert len(fit.predict(DATA[:2])) == 2


def test_draws_of_an_extended_model_keep_its_constraint():
    template = pmq.ALD("y ~ x", DATA)
    before = pmq.sample_ada_is(250, template.model, random_seed=1)
    with template.model as model:
        pm.Potential("cap", pt.switch(model["beta"][0, 1] < 1.8, 0, -np.inf))
    with pytest.raises(ValueError, match="before something was added"):
        template.from_draws(before)
    fit = template.from_draws(pmq.sample_ada_is(500, template.model, random_seed=1))
    assert draws_of(fit.idata)[:, 1].max() < 1.8


@pytest.fixture(scope="module")
def sampled():
    template = pmq.ALD("y ~ x", DATA, prior=BY_TERM)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        return template, pmq.sample_ada_is(500, template.model, random_seed=1)


def test_adjusted_draws_are_not_adjusted_twice(sampled):
    template, idata = sampled
    adjusted = pmq.adjust(idata)
    pd.testing.assert_frame_equal(
        template.from_draws(adjusted).summary(), template.from_draws(idata).summary()
    )
    groups = groups_of(adjusted)
    del groups["posterior_unadjusted"]
    with pytest.raises(ValueError, match="adjusted already"):
        template.from_draws(container(groups))


@pytest.mark.parametrize(
    ("kind", "data", "options", "message"),
    [
        (pmq.ALD, DATA[:200], {}, "other rows"),
        (pmq.ALD, DATA.assign(y=DATA["y"] + 0.1), {}, "other rows"),
        (pmq.ALD, DATA, {"sigma": 1}, "other options"),
        (pmq.Score, DATA, {}, "other options"),
        (pmq.ALD, DATA, {"quantiles": 0.6}, "other labels"),
        (pmq.ALD, DATA, {"prior": None}, "another model"),
        (pmq.ALD, DATA, {"prior": BY_TERM | {"x": pm.HalfNormal.dist(3)}}, "another prior"),
        (pmq.Tail, DATA, {"quantiles": 0.97}, "threshold first"),
    ],
)
def test_draws_of_another_model_are_refused(sampled, kind, data, options, message):
    with pytest.raises(ValueError, match=message):
        kind("y ~ x", data, **{"prior": BY_TERM} | options).from_draws(sampled[1])


def test_variational_draws_are_refused(sampled):
    template, _ = sampled
    approximation = pm.fit(10, model=template.model, progressbar=False, random_seed=1)
    with pytest.raises(ValueError, match="variational"):
        template.from_draws(approximation.sample(100))


def test_stuck_chains_and_divergences_are_reported(sampled):
    template, idata = sampled
    groups = groups_of(idata)
    stats = groups["sample_stats"]
    groups["sample_stats"] = stats.assign(diverging=stats["draw"] + 0 * stats["chain"] < 50)
    with warns("divergences"):
        template.from_draws(container(groups))
    repeated = {"draw": np.arange(500) // 50 * 50}
    for name in ("posterior", "sample_stats"):
        groups[name] = groups_of(idata)[name].isel(repeated).assign_coords(draw=np.arange(500))
    with warns("not-converged"):
        template.from_draws(container(groups))


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", pytest.param("nutpie", marks=pytest.mark.ecosystem)])
def test_draws_by_nuts_give_the_templates_own_fit(sampler):
    pytest.importorskip(sampler)
    template = pmq.ALD("y ~ x", DATA, 0.75, prior=BY_TERM)
    with pytensor.config.change_flags(mode="NUMBA"):
        idata = pm.sample(1500, chains=4, model=template.model, nuts_sampler=sampler, **QUIET)
    with warns():
        fit = template.from_draws(idata)
    assert_same_fit(fitted(pmq.ALD, "y ~ x", DATA, 0.75, prior=BY_TERM).summary(), fit.summary())
    with pytest.raises(ValueError, match="rows|log density"):
        template.with_data(DATA[:200]).from_draws(idata)
