"""Group effects on real panels that were censored on purpose, and what the censoring costs in time.

    python benchmarks/censored_panels.py coverage [--replications 100 | --quick] [--cells]
                                                  [--without STEP] [PATTERN]
    python benchmarks/censored_panels.py speed
    python benchmarks/censored_panels.py memory

Each table is a population whose groups are drawn with replacement. A sample is then censored, at a
ceiling or at random, and the truth is the fit to the whole, uncensored table. The result is the
coverage of the slopes' 90% intervals at levels 0.1, 0.5 and 0.9, in the samples that report them.
A slope that most samples withhold is left out. The starred tables helped to shape the imputing
model, and all but Gcsemv the allowance for slopes that differ between groups.

Times run from the formula to the summary, at the default number of draws. Run nothing else
meanwhile.
"""

import re
import resource
import time
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from itertools import product
from multiprocessing import get_context
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from panels import DRAWS, TAU, Study, fitted_slopes, table, whole_groups

import pymc_quantile as pmq
import replications
from grouped_designs import POOLED, basic
from replications import heading, row

# The response of each formula is y, which `population` makes from the expression before it.
PANELS = {
    "egsingle": (
        "math",
        Study(
            "mlmRev/egsingle",
            "y ~ year + female + black + (1 | childid)",
            partial(whole_groups, "childid", 250),
        ),
    ),
    "PSID7682": (
        "log(wage)",
        Study(
            "AER/PSID7682",
            "y ~ weeks + experience + union + married | id",
            partial(whole_groups, "id", 200),
        ),
    ),
    # The same two panels, with formulas that follow their curved and uneven trends.
    "egsingle, curves": (
        "math",
        Study(
            "mlmRev/egsingle",
            "y ~ year * black + I(year**2) + female + (year | childid)",
            partial(whole_groups, "childid", 250),
        ),
    ),
    "PSID7682, years": (
        "log(wage)",
        Study(
            "AER/PSID7682",
            "y ~ weeks + union + married | id + year",
            partial(whole_groups, "id", 200),
        ),
    ),
    "Gcsemv": (
        "written",
        Study(
            "mlmRev/Gcsemv",
            "y ~ course + gender + (1 | school)",
            partial(whole_groups, "school", 50),
        ),
    ),
    "*MathAchieve": (
        "MathAch",
        Study(
            "nlme/MathAchieve",
            "y ~ SES + Sex + Minority + (1 | School)",
            partial(whole_groups, "School", 40),
        ),
    ),
    "*wagepan": (
        "lwage",
        Study(
            "wooldridge/wagepan",
            "y ~ exper + union + married | nr",
            partial(whole_groups, "nr", 200),
        ),
    ),
}
CENSORING = list(product(["ceiling", "random"], [0.2, 0.4]))
# The keys are the choices of `--without`. Each value replaces a method of `ShownShares`.
STEPS = {"step": lambda _, gap: 0 * gap, "step_errors": lambda _, within, __: 0 * within}
SHOWN_SHARES = "pymc_quantile.extensions.groups.combining.censoring.ShownShares"


@cache
def population(name: str) -> pd.DataFrame:
    response, study = PANELS[name]
    data = table(study.table)
    return data.assign(y=data.eval(response)).dropna(subset="y")


def censored(
    data: pd.DataFrame, whole: pd.Series, kind: str, share: float, rng: np.random.Generator
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Censor a sample as would censor this `share` of the `whole` table's responses.

    Returns the table, and the arguments that declare its censoring. A random end of follow-up is
    another of the table's responses, plus a constant.
    """
    if kind == "ceiling":
        ceiling = whole.quantile(1 - share)
        return data.assign(y=data["y"].clip(upper=ceiling)), {"upper": ceiling}
    differences = whole.to_numpy() - np.random.default_rng(0).permutation(whole.to_numpy())
    ends = rng.choice(whole, len(data)) + np.quantile(differences, 1 - share)
    return data.assign(y=np.minimum(data["y"], ends), seen=data["y"] <= ends), {"event": "seen"}


def switched_off(step: str | None) -> AbstractContextManager:
    return patch(f"{SHOWN_SHARES}.{step}", STEPS[step]) if step else nullcontext()


def replicate(name: str, kind: str, share: float, without: str | None, seed: int) -> np.ndarray:
    """Four rows: the estimate, its standard error and its two limits, at each level and slope."""
    _, study = PANELS[name]
    rng = np.random.default_rng(seed)
    whole = population(name)
    data, options = censored(study.draw(whole, rng), whole["y"], kind, share, rng)
    with switched_off(without):
        summary, _ = fitted_slopes(study._replace(options=options), data, DRAWS, rng)
    return summary[["estimate", "se", "lower", "upper"]].to_numpy(float).T


def coverage(pattern: str, count: int, without: str | None, by_cell: bool) -> None:
    """Print a row for each panel and way of censoring it."""
    columns = "Coverage %", "Mean", "Largest bias, in SDs", "se / SD", "Withheld %"
    heading("Table", "Censoring", *columns)
    with replications.processes() as pool:
        for name, (kind, share) in product(PANELS, CENSORING):
            if not re.search(pattern, f"{name} {kind} {share}"):
                continue
            task = partial(replicate, name, kind, share, without)
            label = f"censored {without or ''} {name} {kind} {share}"
            runs = replications.results(pool, label, task, count)
            is_reported = np.isfinite(runs[:, 1])
            is_judged = is_reported.mean(axis=0) >= 0.5
            estimate, se, lower, upper = np.moveaxis(runs[..., is_judged], 1, 0)
            truth = true_slopes(name)[is_judged]

            covers = (lower <= truth) & (truth <= upper)
            percent = 100 * covers.sum(axis=0) / is_reported[:, is_judged].sum(axis=0)
            cells = ", ".join(f"{cell:.0f}" for cell in percent)
            sd = np.nanstd(estimate, axis=0)
            row(
                name,
                f"{kind}, {share:.0%}",
                cells if by_cell else replications.span(percent, 0),
                f"{percent.mean():.1f}",
                f"{np.abs((np.nanmean(estimate, axis=0) - truth) / sd).max():.2f}",
                replications.span(np.nanmean(se, axis=0) / sd, 2),
                f"{100 - 100 * is_reported.mean():.0f}",
            )


@cache
def true_slopes(name: str) -> np.ndarray:
    return fitted_slopes(PANELS[name][1], population(name), 1000, 0)[0]["estimate"].to_numpy()


def timed(formula: str, data: pd.DataFrame, options: dict[str, Any], seed: int) -> float:
    """The seconds that a fit takes."""
    start = time.perf_counter()
    pmq.ALD(formula, data, TAU, **options).fit(random_seed=seed, progressbar=False).summary()
    return time.perf_counter() - start


def timed_tables() -> Iterator[tuple[str, str, pd.DataFrame]]:
    """The name, formula and rows of each table that is timed."""
    for name in ("egsingle", "PSID7682", "Gcsemv"):
        yield name, PANELS[name][1].formula, population(name)
    yield "10,000 rows in 1,000 groups", POOLED, basic(np.random.default_rng(0), 1000, 10)[0]


def speed() -> None:
    """Print each table's time without censoring, and the ratio to it of each censored fit's."""
    heading("Table", "Uncensored, s", *(f"{kind}, {share:.0%}" for kind, share in CENSORING))
    for name, formula, data in timed_tables():
        rng = np.random.default_rng(0)
        versions = [(data, {}), *(censored(data, data["y"], *way, rng) for way in CENSORING)]
        # The median of three leaves out a first fit that loads compiled code.
        plain, *others = (
            np.median([timed(formula, *version, seed) for seed in range(3)]) for version in versions
        )
        row(name, f"{plain:.2f}", *(f"{seconds / plain:.2f}" for seconds in others))


def large(kind: str) -> tuple[float, float]:
    """The seconds and the peak memory in GB of a fit to a million rows, with 20% censored."""
    rng = np.random.default_rng(0)
    for groups in (100, 100_000):  # The small table loads the compiled code.
        data = basic(rng, groups, 10)[0].sample(frac=1, random_state=0)
        seconds = timed(POOLED, *censored(data, data["y"], kind, 0.2, rng), 1)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main() -> None:
    parser = replications.arguments(__doc__, ["coverage", "speed", "memory"])
    parser.add_argument("--cells", action="store_true", help="also give each slope's coverage")
    parser.add_argument("--without", choices=STEPS)
    parser.set_defaults(replications=100)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.study == "coverage":
        coverage(options.pattern, options.replications, options.without, options.cells)
    elif options.study == "speed":
        speed()
    else:
        heading("Censoring", "s", "GB")
        for kind in filter(re.compile(options.pattern).search, ["ceiling", "random"]):
            with get_context("spawn").Pool(1) as pool:
                seconds, gigabytes = pool.apply(large, (kind,))
            row(kind, f"{seconds:.0f}", f"{gigabytes:.2f}")


if __name__ == "__main__":
    main()
