"""Every route through `adjust` gives the same corrections, and keeps the model's constraints."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_quantile as pmq
from pymc_quantile.engine.stack import container, groups_of
from tables import draws_of, warns

ROUTES = "record", "record and model", "any tensor", "PyMC's likelihood", "description"


def by_route(route, X, y, tau, sigma):
    """The adjusted draws of beta, when one set of raw draws is adjusted by this route."""
    with pm.Model() as model:
        pmq.ald_potential(
            "fit", pm.Normal("beta", 0, 100, shape=X.shape[1]), X, y, tau, sigma=sigma
        )
    idata = pm.sample(
        1000, chains=2, cores=1, model=model, step=pmq.AdaIS(model=model), random_seed=1
    )
    if route.startswith("record"):
        return draws_of(pmq.adjust(idata, model if "model" in route else None))

    bare = container({name: groups_of(idata)[name] for name in ("posterior", "sample_stats")})
    if route == "description":
        return draws_of(pmq.adjust(bare, X=X, y=y, quantiles=tau, sigma=sigma))
    with pm.Model() as other:
        mu = X @ pm.Normal("beta", 0, 100, shape=X.shape[1])
        if route == "any tensor":
            pmq.quantile_potential("fit", mu, y, tau, sigma=sigma)
        else:
            pm.AsymmetricLaplace("y", mu=mu, b=np.sqrt(tau * (1 - tau)) / sigma, q=tau, observed=y)
    return draws_of(pmq.adjust(bare, other))


def parabola(seed):
    x, noise = np.random.default_rng(seed).normal(size=(2, 2000))
    return np.column_stack([np.ones(2000), x]), x**2 + noise


@pytest.fixture(scope="module")
def spread_of_the_slope():
    """The SD over tables of the classical slope, when a line is fitted through a parabola."""
    return np.std([np.ravel(pmq.rq(*parabola(seed), 0.9))[1] for seed in range(1, 300)])


@pytest.mark.parametrize("route", ROUTES)
def test_a_line_through_a_parabola_gets_its_true_error(route, spread_of_the_slope):
    """The plain sandwich gives little over half of it."""
    error = by_route(route, *parabola(0), 0.9, sigma=0.5)[:, 1].std()
    assert error == pytest.approx(spread_of_the_slope, rel=0.2)


@pytest.mark.parametrize("route", ROUTES)
def test_a_tied_response_is_resampled_as_in_a_template(route):
    """Both groups have a median of one, and only the second's is in doubt."""
    rng = np.random.default_rng(0)
    group = np.arange(600) % 2
    y = rng.poisson(np.where(group, 1.62, 1.2)).astype(float)
    with warns("tied-response"):
        draws = by_route(route, np.column_stack([np.ones(600), group]), y, 0.5, sigma=0.5)
    with warns("tied-response"):
        fit = pmq.ALD("y ~ group", {"y": y, "group": group}).fit(random_seed=1)
    assert set(np.unique(draws[:, 1])) == {0, 1}
    assert draws[:, 1].mean() == pytest.approx(draws_of(fit.idata)[:, 1].mean(), abs=0.05)


@pytest.mark.parametrize("route", ["record", "parts", "model", "enclosing model"])
def test_a_bounded_prior_bounds_the_adjusted_draws(route):
    """A small sigma makes the raw draws narrow, so their stretch would take many below zero."""
    x, noise = np.random.default_rng(0).normal(size=(2, 500))
    X = np.column_stack([np.ones(500), x])
    y = 1 + 0.08 * x + noise
    with pm.Model() as model:
        if route == "parts":
            beta = pt.stack([pm.Normal("height", 0, 10), pm.HalfNormal("slope", 10)])
            beta = pm.Deterministic("beta", beta)
        else:
            beta = pm.HalfNormal("beta", 10, shape=2)
        pmq.ald_potential("fit", beta, X, y, 0.5, sigma=0.15)
        idata = pmq.sample_ada_is(1000, random_seed=1)
        if route == "enclosing model":
            valid = pmq.adjust(idata)
    if route != "enclosing model":
        valid = pmq.adjust(idata, model if route == "model" else None)
    slope = draws_of(valid)[:, 1]
    free = pmq.ALD("y ~ x", {"x": x, "y": y}, sigma=0.15).fit(random_seed=1)
    free_slope = draws_of(free.idata)[:, 1]
    assert np.mean(free_slope < 0) > 0.02
    assert slope.min() > 0
    assert np.quantile(slope, 0.95) == pytest.approx(np.quantile(free_slope, 0.95), abs=0.025)


def test_levels_that_share_a_slope_need_no_model():
    x, noise = np.random.default_rng(0).normal(size=(2, 1000))
    with pm.Model():
        heights = pm.Normal("heights", 0, 10, shape=2)
        beta = pt.stack([heights, pm.Normal("slope", 0, 10).repeat(2)], axis=1)
        pmq.ald_potential("fit", beta, np.column_stack([np.ones(1000), x]), x + noise, [0.25, 0.75])
        idata = pmq.sample_ada_is(1000, random_seed=1)
    # The two levels' scores sum to a variance of 1/2, and each has a normal density of 0.318.
    expected = np.sqrt(0.5 / 1000) / (2 * 0.318)
    assert draws_of(pmq.adjust(idata), "slope").std() == pytest.approx(expected, rel=0.2)


def test_tables_with_levels_of_their_own_are_adjusted_as_if_alone():
    rng = np.random.default_rng(0)
    first = rng.normal(size=600)
    second = 1000 * rng.normal(size=900)
    with pm.Model() as model:
        pmq.quantile_potential("one", pm.Normal("a", 0, 10), first, 0.5, sigma=0.2)
        pmq.quantile_potential("two", pm.Normal("b", 0, 1e4), second, 0.8, sigma=200)
    together = pmq.adjust(pmq.sample_ada_is(1000, model, random_seed=1), model)
    for name, y, tau, sigma in ("a", first, 0.5, 0.2), ("b", second, 0.8, 200):
        alone = pmq.ALD("y ~ 1", {"y": y}, tau, sigma=sigma).fit(random_seed=1).summary()
        assert draws_of(together, name).std() == pytest.approx(alone["se"].item(), rel=0.1)


@pytest.mark.parametrize("template", [pmq.ALD, pmq.JointALD, pmq.Score])
@pytest.mark.parametrize(("low", "high"), [(0.63, np.inf), (-np.inf, 0.58)])
def test_a_constraint_added_to_a_template_holds(template, low, high):
    """The classical slope is 0.64, so the second constraint excludes the usual start."""
    built = template("foodexp ~ income", pmq.datasets.engel(), 0.75)
    with built.model as model:
        slope = model["beta"][0, 1]
        pm.Potential("constraint", pt.switch((slope > low) & (slope < high), 0, -np.inf))
    slope = draws_of(built.fit(random_seed=1).idata)[:, 1]
    assert low < slope.min() < slope.max() < high
