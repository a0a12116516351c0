"""Simulated tables whose quantile regression coefficients are known.

Most functions take a generator, a number of rows n and the quantile levels tau. They return the
table and the true coefficients, intercept first. A coefficient that varies with the level has the
shape of tau. Throughout, e is an error, and z is its quantile at tau.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

Simulated = tuple[pd.DataFrame, list[Any]]
Rng = np.random.Generator


def case_1(rng: Rng, n: int, tau: Any) -> Simulated:
    """Case 1 of Yang, Wang and He (2016), section 4.1: independent t(3) errors."""
    x1, x2 = rng.normal(size=(2, n))
    y = 2 * x1 + 2 * x2 + rng.standard_t(3, n)
    return pd.DataFrame({"y": y, "x1": x1, "x2": x2}), [stats.t.ppf(tau, 3), 2, 2]


def case_2(rng: Rng, n: int, tau: Any) -> Simulated:
    """Case 2 of Yang, Wang and He (2016): uneven noise. Only the median is linear."""
    x1, x2, e = rng.normal(size=(3, n))
    y = 2 / 3 + 4 * x1 + 4 * x2 + (1 + 0.6 * x1**2) * e
    return pd.DataFrame({"y": y, "x1": x1, "x2": x2}), [2 / 3, 4, 4]


def case_3(rng: Rng, n: int, tau: Any) -> Simulated:
    """Case 3 of Yang, Wang and He (2016): the slope on x1 is 2 + tau^2."""
    u = rng.random(n)
    x1 = rng.exponential(size=n)
    x2 = rng.normal(size=n)
    y = 0.5 + stats.norm.ppf(u) + (2 + u**2) * x1 + 2 * x2
    return pd.DataFrame({"y": y, "x1": x1, "x2": x2}), [0.5 + stats.norm.ppf(tau), 2 + tau**2, 2]


def case_4(rng: Rng, n: int, tau: Any) -> Simulated:
    """Case 4 of Yang, Wang and He (2016), censored at zero. Only the median is linear."""
    x = rng.normal(size=n)
    latent = 2.5 + 5 * x + (1 + (x - 0.5) ** 2) * rng.standard_t(3, n)
    return pd.DataFrame({"y": latent.clip(0), "x": x}), [2.5, 5]


def case_5(rng: Rng, n: int, tau: Any) -> Simulated:
    """Case 5 of Yang, Wang and He (2016), censored at zero, with a spread that is linear."""
    x1 = rng.chisquare(1, n)
    x2 = rng.integers(2, size=n)
    z = stats.norm.ppf(tau)
    latent = 0.2 + 3 * x1 - 2 * x2 + (0.5 + 0.5 * x1 + x2) * rng.normal(size=n)
    frame = pd.DataFrame({"y": latent.clip(0), "x1": x1, "x2": x2})
    return frame, [0.2 + 0.5 * z, 3 + 0.5 * z, -2 + z]


def curved(rng: Rng, n: int, tau: Any) -> Simulated:
    """A parabola, to which a straight line is fitted at the level `tau[0]`.

    The truth is the line of least expected check loss. By symmetry its slope is one, and its
    intercept is then the quantile of x^2 / 2 + e.
    """
    x, e = rng.normal(size=(2, n))
    bend = stats.norm.ppf((np.arange(4000) + 0.5) / 4000) ** 2 / 2
    intercept = optimize.brentq(lambda a: stats.norm.cdf(a - bend).mean() - tau[0], -9, 9)
    return pd.DataFrame({"y": x + x**2 / 2 + e, "x": x}), [intercept, 1]


def widening(rng: Rng, n: int, tau: Any, limit: float = -np.inf) -> Simulated:
    """Wu and Narisetty (2021), equation 4.1: the spread grows with x. Censored below at `limit`."""
    x = np.linspace(0, 20, n)
    z = stats.norm.ppf(tau)
    y = 5 + 2 * x + (1 + 0.5 * x) * rng.normal(size=n)
    return pd.DataFrame({"y": y.clip(limit), "x": x}), [5 + z, 2 + 0.5 * z]


def sparse(rng: Rng, n: int, tau: Any, terms: int = 6) -> Simulated:
    """Li and He, section 5: only x2 and x5 matter. Linear at the median only."""
    positions = np.arange(terms)
    covariance = 0.8 ** np.abs(positions - positions[:, None])
    X = rng.multivariate_normal(np.zeros(terms), covariance, n)
    y = 1 + 3 * X[:, 1] - 5 * X[:, 4] + (1 + (X[:, 5] - 1) ** 2) / 3 * rng.normal(size=n)
    frame = pd.DataFrame(X, columns=[f"x{k + 1}" for k in positions]).assign(y=y)
    return frame, [1, 0, 3, 0, 0, -5] + [0] * (terms - 5)


def clustered(rng: Rng, n: int, tau: Any) -> Simulated:
    """Clusters of 20 rows whose errors are correlated at 0.5. `w` is constant within a cluster."""
    group = np.arange(n) // 20
    w, effect = rng.normal(size=(2, n // 20))[:, group]
    x, e = rng.normal(size=(2, n))
    frame = pd.DataFrame({"y": 1 + x + w + np.sqrt(0.5) * (effect + e), "x": x, "w": w})
    return frame.assign(group=group), [1 + stats.norm.ppf(tau), 1, 1]


def surveyed(rng: Rng, n: int, tau: Any) -> Simulated:
    """Large responses are sampled a quarter as often, and carry four times the weight."""
    x, e = rng.normal(size=(2, 4 * n))
    weight = np.where(x + e > 0.5, 4.0, 1.0)
    frame = pd.DataFrame({"y": 1 + x + e, "x": x, "weight": weight})
    is_sampled = rng.random(4 * n) < 1 / weight
    return frame[is_sampled][:n], [1 + stats.norm.ppf(tau), 1]


def rounded(rng: Rng, n: int, tau: Any) -> Simulated:
    """A response rounded to whole numbers, with errors of SD 2. The truth is before rounding."""
    x = rng.integers(2, size=n)
    y = np.round(0.3 + 0.8 * x + 2 * rng.normal(size=n))
    return pd.DataFrame({"y": y, "x": x}), [0.3 + 2 * stats.norm.ppf(tau), 0.8]


def uneven(rng: Rng, n: int, tau: Any) -> Simulated:
    """Unit noise, but for a tenth of the rows with an SD of 30 and a tenth with an SD of 1/30."""
    loud = np.arange(n) % 10 == 0
    quiet = np.arange(n) % 10 == 1
    y = np.select([loud, quiet], [30, 1 / 30], 1) * rng.normal(size=n)
    frame = pd.DataFrame({"y": y, "loud": 1 * loud, "quiet": 1 * quiet})
    z = stats.norm.ppf(tau)
    return frame, [z, 29 * z, -29 / 30 * z]


def line(rng: Rng, n: int, tau: Any, errors: Any) -> Simulated:
    """y = 1 + x + e, where e has the SciPy distribution `errors`."""
    x = rng.uniform(0, 2, n)
    y = 1 + x + errors.rvs(size=n, random_state=rng)
    return pd.DataFrame({"y": y, "x": x}), [1 + errors.ppf(tau), 1]


def from_prior(rng: Rng, n: int, tau: Any, sd: float) -> Simulated:
    """A line whose true coefficients at the level tau are drawn from Normal(0, sd)."""
    x = rng.normal(size=n)
    intercept, slope = rng.normal(0, sd, 2)
    y = intercept + slope * x + rng.normal(size=n) - stats.norm.ppf(tau)
    return pd.DataFrame({"y": y, "x": x}), [intercept, slope]


def tiny_group(rng: Rng, n: int, tau: Any) -> Simulated:
    """Pure noise, with a dummy that marks two rows and has no effect."""
    frame = pd.DataFrame({"y": rng.normal(size=n), "tiny": 1 * (np.arange(n) < 2)})
    return frame, [stats.norm.ppf(tau), 0]


def speed(rng: Rng, n: int, terms: int = 10) -> pd.DataFrame:
    """The table for timings: y = 1 + sum(x) + (1 + x1) e, with t(5) errors.

    x1 is uniform on (0, 2) and the other covariates are normal. `terms` counts the intercept.
    """
    X = np.column_stack([rng.uniform(0, 2, n), rng.normal(size=(n, terms - 2))])
    y = 1 + X.sum(axis=1) + (1 + X[:, 0]) * rng.standard_t(5, n)
    return pd.DataFrame(X, columns=[f"x{k}" for k in range(1, terms)]).assign(y=y)


def heavy_tail(rng: Rng, n: int, tau: Any, df: int = 3) -> Simulated:
    """Hu, Wang, He and Guo (2021), Example 1."""
    x1, x2 = rng.normal(size=(2, n))
    y = 1 + 3 * x1 + 3 * x2 + rng.standard_t(df, n)
    return pd.DataFrame({"y": y, "x1": x1, "x2": x2}), [1 + stats.t.ppf(tau, df), 3, 3]


def fanning_tail(rng: Rng, n: int, tau: Any) -> Simulated:
    """Hu, Wang, He and Guo (2021), Example 3: the spread grows with x1."""
    x1 = rng.uniform(-1, 1, n)
    x2, e = rng.normal(size=(2, n))
    z = stats.norm.ppf(tau)
    y = 1 + x1 + 3 * x2 + (2 + 1.5 * x1) * e
    return pd.DataFrame({"y": y, "x1": x1, "x2": x2}), [1 + 2 * z, 1 + 1.5 * z, 3]


def spreading(
    rng: Rng, n: int, tau: Any, errors: Any = stats.norm, dummy: bool = False
) -> Simulated:
    """Feng, Chen and He (2015), Example 1; with the `dummy`, their Example 2."""
    covariates = np.column_stack([rng.lognormal(size=n), rng.integers(2, size=n)])
    X = covariates if dummy else covariates[:, :1]
    y = 5 + X.sum(axis=1) + (1 + X.sum(axis=1)) * errors.rvs(size=n, random_state=rng)
    frame = pd.DataFrame(X).add_prefix("x").assign(y=y)
    z = errors.ppf(tau)
    return frame, [5 + z] + [1 + z] * X.shape[1]


def births(rng: Rng, n: int) -> pd.DataFrame:
    """Birth weights in kilograms, rounded to the gram, with a long lower tail.

    The spread falls as the mother's weight gain rises.
    """
    visits = rng.random(n) < 0.9
    smokes = rng.random(n) < 0.13
    gain = rng.gamma(5, 6, n)
    e = rng.standard_t(6, n) - 2 * (rng.random(n) < 0.05)
    y = 3.3 - 0.2 * smokes + 0.01 * gain + (0.5 - 0.002 * gain) * e
    return pd.DataFrame({"y": y.round(3), "visits": visits, "smokes": smokes, "gain": gain})
