"""The warning about too few rows in a tail suggests `Tail` only where that model can be used."""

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
