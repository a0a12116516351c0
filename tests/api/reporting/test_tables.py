"""`pmq.table` sets the coefficients of several fits side by side."""

import re
import warnings

import numpy as np
import pytest

import pymc_quantile as pmq
from tables import fitted, table

DATA = table().assign(c=np.arange(600) // 5)


@pytest.fixture(scope="module")
def fits():
    """Two fits by name: one at two levels with clusters, and one at the median in larger units."""
    wide = fitted(pmq.ALD, "y ~ x * z + g", DATA, [0.25, 0.75], cluster="c")
    return {"A rather long name for two columns": wide, "B": fitted(pmq.ALD, "I(y * 50) ~ x", DATA)}


def line_of(text, label):
    """The first line of the text that starts with the label."""
    return next(line for line in text.splitlines() if line.startswith(label))


def test_a_name_spans_its_levels(fits):
    name = next(iter(fits))
    text = pmq.table(fits)
    names, rules, levels = text.splitlines()[1:4]
    assert names.count(name) == 1
    rule_ends = [match.end() for match in re.finditer("-+", rules)]
    assert rule_ends == [levels.index("0.75") + 4, len(levels)]
    assert rf"\multicolumn{{2}}{{c}}{{{name}}}" in pmq.table(fits, "latex")
    assert re.search(f'colspan="2"[^>]*>{name}<', pmq.table(fits, "html"))


def test_a_row_has_one_number_of_decimals(fits):
    for options, wanted in (({}, 3), ({"digits": 1}, 1)):
        cells = line_of(pmq.table(fits, **options), "x ").split()[1:]
        assert [len(cell.split(".")[1]) for cell in cells] == [wanted] * 3


def test_terms_are_chosen_ordered_and_labelled(fits):
    labels = {"x": "Dose", "g[T.c]": "Third", "c": "Clinic"}
    text = pmq.table(fits, keep=["g", "z:x", "x"], drop="g[T.b]", labels=labels)
    first_cells = [line.split("  ")[0] for line in text.splitlines()[5:14]]
    row_names = [cell for cell in first_cells if cell[:1].isalpha()]
    assert row_names == ["Third", "Dose:z", "Dose", "Clustered by", "Rows"]
    assert line_of(text, "Clustered").split()[2:] == ["Clinic", "Clinic", "none"]
    assert "Kind (b)" in pmq.table(fits, labels={"g": "Kind"})
    for bad in ({"keep": "q"}, {"drop": ["x", "q"]}):
        with pytest.raises(ValueError, match="No fit has the term 'q'"):
            pmq.table(fits, **bad)


def test_stars_and_intervals_agree_with_the_summary(fits):
    fit = next(iter(fits.values()))
    summary = fit.summary(p_values=True)
    lines = pmq.table(fit, stars=True, intervals=True).splitlines()
    for k, term in enumerate(summary.index.unique("term")):
        rows = summary.xs(term, level="term")
        estimates, ends = lines[3 + 2 * k : 5 + 2 * k]
        stars = [cell.count("*") for cell in estimates.split()[1:]]
        assert stars == [sum(p < level for level in (0.1, 0.05, 0.01)) for p in rows["p_value"]]
        numbers = np.array(re.findall(r"-?[\d.]+", ends), float)
        np.testing.assert_allclose(numbers, rows[["lower", "upper"]].to_numpy().ravel(), atol=1e-3)
    assert r"\rlap{$^{***}$}" in pmq.table(fit, "latex", stars=True)
    assert "<sup>***</sup>" in pmq.table(fit, "html", stars=True)


def test_the_note_says_which_warnings_there_were():
    with pytest.warns(pmq.QuantileWarning):
        fit = fitted(pmq.ALD, "y ~ x", DATA[:100], 0.99)
    note = " ".join(pmq.table(fit).split())
    assert "Warning (Doubt, few-rows): Too few rows lie beyond the quantile at level 0.99" in note


def test_maketables_finds_what_it_needs(fits):
    wide, one = fits.values()
    coefficients = one.__maketables_coef_table__
    np.testing.assert_allclose(coefficients[["b", "se"]], one.summary()[["estimate", "se"]])
    assert list(coefficients.index) == ["Intercept", "x"]
    assert "x at 0.75" in wide.__maketables_coef_table__.index
    assert [wide.__maketables_stat__(key) for key in ("N", "se_type", "r2")] == [600, "by: c", None]


def ratios_of(text, label):
    """The numbers in a term's two lines of a text table: its estimates, and then their ends."""
    lines = text.splitlines()
    position = lines.index(line_of(text, label))
    return np.array(re.findall(r"\d+\.\d+", " ".join(lines[position : position + 2])), float)


POSITIVE = DATA.assign(w=np.exp(DATA["y"] / 4), lw=DATA["y"] / 4, count=DATA["y"].round())


@pytest.mark.parametrize("response", ["np.log(w)", "np.log10(w)", "I(100 * np.log(w))", "lw"])
def test_a_ratio_is_that_of_two_predicted_quantiles(response):
    fit = fitted(pmq.ALD, f"{response} ~ x", POSITIVE, 0.75)
    text = pmq.table(fit, exponentiate=True, digits=5)
    natural = fitted(pmq.ALD, "np.log(w) ~ x", POSITIVE, 0.75)
    before, after = natural.predict({"x": [0, 1]}, scale="response")["estimate"]
    ends = np.exp(natural.summary().loc[(0.75, "x"), ["lower", "upper"]])
    np.testing.assert_allclose(ratios_of(text, "x"), [after / before, *ends], rtol=2e-3)
    assert ("to be a natural log" in " ".join(text.split())) == (response == "lw")


@pytest.mark.parametrize("response", ["np.sqrt(w)", "count", "I(w * 1000)", "I(-np.log(w))"])
def test_only_a_log_has_ratios(response):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmq.QuantileWarning)
        fit = fitted(pmq.ALD, f"{response} ~ x", POSITIVE)
    with pytest.raises(ValueError, match="only if the response is a log"):
        pmq.table(fit, exponentiate=True)


def test_population_effects_are_ratios_on_the_formulas_scale_alone():
    fit = fitted(pmq.ALD, "np.log(w) ~ x + z + g", POSITIVE, np.arange(1, 10) / 10)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmq.QuantileWarning)
        logged = fit.population_effects("x", quantiles=0.5)
        raw = fit.population_effects("x", quantiles=0.5, scale="response")
    expected = np.exp(logged.summary()[["estimate", "lower", "upper"]]).to_numpy().ravel()
    shown = ratios_of(pmq.table(logged, exponentiate=True, digits=5), "x")
    np.testing.assert_allclose(shown, expected, atol=1e-5)
    with pytest.raises(ValueError, match='scale="formula"'):
        pmq.table(raw, exponentiate=True)


@pytest.mark.filterwarnings("ignore::pymc_quantile.QuantileWarning")
def test_a_fit_that_was_resampled_for_ties_shows_intervals_unless_told_otherwise(rng):
    counts = DATA.assign(y=rng.poisson(1 + (DATA["x"] > 1)))
    fit = fitted(pmq.ALD, "y ~ x", counts, [0.1, 0.5])
    assert pmq.table(fit) == pmq.table(fit, intervals=True)
    assert "Standard errors are in parentheses" in pmq.table(fit, intervals=False)
