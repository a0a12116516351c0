"""The data and the checks that the tests of saved and of pickled fits share."""

import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

import pymc_quantile as pmq
from tables import mixed_table

SAVED = Path(__file__).parent / "saved"
DATA = mixed_table().assign(pay=lambda d: np.exp(d["y"] / 9), firm=np.arange(300) % 30)
TERMS = ["x", "bs(x, df=4) + g", "squashed(z) + day", "special.expit(z)", "x + lag(z)"]
RESPONSES = ["np.log(pay)", "I(pay**0.5 - 1)"]


def reopened(fit, folder, **options):
    """Save a fit in the folder, and return what `pmq.load` makes of the file."""
    fit.save(folder / "fit.nc")
    return pmq.load(folder / "fit.nc", **options)


def assert_same_answers(fit, loaded, data):
    """Check that a loaded fit prints, summarises, predicts and scores as the original does."""
    assert repr(loaded) == repr(fit)
    for method in (
        pmq.Fit.summary,
        pmq.Fit.cov,
        pmq.Fit.predict,
        partial(pmq.Fit.predict, data=data[:5]),
        partial(pmq.Fit.evaluate, data=data),
    ):
        pd.testing.assert_frame_equal(method(loaded), method(fit))
    xr.testing.assert_equal(loaded.idata.posterior["beta"], fit.idata.posterior["beta"])


def again(value):
    """A copy of the value that has been pickled and unpickled."""
    return pickle.loads(pickle.dumps(value))


def answers(fit):
    """One table of a fit's summary, some of its predictions, and its marginal effects."""
    return pd.concat(
        [fit.summary(), fit.predict(DATA[:9], scale="response"), fit.marginal_effects()]
    )


def assert_pickling_changes_no_answer(template, formula, options):
    """Check that a template and its fit give the same answers, pickled before or after use."""
    # Some formulas call this function. Plain pickle cannot store a lambda.
    squashed = lambda values: special.expit(2 * values)  # noqa: E731, F841
    template = template(formula, DATA, [0.6, 0.8], **options)
    pickled_before_fitting = again(template)
    # The lambdas put off the last pickling until the template has been fitted.
    fit, *others = (
        get_template().fit(100, random_seed=1, progressbar=False)
        for get_template in (
            lambda: template,
            lambda: pickled_before_fitting,
            lambda: again(template),
        )
    )
    pickled_before_use = again(fit)
    expected = answers(fit)
    for other in (*others, pickled_before_use, again(fit)):
        pd.testing.assert_frame_equal(answers(other), expected)
        assert repr(other) == repr(fit)
