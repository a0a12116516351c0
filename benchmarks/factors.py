"""Our standard error at the median over lme4's, for a treatment given to whole sites.

    python benchmarks/factors.py [--replications 10] [PATTERN]

There are 24 sites of 36 rows, and half are treated. Each design adds nested or crossed random
effects, all with an SD of one, and the errors are normal. Odd replications list the grouping
factors in reverse order.
"""

import re
from functools import partial

import numpy as np
import pandas as pd

import peers
import pymc_quantile as pmq
import replications
from replications import caught_warnings, heading, row, span

ROWS = np.arange(864)
NOISE_SDS = {"1/30": 1 / 30, "0.3": 0.3, "1": 1, "3": 3}
CODES = {"site": ROWS // 36, "plot": ROWS // 9, "tray": ROWS // 3}
DESIGNS = {
    "two nested": ["site", "plot"],
    "three nested": ["site", "plot", "tray"],
    "two crossed": ["site", "day"],
    "three crossed": ["site", "day", "rater"],
    "nested and crossed": ["site", "plot", "day"],
}


def formula(factors: list[str]) -> str:
    return " + ".join(["y ~ treated", *(f"(1 | {name})" for name in factors)])


def simulate(factors: list[str], noise: float, seed: int) -> pd.DataFrame:
    """A table with random effects for these factors. Its column `table` holds the seed."""
    rng = np.random.default_rng(seed)
    codes = CODES | {
        "day": rng.integers(30, size=len(ROWS)),
        "rater": rng.integers(60, size=len(ROWS)),
    }
    y = sum(rng.normal(size=len(ROWS))[codes[name]] for name in factors)
    y += noise * rng.normal(size=len(ROWS))
    return pd.DataFrame(codes | {"treated": codes["site"] % 2, "y": y, "table": seed})


def our_standard_error(factors: list[str], noise: float, seed: int) -> float:
    """The standard error of the treatment's coefficient."""
    ordered = factors[::-1] if seed % 2 else factors
    with caught_warnings():
        template = pmq.ALD(formula(ordered), simulate(factors, noise, seed))
        return template.fit(random_seed=seed, progressbar=False).summary()["se"].iloc[-1]


def main() -> None:
    parser = replications.arguments(__doc__)
    parser.set_defaults(replications=10)
    options = parser.parse_args()
    seeds = range(options.replications)
    heading("Factors", *(f"Noise {name}" for name in NOISE_SDS))
    with replications.processes() as pool:
        for name in filter(re.compile(options.pattern).search, DESIGNS):
            cells = []
            factors = DESIGNS[name]
            for noise in NOISE_SDS.values():
                tables = pd.concat(simulate(factors, noise, seed) for seed in seeds)
                ratios = pool.map(partial(our_standard_error, factors, noise), seeds)
                ratios /= peers.lmer(formula(factors), tables, 1)[:, 1]
                cells.append(f"{ratios.mean():.2f} ({span(ratios, 2)})")
            row(name, *cells)


if __name__ == "__main__":
    main()
