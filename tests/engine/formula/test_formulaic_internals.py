"""What the library needs of formulaic's internals. A failure here means that formulaic changed."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pymc_quantile.engine.formula import formulaic_internals as internals
from pymc_quantile.engine.formula.formulaic_internals import Symbol, Word
from pymc_quantile.engine.formula.transforms import FUNCTIONS

ROOT = Path(__file__).parents[3]
INTERNAL_NAME = re.compile(r"formulaic\.parser|__formulaic|__wrapped__|__is_stateful|encoder_state")


def test_the_tokenizer_tells_names_from_code_and_operators():
    assert internals.words("`a b` ~ f(x) + 1") == [
        Word("a b", "name"),
        Word("~", "operator"),
        Word("f(x)", "python"),
        Word("+", "operator"),
        Word("1", "value"),
    ]


def test_the_syntax_tree_has_operators_with_their_operands():
    left, right = internals.postfix_sides("y ~ a:b")
    assert left == [Symbol("y")]
    assert right == [Symbol("1"), Symbol("a"), Symbol("b"), Symbol(":", 2), Symbol("+", 2)]
    assert internals.postfix_sides("a + b") is None


def test_a_dot_stands_for_the_names_that_are_given():
    sides = internals.expanded_sides("y ~ . + a:b", ["a", "c"])
    assert sides == [[("y",)], [("1",), ("a",), ("c",), ("a", "b")]]


def test_the_matrix_learns_categories_and_can_be_given_them():
    terms = [["1"], ["g"]]
    fitted = internals.model_matrix(terms, {"g": pd.Series(["b", "a"], dtype=object)}, {}, 2)
    assert fitted.names == ("Intercept", "g[T.b]")
    assert fitted.categories == {"g": ["a", "b"]}
    new = internals.model_matrix(terms, {"g": pd.Series(["b"], dtype=object)}, fitted.categories, 1)
    assert new.columns.to_dict("list") == {"Intercept": [1], "g[T.b]": [1]}


def test_wrapped_values_say_whether_they_are_categories():
    values = pd.Series([1.0, 2.0, 3.0, 5.0])
    categories = FUNCTIONS["C"](values)
    spline = FUNCTIONS["bs"](values, df=3, _state={})
    assert internals.is_wrapped(categories)
    assert internals.is_marked_categorical(categories)
    assert internals.is_wrapped(spline)
    assert not internals.is_marked_categorical(spline)
    assert not internals.is_wrapped(values)
    assert type(internals.unwrapped(categories)) is pd.Series


@pytest.mark.parametrize(
    ("name", "options", "keys"),
    [
        ("scale", {}, {"center", "scale", "ddof"}),
        ("poly", {"degree": 2}, {"norms2"}),
        ("bs", {"df": 4}, {"lower_bound", "upper_bound"}),
        ("cr", {"df": 4}, {"lower_bound", "upper_bound", "constraints"}),
    ],
)
def test_a_stateful_transform_keeps_what_we_read_of_its_state(name, options, keys):
    assert internals.is_stateful(FUNCTIONS[name])
    assert not internals.is_stateful(FUNCTIONS["log"])
    state = {}
    FUNCTIONS[name](np.arange(9.0), **options, _state=state)
    assert keys <= set(state)


def test_no_other_module_names_an_internal_of_formulaic():
    folders = ["engine", "models", "samplers", "adjustments", "extensions", "api"]
    paths = [path for folder in folders for path in (ROOT / folder).rglob("*.py")]
    users = [path.name for path in paths if INTERNAL_NAME.search(path.read_text("utf-8"))]
    assert users == ["formulaic_internals.py"]
