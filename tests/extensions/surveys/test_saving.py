"""Saved fits to surveys open, and still know their designs."""

import json

import numpy as np
import pytest
from stored_fits import (
    SAVED,
    reopened,
)

import pymc_quantile as pmq
from tables import (
    survey_table,
)


@pytest.mark.parametrize("name", ["strata", "replicates"])
def test_format_8(name):
    fit = pmq.load(SAVED / f"8-{name}.nc")
    expected = json.loads((SAVED / f"8-{name}.json").read_text())
    np.testing.assert_allclose(fit.summary(), expected["summary"], rtol=1e-9)
    np.testing.assert_allclose(fit.shortfall({"x": 1}), expected["asked"], rtol=1e-3)


def test_format_11():
    fit, data = pmq.load(SAVED / "11-stages.nc"), survey_table()[400:800].eval("inside = g > 2")
    expected = json.loads((SAVED / "11-stages.json").read_text())
    np.testing.assert_allclose(fit.summary(), expected["summary"], rtol=1e-9)
    np.testing.assert_allclose(fit.evaluate(data, tests=True), expected["evaluate"])
    np.testing.assert_allclose(fit.shortfall({"x": 1}), expected["shortfall"], rtol=1e-3)


@pytest.mark.parametrize("name", ["strata", "replicates"])
def test_an_older_survey_weighs_a_later_table(name, tmp_path):
    data = survey_table()[400:]
    for fit in (first := pmq.load(SAVED / f"8-{name}.nc"), reopened(first, tmp_path)):
        below = data["y"] <= fit.predict(data)["estimate"].to_numpy()
        wanted = np.average(below, weights=data["w"])
        assert fit.evaluate(data, tests=True)["coverage"].item() == pytest.approx(wanted)
