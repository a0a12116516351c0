"""Awkward names stay as they are in Markdown and LaTeX tables of coefficients."""

import html
import re
import shutil
import subprocess

import pytest

import pymc_quantile as pmq
from pymc_quantile.reporting.markup import as_latex, as_markdown
from tables import fitted, table

NAMES = ["age ≥ 65", "CO₂ µg/m³", "Δβ", "[a](b) --c", "Łódź «ę»", "Москва 東京", 'a_b & 5% "$x$"']


def test_an_interaction_has_one_row_in_either_order():
    fits = {order: fitted(pmq.ALD, f"y ~ {order}", table()) for order in ("x * g", "g * x")}
    rows = [line.split() for line in pmq.table(fits).splitlines() if line.startswith(("x:", "g["))]
    assert [row[0] for row in rows] == ["g[T.b]", "g[T.c]", "x:g[T.b]", "x:g[T.c]"]
    assert all(float(row[1]) == pytest.approx(float(row[2]), abs=0.05) for row in rows)


def test_brackets_stay_and_links_do_not():
    assert as_markdown("g[T.b]") == "g[T.b]"
    assert as_markdown("[a](b)") == "[a&#93;(b)"


@pytest.mark.parametrize("name", ["a:b:c", "a:x:b:c", "y:heavy_check_mark:z", "t:+1:u", "a:-1:b"])
def test_an_interaction_is_no_emoji(name):
    """GitHub looks for an emoji's name in the text that remains once escapes are undone."""
    shown = html.unescape(as_markdown(name).replace("\\", ""))
    assert not re.search(r":[\w+-]+:", shown)
    assert shown.replace("\N{ZERO WIDTH SPACE}", "") == name
    assert as_markdown("a:b") == "a:b"


def test_two_commas_or_apostrophes_are_no_quotation_mark():
    assert as_latex("5'' a,,b") == "5'{}' a,{},b"


def test_signs_that_pdflatex_lacks_become_commands():
    assert as_latex("a ≥ β₂") == r"a \ensuremath{\geq} \ensuremath{\beta}\textsubscript{2}"
    assert as_latex("東") == r"\pmqchar{東}{6771}"


@pytest.fixture(scope="module")
def fit():
    """A fit whose categories have the awkward names."""
    return fitted(pmq.ALD, "y ~ g", table().assign(g=["0", *NAMES] * 75))


@pytest.mark.skipif(not shutil.which("pandoc"), reason="pandoc is not installed")
def test_pandoc_keeps_every_name(fit):
    command = ["pandoc", "-f", "markdown+tex_math_single_backslash", "-t", "plain", "--columns=999"]
    text = subprocess.check_output(command, input=pmq.table(fit, "markdown"), encoding="utf-8")
    assert all(f"g[T.{name}]" in text for name in NAMES)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_pdflatex_compiles_a_table_of_awkward_names(fit, tmp_path):
    page = rf"\documentclass{{article}}\begin{{document}}{pmq.table(fit, 'latex')}\end{{document}}"
    (tmp_path / "t.tex").write_text(page, "utf-8")
    subprocess.check_output(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path)
    assert (tmp_path / "t.pdf").exists()
