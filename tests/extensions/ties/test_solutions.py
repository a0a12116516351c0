"""Resampled quantile regression solutions, which give the intervals for a tied response.

They are checked against a general linear program and the distribution of an order statistic.
"""

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.stats import binom

from oracles import rho
from pymc_quantile.engine.equations.equations import from_arrays
from pymc_quantile.extensions.ties.level import levels_of
from pymc_quantile.extensions.ties.solutions import classical_estimate, resample


def resampled(rows, count=2000):
    """Draw `count` resampled solutions with a fixed seed, in the shape (draws, levels, terms)."""
    return resample(rows, count, np.random.default_rng(0), lambda done: None)


@pytest.mark.parametrize("seed", range(12))
def test_each_solution_is_the_optimum_of_its_program(seed):
    """The sizes vary because the largest tables are solved in stages, on subsets of their rows."""
    rng = np.random.default_rng(seed)
    count = [60, 600, 6000][seed % 3]
    X = np.column_stack([np.ones(count), rng.normal(size=count), rng.random((count, 2)) < 0.4])
    y = rng.poisson(np.exp(1 + rng.choice([0, 0.1, 0.5]) * X[:, 1:].sum(axis=1)))
    weights = rng.uniform(0.2, 2, count) ** (seed % 2)
    tau = rng.choice([0.25, 0.5, 0.8])
    level = levels_of(from_arrays(X, y, tau, weights=weights))(0)
    tilts = rng.normal(0, 0.2, (50, 4))
    bounds = np.outer(level.weights, [tau - 1, tau])
    for tilt, step in list(zip(tilts, level.steps(tilts), strict=True))[::24]:
        dual = linprog(-level.exact, A_eq=level.Z, b_eq=-tilt, bounds=bounds)
        loss = level.weights @ rho(level.exact - step @ level.Z, tau) - tilt @ step
        assert loss == pytest.approx(-dual.fun, abs=1e-6)


def test_with_only_an_intercept_the_draws_are_order_statistics(rng):
    y = rng.poisson(6, 400)
    tau = 0.6
    draws = resampled(from_arrays(np.ones((400, 1)), y, tau)).ravel()
    assert set(draws) <= set(y)
    for value in np.unique(draws):
        exact = binom.cdf(np.sum(y <= value) - 0.5, 400, tau)
        assert np.mean(draws <= value) == pytest.approx(exact, abs=0.04)


def test_without_ties_the_draws_have_the_asymptotic_covariance(rng):
    X = np.column_stack([np.ones(20_000), rng.normal(size=20_000)])
    tau = np.array([0.3, 0.6])
    draws = resampled(from_arrays(X, rng.uniform(size=20_000), tau))[:, :, 1]
    expected = (np.minimum.outer(tau, tau) - np.outer(tau, tau)) / 20_000
    np.testing.assert_allclose(np.cov(draws.T), expected, rtol=0.35)


@pytest.mark.parametrize(("unit", "origin"), [(1e8, 0), (1e-8, 0), (1, 1e9)])
def test_units_do_not_matter(unit, origin, rng):
    x = rng.normal(size=500).round(2)
    y = rng.poisson(3, 500)
    plain, changed = (
        from_arrays(np.column_stack([np.ones(500), x + shift]), y * factor, 0.42)
        for factor, shift in ((1, 0), (unit, origin))
    )
    assert classical_estimate(changed)[0, 1] == 0
    slopes = resampled(plain)[:, 0, 1], resampled(changed)[:, 0, 1] / unit
    assert 0.2 < np.mean(slopes[0] == 0) < 1
    assert np.mean(np.isclose(*slopes, atol=1e-5) & ((slopes[0] == 0) == (slopes[1] == 0))) > 0.99


def test_a_tiny_category_is_not_bounded_by_its_largest_row(rng):
    is_rare = np.arange(600) < 8
    y = rng.poisson(4, 600)
    draws = resampled(from_arrays(np.column_stack([~is_rare, is_rare]), y, 0.9))[:, 0, 1]
    assert y[is_rare].max() < np.quantile(draws, 0.95) < 2 * y.max()
