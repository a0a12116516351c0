"""`predict(quantiles=)` and `simulate`, on fits that have only some levels."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_quantile as pmq
from tables import fitted, table

DECILES = np.arange(1, 10) / 10
DATA = table(1500)
NEW = table(5, seed=1)


@pytest.fixture(scope="module")
def fit():
    """A fit at the nine deciles."""
    return fitted(pmq.ALD, "y ~ x + z", DATA, DECILES)


def by_row(predictions, column="estimate"):
    """One column of a table of predictions, as an array of the shape (rows, levels)."""
    return predictions[column].unstack().to_numpy()


def test_cdf_undoes_predict_even_where_levels_cross(fit):
    rows = pd.concat([NEW, NEW[:1].assign(x=-3)], ignore_index=True)
    levels = [0.13, 0.5, 0.87]
    assert (np.diff(by_row(fit.predict(rows, monotone=False))) < 0).any()
    quantiles = by_row(fit.predict(rows, quantiles=levels))
    assert (np.diff(quantiles) > 0).all()
    np.testing.assert_allclose(fit.cdf(rows, quantiles), np.tile(levels, (6, 1)))


def test_the_errors_are_those_of_the_interpolated_draws_and_a_little_more(fit):
    share = (stats.norm.ppf(0.23) - stats.norm.ppf(0.2)) / np.diff(stats.norm.ppf([0.2, 0.3]))
    beta = np.concatenate(fit.idata.posterior["beta"].values)
    draws = ((1 - share) * beta[:, 1] + share * beta[:, 2]) @ np.c_[np.ones(5), NEW[["x", "z"]]].T
    predictions = fit.predict(NEW, quantiles=[0.23, 0.5])
    np.testing.assert_allclose(by_row(predictions)[:, 0], draws.mean(axis=0))
    ratio = by_row(predictions, "se")[:, 0] / draws.std(axis=0, ddof=1)
    assert 1 < ratio.min() < ratio.max() < 1.1
    pd.testing.assert_frame_equal(
        predictions.xs(0.5, level="tau"), fit.predict(NEW).xs(0.5, level="tau")
    )


@pytest.mark.parametrize("errors", [stats.lognorm(0.8), stats.t(3)])
def test_intervals_allow_for_the_error_of_interpolating_between_levels(errors, rng):
    """With so many rows, a line through three levels is off by many standard errors."""
    data = {"y": errors.rvs(50_000, random_state=rng)}
    predictions = fitted(pmq.ALD, "y ~ 1", data, [0.1, 0.5, 0.9]).predict(
        {"y": 0}, quantiles=[0.3, 0.7]
    )
    truth = errors.ppf([0.3, 0.7])
    assert (abs(predictions["estimate"] - truth) > 0.04).all()
    assert (abs(predictions["estimate"] - truth) < 2 * predictions["se"]).all()


def test_levels_beyond_the_fitted_ones_warn_and_too_few_raise(fit):
    with pytest.warns(pmq.QuantileWarning, match="0.01, 0.99 lie beyond the outer fitted"):
        assert len(fit.predict(NEW, quantiles=[0.01, 0.5, 0.99])) == 15
    two = fitted(pmq.ALD, "y ~ x", DATA, [0.1, 0.9])
    for call in (lambda: two.predict(NEW, quantiles=0.5), lambda: two.simulate(NEW)):
        with pytest.raises(ValueError, match="three or more"):
            call()
    with pytest.raises(ValueError, match="80% of simulated"):
        fitted(pmq.ALD, "y ~ x", DATA, [0.4, 0.5, 0.6]).simulate(NEW)


def test_simulated_responses_follow_the_cdf(fit):
    rows = NEW[:3]
    simulated = fit.simulate(rows, 20_000, random_seed=1)
    levels = np.array([0.15, 0.4, 0.85])
    centiles = fit.cdf(rows, np.quantile(simulated, levels, axis=0).T)
    np.testing.assert_allclose(centiles, np.tile(levels, (3, 1)), atol=0.025)
    np.testing.assert_array_equal(simulated, fit.simulate(rows, 20_000, random_seed=1))


def test_the_rows_of_a_draw_share_its_coefficients():
    small = fitted(pmq.ALD, "y ~ 1", DATA[:100], [0.1, 0.5, 0.9])
    medians = np.median(small.simulate({"y": np.zeros(4000)}, 400, random_seed=1), axis=1)
    assert medians.std() == pytest.approx(small.summary()["se"].iloc[1], rel=0.2)


def test_simulation_respects_limits_a_falling_transform_and_missing_values(stored):
    data = DATA.assign(y=1 / np.maximum(DATA["y"] + 10, 10))
    fit = fitted(pmq.ALD, "I(1 / y) ~ x + z", data, [0.3, 0.6, 0.9], lower=10)
    rows = NEW.assign(z=[np.nan, 3, 0, 0, 0])
    simulated = fit.simulate(rows, 40_000, random_seed=1, scale="response")
    assert np.isnan(simulated[:, 0]).all()
    assert simulated[:, 1:].max() == 0.1
    assert fit.simulate(rows, 100, scale="response", latent=True)[:, 1].max() > 0.1
    predictions = fit.predict(stored(rows), quantiles=0.25, scale="response")
    predictions = predictions.compute() if hasattr(predictions, "compute") else predictions
    np.testing.assert_allclose(
        predictions["estimate"], np.quantile(simulated, 0.25, axis=0), rtol=0.01
    )
