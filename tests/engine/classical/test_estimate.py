"""`pmq.rq`, the classical estimate of quantile regression, minimises the check loss."""

import numpy as np
import pytest

import pymc_quantile as pmq
from oracles import least_loss, rho
from tables import arrays


def awkward_problem(kind, rng, n=150):
    """X and a heavy-tailed y. The kind "dummies" has rare categories, and "ties" also rounds y."""
    X = np.column_stack([np.ones(n), rng.normal(size=(n, 3))])
    y = X.sum(axis=1) + rng.standard_t(2, n)
    if kind in ("dummies", "ties"):
        X[:, 1:] = rng.random((n, 3)) < [0.5, 0.2, 0.03]
        X[:2, 3] = 1
    return X, y.round() if kind == "ties" else y


@pytest.mark.parametrize("kind", ["plain", "dummies", "ties"])
@pytest.mark.parametrize("tau", [0.02, 0.5, 0.9])
def test_the_estimate_attains_the_minimum_of_the_linear_program(kind, tau, rng):
    for weighted in (False, True) * 3:
        X, y = awkward_problem(kind, rng)
        weights = rng.exponential(size=len(y)) ** weighted
        beta = pmq.rq(X, y, tau, weights)
        assert rho(y - X @ beta, tau) @ weights == pytest.approx(least_loss(X, y, tau, weights))


@pytest.mark.parametrize("kind", ["plain", "dummies"])
def test_large_problems_meet_the_optimality_condition(kind, rng):
    X, y = awkward_problem(kind, rng, n=60_000)
    residual = y - X @ pmq.rq(X, y, 0.8)
    on_fit = np.abs(residual) < 1e-9
    dual = np.linalg.solve(X[on_fit].T, -X[~on_fit].T @ (0.8 - (residual[~on_fit] < 0)))
    assert ((dual > -0.2 - 1e-6) & (dual < 0.8 + 1e-6)).all()


def test_engel_matches_quantreg():
    data = pmq.datasets.engel()
    X = np.column_stack([np.ones(len(data)), data["income"]])
    expected = [[110.1416, 0.4017658], [81.4822, 0.5601806], [67.3509, 0.6862995]]
    np.testing.assert_allclose(pmq.rq(X, data["foodexp"], [0.1, 0.5, 0.9]), expected, rtol=1e-5)


def test_the_estimate_is_equivariant_to_units_sign_and_shifts():
    X, y = arrays()
    units = np.array([1, 1e9, 1e-7])
    beta = pmq.rq(X, y, 0.3)
    np.testing.assert_allclose(pmq.rq(X * units, 1e8 * y, 0.3) * units / 1e8, beta)
    np.testing.assert_allclose(pmq.rq(X, -y, 0.7), -beta)
    np.testing.assert_allclose(pmq.rq(X, y + X @ [1, 2, 3], 0.3) - [1, 2, 3], beta)


def test_rows_of_zero_weight_do_not_count():
    X, y = arrays()
    has_weight = np.arange(len(y)) < 301
    np.testing.assert_allclose(
        pmq.rq(X, y, 0.4, has_weight), pmq.rq(X[has_weight], y[has_weight], 0.4)
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X, y: (X[:, [0, 1, 1]], y, 0.5), "collinear"),
        (lambda X, y: (X, y[1:], 0.5), "one value for each"),
        (lambda X, y: (X, y * np.nan, 0.5), "NaN"),
        (lambda X, y: (X, y, 50), "between 0 and 1"),
        (lambda X, y: (X[:, 0], y, 0.5), "matrix"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        pmq.rq(*change(*arrays()))


def test_many_levels_that_start_from_one_another_get_their_own_fits():
    rng = np.random.default_rng(0)
    levels = np.arange(1, 50) / 50
    X = np.column_stack([np.ones(6000), rng.exponential(size=6000)])
    y = X[:, 1] * rng.standard_t(3, 6000)
    alone = [pmq.rq(X, y, level) for level in levels[::6]]
    np.testing.assert_allclose(pmq.rq(X, y, levels)[::6], alone, atol=1e-10)
