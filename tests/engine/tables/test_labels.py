"""A label names the same group whatever its type, and different labels never merge."""

from string import ascii_letters, digits

import numpy as np
import polars as pl
import pyarrow as pa
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from label_types import SPELLINGS, TYPES

import pymc_quantile as pmq
from pymc_quantile.engine.tables import labels
from tables import fitted, grouped_table, table

DATA = grouped_table(24, 5)


@settings(max_examples=4)
@given(st.permutations(range(24)))
@pytest.mark.parametrize("kind", TYPES)
def test_relabelling_changes_no_answer(kind, order):
    other = DATA.assign(g=TYPES[kind](np.array(order)[DATA["g"]]))
    first, second = (fitted(pmq.ALD, "y ~ x", data, cluster="g") for data in (DATA, other))
    np.testing.assert_allclose(second.summary(), first.summary(), rtol=1e-6)
    np.testing.assert_allclose(second.predict(other[::-7]), first.predict(DATA[::-7]), rtol=1e-6)


@pytest.mark.parametrize(("known", "spellings"), SPELLINGS)
def test_a_new_row_finds_its_category(known, spellings):
    data = grouped_table(6, 40).assign(g=lambda d: known[d["g"]])
    fit = fitted(pmq.ALD, "y ~ x + C(g)", data)
    expected = fit.predict({"x": [1], "g": known[3:4]}).iloc[0]
    for values in spellings:
        np.testing.assert_allclose(fit.predict({"x": 1, "g": values}).iloc[0], expected)


@pytest.mark.parametrize("kind", [dict, pl.DataFrame, pa.table])
def test_long_ids_beside_a_null_stay_apart(kind):
    ids = [None, *(10**17 + DATA["g"][1:]).tolist()]
    data = kind({"y": DATA["y"].tolist(), "x": DATA["x"].tolist(), "g": ids})
    for cluster in "g", ids:
        assert "24 clusters" in repr(pmq.ALD("y ~ x", data, cluster=cluster))


def test_ids_that_floats_have_merged_are_not_trusted():
    with pytest.raises(ValueError, match="different ids may have merged"):
        fitted(pmq.ALD, "y ~ x", table().assign(g=1e16 + np.arange(600) % 90), cluster="g")


def test_partitions_hash_a_label_alike_in_any_type():
    ids = [2**63 + 1, 2**63 + 2, 7]
    hashes = labels.hashed(np.array(ids, np.uint64))
    assert hashes.tolist() == labels.hashed(np.array([*ids[:2], 7.0], object)).tolist()
    assert len(set(hashes)) == 3


def test_a_series_in_another_order_is_refused_in_every_call(engel_fit):
    data = pmq.datasets.engel()
    X = data[["income"]]
    y = data["foodexp"]
    estimator = pmq.QuantileRegressor([0.1, 0.9]).fit(X, y)
    other = y[::-1]
    calls = [
        lambda: engel_fit.cdf(data, other),
        lambda: pmq.ALD("foodexp ~ income", data, weights=other),
        lambda: pmq.rq(X, other, 0.5),
        lambda: pmq.ald_potential("a", pm.Flat("b", shape=1), X, y, 0.5, weights=other),
        lambda: pmq.quantile_potential("c", pm.Flat("d"), y, 0.5, weights=other),
        lambda: estimator.fit(X, y, other),
        lambda: estimator.score(X, other),
        lambda: estimator.predict_interval(X, 0.8, calibration=(X, other)),
    ]
    for call in calls:
        with pm.Model(), pytest.raises(ValueError, match="their rows may not match"):
            call()
    # If the two indexes hold different labels altogether, rows are matched by position.
    np.testing.assert_array_equal(
        pmq.rq(X[9:].reset_index(drop=True), y[9:], 0.5), pmq.rq(X[9:], y[9:], 0.5)
    )


@pytest.mark.parametrize(("formula", "options"), [("y ~ x", {"cluster": "g"}), ("y ~ x + g", {})])
def test_a_label_in_another_letter_case_is_named(formula, options):
    data = DATA.assign(g=[f"Site {k}" for k in DATA["g"]])
    data.loc[0, "g"] = "site 0"
    with pytest.raises(ValueError, match="'site 0', 'Site 0'"):
        pmq.ALD(formula, data, **options)


def test_letter_case_tells_genotypes_and_generated_ids_apart(rng):
    ids = ["".join(signs) for signs in rng.choice([*ascii_letters, *digits], (500, 6))]
    for distinct in ["AA", "Aa", "aa"], [*ids, "a7Bcde", "A7bcde"]:
        assert not labels.look_alikes(distinct)
    assert labels.matched([*ids, "a7Bcde"], ["A7bcde"], "id") == ["A7bcde"]


def test_measurements_with_their_units_are_no_categories(stored):
    data = table()
    data["z"] = [f"{60 + row % 30} {'kg' if row % 4 else 'lb'}" for row in data.index]
    with pytest.raises(ValueError, match=r"holds numbers in '(kg|lb)', '(kg|lb)'"):
        pmq.ALD("y ~ z", stored(data))
    assert len(fitted(pmq.ALD, "y ~ C(z)", data).summary()) == data["z"].nunique()
