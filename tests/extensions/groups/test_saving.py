"""A fit with group effects keeps them when it is saved or pickled."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from stored_fits import (
    RESPONSES,
    SAVED,
    TERMS,
    assert_pickling_changes_no_answer,
    assert_same_answers,
    reopened,
)

import pymc_quantile as pmq
from tables import fitted, grouped_table


def test_a_loaded_fit_has_its_groups(tmp_path):
    data = grouped_table().assign(
        day=lambda d: pd.Timestamp(0, tz="UTC") + pd.to_timedelta(d["g"], "D")
    )
    fit = fitted(pmq.Score, "y ~ x + (1 + center(x) | day) | h", data, [0.25, 0.75], cluster="g")
    loaded = reopened(reopened(fit, tmp_path), tmp_path)
    assert_same_answers(fit, loaded, data)
    pd.testing.assert_frame_equal(loaded.effects(), fit.effects())
    pd.testing.assert_frame_equal(loaded.effects(kind="spread"), fit.effects(kind="spread"))
    xr.testing.assert_equal(loaded.idata.posterior["group_sd"], fit.idata.posterior["group_sd"])


def test_groups_saved_in_format_3_give_the_same_answers_and_have_no_spreads():
    fit = pmq.load(SAVED / "3-groups.nc")
    expected = json.loads((SAVED / "3-groups.json").read_text())
    data = grouped_table(24, 5)
    new = data[:4].assign(g=[0, 1, 2, 999])
    answers = {"summary": fit.summary(), "effects": fit.effects(), "predict": fit.predict(new)}
    for key, values in answers.items():
        np.testing.assert_allclose(values, expected[key], rtol=1e-9)
    pd.testing.assert_frame_equal(fit.predict(), fit.predict(data))
    assert not any(axis.child_axes for axis in fit.plot_effects().axes)
    with pytest.raises(ValueError, match="before groups had spreads"):
        fit.effects(kind="spread")


def test_spreads_saved_in_format_6_give_the_same_answers():
    fit = pmq.load(SAVED / "6-spreads.nc")
    expected = json.loads((SAVED / "6-spreads.json").read_text())
    new = grouped_table(24, 5)[:4].assign(g=[0, 1, 2, 999])
    answers = {"summary": fit.summary(), "spreads": fit.effects(kind="spread")}
    answers |= {"predict": fit.predict(new), "interval": fit.predict_interval(new, 0.5)}
    for key, values in answers.items():
        np.testing.assert_allclose(values, expected[key], rtol=1e-5)


@settings(max_examples=2)
@given(st.sampled_from(TERMS), st.sampled_from(RESPONSES))
@pytest.mark.filterwarnings("ignore::pymc_quantile.QuantileWarning")
def test_pickling_changes_no_answer(terms, response):
    assert_pickling_changes_no_answer(
        pmq.ALD, f"{response} ~ {terms} + (1 | firm)", {"time": "day"}
    )
