"""A check that every kind of term must pass: an empty table gets empty predictions."""

import numpy as np

import pymc_quantile as pmq
from tables import fitted, table


def assert_no_rows_give_no_predictions(terms):
    """Fit a formula with these terms, and check the shapes of its answers for an empty table."""
    data = table().assign(month=np.arange(600) % 12 + 1, t=np.arange(600))
    fit = fitted(pmq.ALD, f"np.log(y + 20) ~ {terms}", data, [0.2, 0.8], time="t")
    for empty in data[:0], {name: [] for name in data}:
        assert fit.predict(empty, scale="response").shape == (0, 4)
        assert fit.predict_interval(empty, 0.5).shape == (0, 2)
        assert fit.cdf(empty, []).shape == (0,)
