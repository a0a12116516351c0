"""`table`: which estimates stand where, and what is said below them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import flag, whole_number
from pymc_quantile.engine.levels import unspaced
from pymc_quantile.engine.tables.labels import with_whole_labels
from pymc_quantile.engine.warning import heading
from pymc_quantile.engine.wording import alternatives, listing
from pymc_quantile.estimates import Estimates
from pymc_quantile.inference.withheld import about_columns
from pymc_quantile.reporting.formats import FORMATS, Cell, CellRows, Table
from pymc_quantile.reporting.report import precisions, to_precision

STARS = 0.1, 0.05, 0.01
MOST_DIGITS = 15
Row = dict[str, str]  # A term's spelling in each fit that has it.


class Style(NamedTuple):
    labels: Mapping[str, str]  # By names without their spaces.
    digits: int | None
    stars: bool
    intervals: bool
    infinity: str  # How an unbounded end is written.

    def label(self, name: str, factors: frozenset[str] = frozenset()) -> str:
        """Without one of its own, a term takes those of its factors."""
        if unspaced(name) in self.labels:
            return self.labels[unspaced(name)]
        parts = sorted(factors, key=lambda factor: f":{name}:".find(f":{factor}:"))
        if len(parts) > 1 and ":".join(parts) == name:
            return ":".join(map(self.label, parts))
        match = re.fullmatch(r"(.+?)\[(?:T\.)?(.*)\]", name, re.DOTALL)
        if match and unspaced(match[1]) in self.labels:
            return f"{self.labels[unspaced(match[1])]} ({match[2]})"
        return name

    def cells(self, found: pd.Series, least_se: float) -> tuple[Cell, Cell]:
        """An estimate, and below it a standard error, or else an interval."""
        estimate, se, lower, upper = (
            self._number(value, least_se) for value in found[["estimate", "se", "lower", "upper"]]
        )
        stars = sum(found["p_value"] < level for level in STARS) * self.stars
        if np.isfinite(found["se"]) and not self.intervals:
            return Cell(estimate, stars), Cell(f"({se})")
        has_interval = found[["lower", "upper"]].notna().any()
        return Cell(estimate, stars), Cell(f"[{lower}, {upper}]" if has_interval else "")

    def _number(self, value: float, least_se: float) -> str:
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
    intervals: bool = False,
) -> str:
    """Estimates over their standard errors, with a column for each level of each fit.

    Parameters
    ----------
    fits : Fit or Estimates, or a dict from a name to one
    format : "text", "markdown", "latex" or "html"
        The LaTeX is a `tabular` and a paragraph of notes, which need no package.
    keep, drop : str or list of str, optional
        The terms to show, in this order; and those not to. A factor's name stands for its columns.
    labels : dict, optional
        From the name of a term, or of a column of groups or clusters, to the text to show.
    digits : int, optional
        The number of decimals. By default, each row has three digits of its least standard error.
    stars : bool
        Mark p-values under 0.1, 0.05 and 0.01.
    intervals : bool
        Show 95% intervals in place of the standard errors.

    Returns
    -------
    str
        Below the estimates come any absorbed effects and clusters, the number of rows, and notes on
        how the intervals were made and on each warning about the terms that are shown. An estimate
        with no finite standard error has its interval instead, and a withheld one is NaN.

    Examples
    --------
    >>> data = pmq.datasets.engel()
    >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
    >>> print(pmq.table(fit, "latex", keep="income", labels={"income": "Income"}, stars=True))
    """
    if not isinstance(format, str) or format not in FORMATS:
        choices = alternatives([f'"{name}"' for name in FORMATS])
        raise ValueError(f"format must be {choices}, not {format!r}.")
    given = dict(fits) if isinstance(fits, Mapping) else {"": fits}
    if not given or not all(isinstance(fit, Estimates) for fit in given.values()):
        raise TypeError('table takes a fit, or a dict of them such as {"Men": fit, "Women": ...}.')
    if not isinstance(labels := {} if labels is None else labels, Mapping):
        raise TypeError('labels must be a dict, such as {"educ": "Years of school"}.')
    if digits is not None and whole_number(digits, "digits", least=0) > MOST_DIGITS:
        raise ValueError(f"digits can be at most {MOST_DIGITS}.")
    texts = {unspaced(name): str(text) for name, text in labels.items()}
    infinity = "inf" if format == "text" else "\N{INFINITY}"
    style = Style(texts, digits, flag(stars, "stars"), flag(intervals, "intervals"), infinity)

    named = {str(name): fit for name, fit in given.items()}
    spans = [(name, len(fit._layout.tau)) for name, fit in named.items()] * any(named)
    levels = [f"{tau:g}" for fit in named.values() for tau in fit._layout.tau]
    head = [[Cell(text) for text in ("Quantile", *levels)]]
    rows = _chosen(named, keep, drop)
    summaries = {name: fit.summary(p_values=True) for name, fit in named.items()}
    body = _body(named, summaries, rows, style)
    shown = {name: [row[name] for row in rows.values() if name in row] for name in named}
    has_bare_intervals = any(_has_bare_intervals(summaries[name], shown[name]) for name in named)
    if keep is None:  # The notes still speak of any smooths.
        for name, fit in named.items():
            shown[name] += np.compress(~fit._terms.linear, fit._layout.terms).tolist()
    notes = [_key(style, has_bare_intervals), *_notes(named, shown)]
    return FORMATS[format](Table(spans, head, body, _foot(named, style), notes))


def _chosen(fits: Mapping[str, Estimates], keep: Any, drop: Any) -> dict[frozenset[str], Row]:
    """The rows of the table, by the factors of each term.

    So a:b and b:a share a row, and so do the categories 2 and 2.0.
    """
    keys = {
        name: fit._terms.factors(with_whole_labels(fit._layout.terms)) for name, fit in fits.items()
    }
    rows: dict[frozenset[str], Row] = {}
    for name, fit in fits.items():
        for position in np.flatnonzero(fit._terms.linear):
            rows.setdefault(keys[name][position], {})[name] = fit._layout.terms[position]

    def meant(names: Any) -> Iterator[frozenset[str]]:
        for name in [names] if isinstance(names, str) else names:
            found: list[frozenset[str]] = []
            for fit_name, fit in fits.items():
                with suppress(ValueError):
                    found += [keys[fit_name][k] for k in fit._terms.columns(str(name))]
            if not found:
                known = (next(iter(row.values())) for row in rows.values())
                raise ValueError(f"No fit has the term {name!r}. The terms are {listing(known)}.")
            yield from filter(rows.__contains__, found)

    kept, dropped = rows if keep is None else meant(keep), set(meant([] if drop is None else drop))
    return {factors: rows[factors] for factors in kept if factors not in dropped}


def _body(
    fits: Mapping[str, Estimates],
    summaries: Mapping[str, pd.DataFrame],
    rows: Mapping[frozenset[str], Row],
    style: Style,
) -> CellRows:
    body: CellRows = []
    for row in rows.values():
        found = {name: summaries[name].xs(term, level="term") for name, term in row.items()}
        least = pd.Series(precisions(pd.concat(found.values()))).min()
        source = _naming_fit(row, style)
        (factors,) = fits[source]._terms.factors([row[source]])
        cells = [(Cell(style.label(row[source], factors)), Cell(""))]
        for name, fit in fits.items():
            for tau in fit._layout.tau:
                own = found[name].loc[tau] if name in found else None
                cells.append((Cell(""), Cell("")) if own is None else style.cells(own, least))
        body += map(list, zip(*cells, strict=True))
    return body


def _naming_fit(row: Row, style: Style) -> str:
    """The fit whose spelling of a row's term is shown: one with a label, or else the shortest."""
    return min(row, key=lambda name: (unspaced(row[name]) not in style.labels, len(row[name])))


def _foot(fits: Mapping[str, Estimates], style: Style) -> CellRows:
    def line(label: str, texts: Sequence[str]) -> list[Cell]:
        each = zip(texts, fits.values(), strict=True)
        return [Cell(label), *(Cell(text) for text, fit in each for _ in fit._layout.tau)]

    absorbed, lines = [fit._terms.absorbed for fit in fits.values()], []
    for name in dict.fromkeys(name for own in absorbed for name in own):
        present = ["Yes" if name in own else "No" for own in absorbed]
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


def _key(style: Style, has_bare_intervals: bool) -> str:
    """The note that says what stands below the estimates, and what their stars mean."""
    below = "95% intervals are in brackets."
    if not style.intervals:
        below = "Standard errors are in parentheses."
        if has_bare_intervals:
            below += " Where there is none, the 95% interval is in brackets."
    marks = ", ".join(f"{'*' * count} p < {level}" for count, level in enumerate(STARS, 1))
    return below + f" {marks}." * style.stars


def _notes(fits: Mapping[str, Estimates], shown: Mapping[str, Sequence[str]]) -> list[str]:
    """`shown` has the terms of each fit that the table speaks of."""
    described: dict[str, list[str]] = {}
    for name, fit in fits.items():
        described.setdefault(_note(fit, shown[name]), []).append(name)
    notes = []
    for note, names in described.items():
        notes.append(note if len(described) == 1 else f"{', '.join(names)}: {note}")
    return notes


def _note(fit: Estimates, shown: Sequence[str]) -> str:
    report, (subject, *more) = fit._report, fit._terms.subject
    intervals, model = report.intervals.phrase, report.model
    parts = [f"{report.title} quantile regression of {subject}, with intervals {intervals}", *more]
    details = {label: model.details.get(label) for label in ("Data", "Imputed", "Groups")}
    for label, text in {"Estimates": report.question, **details, "Prior": model.prior}.items():
        if text is not None:
            parts.append(f"{label}: {text}".replace("\n", "; "))
    tau, terms = fit._layout.tau, fit._layout.terms
    for warning in about_columns(report.warnings, tau, shown, terms, fit._terms.positions):
        parts.append(f"{heading(warning)}: {warning._finding.removesuffix('.')}")
    return ". ".join(parts) + "."
