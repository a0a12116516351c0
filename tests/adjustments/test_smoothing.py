import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pmq


def test_a_small_loud_category_is_covered(rng):
    """The plain sandwich covers 71%. The bound is three Monte Carlo errors under 90%."""
    loud, covered = np.arange(300) < 30, []
    for _ in range(200):
        data = pd.DataFrame({"loud": loud, "y": np.where(loud, 30, 1) * rng.normal(size=300)})
        row = pmq.ALD("y ~ loud", data).fit(250, random_seed=rng).summary(0.9).iloc[1]
        covered.append(row["lower"] < 0 < row["upper"])
    assert np.mean(covered) > 0.836


def test_a_term_that_a_few_noisy_rows_decide_is_named(rng):
    x = np.append(rng.uniform(0, 1, 2000), [30, 40, 50, 60])
    data = pd.DataFrame({"x": x, "y": (1 + x**2) * rng.normal(size=len(x))})
    with pytest.warns(pmq.QuantileWarning, match="outlying predictors decide the terms .*'x'"):
        pmq.ALD("y ~ x", data, 0.8).fit(random_seed=1)
