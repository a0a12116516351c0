"""The checks of a shortfall that every template must pass."""

import numpy as np
import pandas as pd
from scipy import stats

from tables import fitted, table, warns

DATA, NEW = table(4000), pd.DataFrame({"x": [0.5, 1.5, np.nan], "z": 0.0})
MEAN, SD = (1 + 2 * NEW["x"]).to_numpy(), (1 + NEW["x"]).to_numpy()


def assert_known_means(template, tau):
    data = DATA.assign(w=np.exp(DATA["y"] / 4))
    fit = fitted(template, "I(4 * np.log(w)) ~ x + z", data, tau)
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


def assert_no_mean_is_reported(template, rng):
    y = rng.pareto(0.9, 5000)
    for response, scale in [("y", "formula"), ("np.log(y)", "response")]:
        fit = fitted(template, f"{response} ~ 1", {"y": y}, 0.97)
        with warns("no-mean"):
            found = fit.shortfall(NEW[:1], scale=scale)
        assert found["upper"].item() == np.inf
    assert np.isfinite(fit.shortfall(NEW[:1])).all(axis=None)
