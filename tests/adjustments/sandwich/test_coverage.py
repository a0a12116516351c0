"""Short simulations of the coverage of intervals. `benchmarks/calibration.py` has the long ones."""

import numpy as np
import pandas as pd

import pymc_quantile as pmq


def test_adjusted_intervals_cover_where_unadjusted_ones_do_not(rng):
    """This is case 2 of Yang, Wang and He. The bounds are 3 Monte Carlo errors from 90% and 77%."""
    errors = []
    for _ in range(300):
        x1, x2, e = rng.normal(size=(3, 200))
        data = pd.DataFrame({"y": 4 * x1 + 4 * x2 + (1 + 0.6 * x1**2) * e, "x1": x1, "x2": x2})
        slope = pmq.ALD("y ~ x1 + x2", data).fit(250, random_seed=rng).summary().iloc[1]
        errors.append(abs(slope["estimate"] - 4) / slope[["se", "posterior_sd"]])
    adjusted, unadjusted = np.mean(np.array(errors) < 1.645, axis=0)
    assert 0.848 < adjusted < 0.952
    assert unadjusted < 0.843


def test_the_short_tail_of_a_skewed_response_is_not_blurred(rng):
    """Using the median's sigma would give standardised errors of mean -0.44 and SD 0.74."""
    truth = np.exp(-1.645)
    errors = []
    for _ in range(200):
        data = {"y": rng.lognormal(size=200), "x": rng.uniform(0, 2, 200)}
        intercept = pmq.ALD("y ~ x", data, 0.05).fit(250, random_seed=rng).summary().iloc[0]
        errors.append((intercept["estimate"] - truth) / intercept["se"])
    assert abs(np.mean(errors)) < 0.25
    assert 0.85 < np.std(errors) < 1.15
