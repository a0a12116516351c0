"""The time of whole fits, from formula to summary, beside their peers, as Markdown and a chart.

    python benchmarks/speed.py [--chart FILE] [SECTION ...]

The sections are peers, wide, large, variants, start and models. Run nothing else meanwhile.

Except in `start`, a first fit loads the compiled code and is not timed. ESS is the least effective
sample size of any coefficient.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import designs
import peers
import pymc_quantile as pmq
from replications import heading, row

TAU = 0.75
PATIENCE = 3.0  # A timing is not repeated again once it has taken this many seconds.
# A new process runs this program, which times the two imports and its first fit.
FIRST_FIT = """
import time; start = time.perf_counter()
import pymc; middle = time.perf_counter()
import pymc_quantile as pmq
data = pmq.datasets.engel(); ready = time.perf_counter()
pmq.ALD("foodexp ~ income", data, 0.75).fit().summary(); plain = time.perf_counter()
import numpy as np
rng = np.random.default_rng(0); g = np.arange(2000) // 10; x = rng.normal(size=2000)
data = dict(g=g, x=x, y=x + rng.normal(size=200)[g] + rng.normal(size=2000))
pmq.ALD("y ~ x + (1 | g)", data, 0.75).fit().summary()
print(middle - start, ready - middle, plain - ready, time.perf_counter() - ready)
"""


def rows(n: float, terms: int = 10) -> pd.DataFrame:
    """The simulated table that most timings use. `terms` counts the intercept."""
    return designs.speed(np.random.default_rng(0), int(n), terms)


def timed(task: Callable[[], Any]) -> tuple[float, Any]:
    """The median time of up to 15 calls, and the last result."""
    times: list[float] = []
    while len(times) < 15 and sum(times) < PATIENCE:
        start = time.perf_counter()
        result = task()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def over_seeds(fit: Callable[[int], Sequence[float]], seeds: int, patience: float) -> np.ndarray:
    """The medians of the figures that `fit(seed)` returns, of which the first is its seconds.

    It tries at most `seeds` seeds, and starts none after `patience` seconds.
    """
    fit(0)  # This fit loads the compiled code, and is not counted.
    runs: list[Sequence[float]] = []
    while len(runs) < seeds and sum(run[0] for run in runs) < patience:
        runs.append(fit(1 + len(runs)))
    return np.median(runs, axis=0)


def whole_fit(
    data: Any, template: Any = pmq.ALD, tau: Any = TAU, **options: Any
) -> tuple[float, float]:
    """A fit's seconds and least ESS. A fit to the first rows loads the compiled code beforehand."""

    def fit(frame: pd.DataFrame) -> pd.DataFrame:
        built = template("y ~ .", frame, tau, **options)
        return built.fit(random_seed=1, progressbar=False).summary()

    fit(data[:5000])
    seconds, summary = timed(partial(fit, data))
    return seconds, summary["ess"].min()


def peak_memory(task: Callable[[], Any]) -> float:
    """The most megabytes that a task holds at once, beyond what was there."""
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def show(*cells: Any) -> None:
    """Print a table's row. Floats have two decimals below 100 and none above, and NaN is a dash."""
    texts = []
    for cell in cells:
        if isinstance(cell, float):
            decimals = 2 if cell < 100 else 0
            cell = f"{cell:,.{decimals}f}"
        texts.append("-" if cell == "nan" else cell)
    row(*texts)


def against_samplers(cases: list[tuple[int, int]], chart: str | None = None) -> None:
    """Print our ESS per second beside other samplers', for each number of rows and of terms."""
    heading("rows", "terms", "ms", "ESS", "ESS/s", *peers.SAMPLERS, "times the best")
    rates = {}
    for n, terms in cases:
        data = rows(n, terms)
        seconds, ess = whole_fit(data)
        peer_rates = [sampler(data, TAU) for sampler in peers.SAMPLERS.values()]
        rates[n] = [ess / seconds, *peer_rates]
        show(
            f"{n:,}",
            terms,
            1e3 * seconds,
            ess,
            *rates[n],
            ess / seconds / np.fmax.reduce(peer_rates),
        )
    if chart:
        draw_chart(pd.DataFrame(rates, ["pymc-quantile", *peers.SAMPLERS]).T, chart)


def draw_chart(rates: pd.DataFrame, path: str) -> None:
    colours = ["#0072B2", "#D55E00", "#009E73"]
    axes = rates.plot(loglog=True, style=["o-", "s-", "^-"], color=colours, figsize=(6, 3.4))
    axes.set(xlabel="rows (10 terms)", ylabel="effective draws per second")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    axes.figure.savefig(path, dpi=130, bbox_inches="tight")


def large() -> None:
    """Print the time and memory of fits to millions of rows, beside point estimates by others."""
    names = ["lstsq", *peers.SOLVERS]
    heading("rows", "seconds", "ESS", "MB", "MB of X", *(f"{name}, seconds" for name in names))
    for n in (10**6, 10**7):
        data = rows(n)
        X, y = peers.arrays(data)
        memory = peak_memory(lambda: pmq.ALD("y ~ .", data, TAU).fit(progressbar=False))  # noqa: B023
        peer_seconds = [timed(partial(np.linalg.lstsq, X, y))[0]]
        peer_seconds += [
            solver(data, TAU) if n < 10**7 else np.nan for solver in peers.SOLVERS.values()
        ]
        show(f"{n:,}", *whole_fit(data), memory, X.nbytes / 1e6, *peer_seconds)


def variants() -> None:
    """Print the time of other likelihoods and options, relative to a plain ALD fit."""
    heading("100,000 rows", "ms", "ESS", "times plain ALD")
    data = rows(1e5)
    cases = {
        "ALD": whole_fit(data),
        "Score": whole_fit(data, pmq.Score),
        "ALD, censored at zero": whole_fit(data.assign(y=data["y"].clip(0)), lower=0),
        "ALD, 19 levels": whole_fit(data, tau=np.arange(1, 20) / 20),
    }
    for name, (seconds, ess) in cases.items():
        show(name, 1e3 * seconds, ess, seconds / cases["ALD"][0])


def start() -> None:
    """Print how long a new process takes, both when it must compile and when it need not."""
    steps = "import pymc", "import pymc_quantile", "first fit", "and one with groups"
    heading("a new process, seconds", *steps)
    with tempfile.TemporaryDirectory() as cache:
        for name in ("compiling", "kernels cached"):
            settings = os.environ | {"NUMBA_CACHE_DIR": cache}
            output = subprocess.check_output([sys.executable, "-c", FIRST_FIT], env=settings)
            seconds = np.array(output.split(), float)
            show(name, *seconds)
            show("  over import pymc", *seconds / seconds[0])
        heading("a whole process, seconds", "import pymc", "demo", "ratio")
        run = partial(subprocess.run, env=settings, capture_output=True, check=True)
        commands = ["-c", "import pymc"], ["-m", "pymc_quantile", "demo"]
        bare, demo = (timed(partial(run, [sys.executable, *command]))[0] for command in commands)
        show("kernels cached", bare, demo, demo / bare)


def models() -> None:
    """Print the times of shrinkage priors, JointALD and LID."""
    heading("model", "seconds", "ESS", "compared with")
    rng = np.random.default_rng(0)
    data = designs.sparse(rng, 1000, 0.5, terms=99)[0]
    flat = whole_fit(data, tau=0.5)
    show("flat prior, 1000 rows, 100 terms", *flat, "")
    for prior in (pmq.priors.AdaptiveLasso, pmq.priors.ClippedAbsolute):
        seconds, ess = whole_fit(data, tau=0.5, prior=prior(2 / np.sqrt(1000)))
        show(f"{prior.__name__}, lam given", seconds, ess, f"{seconds / flat[0]:.1f} times flat")
    seconds = timed(lambda: pmq.ALD("y ~ .", data, prior=pmq.priors.AdaptiveLasso()))[0]
    show("choosing lam", seconds, np.nan, "")

    data = designs.heavy_tail(rng, 2000, 0.99)[0]
    for ordered in (False, True):
        compiled, plain = peers.joint_dram(data, 0.99, 40_000, ordered)
        name = "JointALD, 40,000 DRAM steps"
        if ordered:
            name += ", non-crossing"
        show(name, compiled, np.nan, f"{plain / compiled:.0f} times faster than NumPy")

    fits = []
    data = designs.births(rng, 65_536)
    template = partial(pmq.LID, "y ~ visits + smokes + gain + I(gain**2)", quantiles=[0.1, 0.5])
    template(data[:2000]).fit(100, sampler="hmc", progressbar=False)
    began = time.perf_counter()
    memory = peak_memory(lambda: fits.append(template(data).fit(random_seed=1).summary()))
    note = f"{memory:.0f} MB; R-hat {fits[0]['r_hat'].max():.3f}"
    show("LID, 65,536 rows, 5 terms", time.perf_counter() - began, fits[0]["ess"].min(), note)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION")
    parser.add_argument("--chart", help="where to save the chart of the peers section")
    options = parser.parse_args()
    sections = {
        "peers": partial(against_samplers, [(10**k, 10) for k in (3, 4, 5)], options.chart),
        "wide": partial(against_samplers, [(10**5, 100)]),
        **{section.__name__: section for section in (large, variants, start, models)},
    }
    unknown = set(options.sections) - set(sections)
    if unknown:
        parser.error(f"unknown sections: {', '.join(unknown)}")
    warnings.simplefilter("ignore", pmq.QuantileWarning)  # The small first fits would warn.
    for name in options.sections or sections:
        sections[name]()


if __name__ == "__main__":
    main()
