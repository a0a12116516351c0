"""Any template or fit can be pickled, before or after use, and gives the same answers."""

import copy
import pickle

import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from stored_fits import (
    DATA,
    RESPONSES,
    TERMS,
    again,
    answers,
    assert_pickling_changes_no_answer,
)

import pymc_quantile as pmq
from tables import fitted

# Each kind of model has a template, terms to add to the formula, and options.
KINDS = {
    "plain": (pmq.ALD, "", {"weights": "pay"}),
    "censored": (pmq.Score, "", {"lower": -9.0}),
    "survival": (pmq.ALD, "", {"event": np.arange(300) % 9 > 0}),
    "shrunk": (pmq.ALD, "", {"prior": pmq.priors.AdaptiveLasso()}),
    "smooth": (pmq.ALD, "+ s(k + z)", {"time": "day"}),
    "joint": (pmq.JointALD, "", {}),
    "LID": (pmq.LID, "", {"knots": 2}),
}


@settings(max_examples=2)
@given(st.sampled_from(TERMS), st.sampled_from(RESPONSES))
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore::pymc_quantile.QuantileWarning")
def test_pickling_changes_no_answer(kind, terms, response):
    template, more, options = KINDS[kind]
    assert_pickling_changes_no_answer(template, f"{response} ~ {terms} {more}", options)


def test_what_was_added_to_a_model_goes_with_it():
    template = pmq.ALD("y ~ x", DATA)
    assert "beta" in template.model.named_vars
    assert "added" not in repr(again(template).fit(random_seed=1, progressbar=False))
    with template.model as model:
        pm.Normal("study", model["beta"][0, 1], 0.01, observed=5)
    summary = again(template).fit(200, random_seed=1, progressbar=False).summary()
    assert summary["estimate"].iloc[1] == pytest.approx(5, abs=0.05)


def test_a_fit_to_partitions_goes_through_joblib_and_copy(tmp_path):
    template = again(pmq.ALD("np.log(pay) ~ x", dd.from_pandas(DATA[["pay", "x"]], npartitions=2)))
    fit = template.fit(random_seed=1, progressbar=False)
    expected = answers(fit), fit.idata.posterior
    joblib.dump(fit, tmp_path / "fit")
    for other in joblib.load(tmp_path / "fit"), copy.deepcopy(fit):
        pd.testing.assert_frame_equal(answers(other), expected[0])
        assert other.idata.posterior.equals(expected[1])


def test_a_pickle_has_each_array_once(rng):
    """The arrays are the draws before and after adjustment, the design, and the sample of rows."""
    data = pd.DataFrame(rng.normal(size=(2000, 30))).add_prefix("x")
    fit = fitted(pmq.ALD, "x0 ~ .", data)
    # Using the fit must leave no further copies in it.
    fit.predict(), fit.summary(), fit.idata
    assert len(pickle.dumps(fit)) < 1.1 * 8 * 30 * (2 * 4000 + 2 * 2000)


def test_a_function_that_names_its_own_fit_is_pickled():
    def squared(x):
        return x**2 if x is not None else fit

    fit = None
    fit = pmq.ALD("y ~ squared(x)", DATA).fit(random_seed=1)
    restored = pickle.loads(pickle.dumps(fit))
    np.testing.assert_array_equal(restored.predict(DATA[:5]), fit.predict(DATA[:5]))
