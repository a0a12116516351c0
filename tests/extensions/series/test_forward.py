"""Forward cross-validation, in which each fold is predicted from the rows before it in time."""

import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pmq
from tables import fitted, table

DATA = table(800).assign(t=np.arange(800), w=1 + np.arange(800) % 2)


def by_hand(formula, data, **options):
    """The mean pinball loss on three blocks of 200 rows, each predicted from all earlier rows."""
    fold_scores = (
        fitted(pmq.ALD, formula, data[:start], 0.75, time="t").evaluate(
            data[start : start + 200], **options
        )
        for start in (200, 400, 600)
    )
    return np.mean([scores["pinball"].item() for scores in fold_scores])


def test_forward_validation_matches_a_loop_over_expanding_windows():
    """The median of x differs between training sets, and the last fold lies far from the rest."""
    data = DATA.assign(x=DATA["x"] + 5 * (DATA["t"] >= 600))
    formula = "y ~ I(x > x.median()) + z"
    shuffled = data.sample(frac=1, random_state=0)
    scores = pmq.ALD(formula, shuffled, 0.75, time="t").cross_validate(
        3, forward=True, random_seed=1
    )
    assert scores["pinball"].item() == pytest.approx(by_hand(formula, data), rel=0.01)


def test_forward_comparison_handles_lags_times_as_an_array_and_a_scaled_response():
    data = DATA.assign(y=DATA["y"] + DATA["t"] / 100)
    templates = {
        name: pmq.ALD(f"{name} ~ x + lag(z)", data, 0.75, time=data["t"].to_numpy())
        for name in ("y", "scale(y)")
    }
    losses = pmq.compare(templates, 3, forward=True, scale="response", random_seed=1)["pinball"]
    np.testing.assert_allclose(losses, by_hand("y ~ x + lag(z)", data, scale="response"), rtol=0.02)


def test_a_category_that_comes_late_is_left_out_for_every_model():
    data = DATA.assign(g=DATA["g"].mask(DATA["t"] >= 770, "new"))
    templates = {
        formula: pmq.ALD(formula, data, time="t", weights="w") for formula in ("y ~ x", "y ~ x + g")
    }
    with pytest.warns(pmq.QuantileWarning, match="could not score 30 of"):
        comparison = pmq.compare(templates, 3, forward=True, random_seed=1)
    assert pd.notna(comparison).all(axis=None)


def test_forward_validation_needs_times():
    with pytest.raises(ValueError, match="needs time="):
        pmq.ALD("y ~ x", DATA).cross_validate(forward=True)


@pytest.mark.parametrize("forward", [False, True])
def test_models_with_different_lags_are_scored_on_the_rows_that_all_have(forward):
    data = DATA.drop(index=[300, 500]).set_index("t").reindex(range(800))
    data = data.assign(near=data["y"].shift(), far=data["y"].shift(12)).dropna(subset="y")

    def compared(rows, *terms):
        templates = {
            k: pmq.ALD(f"y ~ x + {term}", rows, time="t", weights="w")
            for k, term in enumerate(terms)
        }
        return pmq.compare(templates, 3, forward=forward, random_seed=1).sort_index()

    expected = compared(data.dropna(), "near", "far")
    comparison = compared(data, "lag(y)", "lag(y, 12)")
    np.testing.assert_allclose(comparison["pinball"], expected["pinball"], rtol=0.005)
    np.testing.assert_allclose(comparison["se"], expected["se"], rtol=0.05)
