"""The bars that write group effects in a formula, and the groups that rows are assigned to."""

import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pmq
from pymc_quantile.engine.formula.syntax import term_name
from pymc_quantile.formulas import parse_formula
from tables import grouped_table

DATA = grouped_table().assign(row=np.arange(360), one=1, few=lambda d: d["g"] % 2)


def parts(text):
    """A parsed formula as text: first its predictors, then each grouping as "terms|factor".

    A fixed effect has no terms before its bar.
    """
    formula = parse_formula(text, ["y", "x", "z", "a", "b", "c", "a|b"], None, {})
    groups = [
        ("" if grouping.absorbed else "+".join(map(term_name, grouping.side.terms)))
        + f"|{grouping.name}"
        for grouping in formula.groupings
    ]
    return "+".join(map(term_name, formula.predictors.terms)), *groups


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y ~ x + (1 | a)", ("1+x", "1|a")),
        ("y~(1|a)+x", ("1+x", "1|a")),
        ("y ~ (1 | a)", ("1", "1|a")),
        ("y ~ x + (1 | a) - 1", ("x", "1|a")),
        ("y ~ x + (x | a)", ("1+x", "1+x|a")),
        ("y ~ (1 | a) + (0 + np.log(x) | a)", ("1", "1|a", "np.log(x)|a")),
        ("y ~ (x + z) + (1 | a/b/c)", ("1+x+z", "1|a", "1|a:b", "1|a:b:c")),
        ("y ~ x + (1 | a + C(b))", ("1+x", "1|a", "1|b")),
        ("y ~ x | a + b^c", ("1+x", "|a", "|b:c")),
        ("y ~ x + (1 | a) | b", ("1+x", "1|a", "|b")),
        ("y ~ . - c - `a|b` + (1 | a) | b", ("1+x+z", "1|a", "|b")),
        ("y ~ I((x > 0) | (z > 0)) + (1 | `a|b`)", ("1+I((x > 0) | (z > 0))", "1|a|b")),
    ],
)
def test_bars_are_parsed_into_random_and_fixed_effects(text, expected):
    assert parts(text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ x + (1 + x || g)", r"\(0 \+ x \| g\)"),
        ("y | g ~ x", "one response"),
        ("y ~ x | g | h", "follow one bar"),
        ("y ~ x * (1 | g)", "added to the other terms"),
        ("y ~ x - (1 | g)", "added to the other terms"),
        ("y ~ x + ((1 | g))", "added to the other terms"),
        ("y ~ x + (1 | )", "added to the other terms"),
        ("y ~ x + (0 | g)", "added to the other terms"),
        ("y ~ x | 1", "added to the other terms"),
        ("y ~ x + (1 | np.round(x))", "Compute it as a column"),
        ("y ~ x + (1 | gg)", "no column 'gg'"),
        ("y ~ x + (1 | g) + (x | g)", "two effects on Intercept"),
        ("y ~ x + (1 | one)", "single group"),
        ("y ~ x + (1 | row)", "cannot be told from noise"),
        ("y ~ x | row", "cannot be told from noise"),
        ("y ~ x + (1 | few)", "2 groups, too few"),
        ("y ~ x + (x + I(2 * x) | g)", "collinear"),
        ("y ~ x + (C(g) | h)", "limit is 12"),
        ("y ~ x + z | g", "'g' absorb 'z', which has no variation"),
        ("y ~ x + h | g + h", "absorb 'h'"),
        ("y ~ x + I(x + u) | h + g", r"absorb 'x', 'I\(x \+ u\)'"),
        ("y ~ x + (1 | g) | g:h", r"absorb \(1 \| g\)"),
        ("y ~ 0 + x | g", "needs its intercept"),
    ],
)
def test_a_formula_with_no_answer_says_why(text, message):
    with pytest.raises(ValueError, match=message):
        pmq.ALD(text, DATA)


def test_the_limit_on_the_number_of_categories_does_not_apply_to_groups():
    data = grouped_table(3000, 3).assign(g=lambda d: "firm " + d["g"].astype(str))
    assert "g: 3,000 fixed effects" in repr(pmq.ALD("y ~ x | g", data))


def test_a_missing_label_drops_its_row():
    data = DATA.assign(g=DATA["g"].mask(DATA.index < 8))
    printed = repr(pmq.ALD("y ~ x + (1 | g)", data))
    assert "352 used, 8 dropped" in printed
    assert "g: 59 random effects" in printed


DAYS = pd.Timestamp("2024-01-01") + pd.to_timedelta(DATA["g"], "D")


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        (DATA["g"], DATA["g"].astype(float)),
        (DATA["g"], DATA["g"].astype(str)),
        (DATA["g"].astype(str), DATA["g"]),
        (DATA["g"] + 2**60, DATA["g"] + 2**60),
        (DATA["g"].astype("category"), DATA["g"].astype("Int64")),
        (
            "caf\N{LATIN SMALL LETTER E WITH ACUTE}" + DATA["g"].astype(str),
            "cafe\N{COMBINING ACUTE ACCENT}" + DATA["g"].astype(str),
        ),
        (DAYS, DAYS.astype(str)),
        (DAYS.dt.to_period("D"), DAYS),
    ],
)
def test_new_rows_find_their_groups_whatever_their_type(fitted, new):
    setup = pmq.ALD("y ~ x + (1 | h:g)", DATA.assign(g=fitted))._setup
    rows = DATA.assign(g=new)[::-1].assign(h=lambda d: d["h"].mask(d.index == 0, "new"))
    membership = setup.table.design.new_rows(rows, ["x"], censored=False, grouped=True).membership
    (fitted_factor,) = setup.membership.factors
    assert fitted_factor.groups == len(DATA.groupby(["h", "g"]))
    np.testing.assert_array_equal(membership.factors[0].codes[::-1], [-1, *fitted_factor.codes[1:]])
