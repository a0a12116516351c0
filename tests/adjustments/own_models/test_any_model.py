"""`adjust` corrects the posterior of a user's own PyMC model, whether it is linear or not."""

import numpy as np
import pymc as pm
import pytest

import pymc_quantile as pmq
from oracles import rho
from pymc_quantile.engine.stack import container, groups_of
from tables import arrays, draws_of, warns

X, y = arrays(1000)
TAU = [0.25, 0.75]
SIGMA = 0.8


def sampled(model):
    """Draw from the model's posterior by adaptive importance sampling."""
    return pmq.sample_ada_is(1000, model, random_seed=1)


def covariance(idata, name="beta"):
    """The covariance matrix of a variable's draws."""
    return np.cov(draws_of(idata, name).T)


def assert_alike(first, second, within=0.12):
    """Check that two covariance matrices agree, once both are divided by the second's SDs."""
    sd = np.sqrt(np.diag(second))
    np.testing.assert_allclose(first / np.outer(sd, sd), second / np.outer(sd, sd), atol=within)


@pytest.fixture(scope="module")
def linear():
    """A linear model at two quantile levels, and its draws."""
    with pm.Model() as model:
        pmq.ald_potential("fit", pm.Normal("beta", 0, 100, shape=(2, 3)), X, y, TAU, sigma=SIGMA)
    return model, sampled(model)


@pytest.fixture(scope="module")
def curve():
    """A model whose quantiles are `top x / (half + x)`, with its raw and adjusted draws."""
    rng = np.random.default_rng(0)
    x = np.geomspace(0.1, 10, 500)
    with pm.Model() as model:
        dose = pm.Data("dose", x)
        response = pm.Data("response", 10 * x / (2 + x) * (1 + 0.2 * rng.normal(size=500)))
        top = pm.LogNormal("top", 2, 2)
        half = pm.Uniform("half", 0, 20)
        pmq.quantile_potential(
            "fit", pm.Deterministic("mu", top * dose / (half + dose)), response, 0.9
        )
    idata = sampled(model)
    return model, idata, pmq.adjust(idata, model)


@pytest.mark.parametrize("options", [{}, {"method": "ij"}, {"cluster": np.arange(1000) // 10}])
def test_on_a_linear_model_it_agrees_with_the_sandwich(linear, options):
    model, idata = linear
    general = pmq.adjust(idata, model=model, **options)
    assert_alike(covariance(general), covariance(pmq.adjust(idata, **options)), within=0.2)
    np.testing.assert_allclose(draws_of(general).mean(axis=0), draws_of(idata).mean(axis=0))


def test_each_way_to_write_the_likelihood_gives_one_answer(linear):
    expected = covariance(pmq.adjust(linear[1], linear[0]))
    tau = np.c_[TAU]
    with pm.Model() as ours:
        pmq.quantile_potential("fit", pm.Flat("beta", shape=(2, 3)) @ X.T, y, TAU, sigma=SIGMA)
    with pm.Model() as theirs:
        mu = pm.Flat("beta", shape=(2, 3)) @ X.T
        b = np.sqrt(tau * (1 - tau)) / SIGMA
        pm.AsymmetricLaplace("y", mu=mu, b=b, q=tau, observed=np.array([y, y]))
    for model in (ours, theirs):
        assert_alike(covariance(pmq.adjust(linear[1], model)), expected, within=0.01)


def test_the_potential_is_the_plain_expression():
    weights = np.linspace(1, 2, 1000)
    censored_y = np.maximum(y, 0.5)
    with pm.Model() as model:
        mu = pm.Flat("beta", shape=(2, 3)) @ X.T
        pmq.quantile_potential("fit", mu, censored_y, TAU, sigma=[1, 2], lower=0.5, weights=weights)
    beta = np.array([[0, 1, -1], [2, 2, -1.0]])
    loss = rho(censored_y - np.maximum(beta @ X.T, 0.5), np.c_[TAU]) @ weights
    assert model.compile_logp()({"beta": beta}) == pytest.approx(-loss @ [1, 0.5])


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_the_default_sigma_makes_normal_errors_nearly_valid(unit):
    errors = np.random.default_rng(0).normal(size=1000)
    with pm.Model() as model:
        mu = X @ pm.Normal("beta", 0, 100 * unit, shape=3)
        pmq.quantile_potential(
            "fit", mu, unit * (20 * X[:, 1] + errors), 0.9, weights=np.full(1000, 7)
        )
    # The ideal sigma is tau (1 - tau) over the density of the errors at their quantile.
    ideal = unit * 0.09 / 0.1755
    assert draws_of(sampled(model), "fit_sigma").mean() == pytest.approx(ideal, rel=0.1)


def test_a_curve_has_the_errors_of_the_classical_formula(curve):
    x = np.geomspace(0.1, 10, 500)
    top = 10 * (1 + 0.2 * 1.2816)
    slopes = np.column_stack([x / (2 + x), -top * x / (2 + x) ** 2])
    bread = np.linalg.inv(slopes.T * 0.1755 / (2 * x / (2 + x)) @ slopes)
    expected = np.sqrt(np.diag(0.09 * bread @ slopes.T @ slopes @ bread))
    standard_errors = [draws_of(curve[2], name).std() for name in ("top", "half")]
    # The tolerance is wide because the estimate of the density rests on some 30 rows.
    np.testing.assert_allclose(standard_errors, expected, rtol=0.4)


def test_deterministics_are_recomputed_and_new_rows_are_predicted(curve):
    model, idata, adjusted = curve
    top = draws_of(adjusted, "top")
    half = draws_of(adjusted, "half")
    x = model["dose"].get_value()
    np.testing.assert_allclose(draws_of(adjusted, "mu"), top * x / (half + x))
    try:
        pm.set_data({"dose": [1.0, 20.0]}, model)
        posterior = groups_of(adjusted)["posterior"].drop_vars("mu").drop_dims("mu_dim_0")
        new = pm.compute_deterministics(posterior, model=model, progressbar=False)["mu"]
        np.testing.assert_allclose(np.concatenate(new), top * [1, 20] / (half + np.r_[1, 20]))
        # `adjust` finds the model in the context, and uses the data that gave the draws.
        with model:
            np.testing.assert_allclose(draws_of(pmq.adjust(idata), "top"), top)
    finally:
        pm.set_data({"dose": x}, model)


def test_variables_stay_inside_their_support():
    with pm.Model() as model:
        a = pm.Flat("a")
        small = pm.HalfNormal("small", 1)
        capped = pm.Normal("capped", 0, 5)
        pm.Potential("cap", pm.math.switch(capped < 2, 0, -np.inf))
        mu = a + capped * X[:, 1] + small * np.sin(np.arange(1000))
        pmq.quantile_potential("fit", mu - X[:, 2], y, 0.5, sigma=0.25)
    idata = sampled(model)
    adjusted = pmq.adjust(idata, model)
    assert draws_of(adjusted, "small").min() > 0
    assert draws_of(adjusted, "capped").max() < 2
    assert draws_of(adjusted, "a").std() > 1.4 * draws_of(idata, "a").std()


def test_a_strong_prior_keeps_its_own_uncertainty():
    with pm.Model() as model:
        beta = pm.Normal("beta", [0, 2, 0], [100, 0.01, 100])
        pmq.quantile_potential("fit", X @ beta, y, 0.5, sigma=0.3)
    assert draws_of(pmq.adjust(sampled(model), model))[:, 1].std() == pytest.approx(0.01, rel=0.1)


def grouped(groups, size, tau):
    """A model with random intercepts, and the group of each row.

    The intercept and the random effects form a ridge, along which NUTS is slow to find the spread.
    """
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(groups), size)
    response = rng.normal(size=groups)[g] + rng.normal(size=len(g))
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, 1, shape=groups)
        beta = pm.Normal("beta", 0, 10, shape=1)
        ones = np.ones((len(g), 1))
        pmq.ald_potential("fit", beta, ones, response, tau, sigma=0.15, offset=effects[g])
    return model, g


def test_a_sampled_offset_is_calibrated_in_large_groups():
    model, g = grouped(10, 200, 0.5)
    idata = sampled(model)
    with pytest.raises(ValueError, match="model=model"):
        pmq.adjust(idata)
    adjusted = pmq.adjust(idata, model)
    heights = draws_of(adjusted, "effects") + draws_of(adjusted)
    assert heights.std(axis=0).mean() == pytest.approx(np.sqrt(np.pi / 2 / 200), rel=0.25)
    assert draws_of(adjusted).std() == pytest.approx(10**-0.5, rel=0.2)
    with pytest.warns(pmq.QuantileWarning, match="only 10 clusters"):
        clustered = pmq.adjust(idata, model, cluster=g)
    assert (draws_of(clustered, "effects") + draws_of(clustered)).std(0).mean() > 0.07


def test_small_groups_are_sent_to_a_template():
    model, _ = grouped(40, 6, 0.9)
    idata = pm.sample(600, tune=400, chains=2, cores=1, model=model, random_seed=1)
    with pytest.warns(pmq.QuantileWarning, match=r"\(1 \| g\)"):
        pmq.adjust(idata, model)


def test_a_prior_that_keeps_the_fit_off_its_level_is_named():
    with pm.Model() as model:
        pmq.quantile_potential("fit", pm.Normal("height", 0, 0.01), y, 0.5)
    with warns("off-level") as caught:
        pmq.adjust(sampled(model), model)
    assert (caught[0].grade, caught[0].levels) == ("Stop", (0.5,))


@pytest.mark.parametrize(
    ("code", "response", "options"),
    [("ties", np.round(y / 4), {"sigma": 0.2, "lower": -9}), ("far-sigma", y, {"sigma": 300.0})],
)
def test_draws_that_cannot_be_calibrated_give_a_stop(code, response, options):
    with pm.Model() as model:
        pmq.quantile_potential("fit", pm.Normal("height", 0, 100), response, 0.5, **options)
    with pytest.warns(pmq.QuantileWarning) as caught:
        pmq.adjust(sampled(model), model)
    (warning,) = (
        record.message for record in caught if getattr(record.message, "code", "") == code
    )
    assert (warning.grade, warning.levels) == ("Stop", (0.5,))


def test_a_model_that_does_not_suit_the_draws_is_refused(linear):
    model, idata = linear
    with pm.Model() as normal:
        pm.Normal("y", pm.Flat("a"), observed=y)
    with pm.Model() as free_level:
        mu = pm.Flat("beta", shape=(2, 3))[0] @ X.T
        pm.AsymmetricLaplace("y", mu=mu, b=1, kappa=mu[0] ** 2, observed=y)
    with pm.Model() as other:
        pmq.quantile_potential("fit", pm.Flat("height"), y, 0.5, sigma=1)
    bare = container({"posterior": groups_of(idata)["posterior"]})
    cases = {normal: "no quantile likelihood", free_level: "samples its kappa", other: "lacks"}
    for wrong, message in cases.items():
        with pytest.raises(ValueError, match=message):
            pmq.adjust(bare, wrong)
    with pytest.raises(ValueError, match="leave out 'X'"):
        pmq.adjust(idata, model, X=X)
    with pytest.raises(TypeError, match="not this str"):
        pmq.adjust(idata, "model")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantiles": TAU}, "has shape"),
        ({"y": y[:10]}, "has shape"),
        ({"y": y * np.nan}, "undefined"),
        ({"sigma": -1}, "positive"),
        ({"lower": 3}, "beyond its censoring limit"),
        ({"weights": -y}, "negative"),
        ({"mu": y}, "no random variable"),
    ],
)
def test_a_potential_with_bad_arguments_is_refused_and_adds_no_variable(options, message):
    with pm.Model() as model:
        arguments = {"mu": X @ pm.Flat("beta", shape=3), "y": y, "quantiles": 0.5} | options
    with model, pytest.raises(ValueError, match=message):
        pmq.quantile_potential("fit", **arguments)
    assert len(model.free_RVs) == 1
