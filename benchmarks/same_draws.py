"""Whether a change of the code has left every result as it was, for a fixed seed.

    python benchmarks/same_draws.py record FILE [PATTERN]     # before the change
    python benchmarks/same_draws.py compare FILE [PATTERN]    # after it

It fits each template with each feature, and `ALD` and `Score` with each pair of them. A fit with
one feature is also refitted, saved, and asked every kind of question. A refusal is a result too.
A case is named like "ALD smooth weights", and PATTERN is a regular expression for those to run.
"""

import argparse
import pickle
import re
import tempfile
from collections.abc import Callable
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

TEMPLATES: dict[str, dict[str, Any]] = {
    "ALD": {},
    "Score": {},
    "JointALD": {},
    "LID": {"knots": 3},
    "Tail": {"quantiles": [0.98, 0.995]},
}
FEATURES: dict[str, dict[str, Any]] = {
    "plain": {},
    "deciles": {"quantiles": np.arange(1, 10) / 10},
    "pooled": {"terms": "+ (1 | g)"},
    "smooth": {"terms": "+ s(z, k=6)"},
    "lag": {"terms": "+ lag(y)"},
    "instrument": {"terms": "+ [chosen ~ z]"},
    "absorbed": {"terms": "| h"},
    "event": {"event": "seen"},
    "limit": {"lower": "floor"},
    "count": {},
    "weights": {"weights": "w"},
    "frequency": {"frequency": "n"},
    "cluster": {"cluster": "g"},
    "survey": {"survey": pmq.Survey(weights="w", strata="n", psu="g", subset="seen")},
    "time": {"time": "t"},
    "rounded": {"resolution": 0.1},
    "efficient": {"efficient": True},
    "normal": {"prior": pmq.priors.Normal(0, 2)},
    "lasso": {"prior": pmq.priors.Lasso(3)},
    "shrinkage": {"prior": pmq.priors.AdaptiveLasso()},
    "sigma": {"sigma": "sample"},
    "dask": {"dask": True},
}
POTENTIALS = "ald_potential", "score_potential", "quantile_potential"
TOLERANCE = 1e-8

Case = tuple[str, ...]
Answers = dict[str, Any]  # By question: numbers, a text, or None if it was refused.


def table(features: Case, count: int = 800) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    t = np.arange(count)
    x, z, w = rng.uniform(0.5, 2, (3, count))
    y = x + np.sin(3 * z) + rng.normal(size=40)[t % 40] / 2 + x * rng.normal(size=count) / 2
    y = y.clip(-0.5) if "limit" in features else y
    y = y.round() if "count" in features else y
    columns = {"y": y, "x": x, "z": z, "w": w, "t": t, "g": t % 40, "h": t % 13, "n": 1 + t % 2}
    seen = rng.random(count) < 0.85
    chosen = z + rng.normal(size=count) / 4
    return pd.DataFrame(columns).assign(floor=-0.5, seen=seen, chosen=chosen)


def reopened(fit: pmq.Fit) -> pmq.Fit:
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder) / "fit.nc")
        return pmq.load(path)


def answered(question: Callable[[], Any]) -> Any:
    try:
        answer = question()
    except (TypeError, ValueError):
        return None
    return answer if isinstance(answer, str) else np.asarray(answer, float)


def of_template(kind: str, *features: str) -> Answers:
    data = table(features)
    options = {"quantiles": [0.6, 0.8]} | TEMPLATES[kind]
    for name in features:
        options |= FEATURES[name]
    options.pop("terms", None)
    formula = " ".join(["y ~ x", *(FEATURES[name].get("terms", "") for name in features)])
    rows = dd.from_pandas(data, npartitions=3) if options.pop("dask", False) else data
    template = getattr(pmq, kind)(formula, rows, **options)
    fit = template.fit(100, random_seed=1, progressbar=False)
    some = data[:20]
    questions: dict[str, Callable[[], Any]] = {
        "draws": lambda: fit.idata.posterior["beta"].values,
        "print": lambda: str(fit),
        "predict": lambda: fit.predict(some),
    }
    if len(features) == 1:
        questions |= {
            "cross_validate": lambda: template.cross_validate(2, random_seed=1),
            "forward": lambda: template.cross_validate(2, random_seed=1, forward=True),
            "bootstrap": lambda: template.bootstrap(2, random_seed=1),
            "summary": lambda: fit.summary(simultaneous=True, p_values=True),
            "test": lambda: fit.test("x"),
            "slopes": fit.test_equal_slopes,
            "effects": lambda: fit.effects(),
            "interval": lambda: fit.predict_interval(some, 0.2, calibration=data),
            "margins": lambda: fit.marginal_effects("x"),
            "evaluate": lambda: fit.evaluate(data, tests=True),
            "cdf": lambda: fit.cdf(some, 3.0),
            "simulate": lambda: fit.simulate(some, 5, random_seed=1),
            "shortfall": lambda: fit.shortfall(some),
            "population": lambda: fit.population_effects("x", 0.5).summary(),
            "arviz": lambda: fit.to_arviz(draws=10, random_seed=1).posterior["x"].values,
            "pool": lambda: pmq.pool([fit, fit]).summary(),
            "table": lambda: pmq.table(fit),
            "saved": lambda: reopened(fit).predict(some),
        }
    return {name: answered(question) for name, question in questions.items()}


def of_own_model(kind: str, *features: str) -> Answers:
    data = table(features)
    options = {key: data[v] for name in features for key, v in FEATURES[name].items()}
    X = np.column_stack([np.ones(len(data)), data["x"]])
    with pm.Model() as model:
        beta = pm.Normal("beta", [0, 1], 0.5)
        given = (X @ beta,) if kind == "quantile_potential" else (beta, X)
        getattr(pmq, kind)("fit", *given, data["y"], 0.6, **options)
        idata = pmq.sample_ada_is(200, random_seed=1)
    return {"draws": pmq.adjust(idata, model).posterior["beta"].values}


def result(case: Case) -> Answers:
    """Its answers, which are none if the fit is refused, and the codes of its warnings."""
    with caught_warnings() as caught:
        try:
            answers = (of_template if case[0] in TEMPLATES else of_own_model)(*case)
        except (TypeError, ValueError):
            answers = {}
    return answers | {"warnings": " ".join(each.message.code for each in caught)}


def is_same(before: Any, after: Any) -> bool:
    if not (isinstance(before, np.ndarray) and isinstance(after, np.ndarray)):
        return type(before) is type(after) and before == after
    return before.shape == after.shape and np.allclose(before, after, 0, TOLERANCE, True)


def cases_matching(pattern: str) -> list[Case]:
    cases: list[Case] = [(kind, name) for kind in TEMPLATES for name in FEATURES]
    pairs = list(combinations(list(FEATURES)[2:], 2))
    cases += [(kind, *pair) for kind in ("ALD", "Score") for pair in pairs]
    cases += [(kind, name) for kind in POTENTIALS for name in ("plain", "limit", "event")]
    return [case for case in cases if re.search(pattern, " ".join(case))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("file", type=Path)
    parser.add_argument("pattern", nargs="?", default="")
    options = parser.parse_args()
    cases = cases_matching(options.pattern)
    with replications.processes() as pool:
        results = dict(zip(cases, pool.map(result, cases, 4), strict=True))
    if options.action == "record":
        options.file.write_bytes(pickle.dumps(results))
        return

    recorded = pickle.loads(options.file.read_bytes())
    changed = 0
    for case, after in results.items():
        before = recorded[case]
        if names := [
            name for name in before | after if not is_same(before.get(name), after.get(name))
        ]:
            changed += 1
            print(*case, "differs in:", *names)
    fitted = sum("draws" in answers for answers in results.values())
    print(f"{changed} of {len(cases)} cases changed; {fitted} are fits.")
    raise SystemExit(bool(changed))


if __name__ == "__main__":
    main()
