"""The accuracy of default fits of wide models, beside a long exact chain.

    python benchmarks/wide.py [--tuning] [PATTERN]

It compares each linear coefficient, and with smooths the fitted quantile of every tenth row too.
"""

import argparse
import re

import numpy as np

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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="run the tables that match it")
    parser.add_argument("--tuning", action="store_true", help="use the tables that set the check")
    options = parser.parse_args()
    heading(
        "Table", "Terms", "Level", "Sampler", "Largest shift", "Median gap, %", "Largest gap, %"
    )
    with caught_warnings():
        for name, table in (TUNING if options.tuning else HELD_OUT).items():
            if re.search(options.pattern, name):
                for tau in LEVELS:
                    compare(name, table, tau)
