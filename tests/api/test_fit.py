"""A fit's summary, contrasts, tests and predictions agree with its draws."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_quantile as pmq
from oracles import rho
from tables import draws_of, fitted, table

SLOPE_GAP = {(0.9, "income"): 1, (0.1, "income"): -1}


def test_summary_describes_the_draws_that_arviz_sees(engel_fit):
    summary = engel_fit.summary(0.9)
    draws = draws_of(engel_fit.idata)
    assert engel_fit.idata.posterior["beta"].dims == ("chain", "draw", "tau", "term")
    assert summary.index.names == ["tau", "term"]
    assert " ".join(summary) == "estimate se lower upper posterior_sd ess r_hat"
    np.testing.assert_allclose(summary["estimate"], draws.mean(axis=0))
    np.testing.assert_allclose(engel_fit.cov(), np.cov(draws.T))
    np.testing.assert_allclose(summary["upper"] - summary["lower"], 3.289707 * summary["se"], 1e-6)
    unadjusted = draws_of(engel_fit.idata, group="posterior_unadjusted")
    np.testing.assert_allclose(summary["posterior_sd"], unadjusted.std(axis=0, ddof=1))
    by_iqr = engel_fit.summary(se="iqr")["se"]
    np.testing.assert_allclose(by_iqr, np.ptp(np.percentile(draws, [25, 75], axis=0), 0) / 1.349)


def test_a_contrast_and_the_wald_test_follow_from_the_draws(engel_fit):
    draws = draws_of(engel_fit.idata)
    gap = draws[:, 5] - draws[:, 1]
    contrast = engel_fit.contrast(SLOPE_GAP)
    assert contrast["estimate"] == pytest.approx(gap.mean())
    assert contrast["p_value"] == pytest.approx(2 * stats.norm.sf(gap.mean() / gap.std(ddof=1)))

    gaps = draws[:, [3, 5]] - draws[:, [1]]
    statistic = gaps.mean(axis=0) @ np.linalg.solve(np.cov(gaps.T), gaps.mean(axis=0))
    expected = [statistic, 2, stats.chi2.sf(statistic, 2)]
    np.testing.assert_allclose(engel_fit.test_equal_slopes(), expected)


@pytest.mark.parametrize("template", [pmq.ALD, pmq.Score])
def test_equal_slopes_tells_the_terms_apart(template):
    fit = fitted(template, "y ~ x + z", table(3000), [0.25, 0.75])
    p_value_of_x = fit.test_equal_slopes("x")["p_value"]
    p_value_of_z = fit.test_equal_slopes(["z"])["p_value"]
    assert p_value_of_x < 1e-6 < 1e-3 < p_value_of_z


def test_predictions_and_scores_follow_from_the_draws(engel_fit):
    data = pmq.datasets.engel()[:40]
    curves = draws_of(engel_fit.idata).reshape(-1, 3, 2) @ [np.ones(40), data["income"]]
    predicted = engel_fit.predict(data)
    assert predicted.index.names == ["row", "tau"]
    np.testing.assert_allclose(predicted["estimate"].unstack(), curves.mean(axis=0).T)
    np.testing.assert_allclose(predicted["se"].unstack(), curves.std(axis=0, ddof=1).T)

    y = data["foodexp"].to_numpy()
    top = curves.mean(axis=0)[2]
    loss = rho(y - top, 0.9).mean()
    baseline = min(rho(y - guess, 0.9).mean() for guess in y)
    expected = [loss, np.mean(y <= top), 1 - loss / baseline]
    np.testing.assert_allclose(engel_fit.evaluate(data).loc[0.9], expected)


def test_levels_that_cross_are_sorted(engel_fit):
    new = pd.DataFrame({"income": [-500.0, 500.0]})
    crossed = engel_fit.predict(new, monotone=False)["estimate"].unstack()
    assert (np.diff(crossed) < 0).any()
    ordered = engel_fit.predict(new)["estimate"].unstack()
    np.testing.assert_allclose(ordered, np.sort(crossed))


def test_sorting_leaves_other_rows_alone():
    """Far out, the bounds of two levels cross, though their estimates do not."""
    fit = fitted(pmq.ALD, "y ~ x", table(), [0.5, 0.98])
    new = {"x": [-1.5]}
    assert (np.diff(fit.predict(new, 0.999999)["lower"]) < 0).all()
    pd.testing.assert_frame_equal(fit.predict(new, 0.999999, False), fit.predict(new, 0.999999))


def test_a_printed_fit_names_its_formula_rows_sampler_and_intervals(engel_fit):
    text = repr(engel_fit)
    for part in ("foodexp ~ income", "235 used, 0 dropped", "ada_is", "sandwich", "Intercept"):
        assert part in text
    assert "Warning" not in text


@pytest.mark.parametrize("template", [pmq.ALD, pmq.Score])
def test_arviz_reads_the_result(template):
    fit = fitted(template, "y ~ x", table(), [0.25, 0.75])
    sd = az.summary(fit.idata, var_names="beta", round_to=6)["sd"].astype(float)
    np.testing.assert_allclose(sd, fit.summary()["se"], rtol=1e-3)
    assert az.plot_trace(fit.idata) is not None
    assert az.plot_forest(fit.idata) is not None
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.summary(95), "prob"),
        (lambda fit: fit.summary(se="mad"), "se must"),
        (lambda fit: fit.contrast({(0.3, "income"): 1}), "no level 0.3"),
        (lambda fit: fit.contrast({(0.5, "age"): 1}), "no term 'age'"),
        (lambda fit: fit.contrast({}), "not all zero"),
        (lambda fit: fit.test_equal_slopes([]), "a slope"),
        (lambda fit: fit.predict({"incme": [1.0]}), "no column 'income'"),
        (lambda fit: fit.evaluate({"income": [1.0]}), "no column 'foodexp'"),
    ],
)
def test_bad_arguments_are_refused(engel_fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(engel_fit)
