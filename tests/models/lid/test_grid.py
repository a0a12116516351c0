"""`lid_potential` gives the quantiles at its levels, or refuses the grid and names a better one."""

import ast
import re

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_quantile as pmq
from tables import draws_of

QUARTILES = [0.25, 0.5, 0.75]
DECILES = np.arange(1, 10) / 10


def model_of(y, grid, **options):
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 10 * np.std(y), shape=(len(grid), 1))
        pmq.lid_potential("fit", beta, np.ones((len(y), 1)), y, grid, **options)
    return model


def gaps_from_sample_quantiles(y, grid, law):
    """How many standard errors each posterior mean lies from the sample's quantile."""
    with model_of(y, grid):
        step = pmq.LIDMetropolis()
        idata = pm.sample(200, tune=50, step=step, chains=2, cores=1, random_seed=1)
    tau = np.array(grid)
    standard_error = np.sqrt(tau * (1 - tau) / len(y)) / law.pdf(law.ppf(tau))
    return (draws_of(idata).mean(axis=0).ravel() - np.quantile(y, tau)) / standard_error


@pytest.mark.slow
def test_three_levels_of_a_normal_response_are_its_quartiles(rng):
    # Tails that merely continue the outer cells would put these four standard errors out.
    gaps = gaps_from_sample_quantiles(rng.normal(size=2000), QUARTILES, stats.norm())
    assert np.abs(gaps).max() < 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "grid"),
    [
        (stats.lognorm(0.7), QUARTILES),
        (stats.norm(), [0.02, 0.5, 0.98]),
        (stats.norm(), [0.8, 0.9, 0.95]),
    ],
)
def test_a_poor_grid_is_refused_for_one_that_gives_its_quantiles(law, grid, rng):
    y = law.rvs(1000, random_state=rng)
    with pytest.raises(ValueError, match="standard errors") as refusal:
        model_of(y, grid)
    better = ast.literal_eval(re.search(r"quantiles=(\[.*\])", str(refusal.value))[1])
    assert set(grid) < set(better)
    gaps = gaps_from_sample_quantiles(y, better, law)
    assert np.sqrt(np.mean(gaps**2)) < 1.2


@pytest.mark.parametrize(
    ("change", "grid", "options", "message"),
    [
        (np.array, np.arange(1, 100) / 100, {}, "too close"),
        (np.array, [0.001, 0.5, 0.999], {}, "too extreme"),
        (np.array, DECILES, {"tail_sd": 10}, "Leave out tail_sd"),
        (np.round, DECILES, {}, "same response"),
        (lambda y: y.clip(0), DECILES, {}, "same response"),
        (lambda y: np.r_[y, 1e6], DECILES, {}, "No grid"),
    ],
)
def test_other_refusals(change, grid, options, message, rng):
    with pytest.raises(ValueError, match=message):
        model_of(change(rng.normal(size=300)), grid, **options)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_a_censored_heap_is_accepted_in_any_units(unit, rng):
    y = unit * rng.normal(size=300).clip(-1)
    assert model_of(y, DECILES, lower=-unit).potentials


def test_adjust_widens_the_draws_to_near_the_sample_quantiles_own_errors(rng):
    with model_of(rng.normal(size=500), DECILES):
        step = pmq.LIDMetropolis()
        idata = pm.sample(300, tune=50, step=step, chains=2, cores=1, random_seed=1)
    valid = draws_of(pmq.adjust(idata))
    error = np.sqrt(DECILES * (1 - DECILES) / 500) / stats.norm.pdf(stats.norm.ppf(DECILES))
    np.testing.assert_allclose(valid.mean(axis=0), draws_of(idata).mean(axis=0))
    assert (valid.std(axis=0) > draws_of(idata).std(axis=0)).all()
    assert np.mean(valid.std(axis=0) / error) == pytest.approx(1, abs=0.25)
