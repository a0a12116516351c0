"""An answer that needs a term dropped as collinear is NaN, and every other answer stands."""

import numpy as np
import pytest

import pymc_quantile as pmq
from tables import fitted, table, warns


@pytest.fixture(scope="module")
def fit():
    """A fit of the interaction g * u, where no row has both g = c and u = q."""
    data = table(900).assign(u=np.resize(["p", "q"], 900)).query("g != 'c' or u != 'q'")
    return fitted(pmq.ALD, "y ~ x + g * u", data, [0.25, 0.75], collinear="drop")


def test_only_answers_that_need_an_empty_cell_are_nan(fit):
    for call in fit.marginal_effects, fit.test, fit.test_equal_slopes:
        call("x")
        with warns("dropped-term"):
            answer = call("u" if call == fit.marginal_effects else "u:g")
        assert answer.isna().all(axis=None)
    with warns("dropped-term"):
        by_cell = fit.marginal_effects("u", by="g").loc[0.25, "estimate"]
        cells = fit.predict({"x": 1, "g": "c", "u": ["p", "q"]})["estimate"]
    assert by_cell.isna().tolist() == [False, False, True]
    assert cells.isna().tolist() == [False, False, True, True]
    assert fit.contrast({(0.25, "u[T.q]"): 1})["se"] > 0
    with pytest.raises(ValueError, match="The fit dropped"):
        fit.contrast({(0.25, "g[T.c]:u[T.q]"): 1})


def test_a_term_that_stands_in_for_its_dropped_twin_has_no_contrast():
    fit = fitted(pmq.ALD, "y ~ x + z + twin", table().eval("twin = 2 * x + 1"), collinear="drop")
    # Questions about z need no dropped term, and so give no warning.
    fit.contrast({(0.5, "z"): 1})
    fit.marginal_effects("z")
    with pytest.warns(pmq.QuantileWarning, match="This contrast needs 'twin'"):
        assert fit.contrast({(0.5, "x"): 1}).isna().all()
    with pytest.raises(ValueError, match="The fit dropped 'twin'"):
        fit.test("twin")


def test_a_column_far_from_zero_is_not_dropped_in_silence():
    fitted(
        pmq.ALD, "y ~ x + twin", table().eval("x = x + 1e9").eval("twin = x / 3"), collinear="drop"
    )
    with pytest.raises(ValueError, match="varies so little beside its size"):
        fitted(pmq.ALD, "y ~ z + x", table().eval("x = x + 1e13"), collinear="drop")
