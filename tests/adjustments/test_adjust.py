"""`adjust` on a linear model, against the formulas of the sandwich and the jackknife.

S is the posterior covariance of the coefficients, and Q the covariance of the scores across
quantile levels. "ij" is the infinitesimal jackknife.
"""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy.linalg import block_diag

import pymc_quantile as pmq
from oracles import rho
from pymc_quantile.engine.stack import container, groups_of
from tables import arrays, draws_of, fitted, table

X, y = arrays(1000)
TAU = np.array([0.25, 0.75])
SIGMA = 0.8


@pytest.fixture(scope="module")
def recorded():
    """Draws from a model with `ald_potential`, which records its data along with them."""
    with pm.Model():
        beta = pm.Normal("beta", 0, 100, shape=(2, 3))
        pm.Deterministic("gap", beta[1, 1] - beta[0, 1])
        pmq.ald_potential("fit", beta, X, y, TAU, sigma=SIGMA)
        return pmq.sample_ada_is(1000, random_seed=1)


@pytest.fixture(scope="module")
def bare(recorded):
    """The draws of beta without the record of their data, as if from another library."""
    return container({"posterior": groups_of(recorded)["posterior"][["beta"]]})


def covariance(idata, **options):
    """The covariance matrix of the coefficients after adjustment."""
    return np.cov(draws_of(pmq.adjust(idata, **options)).T)


def covariance_within_levels(idata):
    """The posterior covariance of the coefficients, with zeros between different levels."""
    S = np.cov(draws_of(idata).T)
    return S * np.kron(np.eye(2), np.ones((3, 3)))


def inverse_curvature(idata):
    """What S is an estimate of, from regressing each level's gradient on every second draw."""
    blocks = []
    for tau, beta in zip(TAU, draws_of(idata)[::2].reshape(-1, 2, 3).swapaxes(0, 1), strict=True):
        gradient = ((y < beta @ X.T) - tau) @ X / SIGMA
        curvature = np.linalg.lstsq(beta - beta.mean(axis=0), gradient)[0]
        blocks.append(np.linalg.inv((curvature + curvature.T) / 2))
    return block_diag(*blocks)


def small_sample_factors(S):
    """The small-sample factor of each coefficient's standard error, from docs/methods/ald.md."""
    variance = TAU * (1 - TAU)
    spread = np.array([np.trace(S[k : k + 3, k : k + 3] @ X.T @ X) for k in (0, 3)]) / 3
    r = SIGMA**2 / (variance * spread)
    m = len(y) * variance / 3
    s = 0.62 * np.sqrt(r / m)
    return np.repeat(np.sqrt(1 - s) * (1 + 0.15 / (s * m)), 3)


def test_the_covariance_of_all_levels_follows_the_sandwich_formula(recorded):
    Q = np.minimum.outer(TAU, TAU) - np.outer(TAU, TAU)
    S = covariance_within_levels(recorded)
    bread = small_sample_factors(S)[:, None] * inverse_curvature(recorded) / SIGMA
    np.testing.assert_allclose(covariance(recorded), bread @ np.kron(Q, X.T @ X) @ bread.T, 1e-6)


def test_the_clustered_covariance_follows_its_formula(recorded):
    labels = np.arange(len(y)) // 20
    S = covariance_within_levels(recorded)
    mean = draws_of(recorded).mean(axis=0).reshape(2, 3)
    scores = np.hstack([X * (t - (y < X @ b))[:, None] for t, b in zip(TAU, mean, strict=True)])
    sums = (scores - scores.mean(axis=0)).reshape(50, 20, 6).sum(axis=1)
    for level in (sums[:, :3], sums[:, 3:]):
        leverage = np.diag(level @ np.linalg.inv(level.T @ level) @ level.T)
        level /= np.sqrt(1 - np.maximum(leverage - 3 / 50, 0))[:, None]
    middle = sums.T @ sums * 50 / 49
    bread = small_sample_factors(S).clip(1)[:, None] * inverse_curvature(recorded) / SIGMA
    np.testing.assert_allclose(covariance(recorded, cluster=labels), bread @ middle @ bread.T, 1e-6)


def test_the_jackknife_covariance_follows_its_formula(recorded):
    beta = draws_of(recorded).reshape(-1, 2, 3)[:, 1]
    pointwise = -rho(y - beta @ X.T, 0.75) / SIGMA
    influence = (
        (pointwise - pointwise.mean(axis=0)).T @ (beta - beta.mean(axis=0)) / (len(beta) - 1)
    )
    influence = influence @ np.linalg.solve(np.cov(beta.T), inverse_curvature(recorded)[3:, 3:])
    expected = len(y) * np.cov(influence.T)
    np.testing.assert_allclose(covariance(recorded, method="ij")[3:, 3:], expected, 1e-6)


def test_returns_a_new_container_and_is_idempotent(recorded):
    before = draws_of(recorded).copy()
    once = pmq.adjust(recorded)
    np.testing.assert_array_equal(draws_of(recorded), before)
    np.testing.assert_array_equal(draws_of(once, group="posterior_unadjusted"), before)
    np.testing.assert_allclose(draws_of(once).mean(axis=0), before.mean(axis=0))
    for again in (once, pmq.adjust(once, method="ij")):
        np.testing.assert_allclose(draws_of(pmq.adjust(again)), draws_of(once))
    assert type(once) is type(recorded)


def test_linear_deterministics_move_with_beta(recorded):
    adjusted = pmq.adjust(recorded)
    beta = draws_of(adjusted)
    np.testing.assert_allclose(draws_of(adjusted, "gap")[:, 0], beta[:, 4] - beta[:, 1], atol=1e-9)


def test_arguments_stand_in_for_the_record(recorded, bare):
    described = covariance(bare, X=X, y=y, quantiles=TAU, sigma=SIGMA)
    np.testing.assert_allclose(described, covariance(recorded), 1e-6)


def test_draws_of_pymcs_asymmetric_laplace_under_bambis_names():
    with pm.Model():
        parts = [pm.Normal(name, 0, 100) for name in ("Intercept", "x", "z")]
        b = pm.HalfNormal("b", 10)
        pm.AsymmetricLaplace("y", mu=X @ pm.math.stack(parts), b=b, q=0.75, observed=y)
        idata = pm.sample(1500, tune=500, chains=2, cores=1, random_seed=1, progressbar=False)
    sigma = np.sqrt(0.75 * 0.25) / idata.posterior["b"]
    names = ["Intercept", "x", "z"]
    adjusted = pmq.adjust(idata, var_name=names, X=X, y=y, quantiles=0.75, sigma=sigma)
    expected = fitted(pmq.ALD, "y ~ x + z", table(1000), 0.75, sigma="sample").summary()["se"]
    np.testing.assert_allclose([draws_of(adjusted, n).std() for n in names], expected, rtol=0.2)


def test_a_rate_given_for_sigma_is_noticed(bare):
    with pytest.warns(pmq.QuantileWarning, match="not a rate"):
        pmq.adjust(bare, X=X, y=y, quantiles=TAU, sigma=5 * SIGMA)


def test_a_strong_prior_keeps_its_own_uncertainty():
    """The sandwich alone would give this slope a tenth of the prior's SD."""
    sd = np.array([100, 0.01, 100])
    with pm.Model():
        pmq.ald_potential("fit", pm.Normal("beta", [0, 2, 0], sd), X, y, 0.5)
        by_potential = pmq.adjust(pmq.sample_ada_is(1000, random_seed=1))
    template = fitted(pmq.ALD, "y ~ x + z", table(1000), prior=pmq.priors.Normal([0, 2, 0], sd))
    for idata in (by_potential, template.idata):
        assert draws_of(idata)[:, 1].std() == pytest.approx(0.01, rel=0.1)


def test_score_draws_come_back_as_they_are():
    fit = fitted(pmq.Score, "y ~ x", table())
    np.testing.assert_array_equal(draws_of(pmq.adjust(fit.idata)), draws_of(fit.idata))


def test_a_fit_can_be_adjusted_again_for_clusters():
    data = table()
    labels = np.arange(600) // 10
    later = pmq.adjust(fitted(pmq.ALD, "y ~ x", data).idata, cluster=labels)
    at_once = fitted(pmq.ALD, "y ~ x", data, cluster=labels)
    np.testing.assert_allclose(draws_of(later), draws_of(at_once.idata))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs X, y, quantiles and sigma"),
        ({"method": "bootstrap"}, "method"),
        ({"X": X[:, :2], "quantiles": TAU, "sigma": 1}, "has shape"),
        ({"X": X, "quantiles": TAU, "sigma": -1}, "positive"),
        ({"X": X, "quantiles": TAU, "sigma": 1, "var_name": "b"}, "no variable 'b'"),
        ({"X": X, "quantiles": TAU, "sigma": 1, "method": "ij"}, "need y"),
    ],
)
def test_bad_arguments_are_refused(bare, options, message):
    with pytest.raises(ValueError, match=message):
        pmq.adjust(bare, **options)


def test_arguments_that_contradict_the_record_are_refused(recorded):
    with pytest.raises(ValueError, match="'sigma' does not match"):
        pmq.adjust(recorded, X=X, y=y, quantiles=TAU, sigma=2)


def test_two_potentials_are_adjusted_in_turn_and_each_keeps_its_options():
    other_y = y[::-1] * 0.5 + X[:, 1]
    with pm.Model():
        first, second = (pm.Normal(name, 0, 100, shape=3) for name in ("first", "second"))
        pm.Deterministic("gap", first[1] - second[1])
        pmq.ald_potential("one", first, X, y, 0.5, sigma=SIGMA)
        pmq.ald_potential("two", second, X, other_y, 0.5, sigma=SIGMA)
        raw = pmq.sample_ada_is(500, random_seed=1)
    labels = np.arange(len(y)) // 10
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmq.QuantileWarning)  # The gap is out of step halfway.
        first_alone = pmq.adjust(raw, var_name="first", cluster=labels)
        second_alone = pmq.adjust(raw, var_name="second")
    assert not np.allclose(draws_of(second_alone, "second"), draws_of(raw, "second"))

    for both in (
        pmq.adjust(first_alone, var_name="second"),
        pmq.adjust(first_alone),
        pmq.adjust(second_alone, var_name="first", cluster=labels),
    ):
        first, second = draws_of(both, "first"), draws_of(both, "second")
        np.testing.assert_allclose(first, draws_of(first_alone, "first"))
        np.testing.assert_allclose(second, draws_of(second_alone, "second"))
        np.testing.assert_allclose(draws_of(both, "gap").ravel(), first[:, 1] - second[:, 1])
        assert pmq.adjust(both)["posterior"].equals(both["posterior"])


def test_draws_that_have_lost_their_originals_are_not_adjusted_twice(recorded):
    groups = groups_of(pmq.adjust(recorded))
    del groups["posterior_unadjusted"]
    again = pmq.adjust(container(groups))
    np.testing.assert_array_equal(draws_of(again), draws_of(pmq.adjust(recorded)))


def test_adjusting_the_remaining_beta_keeps_the_other_potentials_clusters():
    """The name "beta" is also the default of `var_name`, where it stands for every potential."""
    with pm.Model():
        for name, response in (("beta", y), ("other", y[::-1])):
            coefficients = pm.Normal(name, 0, 100, shape=3)
            pmq.ald_potential(f"fit_{name}", coefficients, X, response, 0.5, sigma=SIGMA)
        raw = pmq.sample_ada_is(500, random_seed=1)
    clustered = pmq.adjust(raw, var_name="other", cluster=np.arange(len(y)) // 10)
    both = pmq.adjust(clustered)
    np.testing.assert_allclose(draws_of(both, "other"), draws_of(clustered, "other"))
    np.testing.assert_allclose(draws_of(both), draws_of(pmq.adjust(raw)))
