"""Smooths: their error, coverage and speed beside qgam, and their coverage with each option.

    python benchmarks/smooths.py accuracy [PATTERN] [--replications 100]
    python benchmarks/smooths.py options [PATTERN] [--replications 100]
    python benchmarks/smooths.py large

`accuracy` compares the error and coverage of fitted curves with those of R's qgam. `options` gives
the coverage of 90% intervals with weights, clusters and the like. `large` times four smooths on
many rows. In shapes, L is the number of quantile levels.

The five designs of `accuracy` were among those on which the bands' allowance for detail was tuned.
"""

import re
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, stats

import peers
import pymc_quantile as pmq
from replications import arguments, caught_warnings, heading, processes, results, row

LEVELS = [0.1, 0.5, 0.9]
Z_90 = stats.norm.ppf(0.95)
GRID = pd.DataFrame({"x": np.linspace(0.005, 0.995, 99)})
NORMAL = stats.norm()
SKEWED = stats.gamma(3, loc=-(3**0.5), scale=3**-0.5)


class Design(NamedTuple):
    """y = mean(x) + spread(x) e, where e has the distribution `law` and x is uniform on (0, 1)."""

    mean: Callable[[Any], Any]
    spread: Callable[[Any], Any]
    law: Any = NORMAL

    def rows(self, rng: np.random.Generator, n: int = 1000) -> pd.DataFrame:
        x = rng.random(n)
        errors = self.law.rvs(n, random_state=rng)
        return pd.DataFrame({"x": x, "y": self.mean(x) + self.spread(x) * errors})

    def truth(self, x: pd.Series) -> np.ndarray:
        """The true quantiles at x. Shape (points, L)."""
        return self.mean(x.to_numpy())[:, None] + np.outer(self.spread(x), self.law.ppf(LEVELS))


DESIGNS = {
    "wiggly": Design(lambda x: np.sin(6 * np.pi * x) * (1 + x) / 2, lambda x: 0.5 + 0 * x),
    "nearly straight": Design(lambda x: x + 0.3 * x**2, lambda x: 0.4 + 0 * x),
    "uneven noise": Design(lambda x: np.sin(2 * np.pi * x), lambda x: 0.15 * 6**x),
    "skewed": Design(lambda x: 1 / (1 + np.exp(6 - 12 * x)), lambda x: 0.2 + 0.3 * x, SKEWED),
    "heavy tails": Design(lambda x: 8 * x * np.exp(-4 * x), lambda x: 0.2 + 0 * x, stats.t(3)),
}


def qgam(data: pd.DataFrame, grid: pd.DataFrame, formula: str, levels: list[float]) -> np.ndarray:
    """Fit qgam. Each level has a row: seconds, then estimates and standard errors on `grid`."""
    if not peers.available("qgam", in_r=True):
        return np.full((len(levels), 1 + 2 * len(grid)), np.nan)
    return peers.script("qgam", [data, grid], formula, *levels)


def fitted_curves(
    template: Any, formula: str, data: pd.DataFrame, grid: pd.DataFrame, seed: int, **options: Any
) -> tuple[np.ndarray, bool]:
    """Fit a template, and return its curves on `grid` and whether it warned.

    The curves have a row for each level: an equal share of the seconds, then the estimates, and
    then their standard errors. The shape is (L, 1 + 2 points).
    """
    with caught_warnings() as caught:
        start = time.perf_counter()
        fit = template(formula, data, LEVELS, **options).fit(random_seed=seed, progressbar=False)
        seconds = time.perf_counter() - start
        warned = bool(caught)
        predicted = fit.predict(grid, 0.9, latent=True, effects=False)
    estimate, upper = (predicted[name].unstack().to_numpy().T for name in ("estimate", "upper"))
    seconds_per_level = np.full(len(LEVELS), seconds / len(LEVELS))
    return np.column_stack([seconds_per_level, estimate, (upper - estimate) / Z_90]), warned


def scores(curves: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Seconds, mean square error, coverage, and coverage in the last third of x. Shape (4, L).

    `curves` has a row of seconds, estimates and standard errors for each level. `truth` has the
    shape (points, L).
    """
    estimate, se = np.split(curves[:, 1:], 2, axis=1)
    error = estimate - truth.T
    covered = np.where(np.isnan(error), np.nan, np.abs(error) < Z_90 * se)
    last_third = covered[:, -len(truth) // 3 :]
    return np.array([curves[:, 0], (error**2).mean(1), covered.mean(1), last_third.mean(1)])


def beside_qgam(name: str, seed: int) -> np.ndarray:
    """The `scores` of ALD, Score, default qgam and qgam with k = 20. Shape (4 methods, 4, L)."""
    design = DESIGNS[name]
    data = design.rows(np.random.default_rng([seed, 1]))
    fits = [
        fitted_curves(template, "y ~ s(x)", data, GRID, seed)[0]
        for template in (pmq.ALD, pmq.Score)
    ]
    fits += [qgam(data, GRID, formula, LEVELS) for formula in ("y ~ s(x)", "y ~ s(x, k = 20)")]
    return np.array([scores(fit, design.truth(GRID["x"])) for fit in fits])


def accuracy(pattern: str, count: int) -> None:
    """Print our error over qgam's, with its default of 10 basis functions and with our 20."""
    errors = "ALD's RMSE over qgam's", "with k = 20", "Score's, with k = 20"
    covers = "ALD covers", "in the last third", "Score covers", "qgam covers", "ALD's time over its"
    heading("Design", "Level", *errors, *covers)
    with processes() as pool:
        for name in filter(partial(re.search, pattern), DESIGNS):
            runs = results(pool, f"smooths {name}", partial(beside_qgam, name), count)
            ald, score, qgam_10, qgam_20 = runs.mean(axis=0)
            seconds = np.median(runs, 0)[:, 0]
            pairs = (ald, qgam_10), (ald, qgam_20), (score, qgam_20)
            for j, level in enumerate(LEVELS):
                ratios = (f"{np.sqrt(method[1, j] / peer[1, j]):.2f}" for method, peer in pairs)
                shares = (
                    f"{100 * coverage[j]:.0f}"
                    for coverage in (ald[2], ald[3], score[2], qgam_20[2])
                )
                row(name, level, *ratios, *shares, f"{seconds[0].sum() / seconds[2].sum():.2f}")


class Case(NamedTuple):
    """A simulated table, how to fit it, and its true quantiles on a grid of covariates."""

    formula: str
    data: pd.DataFrame
    grid: pd.DataFrame
    truth: np.ndarray  # (points, L)
    options: dict[str, Any]


def simulate_case(name: str, rng: np.random.Generator, n: int = 1200) -> Case:
    """Simulate the named case: a sine wave in x, with normal noise whose total SD is 0.5.

    "x within" varies inside each group, and "x between" is constant there.
    """
    x = rng.random(n)
    z = rng.random(n)
    e = rng.normal(size=n)
    g = np.arange(n) % 100
    grid = GRID.assign(z=np.tile([0.2, 0.5, 0.8], 33))
    grid = grid.assign(kind=np.tile(["a", "b", "c"], 33))
    effect = rng.normal(size=100)[g]
    sd = 0.5
    formula = "y ~ s(x)"
    options = {}

    def mean(rows: pd.DataFrame) -> pd.Series:
        wave = np.sin(2 * np.pi * rows["x"])
        if name.startswith("by="):
            wave *= rows["z"] if "number" in name else rows["kind"].map({"a": 1, "b": 0.5, "c": 0})
        if name == "two inputs":
            wave *= np.cos(3 * rows["z"])
        return wave + {"two smooths": rows["z"] ** 2, "a linear term": rows["z"]}.get(name, 0)

    if name.endswith("x between"):
        x = rng.random(100)[g]
    if name.startswith("clusters"):
        e = 0.6 * effect + 0.8 * e
        options = {"cluster": "g"}
    elif name.startswith("group effects"):
        e = 0.6 * effect + 0.8 * e
        formula = "y ~ s(x) + (1 | g)"
        sd = 0.4
    elif name.startswith("time"):
        e = signal.lfilter([0.8], [1, -0.6], e)
        options = {"time": "t"}
        x = np.linspace(0, 1, n) if "trend" in name else x
    data = pd.DataFrame({"x": x, "z": z, "g": g, "t": range(n), "kind": rng.choice([*"abc"], n)})
    data["y"] = mean(data) + 0.5 * e

    if name == "weights":  # Rows with large errors were likelier to be sampled.
        chance = np.where(e > 0, 0.9, 0.3)
        data = data.assign(w=1 / chance)[rng.random(n) < chance]
        options = {"weights": "w"}
    elif name == "censored":  # The truth is judged where it is above the floor.
        data["y"] = data["y"].clip(lower=-0.8)
        options = {"lower": -0.8}
        grid = grid[grid["x"] < 0.5]
    formula = {
        "a linear term": "y ~ z + s(x)",
        "two smooths": "y ~ s(x) + s(z)",
        "by= a category": "y ~ kind + s(x, by=kind)",
        "by= a number": "y ~ s(x, by=z)",
        "period=": "y ~ s(x, period=1)",
        "two inputs": "y ~ s(x, z)",
    }.get(name, formula)
    truth = mean(grid).to_numpy()[:, None] + sd * NORMAL.ppf(LEVELS)
    return Case(formula, data, grid, truth, options)


CASES = [
    *("a linear term", "two smooths", "by= a category", "by= a number", "period=", "two inputs"),
    *("weights", "censored", "clusters, x within", "clusters, x between"),
    *("group effects, x within", "group effects, x between", "time", "time, a trend"),
]


def replicate_with_option(name: str, template: str, seed: int) -> np.ndarray:
    """Coverage at each level, whether the fit warned, and its seconds. NaN if it is refused."""
    formula, data, grid, truth, options = simulate_case(name, np.random.default_rng([seed, 2]))
    try:
        curves, warned = fitted_curves(getattr(pmq, template), formula, data, grid, seed, **options)
    except ValueError:
        return np.full(5, np.nan)
    return np.array([*scores(curves, truth)[2], warned, curves[:, 0].sum()])


def with_options(pattern: str, count: int) -> None:
    """Print the coverage of ALD and Score in each case that matches the pattern."""
    heading("Case", "Template", *(f"Covers at {level}" for level in LEVELS), "Warned", "Seconds")
    with processes() as pool:
        for name, template in product(CASES, ("ALD", "Score")):
            label = f"{name} {template}"
            if re.search(pattern, label):
                task = partial(replicate_with_option, name, template)
                runs = results(pool, f"smooths {label}", task, count)
                shares = (f"{100 * share:.0f}" for share in runs[:, :4].mean(axis=0))
                row(name, template, *shares, f"{np.median(runs[:, 4]):.1f}")


def large(level: float = 0.9) -> None:
    """Print the time, memory and error of a fit of four smooths, beside qgam."""
    formula = "y ~ s(a) + s(b) + s(c) + s(d)"
    heading("Rows", "Seconds", "Peak MB", "qgam's seconds", "Ratio", "RMSE over qgam's")
    for n in (2000, 25_000, 100_000):
        rng = np.random.default_rng(n)
        data = pd.DataFrame(rng.random((n, 4)), columns=[*"abcd"])
        mean = sum(
            design.mean(data[name]) for design, name in zip(DESIGNS.values(), "abcd", strict=False)
        )
        spread = 0.5 + data["b"]
        grid = data[:500]
        data["y"] = mean + spread * SKEWED.rvs(n, random_state=rng)
        with caught_warnings():
            start = time.perf_counter()
            fit = pmq.ALD(formula, data, level).fit(random_seed=1, progressbar=False)
            seconds = time.perf_counter() - start
            if n == 2000:  # The smallest fit is there only to compile the code.
                continue
            tracemalloc.start()
            pmq.ALD(formula, data, level).fit(random_seed=1, progressbar=False)
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
        qgam_fit = qgam(data, grid, formula, [level])[0]
        truth = (mean + spread * SKEWED.ppf(level))[:500].to_numpy()
        errors = np.array([fit.predict(grid)["estimate"], qgam_fit[1:501]]) - truth
        ratios = seconds / qgam_fit[0], np.divide(*np.linalg.norm(errors, axis=1))
        row(f"{n:,}", f"{seconds:.1f}", f"{peak:,.0f}", f"{qgam_fit[0]:.0f}", *np.round(ratios, 2))


if __name__ == "__main__":
    task = sys.argv.pop(1) if sys.argv[1:] else ""
    parser = arguments(__doc__)
    parser.set_defaults(replications=100)
    command = parser.parse_args()
    if task == "large":
        large()
    elif task == "accuracy":
        accuracy(command.pattern, command.replications)
    elif task == "options":
        with_options(command.pattern, command.replications)
    else:
        parser.error("Name a task: accuracy, options or large.")
