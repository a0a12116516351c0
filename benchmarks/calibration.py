"""The coverage of 90% intervals in simulations, through the public interface, as Markdown.

    python benchmarks/calibration.py [--replications 1000 | --quick] [PATTERN]

Replication k has the seed k. `studies.py` defines the simulations.

The last column is how often a fit warned. "Unadjusted" intervals come from the posterior before its
standard errors are corrected, and "classical" is the estimate that minimises the check loss.
"""

import re
from functools import partial

import numpy as np

import pymc_quantile as pmq
import replications
from replications import caught_warnings, heading, row
from studies import STUDIES

Z_90 = 1.6448536  # A normal 90% interval reaches this many standard errors to each side.
COLUMNS = (
    "study, n, level, coverage %, published, unadjusted %, length, MSE, classical MSE, warned %"
)


def replicate(name: str, seed: int) -> np.ndarray:
    """Simulate and fit one table. The result has a column for each level and term, and any gap.

    Its six rows are whether the interval covers, whether the unadjusted one does, the interval's
    length, our squared error, the classical squared error, and whether the fit warned.
    """
    study = STUDIES[name]
    rng = np.random.default_rng(seed)
    tau = np.atleast_1d(study.tau)
    data, truth = study.design(rng, study.n, tau)
    truth = np.column_stack([np.broadcast_to(part, tau.shape) for part in truth])
    with caught_warnings() as caught:
        fit = study.template(study.formula, data, tau).fit(
            study.draws, random_seed=rng, progressbar=False
        )
        idata = pmq.adjust(fit.idata, method=study.method) if study.method else fit.idata
    table = fit.summary(0.9)
    # The summary's intervals reach this many standard errors to each side.
    critical = ((table["upper"] - table["estimate"]) / table["se"]).iloc[0]

    def errors(beta: np.ndarray) -> np.ndarray:
        """Each draw's errors, with a column for each level and term, and one for any gap."""
        error = beta.reshape(-1, *truth.shape) - truth
        columns = [error.reshape(len(error), -1)]
        if study.gap:
            columns.append(error[:, -1, 1] - error[:, 0, 1])
        return np.column_stack(columns)

    unadjusted_posterior = getattr(idata, "posterior_unadjusted", idata.posterior)
    draws = errors(idata.posterior["beta"].values)
    unadjusted = errors(unadjusted_posterior["beta"].values)
    X = data[[term for term in table.loc[tau[0]].index if term != "Intercept"]]
    classical = errors(pmq.rq(np.column_stack([np.ones(len(X)), X]), data["y"], tau))[0]
    error = np.abs(draws.mean(axis=0))
    half_width = critical * draws.std(axis=0, ddof=1)
    warned = np.full(len(error), bool(caught))
    covered = error <= half_width
    covered_unadjusted = error <= Z_90 * unadjusted.std(axis=0)
    return np.array([covered, covered_unadjusted, 2 * half_width, error**2, classical**2, warned])


def main() -> None:
    options = replications.arguments(__doc__).parse_args()
    count = options.replications
    print(f"{count} replications: a coverage has a Monte Carlo error of {30 / count**0.5:.1f}.")
    heading(*COLUMNS.split(", "))
    with replications.processes() as pool:
        for name in filter(re.compile(options.pattern).search, STUDIES):
            study = STUDIES[name]
            runs = replications.results(pool, name, partial(replicate, name), count)
            covered, unadjusted, *length_and_errors, warned = runs.mean(axis=0)
            cells = [name, study.n, _join(study.tau, "g"), _join(100 * covered, ".1f")]
            cells += [study.published, _join(100 * unadjusted, ".0f")]
            row(
                *cells,
                *(_join(values, ".3g") for values in length_and_errors),
                f"{100 * warned[0]:.1f}",
            )


def _join(values: np.ndarray | list[float] | float, style: str) -> str:
    return ", ".join(format(value, style) for value in np.atleast_1d(values))


if __name__ == "__main__":
    main()
