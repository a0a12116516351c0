"""The shortfall, which is the mean of the response beyond a quantile."""

from functools import partial

import numpy as np
import pytest
from shortfalls import DATA, NEW, assert_known_means, assert_no_mean_is_reported

import pymc_quantile as pmq
from tables import fitted

TEMPLATES = {"ALD": pmq.ALD, "Score": pmq.Score, "LID": partial(pmq.LID, knots=2)}


@pytest.mark.parametrize("tau", [0.04, 0.96])
@pytest.mark.parametrize("kind", TEMPLATES)
def test_a_normal_and_a_lognormal_tail_have_their_known_means(kind, tau):
    assert_known_means(TEMPLATES[kind], tau)


def test_without_covariates_the_shortfall_is_the_mean_of_the_rows_beyond_the_quantile():
    w = np.exp(DATA["z"])
    fit = fitted(pmq.ALD, "np.log(w) ~ 1", {"w": w}, 0.9)
    for scale, values in {"formula": DATA["z"], "response": w}.items():
        shortfall = fit.shortfall(NEW[:1], scale=scale)
        quantile = values.quantile(0.9)
        assert shortfall["estimate"].item() == pytest.approx(
            values[values > quantile].mean(), rel=0.003
        )
        assert shortfall["se"].item() == pytest.approx(
            (values - quantile).clip(0).sem() / 0.1, rel=0.03
        )


def test_a_falling_transform_swaps_the_tails():
    plain, turned = (fitted(pmq.ALD, f"{y} ~ x", DATA, [0.1, 0.5, 0.9]) for y in ("y", "I(-y)"))
    np.testing.assert_allclose(
        turned.shortfall(NEW, scale="response"), plain.shortfall(NEW), rtol=0.02, atol=0.02
    )
    assert len(plain.shortfall(quantiles=0.8)) == len(DATA)


def test_clusters_of_repeated_rows_add_nothing():
    repeated = DATA.loc[DATA.index.repeat(4)].rename_axis("unit").reset_index()
    once = fitted(pmq.ALD, "y ~ x", DATA, 0.9).shortfall(NEW)
    np.testing.assert_allclose(
        fitted(pmq.ALD, "y ~ x", repeated, 0.9, cluster="unit").shortfall(NEW), once, rtol=0.02
    )


def test_a_tail_that_may_have_no_mean_says_so(rng):
    assert_no_mean_is_reported(pmq.ALD, rng)


def test_unsuitable_fits_have_no_shortfall_and_a_tail_of_few_rows_warns():
    fits = [
        fitted(pmq.ALD, "y ~ s(x)", DATA),
        fitted(pmq.ALD, "y ~ x", DATA.assign(y=DATA["y"].clip(0)), lower=0),
        fitted(pmq.JointALD, "y ~ x", DATA[:2000], 0.99),
    ]
    for fit in fits:
        with pytest.raises(ValueError, match="There is no shortfall"):
            fit.shortfall(NEW)
    with pytest.warns(pmq.QuantileWarning, match="is a mean of only"):
        fitted(pmq.ALD, "y ~ 1", DATA[:100], 0.9).shortfall(NEW)
