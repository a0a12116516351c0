"""Users' text in Markdown and LaTeX, where it must stay text.

How templates and fits look in a notebook. Every piece of text is escaped here.
"""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from html import escape

import pandas as pd

from pymc_quantile.engine.warning import QuantileWarning, heading

LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": "{`}"}
LATEX |= {sign: "\\" + sign for sign in "&%$#_{}"}
MATHS = {"≥": "geq", "≤": "leq", "≠": "neq", "≈": "approx", "∞": "infty", "√": "surd", "∆": "Delta"}
MATHS |= {"∑": "sum", "∂": "partial", "∈": "in", "≡": "equiv", "\N{TILDE OPERATOR}": "sim"}
GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma"
GREEK += " sigma tau upsilon phi chi psi omega"
MATHS |= {chr(0x3B1 + k): name for k, name in enumerate(GREEK.split()) if name != "o"}
CAPITALS = {"gamma", "delta", "theta", "lambda", "xi", "pi", "sigma", "phi", "psi", "omega"}
MATHS |= {sign.upper(): name.title() for sign, name in MATHS.items() if name in CAPITALS}
LATEX |= {sign: rf"\ensuremath{{\{name}}}" for sign, name in MATHS.items()}
LATEX["\N{MINUS SIGN}"] = "$-$"
# LaTeX's default fonts lack these, and its T1 fonts have them.
T1 = "ÐðÞþĐđŊŋĄąĘęĮįŲųǪǫ«»„\N{SINGLE LOW-9 QUOTATION MARK}\u2039\u203a"
LATEX |= {sign: rf"{{\fontencoding{{T1}}\selectfont {sign}}}" for sign in T1}
LATEX['"'] = r'\texttt{"}'
NUMBER = r"-?([\d.]+(e[-+]\d+)?|∞)"
# Any other sign stands if the engine or the document can set it, and else as its number.
OTHER_SCRIPT = (
    r"\providecommand\pmqchar[2]{\ifdefined\Umathchar#1\else"
    r"\ifcsname u8:\detokenize{#1}\endcsname#1\else[U+#2]\fi\fi}%"
)

LEFT = 'style="text-align: left"'
NOTICE = 'style="border-left: 4px solid #D55E00; padding-left: 0.6em; max-width: 48em"'
NO_MATHS = 'class="tex2jax_ignore mathjax_ignore"'  # Or else a pair of dollar signs is a formula.


def as_markdown(text: str) -> str:
    """R Markdown reads a bracket after a backslash as maths, so links are undone in another way."""
    text = re.sub(r"""([\\`*_<>|$&~#!^@{"']|(?<=-)-|(?<=\.)\.)""", r"\\\1", text)
    # GitHub finds an emoji such as :b: after undoing escapes, so a space of no width parts it.
    text = re.sub(r":(?=[\w+\\-]+:)", ":&#8203;", text)
    text = re.sub(r"(?<=www)\.|:(?=//)", r"\\\g<0>", text)  # Or else an address would be a link.
    return re.sub(r"\](?=[(\[])", "&#93;", text)


def as_latex(text: str) -> str:
    if re.fullmatch(rf"\(?{NUMBER}\)?|\[{NUMBER}, {NUMBER}\]", text, re.ASCII):
        return "{}" * text.startswith("[") + text.replace("-", "$-$").replace("∞", LATEX["∞"])
    text = "".join(map(_latex_sign, unicodedata.normalize("NFC", text))).replace("--", "-{}-{}")
    text = re.sub(r"([',])(?=\1)", r"\1{}", text)  # A pair would be set as a quotation mark.
    return "{}" * text.startswith(("[", "*")) + text  # Or else they would join a \\ before.


def _latex_sign(sign: str) -> str:
    if sign in LATEX or sign <= "\N{LATIN SMALL LETTER Y WITH DIAERESIS}":
        return LATEX.get(sign, sign)
    style, _, _ = unicodedata.decomposition(sign).partition(" ")
    if style in ("<sub>", "<super>"):
        plain = "".join(map(_latex_sign, unicodedata.normalize("NFKC", sign)))
        return rf"\text{style[1:-1]}script{{{plain}}}"
    return rf"\pmqchar{{{sign}}}{{{ord(sign):04X}}}"


def as_html(
    title: str,
    lines: Mapping[str, str],
    table: pd.DataFrame | None = None,
    warnings: Sequence[QuantileWarning] = (),
) -> str:
    cells = {escape(label): escape(text).replace("\n", "<br>") for label, text in lines.items()}
    rows = (f"<tr><th {LEFT}>{k}</th><td {LEFT}>{v}</td></tr>" for k, v in cells.items())
    parts = [f"<p><b>{escape(title)} quantile regression</b></p>", "<table>", *rows, "</table>"]
    parts += [f"<p {NOTICE}><b>{escape(heading(w))}.</b> {escape(str(w))}</p>" for w in warnings]
    if table is not None:
        parts.append(table.to_html(escape=True, border=0))
    return "\n".join([f"<div {NO_MATHS}>", *parts, "</div>"])
