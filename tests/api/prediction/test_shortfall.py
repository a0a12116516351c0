from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_quantile as pmq
from tables import draws_of, fitted, grouped_table, table, tail_table, warns

DATA, NEW = table(4000), pd.DataFrame({"x": [0.5, 1.5, np.nan], "z": 0.0})
MEAN, SD = (1 + 2 * NEW["x"]).to_numpy(), (1 + NEW["x"]).to_numpy()
TEMPLATES = {"ALD": pmq.ALD, "Score": pmq.Score, "LID": partial(pmq.LID, knots=2), "Tail": pmq.Tail}
# These rows cannot rule out a Pareto tail of the log, which would have no mean.
MAY_WARN = pytest.mark.filterwarnings("ignore:At level 0.96 the tail is so heavy")


@pytest.mark.parametrize("tau", [0.04, 0.96])
@pytest.mark.parametrize("kind", ["ALD", "Score", "LID", pytest.param("Tail", marks=MAY_WARN)])
def test_a_normal_and_a_lognormal_tail_have_their_known_means(kind, tau):
    data = DATA.assign(w=np.exp(DATA["y"] / 4))
    fit = fitted(TEMPLATES[kind], "I(4 * np.log(w)) ~ x + z", data, tau)
    side, z = np.sign(tau - 0.5), stats.norm.ppf(0.96)
    plain = MEAN + side * SD * stats.norm.pdf(z) / 0.04
    raw = np.exp(MEAN / 4 + SD**2 / 32) * stats.norm.cdf(side * SD / 4 - z) / 0.04
    for scale, truth in {"formula": plain, "response": raw}.items():
        found = fit.shortfall(NEW, scale=scale)
        assert found.iloc[2].isna().all()
        assert (abs(found["estimate"] - truth) < 4 * found["se"])[:2].all()
        assert ((found["lower"] < found["estimate"]) & (found["estimate"] < found["upper"]))[
            :2
        ].all()
    np.testing.assert_allclose(found["estimate"], raw, rtol=0.12)  # An error may be infinite.


def test_without_terms_it_is_the_mean_of_the_rows_beyond_with_its_known_error():
    w = np.exp(DATA["z"])
    fit = fitted(pmq.ALD, "np.log(w) ~ 1", {"w": w}, 0.9)
    for scale, values in {"formula": DATA["z"], "response": w}.items():
        found, cut = fit.shortfall(NEW[:1], scale=scale), values.quantile(0.9)
        assert found["estimate"].item() == pytest.approx(values[values > cut].mean(), rel=0.003)
        assert found["se"].item() == pytest.approx((values - cut).clip(0).sem() / 0.1, rel=0.03)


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


def test_a_tails_is_the_median_of_its_laws_means():
    fit = fitted(pmq.Tail, "y ~ 1", tail_table(), 0.999)
    b, g, shape = (draws_of(fit.idata, name) for name in ("threshold", "scale", "shape"))
    quantile = draws_of(fit.idata)
    means = quantile + (g + shape * (quantile - b)) / (1 - shape)
    assert fit.shortfall(NEW[:1])["estimate"].item() == pytest.approx(np.median(means), rel=0.002)


@pytest.mark.parametrize("kind", [pmq.ALD, pmq.Tail])
def test_a_tail_that_may_have_no_mean_says_so(kind, rng):
    y = rng.pareto(0.9, 5000)
    for response, scale in [("y", "formula"), ("np.log(y)", "response")]:
        fit = fitted(kind, f"{response} ~ 1", {"y": y}, 0.97)
        with warns("no-mean"):
            found = fit.shortfall(NEW[:1], scale=scale)
        assert found["upper"].item() == np.inf
    assert np.isfinite(fit.shortfall(NEW[:1])).all(axis=None)


def test_refusals_and_thin_tails():
    fits = [
        fitted(pmq.ALD, "y ~ x + (1 | g)", grouped_table()),
        fitted(pmq.ALD, "y ~ s(x)", DATA),
        fitted(pmq.ALD, "y ~ x", DATA.assign(y=DATA["y"].clip(0)), lower=0),
        fitted(pmq.JointALD, "y ~ x", DATA[:2000], 0.99),
    ]
    for fit in fits:
        with pytest.raises(ValueError, match="There is no shortfall"):
            fit.shortfall(NEW)
    with pytest.warns(pmq.QuantileWarning, match="is a mean of only"):
        fitted(pmq.ALD, "y ~ 1", DATA[:100], 0.9).shortfall(NEW)
