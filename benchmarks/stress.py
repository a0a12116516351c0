"""Default ALD and Score on a grid that no paper ran, beside quantreg and statsmodels, as Markdown.

    python benchmarks/stress.py [--replications 1000 | --quick] [--peer-replications N] [PATTERN]

Each cell has an intercept and one slope, and gives the coverage of their 90% intervals. A cell is
named as in "Cauchy, 200, 0.9". Replication k has the seed k, and every method meets the same data.
"""

import itertools
import math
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

SIZES = (50, 200, 2000, 20_000)
LEVELS = (0.05, 0.5, 0.9)
TEMPLATES = {"ALD": pmq.ALD, "Score": pmq.Score}
PEERS = "quantreg nid", "quantreg boot", "statsmodels"
Z_90 = 1.6448536  # A normal 90% interval reaches this many standard errors to each side.
TABLES_PER_CALL = 50  # One call to R fits this many replications.
RARE_SHARE = 0.04  # The rare dummy marks this share of the rows.


class Errors(NamedTuple):
    """y = 1 + x + (1 + fan x) e, with x uniform from 0 to 2 unless it is a rare dummy."""

    law: Any
    fan: float = 0
    unit: float | None = None  # The response is rounded to multiples of this.
    told: bool = False  # Whether our fits are given the unit as their `resolution`.
    dummy: bool = False

    def simulate(self, seed: int, n: int) -> pd.DataFrame:
        rng = np.random.default_rng([seed, n])
        x = 1.0 * (np.arange(n) < RARE_SHARE * n) if self.dummy else rng.uniform(0, 2, n)
        y = 1 + x + (1 + self.fan * x) * self.law.rvs(size=n, random_state=rng)
        if self.unit:
            y = np.round(y / self.unit) * self.unit
        return pd.DataFrame({"y": y, "x": x})

    def truth(self, tau: float) -> np.ndarray:
        """The true intercept and slope, for the response before any rounding."""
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


def our_coverage(
    template: Callable[..., Any], kind: str, n: int, tau: float, seed: int
) -> np.ndarray:
    """Whether the intercept's interval covers, whether the slope's does, and whether it warned."""
    errors = ERRORS[kind]
    with caught_warnings() as caught:
        resolution = errors.unit if errors.told else None
        built = template("y ~ x", errors.simulate(seed, n), tau, resolution=resolution)
        table = built.fit(random_seed=seed, progressbar=False).summary(0.9)
    truth = errors.truth(tau)
    return np.append((table["lower"] <= truth) & (truth <= table["upper"]), bool(caught))


def peer_coverage(kind: str, n: int, tau: float, batch: int) -> np.ndarray:
    """Whether each peer's intervals cover, in one batch of replications. NaN if it was not run.

    The shape is (replications, peers, terms).
    """
    errors = ERRORS[kind]
    tables = [
        errors.simulate(seed, n)
        for seed in range(batch * TABLES_PER_CALL, (batch + 1) * TABLES_PER_CALL)
    ]
    with caught_warnings():
        fits = [*peers.quantreg_errors(tables, tau), peers.statsmodels_errors(tables, tau)]
    estimate, se = np.transpose(fits, (1, 2, 0, 3))
    return np.where(np.isnan(estimate), np.nan, np.abs(estimate - errors.truth(tau)) <= Z_90 * se)


def percent(shares: np.ndarray) -> str:
    return "-" if np.isnan(shares).any() else ", ".join(f"{100 * share:.1f}" for share in shares)


def main() -> None:
    parser = replications.arguments(__doc__)
    parser.add_argument("--peer-replications", type=int, help="fewer for the peers, or 0 for none")
    options = parser.parse_args()
    count = options.replications
    peer_count = count if options.peer_replications is None else options.peer_replications
    for number in dict.fromkeys([count, peer_count or count]):
        print(f"{number} replications give a Monte Carlo error of {30 / number**0.5:.1f}.")
    our_columns = [title for name in TEMPLATES for title in (name, "warned %")]
    peer_columns = PEERS if peer_count else ()
    heading("Errors", "n", "Level", *our_columns, *peer_columns)

    with replications.processes() as pool:
        for cell in itertools.product(ERRORS, SIZES, LEVELS):
            label = ", ".join(map(str, cell))
            if not re.search(options.pattern, label):
                continue
            cells = []
            for name, template in TEMPLATES.items():
                task = partial(our_coverage, template, *cell)
                shares = replications.results(pool, f"{name} {label}", task, count).mean(axis=0)
                cells += [percent(shares[:2]), f"{100 * shares[2]:.0f}"]
            if peer_count:
                task = partial(peer_coverage, *cell)
                batches = math.ceil(peer_count / TABLES_PER_CALL)
                # The peers take no resolution, so both rounded cells share their results.
                name = f"peers {label.replace(' with resolution', '')}"
                covered = np.concatenate(replications.results(pool, name, task, batches))
                cells += map(percent, covered[:peer_count].mean(axis=0))
            row(*cell, *cells)


if __name__ == "__main__":
    main()
