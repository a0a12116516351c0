"""Advice that names `Tail`, or that `Tail` gives, can be followed."""

import numpy as np
from scipy import stats

import pymc_quantile as pmq
from tables import fitted, table, warns

DATA = table()


def test_tail_is_advised_only_where_it_can_be_used():
    with warns("few-rows") as plain:
        fitted(pmq.ALD, "y ~ x", DATA, 0.99)
    assert "Tail" in str(plain[0])
    assert not fitted(pmq.Tail, "y ~ x", DATA, 0.99).warnings
    with warns("few-rows") as censored:
        fitted(pmq.ALD, "y ~ x", DATA.assign(y=DATA["y"].clip(0)), 0.99, lower=0)
    assert "Tail" not in str(censored[0])


def test_the_default_threshold_lies_inside_a_level_that_many_rows_reach(rng):
    fit = fitted(pmq.Tail, "y ~ 1", {"y": rng.standard_t(4, 100_000)}, [0.99, 0.9999])
    summary = fit.summary()
    assert (np.abs(summary["estimate"] - stats.t.ppf([0.99, 0.9999], 4)) < 3 * summary["se"]).all()


def test_a_warning_about_the_threshold_concerns_every_level_and_its_advice_works(rng):
    data = {"y": rng.exponential(size=4000), "rare": np.arange(4000) < 60}
    with warns("rare-term") as caught:
        fit = fitted(pmq.Tail, "y ~ rare", data, 0.9999)
    assert "milder threshold=" in str(caught[0])
    assert "Too few rows" in pmq.table(fit)
    assert not fitted(pmq.Tail, "y ~ rare", data, 0.9999, threshold=0.8).warnings
