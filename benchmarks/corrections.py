"""Default ALD with each of its corrections switched off, on designs that have the error it mends.

    python benchmarks/corrections.py [--replications 1000 | --quick] [PATTERN]

Both arms meet the same data and seeds. The table has the coverage of 90% intervals for each term,
and their median length. This script reaches into private modules.
"""

import re
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from unittest.mock import patch

import numpy as np
from scipy import stats

import designs
import pymc_quantile as pmq
import replications
from replications import caught_warnings, heading, row
from studies import GROUPED, Study, ald


def switch_for(correction: str) -> AbstractContextManager:
    if correction == "quiet_rows":  # It chooses sigma, so it comes before the sandwich.
        return patch("pymc_quantile.models.ald.MAX_VARIANCE_RATIO", np.inf)
    name = f"pymc_quantile.adjustments.sandwich.covariance.{correction}"
    return patch(name, lambda matrix, *_, **__: matrix)


PRIOR_SD = 0.05
TIGHT = ald(prior=pmq.priors.Normal(0, PRIOR_SD))
CASES = {
    "dominant_clusters, 50 clusters": GROUPED(0.9, ald(cluster="group")),
    "curved_quantile, a line through a parabola": Study(designs.curved, 2000, 0.9),
    "few_rows_near_the_fit, Cauchy": Study(partial(designs.line, errors=stats.cauchy), 200, 0.05),
    "few_rows_near_the_fit, lognormal": Study(
        partial(designs.line, errors=stats.lognorm(1)), 200, 0.9
    ),
    "strong_prior, truth drawn from it": Study(
        partial(designs.from_prior, sd=PRIOR_SD), 200, 0.5, TIGHT
    ),
    "noisy_category, uneven groups": Study(designs.uneven, 300, 0.5),
    "tiny_category, one of 2 rows": Study(designs.tiny_group, 300, 0.95),
    "quiet_rows, lognormal": Study(partial(designs.line, errors=stats.lognorm(1)), 200, 0.05),
    "quiet_rows, uneven groups": Study(designs.uneven, 1000, 0.9),
}


def replicate(name: str, seed: int) -> np.ndarray:
    """With the correction and then without: whether each interval covers, and its length."""
    study, found = CASES[name], []
    data, truth = study.design(np.random.default_rng(seed), study.n, np.array([study.tau]))
    for switch in (nullcontext(), switch_for(name.split(",")[0])):
        with switch, caught_warnings():
            template = study.template(study.formula, data, study.tau)
            table = template.fit(random_seed=seed, progressbar=False).summary(0.9)
        lower, upper, true = table["lower"], table["upper"], np.hstack(truth)
        found.append([(lower <= true) & (true <= upper), upper - lower])
    return np.array(found)


def main() -> None:
    options = replications.arguments(__doc__).parse_args()
    count = options.replications
    print(f"{count} replications: a coverage has a Monte Carlo error of {30 / count**0.5:.1f}.")
    heading("Correction", "Design", "n", "Level", "Coverage %", "Without", "Length", "Without")
    with replications.processes() as pool:
        for name in filter(re.compile(options.pattern).search, CASES):
            found = replications.results(pool, name, partial(replicate, name), count)
            covered, length = 100 * found[:, :, 0].mean(axis=0), np.median(found[:, :, 1], axis=0)
            cells = [", ".join(f"{value:.1f}" for value in arm) for arm in covered]
            cells += [", ".join(f"{value:.3g}" for value in arm) for arm in length]
            row(*name.split(", "), CASES[name].n, CASES[name].tau, *cells)


if __name__ == "__main__":
    main()
