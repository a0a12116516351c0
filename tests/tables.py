"""Simulated tables, and short ways to fit and compare them.

In the formulas below, e is a standard normal error unless the docstring says otherwise.
"""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd

import pymc_quantile as pmq


def table(n=600, seed=0):
    """A table of y = 1 + 2 x - z + (1 + x) e, with a label g that has no effect."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 2, n)
    z, e = rng.normal(size=(2, n))
    g = rng.choice(["a", "b", "c"], n)
    return pd.DataFrame({"y": 1 + 2 * x - z + (1 + x) * e, "x": x, "z": z, "g": g})


def mixed_table():
    """`table(300)`, with columns of dates, booleans and categories, and a name with a space.

    Saved fits depend on it: do not change it.
    """
    data = table(300)
    count = np.arange(300)
    day = pd.date_range("2024-03-01", periods=300, tz="Europe/Paris")
    data = data.assign(k=count % 3, day=day, visit=day.date[count % 4], high=data["z"] > 0)
    return data.assign(code=pd.Categorical(1 + count % 2), **{"a b": data["z"]})


def grouped_table(groups=60, size=6, seed=0):
    """A table of y = u + x + z / 2 + (1 + x / 2) e, where u is the random effect of the group g.

    z is constant in each group, and h is a label with no effect. Saved fits depend on this table:
    do not change it.
    """
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), size)
    u = rng.normal(size=groups)[g]
    x = rng.uniform(0, 2, len(g))
    e = rng.normal(size=len(g))
    h = rng.choice(list("abcdefgh"), len(g))
    y = u + x + g % 2 / 2 + (1 + x / 2) * e
    return pd.DataFrame({"y": y, "x": x, "z": g % 2, "g": g, "h": h, "u": u})


def arrays(n=600, seed=0):
    """The design matrix (intercept, x, z) and the response of `table(n, seed)`."""
    data = table(n, seed)
    return np.column_stack([np.ones(n), data["x"], data["z"]]), data["y"].to_numpy()


def fitted(template, *arguments, **options):
    """Build a template from the arguments, and fit it with a fixed seed and no progress bar."""
    return template(*arguments, **options).fit(random_seed=1, progressbar=False)


def draws_of(idata, name="beta", group="posterior"):
    """The draws of one variable from all chains, as an array of the shape (draws, values)."""
    values = idata[group][name].values
    return values.reshape(values.shape[0] * values.shape[1], -1)


def assert_same_fit(first, second, scale=1):
    """Check that two summaries agree within Monte Carlo error, once `second` is divided by `scale`.

    The tolerance is 4 SDs of a difference of means, at an effective sample size of 1000.
    """
    se = first["se"].to_numpy()
    distance = (first["estimate"].to_numpy() - second["estimate"].to_numpy() / scale) / se
    np.testing.assert_array_less(np.abs(distance), 0.18)
    np.testing.assert_allclose(second["se"].to_numpy() / np.abs(scale), se, rtol=0.18)


def assert_moments(draws, mean, sd, within=0.15, rtol=0.1):
    """Check draws (draws, variables) against known means, to `within` SDs, and known SDs."""
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - np.ravel(mean)), within * np.ravel(sd))
    np.testing.assert_allclose(draws.std(axis=0), np.ravel(sd), rtol=rtol)


def survival_table(n=600, seed=0):
    """Censored times with log(time) = 1 + arm / 2 - x / 2 + e / 2. Arm 1 drops out much sooner.

    `y` is the log of the recorded time. Saved fits depend on this table: do not change it.
    """
    rng = np.random.default_rng(seed)
    arm = rng.integers(0, 2, n)
    x = rng.uniform(-1, 1, n)
    event_time = np.exp(1 + arm / 2 - x / 2 + rng.normal(size=n) / 2)
    dropout_time = rng.exponential(np.where(arm, 7, 30))
    time = np.minimum(event_time, dropout_time)
    return pd.DataFrame(
        {"time": time, "y": np.log(time), "died": event_time <= dropout_time, "arm": arm, "x": x}
    )


def tail_table(n=3000, seed=0):
    """A table of y = x + (1 + x) e, where e is t(4). Saved fits depend on it: do not change it."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 2, n)
    return pd.DataFrame({"y": x + (1 + x) * rng.standard_t(4, n), "x": x, "t": np.arange(n)})


def chosen_table(n=3000, seed=0):
    """A table of y = d + x + u, where d = z + 0.6 u + noise is endogenous, and z its instrument.

    The column e is endogenous too but has no effect, and w is a valid instrument for it. The
    response `clean` has errors that are independent of d. Saved fits depend on this table: do not
    change it.
    """
    z, w, u, v, x, clean_error = np.random.default_rng(seed).normal(size=(6, n))
    d = z + 0.6 * u + 0.8 * v
    rows = np.arange(n)
    columns = {
        "y": d + x + u,
        "clean": d + x + clean_error,
        "x": x,
        "d": d,
        "e": w + u,
        "z": z,
        "w": w,
    }
    return pd.DataFrame(columns).assign(c=rows // 5, weight=1 + rows % 2, band=1 + rows % 3)


def survey_table(seed=0):
    """A survey of 30 strata, each with two primary sampling units of 20 rows.

    Saved fits depend on it: do not change it.
    """
    rng = np.random.default_rng(seed)
    rows = np.arange(1200)
    x = rng.uniform(0, 2, 1200)
    z = rng.uniform(size=1200)
    stratum = rows // 40
    y = x + np.sin(stratum) + rng.normal(0, 0.3, 60)[rows // 20] + rng.normal(size=1200)
    design = {"stratum": stratum, "psu": rows // 20 % 2, "w": 50.0 + 10 * (rows % 7)}
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": rows % 12} | design)


@contextmanager
def warns(*codes):
    """Expect the library's warnings with exactly these codes, and yield a list for them.

    The list is filled when the block ends.
    """
    issued = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pmq.QuantileWarning)
        yield issued
    issued += [record.message for record in caught if record.category is pmq.QuantileWarning]
    assert {warning.code for warning in issued} == set(codes), [str(warning) for warning in issued]
