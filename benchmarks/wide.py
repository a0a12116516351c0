"""The accuracy of default fits of wide models, beside a long exact chain, and their memory.

    python benchmarks/wide.py [--tuning] [PATTERN]
    python benchmarks/wide.py --memory

It compares each linear coefficient, and with smooths the fitted quantile of every tenth row too.
Memory is the most that a fit has allocated at once, at its usual size and at ten times that.
"""

import argparse
import re
import tracemalloc

import numpy as np
from demanding import Model, additive, by_categories

import pymc_quantile as pmq
from replications import caught_warnings, heading, row
from wide_tables import HELD_OUT, TUNING, WideTable

LEVELS = [0.05, 0.5, 0.9]
EXACT_DRAWS = 10_000  # Each of the four exact chains has this many.


def estimates_and_errors(fit: pmq.Fit, table: WideTable) -> np.ndarray:
    """The estimates of a fit at one level, and their standard errors. Shape (2, quantities)."""
    parts = [fit.summary()]
    if "s(" in table.formula.replace("bs(", ""):
        parts.append(fit.predict().iloc[::10])
    return np.vstack([part[["estimate", "se"]] for part in parts]).T


def compare(name: str, table: WideTable, tau: float) -> None:
    """Print how far the default fit at one level lies from the exact one."""
    template = pmq.ALD(table.formula, table.data, tau)
    default = template.fit(random_seed=1, progressbar=False)
    exact = template.fit(EXACT_DRAWS, sampler="coordinate", random_seed=2, progressbar=False)
    estimate, se = estimates_and_errors(default, table)
    exact_estimate, exact_se = estimates_and_errors(exact, table)
    shift = np.nanmax(np.abs(estimate - exact_estimate) / exact_se)
    gaps = 100 * np.abs(se / exact_se - 1)
    terms = default.idata.posterior.sizes["term"]
    figures = f"{shift:.2f}", f"{np.nanmedian(gaps):.1f}", f"{np.nanmax(gaps):.0f}"
    row(name, terms, tau, default._report.sampler, *figures)


def peak_megabytes(model: Model) -> float:
    """The most memory that is allocated at once, from the formula to the summary."""
    tracemalloc.start()
    pmq.ALD(model.formula, model.data, model.levels).fit(random_seed=1, progressbar=False).summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def schools(n: int) -> Model:
    """A model with 160 dummies, on pupils who are drawn with replacement and then jittered."""
    table = HELD_OUT["schools"]
    pupils = table.data.sample(n, replace=True, random_state=0)
    noise = np.random.default_rng(0).normal(size=n)
    return Model(table.formula, pupils.assign(MathAch=pupils["MathAch"] + noise))


def memory() -> None:
    """Print the peak memory of three wide models, at two sizes."""
    models = {
        "ten smooths": lambda n: additive(10, n=n),
        "a smooth by 30 categories": lambda n: by_categories(30, n),
        "160 categories": schools,
    }
    heading("Model", "MB at 4,000 rows", "At 40,000")
    peak_megabytes(additive(2))  # This loads the compiled code.
    for name, build in models.items():
        row(name, *(f"{peak_megabytes(build(n)):.0f}" for n in (4000, 40_000)))


def accuracy(tables: dict[str, WideTable], pattern: str) -> None:
    """Print a row for each level of the tables whose names match the pattern."""
    heading(
        "Table", "Terms", "Level", "Sampler", "Largest shift", "Median gap, %", "Largest gap, %"
    )
    for name in filter(re.compile(pattern).search, tables):
        for tau in LEVELS:
            compare(name, tables[name], tau)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="run the tables that match it")
    parser.add_argument("--tuning", action="store_true", help="use the tables that set the check")
    parser.add_argument("--memory", action="store_true", help="measure memory instead")
    options = parser.parse_args()
    with caught_warnings():
        if options.memory:
            memory()
        else:
            accuracy(TUNING if options.tuning else HELD_OUT, options.pattern)
