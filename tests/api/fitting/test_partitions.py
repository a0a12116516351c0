"""A table in Dask partitions gives the fit that the same rows give in memory."""

import logging
import os
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import pymc_quantile as pmq
from tables import assert_same_fit, fitted, table

N = 40_000
DATA = table(N).assign(w=1.0 + np.arange(N) % 4, c=np.arange(N) % 300)


def partitioned(data, count=5):
    """The table as a Dask frame of `count` partitions, with its rows numbered anew."""
    return dd.from_pandas(data.reset_index(drop=True), count)


@pytest.mark.slow
@pytest.mark.parametrize("template", [pmq.ALD, pmq.Score])
@pytest.mark.parametrize(
    "options",
    [{}, {"weights": "w", "cluster": "c"}, {"frequency": "w"}, {"lower": 1}, {"resolution": 0.01}],
    ids=str,
)
def test_sorted_partitions_agree_with_memory(template, options, caplog):
    data = DATA.assign(y=DATA["y"].clip(options.get("lower"))).sort_values("y")
    with caplog.at_level(logging.INFO, "pymc_quantile"):
        in_memory, on_dask = (
            fitted(template, "y ~ x + z", rows, [0.4, 0.75], **options)
            for rows in (data, partitioned(data))
        )
    assert_same_fit(in_memory.summary(), on_dask.summary())
    assert in_memory._report.intervals.method == on_dask._report.intervals.method
    assert in_memory._report.lines.get("Data") == on_dask._report.lines.get("Data")
    assert sum("took" in message for message in caplog.messages) == 4


def test_partitions_agree_on_knots_centres_and_categories():
    data = DATA.sort_values("x").reset_index(drop=True)
    data.loc[N - 400 :, "g"] = "A, in the last partition only"
    # This leaves the first partition with no usable row.
    data.loc[: N // 5, "y"] = np.nan
    # The query leaves the third partition empty.
    parts = partitioned(data.assign(part=data.index // (N // 5))).query("part != 2")
    formula = "y ~ bs(x, df=6) + scale(z) + center(w) + g"
    data = parts.compute()
    in_memory, on_dask = (fitted(pmq.ALD, formula, rows) for rows in (data, parts))
    pd.testing.assert_index_equal(in_memory.summary().index, on_dask.summary().index)
    assert_same_fit(in_memory.summary(), on_dask.summary())
    assert_same_fit(in_memory.predict(data[-20:]), on_dask.predict(data[-20:]))
    assert in_memory._report.lines["Rows"] == on_dask._report.lines["Rows"]


def test_a_small_table_in_many_partitions(engel_fit):
    parts = partitioned(pmq.datasets.engel(), 40)
    fit = fitted(pmq.ALD, "foodexp ~ income", parts, [0.1, 0.5, 0.9])
    assert_same_fit(engel_fit.summary(), fit.summary())


def test_float_cluster_labels_mean_the_same_in_every_partition():
    data = DATA[:3000].assign(c=lambda d: d["c"].mask(d.index == 0, 0.5))
    fits = [fitted(pmq.ALD, "y ~ x", rows, cluster="c") for rows in (data, partitioned(data))]
    assert all("301 clusters" in repr(fit) for fit in fits)


def test_predict_is_lazy_and_evaluate_runs_by_partition(tmp_path):
    fit = fitted(pmq.ALD, "y ~ x + g", partitioned(DATA), [0.25, 0.75])
    reads = []
    parts = partitioned(DATA).map_partitions(lambda part: reads.append(1) or part, meta=DATA[:0])
    lazy = fit.predict(parts)
    assert not reads
    for predictions in (lazy, fit.predict()):
        pd.testing.assert_frame_equal(predictions.compute(), fit.predict(DATA))
    pd.testing.assert_frame_equal(fit.evaluate(parts), fit.evaluate(DATA), rtol=1e-6)

    fit.save(tmp_path / "fit.nc")
    loaded = pmq.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(DATA), fit.predict(DATA))
    with pytest.raises(ValueError, match="in a Dask frame"):
        loaded.predict()


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda parts: pmq.LID("y ~ x", parts), "LID cannot go with a Dask"),
        (lambda parts: pmq.JointALD("y ~ x", parts, 0.99), "JointALD cannot go with a Dask"),
        (lambda parts: pmq.ALD("y ~ x", parts, efficient=True), "needs all rows"),
        (lambda parts: pmq.ALD("y ~ x", parts, prior=pmq.priors.AdaptiveLasso()), "needs all rows"),
        (lambda parts: pmq.ALD("y ~ x", parts).model, "needs all rows"),
        (lambda parts: pmq.ALD("y ~ x", parts).fit(sampler="nuts"), "needs all rows"),
        (lambda parts: pmq.ALD("y ~ x", parts).cross_validate(), "in memory"),
        (lambda parts: pmq.ALD("y ~ x", parts, weights=np.ones(1000)), "name of a column"),
        (lambda parts: pmq.ALD("y ~ I(x - x.mean())", parts), "depend on the other rows"),
        (lambda parts: pmq.ALD("y ~ bs(center(x), df=4)", parts), "nests transforms"),
        (lambda parts: pmq.ALD("y ~ np.log(w - 1)", parts), "infinite"),
        (lambda parts: pmq.ALD("y ~ x + I(2 * x)", parts), "collinear"),
        (lambda parts: pmq.ALD("y ~ xx", parts), "no column 'xx'"),
        (lambda parts: pmq.ALD("y ~ x", parts[parts["x"] > 9]), "no rows"),
        (lambda parts: pmq.ALD("y ~ x", parts, weights="z"), "negative"),
        (lambda parts: pmq.ALD("y ~ x", parts.assign(c=1), cluster="c"), "one cluster"),
    ],
)
def test_what_cannot_work_on_partitions_is_refused(use, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        use(partitioned(DATA[:1000]))


@pytest.mark.slow
def test_a_worker_that_dies_in_a_pass_changes_nothing(tmp_path):
    def read(number, folder):
        """Read a partition. The fourth read of number 3, in the last pass, ends its process."""
        with Path(folder, str(number)).open("a") as count:
            count.write(".")
            count.flush()
            if number == 3 and count.tell() == 4:
                os._exit(1)
        return rows[number::8]

    rows = DATA
    parts = dd.from_map(read, range(8), args=[str(tmp_path)], meta=DATA[:0])
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster, Client(cluster):
        after_crash = fitted(pmq.ALD, "y ~ x + g", parts).summary()
    assert len((tmp_path / "3").read_text()) == 5
    pd.testing.assert_frame_equal(after_crash, fitted(pmq.ALD, "y ~ x + g", parts).summary())
