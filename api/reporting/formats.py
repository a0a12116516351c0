"""A table as plain text, Markdown, LaTeX or HTML. Every piece of text is escaped here."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Callable
from itertools import accumulate, chain
from typing import NamedTuple

from pymc_quantile.reporting.markup import LEFT, NO_MATHS, OTHER_SCRIPT, as_latex, as_markdown
from pymc_quantile.reporting.report import WIDTH

GAP = 3  # Between the columns of plain text.


class Cell(NamedTuple):
    text: str
    stars: int = 0


CellRows = list[list[Cell]]
Texts = list[list[str]]


class Table(NamedTuple):
    """Each line has a label, and then a cell for each level of each fit."""

    spans: list[tuple[str, int]]  # Each fit's name and its number of levels, if they have names.
    head: CellRows
    body: CellRows
    foot: CellRows
    notes: list[str]

    def written(self, escape: Callable[[str], str], starred: Callable[[int], str]) -> Written:
        def clean(text: str) -> str:
            return escape("".join(sign if sign.isprintable() else " " for sign in text))

        parts = [
            [[clean(text) + starred(stars) * bool(stars) for text, stars in line] for line in part]
            for part in (self.head, self.body, self.foot)
        ]
        spans = [(clean(name), count) for name, count in self.spans]
        return Written(spans, parts, [*map(clean, self.notes)])


class Written(NamedTuple):
    spans: list[tuple[str, int]]
    parts: list[Texts]  # The head, the body and the foot.
    notes: list[str]

    @property
    def widths(self) -> list[int]:
        return [max(map(len, cells)) for cells in zip(*chain(*self.parts), strict=True)]

    @property
    def places(self) -> list[range]:
        """The columns under each name."""
        ends = accumulate(count for _, count in self.spans)
        return [
            range(1 + end - count, 1 + end)
            for end, (_, count) in zip(ends, self.spans, strict=True)
        ]

    def aligned(self, widths: list[int]) -> list[Texts]:
        first, *others = widths
        return [
            [[label.ljust(first), *map(str.rjust, cells, others)] for label, *cells in part]
            for part in self.parts
        ]


def _text(table: Table) -> str:
    found = table.written(str, "*".__mul__)
    if any(cell.stars for cell in chain(*table.body)):  # Stars hang, so that digits line up.
        for line, cells in zip(chain(*found.parts), chain(*table[1:4]), strict=True):
            line[1:] = (a + " " * (3 - b.stars) for a, b in zip(line[1:], cells[1:], strict=True))
    widths, names, rules = found.widths, [], []
    for (name, count), place in zip(found.spans, found.places, strict=True):
        room = sum(widths[k] for k in place) + GAP * (count - 1)
        widths[place[0]] += max(len(name) - room, 0)
        names.append(name.center(room))
        rules.append("-" * len(names[-1]))
    parts = found.aligned(widths)
    parts[0][:0] = [[" " * widths[0], *line] for line in (names, rules) if line]
    rule = "-" * (sum(widths) + GAP * (len(widths) - 1))
    lines = chain(*([*((" " * GAP).join(line).rstrip() for line in part), rule] for part in parts))
    return "\n".join([rule, *lines, *(textwrap.fill(note, WIDTH) for note in found.notes)])


def _markdown(table: Table) -> str:
    """It has no cell that spans others, so each level repeats its fit's name."""
    found = table.written(as_markdown, r"\*".__mul__)
    for (name, _), place in zip(found.spans, found.places, strict=True):
        for k in place:
            found.parts[0][0][k] = ", ".join(filter(None, [name, found.parts[0][0][k]]))
    (names,), body, foot = found.aligned(found.widths)
    rule = [
        ":" + "-" * len(names[0][1:]),
        *("-" * max(len(name) - 1, 2) + ":" for name in names[1:]),
    ]
    lines = [f"| {' | '.join(line)} |" for line in (names, rule, *body, *foot)]
    return "\n".join([*lines, "", " ".join(found.notes)])


def _latex(table: Table) -> str:
    found = table.written(as_latex, lambda count: rf"\rlap{{$^{{{'*' * count}}}$}}")
    column = r"r@{\hspace{1.6em}}" if any(cell.stars for cell in chain(*table.body)) else "r"
    lines = [rf"\begin{{tabular}}{{l{column * len(found.widths[1:])}}}", r"\hline"]
    if found.spans:
        names = (rf" & \multicolumn{{{count}}}{{c}}{{{name}}}" for name, count in found.spans)
        lines.append("".join(names) + r" \\")
        rules = (rf" & \multicolumn{{{count}}}{{c}}{{\hrulefill}}" for _, count in found.spans)
        lines[-1:] = lines[-1] + "[-1.6ex]", "".join(rules) + r" \\"
    for part in found.aligned(found.widths):
        lines += [*(" & ".join(line) + r" \\" for line in part), r"\hline"]
    notes = rf"{{\footnotesize {' '.join(found.notes)}\par}}"
    text = "\n".join([*lines, r"\end{tabular}", "", r"\smallskip\noindent", notes])
    return f"{OTHER_SCRIPT}\n{text}" if r"\pmqchar{" in text else text


def _html(table: Table) -> str:
    found = table.written(html.escape, lambda count: f"<sup>{'*' * count}</sup>")
    lines, centred = [f"<div {NO_MATHS}>", "<table>"], 'style="text-align: center"'
    for section, part in zip(("thead", "tbody", "tfoot"), found.parts, strict=True):
        tag = "th" if section == "thead" else "td"
        lines.append(f'<{section} style="text-align: right">')
        if section == "thead" and found.spans:
            names = (f'<th colspan="{count}" {centred}>{name}</th>' for name, count in found.spans)
            lines.append(f"<tr><th></th>{''.join(names)}</tr>")
        for label, *cells in part:
            others = "".join(f"<{tag}>{cell}</{tag}>" for cell in cells)
            lines.append(f"<tr><th {LEFT}>{label}</th>{others}</tr>")
        lines.append(f"</{section}>")
    return "\n".join([*lines, "</table>", f"<p>{' '.join(found.notes)}</p>", "</div>"])


FORMATS = {"text": _text, "markdown": _markdown, "latex": _latex, "html": _html}
