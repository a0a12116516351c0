"""What `ALD` and `Score` do where the rows contradict an option."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pmq
from tables import assert_same_fit, fitted, table, warns

DATA = table()


@pytest.mark.parametrize("sigma", [1e-4, 1e3])
def test_a_sigma_that_is_far_from_the_noise_is_refused(sigma):
    with pytest.raises(ValueError, match="Leave sigma= out"):
        pmq.ALD("y ~ x", DATA, sigma=sigma)


def test_a_sampled_sigma_that_a_wild_response_inflates_is_refused():
    wild = DATA.assign(y=DATA["y"].where(DATA.index > 0, 1e9))
    with pytest.raises(ValueError, match="Leave sigma= out"):
        pmq.ALD("y ~ x", wild, sigma="sample")


def test_an_order_that_would_bias_the_estimates_gives_way(rng):
    """The spread shrinks to nothing along a skewed covariate, so straight quantiles must cross."""
    x = rng.exponential(size=4000)
    data = pd.DataFrame({"x": x, "y": np.exp(-x) * rng.normal(size=4000)})
    with warns("unordered-levels"):
        default = fitted(pmq.Score, "y ~ x", data, [0.1, 0.9]).summary()
    free = fitted(pmq.Score, "y ~ x", data, [0.1, 0.9], noncrossing=False).summary()
    assert_same_fit(free, default)

    with pytest.warns(pmq.QuantileWarning):
        ordered = fitted(pmq.Score, "y ~ x", data, [0.1, 0.9], noncrossing=True)
    assert "forced-order" in [warning.code for warning in ordered.warnings]
    assert (ordered.summary().xs("x", level="term")["upper"] == np.inf).all()


def test_the_default_order_never_moves_an_estimate_far(rng):
    """The lines cross mildly here, and ordering them would move them 1 to 3 standard errors."""
    for count in (100, 200, 300, 400, 600):
        x = rng.exponential(size=count)
        data = pd.DataFrame({"x": x, "y": np.exp(-x / 2) * rng.normal(size=count)})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pmq.QuantileWarning)
            default, free = (
                fitted(pmq.Score, "y ~ x", data, [0.1, 0.9], noncrossing=order).summary()
                for order in (None, False)
            )
        assert (abs(default["estimate"] - free["estimate"]) < 1.5 * free["se"]).all()
