"""Any formula gives a matrix or a clear error, and an untrusted one runs nothing.

The formulas are drawn at random. Some call `sprung`, a trap that the test puts among Python's
builtins and that records every call.
"""

import builtins
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.formulas import parse_formula
from tables import mixed_table

# These are the errors by which a formula may be refused.
CLEAR = ValueError, TypeError
DATA = mixed_table()[:30]

ATOMS = [*DATA, "`a b`", ".", "0", "1", "2", "0.5", "'a'", "None", "[1, 2]", "np", "nothing", "``"]
CALLS = [
    *("I", "C", "Q", "np.log", "bs", "cr", "poly", "center", "scale", "lag", "hashed", "abs"),
    *("np.where", "contr.sum", "x.clip", "x.mean", "day.diff", "sprung", ""),
]
SIGNS = [*"+-*/:^|~><%,&.", "**", "%in%", "==", " ", ", df="]


def combined(parts):
    """A strategy that joins phrases by an operator, or wraps them in a call or in braces."""
    binary = st.tuples(parts, st.sampled_from(SIGNS), parts).map("".join)
    call = st.tuples(st.sampled_from(CALLS), st.lists(parts, max_size=3).map(", ".join))
    return binary | call.map(lambda pair: "{}({})".format(*pair)) | parts.map("{{{}}}".format)


PHRASES = st.recursive(st.sampled_from(ATOMS), combined, max_leaves=6)
FORMULAS = st.one_of(
    PHRASES.map("y ~ {}".format),
    PHRASES.map("{} ~ x".format),
    st.lists(st.sampled_from([*ATOMS, *CALLS, *SIGNS, *"()[]{}`'\"\\"]), max_size=12).map("".join),
    st.text(max_size=20).map("y ~ {}".format),
)


@given(FORMULAS)
@pytest.mark.filterwarnings("ignore")
def test_a_formula_encodes_or_is_refused_and_runs_nothing_untrusted(text):
    sprung = []
    with pytest.MonkeyPatch.context() as patch, suppress(*CLEAR):
        patch.setattr(builtins, "sprung", lambda *_, **__: sprung.append(text), raising=False)
        formula = replace(parse_formula(text, list(DATA), len(DATA), {}), trusted=False, levels=1)
        rows = Rows.of(formula.lags().added(DATA), formula.columns)
        rows = rows.where(rows.complete())
        if rows.size:
            formula, X, y = formula.fit(rows)
            some = rows.take(np.array([rows.size - 1]))
            np.testing.assert_allclose(formula.design(some), X[-1:], atol=1e-9)
            np.testing.assert_allclose(formula.outcome(some), y[-1:], atol=1e-9)
    assert not sprung
