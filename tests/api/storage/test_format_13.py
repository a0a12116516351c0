"""Fits that were saved in format 13 give the answers that they gave before they were saved."""

import json
from pathlib import Path

import numpy as np

import pymc_quantile as pmq

SAVED = Path(__file__).parents[2] / "saved"


def test_an_offset_and_the_limit_for_zeros_are_as_they_were():
    fit = pmq.load(SAVED / "13-offset.nc")
    expected = json.loads((SAVED / "13-offset.json").read_text())
    np.testing.assert_allclose(fit.summary(p_values=True), expected["summary"], rtol=1e-9)
    predicted = fit.predict({"treated": 1, "years": [0.01, 2]}, scale="response")
    np.testing.assert_allclose(predicted, expected["predict"], rtol=1e-6)
