"""`ALD` and `Score` estimate the quantiles of a latent response that is censored at limits."""

import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pmq
from tables import assert_same_fit, fitted, table, warns

LATENT = table(3000)
both_templates = pytest.mark.parametrize("template", [pmq.ALD, pmq.Score])


@both_templates
def test_recovers_the_latent_quantile_under_limits_that_vary(template):
    data = LATENT.assign(floor=np.resize([1.5, 2.5, -np.inf], 3000))
    data["y"] = data["y"].clip(data["floor"], 5)
    fit = fitted(template, "y ~ x + z", data, lower="floor", upper=5)
    result = fit.summary()
    assert (abs(result["estimate"] - [1, 2, -1]) < 3.5 * result["se"]).all()
    assert pmq.rq(data[["x", "z"]].assign(one=1), data["y"], 0.5)[0] < 1.6

    new = pd.DataFrame({"x": [0.0, 1.0, 2.0], "z": [3.0, 0.0, -3.0], "floor": 1.0})
    latent, observed = (fit.predict(new, latent=flag) for flag in (True, False))
    np.testing.assert_allclose(latent["estimate"], [-2, 3, 8], atol=0.6)
    for column in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(observed[column], latent[column].clip(1, 5))


@both_templates
def test_mirrored_data_gives_the_mirrored_fit(template):
    data = LATENT.assign(y=LATENT["y"].clip(2))
    left = fitted(template, "y ~ x + z", data, [0.5, 0.8], lower=2).summary()
    right = fitted(template, "I(-y) ~ x + z", data, [0.2, 0.5], upper=-2).summary()
    assert_same_fit(left, right.loc[[0.5, 0.2]], -1)


@both_templates
def test_levels_under_a_ceiling_fit_and_those_above_are_reported(template, rng):
    x = rng.normal(size=1000)
    data = pd.DataFrame({"x": x, "y": (0.2 * x + rng.normal(size=1000)).clip(max=0)})
    low = fitted(template, "y ~ x", data, 0.2, upper=0).summary()
    assert (abs(low["estimate"] - [-0.84, 0.2]) < 3.5 * low["se"]).all()
    with warns("not-identified") as caught:
        both = fitted(template, "y ~ x", data, [0.2, 0.9], upper=0).summary()
    assert caught[0].levels == (0.9,)
    assert both.loc[0.9, "estimate"].isna().all()
    assert_same_fit(low, both.loc[[0.2]])


def test_a_baseline_beyond_the_limit_hides_the_intercept_and_its_contrast(rng):
    x = rng.normal(size=600)
    high = np.arange(600) % 2
    data = {"x": x, "high": high, "y": (6 * high - 3 + x / 2 + rng.normal(size=600)).clip(0)}
    with warns("not-identified"):
        summary = fitted(pmq.ALD, "y ~ high + x", data, lower=0).summary().loc[0.5]
    assert summary["estimate"].isna().tolist() == [True, True, False]
    assert abs(summary.loc["x", "estimate"] - 0.5) < 3.5 * summary.loc["x", "se"]


def test_a_limit_that_few_rows_meet_hides_nothing_in_a_small_table(rng):
    data = pd.DataFrame(rng.normal(size=(45, 6)), columns=list("yabcde"))
    floor = data["y"].nsmallest(2).max()
    data["y"] = data["y"].clip(floor)
    with warns("few-rows"):
        assert np.isfinite(fitted(pmq.ALD, "y ~ .", data, lower=floor).summary()["upper"]).all()


def test_a_censored_score_is_widened_for_a_curved_quantile(rng):
    """A line through a parabola has its upper rows at both ends, where their scores are large."""
    x = rng.normal(size=3000)
    data = pd.DataFrame({"x": x, "y": (x**2 + rng.normal(size=3000) / 2).clip(0)})
    fit = fitted(pmq.Score, "y ~ x", data, 0.9, lower=0)
    assert "Metric:" in repr(fit)
    free = fitted(pmq.Score, "y ~ x", data, 0.9)
    assert_same_fit(free.summary(), fit.summary())


def test_two_modes_are_reported(rng):
    """The response rises toward both ends, and a line can follow either."""
    x = np.linspace(0, 1, 300)
    e = 0.2 * rng.normal(size=300)
    data = pd.DataFrame({"x": np.append(x, -x), "y": np.tile((6 * x - 4 + e).clip(0), 2)})
    with warns("several-modes"):
        fit = fitted(pmq.ALD, "y ~ x", data, lower=0)
    assert fit.summary().loc[(0.5, "x"), "upper"] == np.inf


def test_gibbs_is_refused_for_a_censored_response():
    with pytest.raises(ValueError, match="does not suit"):
        pmq.ALD("y ~ x", LATENT.assign(y=LATENT["y"].clip(0)), lower=0).fit(sampler="gibbs")
