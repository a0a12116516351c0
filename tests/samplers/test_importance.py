"""Adaptive importance sampling finds known posteriors, and says when its weights fail."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_quantile as pmq
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.samplers.importance import Batch, ada_is, resample
from pymc_quantile.samplers.plan import Plan
from tables import assert_moments, draws_of


@pytest.mark.parametrize("proposal", ["t", "normal"])
def test_the_draws_match_a_conjugate_posterior(proposal):
    with pm.Model(coords={"arm": ["a", "b"]}):
        rate = pm.Gamma("rate", 2, 1, dims="arm")
        pm.Deterministic("double", 2 * rate, dims="arm")
        pm.Poisson("count", rate, observed=[[30, 300], [38, 298]])
        idata = pmq.sample_ada_is(1000, proposal=proposal, random_seed=1)
    shape = np.array([70, 600])
    assert_moments(draws_of(idata, "rate"), shape / 3, np.sqrt(shape) / 3, within=0.07, rtol=0.05)
    np.testing.assert_allclose(draws_of(idata, "double"), 2 * draws_of(idata, "rate"))
    assert list(az.summary(idata, var_names="rate").index) == ["rate[a]", "rate[b]"]

    weights = np.exp(idata.importance_sample["log_weight"].values)
    assert idata.sample_stats["ess"] == pytest.approx(weights.sum() ** 2 / (weights**2).sum())
    # A normal proposal has lighter tails than this target, so only the t is checked.
    if proposal == "t":
        assert idata.sample_stats["pareto_k"] < 0.7


@pytest.mark.slow
@pytest.mark.parametrize(("levels", "least"), [([0.5], 9000), (np.linspace(0.4, 0.6, 5), 1500)])
def test_the_effective_sample_size_is_large_on_the_design_of_wu_and_narisetty(levels, least, rng):
    x = np.linspace(0, 20, 2000)
    sizes = []
    for _ in range(4):
        y = 5 + 2 * x + (1 + 0.5 * x) * rng.normal(size=2000)
        with pm.Model():
            beta = pm.Normal("beta", 0, 100, shape=(len(levels), 2))
            pmq.score_potential("fit", beta, np.column_stack([x**0, x]), y, levels)
            idata = pmq.sample_ada_is(2500, proposal="normal", random_seed=rng)
        sizes.append(float(idata.sample_stats["ess"]))
    assert np.mean(sizes) > least


def test_failing_weights_warn():
    with pm.Model():
        scale = pm.Normal("scale", 0, 3)
        pm.Normal("funnel", 0, pm.math.exp(scale), shape=6)
        with pytest.warns(pmq.QuantileWarning, match="did not converge"):
            pmq.sample_ada_is(500, random_seed=1)


def test_sound_weights_do_not_warn_of_r_hat():
    # Short parts of an independent sample differ by chance, which says nothing of its quality.
    with pm.Model():
        pm.Gamma("skewed", 2, 1, shape=8)
        idata = pmq.sample_ada_is(50, chains=40, random_seed=1)
    assert float(idata.sample_stats["ess"]) > 400
    assert float(idata.posterior["skewed"].mean()) == pytest.approx(2, abs=0.1)


def test_resampled_draws_report_no_more_than_their_weights_support(rng):
    points = rng.normal(size=(4000, 1))
    batch = Batch(points, points[:, 0], 1.5 * points[:, 0])
    draws, _ = resample(batch, Plan(4, 1000), rng)
    assert draws.diagnostics.ess.max() <= batch.ess() < 1000
    assert az.ess(draws.points[..., 0]) < 2 * batch.ess()


def test_tempering_recovers_from_a_poor_start(rng):
    class Target:
        def log_density(self, point):
            return -0.5 * np.sum(((point - 40) / 0.1) ** 2)

    draws = ada_is(Target(), Gaussian(np.zeros(3), 30 * np.eye(3)), Plan(2, 1000), rng)
    assert_moments(draws.points.reshape(-1, 3), [40] * 3, [0.1] * 3)
