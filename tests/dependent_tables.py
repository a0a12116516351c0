"""A simulated time series and a simulated panel, both with dependent errors."""

import numpy as np
import pandas as pd
from scipy import signal

# These are the unit and the period of each row, in a panel of 25 units and 64 periods.
UNIT, PERIOD = np.indices((25, 64)).reshape(2, -1)


def series(seed=0, correlation=0.8):
    """600 days of y = x + e, where x and e are AR(1) series with a stationary variance of 1."""
    noise = np.random.default_rng(seed).normal(0, (1 - correlation**2) ** 0.5, (2, 600))
    x, e = signal.lfilter([1], [1, -correlation], noise)
    return pd.DataFrame({"y": x + e, "x": x, "day": pd.date_range("2020-01-01", periods=600)})


def panel(rng):
    """A panel of y = x + e, where x and e each sum a firm's, a year's and a row's normal effect."""
    x, e = (sum(rng.normal(size=1600)[by] for by in (UNIT, 99 + PERIOD, ...)) for _ in range(2))
    return pd.DataFrame({"y": x + e, "x": x, "firm": UNIT, "year": PERIOD})
