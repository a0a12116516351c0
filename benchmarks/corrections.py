"""What each correction to the standard errors of ALD is worth, on a design that needs it.

    python benchmarks/corrections.py [--replications 1000 | --quick] [PATTERN]

Each table is fitted with the correction and without it, from the same seed. The output has the
coverage of 90% intervals for each term, and their median length. This script patches private names.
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
    """A context in which fits leave out the named correction."""
    if correction == "quiet_rows":
        # This one acts on the likelihood's scale, sigma, and not on the sandwich covariance.
        return patch("pymc_quantile.models.ald.MAX_VARIANCE_RATIO", np.inf)
    name = f"pymc_quantile.adjustments.sandwich.covariance.{correction}"
    return patch(name, lambda matrix, *_, **__: matrix)


PRIOR_SD = 0.05
WITH_TIGHT_PRIOR = ald(prior=pmq.priors.Normal(0, PRIOR_SD))
# A case's name is the correction, a comma, and a description of the design.
CASES = {
    "dominant_clusters, 50 clusters": GROUPED(0.9, ald(cluster="group")),
    "curved_quantile, a line through a parabola": Study(designs.curved, 2000, 0.9),
    "few_rows_near_the_fit, Cauchy": Study(partial(designs.line, errors=stats.cauchy), 200, 0.05),
    "few_rows_near_the_fit, lognormal": Study(
        partial(designs.line, errors=stats.lognorm(1)), 200, 0.9
    ),
    "strong_prior, truth drawn from it": Study(
        partial(designs.from_prior, sd=PRIOR_SD), 200, 0.5, WITH_TIGHT_PRIOR
    ),
    "noisy_category, uneven groups": Study(designs.uneven, 300, 0.5),
    "tiny_category, one of 2 rows": Study(designs.tiny_group, 300, 0.95),
    "quiet_rows, lognormal": Study(partial(designs.line, errors=stats.lognorm(1)), 200, 0.05),
    "quiet_rows, uneven groups": Study(designs.uneven, 1000, 0.9),
}


def replicate(name: str, seed: int) -> np.ndarray:
    """Whether each term's interval covers, and its length. Shape (2, 2, terms).

    The first axis has the fit with the correction, and then the fit without it.
    """
    study = CASES[name]
    outcomes = []
    data, truth = study.design(np.random.default_rng(seed), study.n, np.array([study.tau]))
    for switch in (nullcontext(), switch_for(name.split(",")[0])):
        with switch, caught_warnings():
            template = study.template(study.formula, data, study.tau)
            table = template.fit(random_seed=seed, progressbar=False).summary(0.9)
        lower = table["lower"]
        upper = table["upper"]
        true = np.hstack(truth)
        outcomes.append([(lower <= true) & (true <= upper), upper - lower])
    return np.array(outcomes)


def main() -> None:
    options = replications.arguments(__doc__).parse_args()
    count = options.replications
    print(f"{count} replications: a coverage has a Monte Carlo error of {30 / count**0.5:.1f}.")
    heading("Correction", "Design", "n", "Level", "Coverage %", "Without", "Length", "Without")
    with replications.processes() as pool:
        for name in filter(re.compile(options.pattern).search, CASES):
            runs = replications.results(pool, name, partial(replicate, name), count)
            covered = 100 * runs[:, :, 0].mean(axis=0)
            length = np.median(runs[:, :, 1], axis=0)
            cells = [", ".join(f"{value:.1f}" for value in arm) for arm in covered]
            cells += [", ".join(f"{value:.3g}" for value in arm) for arm in length]
            row(*name.split(", "), CASES[name].n, CASES[name].tau, *cells)


if __name__ == "__main__":
    main()
