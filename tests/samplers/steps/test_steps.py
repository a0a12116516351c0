"""The library's step methods draw from the right posterior inside `pm.sample`."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_quantile as pmq
from oracles import ald_log_likelihood, grid_moments, rho, score_log_likelihood
from tables import arrays, assert_moments, draws_of

X, y = arrays(150)
X = X[:, :2]
START = pmq.rq(X, y, 0.7)
# These step methods serve any continuous model.
GENERAL = [pmq.AdaIS, pmq.DRAM]


def sample(step=None, draws=1000, **options):
    """Run `pm.sample` quietly on the model in the context, with two chains and a fixed seed."""
    defaults = {"tune": 400, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    return pm.sample(draws, step=step, compute_convergence_checks=False, **defaults | options)


@pytest.mark.parametrize("step", GENERAL)
def test_recovers_a_skewed_correlated_target(step):
    with pm.Model():
        a = pm.Gamma("a", 3, 1e-3)
        pm.Normal("b", 1e6 + a, 1000)
        idata = sample(step(), 2500)
    draws = np.hstack([draws_of(idata, "a"), draws_of(idata, "b")])
    assert_moments(draws, [3000, 1_003_000], [1000 * np.sqrt(3), 2000])
    assert np.corrcoef(draws.T)[0, 1] == pytest.approx(np.sqrt(3) / 2, abs=0.03)
    assert stats.skew(draws[:, 0]) == pytest.approx(2 / np.sqrt(3), abs=0.35)
    assert 0.1 < idata.sample_stats["accept"].mean() <= 1


@pytest.mark.parametrize("step", [*GENERAL, pmq.ALDGibbs, pm.NUTS])
def test_agrees_with_quadrature_on_an_ald_posterior(step):
    with pm.Model():
        pmq.ald_potential("fit", pm.Normal("beta", 1, 0.5, shape=2), X, y, 0.7, sigma=0.9)
        idata = sample(step(), 2500)
    moments = grid_moments(
        lambda b: ald_log_likelihood(b, X, y, 0.7, 0.9) - 2 * np.sum((b - 1) ** 2), START, [2, 2]
    )
    assert_moments(draws_of(idata), *moments)


@pytest.mark.parametrize("step", [*GENERAL, pmq.ALDGibbs])
def test_parallel_chains_follow_the_seed(step):
    with pm.Model():
        pmq.ald_potential("fit", pm.Flat("beta", shape=2), X, y, 0.7)
        method = step()
        serial, parallel, other = (
            sample(method, 30, tune=30, cores=cores, random_seed=seed).posterior["beta"].values
            for cores, seed in [(1, 1), (2, 1), (1, 2)]
        )
    np.testing.assert_allclose(parallel, serial)
    assert not np.allclose(serial[0], serial[1])
    assert not np.allclose(serial, other)


@pytest.mark.parametrize("step", GENERAL)
@pytest.mark.parametrize("potential", [pmq.ald_potential, pmq.score_potential])
def test_finds_the_posterior_in_any_units(step, potential):
    far_X = X + np.array([0, 1e4])
    far_y = y * 1e6
    levels = [0.3, 0.7]
    with pm.Model():
        potential("fit", 1e9 * pm.Normal("raw", 0, 30, shape=(2, 2)), far_X, far_y, levels)
        slopes = draws_of(sample(step(), 200, tune=200), "fit_beta")[:, 1::2] / 1e6
    np.testing.assert_allclose(np.median(slopes, axis=0), pmq.rq(X, y, levels)[:, 1], atol=0.4)


def test_bare_sample_gives_a_score_model_to_dram():
    with pm.Model():
        beta = pm.Uniform("beta", START - 2, START + 2)
        pmq.score_potential("fit", beta, X, y, 0.7)
        pm.Normal("other")
        idata = sample(draws=2000)
    moments = grid_moments(lambda b: score_log_likelihood(b[None], X, y, [0.7]), START, [2, 2])
    assert_moments(draws_of(idata), *moments)
    assert len(az.summary(idata)) == 3
    assert "accept" in idata.sample_stats


@pytest.mark.parametrize("step", [*GENERAL, pmq.ALDGibbs])
def test_a_step_works_beside_nuts(step):
    with pm.Model():
        beta = pm.Flat("beta", shape=2)
        sigma = pm.HalfFlat("sigma")
        pmq.ald_potential("fit", beta, X, y, 0.7, sigma=sigma)
        idata = sample(step([beta]), 2000)
    moments = grid_moments(lambda b: -149 * np.log(rho(y - X @ b, 0.7).sum()), START, [2, 2])
    assert_moments(draws_of(idata), *moments, within=0.2, rtol=0.15)
    assert "diverging" in idata.sample_stats


def test_the_spread_of_group_effects_does_not_collapse(rng):
    observed = rng.normal(0, 2, 30)
    with pm.Model():
        spread = pm.HalfNormal("spread", 5)
        effect = pm.Normal("effect", 0, spread, shape=30)
        pm.Normal("seen", effect, 0.1, observed=observed)
        idata = sample([pmq.DRAM([spread]), pm.Slice([effect])], 100, tune=100)
    assert np.median(draws_of(idata, "spread")) == pytest.approx(
        np.sqrt(np.mean(observed**2)), rel=0.2
    )


def test_gibbs_serves_a_laplace_prior_and_an_inverse_gamma_sigma():
    with pm.Model():
        beta = pm.Laplace("beta", 2, 0.2, shape=2)
        sigma = pm.InverseGamma("sigma", 2, 3)
        pmq.ald_potential("fit", beta, X, y, 0.7, sigma=sigma)
        idata = sample(pmq.ALDGibbs(), 3000)
    moments = grid_moments(
        lambda b: -152 * np.log(3 + rho(y - X @ b, 0.7).sum()) - 5 * abs(b - 2).sum(), START, [2, 2]
    )
    assert_moments(draws_of(idata), *moments)
    assert "diverging" not in idata.sample_stats


@pytest.mark.parametrize("fault", ["student", "extra potential", "censored", "score"])
def test_gibbs_refuses_what_it_cannot_serve(fault):
    with pm.Model():
        beta = pm.StudentT("b", 3, shape=2) if fault == "student" else pm.Normal("b", shape=2)
        potential = pmq.score_potential if fault == "score" else pmq.ald_potential
        potential("fit", beta, X, y.clip(0), 0.7, lower=0 if fault == "censored" else None)
        if fault == "extra potential":
            pm.Potential("extra", -(beta[0] ** 4))
        with pytest.raises(ValueError, match="ALDGibbs"):
            pmq.ALDGibbs()


def test_nuts_recovers_group_effects_and_adjust_asks_for_their_model(rng):
    group = np.arange(len(y)) % 5
    truth = np.array([-8, -4, 0, 4, 8])
    with pm.Model():
        effect = pm.ZeroSumNormal("effect", 10, shape=5)
        beta = pm.Normal("beta", 0, 10, shape=2)
        pmq.ald_potential("fit", beta, X, y + truth[group], 0.5, sigma=1, offset=effect[group])
        idata = sample(draws=300)
    np.testing.assert_allclose(draws_of(idata, "effect").mean(axis=0), truth, atol=1.5)
    with pytest.raises(ValueError, match="group effects"):
        pmq.adjust(idata)


@pytest.mark.parametrize("step", GENERAL)
def test_discrete_variables_are_refused(step):
    with pm.Model(), pytest.raises(ValueError, match="continuous"):
        step([pm.Poisson("count", 3)])
