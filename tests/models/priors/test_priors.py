"""Priors on the coefficients have their stated densities, and shrinkage works as published."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_quantile as pmq
from oracles import ald_log_likelihood, grid_moments, rho
from pymc_quantile.models.priors.families import Contrast, Lasso, Normal, Smooth
from pymc_quantile.models.priors.shrinkage import AdaptiveLasso, ClippedAbsolute
from tables import assert_moments, assert_same_fit, draws_of, fitted, table, warns

DATA = table(300)
X = np.column_stack([np.ones(300), DATA["x"]])
y = DATA["y"].to_numpy()
# This is the covariance of Smooth(2, 0.5) between the levels 0.25 and 0.75.
KERNEL = 2 * np.exp(-0.5 * np.array([[0, 1], [1, 0]]))
# Each prior comes with a plain formula for its log density at b, of the shape (levels, terms).
PRIORS = {
    "normal": (Normal(1, {"x": 0.3}), lambda b: stats.norm.logpdf(b[:, 1], 1, 0.3).sum()),
    "smooth": (Smooth(2, 0.5), lambda b: stats.multivariate_normal.logpdf(b.T, cov=KERNEL).sum()),
    "contrast": (
        Contrast({(0.75, "x"): 1, (0.25, "x"): -1}, 0.5, 0.2),
        lambda b: stats.norm.logpdf(b[1, 1] - b[0, 1], 0.5, 0.2),
    ),
    "lasso": (Lasso(3), lambda b: -3 * np.abs(b[:, 1]).sum()),
}


def sparse(n, terms, rng):
    """A table of normal covariates, of which only the first two have an effect on y."""
    data = pd.DataFrame(rng.normal(size=(n, terms))).add_prefix("x")
    return data.assign(y=1 + 3 * data["x0"] - 2 * data["x1"] + rng.normal(size=n))


@pytest.mark.parametrize("template", [pmq.ALD, pmq.Score])
@pytest.mark.parametrize("name", PRIORS)
def test_the_model_and_the_fast_path_hold_the_stated_density(template, name):
    prior, plain = PRIORS[name]
    built = template("y ~ x", DATA, [0.25, 0.75], prior=prior)
    idata = built.fit(random_seed=1).idata
    model = built.model
    group = "posterior_unadjusted" if template is pmq.ALD else "posterior"
    betas = draws_of(idata, group=group)[::400].reshape(-1, 2, 2)
    whole = model.compile_logp(mode="FAST_COMPILE")
    # A proper prior is the distribution of beta, and any other is a potential.
    alone = model.compile_logp([model.named_vars.get("prior", model["beta"])], mode="FAST_COMPILE")
    fast = draws_of(idata, "lp", "sample_stats")[::400, 0]
    # The tolerance allows for single precision.
    assert np.ptp([whole({"beta": b}) for b in betas] - fast) < 1e-5
    assert np.ptp([alone({"beta": b}) - plain(b) for b in betas]) < 1e-4


@pytest.mark.parametrize("sampler", ["auto", "coordinate", "gibbs"])
def test_a_sampled_sigma_under_a_lasso_matches_quadrature(sampler):
    template = pmq.ALD("y ~ x", DATA, 0.7, sigma="sample", prior=Lasso(10))
    idata = template.fit(sampler=sampler, random_seed=1).idata
    scale = template._setup.equations.solutions.default_sigma
    mean, sd = grid_moments(
        lambda b: -301 * np.log(scale + rho(y - X @ b, 0.7).sum()) - 10 * abs(b[1]), [2, 2], [2, 2]
    )
    assert_moments(draws_of(idata, group="posterior_unadjusted"), mean, sd)
    assert draws_of(idata, "sigma").mean() == pytest.approx(rho(y - X @ mean, 0.7).mean(), rel=0.02)


@pytest.mark.parametrize("prior", [AdaptiveLasso, ClippedAbsolute])
def test_shrinkage_has_the_published_posterior_and_standard_error(prior, rng):
    data = sparse(300, 3, rng)
    X = data[["x2", "x2"]].to_numpy() ** [0, 1]
    y = data["y"].to_numpy()
    lam = 0.2
    b = abs(pmq.rq(X, y, 0.5)[1])

    def log_density(beta):
        size = abs(beta[1])
        cost = (
            np.sqrt(300) * lam * size / b if prior is AdaptiveLasso else 300 * lam * min(size, lam)
        )
        return ald_log_likelihood(beta, X, y, 0.5, 1) - cost

    fit = fitted(pmq.ALD, "y ~ x2", data, prior=prior(lam, standardize=False))
    unadjusted = draws_of(fit.idata, group="posterior_unadjusted")
    assert_moments(
        unadjusted, *grid_moments(log_density, [1, 0], [1.5, 0.3], points=201), rtol=0.15
    )
    S = np.cov(unadjusted.T)
    eta = min(np.sqrt(300) * lam, max(1, lam / b))
    assert fit.summary()["se"].iloc[1] >= 0.999 * eta * np.sqrt(0.25 * (S @ X.T @ X @ S)[1, 1])


@pytest.mark.parametrize("prior", [AdaptiveLasso, ClippedAbsolute])
def test_a_small_effect_is_named(prior, rng):
    data = sparse(2000, 3, rng)
    data["small"] = rng.normal(size=2000)
    plain = fitted(pmq.ALD, "y ~ .", data).summary().loc[0.5]
    # The response is moved so that x2 has an estimate of 0, and `small` one of 2 standard errors.
    wanted = plain["se"] * [0, 0, 0, 0, 2]
    for term in ("x2", "small"):
        data["y"] += (wanted[term] - plain.loc[term, "estimate"]) * data[term]
    with warns("small-effect") as caught:
        fit = fitted(pmq.ALD, "y ~ .", data, prior=prior())
    assert caught[0].terms == ("small",)
    assert np.isfinite(fit.summary()["upper"]).all()


@pytest.mark.filterwarnings("ignore:Without shrinkage")
@pytest.mark.parametrize("prior", [AdaptiveLasso, ClippedAbsolute])
def test_default_shrinkage_narrows_the_zeros_in_any_units(prior, rng):
    data = sparse(500, 8, rng)
    flat, shrunk = (fitted(pmq.ALD, "y ~ .", data, prior=p).summary() for p in (None, prior()))
    assert shrunk["se"][3:].mean() < 0.7 * flat["se"][3:].mean()
    assert (abs(shrunk["estimate"][:3] - [1, 3, -2]) < 3.5 * shrunk["se"][:3]).all()

    units = 10.0 ** np.arange(-4, 5)
    rescaled = fitted(pmq.ALD, "y ~ .", data * units, prior=prior()).summary()
    assert_same_fit(shrunk, rescaled, units[-1] / np.append(1, units[:-1]))


def test_screening_says_what_it_dropped(rng):
    data = sparse(80, 120, rng)
    with pytest.warns(pmq.QuantileWarning) as caught:
        fit = fitted(pmq.ALD, "y ~ .", data, prior=AdaptiveLasso())
    assert "screening kept" in str(caught[0].message)
    np.testing.assert_allclose(fit.summary()["estimate"][0.5][["x0", "x1"]], [3, -2], atol=0.6)
    pd.testing.assert_frame_equal(fit.predict(data), fit.predict())


@pytest.mark.parametrize("template", [pmq.ALD, pmq.Score])
def test_fit_respects_what_was_added_to_the_model(template):
    built = template("y ~ x", DATA, 0.7)
    with built.model as model:
        pm.Normal("earlier_study", model["beta"][0, 1], 0.2, observed=2.0)
        pm.Deterministic("ratio", model["beta"][0, 1] / model["beta"][0, 0])
    fit = built.fit(random_seed=1)
    expected = fitted(template, "y ~ x", DATA, 0.7, prior=Normal(2, {"x": 0.2}))
    assert_same_fit(expected.summary(), fit.summary())
    beta = draws_of(fit.idata)
    np.testing.assert_allclose(draws_of(fit.idata, "ratio")[:, 0], beta[:, 1] / beta[:, 0])


@pytest.mark.parametrize(
    "build",
    [
        lambda: Normal(0, -1),
        lambda: Smooth(0, 1),
        lambda: AdaptiveLasso(-1),
        lambda: pmq.ALD("y ~ x", DATA, prior=Normal(0, [1, 2, 3])),
        lambda: pmq.ALD("y ~ x", DATA, prior=Contrast({(0.9, "x"): 1}, 0, 1)),
        lambda: pmq.ALD("y ~ x", DATA, prior=AdaptiveLasso(), sigma="sample"),
        lambda: pmq.Score("y ~ x", DATA, prior=ClippedAbsolute()),
    ],
)
def test_bad_priors_are_refused(build):
    with pytest.raises(ValueError, match="positive|shape|no level|cannot"):
        build()


@pytest.mark.parametrize("seed", range(3))
def test_screening_keeps_a_term_that_others_mask(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(150, 500)) + rng.normal(size=(150, 1))
    data = pd.DataFrame(X).add_prefix("x").assign(y=X[:, :4] @ [2, 2, 2, -3] + rng.normal(size=150))
    with pytest.warns(pmq.QuantileWarning):
        fit = fitted(pmq.ALD, "y ~ .", data, prior=pmq.priors.AdaptiveLasso())
    assert "screening kept 30" in repr(fit)
    assert fit.summary().loc[(0.5, "x3"), "estimate"] == pytest.approx(-3, abs=0.4)
    with pytest.raises(ValueError, match=r"AdaptiveLasso\(\) or ClippedAbsolute"):
        pmq.ALD("y ~ .", data, prior=pmq.priors.Lasso(1))
