"""Saved fits with smooths open, and give the answers that they gave."""

import json

import numpy as np
from stored_fits import SAVED

import pymc_quantile as pmq
from tables import mixed_table, table


def test_smooths_saved_in_format_4_give_the_same_answers():
    fit = pmq.load(SAVED / "4-smooths.nc")
    expected = json.loads((SAVED / "4-smooths.json").read_text())
    np.testing.assert_allclose(fit.summary(), expected["summary"], rtol=1e-9)
    np.testing.assert_allclose(fit.predict(mixed_table()[:4], monotone=True), expected["predict"])
    assert str(fit) == expected["text"]
    assert len(fit.plot_smooths().axes) == 7  # Two of the axes are colour bars.


def test_shape_constraints_saved_in_format_9_give_the_same_answers():
    fit = pmq.load(SAVED / "9-shapes.nc")
    data = table(300)
    expected = json.loads((SAVED / "9-shapes.json").read_text())
    np.testing.assert_allclose(fit.summary(), expected["summary"], rtol=1e-9)
    np.testing.assert_allclose(fit.predict(data[:4]), expected["predict"])
    assert str(fit) == expected["text"]
