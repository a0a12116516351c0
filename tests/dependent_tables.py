"""A series and a panel whose errors are dependent."""

import numpy as np
import pandas as pd
from scipy import signal

UNIT, PERIOD = np.indices((25, 64)).reshape(2, -1)


def series(seed=0, correlation=0.8):
    noise = np.random.default_rng(seed).normal(0, (1 - correlation**2) ** 0.5, (2, 600))
    x, e = signal.lfilter([1], [1, -correlation], noise)
    return pd.DataFrame({"y": x + e, "x": x, "day": pd.date_range("2020-01-01", periods=600)})


def panel(rng):
    x, e = (sum(rng.normal(size=1600)[by] for by in (UNIT, 99 + PERIOD, ...)) for _ in range(2))
    return pd.DataFrame({"y": x + e, "x": x, "firm": UNIT, "year": PERIOD})
