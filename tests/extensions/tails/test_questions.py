"""Shortfalls, withheld results and saved files of `Tail` fits.

The shortfall is the mean of the response beyond a quantile.
"""

import json

import numpy as np
import pandas as pd
import pytest
from shortfalls import NEW, assert_known_means, assert_no_mean_is_reported
from stored_fits import SAVED
from withholding import UNBOUNDED, withholding

import pymc_quantile as pmq
from tables import draws_of, fitted, tail_table, warns


# The data cannot rule out that the log of the response has a Pareto tail, and then the response
# would have no mean. The warning that says so is ignored.
@pytest.mark.filterwarnings("ignore:At level 0.96 the tail is so heavy")
@pytest.mark.parametrize("tau", [0.04, 0.96])
def test_a_normal_and_a_lognormal_tail_have_their_known_means(tau):
    assert_known_means(pmq.Tail, tau)


def test_a_tail_that_may_have_no_mean_says_so(rng):
    assert_no_mean_is_reported(pmq.Tail, rng)


def test_the_shortfall_is_the_posterior_median_of_the_pareto_mean_beyond_the_quantile():
    fit = fitted(pmq.Tail, "y ~ 1", tail_table(), 0.999)
    threshold, scale, shape = (
        draws_of(fit.idata, name) for name in ("threshold", "scale", "shape")
    )
    quantile = draws_of(fit.idata)
    means = quantile + (scale + shape * (quantile - threshold)) / (1 - shape)
    assert fit.shortfall(NEW[:1])["estimate"].item() == pytest.approx(np.median(means), rel=0.002)


def test_withheld_intervals_and_estimates_stay_withheld_in_every_method():
    fit = fitted(pmq.Tail, "y ~ x", tail_table(), [0.999, 0.9999])
    row = {"x": [1.0]}
    unbounded = withholding(fit, "intervals")
    for result in unbounded.predict(row, quantiles=0.9995), unbounded.shortfall(row):
        assert (result[["se", "lower", "upper"]] == UNBOUNDED).all(axis=None)
        assert np.isfinite(result["estimate"]).all()
    assert np.isinf(unbounded.marginal_effects()["upper"]).all()
    assert (
        unbounded.plot_return_levels().axes[0].get_ylim()[1] < fit.predict(row)["upper"].max() * 2
    )
    assert np.isnan(withholding(fit, "estimates").cdf(row, 20)).all()


def test_a_row_whose_pareto_scale_is_not_positive_gets_no_answer(rng):
    x = rng.random(3000)
    fit = fitted(pmq.Tail, "y ~ x", {"x": x, "y": (2 - x) * rng.exponential(size=3000)}, 0.9999)
    rows = {"x": [0.5, 5]}
    for method in fit.predict, fit.shortfall, lambda rows: pd.DataFrame(fit.cdf(rows, 12)):
        with warns("no-scale"):
            result = method(rows)
        assert np.isfinite(result.iloc[0]).all()
        assert result.iloc[1].isna().all()


def test_a_tail_saved_in_format_7_gives_the_same_answers():
    fit = pmq.load(SAVED / "7-tail.nc")
    expected = json.loads((SAVED / "7-tail.json").read_text())
    answers = {"summary": fit.summary(), "predict": fit.predict({"x": 1}, quantiles=0.9999)}
    for key, values in (answers | {"shortfall": fit.shortfall({"x": 1}, 0.99)}).items():
        np.testing.assert_allclose(values, expected[key], rtol=1e-9)
