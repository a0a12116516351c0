"""Checks of the shortfall, the mean response beyond a quantile, that every template must pass."""

import numpy as np
import pandas as pd
from scipy import stats

from tables import fitted, table, warns

DATA = table(4000)
NEW = pd.DataFrame({"x": [0.5, 1.5, np.nan], "z": 0.0})
# In each row of NEW, the response is normal with this mean and SD.
MEAN = (1 + 2 * NEW["x"]).to_numpy()
SD = (1 + NEW["x"]).to_numpy()


def assert_known_means(template, tau):
    """Check the shortfall at tau = 0.04 or 0.96 against the means of normal and lognormal tails."""
    data = DATA.assign(w=np.exp(DATA["y"] / 4))
    fit = fitted(template, "I(4 * np.log(w)) ~ x + z", data, tau)
    side = np.sign(tau - 0.5)
    z = stats.norm.ppf(0.96)
    normal_mean = MEAN + side * SD * stats.norm.pdf(z) / 0.04
    lognormal_mean = np.exp(MEAN / 4 + SD**2 / 32) * stats.norm.cdf(side * SD / 4 - z) / 0.04
    for scale, truth in {"formula": normal_mean, "response": lognormal_mean}.items():
        shortfall = fit.shortfall(NEW, scale=scale)
        assert shortfall.iloc[2].isna().all()
        assert (abs(shortfall["estimate"] - truth) < 4 * shortfall["se"])[:2].all()
        estimate = shortfall["estimate"]
        is_inside = (shortfall["lower"] < estimate) & (estimate < shortfall["upper"])
        assert is_inside[:2].all()
    # This checks the last estimates directly, since a standard error may be infinite.
    np.testing.assert_allclose(shortfall["estimate"], lognormal_mean, rtol=0.12)


def assert_no_mean_is_reported(template, rng):
    """Check that a Pareto tail with no mean gives a warning and an unbounded interval."""
    y = rng.pareto(0.9, 5000)
    for response, scale in [("y", "formula"), ("np.log(y)", "response")]:
        fit = fitted(template, f"{response} ~ 1", {"y": y}, 0.97)
        with warns("no-mean"):
            shortfall = fit.shortfall(NEW[:1], scale=scale)
        assert shortfall["upper"].item() == np.inf
    assert np.isfinite(fit.shortfall(NEW[:1])).all(axis=None)
