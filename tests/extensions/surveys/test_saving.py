"""Saved fits to surveys open, and still know their designs."""

import json

import numpy as np
import pytest
from stored_fits import SAVED, reopened

import pymc_quantile as pmq
from tables import survey_table


@pytest.mark.parametrize("name", ["strata", "replicates"])
def test_surveys_saved_in_format_8_give_the_same_answers(name):
    fit = pmq.load(SAVED / f"8-{name}.nc")
    expected = json.loads((SAVED / f"8-{name}.json").read_text())
    np.testing.assert_allclose(fit.summary(), expected["summary"], rtol=1e-9)
    np.testing.assert_allclose(fit.shortfall({"x": 1}), expected["asked"], rtol=1e-3)


def test_a_multistage_survey_saved_in_format_11_gives_the_same_answers():
    fit = pmq.load(SAVED / "11-stages.nc")
    data = survey_table()[400:800].eval("inside = g > 2")
    expected = json.loads((SAVED / "11-stages.json").read_text())
    np.testing.assert_allclose(fit.summary(), expected["summary"], rtol=1e-9)
    # The last two columns are p-values, which belong to today's tests and not to the saved fit.
    scores = fit.evaluate(data, tests=True).iloc[:, :-2]
    np.testing.assert_allclose(scores, np.array(expected["evaluate"])[:, :-2])
    np.testing.assert_allclose(fit.shortfall({"x": 1}), expected["shortfall"], rtol=1e-3)


@pytest.mark.parametrize("name", ["strata", "replicates"])
def test_a_survey_in_an_older_format_still_applies_its_weights_to_new_rows(name, tmp_path):
    data = survey_table()[400:]
    loaded = pmq.load(SAVED / f"8-{name}.nc")
    for fit in (loaded, reopened(loaded, tmp_path)):
        below = data["y"] <= fit.predict(data)["estimate"].to_numpy()
        expected = np.average(below, weights=data["w"])
        assert fit.evaluate(data)["coverage"].item() == pytest.approx(expected)
