"""Escaping text for Markdown, LaTeX and HTML, and the view of a model or its fit in a notebook.

The names of terms and categories come from the user's table, and may hold any character. In each
format they must appear as they are, and never act as markup.
"""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from html import escape

import pandas as pd

from pymc_quantile.engine.warning import QuantileWarning, heading

# Markdown.


def as_markdown(text: str) -> str:
    """Escape text so that Markdown shows it literally, on GitHub and in R Markdown."""
    # Repeated hyphens and dots are escaped too, or they would become a dash and an ellipsis.
    text = re.sub(r"""([\\`*_<>|$&~#!^@{"']|(?<=-)-|(?<=\.)\.)""", r"\\\1", text)
    # GitHub finds an emoji such as :b: after undoing escapes, so a space of no width breaks it up.
    text = re.sub(r":(?=[\w+\\-]+:)", ":&#8203;", text)
    # A web address would become a link.
    text = re.sub(r"(?<=www)\.|:(?=//)", r"\\\g<0>", text)
    # So would [a](b). R Markdown reads a backslash and a bracket as maths, so an entity is used.
    return re.sub(r"\](?=[(\[])", "&#93;", text)


# LaTeX.

# Mathematical signs, and the names of their LaTeX commands.
MATHS_COMMANDS = {
    "≥": "geq",
    "≤": "leq",
    "≠": "neq",
    "≈": "approx",
    "∞": "infty",
    "√": "surd",
    "∆": "Delta",
    "∑": "sum",
    "∂": "partial",
    "∈": "in",
    "≡": "equiv",
    "\N{TILDE OPERATOR}": "sim",
}
# The Greek letters in Unicode's order. Omicron has no command, so "o" only holds its place.
GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
GREEK_COMMANDS = {
    chr(ord("\N{GREEK SMALL LETTER ALPHA}") + offset): name
    for offset, name in enumerate(GREEK_NAMES.split())
    if name != "o"
}
# These letters are written by a command as capitals too. The other capitals look like Latin ones.
GREEK_CAPITALS = {"gamma", "delta", "theta", "lambda", "xi", "pi", "sigma", "phi", "psi", "omega"}
MATHS_COMMANDS |= GREEK_COMMANDS
MATHS_COMMANDS |= {
    char.upper(): name.title() for char, name in GREEK_COMMANDS.items() if name in GREEK_CAPITALS
}
# LaTeX's default fonts lack these characters, and its T1 fonts have them.
T1_CHARACTERS = "ÐðÞþĐđŊŋĄąĘęĮįŲųǪǫ«»„\N{SINGLE LOW-9 QUOTATION MARK}\u2039\u203a"

# The LaTeX for each character that cannot be written as itself.
LATEX_ESCAPES = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": "{`}",
    '"': r'\texttt{"}',
    "\N{MINUS SIGN}": "$-$",
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: rf"\ensuremath{{\{name}}}" for char, name in MATHS_COMMANDS.items()},
    **{char: rf"{{\fontencoding{{T1}}\selectfont {char}}}" for char in T1_CHARACTERS},
}
# Any other character beyond Latin-1 is written by this macro. It prints the character if the TeX
# engine or the document's packages can, and otherwise its code point, such as [U+4E2D].
PMQCHAR_DEFINITION = (
    r"\providecommand\pmqchar[2]{\ifdefined\Umathchar#1\else"
    r"\ifcsname u8:\detokenize{#1}\endcsname#1\else[U+#2]\fi\fi}%"
)
NUMBER = r"-?([\d.]+(e[-+]\d+)?|∞)"
# This matches an estimate, a standard error in parentheses, or an interval in brackets.
NUMERIC_CELL = re.compile(rf"\(?{NUMBER}\)?|\[{NUMBER}, {NUMBER}\]", re.ASCII)


def as_latex(text: str) -> str:
    """Escape the text of a table's cell for LaTeX. A number gets a true minus sign."""
    if NUMERIC_CELL.fullmatch(text):
        text = text.replace("-", "$-$").replace("∞", LATEX_ESCAPES["∞"])
    else:
        text = "".join(map(_latex_character, unicodedata.normalize("NFC", text)))
        # Two hyphens would be set as a dash, and two apostrophes or commas as a quotation mark.
        text = text.replace("--", "-{}-{}")
        text = re.sub(r"([',])(?=\1)", r"\1{}", text)
    # A leading bracket or star would be read as an option of the \\ that ends the line before.
    return "{}" + text if text.startswith(("[", "*")) else text


def _latex_character(char: str) -> str:
    """The LaTeX for one character, which may be a subscript or a superscript."""
    if char in LATEX_ESCAPES:
        return LATEX_ESCAPES[char]
    if char <= "\N{LATIN SMALL LETTER Y WITH DIAERESIS}":  # This is the last letter of Latin-1.
        return char
    style, _, _ = unicodedata.decomposition(char).partition(" ")
    if style in ("<sub>", "<super>"):
        plain = "".join(map(_latex_character, unicodedata.normalize("NFKC", char)))
        return rf"\text{style[1:-1]}script{{{plain}}}"
    return rf"\pmqchar{{{char}}}{{{ord(char):04X}}}"


# HTML.

ALIGN_LEFT = 'style="text-align: left"'
WARNING_STYLE = 'style="border-left: 4px solid #D55E00; padding-left: 0.6em; max-width: 48em"'
# Without these classes, a notebook would set the text between two dollar signs as maths.
NO_MATHS = 'class="tex2jax_ignore mathjax_ignore"'


def as_html(
    title: str,
    lines: Mapping[str, str],
    table: pd.DataFrame | None = None,
    warnings: Sequence[QuantileWarning] = (),
) -> str:
    """A model or its fit for a notebook: its header `lines`, its warnings, and then any table."""
    parts = [f"<p><b>{escape(title)} quantile regression</b></p>", "<table>"]
    for label, text in lines.items():
        cell = escape(text).replace("\n", "<br>")
        parts.append(f"<tr><th {ALIGN_LEFT}>{escape(label)}</th><td {ALIGN_LEFT}>{cell}</td></tr>")
    parts.append("</table>")
    for warning in warnings:
        message = f"<b>{escape(heading(warning))}.</b> {escape(str(warning))}"
        parts.append(f"<p {WARNING_STYLE}>{message}</p>")
    if table is not None:
        parts.append(table.to_html(escape=True, border=0))
    return "\n".join([f"<div {NO_MATHS}>", *parts, "</div>"])
