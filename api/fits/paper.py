"""`table`: fits as a paper's table."""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Callable, Mapping
from itertools import chain
from typing import NamedTuple

from pymc_quantile.engine.wording import alternatives, counted
from pymc_quantile.fits.estimates import Estimates
from pymc_quantile.fits.markup import OTHER_SCRIPT, as_latex, as_markdown
from pymc_quantile.results.html import LEFT, NO_MATHS
from pymc_quantile.results.report import WIDTH, to_precision

Lines = list[list[str]]


class Table(NamedTuple):
    """Each line has a label, and then a cell for each level of each fit."""

    head: Lines
    body: Lines
    foot: Lines
    notes: list[str]


def table(fits: Estimates | Mapping[str, Estimates], format: str = "text") -> str:
    """Estimates over their standard errors, with a column for each level of each fit.

    Parameters
    ----------
    fits : Fit or Estimates, or a dict from a name to one
    format : "text", "markdown", "latex" or "html"
        The LaTeX is a `tabular` and a paragraph of notes, which need no package.

    Returns
    -------
    str
        Below the estimates come the number of rows, and notes on how the intervals were made.

    Examples
    --------
    >>> data = pmq.datasets.engel()
    >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
    >>> print(pmq.table(fit, "latex"))
    """
    if not isinstance(format, str) or format not in FORMATS:
        choices = alternatives([f'"{name}"' for name in FORMATS])
        raise ValueError(f"format must be {choices}, not {format!r}.")
    named = dict(fits) if isinstance(fits, Mapping) else {"": fits}
    if not named or not all(isinstance(fit, Estimates) for fit in named.values()):
        raise TypeError('table takes a fit, or a dict of them such as {"Men": fit, "Women": ...}.')
    return FORMATS[format](_laid_out({str(name): fit for name, fit in named.items()}))


def _laid_out(fits: Mapping[str, Estimates]) -> Table:
    summaries = {name: fit.summary() for name, fit in fits.items()}
    columns = [(name, tau) for name, fit in fits.items() for tau in fit._layout.tau]
    head = [["", *(name for name, _ in columns)]] if any(fits) else []
    head.append(["Quantile", *(f"{tau:g}" for _, tau in columns)])

    spellings: dict[frozenset[str], dict[str, str]] = {}  # Of each row's term, by the fit.
    for name, fit in fits.items():
        terms = list(summaries[name].index.unique("term"))
        for term, factors in zip(terms, fit._terms.factors(terms), strict=True):
            spellings.setdefault(factors, {})[name] = term
    body = []
    for own in spellings.values():
        estimates, errors = [next(iter(own.values()))], [""]
        for name, tau in columns:
            known = name in own
            estimate, se = summaries[name].loc[(tau, own[name])].iloc[:2] if known else (0, 0)
            estimates.append(to_precision(estimate, se) if known else "")
            errors.append(f"({to_precision(se, se)})" if known else "")
        body += [estimates, errors]

    foot = [["Rows", *(fits[name]._report.lines["Rows"].split()[0] for name, _ in columns)]]
    described: dict[str, list[str]] = {}
    for name, fit in fits.items():
        described.setdefault(_note(fit), []).append(name)
    notes = ["Standard errors are in parentheses."]
    for note, names in described.items():
        notes.append(note if len(described) == 1 else f"{', '.join(names)}: {note}")
    return Table(head, body, foot, notes)


def _note(fit: Estimates) -> str:
    report, (subject, *more) = fit._report, fit._terms.subject
    intervals = re.sub(r" \(sigma.*\)$", "", report.lines["Intervals"])
    intervals = re.sub(r"over [\d,]+ ", "over ", intervals)
    parts = [f"{report.title} quantile regression of {subject}, with intervals {intervals}", *more]
    for label in ("Estimates", "Data", "Groups", "Prior"):
        if (text := report.lines.get(label)) not in (None, "Flat()"):
            parts.append(f"{label}: {text}".replace("\n", "; "))
    if report.warnings:
        parts.append(f"The fit gave {counted(len(report.warnings), 'warning')}")
    return ". ".join(parts) + "."


def _escaped(found: Table, escape: Callable[[str], str]) -> Table:
    def clean(text: str) -> str:
        return escape("".join(sign if sign.isprintable() else " " for sign in text))

    *parts, notes = found
    head, body, foot = ([[*map(clean, line)] for line in part] for part in parts)
    return Table(head, body, foot, [*map(clean, notes)])


def _aligned(found: Table) -> list[Lines]:
    parts = found.head, found.body, found.foot
    first, *others = (max(map(len, cells)) for cells in zip(*chain(*parts), strict=True))
    return [
        [[label.ljust(first), *map(str.rjust, cells, others)] for label, *cells in part]
        for part in parts
    ]


def _text(found: Table) -> str:
    found = _escaped(found, str)
    parts = [["   ".join(line) for line in part] for part in _aligned(found)]
    rule = "-" * len(parts[0][0])
    lines = [rule, *(line.rstrip() for part in parts for line in (*part, rule))]
    return "\n".join([*lines, *(textwrap.fill(note, WIDTH) for note in found.notes)])


def _markdown(found: Table) -> str:
    found = _escaped(found, as_markdown)
    head = [[", ".join(filter(None, cells)) for cells in zip(*found.head, strict=True)]]
    (names,), body, foot = _aligned(found._replace(head=head))
    rule = [
        ":" + "-" * len(names[0][1:]),
        *("-" * max(len(name) - 1, 2) + ":" for name in names[1:]),
    ]
    lines = [f"| {' | '.join(line)} |" for line in (names, rule, *body, *foot)]
    return "\n".join([*lines, "", " ".join(found.notes)])


def _latex(found: Table) -> str:
    found = _escaped(found, as_latex)
    lines = [rf"\begin{{tabular}}{{l{'r' * len(found.foot[0][1:])}}}", r"\hline"]
    for part in _aligned(found):
        lines += [*(" & ".join(line) + r" \\" for line in part), r"\hline"]
    notes = rf"{{\footnotesize {' '.join(found.notes)}\par}}"
    text = "\n".join([*lines, r"\end{tabular}", "", notes])
    return f"{OTHER_SCRIPT}\n{text}" if r"\pmqchar{" in text else text


def _html(found: Table) -> str:
    found, lines = _escaped(found, html.escape), [f"<div {NO_MATHS}>", "<table>"]
    for section, part in zip(("thead", "tbody", "tfoot"), found[:3], strict=True):
        tag = "th" if section == "thead" else "td"
        lines.append(f'<{section} style="text-align: right">')
        for label, *cells in part:
            others = "".join(f"<{tag}>{cell}</{tag}>" for cell in cells)
            lines.append(f"<tr><th {LEFT}>{label}</th>{others}</tr>")
        lines.append(f"</{section}>")
    return "\n".join([*lines, "</table>", f"<p>{' '.join(found.notes)}</p>", "</div>"])


FORMATS = {"text": _text, "markdown": _markdown, "latex": _latex, "html": _html}
