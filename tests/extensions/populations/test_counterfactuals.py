"""Whether a counterfactual's rows are recognised as the fitted units or as a separate sample.

Fitted units are paired with themselves, which makes the difference in quantiles more precise.
"""

import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pmq
from tables import fitted

LEVELS = np.arange(1, 10) / 10
ASKED_LEVELS = [0.25, 0.5, 0.75]
SIZE = 900


def sample(seed):
    """A sample in which the arms alternate and the days run in order, whatever the seed.

    Two samples therefore agree in those planned columns, although their units differ.
    """
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"arm": np.arange(SIZE) % 2, "day": np.arange(SIZE) / SIZE})
    data["x"], data["z"] = rng.normal(size=(2, SIZE))
    return data.assign(y=data.sum(axis=1) + rng.normal(size=SIZE))


DATA = sample(0)
OTHER = sample(1)
SHIFTED = DATA.assign(x=DATA["x"] + 0.2)


@pytest.fixture(scope="module")
def fit():
    """A fit to the first sample, at the nine deciles."""
    return fitted(pmq.ALD, "y ~ arm + day + x + z", DATA, LEVELS)


def counterfactual_of(fit, rows, **options):
    """The estimates and standard errors of the counterfactual for these rows."""
    return fit.counterfactual(rows, ASKED_LEVELS, **options).summary()[["estimate", "se"]]


def of_term(summary, term):
    """One term's rows of a summary."""
    return summary.xs(term, level="term")


@pytest.mark.parametrize(
    "rows",
    [
        SHIFTED[::-1],
        SHIFTED.drop(columns="y"),
        SHIFTED.assign(y=np.nan),
        SHIFTED.assign(y=0.0),
        SHIFTED.assign(y=100 * SHIFTED["y"]),
        SHIFTED.sort_values("z", ignore_index=True),
        SHIFTED.set_axis([f"id {k}" for k in range(SIZE)]),
        SHIFTED.astype(str).astype(float),
    ],
    ids=["reversed", "no y", "empty y", "zero y", "y in cents", "sorted", "relabelled", "as text"],
)
def test_fitted_units_are_recognised_after_changes_of_order_labels_or_response(fit, rows):
    expected = counterfactual_of(fit, SHIFTED, paired=True)
    np.testing.assert_allclose(counterfactual_of(fit, rows), expected, rtol=0.02)
    np.testing.assert_allclose(of_term(expected, "difference")["estimate"], 0.2, atol=0.03)


@pytest.mark.parametrize("rows", [OTHER, OTHER[:500], OTHER.sort_values("y", ignore_index=True)])
def test_a_separate_sample_is_not_paired_by_its_labels_or_its_plan(fit, rows):
    summary = counterfactual_of(fit, rows)
    pd.testing.assert_frame_equal(
        summary, counterfactual_of(fit, rows.set_axis(rows.index + 10**6))
    )
    assert (of_term(summary, "difference")["se"] > 0.5 * np.sqrt(2 / SIZE)).all()


@pytest.mark.parametrize(
    "rows",
    [OTHER.drop(columns="y"), DATA.assign(y=OTHER["y"], x=OTHER["x"])],
    ids=["only the plan agrees", "a term agrees and the response does not"],
)
def test_unclear_pairing_raises_until_paired_is_given(fit, rows):
    with pytest.raises(ValueError, match="unclear.*paired=True.*paired=False"):
        fit.counterfactual(rows)
    assert "fitted units" in str(fit.counterfactual(rows, 0.5, paired=True))
    assert "separate sample" in str(fit.counterfactual(rows, 0.5, paired=False))


@pytest.mark.parametrize("keeps_labels", [True, False])
def test_some_of_the_units_are_compared_with_themselves(fit, keeps_labels):
    part = DATA.query("z > 0")
    part = part if keeps_labels else part.reset_index(drop=True)
    same = counterfactual_of(fit, part)
    treated = counterfactual_of(fit, part.assign(arm=1))
    np.testing.assert_allclose(of_term(same, "difference"), 0, atol=1e-9)
    observed = of_term(same, "observed")
    sample_quantiles = np.quantile(part["y"], ASKED_LEVELS)
    assert (abs(observed["estimate"] - sample_quantiles) < observed["se"] / 2).all()
    np.testing.assert_allclose(of_term(treated, "difference")["estimate"], 0.5, atol=0.15)


def test_a_mixture_of_fitted_and_other_rows_is_refused(fit):
    both = pd.concat([DATA, OTHER], ignore_index=True)
    for paired in (None, True):
        with pytest.raises(ValueError, match="900 are not"):
            fit.counterfactual(both, paired=paired)
    with pytest.raises(ValueError, match="none of these labels"):
        fit.counterfactual(OTHER.set_axis(OTHER.index + SIZE), paired=True)


def test_a_table_with_rows_that_the_fit_dropped_is_paired_with_itself():
    data = DATA.assign(y=DATA["y"].where(DATA["x"] < 1), z=DATA["z"].where(DATA.index % 9 > 0))
    fit = fitted(pmq.ALD, "y ~ x + z", data, LEVELS)
    for rows in (data.query("day > 0.5"), data.fillna({"z": 0})):
        np.testing.assert_allclose(
            of_term(counterfactual_of(fit, rows), "difference"), 0, atol=1e-9
        )


def test_a_table_whose_labels_repeat_is_paired_with_itself():
    data = DATA.set_axis(DATA.index % 450)
    fit = fitted(pmq.ALD, "y ~ x + z", data, LEVELS)
    for rows in (data, data.query("x > 0"), data.drop(columns="y")):
        np.testing.assert_allclose(
            of_term(counterfactual_of(fit, rows), "difference"), 0, atol=1e-9
        )


def test_counted_and_rounded_rows_are_as_repeated_ones():
    data = DATA.assign(y=DATA["y"].round(), k=1 + np.arange(SIZE) % 3)
    long = data.loc[data.index.repeat(data["k"])].reset_index(drop=True)
    counted = fitted(pmq.ALD, "y ~ x + z", data, LEVELS, frequency="k", resolution=1)
    repeated = fitted(pmq.ALD, "y ~ x + z", long, LEVELS, resolution=1)
    np.testing.assert_allclose(
        of_term(counterfactual_of(counted, data), "difference"), 0, atol=1e-9
    )
    from_counts = counterfactual_of(counted, data.assign(x=data["x"].clip(0)))
    from_repeats = counterfactual_of(repeated, long.assign(x=long["x"].clip(0)))
    difference = from_counts["estimate"] - from_repeats["estimate"]
    assert (abs(difference) < 0.5 * from_repeats["se"]).all()
    np.testing.assert_allclose(from_counts["se"], from_repeats["se"], rtol=0.2)
    pd.testing.assert_frame_equal(counted.predict(), counted.predict(data))


def test_new_weights_on_the_same_units_are_a_counterfactual_too():
    data = DATA.assign(w=1.0 + DATA["arm"])
    fit = fitted(pmq.ALD, "y ~ arm + day + x + z", data, LEVELS, weights="w")
    weights = np.exp(data["x"] / 2)
    summary = of_term(counterfactual_of(fit, data.assign(w=weights)), "counterfactual")
    expected = np.quantile(data["y"], ASKED_LEVELS, weights=weights, method="inverted_cdf")
    assert (abs(summary["estimate"] - expected) < 2 * summary["se"]).all()


def test_too_many_levels_are_refused_before_any_work(fit):
    with pytest.raises(ValueError, match="333 levels or fewer"):
        fit.counterfactual(None, np.linspace(0.1, 0.9, 1400))


def test_a_ready_made_square_must_change_with_its_column():
    data = DATA.assign(square=DATA["x"] ** 2)
    ready_made = fitted(pmq.ALD, "y ~ x + square + arm", data, LEVELS)
    with pytest.raises(ValueError, match="'square' is computed from 'x'"):
        ready_made.counterfactual(data.assign(x=SHIFTED["x"]))
    written = fitted(pmq.ALD, "y ~ x + I(x**2) + arm", data, LEVELS)
    both = SHIFTED.assign(square=SHIFTED["x"] ** 2)
    np.testing.assert_allclose(
        counterfactual_of(ready_made, both), counterfactual_of(written, both), rtol=0.05
    )
