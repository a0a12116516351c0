"""A formula means what its writer expects, or says why not."""

import tracemalloc
from math import log  # noqa: F401 (a formula must not take it for its own)

import dask.dataframe as dd
import formulaic
import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pmq
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.formula.term_kinds import Vocabulary
from pymc_quantile.engine.tables.table import Rows
from tables import assert_same_fit, fitted, table

DATA = table().assign(k=np.arange(600) % 3)


def encoded(text, data=DATA, **names):
    """The design matrix, as a data frame, and the response that a formula gives for a table."""
    formula = Formula.parse(text, list(data), len(data), names, Vocabulary())
    formula, X, y = formula.fit(Rows.of(data, formula.columns))
    return pd.DataFrame(X, columns=formula.terms), y


@pytest.mark.parametrize(
    "text",
    [
        "y ~ . - g",
        "y:x ~ 0 + g + x:g + 2:z",
        "y ~ (x + z + g)**2 + g/x + z %in% C(k)",
        "np.log(y + 20) ~ bs(x, df=5) * g + poly(z, 3) + {x * z}",
        "y ~ C(g, contr.treatment('b')) + C(k // 2) + cr(x, df=3, constraints='center')",
        "y ~ 0 + cc(x, df=3) + scale(center(z)**2) + Q('x') + I(g == 'a') + I(x[0] - z)",
        "y ~ x.apply(lambda v: max(v, 1)) + np.log(`x`) + C(g, levels=['c', 'b', 'a'])",
    ],
)
def test_the_design_matrix_equals_that_of_formulaic(text):
    theirs = text.replace("np.log(`x`)", "np.log(x)")
    X, y = encoded(text)
    expected = formulaic.model_matrix(theirs, DATA, context={"max": max})
    assert [name.replace("`", "") for name in X] == list(expected.rhs)
    np.testing.assert_allclose(X, expected.rhs.astype(float))
    np.testing.assert_allclose(y, expected.lhs.iloc[:, 0])


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y - z ~ x", r"I\(y - z\)"),
        ("y^2 ~ x", r"I\(y\*\*2\)"),
        ("-y ~ x", r"I\(-y\)"),
        ("y / 100 ~ x", r"I\(y / 100\)"),
        ("y ~ x / 100", r"inside I\(\)"),
        ("y ~ x**0.5", r"inside I\(\)"),
        ("y ~ x > 1", r"inside I\(\)"),
        ("y ~ I(x^2)", r"I\(x\*\*2\)"),
        ("y ~ sqrt(x)", "np.sqrt"),
        ("y ~ pd.cut(x, [0, 1, 1.5])", "in no category"),
    ],
)
def test_arithmetic_that_a_formula_cannot_mean_is_refused_with_advice(formula, advice):
    with pytest.raises(ValueError, match=advice):
        pmq.ALD(formula, DATA)


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        *[(terms, r"I\(x\*\*2\)") for terms in ("x + x^2", "x**2", "x + x:x", "x*x")],
        ("x - z", r"I\(x - z\)"),
        ("x / z", r"I\(x / z\)"),
    ],
)
def test_arithmetic_that_means_something_else_in_a_formula_is_refused_with_advice(
    terms, advice, stored
):
    with pytest.raises(ValueError, match=advice):
        fitted(pmq.ALD, f"y ~ {terms}", stored(DATA))


def test_the_usual_operators_do_not_warn():
    fit = fitted(pmq.ALD, "y ~ (x + z)**2 - x:z + g/k - 1", DATA)
    assert "Warning" not in repr(fit)


def test_integers_are_labels_inside_c_and_floats_outside():
    X, _ = encoded("y ~ I(k**3) + C(k):x + C(k**3 > 2e21)", DATA.assign(k=DATA["k"] * 10**7))
    np.testing.assert_allclose(X["I(k ** 3)"], DATA["k"] ** 3 * 1e21)
    np.testing.assert_array_equal(X["C(k ** 3 > 2e+21)[T.True]"], DATA["k"] == 2)
    assert "C(k)[20000000]:x" in X


def test_the_callers_function_replaces_ours_but_a_mere_namesake_does_not():
    X, _ = encoded("y ~ scale(x) + center(z)", scale=lambda x: x / 1000, center=3)
    np.testing.assert_allclose(X.iloc[:, 1:], DATA[["x", "z"]] * [1e-3, 1] - [0, DATA["z"].mean()])
    assert pmq.ALD("y ~ log(x)", DATA).fit(random_seed=1).summary()["estimate"].iloc[1] > 0


def test_exp10_is_a_power_of_ten():
    np.testing.assert_allclose(encoded("y ~ exp10(x)")[0].iloc[:, 1], 10 ** DATA["x"])


def test_a_natural_spline_spans_the_same_curves_beside_an_intercept(stored):
    fits = (fitted(pmq.ALD, f"y ~ {lead} + cr(x, df=4)", stored(DATA)) for lead in "01")
    assert_same_fit(*(fit.predict(DATA[:9]) for fit in fits))


def test_columns_may_be_named_by_numbers_or_with_dots(stored):
    data = DATA[["y", "x", "z"]].set_axis(["Sepal.Length", 0, 1], axis=1)
    plain = fitted(pmq.ALD, "np.exp(y / 9) ~ x + z", stored(DATA))
    for terms in (".", "`0` + `1`"):
        fit = pmq.ALD(f"np.exp(Sepal.Length / 9) ~ {terms}", stored(data)).fit(random_seed=1)
        assert list(fit.summary().loc[0.5].index) == ["Intercept", "0", "1"]
        pd.testing.assert_frame_equal(fit.predict(data), plain.predict(DATA))
    X, _ = encoded("y ~ `1` + g", DATA.rename(columns={"x": "1"}))
    assert list(X)[:2] == ["Intercept", "1"]


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I(x > x.median())",
        "x.clip(upper=x.quantile(0.95))",
        "C(np.digitize(x, np.quantile(x, [0.3, 0.6])))",
        "harmless(x)",
    ],
)
def test_new_rows_get_the_fitted_value_of_a_statistic(term):
    def harmless(x):
        return np.where(x > 1, x**2, x)

    fit = pmq.ALD(f"y ~ {term}", DATA).fit(random_seed=1)
    top = DATA.nlargest(40, "x")[::13]
    pd.testing.assert_frame_equal(fit.predict(top), fit.predict().loc[top.index])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "term", ["split(x)", "trim(x)", "x.rank()", "pd.qcut(x, 3)", "x.groupby(g).transform('mean')"]
)
def test_other_terms_that_read_other_rows_are_always_refused(term, seed):
    def split(x):
        return x > x.median()

    def trim(x):
        return x.clip(upper=x.quantile(0.99))

    data = table(300, seed)
    fit = pmq.ALD(f"y ~ {term}", data).fit(250, random_seed=1)
    for rows in (data[:1], data[5:9], data):
        with pytest.raises(ValueError, match="depend on the other rows"):
            fit.predict(rows)


def test_a_users_function_of_other_rows_is_refused_on_dask():
    def split(x):
        return x > x.median()

    with pytest.raises(ValueError, match="depend on the other rows"):
        pmq.ALD("y ~ split(x)", dd.from_pandas(DATA, 3))


@pytest.mark.parametrize(
    "terms",
    [
        "bs(x, df=1000000)",
        "cr(x, 9000)",
        "poly(x, 100000)",
        "hashed(g, levels=10**9)",
        "C(g, levels=range(10**9))",
        "*".join(f"I(x + {k})" for k in range(30)),
        "(x + z + g + k)**40",
        ":".join(f"C(x > {k / 20})" for k in range(1, 31)),
        "bs(x, df=90):bs(z, df=90)",
        "I(x + 9**9**9)",
    ],
    ids=lambda terms: terms[:20],
)
def test_a_huge_formula_is_refused_before_it_is_built(terms, stored):
    data = stored(DATA)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit|too large"):
            pmq.ALD(f"y ~ {terms}", data)
        assert tracemalloc.get_traced_memory()[1] < 3e7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["Intercept", "C(k)[T.1]"])
def test_a_column_with_the_name_of_another_term_is_refused(name):
    with pytest.raises(ValueError, match="Two terms would have the name"):
        encoded(f"y ~ C(k) + `{name}`", DATA.assign(**{name: DATA["x"]}))
