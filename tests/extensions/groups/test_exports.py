"""Group effects in the draws that a fit exports to ArviZ."""

import arviz as az
import numpy as np
import pytest

import pymc_quantile as pmq
from tables import fitted, grouped_table

LEVELS = [0.1, 0.5, 0.9]
SAMPLE_DIMS = ("chain", "draw")


@pytest.fixture(scope="module")
def grouped():
    """A fit with a smooth, random effects of g and fixed effects of h."""
    return fitted(pmq.ALD, "y ~ z + s(x) + (1 | g) | h", grouped_table(40, 20), LEVELS)


def test_groups_and_smooths_are_as_in_the_fits_own_tables(grouped):
    idata = grouped.to_arviz(random_seed=1)
    posterior = idata.posterior
    names = {"Intercept", "z", "s(x)", "1|g", "1|g_sigma", "spread|g", "1|h", "spread|h"}
    assert set(posterior.data_vars) == names
    for name, kind in [("1|g", "shift"), ("spread|g", "spread")]:
        effects = grouped.effects(kind=kind).loc["g"]
        np.testing.assert_allclose(
            posterior[name].mean(SAMPLE_DIMS), effects["estimate"], atol=0.03
        )
        np.testing.assert_allclose(posterior[name].std(SAMPLE_DIMS), effects["se"], rtol=0.15)

    grid = posterior["s(x)_dim"].values
    typical = grouped.predict({"x": grid, "z": 0}, effects=False, quantiles=0.5)
    curve = (posterior["Intercept"] + posterior["s(x)"]).sel(tau=0.5)
    np.testing.assert_allclose(curve.mean(SAMPLE_DIMS), typical["estimate"])
    np.testing.assert_allclose(curve.std(SAMPLE_DIMS), typical["se"], rtol=1e-3)
    assert "group effects" in idata.attrs["no_log_likelihood"]
    upper_quartile = idata.posterior_predictive["y"].quantile(0.75, SAMPLE_DIMS)
    below = (idata.observed_data["y"] < upper_quartile).mean()
    assert below == pytest.approx(0.75, abs=0.05)
    assert len(az.summary(idata, var_names=["s(x)", "1|g"])) == 3 * len(grid) + 40


def test_the_sum_of_an_effect_and_the_intercept_is_more_precise_than_the_intercept():
    fit = fitted(pmq.ALD, "y ~ 1 + (1 | g)", grouped_table(8, 200))
    posterior = fit.to_arviz().posterior
    sd_of_sums = (posterior["Intercept"] + posterior["1|g"]).std(SAMPLE_DIMS).values.ravel()
    np.testing.assert_allclose(sd_of_sums, fit.predict({"g": range(8)})["se"], rtol=0.15)
    assert sd_of_sums.max() < 0.6 * posterior["Intercept"].std()


def test_sample_predictive_refuses_the_draws_and_points_to_to_arviz():
    idata = fitted(pmq.ALD, "y ~ x + (1 | g)", grouped_table()).idata
    with pytest.raises(ValueError, match="to_arviz"):
        pmq.sample_predictive(idata)
