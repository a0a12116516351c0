"""Learns a formula's state from a Dask frame, in one pass over its partitions.

The state is what a formula must remember to encode every row alike: the mean and SD behind
`scale(x)`, the knots of `bs(x)`, the categories of a factor. No partition can learn it alone. So
each partition gives a sketch, which is a small summary that can be merged with others.

Means, SDs, bounds and categories come out exact. Knots and polynomials come from a fine grid of
their column's quantiles, so they are close to those of the whole column, and the same in every
partition. Each kind of smooth term makes its own sketch.

A sketch also holds "witnesses": a few real rows that between them show every category, the earliest
date, and the range of each smooth.

In the functions below, a `factor` is one expression within a term, such as `scale(x)` in
`scale(x):g`, whether or not it is categorical.
"""

from __future__ import annotations

import ast
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, as_floats, require_finite
from pymc_quantile.engine.formula.encoding import Memory
from pymc_quantile.engine.formula.evaluation import Evaluation
from pymc_quantile.engine.formula.expression import Expression, called_name
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.formula.term_kinds import SmoothKind, Support
from pymc_quantile.engine.formula.transforms import (
    BY_MOMENTS,
    BY_QUANTILES,
    FUNCTIONS,
    LEARNING,
    width_of,
)
from pymc_quantile.engine.limits import MAX_CATEGORIES, require_room
from pymc_quantile.engine.tables import dates
from pymc_quantile.engine.tables.table import Rows, is_text, stacked_rows

# A sketch holds at most this many values. The number is odd, so that the median is one of them.
MAX_SKETCH_VALUES = 20_001


class Sketch(NamedTuple):
    """A summary of a numeric column: its size, its moments, and evenly spaced quantiles."""

    size: int
    mean: float
    squares: float  # The sum of squared deviations from the mean.
    values: Array  # The quantiles in order, from the minimum to the maximum.

    @classmethod
    def of(cls, values: Array, whole: bool) -> Sketch:
        """Sketch a column. Unless `whole`, the only quantiles are its minimum and maximum."""
        ordered = np.sort(values) if whole else np.array([values.min(), values.max()])
        quantiles = cls.of_ordered(ordered).values
        return cls(len(values), values.mean(), values.var() * len(values), quantiles)

    @classmethod
    def of_ordered(cls, ordered: Array) -> Sketch:
        """Sketch the quantiles of a column that is in order. Its moments are left at zero."""
        count = min(len(ordered), MAX_SKETCH_VALUES)
        ranks = np.linspace(0, len(ordered) - 1, count).round().astype(int)
        return cls(len(ordered), 0, 0, ordered[ranks])

    @classmethod
    def of_counts(cls, values: Array, counts: Array) -> Sketch:
        """Sketch the quantiles of a column in which each value occurs `counts` times."""
        order = values.argsort()
        size = int(counts.sum())
        ranks = np.linspace(0, size - 1, min(size, MAX_SKETCH_VALUES)).round()
        positions = np.searchsorted(counts[order].cumsum(), ranks, "right")
        return cls(size, 0, 0, values[order[positions]])

    @classmethod
    def merge(cls, parts: Sequence[Sketch]) -> Sketch:
        """The sketch of a whole column, from the sketches of its parts."""
        sizes, means, squares, values = zip(*parts, strict=True)
        mean = np.average(means, weights=sizes)
        squares_between = (means - mean) ** 2 @ np.array(sizes)

        # Each value of a sketch stands for an equal share of that sketch's rows.
        weights = np.concatenate(
            [np.full(len(part.values), part.size / len(part.values)) for part in parts]
        )
        quantiles = np.sort(np.concatenate(values))
        if weights.max() > 1 or len(quantiles) > MAX_SKETCH_VALUES:
            probabilities = np.linspace(0, 1, min(len(weights), MAX_SKETCH_VALUES))
            quantiles = np.quantile(
                np.concatenate(values), probabilities, weights=weights, method="inverted_cdf"
            )
        return cls(sum(sizes), mean, sum(squares) + squares_between, quantiles)

    @classmethod
    def merge_distinct(cls, parts: Sequence[Sketch]) -> Sketch:
        """The sketch of a column's distinct values, from sketches of each part's distinct values.

        It is exact while every part still holds all of its values. After that, a value that occurs
        in several parts counts several times.
        """
        if any(part.size > len(part.values) for part in parts):
            return cls.merge(parts)
        return cls.of(np.unique(np.concatenate([part.values for part in parts])), whole=True)

    def stand_in(self, by_moments: bool) -> Array:
        """A short column from which a transform learns what it would from the whole column.

        A transform that learns `by_moments` gets the two values mean - SD and mean + SD. Any other
        gets the quantiles.
        """
        if not by_moments:
            return self.values
        return self.mean + np.sqrt(self.squares / self.size) * np.array([-1.0, 1.0])


class FormulaSketch(NamedTuple):
    """A summary of some rows, with all that a formula needs to learn its state from them."""

    witnesses: Rows  # A few rows that include every category and the earliest date.
    sketches: dict[str, Sketch]  # The input of each transform that learns, by the call's text.
    smooths: dict[str, Any]  # The sketch that each smooth term made, by the term's text.

    @classmethod
    def of(cls, formula: Formula, rows: Rows, counts: Array) -> FormulaSketch:
        """Sketch the complete rows of one partition, in which each row occurs `counts` times.

        Dates become days since an origin. That is the formula's origin if it has one yet, and
        otherwise the earliest day in these rows.
        """
        local_formula, plain = formula.with_column_kinds(rows)
        with_origins = formula if formula.kinds else local_formula
        sketches = {}
        for factor, call in _calls(formula, LEARNING):
            subject = f"The argument of {ast.unparse(call)}"
            values = as_floats(_first_argument(with_origins, factor, call, plain), subject)
            require_finite(values, subject)
            if values.ndim != 1:
                raise ValueError(f"On a Dask frame, {ast.unparse(call)} must be given one column.")
            sketches[ast.unparse(call)] = Sketch.of(values, called_name(call) in BY_QUANTILES)
        smooths = {
            text: kind.sketch(arguments, counts, formula.levels)
            for text, kind, arguments in _smooths(with_origins, plain)
        }
        return cls(rows.take(_witnesses(local_formula, plain)), sketches, smooths)

    @classmethod
    def merge(cls, formula: Formula, parts: Sequence[FormulaSketch]) -> FormulaSketch:
        """Join the sketches of several partitions, and drop the witnesses that are redundant."""
        rows = stacked_rows([part.witnesses for part in parts])
        sketches = {
            text: Sketch.merge([part.sketches[text] for part in parts])
            for text in parts[0].sketches
        }
        smooths = {
            text: first.merge([part.smooths[text] for part in parts])
            for text, first in parts[0].smooths.items()
        }
        return cls(rows.take(_witnesses(*formula.with_column_kinds(rows))), sketches, smooths)

    def fitted(self, formula: Formula, sample: Rows) -> Formula:
        """The formula with the state that the whole table gives it.

        The transforms learn from their sketches. The formula is then fitted to the witnesses and a
        `sample` of rows, from which it learns its categories.
        """
        rows = stacked_rows([self.witnesses, sample.select(formula.columns)])
        state = {}
        for factor, call in _calls(formula, LEARNING):
            text = ast.unparse(call)
            state[text] = _learned_state(formula, factor, call, self.sketches[text])
        with_state = replace(
            formula,
            response=formula.response._replace(memory=Memory((), state, {})),
            predictors=formula.predictors._replace(memory=Memory((), state, {})),
            offset=formula.offset and formula.offset._replace(memory=Memory((), state, {})),
        )
        support = Support(np.ones(rows.size), sketches=self.smooths)
        result = with_state.fit(rows, support)[0]

        # Anything else that was learned, such as x.median(), describes these few rows only.
        for side in (result.response, *result.shared_sides):
            learned = {text for text, value in side.memory.transforms.items() if value}
            unsketched = learned - set(state)
            if unsketched:
                raise ValueError(
                    f"Terms with {min(unsketched)} depend on the other rows, which lie in other "
                    "partitions. Use center() or scale(), or compute it first."
                )
        return result


def learns_from_dates(formula: Formula) -> bool:
    """Whether a transform that learns, or a smooth term, reads a column of dates.

    Such a sketch depends on the origin from which days are counted. The origin is known only after
    one pass, so the sketch needs a second.
    """
    inputs = [factor.columns_under(call) for factor, call in _calls(formula, LEARNING)]
    inputs += [[*smooth.columns.values()] for smooth in formula.predictors.smooths]
    return any(name in formula.scope.origins for names in inputs for name in names)


def _calls(formula: Formula, names: Collection[str]) -> Iterator[tuple[Expression, ast.Call]]:
    """Each call of the named transforms in a formula, with the factor that contains it."""
    return ((factor, call) for factor in formula.factors for call in factor.calls(names))


def _witnesses(formula: Formula, rows: Rows) -> Array:
    """The positions of a few rows that show all the categories, dates and ranges a formula needs.

    They are the first row, the first row of each category, the row with each column's earliest
    date, and the rows that each smooth term asks for.
    """
    # One category beyond the limit is enough for the fit to refuse the column later.
    positions = [
        np.flatnonzero(~pd.Series(labels).duplicated())[: MAX_CATEGORIES + 1]
        for labels in _categorical_values(formula, rows)
    ]
    earliest = [dates.as_moments(rows.columns[name]).argmin() for name in formula.scope.origins]
    for _, kind, arguments in _smooths(formula, rows):
        positions.append(kind.witnesses(arguments, formula.raised_k, formula.levels))
    return np.unique(np.concatenate([[0, *earliest], *positions]))


def _categorical_values(formula: Formula, rows: Rows) -> list[Any]:
    """The values, in these rows, of each column or expression that is treated as categories."""
    columns = [values for name, values in rows.columns.items() if formula.is_categorical(name)]
    for factor, call in _calls(formula, {"C"}):
        columns.append(_first_argument(formula, factor, call, rows))

    # An expression such as np.where(x > 0, "high", "low") also gives categories.
    for factor in formula.predictors.linear.factors:
        if factor.calls({*LEARNING, "C"}) or factor.text in rows.columns:
            continue
        with np.errstate(all="ignore"):
            values = Evaluation(factor, rows, formula.scope).result()
        if np.shape(values) == (rows.size,) and is_text(pd.Series(values)):
            columns.append(values)
    return columns


def _smooths(formula: Formula, rows: Rows) -> Iterator[tuple[str, SmoothKind, Any]]:
    """The text and the kind of each smooth term, with its arguments evaluated in these rows."""
    for factor in formula.predictors.factors:
        if factor.smooth_kind:
            arguments = _stateless_value(formula, factor, factor.tree, rows, factor.text)
            yield factor.text, factor.smooth_kind, arguments


def _first_argument(formula: Formula, factor: Expression, call: ast.Call, rows: Rows) -> Any:
    """The values to which a transform is applied. The labels in `C()` keep their exact type."""
    exact = called_name(call) == "C"
    return _stateless_value(formula, factor, call.args[0], rows, ast.unparse(call), exact)


def _stateless_value(
    formula: Formula, factor: Expression, node: Any, rows: Rows, subject: str, exact: bool = False
) -> Any:
    """Evaluate one node of a factor, and raise if that node itself learns from the data."""
    evaluation = Evaluation(factor, rows, formula.scope, learning=True)
    with np.errstate(all="ignore"):
        values = evaluation.result(node, exact=exact)
    if any(evaluation.state.values()):
        raise ValueError(
            f"{subject} nests transforms that learn from the data, which one pass "
            "over a Dask frame cannot agree. Compute the inner one as a column."
        )
    return values


def _learned_state(
    formula: Formula, factor: Expression, call: ast.Call, sketch: Sketch
) -> dict[str, Any]:
    """The state that one call of a transform would learn from the whole column behind a sketch.

    The transform is run on a short stand-in for the column. The parts of its state that depend on
    the number of rows are then corrected.
    """
    name = str(called_name(call))
    if any(factor.columns_under(node) for node in [*call.args[1:], *call.keywords]):
        raise ValueError(
            f"On a Dask frame, the options of {ast.unparse(call)} cannot read columns."
        )
    values = sketch.stand_in(name in BY_MOMENTS)
    constants = Evaluation(factor, Rows({}, 0), formula.scope)
    arguments = [values, *map(constants.result, call.args[1:])]
    keywords = {str(keyword.arg): constants.result(keyword.value) for keyword in call.keywords}
    require_room(len(values), width_of(name, arguments, keywords), formula.levels)

    state: dict[str, Any] = {}
    FUNCTIONS[name](*arguments, **keywords, _state=state)
    # An SD that was learned is a NumPy float, whereas one that the user gave is an array. A learned
    # one came from two values, so its degrees of freedom are wrong.
    if isinstance(state.get("scale"), np.floating):
        ddof = state["ddof"]
        state["scale"] *= np.sqrt((2 - ddof) / 2 * sketch.size / (sketch.size - ddof))
    # The squared norms of orthogonal polynomials are sums over the rows.
    if "norms2" in state:
        state["norms2"] = {
            degree: norm * sketch.size / len(values) for degree, norm in state["norms2"].items()
        }
    return state
