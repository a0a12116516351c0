"""Predictions, tables and refusals from fits with group effects."""

import numpy as np
import pandas as pd
import pytest
from withholding import assert_same_but, withholding

import pymc_quantile as pmq
from tables import fitted, grouped_table, table


@pytest.fixture(scope="module")
def grouped():
    """A fit with random intercepts, at three quantile levels."""
    return fitted(pmq.ALD, "y ~ x + (1 | g)", grouped_table(), [0.1, 0.5, 0.9])


def covered(intervals, y):
    """The share of the responses y that lie inside their intervals."""
    return ((intervals["lower"] <= y) & (y <= intervals["upper"])).mean()


def line_of(text, label):
    """The first line of `text` that starts with `label`."""
    return next(line for line in text.splitlines() if line.startswith(label))


def test_simulated_responses_follow_the_cdf(grouped):
    rows = table(5, seed=1)[:3].assign(g=[0, 1, 999])
    simulated = grouped.simulate(rows, 20_000, random_seed=1)
    levels = np.array([0.15, 0.4, 0.85])
    probabilities = grouped.cdf(rows, np.quantile(simulated, levels, axis=0).T)
    np.testing.assert_allclose(probabilities, np.tile(levels, (3, 1)), atol=0.025)
    np.testing.assert_array_equal(simulated, grouped.simulate(rows, 20_000, random_seed=1))


def test_the_rows_of_an_unseen_group_share_its_effect(grouped):
    rows = pd.DataFrame({"x": 1.0, "g": [998, 998, 999]})
    correlation = np.corrcoef(grouped.simulate(rows, 5000, random_seed=1).T)
    assert correlation[0, 1] == pytest.approx(1 / (1 + 1.5**2), abs=0.12)
    assert abs(correlation[0, 2]) < 0.06
    typical = grouped.simulate(rows[["x"]], 5000, random_seed=1, effects=False)
    assert abs(np.corrcoef(typical.T)[0, 1]) < 0.06


def test_a_group_is_interpolated_with_its_own_effects(grouped):
    rows = grouped_table()[::90]
    at_level = grouped.predict(rows, quantiles=0.5)
    near_level = grouped.predict(rows, quantiles=0.5001)
    np.testing.assert_allclose(near_level, at_level, atol=2e-3)


def test_an_unseen_group_has_the_spread_between_groups():
    data = grouped_table(300, 10)
    train = data[(data["g"] < 150) & (data.index % 10 < 6)]
    is_known = data["g"] < 150
    fit = fitted(pmq.ALD, "y ~ x + z + (1 | g)", train.set_index("g"), [0.1, 0.9])
    seen = data[is_known & (data.index % 10 >= 6)]
    unseen = data[~is_known]
    intervals = [
        fit.predict_interval(rows.set_index("g"), 0.8).set_axis(rows.index)
        for rows in (seen, unseen)
    ]
    assert covered(intervals[0], seen["y"]) == pytest.approx(0.8, abs=0.05)
    assert covered(intervals[1], unseen["y"]) == pytest.approx(0.8, abs=0.05)
    assert np.diff(intervals[1]).mean() > 1.08 * np.diff(intervals[0]).mean()


def test_terms_that_effects_absorb_are_dropped():
    fit = fitted(pmq.ALD, "y ~ z + x | g", grouped_table(), collinear="drop")
    assert list(fit.summary().loc[0.5].index) == ["Intercept", "x"]


def test_withholding_some_levels_leaves_the_predictions_at_the_others():
    data = grouped_table()
    fit = fitted(pmq.ALD, "y ~ x + (1 | g)", data, [0.1, 0.25, 0.5, 0.75])
    partly_withheld = withholding(fit, "estimates", levels=[0.5, 0.75])
    assert_same_but(
        partly_withheld.predict(data[:1]), fit.predict(data[:1]), [False, False, True, True]
    )
    interval = partly_withheld.predict_interval(data[:1], 0.5)
    assert interval.isna().to_numpy().tolist() == [[False, True]]
    assert 0.1 < np.isfinite(partly_withheld.simulate(data[:1], random_seed=1)).mean() < 0.4


def test_a_marginal_effect_warns_if_fixed_effects_absorb_its_main_term():
    data = table().assign(firm=np.arange(600) % 30).eval("large = 1.0 * (firm > 14)")
    fit = fitted(pmq.ALD, "y ~ x * large | firm", data, collinear="drop")
    fit.marginal_effects("x")
    with pytest.warns(pmq.QuantileWarning, match="The effect of 'large' needs 'large'"):
        fit.marginal_effects("large")


@pytest.mark.slow
def test_a_table_lists_the_fixed_effects_and_the_clusters_that_they_bring():
    plain = fitted(pmq.ALD, "I(y * 50) ~ x", table())
    fit = fitted(pmq.ALD, "y ~ x | g", grouped_table())
    text = pmq.table({"With": fit, "Without": plain}, labels={"g": "Firm"})
    assert line_of(text, "Firm fixed effects").split()[3:] == ["Yes", "No"]
    assert line_of(text, "Clustered by").split()[2:] == ["Firm", "none"]
    assert fit.__maketables_fixef_string__ == "g"


def test_a_fit_with_group_effects_refuses_a_shortfall(grouped):
    with pytest.raises(ValueError, match="There is no shortfall"):
        grouped.shortfall({"x": 1.0})
