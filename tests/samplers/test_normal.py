"""Expectation propagation, which "laplace" draws from and the walkers of "hmc" start from.

They are checked against quadrature on a grid, and against other samplers.
"""

import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pmq
from pymc_quantile.engine.compiled import evaluate
from pymc_quantile.engine.gaussian import by_blocks, times
from pymc_quantile.samplers.propagation import propagate
from tables import assert_moments, draws_of, table

DATA = table(2500)
CURVED = DATA.assign(y=DATA["y"] + 2 * np.sin(4 * DATA["x"]))


def raw_draws(template, sampler, draws=1000):
    """The unadjusted draws of a fit, after checking that the named sampler made them."""
    fit = template.fit(draws, sampler=sampler, random_seed=1)
    assert fit._report.sampler == sampler
    return draws_of(fit.idata, group="posterior_unadjusted")


@pytest.mark.parametrize(
    "options", [{}, {"sigma": "sample"}, {"lower": -1}, {"prior": pmq.priors.Smooth(0.3, 0.5)}]
)
def test_many_points_at_once_get_the_kernels_own_values(options, rng):
    data = DATA.assign(y=1e20 * DATA["y"].clip(lower=-1))
    options = {"lower": -1e20} if "lower" in options else options
    factor = pmq.ALD("y ~ x + z", data, [0.3, 0.6], **options)._setup.posterior.factor(0)
    u = rng.normal(size=(300, len(factor.start.mean))) * np.geomspace(0.01, 300, 300)[:, None]
    points = factor.start.colour(u)
    values = factor.density.at_each(points)
    np.testing.assert_allclose(values, evaluate(factor.density, points), rtol=1e-5, atol=1e-5)


@pytest.mark.filterwarnings("ignore:Too few rows")
def test_walkers_find_a_skewed_posterior_as_a_grid_does():
    data = table(40)
    template = pmq.ALD("y ~ x", data, 0.9, sigma=0.5, prior=pmq.priors.Normal(0, 3))
    a, b = np.meshgrid(*[np.linspace(-8, 12, 400)] * 2)
    residual = data["y"].to_numpy() - a[..., None] - b[..., None] * data["x"].to_numpy()
    log = -(residual * (0.9 - (residual < 0))).sum(axis=2) / 0.5 - (a**2 + b**2) / 18
    points = np.column_stack([a.ravel(), b.ravel()])
    weights = np.exp(log - log.max()).ravel()
    mean = np.average(points, 0, weights)
    sd = np.sqrt(np.average((points - mean) ** 2, 0, weights))
    assert_moments(raw_draws(template, "hmc", 5000), mean, sd, within=0.04, rtol=0.03)


def test_walkers_agree_with_the_coordinate_sampler_on_smooths():
    template = pmq.ALD("y ~ s(x) + s(z)", CURVED, 0.8)
    slow = raw_draws(template, "coordinate")
    assert_moments(raw_draws(template, "hmc"), slow.mean(axis=0), slow.std(axis=0), 0.12, 0.1)


@pytest.mark.parametrize(("draws", "chains"), [(400, 1), (37, 7), (10, 70)])
@pytest.mark.filterwarnings("ignore:Sampling by")
def test_walkers_fill_any_shape(draws, chains):
    fit = pmq.ALD("y ~ s(x)", CURVED).fit(draws, chains, "hmc", random_seed=1)
    assert fit.idata["posterior"]["beta"].shape[:2] == (chains, draws)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + z + g", {}),
        ("y ~ s(x) + z", {}),
        ("y ~ x + z", {"prior": pmq.priors.Normal(0, 0.1)}),
        ("y ~ x + z", {"prior": pmq.priors.Smooth(0.05, 0.5)}),
        ("y ~ x + z", {"sigma": "sample", "cluster": np.arange(2500) // 10}),
    ],
)
def test_laplace_is_near_the_exact_posterior(formula, options):
    template = pmq.ALD(formula, CURVED if "s(" in formula else DATA, [0.3, 0.6], **options)
    exact, quick = (template.fit(sampler=s, random_seed=1) for s in ("coordinate", "laplace"))
    first = exact.summary()
    second = quick.summary()
    assert ((first["estimate"] - second["estimate"]).abs() < 0.15 * first["se"]).all()
    np.testing.assert_allclose(second["se"], first["se"], rtol=0.1)
    assert "expectation propagation, a normal approximation" in str(quick)


def test_laplace_has_no_monte_carlo_error():
    template = pmq.ALD("y ~ x + z", DATA, [0.3, 0.6])
    first, second = (template.fit(sampler="laplace", random_seed=seed) for seed in (1, 2))
    pd.testing.assert_frame_equal(first.cov(), second.cov(), rtol=1e-8)


def grid_moments(y, x, tau, sigma):
    """The mean and covariance of a line's flat-prior posterior, by quadrature."""
    a, b = np.meshgrid(*[np.linspace(-10, 14, 500)] * 2)
    residual = y - a[..., None] - b[..., None] * x
    log = -(residual * (tau - (residual < 0))).sum(axis=2) / sigma
    points = np.column_stack([a.ravel(), b.ravel()])
    weights = np.exp(log - log.max()).ravel()
    return np.average(points, 0, weights), np.cov(points.T, aweights=weights, bias=True)


def test_propagation_finds_the_moments_of_skewed_posteriors_as_a_grid_does():
    """Without the correction for skew, the SDs would be too small."""
    ratios = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x = rng.uniform(-1, 1, 60)
        y = x + rng.normal(size=60)
        posterior = pmq.ALD("y ~ x", {"x": x, "y": y}, 0.9, sigma=0.5)._setup.posterior
        normal = propagate(posterior.factor(0)).normal
        to_beta = posterior.likelihood.to_coefficients
        mean, covariance = grid_moments(y, x, 0.9, 0.5)
        sd = np.sqrt(np.diag(covariance))
        assert (np.abs(to_beta @ normal.mean - mean) < 0.05 * sd).all()
        ratios.append(np.linalg.norm(to_beta @ normal.scale, axis=1) / sd)
    np.testing.assert_allclose(ratios, 1, atol=0.06)
    assert np.mean(ratios) == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize("tau", [0.1, 0.5])
def test_propagation_finds_the_moments_of_rare_categories_as_a_grid_does(tau, rng):
    """With no common term, each category has a posterior of its own in one dimension."""
    category = np.repeat(np.arange(12), [1, 2, 2, 2, 3, 3, 4, 4, 6, 10, 20, 50])
    y = 3 * rng.normal(size=len(category))
    template = pmq.ALD("y ~ 0 + C(c)", {"c": category, "y": y}, tau, sigma=0.5)
    posterior = template._setup.posterior
    normal = propagate(posterior.factor(0)).normal
    to_beta = posterior.likelihood.to_coefficients

    grid = np.linspace(-80, 40, 20_000)
    residual = y - grid[:, None]
    losses = (residual * (tau - (residual < 0))) @ np.eye(12)[category]
    masses = np.exp((losses.min(axis=0) - losses) / 0.5)
    masses /= masses.sum(axis=0)
    mean = grid @ masses
    sd = np.sqrt(grid**2 @ masses - mean**2)
    assert (np.abs(to_beta @ normal.mean - mean) < 0.02 * sd).all()
    np.testing.assert_allclose(np.linalg.norm(to_beta @ normal.scale, axis=1), sd, rtol=0.02)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_propagation_does_not_feel_the_units(unit):
    plain, scaled = (
        pmq.ALD("y ~ s(x) + z", data).fit(random_seed=1).summary()[["estimate", "se"]]
        for data in (CURVED, CURVED.assign(y=unit * CURVED["y"]))
    )
    np.testing.assert_allclose(scaled / unit, plain, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::pymc_quantile.QuantileWarning")
def test_a_wide_fit_is_approximated_only_at_the_levels_where_that_is_accurate():
    """Less than one row lies beyond the upper level for each term."""
    data = table(400).assign(c=np.arange(400) % 20, d=np.arange(400) // 20)
    template = pmq.ALD("y ~ x + C(c) + C(d)", data, [0.5, 0.98])
    default = template.fit(random_seed=1)
    assert default._report.sampler == "expectation propagation and coordinate"
    exact = template.fit(4000, sampler="coordinate", random_seed=2).summary()
    assert ((default.summary()["estimate"] - exact["estimate"]).abs() < 0.1 * exact["se"]).all()
    np.testing.assert_allclose(default.summary()["se"], exact["se"], rtol=0.12)


def test_a_narrow_fit_is_exact_unless_the_approximation_is_asked_for():
    template = pmq.ALD("y ~ x + z", DATA)
    assert template.fit(random_seed=1)._report.sampler == "ada_is"
    quick, exact = (template.cross_validate(random_seed=1, sampler=s) for s in ("laplace", "auto"))
    assert quick["pinball"].item() == pytest.approx(exact["pinball"].item(), rel=0.01)


def test_a_refit_refuses_a_sampler_that_does_not_suit():
    line = pmq.ALD("y ~ x", DATA)
    score = pmq.Score("y ~ x", DATA)
    with pytest.raises(ValueError, match="'laplace' does not suit"):
        pmq.compare({"ALD": line, "Score": score}, sampler="laplace")
    with pytest.raises(ValueError, match="'laplace' does not suit"):
        pmq.ALD("y ~ x", DATA.assign(y=DATA["y"].clip(0)), lower=0).bootstrap(sampler="laplace")
    with pytest.raises(ValueError, match="'laplace' does not suit"):
        pmq.ALD("y ~ x", DATA, prior=pmq.priors.Lasso(5)).fit(sampler="laplace")
    with pytest.raises(ValueError, match="too slow for many refits"):
        line.cross_validate(sampler="nuts")


def test_products_by_blocks_are_the_plain_ones(rng):
    blocks = np.kron(np.eye(3), np.ones((90, 100))) * rng.normal(size=(270, 300))
    blocks[[0, 100, 269]] = 0
    dense = rng.normal(size=(300, 300))
    for left, right in ((blocks, dense), (dense, blocks.T), (blocks, blocks.T), (0 * dense, dense)):
        np.testing.assert_allclose(times(left, right), left @ right, atol=1e-10)
    square = blocks.T @ blocks + np.eye(300)
    np.testing.assert_allclose(by_blocks(np.linalg.inv, square), np.linalg.inv(square), atol=1e-10)
