"""Writing a table of estimates as plain text, Markdown, LaTeX or HTML.

A table has a column of labels, and then a column for each quantile level of each fit. Every piece
of text is escaped here, so that a term's name can never be read as markup.
"""

from __future__ import annotations

import html
import textwrap
from collections.abc import Callable
from itertools import accumulate, chain
from typing import NamedTuple

from pymc_quantile.reporting.markup import (
    ALIGN_LEFT,
    NO_MATHS,
    PMQCHAR_DEFINITION,
    as_latex,
    as_markdown,
)
from pymc_quantile.reporting.report import WIDTH

COLUMN_GAP = 3  # The number of spaces between the columns of plain text.
MAX_STARS = 3  # Plain text leaves room for this many stars after every number.


class Cell(NamedTuple):
    """The text of one cell, and the number of significance stars that follow it."""

    text: str
    stars: int = 0


CellRows = list[list[Cell]]
TextRows = list[list[str]]


class Table(NamedTuple):
    """A table in no particular format. Each line has a label, and a cell for each fitted level."""

    spans: list[tuple[str, int]]  # Each fit's name and its number of levels, if fits have names.
    head: CellRows
    body: CellRows
    foot: CellRows
    notes: list[str]

    @property
    def has_stars(self) -> bool:
        return any(cell.stars for cell in chain(*self.body))

    def escaped(self, escape: Callable[[str], str], stars: Callable[[int], str]) -> EscapedTable:
        """The table in one format, given how that escapes text and writes a number of stars."""

        def clean(text: str) -> str:
            return escape("".join(char if char.isprintable() else " " for char in text))

        def written(cell: Cell) -> str:
            return clean(cell.text) + (stars(cell.stars) if cell.stars else "")

        sections = [
            [[written(cell) for cell in line] for line in section]
            for section in (self.head, self.body, self.foot)
        ]
        spans = [(clean(name), count) for name, count in self.spans]
        return EscapedTable(spans, sections, [clean(note) for note in self.notes])


class EscapedTable(NamedTuple):
    """A table whose texts are ready for one format, and only need to be laid out."""

    spans: list[tuple[str, int]]  # Each fit's name and its number of levels, if fits have names.
    sections: list[TextRows]  # The head, the body and the foot.
    notes: list[str]

    @property
    def widths(self) -> list[int]:
        """The length of the longest text in each column."""
        return [max(map(len, column)) for column in zip(*chain(*self.sections), strict=True)]

    @property
    def span_columns(self) -> list[range]:
        """The positions of the columns under each fit's name. Column 0 has the labels."""
        ends = accumulate(count for _, count in self.spans)
        return [
            range(1 + end - count, 1 + end)
            for end, (_, count) in zip(ends, self.spans, strict=True)
        ]

    def aligned(self, widths: list[int]) -> list[TextRows]:
        """The sections padded to these widths, with labels to the left and numbers to the right."""
        label_width, *cell_widths = widths
        return [
            [
                [label.ljust(label_width), *map(str.rjust, cells, cell_widths)]
                for label, *cells in section
            ]
            for section in self.sections
        ]


def _text(table: Table) -> str:
    """Plain text, with a horizontal rule above the table and below each section."""
    escaped = table.escaped(str, lambda count: "*" * count)
    if table.has_stars:
        # Every cell is padded as if it had all the stars, so that the digits line up.
        cell_rows = chain(table.head, table.body, table.foot)
        for line, cells in zip(chain(*escaped.sections), cell_rows, strict=True):
            for column in range(1, len(line)):
                line[column] += " " * (MAX_STARS - cells[column].stars)

    widths = escaped.widths
    names = []
    for (name, count), columns in zip(escaped.spans, escaped.span_columns, strict=True):
        room = sum(widths[column] for column in columns) + COLUMN_GAP * (count - 1)
        widths[columns[0]] += max(len(name) - room, 0)  # A long name widens its first column.
        names.append(name.center(room))
    head, body, foot = escaped.aligned(widths)
    if names:
        blank = " " * widths[0]
        underlines = ["-" * len(name) for name in names]
        head = [[blank, *names], [blank, *underlines], *head]

    rule = "-" * (sum(widths) + COLUMN_GAP * (len(widths) - 1))
    lines = [rule]
    for section in (head, body, foot):
        lines += [(" " * COLUMN_GAP).join(line).rstrip() for line in section]
        lines.append(rule)
    lines += [textwrap.fill(note, WIDTH) for note in escaped.notes]
    return "\n".join(lines)


def _markdown(table: Table) -> str:
    """A Markdown table. No cell there can span columns, so each level repeats its fit's name."""
    escaped = table.escaped(as_markdown, lambda count: r"\*" * count)
    headings = escaped.sections[0][0]
    for (name, _), columns in zip(escaped.spans, escaped.span_columns, strict=True):
        for column in columns:
            headings[column] = ", ".join(filter(None, [name, headings[column]]))
    (headings,), body, foot = escaped.aligned(escaped.widths)
    alignment = [
        ":" + "-" * len(headings[0][1:]),
        *("-" * max(len(heading) - 1, 2) + ":" for heading in headings[1:]),
    ]
    lines = [f"| {' | '.join(line)} |" for line in (headings, alignment, *body, *foot)]
    return "\n".join([*lines, "", " ".join(escaped.notes)])


def _latex(table: Table) -> str:
    """A LaTeX `tabular` and a paragraph of notes, which need no package."""
    # Stars are set with no width, so that the digits line up. The columns leave room for them.
    escaped = table.escaped(as_latex, lambda count: rf"\rlap{{$^{{{'*' * count}}}$}}")
    column = r"r@{\hspace{1.6em}}" if table.has_stars else "r"
    lines = [rf"\begin{{tabular}}{{l{column * len(escaped.widths[1:])}}}", r"\hline"]
    if escaped.spans:
        names = (rf" & \multicolumn{{{count}}}{{c}}{{{name}}}" for name, count in escaped.spans)
        rules = (rf" & \multicolumn{{{count}}}{{c}}{{\hrulefill}}" for _, count in escaped.spans)
        lines.append("".join(names) + r" \\[-1.6ex]")
        lines.append("".join(rules) + r" \\")
    for section in escaped.aligned(escaped.widths):
        lines += [" & ".join(line) + r" \\" for line in section]
        lines.append(r"\hline")
    notes = rf"{{\footnotesize {' '.join(escaped.notes)}\par}}"
    text = "\n".join([*lines, r"\end{tabular}", "", r"\smallskip\noindent", notes])
    return f"{PMQCHAR_DEFINITION}\n{text}" if r"\pmqchar{" in text else text


def _html(table: Table) -> str:
    """An HTML table, followed by a paragraph of notes."""
    escaped = table.escaped(html.escape, lambda count: f"<sup>{'*' * count}</sup>")
    centred = 'style="text-align: center"'
    lines = [f"<div {NO_MATHS}>", "<table>"]
    for section_tag, section in zip(("thead", "tbody", "tfoot"), escaped.sections, strict=True):
        tag = "th" if section_tag == "thead" else "td"
        lines.append(f'<{section_tag} style="text-align: right">')
        if section_tag == "thead" and escaped.spans:
            names = (
                f'<th colspan="{count}" {centred}>{name}</th>' for name, count in escaped.spans
            )
            lines.append(f"<tr><th></th>{''.join(names)}</tr>")
        for label, *cells in section:
            numbers = "".join(f"<{tag}>{cell}</{tag}>" for cell in cells)
            lines.append(f"<tr><th {ALIGN_LEFT}>{label}</th>{numbers}</tr>")
        lines.append(f"</{section_tag}>")
    return "\n".join([*lines, "</table>", f"<p>{' '.join(escaped.notes)}</p>", "</div>"])


FORMATS = {"text": _text, "markdown": _markdown, "latex": _latex, "html": _html}
