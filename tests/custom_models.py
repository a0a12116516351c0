"""Models for `Custom`, and tables to fit them to."""

import numpy as np
import pandas as pd
import pymc as pm

LEVELS = [0.1, 0.5, 0.9]
CENTRED_LINE = "np.log(foodexp) ~ center(np.log(income))"


def centred_line(rows):
    """The model of `CENTRED_LINE`, under weak priors."""
    x = np.log(rows["income"])
    return pm.Normal("height", 6, 10) + pm.Normal("beta", 0, 10) * (x - x.mean())


def plain_line(rows):
    return pm.Normal("a", 0, 20) + pm.Normal("b", 0, 20) * rows["x"]


def lines_of_subjects(subjects=12, size=40):
    """Parallel lines with standard normal noise, whose heights have an SD of 3."""
    rng = np.random.default_rng(3)
    subject = np.repeat(np.arange(subjects), size)
    x = rng.uniform(0, 2, len(subject))
    y = 3 * rng.normal(size=subjects)[subject] + x + rng.normal(size=len(x))
    return pd.DataFrame({"id": 101 + 7 * subject, "x": x, "y": y})


def centred(rows):
    heights = pm.Normal("heights", pm.Normal("mean", 0, 10), pm.HalfNormal("sd", 5), dims="id")
    return heights[rows["id"]] + pm.Normal("slope", 0, 10) * rows["x"]


def non_centred(rows):
    heights = pm.Normal("mean", 0, 10) + pm.HalfNormal("sd", 5) * pm.Normal("z", dims="id")
    return heights[rows["id"]] + pm.Normal("slope", 0, 10) * rows["x"]
