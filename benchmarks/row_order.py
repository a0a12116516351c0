"""How much the estimates of a fit with group effects depend on the order of the rows.

    python benchmarks/row_order.py [--replications 8] [PATTERN]

The model that imputes the effects is tuned by a short random run, which another order of the rows
changes. Each replication shuffles a real panel and fits it at levels 0.1, 0.5 and 0.9. The result
is the SD of each slope over the replications, divided by its standard error. The tuning was chosen
with these tables in view.
"""

import re
from functools import partial

import numpy as np
import pandas as pd
from panels import Study, fitted_slopes, table

import replications
from replications import heading, row

DRAWS = 1000
FORMULAS = {
    "wooldridge/wagepan": "lwage ~ exper + union + married | nr",
    "wooldridge/airfare": "lfare ~ year + concen | id",
    "geepack/dietox": "Weight ~ Time + (1 | Pig)",
    "Ecdat/Crime": "np.log(crmrte) ~ year + prbarr | county",
    "AER/Fatalities": "np.log(fatal) ~ year + beertax + unemp | state",
    "Ecdat/LaborSupply": "lnwg ~ year + kids | id",
    "plm/EmplUK": "np.log(emp) ~ year + np.log(wage) | firm",
    "lme4/sleepstudy": "Reaction ~ Days + (1 | Subject)",
}


def shuffled_rows(data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    return data.sample(frac=1, random_state=rng)


def replicate(name: str, seed: int) -> np.ndarray:
    """Two rows: the estimate and the standard error of each slope at each level."""
    study = Study(name, FORMULAS[name], shuffled_rows)
    rng = np.random.default_rng(seed)
    summary, _ = fitted_slopes(study, study.draw(table(study.table), rng), DRAWS, rng)
    return summary[["estimate", "se"]].to_numpy().T


def main() -> None:
    parser = replications.arguments(__doc__)
    parser.set_defaults(replications=8)
    options = parser.parse_args()
    heading("Table", "Root mean square over the slopes", "Largest")
    with replications.processes() as pool:
        for name in filter(re.compile(options.pattern).search, FORMULAS):
            task = partial(replicate, name)
            runs = replications.results(pool, f"order {name}", task, options.replications)
            ratios = runs[:, 0].std(axis=0, ddof=1) / runs[:, 1].mean(axis=0)
            row(name, f"{np.sqrt(np.mean(ratios**2)):.2f}", f"{ratios.max():.2f}")


if __name__ == "__main__":
    main()
