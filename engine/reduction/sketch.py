"""A formula's state, agreed across the partitions of a table in one pass.

Means, SDs, bounds and categories are exact. Knots, polynomials and the centres of curves come from
a fine sketch of their column's distribution, so they are near those of the whole column, and the
same in every partition. A surface has exactly the knots that it has in memory.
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
from pymc_quantile.extensions.smooths.arguments import Arguments
from pymc_quantile.extensions.smooths.cells import ROWS_PER_CELL, Cells, most_cells
from pymc_quantile.extensions.smooths.curves import DEFAULT_K, Curve, Summary, Support
from pymc_quantile.extensions.smooths.scatter import distinct_points, pooled_points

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


class CurveSketch(NamedTuple):
    """The input of a smooth of one column."""

    distinct: Sketch
    typical: Sketch

    @classmethod
    def of(cls, points: Array, counts: Array) -> CurveSketch:
        values = points[:, 0]
        return cls(Sketch.of(np.unique(values), whole=True), Sketch.of_counts(values, counts))

    @classmethod
    def merge(cls, parts: Sequence[Any]) -> CurveSketch:
        distinct, typical = zip(*parts, strict=True)
        return cls(Sketch.merge_distinct(distinct), Sketch.merge(typical))

    def summary(self) -> Summary:
        typical = self.typical.values[:, None]
        distinct = self.distinct.values[:, None]
        return Summary(self.typical.size, distinct, typical, np.ones(len(typical)))


class SurfaceSketch(NamedTuple):
    """The inputs of a smooth of two columns."""

    distinct: Array
    typical: Array
    counts: Array

    @classmethod
    def of(cls, points: Array, counts: Array) -> SurfaceSketch:
        return cls(distinct_points(points), *pooled_points(points, counts))

    @classmethod
    def merge(cls, parts: Sequence[Any]) -> SurfaceSketch:
        distinct, typical, counts = map(np.concatenate, zip(*parts, strict=True))
        return cls(distinct_points(distinct), *pooled_points(typical, counts))

    def summary(self) -> Summary:
        return Summary(round(self.counts.sum()), self.distinct, self.typical, self.counts)


class FormulaSketch(NamedTuple):
    """What some rows say about a formula's state."""

    witnesses: Rows  # Among them, a row of every category, and the first date.
    sketches: dict[str, Sketch]  # By the text of a transform's call.
    curves: dict[tuple[str, Any], CurveSketch | SurfaceSketch]  # By smooth and label.
    inputs: dict[tuple[str, Any], list[Sketch]]  # Of each input of those curves, row by row.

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
        curves = {}
        inputs = {}
        for key, given, own in _curves(scoped, plain):
            kind = CurveSketch if given.points.shape[1] == 1 else SurfaceSketch
            curves[key] = kind.of(given.points[own], counts[own])
            inputs[key] = [Sketch.of(values, whole=True) for values in given.points[own].T]
        return cls(rows.take(_witnesses(local, plain)), sketches, curves, inputs)

    @classmethod
    def merge(cls, formula: Formula, parts: Sequence[FormulaSketch]) -> FormulaSketch:
        rows = stacked_rows([part.witnesses for part in parts])
        sketches = {k: Sketch.merge([p.sketches[k] for p in parts]) for k in parts[0].sketches}
        curves = {}
        inputs = {}
        for key in dict.fromkeys(key for part in parts for key in part.curves):
            of_curve = [part.curves[key] for part in parts if key in part.curves]
            curves[key] = of_curve[0].merge(of_curve)
            by_input = zip(*(part.inputs[key] for part in parts if key in part.inputs), strict=True)
            inputs[key] = [Sketch.merge(of_input) for of_input in by_input]
        return cls(rows.take(_witnesses(*formula.knowing(rows))), sketches, curves, inputs)

    def cells(self, curve: Curve) -> Cells:
        """The cells in which a fitted curve's residuals are checked, as they are in memory."""
        key = curve.smooth, curve.label
        points = np.column_stack([sketch.values for sketch in self.inputs[key]])
        return Cells.among(curve, points, self.curves[key].summary().rows)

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
        whole = {key: sketch.summary() for key, sketch in self.curves.items()}
        support = Support(np.ones(rows.size), whole=whole)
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

    Also rows from one end of each curve to the other.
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
    largest_k = max(*DEFAULT_K.values(), *formula.raised_k.values())
    for _, given, own in _curves(formula, rows):
        count = ROWS_PER_CELL * most_cells(given.k or largest_k)
        for values in given.points[own].T:
            order = values.argsort()
            marks = np.linspace(values.min(), values.max(), count // 4)
            by_value = np.searchsorted(values[order], marks)
            by_rank = np.linspace(0, len(order) - 1, count).astype(int)
            firsts.append(own[order[np.append(by_rank, by_value)]])
    return np.unique(np.concatenate([[0, *earliest], *firsts]))


def _curves(formula: Formula, rows: Rows) -> Iterator[tuple[tuple[str, Any], Arguments, Array]]:
    """For each smooth and label: those two, what the smooth is given, and its own rows."""
    for smooth in formula.predictors.smooths:
        given = _settled(formula, smooth, smooth.tree, rows, smooth.text)
        if given.labels is None:
            yield (smooth.text, None), given, np.arange(rows.size)
            continue
        by_label = given.labels.groupby(given.labels.to_numpy(), sort=False).indices
        require_room(0, 3 * len(by_label), formula.levels)
        yield from (((smooth.text, label), given, own) for label, own in by_label.items())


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
