import re

import numpy as np
import pytest

import pymc_quantile as pmq
from tables import fitted, table

DATA = table().assign(c=np.arange(600) // 5)


@pytest.fixture(scope="module")
def fits():
    wide = fitted(pmq.ALD, "y ~ x * z + g", DATA, [0.25, 0.75], cluster="c")
    return {"A rather long name for two columns": wide, "B": fitted(pmq.ALD, "I(y * 50) ~ x", DATA)}


def line_of(text, label):
    return next(line for line in text.splitlines() if line.startswith(label))


def test_a_name_spans_its_levels(fits):
    name, text = next(iter(fits)), pmq.table(fits)
    names, rules, levels = text.splitlines()[1:4]
    assert names.count(name) == 1
    assert [match.end() for match in re.finditer("-+", rules)] == [
        levels.index("0.75") + 4,
        len(levels),
    ]
    assert rf"\multicolumn{{2}}{{c}}{{{name}}}" in pmq.table(fits, "latex")
    assert re.search(f'colspan="2"[^>]*>{name}<', pmq.table(fits, "html"))


def test_a_row_has_one_number_of_decimals(fits):
    for options, wanted in (({}, 3), ({"digits": 1}, 1)):
        cells = line_of(pmq.table(fits, **options), "x ").split()[1:]
        assert [len(cell.split(".")[1]) for cell in cells] == [wanted] * 3


def test_terms_are_chosen_ordered_and_labelled(fits):
    labels = {"x": "Dose", "g[T.c]": "Third", "c": "Clinic"}
    text = pmq.table(fits, keep=["g", "z:x", "x"], drop="g[T.b]", labels=labels)
    firsts = [line.split("  ")[0] for line in text.splitlines()[5:14]]
    assert [first for first in firsts if first[:1].isalpha()] == [
        *("Third", "Dose:z", "Dose", "Clustered by", "Rows")
    ]
    assert line_of(text, "Clustered").split()[2:] == ["Clinic", "Clinic", "none"]
    assert "Kind (b)" in pmq.table(fits, labels={"g": "Kind"})
    for bad in ({"keep": "q"}, {"drop": ["x", "q"]}):
        with pytest.raises(ValueError, match="No fit has the term 'q'"):
            pmq.table(fits, **bad)


def test_stars_and_intervals_are_the_summarys(fits):
    fit = next(iter(fits.values()))
    found, lines = (
        fit.summary(p_values=True),
        pmq.table(fit, stars=True, intervals=True).splitlines(),
    )
    for k, term in enumerate(found.index.unique("term")):
        own, (estimates, ends) = found.xs(term, level="term"), lines[3 + 2 * k : 5 + 2 * k]
        stars = [cell.count("*") for cell in estimates.split()[1:]]
        assert stars == [sum(p < level for level in (0.1, 0.05, 0.01)) for p in own["p_value"]]
        numbers = np.array(re.findall(r"-?[\d.]+", ends), float)
        np.testing.assert_allclose(numbers, own[["lower", "upper"]].to_numpy().ravel(), atol=1e-3)
    assert r"\rlap{$^{***}$}" in pmq.table(fit, "latex", stars=True)
    assert "<sup>***</sup>" in pmq.table(fit, "html", stars=True)


def test_the_note_says_which_warnings_there_were():
    with pytest.warns(pmq.QuantileWarning):
        fit = fitted(pmq.ALD, "y ~ x", DATA[:100], 0.99)
    note = " ".join(pmq.table(fit).split())
    assert "Warning (Doubt, few-rows): Too few rows lie beyond the quantile at level 0.99" in note


def test_maketables_finds_what_it_needs(fits):
    wide, one = fits.values()
    found = one.__maketables_coef_table__
    np.testing.assert_allclose(found[["b", "se"]], one.summary()[["estimate", "se"]])
    assert list(found.index) == ["Intercept", "x"]
    assert "x at 0.75" in wide.__maketables_coef_table__.index
    assert [wide.__maketables_stat__(key) for key in ("N", "se_type", "r2")] == [600, "by: c", None]
