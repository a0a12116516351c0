"""LID, the linearly interpolated density, with censored responses and survival times."""

import numba
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_quantile as pmq
from pymc_quantile.models.lid.law import log_likelihoods
from pymc_quantile.models.lid.spline import Spline
from pymc_quantile.models.lid.steps import Steps
from tables import assert_same_fit, fitted, survival_table

pytestmark = pytest.mark.slow

DATA = survival_table(500)
NEW = pd.DataFrame({"arm": [0, 1], "x": [0.5, 0.0]})
# These are the true medians of log(time) for the two rows of NEW.
CENTRE = np.array([[0.75], [1.5]])
FLOORED = DATA.assign(y=DATA["y"].clip(0.3), died=DATA["died"] | (DATA["y"] < 0.3))


@pytest.mark.parametrize(
    "law", [Spline.of(3, np.array([0.05, 0.3])), Steps.of(np.arange(1, 5) / 5, None, 1)]
)
def test_a_censored_row_adds_the_integral_of_its_density(law):
    y = np.linspace(-40, 60, 200_001)
    summaries = np.tile([0.3, 0.8, 1.2, 2], (len(y), 1))
    density = np.exp(log_likelihoods(law, summaries, y, 0 * y))
    below = (density.cumsum() - density / 2) * (y[1] - y[0])
    for side, expected in ((-1, below), (1, 1 - below)):
        sides = np.full(len(y), float(side))
        log_chances = log_likelihoods(law, summaries, y, sides)
        np.testing.assert_allclose(np.exp(log_chances), expected, atol=3e-4)
        constants = map(pm.math.constant, (summaries[::500], y[::500]))
        tensor = law.tensor(*constants, sides[::500]).eval(mode="FAST_COMPILE")
        np.testing.assert_allclose(tensor, log_chances[::500], atol=1e-9)


def test_the_force_is_the_gradient_of_the_log_density(rng):
    template = pmq.LID("y ~ x", FLOORED, event="died", lower=0.3)
    factor = template._setup.posterior.factor(0)
    value_and_force = numba.njit(
        lambda density, point: (density.log_density(point), density.force(point))
    )
    point = factor.start.colour(0.2 * rng.normal(size=len(factor.start.mean)))
    value, force = value_and_force(factor.density, point)
    nudged = [
        value_and_force(factor.density, point + 1e-7 * axis)[0] for axis in factor.start.scale.T
    ]
    np.testing.assert_allclose(
        force @ factor.start.scale, (nudged - value * np.ones(1)) / 1e-7, atol=1e-4
    )


def test_survival_curves_match_the_true_ones():
    fit = fitted(pmq.LID, "np.log(time) ~ arm + x", DATA, [0.25, 0.5], event="died", knots=3)
    times = np.array([1.5, 3, 6])
    expected = stats.norm.sf(np.log(times), CENTRE, 0.5)
    np.testing.assert_allclose(1 - fit.cdf(NEW, [times], scale="response"), expected, atol=0.08)
    pointwise = fit.compute_log_likelihood()["log_likelihood"]["y"].mean(["chain", "draw"])
    censored = DATA.query("not died")
    chance = 1 - fit.cdf(censored, censored["y"])
    np.testing.assert_allclose(np.exp(pointwise[censored.index]), chance, atol=0.01)


def test_a_ceiling_is_a_censored_time_and_a_floor_its_mirror():
    y = 1 + NEW["x"].mean() - DATA["x"] / 2 + np.random.default_rng(0).normal(size=500) / 2
    data = DATA.assign(y=y.clip(upper=1.8), seen=y < 1.8)
    new = {"x": 0.0}
    ceiling = fitted(pmq.LID, "y ~ x", data, 0.5, upper=1.8, knots=3)
    timed = fitted(pmq.LID, "y ~ x", data, 0.5, event="seen", knots=3)
    floor = fitted(pmq.LID, "I(-y) ~ x", data, 0.5, lower=-1.8, knots=3)
    assert_same_fit(ceiling.summary(), timed.summary())
    assert_same_fit(ceiling.summary(), floor.summary(), scale=-1)

    assert ceiling.cdf(new, 1.8) == 1
    assert ceiling.density(new, 2) == 0 < ceiling.density(new, 2, latent=True)
    chance = ceiling.cdf(new, 1.8, latent=True)
    assert chance == pytest.approx(stats.norm.cdf(1.1), abs=0.04)
    simulated = ceiling.simulate(new, 3000, random_seed=1)
    assert np.mean(simulated == 1.8) == pytest.approx(1 - chance[0], abs=0.025)


def test_the_published_sampler_agrees_with_dram():
    data = FLOORED[:80]
    options = {"knots": None, "n_levels": 3, "tail_sd": 0.5, "lower": 0.3}
    template = pmq.LID("y ~ 1", data, 0.5, event="died", **options)
    fits = (template.fit(3000, sampler=name, random_seed=1) for name in ("coordinate", "dram"))
    assert_same_fit(*(fit.summary() for fit in fits))
