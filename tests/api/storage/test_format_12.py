"""Fits that were saved in format 12 give the answers that they gave before they were saved."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from custom_models import centred

import pymc_quantile as pmq

SAVED = Path(__file__).parents[2] / "saved"
NEW_ROWS = {
    "calendar": {"month": pd.to_datetime(["2010-01-01"])},  # It is the month after the fitted ones.
    "prior": {"x": [0.5, 1.5], "z": 0},
    "custom": {"id": [101, 108], "x": 1},
}


@pytest.mark.parametrize("name", list(NEW_ROWS))
def test_the_summary_and_the_predictions_are_as_they_were(name):
    options = {"build": centred} if name == "custom" else {}
    fit = pmq.load(SAVED / f"12-{name}.nc", **options)
    expected = json.loads((SAVED / f"12-{name}.json").read_text())
    np.testing.assert_allclose(fit.summary(p_values=True), expected["summary"], rtol=1e-9)
    np.testing.assert_allclose(fit.predict(NEW_ROWS[name]), expected["predict"], rtol=1e-6)


def test_the_calendar_still_refuses_a_day_that_is_off_it():
    with pytest.raises(ValueError, match="calendar"):
        pmq.load(SAVED / "12-calendar.nc").predict({"month": pd.to_datetime(["2010-01-10"])})
