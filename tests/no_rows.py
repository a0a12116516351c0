"""A check that every kind of term must pass."""

import numpy as np

import pymc_quantile as pmq
from tables import fitted, table


def assert_no_rows_give_no_predictions(terms):
    data = table().assign(month=np.arange(600) % 12 + 1, t=np.arange(600))
    fit = fitted(pmq.ALD, f"np.log(y + 20) ~ {terms}", data, [0.2, 0.8], time="t")
    for none in data[:0], {name: [] for name in data}:
        assert fit.predict(none, scale="response").shape == (0, 4)
        assert fit.predict_interval(none, 0.5).shape == (0, 2)
        assert fit.cdf(none, []).shape == (0,)
