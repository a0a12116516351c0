"""Mistakes in writing group effects, and new data that has no rows."""

import re

import numpy as np
import pytest
from no_rows import assert_no_rows_give_no_predictions

import pymc_quantile as pmq
from tables import table

DATA = table().assign(k=np.arange(600) % 2, month=np.arange(600) % 12 + 1)


@pytest.mark.parametrize(
    ("terms", "advice"),
    [("(x || g)", "(1 | g) + (0 + x | g)"), ("(2 + x | g)", "A number is no term")],
)
def test_a_slip_gets_advice(terms, advice):
    with pytest.raises(ValueError, match=f"Cannot use the formula.*{re.escape(advice)}"):
        pmq.ALD(f"y ~ {terms}", DATA)


def test_no_rows_give_no_predictions():
    assert_no_rows_give_no_predictions("x + (1 | month)")
