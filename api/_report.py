"""How templates and fits print."""

import textwrap
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.models.design import Design
from pymc_quantile.samplers.plan import Diagnostics

WIDTH = 96


class Report(NamedTuple):
    """How a fit came about."""

    title: str
    lines: Mapping[str, str]
    sampler: str
    diagnostics: Diagnostics
    concerns: list[str]

    def text(self, summary: pd.DataFrame) -> str:
        """The printed fit: a header, the table of 95% intervals, and any warnings."""
        ess, r_hat, total, pareto_k = self.diagnostics
        sampler = f"{self.sampler}; {total:,} draws, ESS {ess.min():,.0f} or more"
        sampler += f", R-hat up to {r_hat.max():.3f}"
        if np.isfinite(pareto_k):
            sampler += f", Pareto k {pareto_k:.2f}"
        parts = [header(self.title, {**self.lines, "Sampler": sampler}), _table(summary)]
        parts += [textwrap.fill(f"Warning: {concern}", WIDTH) for concern in self.concerns]
        return "\n\n".join(parts)


def header(title: str, lines: Mapping[str, str]) -> str:
    rows = (f"  {label + ':':<11}{text}" for label, text in lines.items())
    return "\n".join([f"{title} quantile regression", *rows])


def describe_design(design: Design, resolution: float | None, efficient: bool) -> dict[str, str]:
    """The lines of a header that the data and the arguments settle."""
    problem = design.problem
    rows = f"{len(problem.y):,} used, {design.missing_rows:,} dropped for missing values"
    if design.weightless_rows:
        rows += f", {design.weightless_rows:,} for a weight of zero"

    notes = []
    if problem.basis.frequency is not None:
        notes.append(f"{problem.frequency.sum():,.0f} observations")
    if problem.cluster is not None:
        notes.append(f"{problem.cluster.max() + 1:,} clusters")
    if problem.censored:
        notes.append(f"{problem.frequency[~problem.inside(problem.y)].sum():,.0f} censored")
    if resolution:
        notes.append(f"rounded to {resolution:g}")
    notes += ["sampling weights"] * problem.survey + ["density weights"] * efficient
    lines = {"Formula": design.formula.text, "Rows": rows, "Data": ", ".join(notes)}
    return {label: text for label, text in lines.items() if text}


def _table(summary: pd.DataFrame) -> str:
    """Each row to three digits of its standard error, which is all that its draws support."""
    columns = {"estimate": "estimate", "se": "se", "lower": "2.5%", "upper": "97.5%"}
    rows = [[_number(v, row[1]) for v in row] for row in summary[list(columns)].to_numpy()]
    return pd.DataFrame(rows, summary.index, list(columns.values())).to_string(col_space=10)


def _number(value: float, se: float) -> str:
    if not 1e-5 < se < 1e8:
        return f"{value:.4e}"
    return f"{value:.{max(2 - int(np.floor(np.log10(se))), 0)}f}"
