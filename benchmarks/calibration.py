"""The coverage and length of 90% intervals in simulations, as Markdown.

python benchmarks/coverage.py [--replications 1000] [PATTERN]
"""

import argparse
import os
import re
import warnings
from collections.abc import Callable
from functools import partial
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np

import designs
import pymc_quantile as pmq
from pymc_quantile.priors import AdaptiveLasso, ClippedAbsolute

Z_90 = 1.6448536


class Study(NamedTuple):
    design: Callable[..., designs.Simulated]
    n: int
    tau: float
    template: Callable[..., Any] = pmq.ALD
    formula: str = "y ~ ."
    method: str | None = None  # Adjust again by this method.


def ald(**options: Any) -> Callable[..., Any]:
    return partial(pmq.ALD, **options)


def score(**options: Any) -> Callable[..., Any]:
    return partial(pmq.Score, **options)


STUDIES = {
    "ALD, Case 1": Study(designs.case_1, 200, 0.5),
    "ALD, Case 2": Study(designs.case_2, 200, 0.5),
    "ALD, Case 3": Study(designs.case_3, 200, 0.5),
    "ALD, Case 1, tail": Study(designs.case_1, 200, 0.1),
    "ALD, Case 3, tail": Study(designs.case_3, 500, 0.9),
    "ALD, Case 2, sampled sigma": Study(designs.case_2, 200, 0.5, ald(sigma="sample")),
    "ALD, Case 3, sampled sigma": Study(designs.case_3, 500, 0.9, ald(sigma="sample")),
    "ALD, Case 2, jackknife": Study(designs.case_2, 200, 0.5, method="ij"),
    "ALD, uneven noise": Study(designs.uneven, 1000, 0.5),
    "ALD, uneven noise, tail": Study(designs.uneven, 1000, 0.9),
    "ALD, rounded": Study(designs.rounded, 500, 0.75, ald(resolution=1)),
    "Score": Study(designs.widening, 2000, 0.5, pmq.Score),
    "Score, small": Study(designs.widening, 100, 0.5, pmq.Score),
    "Censored ALD, Case 4": Study(designs.case_4, 500, 0.5, ald(lower=0)),
    "Censored ALD, Case 5": Study(designs.case_5, 500, 0.5, ald(lower=0)),
    **{
        f"Censored Score, limit {c}": Study(
            partial(designs.widening, limit=c), 2000, 0.5, score(lower=c)
        )
        for c in (10, 15)
    },
    **{
        f"Shrinkage, {name}, {n}": Study(designs.sparse, n, 0.5, ald(prior=prior))
        for n, lam in ((200, 0.066), (500, 0.051))
        for name, prior in {
            "flat": None,
            "adaptive as published": AdaptiveLasso(lam, standardize=False),
            "clipped as published": ClippedAbsolute(lam, standardize=False),
            "adaptive by default": AdaptiveLasso(),
            "clipped by default": ClippedAbsolute(),
        }.items()
    },
    "Clusters, ALD": Study(designs.clustered, 1000, 0.5, ald(cluster="group"), "y ~ x + w"),
    "Clusters, ALD, tail": Study(designs.clustered, 1000, 0.9, ald(cluster="group"), "y ~ x + w"),
    "Clusters, jackknife": Study(
        designs.clustered, 1000, 0.5, ald(cluster="group"), "y ~ x + w", "ij"
    ),
    "Clusters, Score": Study(designs.clustered, 1000, 0.5, score(cluster="group"), "y ~ x + w"),
    "Survey, ALD": Study(designs.surveyed, 1000, 0.75, ald(weights="weight"), "y ~ x"),
    "Survey, Score": Study(designs.surveyed, 1000, 0.75, score(weights="weight"), "y ~ x"),
    "Efficient, plain ALD": Study(designs.widening, 500, 0.75),
    "Efficient, ALD": Study(designs.widening, 500, 0.75, ald(efficient=True)),
    "Efficient, Score": Study(designs.widening, 500, 0.75, score(efficient=True)),
}


def replicate(name: str, seed: int) -> np.ndarray:
    """For each term: covered, length, covered without adjustment, and whether the fit warned."""
    study, rng = STUDIES[name], np.random.default_rng(seed)
    data, truth = study.design(rng, study.n, study.tau)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pmq.QuantileWarning)
        fit = study.template(study.formula, data, study.tau).fit(random_seed=rng, progressbar=False)
        table = fit.summary(0.9)
        half = table["upper"] - table["estimate"]
        if study.method:
            beta = pmq.adjust(fit.idata, method=study.method).posterior["beta"]
            half *= beta.std(["chain", "draw"]).values.ravel() / table["se"]
    error = (table["estimate"] - truth).abs()
    warned = np.full(len(truth), bool(caught))
    return np.array([error <= half, 2 * half, error <= Z_90 * table["posterior_sd"], warned])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="run the studies that match it")
    parser.add_argument("--replications", type=int, default=1000)
    options = parser.parse_args()

    os.environ["NUMBA_NUM_THREADS"] = "1"  # The processes below already use every core.
    print(
        "| study | n | level | coverage % | length | unadjusted % | warned % |\n"
        + "| --- " * 7
        + "|"
    )
    with get_context("spawn").Pool() as pool:
        for name in filter(re.compile(options.pattern).search, STUDIES):
            results = pool.map(partial(replicate, name), range(options.replications), chunksize=5)
            covered, length, unadjusted, warned = np.mean(results, axis=0)
            cells = [name, STUDIES[name].n, STUDIES[name].tau, _join(100 * covered, ".1f")]
            cells += [
                _join(length, "#.3g"),
                _join(100 * unadjusted, ".0f"),
                f"{100 * warned[0]:.1f}",
            ]
            print("|", " | ".join(map(str, cells)), "|", flush=True)


def _join(values: np.ndarray, style: str) -> str:
    return ", ".join(format(value, style) for value in values)


if __name__ == "__main__":
    main()
