"""`QuantileRegressor` behaves as an estimator of scikit-learn."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures
from sklearn.utils.estimator_checks import check_estimator

import pymc_quantile as pmq
from tables import arrays, mixed_table, table


# The tables of scikit-learn's checks have a few dozen rows and often ties, which give warnings.
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_estimator_checks_pass():
    checks = check_estimator(pmq.QuantileRegressor(draws=100), on_fail=None)
    assert not {c["check_name"]: c["exception"] for c in checks if c["status"] == "failed"}


def test_levels_keep_the_order_given():
    X, y = arrays()
    regressor = pmq.QuantileRegressor([0.9, 0.1], random_state=0).fit(X[:, 1:], y)
    classical = np.array([pmq.rq(X, y, tau) for tau in (0.9, 0.1)])
    np.testing.assert_allclose(
        np.column_stack([regressor.intercept_, regressor.coef_]), classical, atol=0.2
    )
    np.testing.assert_allclose(
        regressor.predict(X[:, 1:]), X[:, 1:] @ regressor.coef_.T + regressor.intercept_
    )
    np.testing.assert_allclose(
        regressor.predict_interval(X[:, 1:], 0.8), regressor.predict(X[:, 1:])[:, ::-1]
    )
    assert isinstance(regressor.fit_, pmq.Fit)


def test_a_frame_may_have_categories_dates_and_a_column_named_y():
    data = mixed_table()
    X = data[["x", "g", "day", "z"]].rename(columns={"z": "y"})
    y = data["y"]
    regressor = pmq.QuantileRegressor(random_state=0).fit(X[:200], y[:200], np.linspace(1, 2, 200))
    assert regressor.coef_[-1] == pytest.approx(-1, abs=0.5)
    assert "sampling weights" in str(regressor.fit_)
    ends = pickle.loads(pickle.dumps(regressor)).predict_interval(
        X[200:], calibration=(X[200:], y[200:])
    )
    assert np.mean((ends[:, 0] <= y[200:] + 1e-9) & (y[200:] - 1e-9 <= ends[:, 1])) == 0.91


def test_a_search_over_a_pipeline_finds_the_curve():
    data = table()
    encoder = make_column_transformer((OneHotEncoder(), ["g"]), (PolynomialFeatures(), ["z"]))
    pipeline = make_pipeline(encoder, pmq.QuantileRegressor(0.8, draws=200, random_state=0))
    grid = {"columntransformer__polynomialfeatures__degree": [1, 2]}
    search = GridSearchCV(pipeline, grid, cv=2).fit(
        data[["g", "z"]], data["y"] + 2 * data["z"] ** 2
    )
    assert list(search.best_params_.values()) == [2]


def test_an_exact_plane_is_predicted_with_a_warning():
    X = arrays()[0][:, 1:]
    with pytest.warns(pmq.QuantileWarning, match="passes through every row"):
        regressor = pmq.QuantileRegressor().fit(X, 1 + X @ [2, 3])
    np.testing.assert_allclose(regressor.predict([[1, 1]]), 6)


def test_scikit_learn_is_not_imported_until_it_is_needed():
    code = "import sys, pymc_quantile; sys.exit('sklearn' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def hundredths(formula):
    """A regressor whose formula can use the local names `scale` and `unit` to divide by 100."""

    def scale(values):
        return values / unit

    unit = 100
    return pmq.QuantileRegressor(formula=formula, random_state=0)


@pytest.mark.parametrize("jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_formula_sees_the_local_names_where_the_regressor_was_made(jobs):
    X = table()[["x"]]
    y = table()["y"]
    expected = 100 * pmq.QuantileRegressor(random_state=0).fit(X, y).coef_
    for formula in "scale(x)", "I(x / unit)":
        pipeline = pickle.loads(pickle.dumps(make_pipeline(hundredths(formula))))
        results = cross_validate(pipeline, X, y, cv=2, n_jobs=jobs, return_estimator=True)
        for fold in results["estimator"]:
            np.testing.assert_allclose(fold[-1].coef_, expected, rtol=0.3)


def test_a_search_keeps_a_formulas_local_names_and_a_pickle_that_lost_them_raises():
    X = table()[["x"]]
    y = table()["y"]
    search = GridSearchCV(hundredths("x"), {"formula": ["scale(x)"]}, cv=2).fit(X, y)
    assert search.best_estimator_.coef_[0] > 100
    with pytest.raises(ValueError, match="left behind"):
        pickle.loads(pickle.dumps(hundredths("x"))).set_params(formula="scale(x)").fit(X, y)
