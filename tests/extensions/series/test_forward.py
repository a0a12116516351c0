import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pmq
from tables import fitted, table

DATA = table(800).assign(t=np.arange(800), w=1 + np.arange(800) % 2)


def by_hand(formula, data, **options):
    parts = (
        fitted(pmq.ALD, formula, data[:start], 0.75, time="t").evaluate(
            data[start : start + 200], **options
        )
        for start in (200, 400, 600)
    )
    return np.mean([part["pinball"].item() for part in parts])


def test_it_is_the_loop_that_one_would_write():
    """The knots move with the rows, and the last fold lies far from the others."""
    data = DATA.assign(x=DATA["x"] + 5 * (DATA["t"] >= 600))
    formula = "y ~ I(x > x.median()) + z"
    found = pmq.ALD(formula, data.sample(frac=1, random_state=0), 0.75, time="t").cross_validate(
        3, forward=True, random_seed=1
    )
    assert found["pinball"].item() == pytest.approx(by_hand(formula, data), rel=0.01)


def test_lags_arrays_and_a_centred_response():
    data = DATA.assign(y=DATA["y"] + DATA["t"] / 100)
    templates = {
        name: pmq.ALD(f"{name} ~ x + lag(z)", data, 0.75, time=data["t"].to_numpy())
        for name in ("y", "scale(y)")
    }
    found = pmq.compare(templates, 3, forward=True, scale="response", random_seed=1)["pinball"]
    np.testing.assert_allclose(found, by_hand("y ~ x + lag(z)", data, scale="response"), rtol=0.02)


def test_a_category_that_comes_late_is_left_out_for_every_model():
    data = DATA.assign(g=DATA["g"].mask(DATA["t"] >= 770, "new"))
    templates = {
        formula: pmq.ALD(formula, data, time="t", weights="w") for formula in ("y ~ x", "y ~ x + g")
    }
    with pytest.warns(pmq.QuantileWarning, match="could not score 30 of"):
        found = pmq.compare(templates, 3, forward=True, random_seed=1)
    assert pd.notna(found).all(axis=None)


def test_it_needs_times():
    with pytest.raises(ValueError, match="needs time="):
        pmq.ALD("y ~ x", DATA).cross_validate(forward=True)
