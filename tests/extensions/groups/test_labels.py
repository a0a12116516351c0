"""A label names the same group whatever its type, and different labels never merge."""

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from label_types import SPELLINGS, TYPES

import pymc_quantile as pmq
from tables import fitted, grouped_table

DATA = grouped_table(24, 5)
FORMULAS = ["y ~ x + (1 | g)", "y ~ x | g"]


@settings(max_examples=4)
@given(st.permutations(range(24)), st.sampled_from(FORMULAS))
@pytest.mark.parametrize("kind", TYPES)
def test_relabelling_changes_no_answer(kind, order, formula):
    relabelled = DATA.assign(g=TYPES[kind](np.array(order)[DATA["g"]]))
    original_fit, relabelled_fit = (fitted(pmq.ALD, formula, data) for data in (DATA, relabelled))
    np.testing.assert_allclose(relabelled_fit.summary(), original_fit.summary(), rtol=1e-6)
    np.testing.assert_allclose(
        relabelled_fit.predict(relabelled[::-7]), original_fit.predict(DATA[::-7]), rtol=1e-6
    )


@pytest.mark.parametrize(("known", "spellings"), SPELLINGS)
def test_a_new_row_finds_its_group(known, spellings):
    data = grouped_table(6, 40).assign(g=lambda d: known[d["g"]])
    fit = fitted(pmq.ALD, "y ~ x + (1 | g)", data)
    expected = fit.predict({"x": [1], "g": known[3:4]}).iloc[0]
    for values in spellings:
        np.testing.assert_allclose(fit.predict({"x": 1, "g": values}).iloc[0], expected)


@pytest.mark.parametrize("kind", [dict, pl.DataFrame, pa.table])
def test_long_ids_beside_a_null_stay_apart(kind):
    ids = [None, *(10**17 + DATA["g"][1:]).tolist()]
    data = kind({"y": DATA["y"].tolist(), "x": DATA["x"].tolist(), "g": ids})
    assert "g: 24 random effects" in repr(pmq.ALD("y ~ x + (1 | g)", data))


def test_new_ids_that_floats_have_merged_are_not_trusted():
    fit = fitted(pmq.ALD, "y ~ x + (1 | g)", DATA.assign(g=10**17 + DATA["g"]))
    with pytest.raises(ValueError, match="holds ids as floats"):
        fit.predict({"x": [1], "g": [1e17]})


def test_groups_that_differ_by_a_decimal_point_raise():
    data = DATA.assign(g=DATA["g"].astype(str).mask(DATA.index == 0, "0.0"))
    with pytest.raises(ValueError, match="look the same"):
        fitted(pmq.ALD, "y ~ x + (1 | g)", data)


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_label_in_another_letter_case_is_named(formula):
    data = DATA.assign(g=[f"Site {k}" for k in DATA["g"]])
    data.loc[0, "g"] = "site 0"
    with pytest.raises(ValueError, match="'site 0', 'Site 0'"):
        pmq.ALD(formula, data)


def test_a_new_row_finds_its_group_in_another_letter_case():
    fit = fitted(pmq.ALD, "y ~ x + (1 | g)", DATA.assign(g=[f"Site {k}" for k in DATA["g"]]))
    predicted = fit.predict({"x": 1, "g": ["Site 3", "SITE  3", "Site 99"]})["se"].to_numpy()
    assert predicted[0] == predicted[1] != predicted[2]
