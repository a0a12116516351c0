"""A new kind of term needs no change to the engine, and the engine needs no kind of term."""

import pickle
import re
from typing import NamedTuple

import numpy as np
import pytest

from pymc_quantile.engine.data.frame import read_frame
from pymc_quantile.engine.data.reader import Reader
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.formula.syntax import term_name
from pymc_quantile.engine.formula.term_kinds import Notation, SmoothKind, Vocabulary
from tables import table

DATA = table()


class Inputs(NamedTuple):
    """The arguments of a call of `ridge`, as an array of the shape (rows, arguments)."""

    points: np.ndarray


class CentredBlock(NamedTuple):
    """What a `ridge` term learns from the fitted rows: the means of its columns."""

    smooth: str
    means: np.ndarray
    free = 0
    shape = None

    @property
    def name(self):
        return self.smooth

    @property
    def width(self):
        return len(self.means)

    @property
    def columns(self):
        return tuple(f"{self.smooth}[{k}]" for k in range(self.width))


class Ridge(SmoothKind):
    """A toy smooth: `ridge(x, z)` gives the centred columns under one penalty, and not on Dask."""

    name = "ridge"
    interaction_advice = "Put the product inside it."
    sketch = witnesses = seen = None

    def evaluate(self, *inputs):
        return Inputs(np.column_stack(inputs))

    def learn(self, arguments, X, support, levels):
        return [CentredBlock(text, given.points.mean(axis=0)) for text, given in arguments.items()]

    def encode(self, curves, arguments, X):
        return np.hstack([X, *(arguments[c.smooth].points - c.means for c in curves)])

    def far_outside(self, curves, arguments):
        return {}

    def cells(self, curve, given, counts):
        return None


class InstrumentsAfterBar(Notation):
    """A toy notation, in which `y ~ x | z` lists the instruments after a bar."""

    def split(self, right):
        terms, _, instruments = right.partition("|")
        return terms, instruments

    def read(self, right, parser, parsed):
        return parsed._replace(instruments=parser.terms(self.split(right)[1]))


def parsed(text, *kinds):
    """The formula, as parsed with only these kinds of term."""
    return Formula.parse(text, ["y", "x", "z", "g"], len(DATA), {}, Vocabulary(kinds))


def read(text, *kinds):
    """The design and the rows that the formula gives for DATA, with only these kinds of term."""
    design, rows, *_ = read_frame(Reader.of(parsed(text, *kinds), {}, "drop", "drop"), DATA)
    return design, rows


def test_a_table_is_read_with_no_kind_of_term():
    design, rows = read("y ~ x + np.abs(z)")
    expected = np.column_stack([np.ones(len(DATA)), DATA["x"], DATA["z"].abs()])
    np.testing.assert_array_equal(rows.basis.X, expected)
    new = design.new_rows(DATA[:5], design.terms, censored=False, grouped=True)
    np.testing.assert_array_equal(new.X, expected[:5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ s(x)", "There is no function 's'"),
        ("y ~ x + (1 | g)", "Cannot use the formula"),
        ("y ~ x | g", "Cannot use the formula"),
        ("y ~ [x ~ z]", "Cannot use the formula"),
    ],
)
def test_a_kind_that_is_not_listed_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_new_smooth_is_penalised_and_encodes_new_rows_after_pickling():
    design, rows = read("y ~ ridge(x, z)", Ridge())
    assert design.terms == ("Intercept", "ridge(x, z)[0]", "ridge(x, z)[1]")
    assert rows.smooths.penalised.tolist() == [False, True, True]

    design = pickle.loads(pickle.dumps(design))
    new = design.new_rows(DATA[:5], design.terms, censored=False, grouped=False)
    centred = DATA[["x", "z"]] - DATA[["x", "z"]].mean()
    np.testing.assert_allclose(new.X[:, 1:], centred[:5])


def test_a_new_smooth_must_stand_alone():
    with pytest.raises(ValueError, match=re.escape("unlike g:ridge(x). Put the product inside")):
        parsed("y ~ g:ridge(x)", Ridge())


def test_a_new_notation_adds_to_the_formula_and_keeps_its_columns_from_a_dot():
    formula = parsed("y ~ . | z", InstrumentsAfterBar())
    assert [*map(term_name, formula.predictors.terms)] == ["1", "x", "g"]
    assert [*map(term_name, formula.instruments.terms)] == ["1", "z"]
