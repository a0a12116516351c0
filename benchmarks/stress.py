"""Default ALD and Score on a grid that no paper ran, beside quantreg and statsmodels, as Markdown.

    python benchmarks/stress.py [--replications 1000 | --quick] [--peer-replications N] [PATTERN]

Each cell has an intercept and one slope, and gives the coverage of their 90% intervals. A cell is
named as in "Cauchy, 200, 0.9". Replication k has the seed k, and every method meets the same data.
"""

import itertools
import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import peers
import pymc_quantile as pmq
import replications
from replications import caught_warnings, heading, row

SIZES, LEVELS = (50, 200, 2000, 20_000), (0.05, 0.5, 0.9)
TEMPLATES = {"ALD": pmq.ALD, "Score": pmq.Score}
PEERS = "quantreg nid", "quantreg boot", "statsmodels"
Z_90 = 1.6448536
SLICE = 50  # Replications in one call to R.
RARE = 0.04


class Errors(NamedTuple):
    """y = 1 + x + (1 + fan x) e, with x uniform from 0 to 2 unless it is a rare dummy."""

    law: Any
    fan: float = 0
    unit: float | None = None  # Round y to this.
    told: bool = False  # Whether the templates are given that as their resolution.
    dummy: bool = False

    def simulate(self, seed: int, n: int) -> pd.DataFrame:
        rng = np.random.default_rng([seed, n])
        x = 1.0 * (np.arange(n) < RARE * n) if self.dummy else rng.uniform(0, 2, n)
        y = 1 + x + (1 + self.fan * x) * self.law.rvs(size=n, random_state=rng)
        return pd.DataFrame({"y": np.round(y / self.unit) * self.unit if self.unit else y, "x": x})

    def truth(self, tau: float) -> np.ndarray:
        """Of y before any rounding."""
        return 1 + self.law.ppf(tau) * np.array([1, self.fan])


ERRORS = {
    "normal": Errors(stats.norm),
    "Cauchy": Errors(stats.cauchy),
    "skewed": Errors(stats.lognorm(1)),
    "heteroscedastic": Errors(stats.norm, fan=2),
    "rounded": Errors(stats.norm, unit=0.25),
    "rounded with resolution": Errors(stats.norm, unit=0.25, told=True),
    "rare dummy": Errors(stats.norm, dummy=True),
}


def ours(template: Callable[..., Any], kind: str, n: int, tau: float, seed: int) -> np.ndarray:
    """Whether each interval covers, and whether the fit warned."""
    errors = ERRORS[kind]
    with caught_warnings() as caught:
        resolution = errors.unit if errors.told else None
        built = template("y ~ x", errors.simulate(seed, n), tau, resolution=resolution)
        table = built.fit(random_seed=seed, progressbar=False).summary(0.9)
    truth = errors.truth(tau)
    return np.append((table["lower"] <= truth) & (truth <= table["upper"]), bool(caught))


def theirs(kind: str, n: int, tau: float, number: int) -> np.ndarray:
    """For a slice of replications: whether each peer's intervals cover. NaN if it was not run."""
    errors = ERRORS[kind]
    tables = [errors.simulate(seed, n) for seed in range(number * SLICE, (number + 1) * SLICE)]
    with caught_warnings():
        found = [*peers.quantreg_errors(tables, tau), peers.statsmodels_errors(tables, tau)]
    estimate, se = np.transpose(found, (1, 2, 0, 3))
    return np.where(np.isnan(estimate), np.nan, np.abs(estimate - errors.truth(tau)) <= Z_90 * se)


def percent(shares: np.ndarray) -> str:
    return "-" if np.isnan(shares).any() else ", ".join(f"{100 * v:.1f}" for v in shares)


def main() -> None:
    parser = replications.arguments(__doc__)
    parser.add_argument("--peer-replications", type=int, help="fewer for the peers, or 0 for none")
    options = parser.parse_args()
    count = options.replications
    fewer = count if options.peer_replications is None else options.peer_replications
    for number in dict.fromkeys([count, fewer or count]):
        print(f"{number} replications give a Monte Carlo error of {30 / number**0.5:.1f}.")
    own = [title for name in TEMPLATES for title in (name, "warned %")]
    heading("Errors", "n", "Level", *own, *PEERS * bool(fewer))

    with replications.processes() as pool:
        for cell in itertools.product(ERRORS, SIZES, LEVELS):
            if not re.search(options.pattern, label := ", ".join(map(str, cell))):
                continue
            cells = []
            for name, template in TEMPLATES.items():
                task = partial(ours, template, *cell)
                found = replications.results(pool, f"{name} {label}", task, count).mean(axis=0)
                cells += [percent(found[:2]), f"{100 * found[2]:.0f}"]
            if fewer:
                task, slices = partial(theirs, *cell), -(-fewer // SLICE)
                name = f"peers {label.replace(' with resolution', '')}"  # They have no such option.
                found = np.concatenate(replications.results(pool, name, task, slices))
                cells += map(percent, found[:fewer].mean(axis=0))
            row(*cell, *cells)


if __name__ == "__main__":
    main()
