"""A user's prior on the SD of a random effect."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_quantile as pmq
from tables import assert_moments, draws_of, fitted, grouped_table

DATA = grouped_table(12, 10)


def sds(prior, formula="y ~ x + (1 | g)", data=DATA):
    return draws_of(fitted(pmq.ALD, formula, data, prior=prior).idata, "group_sd")


def test_the_posterior_of_the_sd_is_the_wide_priors_reweighted():
    wide = sds({"1|g": pm.Uniform.dist(0, 20)})[:, 0]
    weights = stats.gamma(16, scale=1 / 20).pdf(wide)
    mean = np.average(wide, weights=weights)
    sd = np.average((wide - mean) ** 2, weights=weights) ** 0.5
    assert_moments(sds({"1 | g": pm.Gamma.dist(16, 20)}), mean, sd, within=0.25, rtol=0.15)


def test_the_sd_is_in_the_datas_units_and_keeps_its_bounds():
    data = DATA.assign(x=100 * DATA["x"])
    draws = sds({"x|g": pm.Uniform.dist(0.05, 0.06)}, "y ~ x + (0 + x | g)", data)
    assert 0.05 <= draws.min() < draws.max() <= 0.06


def test_the_pymc_model_has_the_same_prior():
    model = pmq.ALD("y ~ x + (1 | g)", DATA, prior={"1|g": pm.Uniform.dist(2, 3)}).model
    assert 2 < pm.draw(model["group_sd_0"], random_seed=1, mode="FAST_COMPILE") < 3


@pytest.mark.parametrize(
    ("formula", "prior", "message"),
    [
        ("y ~ x + (1 + x | g)", pm.HalfNormal.dist(1), "single effect"),
        ("y ~ x | g", pm.HalfNormal.dist(1), "no random effect"),
        ("y ~ x + (1 | g)", pm.Uniform.dist(-2, -1), "no positive value"),
    ],
)
def test_a_prior_that_suits_no_sd_is_refused(formula, prior, message):
    with pytest.raises(ValueError, match=message):
        sds({"1|g": prior}, formula)
