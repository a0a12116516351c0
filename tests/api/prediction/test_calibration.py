"""The calibration plot's range for the coverage that chance alone would give."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import pymc_quantile as pmq
from pymc_quantile.prediction.calibration import calibration_of
from tables import fitted


@pytest.mark.parametrize("way", ["time", "cluster"])
def test_the_range_of_chance_allows_for_dependence(way, rng):
    """A range that took the rows for independent would leave out about half of these windows."""
    y = signal.lfilter([1], [1, -0.8], rng.normal(size=80_000))
    data = pd.DataFrame({"y": y, "time": range(80_000), "cluster": np.arange(80_000) // 20})
    fit = fitted(pmq.ALD, "y ~ 1", data[:40_000], [0.1, 0.5], **{way: way})
    windows = (data[start : start + 400] for start in range(40_000, 80_000, 400))
    scores = pd.concat(calibration_of(fit._parts.predictor(), rows).overall for rows in windows)
    assert 0.88 < scores["coverage"].between(scores["low"], scores["high"]).mean() < 0.995

    legend = fit.plot_calibration(data[["y"]][-400:]).axes[0].get_legend()
    assert ("independent" in legend.get_texts()[0].get_text()) == (way == "cluster")
