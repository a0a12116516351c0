"""Hamiltonian Monte Carlo from a poor start gives the moments of densities that are known."""

import numpy as np
import pytest
from scipy.special import digamma, polygamma

from pymc_quantile.samplers.model_hmc import climb, model_hmc
from pymc_quantile.samplers.plan import Plan


class MixedLogGammas:
    """The density of `centre + scale @ u`, where each exp(u) is gamma with a shape of two."""

    def __init__(self, centre, scale):
        self.centre = centre
        self.to_u = np.linalg.inv(scale)

    def with_gradient(self, point):
        u = self.to_u @ (point - self.centre)
        return np.sum(2 * u - np.exp(u)), (2 - np.exp(u)) @ self.to_u

    def log_density(self, point):
        return self.with_gradient(point)[0]


@pytest.mark.parametrize("size", [1, 12])
def test_a_skewed_density_in_any_units(size, rng):
    units = np.geomspace(1e-4, 1e5, size)
    scale = units[:, None] * (0.3 * np.eye(size) + 0.7 / size)
    density = MixedLogGammas(20 * units, scale)
    start = climb(density, np.zeros(size), rng)
    draws = model_hmc(density, start, Plan(4, 1000), rng)
    assert draws.diagnostics.meets(1000)
    u = (np.concatenate(draws.points) - density.centre) @ density.to_u.T
    np.testing.assert_allclose(u.mean(axis=0), digamma(2), atol=0.09)
    np.testing.assert_allclose(u.var(axis=0), polygamma(1, 2), rtol=0.18)
