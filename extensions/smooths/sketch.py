"""Summaries of a smooth's covariates, which are made in each Dask partition and then merged.

A spline's knots and its centring depend on the whole column, which a Dask frame never holds at
once. These summaries, called sketches, give a curve nearly the knots and the centre that it would
have in memory. They give a surface exactly the same knots.

A `Sketch` holds evenly spaced order statistics of one column. `given` holds the evaluated arguments
of one call of `s`, and `counts` the number of observations in each row. `levels` is the number of
quantile levels, which counts toward the limit on a fit's size.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, one_in_every
from pymc_quantile.engine.limits import require_room
from pymc_quantile.engine.reduction.sketch import Sketch
from pymc_quantile.extensions.smooths.arguments import Arguments
from pymc_quantile.extensions.smooths.bases import distinct_points
from pymc_quantile.extensions.smooths.cells import ROWS_PER_CELL, Cells, most_cells
from pymc_quantile.extensions.smooths.curves import DEFAULT_K, Curve

# The grid that pools a surface's nearby points cuts each covariate at this many quantiles, and at
# as many evenly spaced values.
POOLING_CUTS = 128
# The rows that span a covariate are chosen among this many times as many, drawn at random.
CANDIDATES_PER_ROW = 20
# Each of this many equal stretches of its range adds one more candidate, so that none is left bare.
STRETCHES = 1000


class Summary(NamedTuple):
    """What building a curve needs to know of its covariates, in a table too large to hold."""

    rows: int  # The number of observations.
    distinct: Array  # (d, covariates): points that give the knots which all the rows would give.
    typical: Array  # (m, covariates): points over which a function averages as over the rows.
    counts: Array  # (m,): the weight of each typical point.


class CurveSketch(NamedTuple):
    """A summary of the covariate of a curve, which can be merged with those of other partitions."""

    distinct: Sketch  # This summarises the distinct values, which place the knots.
    typical: Sketch  # This summarises all the observations, which centre the curve.

    @classmethod
    def of(cls, points: Array, counts: Array, ordered: Array) -> CurveSketch:
        """Sketch a covariate, given also its values in order. Both arrays have the shape (n, 1)."""
        values = ordered[:, 0]
        distinct = Sketch.of_ordered(values[np.append(True, values[1:] > values[:-1])])
        if (counts == 1).all():
            return cls(distinct, Sketch.of_ordered(values))
        return cls(distinct, Sketch.of_counts(points[:, 0], counts))

    @classmethod
    def merge(cls, parts: Sequence[Any]) -> CurveSketch:
        distinct, typical = zip(*parts, strict=True)
        return cls(Sketch.merge_distinct(distinct), Sketch.merge(typical))

    def summary(self) -> Summary:
        typical = self.typical.values[:, None]
        distinct = self.distinct.values[:, None]
        return Summary(self.typical.size, distinct, typical, np.ones(len(typical)))


class SurfaceSketch(NamedTuple):
    """A summary of a surface's two covariates, which can be merged with other partitions' ones."""

    distinct: Array  # (d, 2): the distinct points, among which the knots are chosen.
    typical: Array  # (m, 2): the mean of the points in each cell of a fine grid.
    counts: Array  # (m,): the number of observations in each of those cells.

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
    """The sketches of one smooth term, keyed by the category in `by=`, or by None without one."""

    curves: dict[Any, CurveSketch | SurfaceSketch]
    inputs: dict[Any, list[Sketch]]  # A sketch of each covariate alone, in which a row counts once.

    @classmethod
    def of(cls, given: Arguments, counts: Array, levels: int) -> SmoothSketch:
        """Summarise a smooth's covariates in one partition."""
        curves: dict[Any, CurveSketch | SurfaceSketch] = {}
        inputs = {}
        for label, rows in _rows_by_label(given, levels).items():
            points = given.points.take(rows, axis=0)
            ordered = np.sort(points, axis=0)
            inputs[label] = [Sketch.of_ordered(values) for values in ordered.T]
            if points.shape[1] == 1:
                curves[label] = CurveSketch.of(points, counts[rows], ordered)
            else:
                curves[label] = SurfaceSketch.of(points, counts[rows])
        return cls(curves, inputs)

    @classmethod
    def merge(cls, parts: Sequence[SmoothSketch]) -> SmoothSketch:
        """Join the sketches of several partitions, each of which may lack some categories."""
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
        """The summary for the curve of one category, or None if no row has that category."""
        return self.curves[label].summary() if label in self.curves else None

    def cells(self, curve: Curve) -> Cells:
        """The bins of a curve's covariates, in which its residuals are checked for a pattern."""
        points = np.column_stack([sketch.values for sketch in self.inputs[curve.label]])
        return Cells.among(curve, points, self.curves[curve.label].summary().rows)


def spanning_rows(given: Arguments, raised_k: Mapping[str, int], levels: int) -> Array:
    """The positions of some rows that cover each curve's covariates from one end to the other.

    Most are evenly spaced by rank, and the rest by value. Their number grows with the size k of
    the basis, for which `raised_k` has any values that were raised above the default.
    """
    largest_k = max(*DEFAULT_K.values(), *raised_k.values())
    count = ROWS_PER_CELL * most_cells(given.k or largest_k)
    chosen = []
    for rows in _rows_by_label(given, levels).values():
        for all_values in given.points.take(rows, axis=0).T:
            candidates = _spread_selection(all_values, CANDIDATES_PER_ROW * count)
            values = all_values[candidates]
            order = values.argsort()
            even_values = np.linspace(values.min(), values.max(), count // 4)
            by_value = np.searchsorted(values[order], even_values)
            by_rank = np.linspace(0, len(order) - 1, count).astype(int)
            chosen.append(rows[candidates[order[np.append(by_rank, by_value)]]])
    return np.concatenate(chosen)


def _spread_selection(values: Array, size: int) -> Array:
    """The positions of about `size` of the values, which are far quicker to sort than all of them.

    They are a random sample, the two extremes, and a value from each stretch of the range that has
    any. Where there are few values, they are all of them.
    """
    if len(values) <= 2 * size or not np.ptp(values):
        return np.arange(len(values))
    stretches = ((values - values.min()) / np.ptp(values) * STRETCHES).astype(np.intp)
    in_stretch = np.full(STRETCHES + 1, values.argmin())
    in_stretch[stretches] = np.arange(len(values))
    sampled = one_in_every(len(values) // size, len(values))
    ends = [values.argmin(), values.argmax()]
    return np.unique(np.concatenate([sampled, in_stretch, ends]))


def pooled_points(points: Array, counts: Array) -> tuple[Array, Array]:
    """The mean (m, 2) and the total count (m,) of the points in each occupied cell of a fine grid.

    A smooth function has nearly the same average over those means as over the points.
    """
    cells = np.zeros(len(points), int)
    for values in points.T:
        ordered = np.sort(values)
        by_rank = ordered[np.linspace(0, len(values) - 1, POOLING_CUTS).astype(int)]
        by_value = np.linspace(ordered[0], ordered[-1], POOLING_CUTS)
        edges = np.union1d(by_rank, by_value)
        cells = cells * (len(edges) + 1) + np.searchsorted(edges, values)
    totals = np.bincount(cells, counts)
    sums = np.column_stack([np.bincount(cells, counts * values) for values in points.T])
    is_filled = totals > 0
    return sums[is_filled] / totals[is_filled, None], totals[is_filled]


def _rows_by_label(given: Arguments, levels: int) -> dict[Any, Array]:
    """The positions of the rows in each category of `by=`. Too many categories raise an error."""
    if given.labels is None:
        return {None: np.arange(len(given.points))}
    by_label = given.labels.groupby(given.labels.to_numpy(), sort=False).indices
    require_room(0, 3 * len(by_label), levels)  # Even the smallest curve has about three columns.
    return by_label
