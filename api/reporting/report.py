"""How templates and fits print."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.adjustments.checks.convergence import Diagnostics
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.data.reader import Tally
from pymc_quantile.engine.data.rounding import Rounding
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.penalties import Smooths
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.reduction.reduced import Reduced
from pymc_quantile.engine.tables import dates
from pymc_quantile.engine.warning import QuantileWarning, heading
from pymc_quantile.engine.wording import MOST_LISTED, counted
from pymc_quantile.reporting.markup import as_html

WIDTH = 96


class RowCounts(NamedTuple):
    """What became of a table's rows."""

    used: int
    missing: int = 0
    weightless: int = 0
    outside: int = 0  # Those outside a survey's subset.

    @classmethod
    def of(cls, tally: Tally) -> RowCounts:
        return cls(tally.used, tally.missing, tally.weightless, tally.outside)

    def __str__(self) -> str:
        text = f"{self.used:,} used, {self.missing:,} dropped for missing values"
        if self.weightless:
            text += f", {self.weightless:,} for a weight of zero"
        if self.outside:
            text += f", {self.outside:,} outside the subset"
        return text


class Intervals(NamedTuple):
    """How a result's intervals were made."""

    method: str  # It continues the phrase "with intervals".
    settings: str = ""  # Such as the value of sigma, which a table's note leaves out.
    clustered_by: tuple[str, ...] = ()  # The factors that group effects chose as clusters.

    @property
    def phrase(self) -> str:
        if not self.clustered_by:
            return self.method
        return f"{self.method}, clustered by {' and '.join(self.clustered_by)}"

    def __str__(self) -> str:
        return f"{self.phrase} ({self.settings})" if self.settings else self.phrase


class Question(NamedTuple):
    """What a result estimates, where that is not a formula's coefficients."""

    subject: str
    rows: int | None = None  # How many a counterfactual has. Imputed tables may differ in it.

    def __str__(self) -> str:
        return (
            self.subject if self.rows is None else f"{self.subject} ({counted(self.rows, 'row')})"
        )


class ModelDescription(NamedTuple):
    """What a template and its fit both say of themselves."""

    title: str
    formula: str
    rows: RowCounts
    details: Mapping[str, str]  # Further lines of the header by their labels, only ever shown.
    prior: str | None  # None if it is flat.
    # The arguments that define the model, by name, for `pool` to compare. Older files have none.
    specification: Mapping[str, str | float | None] = {}

    @property
    def lines(self) -> dict[str, str]:
        prior = self.prior or "Flat()"
        return {"Formula": self.formula, "Rows": str(self.rows), **self.details, "Prior": prior}

    def with_details(self, details: Mapping[str, str]) -> ModelDescription:
        return self._replace(details={**self.details, **details})


class Report(NamedTuple):
    """How a result came about."""

    model: ModelDescription
    intervals: Intervals
    sampler: str
    diagnostics: Diagnostics
    warnings: list[QuantileWarning]
    question: Question | None = None

    @property
    def title(self) -> str:
        return self.model.title

    def text(self, summary: pd.DataFrame, prob: float = 0.95) -> str:
        """The printed fit: a header, the table of intervals, and any warnings."""
        parts = [header(self.title, self.lines)]
        if len(summary):
            parts.append(_table(summary, prob).to_string(col_space=10))
        parts += [textwrap.fill(f"{heading(w)}: {w}", WIDTH) for w in self.warnings]
        return "\n\n".join(parts)

    def html(self, summary: pd.DataFrame) -> str:
        """The same for a notebook."""
        return as_html(self.title, self.lines, _table(summary, 0.95), self.warnings)

    @property
    def lines(self) -> dict[str, str]:
        """The printed header, by its labels."""
        question = {"Estimates": str(self.question)} if self.question else {}
        method = {"Intervals": str(self.intervals), "Sampler": self._sampling}
        return question | self.model.lines | method

    @property
    def _sampling(self) -> str:
        ess, r_hat, total, pareto_k = self.diagnostics
        if self.sampler == "laplace" and (ess == total).all():
            return f"laplace, a normal approximation to the posterior; {total:,} independent draws"
        if self.sampler == "resampling":
            return f"resampling; {total:,} independent solutions"
        named = self.sampler.replace("laplace", "laplace, a normal approximation")
        text = f"{named}; {total:,} draws, ESS {ess.min():,.0f} or more"
        text += f", R-hat up to {r_hat.max():.3f}"
        if np.isfinite(pareto_k):
            text += f", Pareto k {pareto_k:.2f}"
        return text


def header(title: str, lines: Mapping[str, str]) -> str:
    rows = (f"  {label + ':':<11}{text}" for label, text in lines.items())
    indented = (row.replace("\n", "\n" + 13 * " ") for row in rows)
    return "\n".join([f"{title} quantile regression", *indented])


def describe_rows(
    design: Design, equations: Equations, rounding: Rounding | None, efficient: bool
) -> dict[str, str]:
    """The lines of a header that describe the data and the arguments about it."""
    notes = []
    if "frequency" in design.arguments:
        notes.append(f"{equations.frequency.sum():,.0f} observations")
    if equations.dependence:
        notes.append(str(equations.dependence))
    if isinstance(equations, Reduced) and equations.censored:
        notes.append(f"{equations.reduction.totals.censored:,.0f} censored")
    elif equations.censored or "event" in design.arguments:
        notes.append(f"{equations.frequency @ ~equations.uncensored:,.0f} censored")
    if rounding:
        notes.append(str(rounding))
    if equations.survey:
        notes.append("sampling weights")
    if efficient:
        notes.append("density weights")

    lines = {"Data": ", ".join(notes)}
    lines["Dates"] = ", ".join(_date_units(design.formula))
    lone = [
        name
        for name, known in design.formula.predictors.memory.categories.items()
        if len(known) < 2
    ]
    if dropped := [*(design.aliases.terms if design.aliases else ()), *lone]:
        lines["Dropped"] = textwrap.fill(f"{', '.join(dropped)}, as collinear", WIDTH - 13)
    return {label: text for label, text in lines.items() if text}


def _date_units(formula: Formula) -> Iterator[str]:
    """How each date or duration counts, unless it is only a label."""
    for name, kind in formula.kinds.items():
        readers = (factor for factor in formula.factors if name in factor.columns.values())
        if kind.name in ("date", "duration") and not all(f.calls({"C"}) for f in readers):
            yield f"{name} in days" + (
                f" since {dates.spelled(kind.origin)}" if kind.origin else ""
            )


def describe_smooths(smooths: Smooths) -> dict[str, str]:
    """A line for each curve, with its effective degrees of freedom at each level."""
    lines = []
    for number, (name, edf) in enumerate(zip(smooths.names, smooths.curve_edf.T, strict=True)):
        values = ", ".join(f"{value:.1f}" for value in edf)
        if len(edf) > MOST_LISTED:
            values = f"{edf.min():.1f} to {edf.max():.1f}"
        most = np.count_nonzero(smooths.owner == number)
        lines.append(f"{name}: {values} effective degrees of freedom, of {most}")
    return {"Smooths": "\n".join(lines)} if lines else {}


def _table(summary: pd.DataFrame, prob: float) -> pd.DataFrame:
    """Each row to three digits of its standard error, which is all that its draws support."""
    columns = {"estimate": "estimate", "se": "se"}
    columns |= {"lower": f"{50 * (1 - prob):g}%", "upper": f"{50 * (1 + prob):g}%"}
    values = zip(summary[list(columns)].to_numpy(), precisions(summary), strict=True)
    rows = [[to_precision(value, precision) for value in row] for row, precision in values]
    table = pd.DataFrame(rows, summary.index, list(columns.values()))
    if "p_value" in summary:
        table["p"] = [f"{p:.4f}" if np.isfinite(p) else "NaN" for p in summary["p_value"]]
    return table


def precisions(summary: pd.DataFrame) -> Array:
    """Each row's standard error. Where that is zero or not finite, a quarter of its interval.

    It is NaN where neither says how many digits are known.
    """
    with np.errstate(invalid="ignore"):
        sizes = np.array([summary["se"], (summary["upper"] - summary["lower"]) / 4], float)
    return np.select(list(np.isfinite(sizes) & (sizes > 0)), list(sizes), np.nan)


def to_precision(value: float, se: float) -> str:
    """To three digits of its standard error, or without one to four digits of its own."""
    if not np.isfinite(value):
        return "NaN" if np.isnan(value) else str(float(value))
    if not 0 < se < np.inf:
        return f"{value:z.0f}" if 1e3 <= abs(value) < 1e10 else f"{value:z.4g}"
    if not 1e-5 < se < 1e8:
        return f"{value:.4e}"
    return f"{value:.{max(2 - int(np.floor(np.log10(se))), 0)}f}"
