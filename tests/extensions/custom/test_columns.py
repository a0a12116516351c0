"""How a `Custom` template reads its table, and what it refuses. Nothing here samples."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytensor.tensor as pt
import pytest
from custom_models import centred, lines_of_subjects, non_centred, plain_line

import pymc_quantile as pmq

DATA = lines_of_subjects(4, 10)


def value(template, name):
    return template.model[name].get_value()


def by_label(rows):
    return pm.Normal("effect", dims="g")[rows["g"]]


@pytest.mark.parametrize("form", [pl.from_pandas, lambda data: data.to_dict("list")])
def test_other_kinds_of_table_give_the_same_model(form):
    template = pmq.Custom("y", centred, form(DATA))
    assert template.model.coords["id"] == (101, 108, 115, 122)
    np.testing.assert_array_equal(value(template, "id_idx"), np.repeat(np.arange(4), 10))
    np.testing.assert_array_equal(value(template, "x_data"), DATA["x"])


def test_missing_values_share_one_mask_and_unread_columns_do_not_count():
    data = DATA.assign(w=2.0, unread=np.nan, id=DATA["id"].astype(float))
    for row, name in enumerate(["id", "x", "y", "w"]):
        data.loc[row, name] = np.nan
    template = pmq.Custom("np.exp(y)", centred, data, weights="w")
    assert "36 used, 4 dropped" in repr(template)
    np.testing.assert_allclose(value(template, "likelihood_y"), np.exp(DATA["y"][4:]))
    np.testing.assert_array_equal(value(template, "x_data"), DATA["x"][4:])
    with pytest.raises(ValueError, match="4 rows have missing values"):
        pmq.Custom("y", centred, data, weights="w", missing="raise")


@pytest.mark.parametrize(
    ("values", "labels", "codes"),
    [
        (["b", "a", "c", "a"], ("a", "b", "c"), [1, 0, 2, 0]),
        (pd.Categorical(["lo", "hi", "lo", "hi"], ["lo", "mid", "hi"]), ("lo", "hi"), [0, 1, 0, 1]),
        (pd.array([30, 10, 20, 10], "Int64"), (10, 20, 30), [2, 0, 1, 0]),
        ([2**60 + 1, 2**60, 5, 5], (5, 2**60, 2**60 + 1), [2, 1, 0, 0]),
        ([True, False, True, True], (False, True), [1, 0, 1, 1]),
    ],
)
def test_a_category_comes_as_codes_with_its_own_coord(values, labels, codes):
    template = pmq.Custom("y", by_label, {"g": values, "y": [1.0, 2.5, 3.0, 0.3]})
    assert template.model.coords["g"] == labels
    assert value(template, "g_idx").tolist() == codes


def test_whole_numbers_are_floats_unless_they_are_an_index():
    def build(rows):
        return pm.Normal("effect", shape=3)[rows["k"] - 1] * rows["n"] ** -1

    template = pmq.Custom("y", build, {"k": [1, 2, 3], "n": [1, 2, 4], "y": [1.0, 2.5, 3.0]})
    assert value(template, "k_data").tolist() == [1, 2, 3]
    assert value(template, "n_data").dtype == float


def test_dates_come_as_days_and_any_name_serves():
    def build(rows):
        return pm.Normal("C") * rows["C"] + pm.Normal("day") * rows["the `day`/1"]

    data = {"C": [1.5, 2, 3], "the `day`/1": pd.date_range("2020", periods=3, freq="W")}
    template = pmq.Custom("y z", build, data | {"y z": [1.0, 2.5, 3.0]})
    assert np.diff(template.model.data_vars[1].get_value()).tolist() == [7, 7]


def test_one_level_of_a_model_is_copied_for_each_and_can_be_drawn_from_its_priors():
    model = pmq.Custom("y", plain_line, DATA, [0.75, 0.25]).model
    assert model.named_vars_to_dims["b"] == ("tau",)
    a, b, quantile = pm.draw([model["a"], model["b"], model["quantile"]], mode="FAST_COMPILE")
    assert b[0] != b[1]
    np.testing.assert_allclose(quantile, a[:, None] + np.outer(b, DATA["x"]))


@pytest.mark.parametrize("quantiles", [0.5, [0.25, 0.75]])
def test_a_variable_by_level_serves_any_number_of_levels(quantiles):
    def build(rows):
        return pm.Normal("a", dims="tau")[:, None] + pm.Normal("b") * rows["x"]

    model = pmq.Custom("y", build, DATA, quantiles).model
    assert pm.draw(model["quantile"], mode="FAST_COMPILE").shape == (np.size(quantiles), 40)


def after_indexing(rows):
    return pm.HalfNormal("sd") * pm.Normal("z", dims="id")[rows["id"]]


def correlated(rows):
    root, _, _ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist(shape=2))
    pm.modelcontext(None).add_coord("part", ["height", "slope"])
    own = pm.Normal("z", dims=("id", "part")) @ root.T
    return own[rows["id"], 0] + own[rows["id"], 1] * rows["x"]


def fixed_tops(rows):
    return pm.LogNormal("top", dims="id")[rows["id"]] * pm.math.sigmoid(pm.Normal("b") * rows["x"])


def fixed_slopes(rows):
    return pm.Normal("a") + pm.Normal("b", dims="id")[rows["id"]] * rows["x"]


@pytest.mark.parametrize("build", [centred, non_centred, after_indexing, correlated])
def test_a_hierarchy_is_recognised_in_each_form(build):
    assert "id: 4 groups" in repr(pmq.Custom("y", build, DATA))


@pytest.mark.parametrize("build", [fixed_tops, fixed_slopes])
def test_a_category_with_fixed_priors_is_no_hierarchy(build):
    assert "groups" not in repr(pmq.Custom("y", build, DATA))


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda rows: pm.Normal("a") * rows["xx"], ValueError, "Did you mean 'x'"),
        (lambda rows: pm.Normal("a") * rows["y"], ValueError, "reads the response"),
        (lambda rows: None, TypeError, "must return the quantile"),
        (lambda rows: 2 * rows["x"], ValueError, "depends on no variable"),
        (lambda rows: pm.Normal("a", shape=4)[rows["id"]], ValueError, 'dims="id"'),
        (lambda rows: pm.Normal("a", dims="id")[rows["id"] - 1], ValueError, "codes from zero"),
        (lambda rows: pm.Normal("a") * rows["text"], TypeError, "pd.to_numeric"),
        (lambda rows: pm.Normal("a", dims="tau") * rows["x"], ValueError, r"top\[:, None\]"),
        (lambda rows: pm.Normal("a", shape=(3, 1)) * rows["x"], ValueError, r"shape \(3, 40\)"),
        (lambda rows: pt.atleast_2d(plain_line(rows)), ValueError, r"shape \(1, 40\)"),
        (lambda rows: pm.Normal("a", shape=3) * rows["x"], ValueError, "do not match"),
        (lambda rows: pm.Normal("a") * rows["wild"], ValueError, "wild"),
        ("y ~ x", TypeError, "must be a function"),
    ],
)
def test_a_mistaken_build_raises_with_its_cause(build, error, message):
    data = DATA.assign(text=DATA["x"].astype(str), wild=np.append(DATA["x"][1:], np.inf))
    with pytest.raises(error, match=message):
        pmq.Custom("y", build, data, [0.25, 0.75])


def test_a_mistaken_table_or_response_raises():
    with pytest.raises(TypeError, match="The rest of the model is in build"):
        pmq.Custom("y ~ x", plain_line, DATA)
    with pytest.raises(TypeError, match="compute"):
        pmq.Custom("y", plain_line, dd.from_pandas(DATA))
    with pytest.raises(ValueError, match="look the same"):
        pmq.Custom("y", by_label, {"g": ["a", "a ", "b"], "y": [1.0, 2.5, 3.0]})
    with pytest.raises(ValueError, match="lower"):
        pmq.Custom("y", plain_line, DATA, lower=0)


def test_a_pickled_template_reads_another_table():
    template = pmq.Custom("y", lambda rows: centred(rows), DATA, cluster="id")
    other = pickle.loads(pickle.dumps(template)).with_data(DATA[10:])
    assert other.model.coords["id"] == (108, 115, 122)
    assert "3 clusters" in other._repr_html_()
    with pytest.raises(ValueError, match="given as an array"):
        pmq.Custom("y", centred, DATA, weights=np.ones(40)).with_data(DATA)


def test_a_change_to_the_model_is_never_silently_ignored():
    template = pmq.Custom("y", plain_line, DATA)
    pm.set_data({"x_data": DATA["x"] + 1}, template.model)
    with pytest.raises(ValueError, match="use with_data"):
        template.fit()
    with template.model:
        pm.Potential("positive", pt.log(template.model["b"] > 0))
    with pytest.raises(ValueError, match="Put the addition in build"):
        template.cross_validate()
