"""A reduced table has the whole table's posterior.

The reduction sets a ball of coefficients around the fit at each quantile level. It keeps the rows
that the fit can cross within a ball, and aggregates the others. Gamma is the coefficients in an
orthonormal basis of the design.
"""

import tracemalloc

import numpy as np
import pytest

import pymc_quantile as pmq
from pymc_quantile.engine.data.validation import validate
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import score_covariance
from pymc_quantile.engine.loss import check_loss, psi
from pymc_quantile.engine.reduction import location
from pymc_quantile.engine.reduction.overview import overview_of
from pymc_quantile.engine.reduction.reduced import Reduced, Reduction
from pymc_quantile.engine.reduction.source import InMemory
from pymc_quantile.fitting import posterior
from tables import arrays, assert_same_fit, fitted, table

# So many rows fill more than one block.
N = 80_000
OPTIONS = {
    "plain": {},
    "weights": {"weights": 1 + np.arange(N) % 4},
    "frequency": {"frequency": 1 + np.arange(N) % 3},
    "clusters": {"cluster": np.arange(N) % 50, "weights": 1 + np.arange(N) % 4},
    "censored": {"lower": np.where(np.arange(N) % 2, 1.0, -np.inf), "upper": 6.0},
}


def loss_and_score(equations, beta, tau):
    """One vector of the weighted check loss at beta, followed by the score of each term."""
    fitted_values = equations.basis.X @ beta
    weights = equations.weights[0]
    loss = check_loss(equations.y - fitted_values.clip(*equations.limits), tau) @ weights
    size = psi(equations.y - fitted_values, tau) * equations.inside(fitted_values) * weights
    return np.append(loss, size @ equations.basis.X)


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_loss_score_and_covariance_are_exact_throughout_the_balls(options, rng):
    X, y = arrays(N)
    y = y.clip(options.get("lower", -np.inf), options.get("upper", np.inf))
    whole = Equations.of(validate(X, y, **options).normalised(), np.array([0.3, 0.75]))
    reduction = Reduction.of(InMemory(whole), overview_of(InMemory(whole)), ordered=True)
    reduced = reduction.equations()
    assert len(reduced.y) < N / 2

    directions = rng.normal(size=(5, 3))
    for direction in directions / np.linalg.norm(directions, axis=1, keepdims=True):
        gamma = np.array([f.colour(0.999 * r * direction) for f, r in reduction.splitter.balls])
        for beta, tau in zip(gamma @ whole.basis.to_beta.T, whole.tau, strict=True):
            actual, expected = (loss_and_score(rows, beta, tau) for rows in (reduced, whole))
            np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-6)
        actual, expected = (score_covariance(rows, gamma) for rows in (reduced, whole))
        np.testing.assert_allclose(actual, expected, atol=1e-8 * expected.max())


@pytest.mark.parametrize(
    ("template", "options"),
    [
        (pmq.ALD, {"sigma": "sample", "cluster": np.arange(N) % 200}),
        # This prior lies far from the data.
        (pmq.ALD, {"prior": pmq.priors.Normal({"x": 1}, {"x": 0.01})}),
        (pmq.Score, {}),
    ],
)
def test_a_fit_is_the_same_even_from_balls_that_are_too_small(template, options, monkeypatch):
    arguments = template, "y ~ x + z", table(N), [0.5, 0.75]
    whole = fitted(*arguments, **options).summary()
    monkeypatch.setattr(posterior, "worth_reducing", lambda rows: True)
    monkeypatch.setattr(location, "RADIUS_MARGIN", -1.5)
    posterior_of_reduced = template(*arguments[1:], **options)._setup.posterior
    assert isinstance(posterior_of_reduced.likelihood.equations, Reduced)
    assert_same_fit(whole, fitted(*arguments, **options).summary())


@pytest.mark.parametrize("template", [pmq.ALD, pmq.Score])
def test_a_million_rows_take_a_few_times_their_own_memory(template):
    data = table(1_000_000)[["y", "x", "z"]]
    # A first fit does the compiling, whose memory must not be counted.
    fitted(template, "y ~ x + z", data[:150_000])
    tracemalloc.start()
    fit = fitted(template, "y ~ x + z", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * data.memory_usage().sum()
    assert not hasattr(fit.idata, "log_likelihood")
