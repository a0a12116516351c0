"""`template.with_data` builds the same model on another table, and tests agree with summaries."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_quantile as pmq


def table(seed, rows=300, groups="abc"):
    """A table whose range of x depends on the seed, with a response that is censored at zero."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(seed, seed + 2, rows)
    columns = {"x": x, "g": rng.choice(list(groups), rows), "w": rng.uniform(1, 2, rows)}
    return pd.DataFrame(columns).assign(y=(1 + x + rng.normal(size=rows)).clip(0))


def summary(template):
    """The summary of a short fit with a fixed seed."""
    return template.fit(draws=100, random_seed=1, progressbar=False).summary()


@pytest.mark.filterwarnings("ignore::pymc_quantile.QuantileWarning")
@pytest.mark.parametrize(
    ("template", "options"),
    [
        (pmq.ALD, {"quantiles": [0.6, 0.3], "sigma": [1, 2], "weights": "w", "lower": 0}),
        (pmq.ALD, {"prior": pmq.priors.AdaptiveLasso()}),
        (pmq.Score, {"quantiles": [0.3, 0.6], "prior": pmq.priors.Normal(0, 5)}),
        (pmq.JointALD, {"quantiles": 0.9}),
        (pmq.LID, {}),
    ],
)
def test_with_data_equals_a_template_built_on_that_table(template, options):
    first = table(1)
    second = table(2, 400, "bd")
    original = template("y ~ center(x) + g", first, **options)
    printed = repr(original)
    moved = original.with_data(second)

    assert type(moved) is template
    expected = summary(template("y ~ center(x) + g", second, **options))
    pd.testing.assert_frame_equal(summary(moved), expected)
    assert repr(original) == printed


def test_with_data_moves_between_memory_and_dask():
    frame = table(2, 2000)
    parts = dd.from_pandas(frame, npartitions=3)
    on_dask = pmq.ALD("y ~ x + g", table(1)).with_data(parts)
    pd.testing.assert_frame_equal(summary(on_dask), summary(pmq.ALD("y ~ x + g", parts)))
    back = on_dask.with_data(frame)
    pd.testing.assert_frame_equal(summary(back), summary(pmq.ALD("y ~ x + g", frame)))


def test_with_data_keeps_the_functions_that_the_formula_used():
    def build():
        def doubled(values):
            return 2 * values

        return pmq.ALD("y ~ doubled(x)", table(1))

    moved = summary(build().with_data(table(2)))
    plain = summary(pmq.ALD("y ~ x", table(2)))
    assert 2 * moved["estimate"].iloc[1] == pytest.approx(plain["estimate"].iloc[1])


def test_with_data_refuses_what_belongs_to_the_first_table():
    first = table(1)
    with pytest.raises(ValueError, match="weights was given as an array"):
        pmq.ALD("y ~ x", first, weights=first["w"].to_numpy()).with_data(table(2))
    with pytest.raises(ValueError, match="'x'"):
        pmq.ALD("y ~ x", first).with_data(first.drop(columns="x"))

    changed = pmq.ALD("y ~ x", first)
    with changed.model:
        pm.Potential("pull", -(changed.model["beta"] ** 2).sum())
    with pytest.raises(ValueError, match="cannot be refitted"):
        changed.with_data(table(2))


def test_the_test_of_a_skewed_estimate_agrees_with_its_interval(rng):
    x = rng.uniform(size=600)
    data = {"x": x, "y": (1 + x) * rng.standard_t(3, 600)}
    fit = pmq.Tail("y ~ x", data, 0.9999).fit(random_seed=1)
    for (_, term), row in fit.summary(p_values=True).iterrows():
        assert fit.test(term)["p_value"] == pytest.approx(row["p_value"], abs=0.002)
