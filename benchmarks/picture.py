"""The README's picture: the usual 90% intervals beside ours, on the same simulated tables.

python benchmarks/picture.py docs/images/coverage.png
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_quantile as pmq
from designs import case_3

TABLES = 100
ROWS = 500
TAU = 0.9
BLUE = "#0072B2"
RED = "#D55E00"


def intervals(data: pd.DataFrame) -> list[np.ndarray]:
    """The usual 90% interval for the slope on x1, and then ours.

    The usual Bayesian model samples its scale, and its posterior is not adjusted.
    """
    usual = pmq.ALD("y ~ x1 + x2", data, TAU, sigma="sample").fit(random_seed=1)
    draws = usual.idata["posterior_unadjusted"]["beta"].sel(term="x1")
    ours = pmq.ALD("y ~ x1 + x2", data, TAU).fit(random_seed=1).summary(0.9).loc[TAU, "x1"]
    return [np.quantile(draws, [0.05, 0.95]), ours[["lower", "upper"]].to_numpy()]


if __name__ == "__main__":
    tables = [case_3(np.random.default_rng(seed), ROWS, TAU) for seed in range(TABLES)]
    truth = tables[0][1][1]
    limits = np.array([intervals(data) for data, _ in tables])
    # The tables are drawn in the order of the midpoints of our intervals.
    limits = limits[np.argsort(limits[:, 1].mean(axis=1))]
    figure, axes = plt.subplots(1, 2, figsize=(8.4, 2.5), sharey=True, layout="constrained")
    names = "The usual Bayesian model", "pymc-quantile"
    for axis, name, (lower, upper) in zip(axes, names, limits.transpose(1, 2, 0), strict=True):
        missed = (truth < lower) | (upper < truth)
        axis.vlines(range(TABLES), lower, upper, np.where(missed, RED, BLUE), linewidth=1.4)
        axis.axhline(truth, color="black", linewidth=0.8)
        axis.set_title(f"{name}: {missed.sum()} of {TABLES} miss", fontsize="medium")
        axis.set(xticks=[], xlabel="90% intervals, from one simulated table each")
        axis.spines[["top", "right", "bottom"]].set_visible(False)
    axes[0].set_yticks([truth], ["true\nslope"])
    figure.savefig(sys.argv[1], dpi=130)
