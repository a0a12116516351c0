"""How a model, such as `pmq.ALD(formula, data)`, prints before and after it is fitted.

A printed fit has a header of labelled lines, a table of estimates, and any warnings. A `Report`
holds the header and the warnings as typed values, so that they can be saved and compared. The
field names of `Report` and its parts are keys of the saved format.
"""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.adjustments.checks.convergence import Diagnostics
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.data.reader import RowUsage
from pymc_quantile.engine.data.rounding import Rounding
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.penalties import Smooths
from pymc_quantile.engine.formula.expression import called_name
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.formula.response import INVERSES
from pymc_quantile.engine.levels import level_labels
from pymc_quantile.engine.reduction.reduced import Reduced
from pymc_quantile.engine.tables import dates
from pymc_quantile.engine.warning import QuantileWarning, heading
from pymc_quantile.engine.wording import MAX_LISTED, counted
from pymc_quantile.reporting.markup import as_html

WIDTH = 96  # Printed text is wrapped at this many characters.
HEADER_INDENT = 13  # The text of a header's line begins this many characters in, after its label.
# These samplers are not exact. Only older saved fits name the second.
NORMAL_APPROXIMATIONS = "expectation propagation", "laplace"


class RowCounts(NamedTuple):
    """How many of a table's rows were used, and how many were left out for each reason."""

    used: int
    missing: int = 0  # These had a missing value.
    weightless: int = 0  # These had a weight of zero.
    outside: int = 0  # These were outside a survey's subset.

    @classmethod
    def of(cls, counts: RowUsage) -> RowCounts:
        return cls(counts.used, counts.missing, counts.weightless, counts.outside)

    def __str__(self) -> str:
        text = f"{self.used:,} used, {self.missing:,} dropped for missing values"
        if self.weightless:
            text += f", {self.weightless:,} for a weight of zero"
        if self.outside:
            text += f", {self.outside:,} outside the subset"
        return text


class Intervals(NamedTuple):
    """How a result's intervals were made."""

    method: str  # Words that can follow "with intervals", such as "from the LID posterior".
    settings: str = ""  # Details such as the value of sigma, which a table's note leaves out.
    clustered_by: tuple[str, ...] = ()  # The grouping columns that served as clusters.

    @property
    def phrase(self) -> str:
        """How the intervals were made, with any clusters but without the settings."""
        if not self.clustered_by:
            return self.method
        return f"{self.method}, clustered by {' and '.join(self.clustered_by)}"

    def __str__(self) -> str:
        return f"{self.phrase} ({self.settings})" if self.settings else self.phrase


class Question(NamedTuple):
    """What a result estimates, where that is not a formula's coefficients."""

    subject: str
    # The number of rows in a counterfactual's table. It is kept apart from the subject, since it
    # may differ between imputed tables that answer the same question.
    rows: int | None = None

    def __str__(self) -> str:
        if self.rows is None:
            return self.subject
        return f"{self.subject} ({counted(self.rows, 'row')})"


class ModelDescription(NamedTuple):
    """The part of the printed header that describes the model, and so needs no draws."""

    title: str
    formula: str
    rows: RowCounts
    details: Mapping[str, str]  # Further lines of the header, by label. They are only for display.
    prior: str | None  # The prior as it is printed, or None if it is flat.
    # The arguments that define the model, by name. `pmq.pool` compares them before it combines the
    # fits to imputed tables. Older files have none.
    specification: Mapping[str, str | float | None] = {}

    @property
    def lines(self) -> dict[str, str]:
        prior = self.prior or "Flat()"
        return {"Formula": self.formula, "Rows": str(self.rows), **self.details, "Prior": prior}

    def with_details(self, details: Mapping[str, str]) -> ModelDescription:
        return self._replace(details={**self.details, **details})


class Report(NamedTuple):
    """How a result came about: its model, its intervals, its sampling and its warnings."""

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
        parts += [
            textwrap.fill(f"{heading(warning)}: {warning}", WIDTH) for warning in self.warnings
        ]
        return "\n\n".join(parts)

    def html(self, summary: pd.DataFrame) -> str:
        """The fit as a notebook shows it: a header, any warnings, and the 95% intervals."""
        return as_html(self.title, self.lines, _table(summary, 0.95), self.warnings)

    @property
    def lines(self) -> dict[str, str]:
        """The printed header, by its labels."""
        question = {"Estimates": str(self.question)} if self.question else {}
        method = {"Intervals": str(self.intervals), "Sampler": self._sampling}
        return question | self.model.lines | method

    @property
    def _sampling(self) -> str:
        """The header's line about the sampler, with its worst diagnostics if it has any."""
        ess, r_hat, total, pareto_k = self.diagnostics
        if self.sampler in NORMAL_APPROXIMATIONS:
            return f"{self.sampler}, a normal approximation; {total:,} independent draws"
        if self.sampler == "resampling":
            return f"resampling; {total:,} independent solutions"
        text = f"{self.sampler}; {total:,} draws, ESS {ess.min():,.0f} or more"
        text += f", R-hat up to {r_hat.max():.3f}"
        if np.isfinite(pareto_k):
            text += f", Pareto k {pareto_k:.2f}"
        return text


def header(title: str, lines: Mapping[str, str]) -> str:
    """A title, followed by a line for each label, with the texts aligned after the labels."""
    rows = (f"  {label}:".ljust(HEADER_INDENT) + text for label, text in lines.items())
    indented = (row.replace("\n", "\n" + HEADER_INDENT * " ") for row in rows)
    return "\n".join([f"{title} quantile regression", *indented])


def describe_rows(
    design: Design, equations: Equations, rounding: Rounding | None, efficient: bool
) -> dict[str, str]:
    """The header's lines "Data", "Dates" and "Dropped", leaving out any that would be empty."""
    notes = []
    if "frequency" in design.arguments:
        notes.append(f"{equations.frequency.sum():,.0f} observations")
    if equations.dependence:
        notes.append(str(equations.dependence))
    if isinstance(equations, Reduced) and equations.censored:
        notes.append(f"{equations.reduction.totals.censored:,.0f} censored")
    elif equations.censored or "event" in design.arguments:
        notes.append(f"{equations.frequency @ ~equations.uncensored:,.0f} censored")
    if design.formula.log_of_zero is not None:
        notes.append(f"zeros taken as at most {_largest_zero(design):.3g}")
    if rounding:
        notes.append(str(rounding))
    if equations.survey:
        notes.append("sampling weights")
    if efficient:
        notes.append("density weights")

    lines = {"Data": ", ".join(notes)}
    lines["Dates"] = ", ".join(_date_units(design.formula))
    categories = design.formula.predictors.memory.categories
    single_valued = [name for name, values in categories.items() if len(values) < 2]
    aliased = design.aliases.terms if design.aliases else ()
    dropped = [*aliased, *single_valued]
    if dropped:
        text = f"{', '.join(dropped)}, as collinear"
        lines["Dropped"] = textwrap.fill(text, WIDTH - HEADER_INDENT)
    return {label: text for label, text in lines.items() if text}


def _largest_zero(design: Design) -> float:
    """The raw value at the limit by which the zeros of a logged response are censored."""
    formula = design.formula
    inverse = INVERSES[str(called_name(formula.response.factors[0].tree))]
    return float(inverse(np.array(formula.log_of_zero)))


def _date_units(formula: Formula) -> Iterator[str]:
    """A phrase with the unit and origin of each date or duration that is used as a number."""
    for name, kind in formula.kinds.items():
        if kind.name not in ("date", "duration"):
            continue
        factors = (factor for factor in formula.factors if name in factor.columns.values())
        is_only_a_category = all(factor.calls({"C"}) for factor in factors)
        if not is_only_a_category:
            origin = f" since {dates.spelled(kind.origin)}" if kind.origin else ""
            yield f"{name} in days{origin}"


def describe_smooths(smooths: Smooths) -> dict[str, str]:
    """A line for each smooth's curve, with its effective degrees of freedom at each level."""
    lines = []
    for number, (name, edf) in enumerate(zip(smooths.names, smooths.curve_edf.T, strict=True)):
        values = ", ".join(f"{value:.1f}" for value in edf)
        if len(edf) > MAX_LISTED:
            values = f"{edf.min():.1f} to {edf.max():.1f}"
        columns = np.count_nonzero(smooths.owner == number)
        lines.append(f"{name}: {values} effective degrees of freedom, of {columns}")
    return {"Smooths": "\n".join(lines)} if lines else {}


def describe_variables(draws: Mapping[str, Array]) -> dict[str, str]:
    """A line for each variable of a PyMC prior, from its draws (N, ...) by name."""
    lines = []
    for name, values in draws.items():
        lower, median, upper = np.quantile(values, [0.025, 0.5, 0.975], axis=0).reshape(3, -1)
        if median.size == 1:
            lines.append(f"{name}: {median[0]:.3g} (95%: {lower[0]:.3g} to {upper[0]:.3g})")
        elif median.size <= MAX_LISTED:
            lines.append(f"{name}: {', '.join(f'{value:.3g}' for value in median)}")
        else:
            extent = f"from {median.min():.3g} to {median.max():.3g}"
            lines.append(f"{name}: {median.size} values, {extent}")
    return {"Learned": "\n".join(lines)} if lines else {}


def _table(summary: pd.DataFrame, prob: float) -> pd.DataFrame:
    """The printed table of estimates and intervals, as text.

    Each row is rounded to three digits of its standard error, which is all that its draws support.
    """
    columns = {"estimate": "estimate", "se": "se"}
    columns |= {"lower": f"{50 * (1 - prob):g}%", "upper": f"{50 * (1 + prob):g}%"}
    values = zip(summary[list(columns)].to_numpy(), precisions(summary), strict=True)
    rows = [[to_precision(value, precision) for value in row] for row, precision in values]
    table = pd.DataFrame(rows, levels_as_text(summary.index), list(columns.values()))
    if "p_value" in summary:
        table["p"] = [f"{p:.4f}" if np.isfinite(p) else "NaN" for p in summary["p_value"]]
    return table


def levels_as_text(index: pd.Index) -> pd.Index:
    """An index with its level "tau" as text, since pandas would print only six digits of that."""
    tau = index.get_level_values("tau").to_numpy()
    labels = level_labels(tau)
    width = max(map(len, labels), default=0)
    aligned = [label if "e" in label else label.ljust(width, "0") for label in labels]
    return pd.MultiIndex.from_frame(index.to_frame(index=False).assign(tau=aligned))


def precisions(summary: pd.DataFrame) -> Array:
    """The size that decides how many digits each row of a summary shows.

    It is the standard error. Where that is zero or not finite, it is a quarter of the interval's
    length. Where that fails too, or where the interval is a single value, it is NaN.
    """
    with np.errstate(invalid="ignore"):
        sizes = np.array([summary["se"], (summary["upper"] - summary["lower"]) / 4], float)
    is_usable = np.isfinite(sizes) & (sizes > 0) & (sizes[1] != 0)
    return np.select(list(is_usable), list(sizes), np.nan)


def to_precision(value: float, se: float) -> str:
    """Write a value with the decimals that show three digits of its standard error.

    Without a positive and finite standard error, the value gets four digits of its own.
    """
    if not np.isfinite(value):
        return "NaN" if np.isnan(value) else str(float(value))
    if not 0 < se < np.inf:
        return f"{value:z.0f}" if 1e3 <= abs(value) < 1e10 else f"{value:z.4g}"
    if not 1e-5 < se < 1e8:
        return f"{value:.4e}"
    decimals = max(2 - int(np.floor(np.log10(se))), 0)
    return f"{value:.{decimals}f}"
