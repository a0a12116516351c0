"""A column with a large mean gives the answers that it gives when it is centred."""

import numpy as np
import pytest

import pymc_quantile as pmq
from tables import chosen_table, fitted

CENTRED = chosen_table(1200).assign(year=np.arange(1200) % 6 - 3.0)
LEVELS = [0.25, 0.5, 0.75]


def centred_and_shifted_fits(template, formula, shifts, *arguments, **options):
    """Two fits: one to the centred table, and one with `shifts` added to the columns they name."""
    shifted = CENTRED.assign(**{name: CENTRED[name] + mean for name, mean in shifts.items()})
    return [fitted(template, formula, rows, *arguments, **options) for rows in (CENTRED, shifted)]


@pytest.mark.parametrize(
    ("exogenous", "shifts"),
    [
        ("x + year + I(year**2)", {"year": 2018}),
        ("0 + C(band) + x + year + I(year**2) + I(year**3)", {"year": 2018}),
        ("x", {"d": 1e9}),
        ("x", {"x": 1e9, "z": 1e9}),
    ],
)
def test_instruments_keep_their_count_strength_and_robust_set(exogenous, shifts):
    centred, shifted = centred_and_shifted_fits(pmq.Score, f"y ~ {exogenous} + [d ~ z]", shifts)
    assert shifted._report.model.details["Strength"].startswith("1 instrument,")
    assert shifted._report.model.details == centred._report.model.details
    np.testing.assert_allclose(*(fit.robust_interval("d") for fit in (shifted, centred)), atol=0.01)
    assert shifted.summary().loc[(0.5, "d"), "estimate"] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("terms", "shifts"),
    [("w + s(w)", {"w": 1e9}), ("year + I(year**2) + I(year**3) + s(year)", {"year": 2018})],
)
def test_a_smooth_leaves_out_what_the_terms_span(terms, shifts):
    centred, shifted = centred_and_shifted_fits(pmq.ALD, f"clean ~ x + d + {terms}", shifts)
    assert shifted._layout.terms == centred._layout.terms
    slopes = [fit.summary().loc[(0.5, "x")] for fit in (centred, shifted)]
    assert slopes[1]["estimate"] == pytest.approx(slopes[0]["estimate"], abs=slopes[0]["se"] / 5)


def test_a_large_mean_changes_neither_the_test_of_equal_slopes_nor_the_shortfall():
    centred, shifted = centred_and_shifted_fits(pmq.ALD, "clean ~ d + x * w", {"w": 1e9}, LEVELS)
    assert shifted.test_equal_slopes()["df"] == 8
    np.testing.assert_allclose(shifted.test_equal_slopes(), centred.test_equal_slopes(), rtol=0.1)
    np.testing.assert_allclose(shifted.shortfall()[:9], centred.shortfall()[:9], atol=0.02)
