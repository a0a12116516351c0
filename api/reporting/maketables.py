"""Estimates in the form that the package maketables reads, to tabulate them beside other models."""

from typing import Any

import pandas as pd

from pymc_quantile.engine.levels import level_labels
from pymc_quantile.inference.draws import JointDraws

# The columns of our summary, and the names that maketables has for them.
COLUMNS = {"estimate": "b", "se": "se", "p_value": "p", "lower": "ci95l", "upper": "ci95u"}


def coefficient_table(summary: pd.DataFrame, levels: int) -> pd.DataFrame:
    """A summary table under maketables' column names.

    maketables gives each model a single column. So with several quantile levels, each term gets a
    row at each level, such as "income at 0.25".
    """
    table = summary[list(COLUMNS)].rename(columns=COLUMNS)
    tau = table.index.get_level_values("tau").to_numpy()
    terms = table.index.get_level_values("term")
    names = [f"{term} at {label}" for term, label in zip(terms, level_labels(tau), strict=True)]
    table = table.set_axis(names if levels > 1 else list(terms))
    return table.assign(t=table["b"] / table["se"])


def statistics(draws: JointDraws) -> dict[str, Any]:
    """The values that maketables can show below the coefficients, by its keys."""
    clusters = "+".join(draws.clustered_by)
    return {
        "N": draws.report.model.rows.used,
        "quantile": ", ".join(level_labels(draws.layout.tau)),
        "se_type": f"by: {clusters}" if clusters else draws.report.title,
    }
