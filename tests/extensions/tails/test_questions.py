"""What can be asked of a `Tail` fit, and of one that was saved."""

import json

import numpy as np
import pandas as pd
import pytest
from shortfalls import NEW, assert_known_means, assert_no_mean_is_reported
from stored_fits import (
    SAVED,
)
from withholding import UNBOUNDED, withholding

import pymc_quantile as pmq
from tables import (
    draws_of,
    fitted,
    tail_table,
    warns,
)


# These rows cannot rule out a Pareto tail of the log, which would have no mean.
@pytest.mark.filterwarnings("ignore:At level 0.96 the tail is so heavy")
@pytest.mark.parametrize("tau", [0.04, 0.96])
def test_a_normal_and_a_lognormal_tail_have_their_known_means(tau):
    assert_known_means(pmq.Tail, tau)


def test_a_tail_that_may_have_no_mean_says_so(rng):
    assert_no_mean_is_reported(pmq.Tail, rng)


def test_a_tails_is_the_median_of_its_laws_means():
    fit = fitted(pmq.Tail, "y ~ 1", tail_table(), 0.999)
    b, g, shape = (draws_of(fit.idata, name) for name in ("threshold", "scale", "shape"))
    quantile = draws_of(fit.idata)
    means = quantile + (g + shape * (quantile - b)) / (1 - shape)
    assert fit.shortfall(NEW[:1])["estimate"].item() == pytest.approx(np.median(means), rel=0.002)


def test_a_tail_that_is_withheld():
    fit, row = fitted(pmq.Tail, "y ~ x", tail_table(), [0.999, 0.9999]), {"x": [1.0]}
    vague = withholding(fit, "intervals")
    for found in vague.predict(row, quantiles=0.9995), vague.shortfall(row):
        assert (found[["se", "lower", "upper"]] == UNBOUNDED).all(axis=None)
        assert np.isfinite(found["estimate"]).all()
    assert np.isinf(vague.marginal_effects()["upper"]).all()
    assert vague.plot_return_levels().axes[0].get_ylim()[1] < fit.predict(row)["upper"].max() * 2
    assert np.isnan(withholding(fit, "estimates").cdf(row, 20)).all()


def test_a_row_where_a_tails_scale_runs_out(rng):
    x = rng.random(3000)
    fit = fitted(pmq.Tail, "y ~ x", {"x": x, "y": (2 - x) * rng.exponential(size=3000)}, 0.9999)
    rows = {"x": [0.5, 5]}
    for ask in fit.predict, fit.shortfall, lambda rows: pd.DataFrame(fit.cdf(rows, 12)):
        with warns("no-scale"):
            found = ask(rows)
        assert np.isfinite(found.iloc[0]).all()
        assert found.iloc[1].isna().all()


def test_format_7_of_a_tail():
    fit, expected = pmq.load(SAVED / "7-tail.nc"), json.loads((SAVED / "7-tail.json").read_text())
    found = {"summary": fit.summary(), "predict": fit.predict({"x": 1}, quantiles=0.9999)}
    for key, values in (found | {"shortfall": fit.shortfall({"x": 1}, 0.99)}).items():
        np.testing.assert_allclose(values, expected[key], rtol=1e-9)
