"""A formula's state, agreed across the partitions of a table in one pass.

Means, SDs, bounds and categories are exact. Knots and polynomials come from a fine sketch of their
column's distribution, so they are near those of the whole column, and the same in every partition.
Each kind of smooth makes its own sketch.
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

SKETCH = 20_001  # Values. Odd, so that the median is one of them.


class Sketch(NamedTuple):
    """A column's moments and range, and evenly spaced values from its sorted order."""

    size: int
    mean: float
    squares: float  # About the mean.
    values: Array

    @classmethod
    def of(cls, values: Array, whole: bool) -> Sketch:
        """Unless `whole`, the ends stand for the values."""
        ordered = np.sort(values) if whole else np.array([values.min(), values.max()])
        kept = np.linspace(0, len(ordered) - 1, min(len(ordered), SKETCH)).round().astype(int)
        return cls(len(values), values.mean(), values.var() * len(values), ordered[kept])

    @classmethod
    def of_counts(cls, values: Array, counts: Array) -> Sketch:
        """Of values that each occur so many times. It may have no moments."""
        if (counts == 1).all():
            return cls.of(values, whole=True)
        order, size = values.argsort(), int(counts.sum())
        places = np.linspace(0, size - 1, min(size, SKETCH)).round()
        return cls(
            size, 0, 0, values[order[np.searchsorted(counts[order].cumsum(), places, "right")]]
        )

    @classmethod
    def merge(cls, parts: Sequence[Sketch]) -> Sketch:
        sizes, means, squares, values = zip(*parts, strict=True)
        mean = np.average(means, weights=sizes)
        weights = np.concatenate([np.full(len(p.values), p.size / len(p.values)) for p in parts])
        shares = np.linspace(0, 1, min(len(weights), SKETCH))
        merged = np.sort(np.concatenate(values))
        if weights.max() > 1 or len(merged) > SKETCH:
            merged = np.quantile(
                np.concatenate(values), shares, weights=weights, method="inverted_cdf"
            )
        return cls(sum(sizes), mean, sum(squares) + (means - mean) ** 2 @ np.array(sizes), merged)

    @classmethod
    def merge_distinct(cls, parts: Sequence[Sketch]) -> Sketch:
        """Of parts that hold each value once. It is exact while they are whole."""
        if any(part.size > len(part.values) for part in parts):
            return cls.merge(parts)
        return cls.of(np.unique(np.concatenate([part.values for part in parts])), whole=True)

    def stand_in(self, by_moments: bool) -> Array:
        """A short column from which a transform learns what it would from the whole one."""
        if not by_moments:
            return self.values
        return self.mean + np.sqrt(self.squares / self.size) * np.array([-1.0, 1.0])


class FormulaSketch(NamedTuple):
    """What some rows say about a formula's state."""

    witnesses: Rows  # Among them, a row of every category, and the first date.
    sketches: dict[str, Sketch]  # By the text of a transform's call.
    smooths: dict[str, Any]  # What `SmoothKind.sketch` gave, by the text of the smooth.

    @classmethod
    def of(cls, formula: Formula, rows: Rows, counts: Array) -> FormulaSketch:
        """Dates count from the formula's origins if it has any yet, and else from their own."""
        local, plain = formula.knowing(rows)
        scoped = formula if formula.kinds else local
        sketches = {}
        for factor, call in _calls(formula, LEARNING):
            subject = f"The argument of {ast.unparse(call)}"
            values = as_floats(_first_argument(scoped, factor, call, plain), subject)
            require_finite(values, subject)
            if values.ndim != 1:
                raise ValueError(f"On a Dask frame, {ast.unparse(call)} must be given one column.")
            sketches[ast.unparse(call)] = Sketch.of(values, called_name(call) in BY_QUANTILES)
        smooths = {
            text: kind.sketch(given, counts, formula.levels)
            for text, kind, given in _smooths(scoped, plain)
        }
        return cls(rows.take(_witnesses(local, plain)), sketches, smooths)

    @classmethod
    def merge(cls, formula: Formula, parts: Sequence[FormulaSketch]) -> FormulaSketch:
        rows = stacked_rows([part.witnesses for part in parts])
        sketches = {k: Sketch.merge([p.sketches[k] for p in parts]) for k in parts[0].sketches}
        smooths = {
            text: first.merge([part.smooths[text] for part in parts])
            for text, first in parts[0].smooths.items()
        }
        return cls(rows.take(_witnesses(*formula.knowing(rows))), sketches, smooths)

    def fitted(self, formula: Formula, sample: Rows) -> Formula:
        """The formula with its state. It takes a probe from the `sample` of rows."""
        rows = stacked_rows([self.witnesses, sample.select(formula.columns)])
        state = {
            ast.unparse(call): _learn(formula, factor, call, self.sketches[ast.unparse(call)])
            for factor, call in _calls(formula, LEARNING)
        }
        response, predictors = (
            side._replace(memory=Memory((), state, {}))
            for side in (formula.response, formula.predictors)
        )
        support = Support(np.ones(rows.size), sketches=self.smooths)
        result = replace(formula, response=response, predictors=predictors).fit(rows, support)[0]
        for side in (result.response, result.predictors):
            if unknown := {key for key, value in side.memory.transforms.items() if value} - {
                *state
            }:
                raise ValueError(
                    f"Terms with {min(unknown)} depend on the other rows, which lie in other "
                    "partitions. Use center() or scale(), or compute it first."
                )
        return result


def learns_from_dates(formula: Formula) -> bool:
    """Whether a sketch depends on the origin of a date, which the first pass only finds."""
    read = [factor.columns_under(call) for factor, call in _calls(formula, LEARNING)]
    read += [[*smooth.columns.values()] for smooth in formula.predictors.smooths]
    return any(name in formula.scope.origins for names in read for name in names)


def _calls(formula: Formula, names: Collection[str]) -> Iterator[tuple[Expression, ast.Call]]:
    return ((factor, call) for factor in formula.factors for call in factor.calls(names))


def _witnesses(formula: Formula, rows: Rows) -> Array:
    """The first row of each category, or of too many of them; and each column's earliest date.

    The rows that each smooth asks for are among them too.
    """
    labelled = [values for name, values in rows.columns.items() if formula.is_categorical(name)]
    labelled += [_first_argument(formula, *found, rows) for found in _calls(formula, {"C"})]
    for factor in formula.predictors.linear.factors:
        if not factor.calls({*LEARNING, "C"}) and factor.text not in rows.columns:
            with np.errstate(all="ignore"):  # Such as np.where(x > 0, "high", "low").
                values = Evaluation(factor, rows, formula.scope).result()
            labelled += [values] * (np.shape(values) == (rows.size,) and is_text(pd.Series(values)))
    firsts = [np.flatnonzero(~pd.Series(v).duplicated())[: MAX_CATEGORIES + 1] for v in labelled]
    earliest = [dates.as_moments(rows.columns[name]).argmin() for name in formula.scope.origins]
    for _, kind, given in _smooths(formula, rows):
        firsts.append(kind.witnesses(given, formula.raised_k, formula.levels))
    return np.unique(np.concatenate([[0, *earliest], *firsts]))


def _smooths(formula: Formula, rows: Rows) -> Iterator[tuple[str, SmoothKind, Any]]:
    """The text and the kind of each smooth, and what it is given in these rows."""
    for factor in formula.predictors.factors:
        if factor.smooth_kind:
            given = _settled(formula, factor, factor.tree, rows, factor.text)
            yield factor.text, factor.smooth_kind, given


def _first_argument(formula: Formula, factor: Expression, call: ast.Call, rows: Rows) -> Any:
    exact = called_name(call) == "C"
    return _settled(formula, factor, call.args[0], rows, ast.unparse(call), exact)


def _settled(
    formula: Formula, factor: Expression, node: Any, rows: Rows, subject: str, exact: bool = False
) -> Any:
    """The value of part of a factor, which must not itself learn from the data."""
    evaluation = Evaluation(factor, rows, formula.scope, learning=True)
    with np.errstate(all="ignore"):
        values = evaluation.result(node, exact=exact)
    if any(evaluation.state.values()):
        raise ValueError(
            f"{subject} nests transforms that learn from the data, which one pass "
            "over a Dask frame cannot agree. Compute the inner one as a column."
        )
    return values


def _learn(formula: Formula, factor: Expression, call: ast.Call, sketch: Sketch) -> dict[str, Any]:
    """Run the transform on a stand-in, and then allow for the true number of rows."""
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
    if isinstance(state.get("scale"), np.floating):  # One that was given is an array.
        ddof = state["ddof"]
        state["scale"] *= np.sqrt((2 - ddof) / 2 * sketch.size / (sketch.size - ddof))
    if "norms2" in state:
        state["norms2"] = {k: v * sketch.size / len(values) for k, v in state["norms2"].items()}
    return state
