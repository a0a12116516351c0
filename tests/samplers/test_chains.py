"""Chains that do not mix stop when their budget of work is spent, and the fit warns."""

import numpy as np
import pytest

import pymc_quantile as pmq
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.samplers import plan as plans
from pymc_quantile.samplers.adaptation import efficiency
from pymc_quantile.samplers.chains import Chains, Transition, Walk
from tables import table


class Flat:
    """An improper flat density, on which a random walk never settles."""

    def log_density(self, point):
        return 0.0


def test_a_chain_that_never_mixes_spends_its_budget_and_stops(rng):
    step_counts = []

    def wander(point, draws, thin, rng):
        step_counts.append(draws * thin)
        steps = np.sqrt(thin) * rng.normal(size=(draws, 1))
        return Walk(point + steps.cumsum(axis=0), np.zeros(draws), np.nan)

    plan = plans.Plan(4, 500)
    transition = Transition("wander", lambda *_: wander, lambda _: 3)
    draws = Chains(transition, Flat(), Gaussian(np.zeros(1), np.eye(1)), plan, rng).run()
    assert draws.points.shape == (4, 500, 1)
    assert 0.7 * plan.budget < 3 * sum(step_counts) < 1.3 * plan.budget


def test_a_fit_that_runs_out_of_budget_warns(monkeypatch):
    monkeypatch.setattr(plans, "WORK_PER_DRAW", 1)
    with pytest.warns(pmq.QuantileWarning, match="dram did not converge"):
        pmq.ALD("y ~ x * z * g", table(), 0.5).fit(sampler="dram", random_seed=1)


def test_the_efficiency_of_hundreds_of_axes_is_that_of_their_autocorrelation(rng):
    size = 300
    # A moving sum of two terms has a lag-one correlation of a half.
    noise = rng.normal(size=(4, 201, size))
    points = noise[:, 1:] + noise[:, :-1]
    ess_per_draw = efficiency(Gaussian(np.zeros(size), np.eye(size)), points)
    assert ess_per_draw.mean() == pytest.approx(1 / 3, abs=0.02)
