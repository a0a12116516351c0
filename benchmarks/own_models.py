"""Coverage of 90% intervals in users' own models, before and after `adjust(idata, model)`.

    python benchmarks/own_models.py [PATTERN] [--replications 150]

It samples with nutpie, so that each model is compiled once.
"""

import re
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import nutpie
import pymc as pm
import xarray as xr
from scipy import stats

import pymc_quantile as pmq
from pymc_quantile.engine.stack import container, groups_of
from replications import arguments, caught_warnings, heading, processes, results, row

SKEWED = stats.gamma(3, loc=-(3**0.5), scale=3**-0.5)
Truth = dict[str, Any]


class Study(NamedTuple):
    """A PyMC model of a quantile, and a way to simulate a response and its true parameters."""

    quantile: Callable[[], Any]  # It adds variables to the current model, and returns the quantile.
    simulate: Callable[[np.random.Generator, float], tuple[np.ndarray, Truth]]
    thinning: int = 1  # A slow study has this many times fewer replications.


def saturating(n: int = 400) -> Study:
    """The curve top * x / (half + x). Its noise is proportional, so each quantile has that form."""
    x = np.geomspace(0.1, 10, n)

    def quantile() -> Any:
        top = pm.LogNormal("top", 2, 2)
        half = pm.LogNormal("half", 0, 2)
        return pm.Deterministic("curve", top * x / (half + x))

    def simulate(rng: np.random.Generator, tau: float) -> tuple[np.ndarray, Truth]:
        top = 10 * (1 + 0.2 * SKEWED.ppf(tau))
        shape = x / (2 + x)
        y = 10 * shape * (1 + 0.2 * SKEWED.rvs(n, random_state=rng))
        return y, {"top": top, "half": 2, "curve": top * shape}

    return Study(quantile, simulate)


def gaussian_process(n: int = 400) -> Study:
    """A Gaussian process for a wave whose noise grows with x."""
    x = np.linspace(0, 1, n)

    def quantile() -> Any:
        size = pm.HalfNormal("size", 2)
        length = pm.LogNormal("length", np.log(0.25), 0.6)
        kernel = size**2 * pm.gp.cov.Matern52(1, length)
        wiggle = pm.gp.HSGP([25], c=2.5, cov_func=kernel).prior("wiggle", x[:, None])
        return pm.Deterministic("curve", pm.Normal("height", 0, 5) + wiggle)

    def simulate(rng: np.random.Generator, tau: float) -> tuple[np.ndarray, Truth]:
        mean = np.sin(7 * x) + x
        spread = 0.25 + 0.5 * x
        return mean + spread * rng.normal(size=n), {"curve": mean + spread * stats.norm.ppf(tau)}

    return Study(quantile, simulate, thinning=5)


def hierarchy(groups: int, size: int) -> Study:
    """Random intercepts for `groups` groups of `size` rows, and a common slope."""
    g = np.repeat(np.arange(groups), size)
    x = np.random.default_rng(0).uniform(0, 2, len(g))

    def quantile() -> Any:
        intercept = pm.Normal("intercept", 0, 10)
        sd = pm.HalfNormal("sd", 3)
        heights = pm.Normal("heights", intercept, sd, shape=groups)
        return heights[g] + pm.Normal("slope", 0, 10) * x

    def simulate(rng: np.random.Generator, tau: float) -> tuple[np.ndarray, Truth]:
        effects = rng.normal(size=groups)
        z = stats.norm.ppf(tau)
        y = effects[g] + x + (0.5 + x / 2) * rng.normal(size=len(g))
        return y, {"intercept": z / 2, "slope": 1 + z / 2, "heights": effects + z / 2}

    return Study(quantile, simulate, thinning=1 if size > 10 else 4)


STUDIES = {
    "a saturating curve": saturating(),
    "a Gaussian process": gaussian_process(),
    "20 groups of 100": hierarchy(20, 100),
    "100 groups of 8": hierarchy(100, 8),
}
# A case is a study, a quantile level, and whether the likelihood is our potential with its default
# sigma. Otherwise it is PyMC's asymmetric Laplace, with a sampled rate.
CASES = [
    (name, *setting) for name in STUDIES for setting in ((0.5, True), (0.9, True), (0.9, False))
]


@cache
def compiled(name: str, tau: float, use_potential: bool) -> tuple[pm.Model, Any]:
    """A study's model and its compiled sampler, with our likelihood or else with PyMC's."""
    study = STUDIES[name]
    with pm.Model() as model:
        y = pm.Data("y", study.simulate(np.random.default_rng(0), tau)[0])
        mu = study.quantile()
        if use_potential:
            pmq.quantile_potential("fit", mu, y, tau)
        else:
            pm.AsymmetricLaplace("fit", mu=mu, b=pm.HalfNormal("b", 10), q=tau, observed=y)
    return model, nutpie.compile_pymc_model(model)


def covered(posterior: xr.Dataset, truth: Truth) -> list[float]:
    """The share of each true quantity's elements that their 90% intervals cover."""
    shares = []
    for name, true in truth.items():
        lower, upper = np.quantile(posterior[name], [0.05, 0.95], axis=(0, 1))
        shares.append(np.mean((lower < true) & (true < upper)))
    return shares


def replicate(name: str, tau: float, use_potential: bool, seed: int) -> np.ndarray:
    """Three rows, by quantity: coverage before adjustment, coverage after, and any warning."""
    model, sampler = compiled(name, tau, use_potential)
    y, truth = STUDIES[name].simulate(np.random.default_rng([seed, 3]), tau)
    options = {"draws": 1000, "tune": 400, "chains": 2, "cores": 1, "progress_bar": False}
    with caught_warnings() as caught:
        sampled = groups_of(nutpie.sample(sampler.with_data(y=y), seed=seed + 1, **options))
        pm.set_data({"y": y}, model)
        idata = container({key: sampled[key] for key in ("posterior", "sample_stats")})
        adjusted = groups_of(pmq.adjust(idata, model))["posterior"]
    before = covered(sampled["posterior"], truth)
    after = covered(adjusted, truth)
    return np.array([before, after, [bool(caught)] * len(truth)])


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.set_defaults(replications=150)
    command = parser.parse_args()
    heading("Model", "Level", "Likelihood", "Of", "Unadjusted", "Adjusted", "Warned")
    with processes() as pool:
        for name, tau, use_potential in CASES:
            likelihood = "quantile_potential" if use_potential else "AsymmetricLaplace"
            label = f"{name} {tau} {likelihood}"
            if re.search(command.pattern, label):
                task = partial(replicate, name, tau, use_potential)
                count = max(command.replications // STUDIES[name].thinning, 1)
                shares = 100 * results(pool, f"own {label}", task, count).mean(axis=0)
                names = STUDIES[name].simulate(np.random.default_rng(0), tau)[1]
                cells = (", ".join(f"{share:.0f}" for share in part) for part in shares[:2])
                row(name, tau, f"`{likelihood}`", ", ".join(names), *cells, f"{shares[2, 0]:.0f}")
