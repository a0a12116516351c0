"""Whether a change of the code has left every result as it was, for a fixed seed.

    python benchmarks/same_draws.py record FILE     # before the change
    python benchmarks/same_draws.py compare FILE    # after it

It fits each template with each feature and each pair of them. A refusal is a result too.
"""

import argparse
import pickle
from itertools import combinations
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pymc as pm

import pymc_quantile as pmq
import replications
from replications import caught_warnings

TEMPLATES = {"ALD": {}, "Score": {}, "JointALD": {}, "LID": {"knots": 3}}
FEATURES: dict[str, dict[str, Any]] = {
    "plain": {},
    "pooled": {"terms": "+ (1 | g)"},
    "smooth": {"terms": "+ s(z, k=6)"},
    "absorbed": {"terms": "| h"},
    "event": {"event": "seen"},
    "limit": {"lower": "floor"},
    "weights": {"weights": "w"},
    "frequency": {"frequency": "n"},
    "cluster": {"cluster": "g"},
    "time": {"time": "t"},
    "rounded": {"resolution": 0.1},
    "efficient": {"efficient": True},
    "normal": {"prior": pmq.priors.Normal(0, 2)},
    "lasso": {"prior": pmq.priors.Lasso(3)},
    "shrinkage": {"prior": pmq.priors.AdaptiveLasso()},
    "sigma": {"sigma": "sample"},
    "dask": {"dask": True},
}


def table(features: tuple[str, ...], count: int = 800) -> pd.DataFrame:
    rng, t = np.random.default_rng(0), np.arange(count)
    x, z, w = rng.uniform(0.5, 2, (3, count))
    y = x + np.sin(3 * z) + rng.normal(size=40)[t % 40] / 2 + x * rng.normal(size=count) / 2
    columns = {
        "y": y.clip(-0.5) if "limit" in features else y,
        "x": x,
        "z": z,
        "w": w,
        "t": t,
        "g": t % 40,
        "h": t % 13,
    }
    return pd.DataFrame(columns).assign(floor=-0.5, n=1 + t % 2, seen=rng.random(count) < 0.85)


def of_template(kind: str, *features: str) -> list[Any]:
    options, data = TEMPLATES[kind].copy(), table(features)
    for name in features:
        options |= FEATURES[name]
    options.pop("terms", None)
    formula = " ".join(["y ~ x", *(FEATURES[name].get("terms", "") for name in features)])
    rows = dd.from_pandas(data, npartitions=3) if options.pop("dask", False) else data
    template = getattr(pmq, kind)(formula, rows, [0.6, 0.8], **options)
    fit = template.fit(100, random_seed=1, progressbar=False)
    found = [fit.idata.posterior["beta"].values, fit.predict(data[:20])]
    if len(features) == 1 and features != ("dask",):
        found += [template.cross_validate(2, random_seed=1), template.bootstrap(2, random_seed=1)]
    return found


def of_own_model(kind: str, *features: str) -> list[Any]:
    data = table(features)
    options = {key: data[v] for name in features for key, v in FEATURES[name].items()}
    X = np.column_stack([np.ones(len(data)), data["x"]])
    with pm.Model() as model:
        beta = pm.Normal("beta", [0, 1], 0.5)
        given = (X @ beta,) if kind == "quantile_potential" else (beta, X)
        getattr(pmq, kind)("fit", *given, data["y"], 0.6, **options)
        idata = pmq.sample_ada_is(200, random_seed=1)
    return [pmq.adjust(idata, model).posterior["beta"].values]


def result(case: tuple[str, ...]) -> tuple[list[np.ndarray], int]:
    """The numbers, or none if it is refused; and how many warnings there were."""
    with caught_warnings() as caught:
        try:
            found = (of_template if case[0] in TEMPLATES else of_own_model)(*case)
        except (TypeError, ValueError):
            found = []
    return [np.asarray(values, float) for values in found], len(caught)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("file", type=Path)
    options = parser.parse_args()
    sets = [*combinations(FEATURES, 1), *combinations(list(FEATURES)[1:], 2)]
    cases = [(kind, *features) for kind in TEMPLATES for features in sets]
    potentials = ["ald_potential", "score_potential", "quantile_potential"]
    cases += [(kind, name) for kind in potentials for name in ("plain", "limit", "event")]
    with replications.processes() as pool:
        found = dict(zip(cases, pool.map(result, cases, 4), strict=True))
    if options.action == "record":
        options.file.write_bytes(pickle.dumps(found))
        return
    changed = 0
    for case, (before, warned) in pickle.loads(options.file.read_bytes()).items():
        after, warns = found[case]
        gaps = [np.nanmax(np.abs(a - b)) for a, b in zip(before, after, strict=False)]
        if (len(before), warned) != (len(after), warns) or max(gaps, default=0) > 1e-8:
            changed += 1
            print(*case, f"differs by {np.round(gaps, 9)}, with {warns} warnings for {warned}")
    fitted = sum(bool(values) for values, _ in found.values())
    raise SystemExit(
        f"{changed} of {len(cases)} cases changed; {fitted} are fits." if changed else 0
    )


if __name__ == "__main__":
    main()
