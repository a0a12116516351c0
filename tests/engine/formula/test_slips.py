"""Formulas that mean something other than their writer thinks, or that come from another tool."""

import re

import numpy as np
import pytest
from no_rows import assert_no_rows_give_no_predictions

import pymc_quantile as pmq
from tables import fitted, table, warns

DATA = table().assign(k=np.arange(600) % 2, month=np.arange(600) % 12 + 1, seen=1)


@pytest.mark.parametrize(
    ("formula", "ours"),
    [
        ("Surv(y, seen) ~ x", 'y as the response, with event="seen"'),
        ("y ~ poly(x, 2, raw=T)", "write True"),
    ],
)
def test_another_tools_spelling_is_refused_with_ours(formula, ours):
    with pytest.raises(ValueError, match=re.escape(ours)):
        pmq.ALD(formula, DATA)


@pytest.mark.parametrize(
    ("slip", "advice", "meant"),
    [
        ("cc(month, df=4)", "upper_bound=12", "cc(month, df=4, upper_bound=12)"),
        ("x / z", "x + x:z", "x + x:z"),
        (
            "cc(month, df=4)",
            "s(month, period=12)",
            "cc(month, df=4, lower_bound=1, upper_bound=13)",
        ),
    ],
)
def test_a_slip_gets_the_spelling_that_was_meant(slip, advice, meant):
    with pytest.raises(ValueError, match=re.escape(advice)):
        fitted(pmq.ALD, f"y ~ {slip}", DATA)
    fitted(pmq.ALD, f"y ~ {meant}", DATA)


def test_rows_with_huge_frequencies_are_treated_as_ties():
    data = DATA.assign(n=10_000)
    with pytest.warns(pmq.QuantileWarning, match="tied"):
        fit = fitted(pmq.ALD, "y ~ z + bs(x, df=6)", data, frequency="n")
    X = fit._rows.record.equations.basis.X
    np.testing.assert_allclose(fit.summary()["estimate"], pmq.rq(X, DATA["y"], 0.5), atol=1e-6)


def test_a_power_by_its_function_can_be_undone():
    fit = fitted(pmq.ALD, "np.power(pay, 0.5) ~ x", DATA.eval("pay = (y + 20) ** 2"))
    on_response_scale = fit.predict(DATA[:3], scale="response")["estimate"]
    np.testing.assert_allclose(on_response_scale, fit.predict(DATA[:3])["estimate"] ** 2)


def test_no_rows_give_no_predictions():
    assert_no_rows_give_no_predictions("g + bs(x, df=4)")


def test_two_way_clusters_are_counted_by_the_way_that_has_fewer():
    with warns("few-clusters") as caught:
        fitted(pmq.ALD, "y ~ x", DATA.assign(h=np.arange(600) % 15), cluster=["h", "k"])
    assert "only 2 clusters" in str(caught[0])


@pytest.mark.parametrize(
    ("terms", "is_about_a_number"),
    [
        ("x + 2", True),
        ("x * 0.5", True),
        ("fiscal x", False),
        ("scale 2", False),
    ],
)
def test_only_a_number_among_the_terms_is_reported_as_a_number(terms, is_about_a_number):
    with pytest.raises(ValueError, match="Cannot use the formula") as error:
        pmq.ALD(f"y ~ {terms}", dict.fromkeys(["y", "x", "g", "fiscal", "scale"], (1.0, 2.0, 4.0)))
    assert ("A number is no term" in str(error.value)) == is_about_a_number
