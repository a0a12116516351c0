"""Standard errors under sampling weights, frequencies, clusters and density weights."""

import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pmq
from tables import assert_same_fit, fitted, table

DATA = table(1000).assign(w=np.resize([1, 2, 5], 1000), c=np.arange(1000) // 10)
pytestmark = pytest.mark.parametrize("template", [pmq.ALD, pmq.Score])


def summary(template, data=DATA, **options):
    """The summary of a fit of y on x and z at two quantile levels."""
    return fitted(template, "y ~ x + z", data, [0.5, 0.75], **options).summary()


def test_only_the_ratios_of_weights_matter(template):
    first, second = (summary(template, weights=k * DATA["w"]) for k in (1, 1000))
    pd.testing.assert_frame_equal(first, second, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"cluster": "c"}, {"lower": 0}, {"efficient": True}])
def test_frequency_equals_repeated_rows(template, options):
    data = DATA.assign(y=DATA["y"].clip(options.get("lower")))
    counted = summary(template, data, frequency="w", **options)
    assert_same_fit(summary(template, data.loc[data.index.repeat(data["w"])], **options), counted)


def test_weighted_errors_match_a_bootstrap(template, rng):
    X = DATA[["x", "z"]].assign(one=1)[["one", "x", "z"]]
    counts = rng.poisson(size=(200, 1000))
    se = np.std([pmq.rq(X, DATA["y"], [0.5, 0.75], DATA["w"] * k) for k in counts], axis=0)
    ratio = summary(template, weights="w")["se"] / se.ravel()
    assert 0.85 < ratio.mean() < 1.15


def test_copies_within_a_cluster_add_no_information(template):
    copies = DATA.loc[DATA.index.repeat(4)]
    ratio = (
        summary(template, copies, cluster=copies.index.to_numpy())["se"] / summary(template)["se"]
    )
    assert 0.85 < ratio.mean() < 1.15


def test_few_clusters_warn(template):
    with pytest.warns(pmq.QuantileWarning, match="only 12 clusters"):
        fitted(template, "y ~ x", DATA, cluster=np.arange(1000) % 12)


def test_density_weights_shorten_intervals(template, rng):
    x = rng.uniform(0, 1, 5000)
    data = pd.DataFrame({"x": x, "y": x + (0.05 + x) * rng.normal(size=5000)})
    plain, efficient = (
        fitted(template, "y ~ x", data, efficient=e).summary() for e in (False, True)
    )
    assert (efficient["se"] < 0.9 * plain["se"]).all()
    assert (abs(efficient["estimate"] - [0, 1]) < 3.5 * efficient["se"]).all()


def test_limits_weights_frequencies_and_clusters_together_recover_the_truth(template):
    data = DATA.assign(y=DATA["y"].clip(0, 7), f=np.resize([1, 2], 1000))
    options = {"lower": 0, "upper": 7, "weights": "w", "frequency": "f", "cluster": "c"}
    result = summary(template, data, efficient=True, **options)
    assert (abs(result["estimate"] - [1, 2, -1, 1.674, 2.674, -1]) < 3.5 * result["se"]).all()
