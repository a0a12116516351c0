"""The sandwich's standard errors where a few rows are much noisier than the rest."""

import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pmq


def test_the_interval_of_a_small_noisy_category_covers(rng):
    """The plain sandwich covers 71% of the time. The bound is 3 Monte Carlo errors under 90%."""
    loud = np.arange(300) < 30
    covered = []
    for _ in range(200):
        data = pd.DataFrame({"loud": loud, "y": np.where(loud, 30, 1) * rng.normal(size=300)})
        row = pmq.ALD("y ~ loud", data).fit(250, random_seed=rng).summary(0.9).iloc[1]
        covered.append(row["lower"] < 0 < row["upper"])
    assert np.mean(covered) > 0.836


def test_a_gap_at_a_noisy_categorys_median_does_not_inflate_the_standard_errors(rng):
    """The posterior is flat across the gap, and the plain sandwich squares its width."""
    group = np.arange(300) % 10
    y = np.select([group == 0, group == 1], [30, 1 / 30], 1) * rng.normal(size=300)
    y[group == 0] += 10 * np.sign(y[group == 0] - np.median(y[group == 0]))
    data = pd.DataFrame({"y": y, "loud": group == 0, "quiet": group == 1})
    se = pmq.ALD("y ~ loud + quiet", data).fit(random_seed=1).summary()["se"]
    resampled = [np.median(rng.choice(y[group == 0], 30)) for _ in range(2000)]
    assert 0.5 < se.iloc[1] / np.std(resampled) < 3
    assert se.iloc[0] < 2 * np.sqrt(np.pi / 2 / 240)


def test_a_term_that_a_few_noisy_rows_decide_is_named(rng):
    x = np.append(rng.uniform(0, 1, 2000), [30, 40, 50, 60])
    data = pd.DataFrame({"x": x, "y": (1 + x**2) * rng.normal(size=len(x))})
    with pytest.warns(pmq.QuantileWarning, match="outlying predictors decide the terms? .*'x'"):
        pmq.ALD("y ~ x", data, 0.8).fit(random_seed=1)


def test_a_levels_errors_do_not_depend_on_the_other_levels_that_are_fitted(rng):
    loud = np.arange(600) < 60
    data = pd.DataFrame({"loud": loud, "y": np.where(loud, 30, 1) * rng.normal(size=600)})
    alone, together = (
        pmq.ALD("y ~ loud", data, levels).fit(sampler="laplace", random_seed=1).summary()["se"]
        for levels in (0.3, [0.3, 0.5, 0.8])
    )
    np.testing.assert_allclose(together.iloc[:2], alone, rtol=1e-4)
