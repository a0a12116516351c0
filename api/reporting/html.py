"""How templates and fits look in a notebook. Every piece of text is escaped here."""

from collections.abc import Mapping, Sequence
from html import escape

import pandas as pd

from pymc_quantile.engine.warning import QuantileWarning, heading

LEFT = 'style="text-align: left"'
NOTICE = 'style="border-left: 4px solid #D55E00; padding-left: 0.6em; max-width: 48em"'
NO_MATHS = 'class="tex2jax_ignore mathjax_ignore"'  # Or else a pair of dollar signs is a formula.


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
