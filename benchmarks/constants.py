"""How far the results move when each constant of docs/methods/constants.md is halved and doubled.

    python benchmarks/constants.py [--replications 5] [PATTERN]

That page lists the constants under the names of the cases here.
"""

import re
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import pymc as pm

import pymc_quantile as pmq
import replications
from replications import caught_warnings, heading, row

ROOT = Path(__file__).parents[1]
SHOWN = 20  # Rows that are predicted.


def table(count: int, seed: int) -> pd.DataFrame:
    rng, t = np.random.default_rng(seed), np.arange(count)
    x, e, rare = rng.uniform(0, 2, count), rng.normal(size=count), t < 8
    time, end = np.exp(x / 2 + e / 2), rng.exponential(3, count)
    columns = {"x": x, "t": t, "rare": rare, "a": t % 25, "b": t // 25, "g": t // 4}
    columns |= {"y": x + (0.2 + x) * e, "skewed": x + np.exp(1.5 * e), "noisy": e * (1 + 20 * rare)}
    columns |= {"curved": 3 * x**2 + e / 2, "wave": np.sin(4 * x) + (0.2 + x) * e / 2}
    columns |= {"grouped": x + rng.normal(size=count)[t // 4] + np.exp(e / 2), "floored": x + e - 1}
    columns |= {"time": np.minimum(time, end), "seen": time < end}
    idle = {f"z{k}": rng.normal(size=count) for k in range(6)}
    columns["chosen"] = idle["z0"] + e
    return pd.DataFrame(columns | idle).assign(floored=lambda data: data["floored"].clip(0))


def predicted(kind: Any, formula: str, count: int, tau: float, seed: int, **options: Any) -> Any:
    data = table(count, seed)
    fit = kind(formula, data, tau, **options).fit(random_seed=seed, progressbar=False)
    return fit.predict(data[:SHOWN], effects="|" not in formula)[["estimate", "se"]].to_numpy().T


@cache
def sampled(seed: int) -> tuple[pm.Model, Any]:
    data = table(400, seed)
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, [5, 0.1], shape=2)
        mu = pm.Deterministic("mu", beta[0] + (1 + beta[1]) * data["x"].to_numpy())
        pmq.quantile_potential("fit", mu, data["y"], 0.75)
        return model, pm.sample(500, tune=500, cores=1, random_seed=seed, progressbar=False)


def adjusted(seed: int) -> np.ndarray:
    model, idata = sampled(seed)
    valid = pmq.adjust(idata, model=model, cluster=np.arange(400) % 12)
    draws = np.concatenate(valid.posterior["mu"].values)[:, :SHOWN]
    return np.array([draws.mean(axis=0), draws.std(axis=0)])


def between(seed: int) -> np.ndarray:
    data = table(500, seed)
    fit = pmq.ALD("y ~ x", data, [0.1, 0.5, 0.9]).fit(random_seed=seed, progressbar=False)
    return fit.predict(data[:SHOWN], quantiles=0.75)[["estimate", "se"]].to_numpy().T


def treated(seed: int) -> np.ndarray:
    data = table(500, seed).assign(d=lambda rows: rows["x"] + rows["z0"] > 1)
    fit = pmq.ALD("y ~ d * x", data, np.arange(1, 10) / 10).fit(random_seed=seed, progressbar=False)
    effects = pd.concat(fit.population_effects(name).summary() for name in "dx")
    return effects[["estimate", "se"]].to_numpy().T


ald = partial(partial, predicted, pmq.ALD)
CASES: dict[str, Callable[[int], np.ndarray]] = {
    "A short tail": ald("skewed ~ x", 200, 0.05),
    "A small noisy category": ald("noisy ~ x + rare", 300, 0.5),
    "A line through a curve": ald("curved ~ x", 1000, 0.9),
    "Clusters in two ways": ald("y ~ x", 625, 0.9, cluster=["a", "b"]),
    "A series": ald("y ~ x", 600, 0.75, time="t"),
    "Density weights": ald("y ~ x", 500, 0.75, efficient=True),
    "Score on few rows": partial(predicted, pmq.Score, "y ~ x", 100, 0.5),
    "A censored response": ald("floored ~ x", 500, 0.5, lower=0),
    "Survival times": ald("time ~ x", 400, 0.5, event="seen"),
    "A far tail": partial(predicted, pmq.JointALD, "skewed ~ x", 3000, 0.998),
    "Beyond the data": partial(predicted, pmq.Tail, "y ~ x", 500, 0.999),
    "Many idle terms": ald(
        "y ~ x + z0 + z1 + z2 + z3 + z4 + z5", 300, 0.5, prior=pmq.priors.AdaptiveLasso()
    ),
    "A whole distribution": partial(predicted, pmq.LID, "grouped ~ x", 200, 0.75),
    "Between three levels": between,
    "A smooth": ald("wave ~ s(x)", 5000, 0.5),
    "A treatment": treated,
    "An instrument": partial(predicted, pmq.Score, "y ~ [chosen ~ z0]", 1000, 0.75),
    "Small groups": ald("grouped ~ x + (1 | g)", 600, 0.9),
    "Your own model": adjusted,
}


def owner_of(constant: str) -> tuple[Any, str]:
    """The module or class that has `stem.NAME`, and that name."""
    stem, *classes, name = constant.split(".")
    for path in ROOT.glob(f"[aem]*/**/{stem}.py"):
        parts = [part for part in path.relative_to(ROOT).with_suffix("").parts if part != "api"]
        owner = import_module(".".join(["pymc_quantile", *parts]))
        owner = getattr(owner, classes[0]) if classes else owner
        if hasattr(owner, name):
            return owner, name
    raise LookupError(constant)


def replicate(case: str, constants: list[str], seed: int) -> np.ndarray:
    """The mean squared move and the mean log ratio of errors. Shape (constants, 2, 2)."""
    found = []
    with caught_warnings():
        estimate, se = CASES[case](seed)
        for owner, name in map(owner_of, constants):
            value = getattr(owner, name)
            for other in (max(value // 2, 1) if name == "REFITS" else value / 2, 2 * value):
                with patch.object(owner, name, other):
                    moved, errors = CASES[case](seed)
                known = se > 0  # Not at a limit.
                gap, ratio = (moved - estimate)[known] / se[known], errors[known] / se[known]
                found.append([np.mean(gap**2), np.log(ratio).mean()])
    return np.reshape(found, (-1, 2, 2))


if __name__ == "__main__":
    parser = replications.arguments(__doc__)
    parser.set_defaults(replications=5)
    options = parser.parse_args()
    heading("Constant", "Moves", "Errors")
    with replications.processes() as pool:
        for section in (ROOT / "docs/methods/constants.md").read_text().split("\n## ")[1:]:
            case, constants = section.split("\n")[0], re.findall(r"^\| `(.+?)`", section, re.M)
            if not re.search(options.pattern, case):
                continue
            runs = pool.map(partial(replicate, case, constants), range(options.replications))
            for constant, each in zip(constants, np.mean(runs, axis=0), strict=True):
                errors = ", ".join(f"{ratio:.2f}" for ratio in np.exp(each[:, 1]))
                row(f"`{constant}`", f"{each[:, 0].max() ** 0.5:.2f}", errors)
