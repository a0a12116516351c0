"""`template.bootstrap`, against standard errors that are known."""

from functools import partial

import dask.dataframe as dd
import numba
import numpy as np
import pandas as pd
import pytest
from scipy import signal

import pymc_quantile as pmq
from pymc_quantile.engine.data.resampling import IndependentUnits
from pymc_quantile.extensions.groups.clustering import dependent_groups
from tables import grouped_table, survival_table, table

# For normal errors, this is the standard error of the median over that of the mean.
MEDIAN_TO_MEAN_SE = (np.pi / 2) ** 0.5


def test_rows_clusters_and_counts_give_their_own_errors(rng):
    data = pd.DataFrame({"y": rng.normal(size=800), "k": range(800), "n": 4})
    repeated = data.loc[data.index.repeat(4)]
    for template, rows in [
        (pmq.ALD("y ~ 1", data), 800),
        (pmq.ALD("y ~ 1", repeated, cluster="k"), 800),
        (pmq.ALD("y ~ 1", data, frequency="n"), 3200),
    ]:
        result = template.bootstrap(100, prob=0.8, random_seed=1)
        np.testing.assert_allclose(
            result[["se", "bootstrap_se"]], MEDIAN_TO_MEAN_SE / rows**0.5, rtol=0.35
        )
        assert 0.65 < result["coverage"].item() < 0.95


def test_blocks_keep_the_dependence_of_a_series(rng):
    y = signal.lfilter([0.6], [1, -0.8], rng.normal(size=3000))
    data = pd.DataFrame({"y": y, "t": range(3000)}).sample(frac=1, random_state=0)
    result = pmq.ALD("y ~ 1", data, time="t").bootstrap(80, random_seed=1)
    # This is the long-run variance of the indicator that y lies below its median.
    long_run_variance = 1 / 4 + np.arcsin(0.8 ** np.arange(1, 99)).sum() / np.pi
    assert result["bootstrap_se"].item() == pytest.approx(
        (2 * np.pi * long_run_variance / 3000) ** 0.5, rel=0.3
    )


@pytest.mark.parametrize("formula", ["y ~ x + z + (1 | g)", "y ~ x | g + h"])
def test_groups_agree_with_the_fits_errors(formula):
    """If the absorbed intercept followed the groups drawn, it would vary ten times as much."""
    data = grouped_table().assign(y=lambda d: d["y"] + 10 * d["u"])
    result = pmq.ALD(formula, data).bootstrap(30, random_seed=1)
    assert result.attrs == {"units": "groups of 'g'", "failed": 0}
    np.testing.assert_allclose(result["bootstrap_se"], result["se"], rtol=0.45)


def test_groups_nested_in_a_resampled_unit_are_new_groups_in_each_copy(rng):
    data = grouped_table(40, 6).assign(site=lambda d: d["g"] // 4)
    rows = pmq.ALD("y ~ x + (1 | site/g) | h", data, cluster="g")._setup.table.rows
    resampled, drawn = IndependentUnits.of(rows, dependent_groups(rows)).resampled(rng)
    assert data["site"][drawn].nunique() < 10
    np.testing.assert_array_equal(resampled.y, data["y"][drawn])
    sizes = {factor.name: factor.totals() for factor in resampled.membership.factors}
    assert sizes["site"].tolist() == [24] * 10
    assert (
        sizes["site:g"].tolist() == np.bincount(resampled.dependence.cluster).tolist() == [6] * 40
    )
    assert len(sizes["h"]) == 8


@pytest.mark.parametrize(
    "template",
    [
        partial(pmq.Score, "y ~ x + s(z)", table(), [0.25, 0.75], weights=1 + table()["x"]),
        partial(pmq.JointALD, "y ~ x", table(), 0.9),
        partial(pmq.ALD, "y ~ x", survival_table(), event="died"),
        partial(
            pmq.ALD, "np.round(y) ~ x + z", table(), resolution=1, prior=pmq.priors.AdaptiveLasso()
        ),
        pytest.param(partial(pmq.LID, "y ~ x", table(), knots=2), marks=pytest.mark.slow),
    ],
)
def test_every_template_has_the_rows_of_its_summary(template):
    result = template().bootstrap(8, random_seed=1)
    summary = template().fit(random_seed=1).summary()
    assert result.index.equals(summary.index)
    np.testing.assert_allclose(result["se"], summary["se"], rtol=0.25)
    assert (result["bootstrap_se"] / result["se"]).between(0.2, 2.5).all()


def test_a_seed_gives_the_same_table_on_one_thread(monkeypatch):
    template = pmq.ALD("y ~ x", table())
    result = template.bootstrap(10, random_seed=1)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 1)
    assert template.bootstrap(10, random_seed=1).equals(result)


def test_only_a_missing_baseline_makes_a_refit_fail():
    data = table(200).assign(g=lambda d: d["g"].mask(d.index == 0, "rare"))
    assert pmq.ALD("y ~ g", data).bootstrap(20, random_seed=1).notna().all(axis=None)
    with pytest.warns(pmq.QuantileWarning, match=r"\d+ of 20 refits failed.*collinear"):
        result = pmq.ALD("y ~ C(g, contr.treatment('rare'))", data).bootstrap(20, random_seed=1)
    assert 1 < result.attrs["failed"] < 15


def test_few_units_warn():
    with pytest.warns(pmq.QuantileWarning, match="only 6 groups of 'g'"):
        pmq.ALD("y ~ x + (1 | g)", grouped_table(6, 30)).bootstrap(3, random_seed=1)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x", {"cluster": ["g", "h"]}),
        ("y ~ x", {"cluster": "g", "time": "x"}),
        ("y ~ x + (1 | g) + (1 | h)", {}),
        ("y ~ x + (1 | h)", {"cluster": "g"}),
    ],
)
def test_crossed_groupings_leave_no_unit_to_resample(formula, options):
    with pytest.raises(ValueError, match="nothing to resample"):
        pmq.ALD(formula, grouped_table(), **options).bootstrap()


def test_bad_arguments_are_refused():
    template = pmq.ALD("y ~ x", table())
    for options in ({"replications": 1}, {"replications": 10**9}, {"prob": 95}):
        with pytest.raises(ValueError, match=next(iter(options))):
            template.bootstrap(**options)
    with pytest.raises(ValueError, match="in memory"):
        pmq.ALD("y ~ x", dd.from_pandas(table(), 2)).bootstrap()
