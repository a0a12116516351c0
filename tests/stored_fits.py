"""What the tests of saved and pickled fits share."""

import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

import pymc_quantile as pmq
from tables import (
    mixed_table,
)

SAVED = Path(__file__).parent / "saved"
DATA = mixed_table().assign(pay=lambda d: np.exp(d["y"] / 9), firm=np.arange(300) % 30)
TERMS = ["x", "bs(x, df=4) + g", "squashed(z) + day", "special.expit(z)", "x + lag(z)"]
RESPONSES = ["np.log(pay)", "I(pay**0.5 - 1)"]


def reopened(fit, folder, **options):
    fit.save(folder / "fit.nc")
    return pmq.load(folder / "fit.nc", **options)


def assert_same_answers(fit, loaded, data):
    assert repr(loaded) == repr(fit)
    for ask in (
        pmq.Fit.summary,
        pmq.Fit.cov,
        pmq.Fit.predict,
        partial(pmq.Fit.predict, data=data[:5]),
        partial(pmq.Fit.evaluate, data=data),
    ):
        pd.testing.assert_frame_equal(ask(loaded), ask(fit))
    xr.testing.assert_equal(loaded.idata.posterior["beta"], fit.idata.posterior["beta"])


def again(value):
    return pickle.loads(pickle.dumps(value))


def answers(fit):
    return pd.concat(
        [fit.summary(), fit.predict(DATA[:9], scale="response"), fit.marginal_effects()]
    )


def assert_pickling_changes_no_answer(template, formula, options):
    squashed = lambda values: special.expit(2 * values)  # noqa: E731, F841
    template = template(formula, DATA, [0.6, 0.8], **options)
    fresh = again(template)
    fit, *others = (
        each().fit(100, random_seed=1, progressbar=False)
        for each in (lambda: template, lambda: fresh, lambda: again(template))
    )
    unused, expected = again(fit), answers(fit)
    for other in (*others, unused, again(fit)):
        pd.testing.assert_frame_equal(answers(other), expected)
        assert repr(other) == repr(fit)
