"""The samplers that start from a normal approximation: "hmc" with its walkers, and "laplace".

They are checked against quadrature on a grid, and against other samplers.
"""

import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pmq
from pymc_quantile.engine.compiled import evaluate
from pymc_quantile.engine.gaussian import by_blocks, times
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
    assert template.fit(random_seed=1)._report.sampler == "hmc"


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
    exact, quick = (template.fit(sampler=s, random_seed=1) for s in ("auto", "laplace"))
    first = exact.summary()
    second = quick.summary()
    assert ((first["estimate"] - second["estimate"]).abs() < 0.15 * first["se"]).all()
    np.testing.assert_allclose(second["se"], first["se"], rtol=0.1)
    assert "laplace, a normal approximation" in str(quick)


def test_laplace_has_no_monte_carlo_error():
    template = pmq.ALD("y ~ x + z", DATA, [0.3, 0.6])
    first, second = (template.fit(sampler="laplace", random_seed=seed) for seed in (1, 2))
    pd.testing.assert_frame_equal(first.cov(), second.cov(), rtol=1e-8)


def test_laplace_warns_of_few_rows_and_cross_validation_needs_fewer():
    template = pmq.ALD("y ~ x + z", DATA[:250], 0.9)
    with pytest.warns(pmq.QuantileWarning, match="normal approximation is rough at level 0.9"):
        template.fit(sampler="laplace")
    with pytest.warns(pmq.QuantileWarning, match="normal approximation is rough"):
        template.bootstrap(3, sampler="laplace")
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
