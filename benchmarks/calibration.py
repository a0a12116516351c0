"""The coverage of 90% intervals in simulations, through the public interface, as Markdown.

    python benchmarks/calibration.py [--replications 1000 | --quick] [PATTERN]

Replication k has the seed k. Finished ones are kept in `benchmarks/results/`, so a run resumes
where it stopped; delete that folder after changing the library.
"""

import argparse
import os
import re
import warnings
from functools import partial
from multiprocessing import get_context
from multiprocessing.pool import Pool
from pathlib import Path

import numpy as np

import pymc_quantile as pmq
from studies import STUDIES

Z_90 = 1.6448536
BATCH = 100
RESULTS = Path(__file__).parent / "results"
COLUMNS = (
    "study, n, level, coverage %, published, unadjusted %, length, MSE, classical MSE, warned %"
)


def replicate(name: str, seed: int) -> np.ndarray:
    """For each quantity: covered, covered unadjusted, length, two squared errors, and warned."""
    study, rng = STUDIES[name], np.random.default_rng(seed)
    tau = np.atleast_1d(study.tau)
    data, truth = study.design(rng, study.n, tau)
    truth = np.column_stack([np.broadcast_to(part, tau.shape) for part in truth])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pmq.QuantileWarning)
        fit = study.template(study.formula, data, tau).fit(
            study.draws, random_seed=rng, progressbar=False
        )
        idata = pmq.adjust(fit.idata, method=study.method) if study.method else fit.idata
    table = fit.summary(0.9)
    critical = ((table["upper"] - table["estimate"]) / table["se"]).iloc[0]

    def errors(beta: np.ndarray) -> np.ndarray:
        error = beta.reshape(-1, *truth.shape) - truth
        gap = [error[:, -1, 1] - error[:, 0, 1]] * study.gap
        return np.column_stack([error.reshape(len(error), -1), *gap])

    own = getattr(idata, "posterior_unadjusted", idata.posterior)
    draws, unadjusted = (errors(group["beta"].values) for group in (idata.posterior, own))
    X = data[[term for term in table.loc[tau[0]].index if term != "Intercept"]]
    classical = errors(pmq.rq(np.column_stack([np.ones(len(X)), X]), data["y"], tau))[0]
    error, half = np.abs(draws.mean(axis=0)), critical * draws.std(axis=0, ddof=1)
    warned = np.full(len(error), any(w.category is pmq.QuantileWarning for w in caught))
    covered = error <= half, error <= Z_90 * unadjusted.std(axis=0)
    return np.array([*covered, 2 * half, error**2, classical**2, warned])


def results(pool: Pool, name: str, count: int) -> np.ndarray:
    path = RESULTS / (re.sub(r"\W+", "_", name) + ".npy")
    done = list(np.load(path)) if path.exists() else []
    while len(done) < count:
        done += pool.map(
            partial(replicate, name), range(len(done), min(count, len(done) + BATCH)), 2
        )
        np.save(RESULTS / "unfinished.npy", done)
        (RESULTS / "unfinished.npy").replace(path)
    return np.array(done[:count])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="run the studies that match it")
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--quick", dest="replications", action="store_const", const=20)
    options = parser.parse_args()

    os.environ["NUMBA_NUM_THREADS"] = "1"  # The processes below already use every core.
    RESULTS.mkdir(exist_ok=True)
    count = options.replications
    print(f"{count} replications: a coverage has a Monte Carlo error of {30 / count**0.5:.1f}.\n")
    print("|", COLUMNS.replace(", ", " | "), "|\n" + "| --- " * (1 + COLUMNS.count(",")) + "|")
    with get_context("spawn").Pool() as pool:
        for name in filter(re.compile(options.pattern).search, STUDIES):
            study = STUDIES[name]
            covered, unadjusted, *sizes, warned = results(pool, name, count).mean(axis=0)
            cells = [name, study.n, _join(study.tau, "g"), _join(100 * covered, ".1f")]
            cells += [study.published, _join(100 * unadjusted, ".0f")]
            cells += [*(_join(size, ".3g") for size in sizes), f"{100 * warned[0]:.1f}"]
            print("|", " | ".join(map(str, cells)), "|", flush=True)


def _join(values: np.ndarray | list[float] | float, style: str) -> str:
    return ", ".join(format(value, style) for value in np.atleast_1d(values))


if __name__ == "__main__":
    main()
