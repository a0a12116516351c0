"""The inputs of a smooth, summarised in ways that the partitions of a Dask frame can merge.

A curve's knots and centre then come near those of the whole column. A surface has exactly the
knots that it has in memory.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.limits import require_room
from pymc_quantile.engine.reduction.sketch import Sketch
from pymc_quantile.extensions.smooths.arguments import Arguments
from pymc_quantile.extensions.smooths.bases import distinct_points
from pymc_quantile.extensions.smooths.cells import ROWS_PER_CELL, Cells, most_cells
from pymc_quantile.extensions.smooths.curves import DEFAULT_K, Curve

STEPS = 128  # Of each input by rank, and as many by value, in the grid that pools nearby points.


class Summary(NamedTuple):
    """A curve's inputs in a table that is too large to hold."""

    rows: int
    distinct: Array  # (d, inputs): points that give the knots which all of the rows would give
    typical: Array  # (m, inputs): points over which a function has the average that the rows give
    counts: Array  # (m,): the weight of each typical point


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


class SmoothSketch(NamedTuple):
    """The inputs of one smooth, by the label of each curve. Without `by=` the label is None."""

    curves: dict[Any, CurveSketch | SurfaceSketch]
    inputs: dict[Any, list[Sketch]]  # A sketch of each input alone, in which a row counts once.

    @classmethod
    def of(cls, given: Arguments, counts: Array, levels: int) -> SmoothSketch:
        sketch_class = CurveSketch if given.points.shape[1] == 1 else SurfaceSketch
        curves = {}
        inputs = {}
        for label, rows in _rows_by_label(given, levels).items():
            curves[label] = sketch_class.of(given.points[rows], counts[rows])
            inputs[label] = [Sketch.of(values, whole=True) for values in given.points[rows].T]
        return cls(curves, inputs)

    @classmethod
    def merge(cls, parts: Sequence[SmoothSketch]) -> SmoothSketch:
        curves = {}
        inputs = {}
        for label in dict.fromkeys(label for part in parts for label in part.curves):
            with_label = [part for part in parts if label in part.curves]
            of_curve = [part.curves[label] for part in with_label]
            curves[label] = of_curve[0].merge(of_curve)
            by_input = zip(*(part.inputs[label] for part in with_label), strict=True)
            inputs[label] = [Sketch.merge(of_input) for of_input in by_input]
        return cls(curves, inputs)

    def summary(self, label: Any) -> Summary | None:
        return self.curves[label].summary() if label in self.curves else None

    def cells(self, curve: Curve) -> Cells:
        """The cells in which a fitted curve's residuals are checked, as they are in memory."""
        points = np.column_stack([sketch.values for sketch in self.inputs[curve.label]])
        return Cells.among(curve, points, self.curves[curve.label].summary().rows)


def spanning_rows(given: Arguments, raised_k: Mapping[str, int], levels: int) -> Array:
    """The positions of rows from one end of each curve to the other, even by rank and by value."""
    largest_k = max(*DEFAULT_K.values(), *raised_k.values())
    count = ROWS_PER_CELL * most_cells(given.k or largest_k)
    chosen = []
    for rows in _rows_by_label(given, levels).values():
        for values in given.points[rows].T:
            order = values.argsort()
            marks = np.linspace(values.min(), values.max(), count // 4)
            by_value = np.searchsorted(values[order], marks)
            by_rank = np.linspace(0, len(order) - 1, count).astype(int)
            chosen.append(rows[order[np.append(by_rank, by_value)]])
    return np.concatenate(chosen)


def pooled_points(points: Array, counts: Array) -> tuple[Array, Array]:
    """The mean (m, 2) and the total count (m,) of the points in each cell of a fine grid.

    A smooth function has nearly the same average over those means as over the points.
    """
    cells = np.zeros(len(points), int)
    for values in points.T:
        ordered = np.sort(values)
        by_rank = ordered[np.linspace(0, len(values) - 1, STEPS).astype(int)]
        edges = np.union1d(by_rank, np.linspace(ordered[0], ordered[-1], STEPS))
        cells = cells * (len(edges) + 1) + np.searchsorted(edges, values)
    totals = np.bincount(cells, counts)
    sums = np.column_stack([np.bincount(cells, counts * values) for values in points.T])
    is_filled = totals > 0
    return sums[is_filled] / totals[is_filled, None], totals[is_filled]


def _rows_by_label(given: Arguments, levels: int) -> dict[Any, Array]:
    """The positions of each curve's rows. Raises if there are too many curves to fit."""
    if given.labels is None:
        return {None: np.arange(len(given.points))}
    by_label = given.labels.groupby(given.labels.to_numpy(), sort=False).indices
    require_room(0, 3 * len(by_label), levels)
    return by_label
