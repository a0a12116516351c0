"""Population effects and decompositions with group effects or limits: placebos, and a bootstrap.

    python benchmarks/population_panels.py placebos|bootstrap|coverage [PATTERN]

`placebos` gives real panels columns that can have no effect, and counts the tests that reject at
5%. `bootstrap` sets the errors of detailed decompositions beside those from drawing whole groups.
`coverage` has simulated tables whose effects are far from zero.
"""

import re
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from panels import placebo_law, shuffled, table, whole_groups
from scipy.special import expit

import pymc_quantile as pmq
import replications
from replications import caught_warnings, heading, row, span

FITTED_LEVELS = np.arange(1, 10) / 10
LEVELS = [0.1, 0.5, 0.9]
DRAWS = 150
TRUTH_GROUPS = 300_000  # A simulated truth is read from this many groups.


def fitted(formula: str, data: pd.DataFrame, seed: Any, **options: Any) -> pmq.Fit:
    template = pmq.ALD(formula, data, FITTED_LEVELS, **options)
    return template.fit(DRAWS, random_seed=seed, progressbar=False)


# Placebos.


class Placebos(NamedTuple):
    """A real table, a way to draw a sample with placebos, and their names."""

    table: str
    formula: str
    draw: Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame]
    columns: tuple[str, ...] = ("fake",)
    options: dict[str, Any] = {}  # noqa: RUF012


def of_workers(data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Draw 150 workers. Each has a stranger's years in a union, a lottery's arm and a number.

    The better schooled are more likely to win the lottery. A worker's own years, shuffled, would be
    no placebo beside random effects, since their mean goes with his effect.
    """
    strangers = whole_groups("id", 150, data, rng)
    data = whole_groups("id", 150, data, rng)
    wins = rng.uniform(size=150)[data["id"]] < expit((data["education"] - 13) / 4)
    number = rng.normal(size=150)[data["id"]]
    return data.assign(fake=strangers["union"], lottery=wins, number=number)


def capped(data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Draw 150 men with shuffled years in a union, and cap the highest fifth of the wages."""
    data = shuffled("nr", 150, "union", data, rng)
    return data.assign(lwage=data["lwage"].clip(upper=2.07))


PLACEBOS = {
    "wagepan, fixed": Placebos(
        "wooldridge/wagepan",
        "lwage ~ fake + married | nr + year",
        partial(shuffled, "nr", 150, "union"),
    ),
    "Guns, a law": Placebos(
        "AER/Guns", "np.log(violent) ~ fake | state + year", partial(placebo_law, "state", "year")
    ),
    "PSID7682, random": Placebos(
        "AER/PSID7682",
        "np.log(wage) ~ fake + lottery + number + education + (1 | id) | year",
        of_workers,
        ("fake", "lottery", "number"),
    ),
    "wagepan, capped": Placebos(
        "wooldridge/wagepan", "lwage ~ fake + exper | nr", capped, options={"upper": 2.07}
    ),
}


def placebo(name: str, seed: int) -> np.ndarray:
    """For each placebo, the p-value over all nine levels, and then those at the three levels."""
    study = PLACEBOS[name]
    rng = np.random.default_rng(seed)
    with caught_warnings():
        fit = fitted(study.formula, study.draw(table(study.table), rng), rng, **study.options)
        effects = fit.population_effects(study.columns)
    by_level = effects.summary(p_values=True)["p_value"].loc[LEVELS].to_numpy().reshape(3, -1)
    overall = [effects.test(column)["p_value"] for column in study.columns]
    return np.vstack([overall, by_level]).T


def placebos(pool: Any, options: Any) -> None:
    heading("Panel", "Placebo", "No effect is rejected, %", "At 0.1, 0.5 and 0.9")
    for name in filter(partial(re.search, options.pattern), PLACEBOS):
        task = partial(placebo, name)
        p_values = replications.results(pool, f"population {name}", task, options.replications)
        rates = 100 * (p_values < 0.05).mean(axis=0)
        for column, (overall, *by_level) in zip(PLACEBOS[name].columns, rates, strict=True):
            row(name, column, f"{overall:.1f}", ", ".join(f"{rate:.1f}" for rate in by_level))


# Decompositions beside a bootstrap.


class Gap(NamedTuple):
    """A real table, its column of units, how many of those to keep, and the gap to decompose."""

    table: str
    unit: str
    count: int
    formula: str
    group: str
    reference: Any = None


GAPS = {
    "PSID7682, by occupation": Gap(
        "AER/PSID7682",
        "id",
        250,
        "np.log(wage) ~ occupation + weeks + experience | id",
        "occupation",
    ),
    "wagepan, by union": Gap(
        "wooldridge/wagepan",
        "nr",
        250,
        "lwage ~ union + educ + exper + married + (1 | nr)",
        "union",
    ),
    "PSID7682, by sex": Gap(
        "AER/PSID7682",
        "id",
        300,
        "np.log(wage) ~ gender + education + experience + occupation + (1 | id)",
        "gender",
        "male",
    ),
}


@cache
def panel_of(gap: Gap) -> pd.DataFrame:
    """The table's first units."""
    data = table(gap.table)
    return data[pd.factorize(data[gap.unit])[0] < gap.count]


def decomposed(name: str, seed: int | None) -> pd.DataFrame:
    """The detailed decomposition of a sample of whole units, or of the panel if `seed` is None."""
    gap = GAPS[name]
    data = panel_of(gap)
    if seed is not None:
        data = whole_groups(gap.unit, gap.count, data, np.random.default_rng(seed))
    with caught_warnings():
        fit = fitted(gap.formula, data, seed or 0)
        parts = fit.decompose(gap.group, LEVELS, reference=gap.reference, detailed=True)
    return parts.summary()[["estimate", "se"]]


def resampled(name: str, seed: int) -> np.ndarray:
    return decomposed(name, seed).to_numpy()


def bootstrap(pool: Any, options: Any) -> None:
    heading("Gap", "Part", "Our error over the bootstrap's", "The same, with our mean error")
    for name in filter(partial(re.search, options.pattern), GAPS):
        runs = replications.results(
            pool, f"gap {name}", partial(resampled, name), options.replications
        )
        summary = decomposed(name, None)
        spread = runs[..., 0].std(axis=0, ddof=1)
        ratios = summary.assign(own=summary["se"] / spread, mean=runs[..., 1].mean(axis=0) / spread)
        for term, of_term in ratios.groupby("term", sort=False):
            cells = (", ".join(f"{value:.2f}" for value in of_term[key]) for key in ("own", "mean"))
            row(name, term, *cells)


# Simulated tables.


class Design(NamedTuple):
    """y = u + x / 2 + d (1 + slope) + s (1 + d / 2) e, in groups of six rows.

    A group has a skewed shift u, a spread s, and perhaps a slope. With fixed effects, the chance of
    the treatment d rises with u. If `between`, whole groups are treated, and d also widens u.
    """

    formula: str
    slope_sd: float = 0
    between: bool = False
    caps: tuple[float, ...] = (np.inf,)  # The groups take these upper limits in turn.

    def table(self, groups: int, seed: int) -> pd.DataFrame:
        """Simulate rows, with the response y and what it would have been under each change."""
        rng = np.random.default_rng(seed)
        g = np.arange(6 * groups) // 6
        u = rng.gamma(4, 0.5, groups)[g] - 2
        spread = rng.lognormal(0, 0.25, groups)[g]
        slope = rng.normal(0, self.slope_sd, groups)[g]
        trait = rng.normal(size=groups)[g]
        x = trait + rng.normal(size=len(g))
        e = rng.logistic(size=len(g)) / 2
        logit = trait / 2 + self.formula.endswith("| g") * u
        d = rng.uniform(size=len(g))[6 * g if self.between else slice(None)] < expit(logit)
        cap = np.take(self.caps, g % len(self.caps))

        def response(d: Any, x: Any) -> Any:
            location = u * (1 + self.between * d / 2) + x / 2 + trait / 2 + d * (1 + slope)
            return np.minimum(location + spread * (1 + d / 2) * e, cap)

        changes = {
            "y": (d, x),
            "y0": (0, x),
            "y1": (1, x),
            "less": (d, x - 0.2),
            "more": (d, x + 0.2),
        }
        columns = {name: response(*values) for name, values in changes.items()}
        return pd.DataFrame(columns | {"x": x, "trait": trait, "d": d * 1, "g": g, "cap": cap})


DESIGNS = {
    "fixed effects that go with the treatment": Design("y ~ d + x | g"),
    "random slopes": Design("y ~ d + x + trait + (1 + d | g)", slope_sd=0.7),
    "whole groups treated, and pulled apart": Design("y ~ d + x + trait + (1 | g)", between=True),
    "two ceilings, with clusters alone": Design("y ~ d + x + trait", caps=(1.5, 2.5)),
    "a ceiling on a third, fixed effects": Design("y ~ d + x | g", caps=(1.25,)),
    "a ceiling on two thirds, random": Design("y ~ d + x + trait + (1 | g)", caps=(-0.3,)),
}
SIMULATED_LEVELS = [0.1, 0.2, 0.5, 0.9]


@cache
def truth(design: Design) -> np.ndarray:
    """The true effects of d, x and the trait (levels, 3), from a very large population."""
    quantiles = design.table(TRUTH_GROUPS, 10**6).drop(columns="cap").quantile(SIMULATED_LEVELS)
    of_x = (quantiles["more"] - quantiles["less"]) / 0.4
    return np.column_stack([quantiles["y1"] - quantiles["y0"], of_x, of_x])


def simulated(name: str, seed: int) -> np.ndarray:
    """The errors, standard errors and whether 90% intervals cover, in a table of 150 groups."""
    design = DESIGNS[name]
    options = {"upper": "cap"} if np.isfinite(design.caps[0]) else {}
    if "|" not in design.formula:
        options["cluster"] = "g"
    with caught_warnings():
        fit = fitted(design.formula, design.table(150, seed), seed, **options)
        summary = fit.population_effects(quantiles=SIMULATED_LEVELS).summary(0.9)
    true = truth(design)[:, : len(summary) // len(SIMULATED_LEVELS)].ravel()
    covers = (summary["lower"] <= true) & (true <= summary["upper"])
    return np.array([summary["estimate"] - true, summary["se"], covers], float)


def coverage(pool: Any, options: Any) -> None:
    heading("Design", "Coverage %", "Largest bias, in SDs", "se / SD")
    for name in filter(partial(re.search, options.pattern), DESIGNS):
        task = partial(simulated, name)
        runs = replications.results(pool, f"population {name}", task, options.replications)
        error, se, covers = runs.swapaxes(0, 1)
        sd = error.std(axis=0)
        varies = sd > 0
        bias = np.abs(error.mean(axis=0)[varies] / sd[varies]).max()
        ratio = se.mean(axis=0)[varies] / sd[varies]
        row(name, span(100 * covers.mean(axis=0)), f"{bias:.2f}", span(ratio, 2))


STUDIES = {"placebos": placebos, "bootstrap": bootstrap, "coverage": coverage}

if __name__ == "__main__":
    parser = replications.arguments(__doc__, STUDIES)
    parser.set_defaults(replications=200)
    options = parser.parse_args()
    with replications.processes() as pool:
        STUDIES[options.study](pool, options)
