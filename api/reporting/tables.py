"""`table`: a regression table for a paper, with one or several fits side by side.

This module decides which estimates stand where, and what the notes below them say. `formats.py`
writes the result as text, Markdown, LaTeX or HTML. A term's factors are the parts of an
interaction, so the term "a:b" has the factors "a" and "b".
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import flag, whole_number
from pymc_quantile.engine.levels import level_labels, unspaced
from pymc_quantile.engine.tables.labels import with_whole_labels
from pymc_quantile.engine.warning import heading
from pymc_quantile.engine.wording import alternatives, listing
from pymc_quantile.estimates import Estimates
from pymc_quantile.inference.ratios import Logarithm
from pymc_quantile.inference.withheld import about_columns
from pymc_quantile.reporting.formats import FORMATS, Cell, CellRows, Table
from pymc_quantile.reporting.report import precisions, to_precision

# An estimate gets a star for each of these that its p-value is under.
STAR_LEVELS = 0.1, 0.05, 0.01
MAX_DIGITS = 15  # A float holds no more digits than this.
# One row of the table: for each fit that has the term, the fit's name and its spelling of the term.
Row = dict[str, str]


class Style(NamedTuple):
    """The validated options of `table` that decide how labels and numbers are written."""

    labels: Mapping[str, str]  # The user's labels, whose keys have had their spaces removed.
    digits: int | None
    stars: bool
    intervals: bool
    ratios: bool  # Whether the estimates are exponentiated.
    infinity: str  # How an unbounded end of an interval is written.

    def label(self, name: str, factors: frozenset[str] = frozenset()) -> str:
        """The text to show for a term: the user's label, or one built from its parts' labels."""
        if unspaced(name) in self.labels:
            return self.labels[unspaced(name)]
        parts = sorted(factors, key=lambda factor: f":{name}:".find(f":{factor}:"))
        if len(parts) > 1 and ":".join(parts) == name:
            return ":".join(map(self.label, parts))
        # A dummy such as "region[T.north]" is shown as its column's label and its category. So is
        # "C(year, contr.treatment(2005))[T.2006.0]", given a label for the factor or for "year".
        dummy = re.fullmatch(r"(.+?)\[(?:T\.)?(.*)\]", with_whole_labels([name])[0], re.DOTALL)
        if dummy is None:
            return name
        factor = unspaced(dummy[1])
        in_call = re.match(r"C\((`.+?`|[\w.]+)[,)]", factor)
        for key in (factor, in_call[1].strip("`") if in_call else factor):
            if key in self.labels:
                return f"{self.labels[key]} ({dummy[2]})"
        return name

    def cells(self, result: pd.Series, least_se: float) -> tuple[Cell, Cell]:
        """The two cells for one row of a summary: the estimate, and its error or its interval."""
        estimate, se, lower, upper = (
            self._number(value, least_se) for value in result[["estimate", "se", "lower", "upper"]]
        )
        stars = sum(result["p_value"] < level for level in STAR_LEVELS) if self.stars else 0
        if np.isfinite(result["se"]) and not self.intervals:
            return Cell(estimate, stars), Cell(f"({se})")
        has_interval = result[["lower", "upper"]].notna().any()
        return Cell(estimate, stars), Cell(f"[{lower}, {upper}]" if has_interval else "")

    def _number(self, value: float, least_se: float) -> str:
        """Write a value to the user's `digits`, or else to three digits of `least_se`."""
        if self.digits is None or not np.isfinite(value):
            return to_precision(value, least_se).replace("inf", self.infinity)
        return f"{value:z.{self.digits}f}"


def table(
    fits: Estimates | Mapping[str, Estimates],
    format: str = "text",
    *,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    stars: bool = False,
    intervals: bool | None = None,
    exponentiate: bool = False,
) -> str:
    """Estimates over their standard errors, with a column for each level of each fit.

    Parameters
    ----------
    fits : Fit or Estimates, or a dict from a name to one
    format : "text", "markdown", "latex" or "html"
        The LaTeX is a `tabular` and a paragraph of notes, which need no package.
    keep, drop : str or list of str, optional
        The terms to show, in this order; and those not to. A categorical term's name stands for its
        columns.
    labels : dict, optional
        From the name of a term, or of a column of groups or clusters, to the text to show.
    digits : int, optional
        The number of decimals. By default, each row has three digits of its least standard error.
    stars : bool
        Mark p-values under 0.1, 0.05 and 0.01.
    intervals : bool, optional
        Show 95% intervals in place of the standard errors. By default they are shown if a fit was
        resampled for ties, since its standard errors do not describe its intervals.
    exponentiate : bool
        After a logged response, show the factor by which each term multiplies the quantile, over
        its 95% interval. Stars are then for a ratio of one. A response that is a plain column is
        taken to be a natural log, unless its values rule that out.

    Returns
    -------
    str
        Below the estimates come any fixed effects and clusters, the number of rows, and notes on
        how the intervals were made and on each warning about the terms that are shown. An estimate
        with no finite standard error has its interval instead, and one that a warning says the data
        cannot settle is NaN.

    Examples
    --------
    >>> data = pmq.datasets.engel()
    >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
    >>> print(pmq.table(fit, "latex", keep="income", labels={"income": "Income"}, stars=True))
    >>> logged = pmq.ALD("np.log(foodexp) ~ I(income / 1000)", data, [0.25, 0.75]).fit()
    >>> print(pmq.table(logged, exponentiate=True))
    """
    if not isinstance(format, str) or format not in FORMATS:
        choices = alternatives([f'"{name}"' for name in FORMATS])
        raise ValueError(f"format must be {choices}, not {format!r}.")
    given = dict(fits) if isinstance(fits, Mapping) else {"": fits}
    if not given or not all(isinstance(fit, Estimates) for fit in given.values()):
        raise TypeError('table takes a fit, or a dict of them such as {"Men": fit, "Women": ...}.')
    if intervals is None:
        intervals = any(fit._layout.is_resampled for fit in given.values())
    style = _checked_style(format, labels, digits, stars, intervals, exponentiate)

    named = {str(name): fit for name, fit in given.items()}
    has_names = any(named)
    spans = [(name, len(fit._layout.tau)) for name, fit in named.items()] if has_names else []
    levels = level_labels([tau for fit in named.values() for tau in fit._layout.tau])
    head = [[Cell(text) for text in ("Quantile", *levels)]]
    rows = _chosen_rows(named, keep, drop)
    summaries = {name: fit.summary(p_values=True) for name, fit in named.items()}
    if style.ratios:
        summaries = {
            name: _as_ratios(summaries[name], fit._terms.logarithm()) for name, fit in named.items()
        }
    body = _body(named, summaries, rows, style)

    shown = {name: [row[name] for row in rows.values() if name in row] for name in named}
    has_bare_intervals = any(_has_bare_intervals(summaries[name], shown[name]) for name in named)
    if keep is None:
        # Smooths have no rows in the table, but warnings about them still belong in the notes.
        for name, fit in named.items():
            shown[name] += np.compress(~fit._terms.prominent, fit._layout.terms).tolist()
    notes = [_legend(style, has_bare_intervals), *_notes(named, shown, style)]
    return FORMATS[format](Table(spans, head, body, _foot(named, style), notes))


def _checked_style(
    format: str, labels: Any, digits: int | None, stars: bool, intervals: bool, exponentiate: bool
) -> Style:
    """Validate the options of `table` that concern labels and numbers."""
    if labels is None:
        labels = {}
    if not isinstance(labels, Mapping):
        raise TypeError('labels must be a dict, such as {"educ": "Years of school"}.')
    if digits is not None and whole_number(digits, "digits", least=0) > MAX_DIGITS:
        raise ValueError(f"digits can be at most {MAX_DIGITS}.")
    texts = {unspaced(name): str(text) for name, text in labels.items()}
    infinity = "inf" if format == "text" else "\N{INFINITY}"
    ratios = flag(exponentiate, "exponentiate")
    # A ratio's interval is not symmetric, so a standard error would not describe it.
    intervals = flag(intervals, "intervals") or ratios
    return Style(texts, digits, flag(stars, "stars"), intervals, ratios, infinity)


def _as_ratios(summary: pd.DataFrame, logarithm: Logarithm) -> pd.DataFrame:
    """Exponentiate a summary. Its `se` is by the delta method, and only sets the digits shown."""
    with np.errstate(over="ignore"):
        ratios = np.exp(logarithm.unit * summary[["estimate", "lower", "upper"]])
    return summary.assign(**ratios, se=logarithm.unit * summary["se"] * ratios["estimate"])


def _chosen_rows(fits: Mapping[str, Estimates], keep: Any, drop: Any) -> dict[frozenset[str], Row]:
    """The rows that `keep` and `drop` leave, in order, each under the set of its term's factors.

    Fits that write a:b and b:a therefore share a row. So do the categories 2 and 2.0.
    """
    keys = {
        name: fit._terms.factors(with_whole_labels(fit._layout.terms)) for name, fit in fits.items()
    }
    rows: dict[frozenset[str], Row] = {}
    for name, fit in fits.items():
        for position in np.flatnonzero(fit._terms.prominent if keep is None else fit._terms.linear):
            rows.setdefault(keys[name][position], {})[name] = fit._layout.terms[position]

    def rows_named(names: Any) -> Iterator[frozenset[str]]:
        """The keys of the rows that one name, or a list of names, stands for in any fit."""
        for name in [names] if isinstance(names, str) else names:
            matches: list[frozenset[str]] = []
            for fit_name, fit in fits.items():
                with suppress(ValueError):  # This fit lacks the term, but another may have it.
                    matches += [keys[fit_name][k] for k in fit._terms.columns(str(name))]
            if not matches:
                known = (next(iter(row.values())) for row in rows.values())
                raise ValueError(f"No fit has the term {name!r}. The terms are {listing(known)}.")
            yield from (key for key in matches if key in rows)

    dropped = set() if drop is None else set(rows_named(drop))
    wanted = rows if keep is None else rows_named(keep)
    return {factors: rows[factors] for factors in wanted if factors not in dropped}


def _body(
    fits: Mapping[str, Estimates],
    summaries: Mapping[str, pd.DataFrame],
    rows: Mapping[frozenset[str], Row],
    style: Style,
) -> CellRows:
    """Two lines for each term: its estimates, and below them their standard errors or intervals."""
    blank = Cell("")
    body: CellRows = []
    for row in rows.values():
        by_level = {name: summaries[name].xs(term, level="term") for name, term in row.items()}
        least_se = pd.Series(precisions(pd.concat(by_level.values()))).min()
        source = _naming_fit(row, style)
        (factors,) = fits[source]._terms.factors([row[source]])
        upper_line = [Cell(style.label(row[source], factors))]
        lower_line = [blank]
        for name, fit in fits.items():
            for tau in fit._layout.tau:
                pair = (blank, blank)
                if name in by_level:
                    pair = style.cells(by_level[name].loc[tau], least_se)
                upper_line.append(pair[0])
                lower_line.append(pair[1])
        body += [upper_line, lower_line]
    return body


def _naming_fit(row: Row, style: Style) -> str:
    """The fit whose spelling of a row's term is shown: one with a label, or else the shortest."""
    return min(row, key=lambda name: (unspaced(row[name]) not in style.labels, len(row[name])))


def _foot(fits: Mapping[str, Estimates], style: Style) -> CellRows:
    """The lines below the estimates: any fixed effects, any clusters, and the number of rows."""

    def line(label: str, texts: Sequence[str]) -> list[Cell]:
        """A line with one text for each fit, which is repeated under each of its levels."""
        by_fit = zip(texts, fits.values(), strict=True)
        return [Cell(label), *(Cell(text) for text, fit in by_fit for _ in fit._layout.tau)]

    lines = []
    fixed_effects = [fit._terms.absorbed for fit in fits.values()]
    for name in dict.fromkeys(name for of_fit in fixed_effects for name in of_fit):
        present = ["Yes" if name in of_fit else "No" for of_fit in fixed_effects]
        lines.append(line(f"{style.label(name)} fixed effects", present))
    clustered = [", ".join(map(style.label, fit._draws.clustered_by)) for fit in fits.values()]
    if any(clustered):
        lines.append(line("Clustered by", [text or "none" for text in clustered]))
    return [*lines, line("Rows", [f"{fit._report.model.rows.used:,}" for fit in fits.values()])]


def _has_bare_intervals(summary: pd.DataFrame, terms: Sequence[str]) -> bool:
    """Whether any of these terms has an interval, but no finite standard error."""
    shown = summary[summary.index.isin(terms, level="term")]
    has_interval = shown[["lower", "upper"]].notna().any(axis=1)
    return bool((has_interval & ~np.isfinite(shown["se"])).any())


def _legend(style: Style, has_bare_intervals: bool) -> str:
    """The note that says what stands below the estimates, and what their stars mean."""
    below = "95% intervals are in brackets."
    if style.ratios:
        below = f"Estimates are exponentiated, so a ratio of one is no effect. {below}"
    if not style.intervals:
        below = "Standard errors are in parentheses."
        if has_bare_intervals:
            below += " Where there is none, the 95% interval is in brackets."
    if not style.stars:
        return below
    marks = ", ".join(f"{'*' * count} p < {level}" for count, level in enumerate(STAR_LEVELS, 1))
    return f"{below} {marks}."


def _notes(
    fits: Mapping[str, Estimates], shown: Mapping[str, Sequence[str]], style: Style
) -> list[str]:
    """A note on each fit, given its `shown` terms. Fits whose notes are the same share one."""
    described: dict[str, list[str]] = {}
    for name, fit in fits.items():
        described.setdefault(_note(fit, shown[name], style), []).append(name)
    notes = []
    for note, names in described.items():
        notes.append(note if len(described) == 1 else f"{', '.join(names)}: {note}")
    return notes


def _note(fit: Estimates, shown: Sequence[str], style: Style) -> str:
    """A paragraph on one fit: its model, its intervals, and any warnings on the `shown` terms."""
    report = fit._report
    model = report.model
    subject, *remarks = fit._terms.subject
    intervals = report.intervals.phrase
    parts = [f"{report.title} quantile regression of {subject}, with intervals {intervals}"]
    if style.ratios and not fit._terms.logarithm().is_shown:
        parts.append(f"The ratios take {subject} to be a natural log")
    parts += remarks
    details = {label: model.details.get(label) for label in ("Data", "Imputed", "Groups")}
    for label, text in {"Estimates": report.question, **details, "Prior": model.prior}.items():
        if text is not None:
            parts.append(f"{label}: {text}".replace("\n", "; "))
    tau = fit._layout.tau
    terms = fit._layout.terms
    for warning in about_columns(report.warnings, tau, shown, terms, fit._terms.positions):
        parts.append(f"{heading(warning)}: {warning._finding.removesuffix('.')}")
    return ". ".join(parts) + "."
