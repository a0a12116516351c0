"""A sample of the rows must not fall in step with a pattern that repeats down the table."""

import numpy as np
import pytest

import pymc_quantile as pmq
from pymc_quantile.engine.arrays import one_in_every
from tables import warns


@pytest.mark.parametrize("step", [1, 2, 3, 12])
def test_every_place_in_a_cycle_gets_its_share(step):
    positions = one_in_every(step, 24_001)
    np.testing.assert_array_equal(positions // step, np.arange(-(-24_001 // step)))
    assert positions.max() < 24_001
    expected = len(positions) / 12
    counts = np.bincount(positions % 12, minlength=12)
    np.testing.assert_allclose(counts, expected, atol=4 * np.sqrt(expected))


@pytest.mark.parametrize("heaped_row", [0, 1])
def test_tied_zeros_in_every_other_row_are_seen(heaped_row):
    x, noise = np.random.default_rng(0).normal(size=(2, 24_000))
    is_heaped = np.arange(24_000) % 2 == heaped_row
    y = np.where(is_heaped & (noise < 0.8), 0, np.exp(x / 4 + noise))
    template = pmq.ALD("y ~ x", {"x": x, "y": y}, [0.3, 0.8], prior=pmq.priors.Normal(0, 10))
    with warns("heap-as-limit", "not-identified"):
        fit = template.fit(100, random_seed=1, progressbar=False)
    assert fit._design.arguments["lower"] == 0
