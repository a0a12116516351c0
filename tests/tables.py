"""Simulated tables, and short ways to fit and compare them."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd

import pymc_quantile as pmq


def table(n=600, seed=0):
    """y = 1 + 2 x - z + (1 + x) e, with a label g that has no effect."""
    rng = np.random.default_rng(seed)
    x, (z, e) = rng.uniform(0, 2, n), rng.normal(size=(2, n))
    g = rng.choice(["a", "b", "c"], n)
    return pd.DataFrame({"y": 1 + 2 * x - z + (1 + x) * e, "x": x, "z": z, "g": g})


def mixed_table():
    """The same, with a column of each awkward kind. Saved fits depend on it: do not change it."""
    data, count = table(300), np.arange(300)
    day = pd.date_range("2024-03-01", periods=300, tz="Europe/Paris")
    data = data.assign(k=count % 3, day=day, visit=day.date[count % 4], high=data["z"] > 0)
    return data.assign(code=pd.Categorical(1 + count % 2), **{"a b": data["z"]})


def grouped_table(groups=60, size=6, seed=0):
    """y = u + x + z / 2 + (1 + x / 2) e, in groups g. Saved fits depend on it: do not change it.

    z is constant in each group, and h is a label with no effect.
    """
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    u, x, e = rng.normal(size=groups)[g], rng.uniform(0, 2, len(g)), rng.normal(size=len(g))
    h, y = rng.choice(list("abcdefgh"), len(g)), u + x + g % 2 / 2 + (1 + x / 2) * e
    return pd.DataFrame({"y": y, "x": x, "z": g % 2, "g": g, "h": h, "u": u})


def arrays(n=600, seed=0):
    """X and y of the same table."""
    data = table(n, seed)
    return np.column_stack([np.ones(n), data["x"], data["z"]]), data["y"].to_numpy()


def fitted(template, *arguments, **options):
    return template(*arguments, **options).fit(random_seed=1, progressbar=False)


def draws_of(idata, name="beta", group="posterior"):
    """(draws, values)."""
    values = idata[group][name].values
    return values.reshape(values.shape[0] * values.shape[1], -1)


def assert_same_fit(first, second, scale=1):
    """Summaries agree within Monte Carlo error: 4 SDs of a difference, at an ESS of 1000."""
    se = first["se"].to_numpy()
    distance = (first["estimate"].to_numpy() - second["estimate"].to_numpy() / scale) / se
    np.testing.assert_array_less(np.abs(distance), 0.18)
    np.testing.assert_allclose(second["se"].to_numpy() / np.abs(scale), se, rtol=0.18)


def assert_moments(draws, mean, sd, within=0.15, rtol=0.1):
    """(draws, d) against known means, to `within` SDs, and known SDs."""
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - np.ravel(mean)), within * np.ravel(sd))
    np.testing.assert_allclose(draws.std(axis=0), np.ravel(sd), rtol=rtol)


def survival_table(n=600, seed=0):
    """log(time) = 1 + arm / 2 - x / 2 + e / 2, and those in arm 1 drop out much sooner.

    `y` is the log of the recorded time. Saved fits depend on it: do not change it.
    """
    rng = np.random.default_rng(seed)
    arm, x = rng.integers(0, 2, n), rng.uniform(-1, 1, n)
    true = np.exp(1 + arm / 2 - x / 2 + rng.normal(size=n) / 2)
    end = rng.exponential(np.where(arm, 7, 30))
    time = np.minimum(true, end)
    return pd.DataFrame({"time": time, "y": np.log(time), "died": true <= end, "arm": arm, "x": x})


def tail_table(n=3000, seed=0):
    """y = x + (1 + x) e, where e is t(4). Saved fits depend on it: do not change it."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 2, n)
    return pd.DataFrame({"y": x + (1 + x) * rng.standard_t(4, n), "x": x, "t": np.arange(n)})


def chosen_table(n=3000, seed=0):
    """y = d + x + u, where d = z + 0.6 u + noise. Saved fits depend on it: do not change it.

    w is a sound instrument for e, which has no effect. `clean` has errors of its own.
    """
    z, w, u, v, x, other = np.random.default_rng(seed).normal(size=(6, n))
    d, rows = z + 0.6 * u + 0.8 * v, np.arange(n)
    columns = {"y": d + x + u, "clean": d + x + other, "x": x, "d": d, "e": w + u, "z": z, "w": w}
    return pd.DataFrame(columns).assign(c=rows // 5, weight=1 + rows % 2, band=1 + rows % 3)


def survey_table(seed=0):
    """Two PSUs of 20 rows in each of 30 strata. Saved fits depend on it: do not change it."""
    rng, rows = np.random.default_rng(seed), np.arange(1200)
    x, z, stratum = rng.uniform(0, 2, 1200), rng.uniform(size=1200), rows // 40
    y = x + np.sin(stratum) + rng.normal(0, 0.3, 60)[rows // 20] + rng.normal(size=1200)
    design = {"stratum": stratum, "psu": rows // 20 % 2, "w": 50.0 + 10 * (rows % 7)}
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": rows % 12} | design)


@contextmanager
def warns(*codes):
    """Expects warnings with just these codes, and yields a list that ends up holding them."""
    found = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pmq.QuantileWarning)
        yield found
    found += [each.message for each in caught if each.category is pmq.QuantileWarning]
    assert {warning.code for warning in found} == set(codes), [str(each) for each in found]
