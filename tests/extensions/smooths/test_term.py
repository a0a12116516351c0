"""The smooth term `s()`: mistakes in writing it, and inputs that it cannot fit."""

import re

import numpy as np
import pytest
from no_rows import assert_no_rows_give_no_predictions

import pymc_quantile as pmq
from tables import fitted, table

DATA = table().assign(k=np.arange(600) % 2, month=np.arange(600) % 12 + 1)


@pytest.mark.parametrize(
    ("formula", "ours"),
    [
        ("y ~ te(x, z)", "s(x, z)"),
        ("y ~ s(g, bs='re')", "(1 | g)"),
        ("y ~ s(x, bs='cr')", "Write s(x)."),
    ],
)
def test_the_spellings_of_other_packages_raise_with_the_spelling_to_use(formula, ours):
    with pytest.raises(ValueError, match=re.escape(ours)):
        pmq.ALD(formula, DATA)


@pytest.mark.parametrize(
    ("slip", "advice", "meant"),
    [
        ("C(k) + s(x, by=k)", "by=C(k)", "C(k) + s(x, by=C(k))"),
        ("s(x, by=k)", "by=I(k)", "s(x, by=I(k))"),
        ("s(x, by=k)", "no curve", "s(x) + s(x, by=k)"),
        ("C(month) + s(x, by=month)", "by=C(month)", "C(month) + s(x, by=I(month))"),
    ],
)
def test_a_slip_gets_the_spelling_that_was_meant(slip, advice, meant):
    with pytest.raises(ValueError, match=re.escape(advice)):
        fitted(pmq.ALD, f"y ~ {slip}", DATA)
    fitted(pmq.ALD, f"y ~ {meant}", DATA)


def test_an_outlying_input_leaves_the_curve_intact_or_raises_if_it_is_extreme(rng):
    z = rng.uniform(0, 6, 400)
    grid = np.linspace(0.2, 5.8, 50)
    y = np.sin(z) + rng.normal(size=400) / 2
    z[0] = 99_999
    predicted = fitted(pmq.ALD, "y ~ s(z)", {"y": y, "z": z}).predict({"z": grid})
    assert np.abs(predicted["estimate"] - np.sin(grid)).mean() < 0.12
    z[0] = 1e9
    with pytest.raises(ValueError, match=r"An input of s\(z\) reaches 1e\+09"):
        fitted(pmq.ALD, "y ~ s(z)", {"y": y, "z": z})


def test_rows_with_huge_counts_are_refused():
    data = DATA.assign(n=10_000)
    with pytest.raises(ValueError, match=r"a curve can be bs\(x, df=6\)"):
        pmq.ALD("y ~ z + s(x)", data, frequency="n")


def test_no_rows_give_no_predictions():
    assert_no_rows_give_no_predictions("s(x) + lag(z)")
