"""Two-way clusters, and errors that are dependent over time."""

import dask.dataframe as dd
import numpy as np
import pytest
from dependent_tables import PERIOD, UNIT, panel, series
from scipy import stats

import pymc_quantile as pmq
from pymc_quantile.engine.data.dependence import Dependence
from tables import fitted, warns


def sum_over_pairs(values, kernel, count=np.inf):
    """The sum over pairs of rows of kernel[i, j] v_i v_j', corrected for `count` clusters."""
    return values.T @ kernel @ values / (1 - 1 / count)


def test_each_covariance_is_its_sum_over_pairs_of_rows(rng):
    values = panel(rng)[["x", "y"]].to_numpy()
    values = values - values.mean(axis=0)
    unit, period = (codes[:, None] == codes for codes in (UNIT, PERIOD))
    waves = np.cos(np.pi * np.outer(PERIOD + 0.5, np.arange(1, 5)) / 64)
    slow = waves @ waves.T * 2 / 3
    # Each case has a dependence, its degrees of freedom and its covariance.
    expected = [
        (
            Dependence(UNIT, PERIOD),
            24,
            sum_over_pairs(values, unit, 25)
            + sum_over_pairs(values, period, 64)
            - sum_over_pairs(values, unit & period, 1600),
        ),
        (Dependence(period=PERIOD), 3, sum_over_pairs(values, slow)),
        (
            Dependence(UNIT, period=PERIOD),
            3,
            sum_over_pairs(values, unit, 25) + sum_over_pairs(values, slow * ~unit),
        ),
    ]
    for dependence, df, covariance in expected:
        np.testing.assert_allclose(dependence.covariance(values.__getitem__), covariance, rtol=1e-9)
        assert dependence.df == df


def test_two_ways_never_give_a_variance_near_zero():
    # With signs like a chessboard's, the sums by unit and by period nearly cancel.
    chequered = (-1.0) ** (UNIT + PERIOD)[:, None]
    variance = Dependence(UNIT, PERIOD).covariance(chequered.__getitem__)
    assert variance.item() == pytest.approx(800, rel=0.01)


@pytest.mark.parametrize("template", [pmq.ALD, pmq.Score, pmq.JointALD])
def test_two_way_clusters_give_the_same_fit_however_they_are_given(template, rng):
    data = panel(rng)
    both = fitted(template, "y ~ x", data, 0.75, cluster=["firm", "year"])
    assert "25 by 64 clusters" in repr(both)
    for given in (data[["firm", "year"]], [UNIT, PERIOD], np.column_stack([UNIT, PERIOD])):
        assert fitted(template, "y ~ x", data, 0.75, cluster=given).summary().equals(both.summary())
    for way in ("firm", "year"):
        one = fitted(template, "y ~ x", data, 0.75, cluster=[way]).summary()
        assert both.summary()["se"].iloc[0] > 1.05 * one["se"].iloc[0]


def test_intervals_over_time_cover():
    covered = []
    for seed in range(100):
        fit = pmq.ALD("y ~ x", series(seed), time="day").fit(
            250, random_seed=seed, progressbar=False
        )
        summary = fit.summary(0.9)
        covered.append((summary["lower"] < [0, 1]) & (summary["upper"] > [0, 1]))
    # Without time=, the coverage is about 0.58.
    assert 0.82 < np.mean(covered) < 0.96
    np.testing.assert_allclose(
        summary["upper"] - summary["estimate"], stats.t.ppf(0.95, 20) * summary["se"]
    )


def test_few_periods_give_a_warning(rng):
    with warns("few-periods"):
        fitted(pmq.ALD, "y ~ x", panel(rng).query("year < 20"), time="year")


def test_clusters_of_very_uneven_sizes_give_a_warning(rng):
    with warns("uneven-clusters"):
        fitted(pmq.ALD, "y ~ x", panel(rng), cluster=np.where(UNIT < 10, -1, PERIOD))


@pytest.mark.parametrize("template", [pmq.ALD, pmq.JointALD])
@pytest.mark.parametrize("firms", [12, 25])
def test_a_term_of_two_clusters_alone_has_an_unbounded_interval(template, firms, rng):
    data = panel(rng).query(f"firm < {firms}").eval("law = 1.0 * (firm < 2)")
    expected_codes = ["confined-term", "few-clusters"] if firms < 20 else ["confined-term"]
    with warns(*expected_codes):
        summary = fitted(template, "y ~ x + law", data, 0.6, cluster="firm").summary()
    assert np.isfinite(summary["estimate"]).all()
    assert np.isinf(summary["upper"]).tolist() == [False, False, True]


def test_a_baseline_of_one_cluster_unbounds_all_that_is_measured_from_it(rng):
    data = panel(rng).assign(arm=np.where(UNIT == 0, "a", np.where(UNIT % 2, "b", "c")))
    with warns("confined-term") as caught:
        fitted(pmq.ALD, "y ~ x + arm", data, cluster="firm")
    assert caught[0].terms == ("Intercept", "arm[T.b]", "arm[T.c]")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": ["firm", "year", "x"]}, "list of two"),
        ({"cluster": ["firm", "year"], "time": "year"}, "one column in cluster="),
        ({"time": np.zeros(1600)}, "same in every row"),
        ({"time": PERIOD.astype(str)}, "pd.to_datetime"),
    ],
)
def test_bad_clusters_and_times_are_refused(options, message, rng):
    with pytest.raises((TypeError, ValueError), match=message):
        pmq.ALD("y ~ x", panel(rng), **options)


@pytest.mark.parametrize("options", [{"cluster": ["firm", "year"]}, {"time": "year"}], ids=str)
def test_dependence_survives_saving_and_cross_validation_but_is_refused_on_dask(
    options, rng, tmp_path
):
    data = panel(rng)
    template = pmq.ALD("y ~ x", data, **options)
    fit = template.fit(random_seed=1)
    fit.save(tmp_path / "fit.nc")
    loaded = pmq.load(tmp_path / "fit.nc")
    assert loaded.summary().equals(fit.summary())
    again = pmq.adjust(loaded.idata, method="ij").posterior["beta"].std(["chain", "draw"])
    np.testing.assert_allclose(again.values.ravel(), fit.summary()["se"], rtol=0.2)
    plain = pmq.ALD("y ~ x", data).cross_validate(random_seed=1)
    assert template.cross_validate(random_seed=1)["se"].item() > 1.2 * plain["se"].item()
    with pytest.raises(ValueError, match="cannot go with a Dask frame"):
        pmq.ALD("y ~ x", dd.from_pandas(data, 2), **options)
