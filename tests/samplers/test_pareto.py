"""Pareto smoothing of importance weights, against ArviZ's."""

import arviz as az
import numpy as np
import pytest

from pymc_quantile.engine.stack import ARVIZ_1
from pymc_quantile.samplers.importance import pareto_smooth


def by_arviz(log_weights):
    """ArviZ's smoothed log weights and Pareto shape, in either major version."""
    if not ARVIZ_1:
        return az.psislw(log_weights)
    from arviz_stats.base import array_stats

    return array_stats.psislw(-log_weights)


@pytest.mark.parametrize("spread", [0.1, 1, 2, 5])
def test_weights_and_shape_are_those_of_arviz(spread, rng):
    log_weights = spread * rng.normal(size=3600)
    weights, shape = pareto_smooth(log_weights)
    expected, k = by_arviz(log_weights)
    assert shape == pytest.approx(float(k), abs=0.01)
    np.testing.assert_allclose(weights, np.exp(expected), rtol=0.02)


def test_too_few_weights_above_zero_have_no_tail():
    weights, shape = pareto_smooth(np.append(np.full(98, -np.inf), [0, 0]))
    assert shape == np.inf
    assert weights[-2:].tolist() == [0.5, 0.5]
