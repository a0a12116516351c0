"""A warning is a value, with a code, a grade, and the levels and terms that it concerns."""

import pickle
import warnings

import numpy as np
import pytest

import pymc_quantile as pmq
from pymc_quantile.engine.warning import about, doubt, joined, warn
from tables import fitted, table, warns

RARE = doubt("rare-term", "A term is rare.", "Merge it.", levels=[0.9], terms=["g[T.b]"])


def test_a_warning_survives_pickling_and_being_raised():
    assert pickle.loads(pickle.dumps(RARE)) == RARE
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(pmq.QuantileWarning, match="^A term is rare. Merge it.$") as caught:
            warn([RARE])
    assert caught.value == RARE


def test_a_warning_concerns_its_own_levels_and_terms_or_else_all():
    general = doubt("few-clusters", "There are few clusters.")
    assert about([RARE, general], np.array([0.9]), ["x", "g[T.b]"]) == [RARE, general]
    assert about([RARE, general], np.array([0.5]), ["g[T.b]"]) == [general]
    assert about([RARE, general], np.array([0.9]), ["x"]) == [general]
    both = joined(RARE, doubt("rare-term", "", levels=[0.1]))
    assert (both.levels, both.terms) == ((0.1, 0.9), ())


def test_the_text_of_a_label_does_not_change_a_warnings_grade():
    data = table(300).assign(run=["a"] * 295 + ["did not converge"] * 5)
    with warns("rare-term"):
        fit = fitted(pmq.ALD, "y ~ x + run", data, 0.9)
    (warning,) = fit.warnings
    assert (warning.grade, warning.levels, warning.terms) == (
        "Doubt",
        (0.9,),
        ("run[T.did not converge]",),
    )
    assert "Warning (Doubt, rare-term):" in str(fit)
