"""Standard errors stay valid when a straight line is fitted to a quantile that is curved."""

import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pmq
from pymc_quantile.engine.equations.equations import from_arrays
from pymc_quantile.engine.equations.lack_of_fit import robust_covariance
from tables import arrays, assert_same_fit, fitted


def parabola(rng, n):
    """A table of y = x + x**2 / 2 + e, where x and e are standard normal."""
    x, e = rng.normal(size=(2, n))
    return pd.DataFrame({"y": x + x**2 / 2 + e, "x": x})


def slope(data, tau):
    """The slope of the classical linear fit at the level tau."""
    return pmq.rq(np.column_stack([np.ones(len(data)), data["x"]]), data["y"], tau)[1]


@pytest.mark.parametrize("template", [pmq.ALD, pmq.Score])
@pytest.mark.parametrize("tau", [0.1, 0.9])
def test_standard_errors_match_the_spread_over_samples(template, tau, rng):
    """The scores' covariance under a correct model would give only 0.63 of the spread."""
    samples = [parabola(rng, 3000) for _ in range(200)]
    samples = [data if tau > 0.5 else -data for data in samples]
    standard_errors = [
        fitted(template, "y ~ x", data, tau).summary()["se"].iloc[1] for data in samples[:20]
    ]
    assert np.mean(standard_errors) == pytest.approx(
        np.std([slope(d, tau) for d in samples]), rel=0.2
    )


def test_a_linear_quantile_keeps_the_known_covariance():
    equations = from_arrays(*arrays(2000), [0.1, 0.75])
    expected = np.kron([[0.09, 0.025], [0.025, 0.1875]], np.eye(3))
    np.testing.assert_allclose(
        robust_covariance(equations, equations.solutions.classical), expected, atol=1e-12
    )


def test_a_reduced_table_is_stretched_to_the_rows_own_scores(rng):
    data = parabola(rng, 150_000)
    by_row = fitted(pmq.ALD, "y ~ x", data, 0.9, cluster=np.arange(len(data)))
    assert_same_fit(fitted(pmq.ALD, "y ~ x", data, 0.9).summary(), by_row.summary())


def test_frequencies_count_as_repeats(rng):
    data = parabola(rng, 1000).assign(f=rng.integers(1, 4, 1000))
    repeated = fitted(pmq.ALD, "y ~ x", data.loc[data.index.repeat(data["f"])], 0.9)
    counted = fitted(pmq.ALD, "y ~ x", data, 0.9, frequency="f")
    assert_same_fit(repeated.summary(), counted.summary())


def test_a_censored_score_is_as_wide_as_one_without_a_limit(rng):
    """The limit censors almost no row, so both must allow for the curve alike."""
    data = parabola(rng, 3000).clip(-5)
    plain, censored = (
        fitted(pmq.Score, "y ~ x", data, 0.9, **options).summary()["se"]
        for options in ({}, {"lower": -5})
    )
    np.testing.assert_allclose(censored, plain, rtol=0.15)
