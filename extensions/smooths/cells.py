"""Where rows lie along a smooth's curve: in which cell, and whether far outside its fitted range.

Cells are narrow bins of a smooth's covariate, or a grid of bins for two covariates. There are more
of them than the curve has basis functions. So residuals that are summed by cell can show a pattern
that the curve is too stiff to follow, which is what the lack-of-fit test looks for.

A smooth is a spline term such as `s(age)`, with one curve, or one for each category of its `by=`.
`given` holds the evaluated arguments of that call, for n rows.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from pymc_quantile.engine.arrays import Array
from pymc_quantile.extensions.smooths.arguments import Arguments
from pymc_quantile.extensions.smooths.bases import Cycle
from pymc_quantile.extensions.smooths.curves import Curve
from pymc_quantile.extensions.smooths.pieces import bin_of

# A curve with k basis functions gets up to BASE_CELLS + CELLS_PER_FUNCTION * k cells.
BASE_CELLS = 20
CELLS_PER_FUNCTION = 2
# A small table gets fewer cells, so that each holds about this many observations.
ROWS_PER_CELL = 8
# A row is far outside a curve if it lies past an end by more than this share of the fitted range.
FAR_SHARE_OF_RANGE = 0.2


class Cells(NamedTuple):
    """The bins of one curve's covariates. Along each covariate, they hold about equal counts."""

    curve: Curve
    edges: Array  # (covariates, bins - 1): the highest value in each bin but the last.

    @classmethod
    def of(cls, curve: Curve, given: Arguments, counts: Array) -> Cells:
        """The cells for a table in memory, whose rows stand for `counts` (n,) observations."""
        rows = curve.rows(given)
        return cls.among(curve, given.points[rows], counts[rows].sum())

    @classmethod
    def among(cls, curve: Curve, points: Array, observations: float) -> Cells:
        """The cells for this many `observations`, cut at quantiles of each column of `points`.

        A column may hold all the values of a covariate, or only evenly spaced quantiles of them.
        """
        if isinstance(curve.family, Cycle):
            points = points % curve.family.period
        cell_count = min(most_cells(curve.k), observations / ROWS_PER_CELL)
        bin_count = max(round(cell_count ** (1 / points.shape[1])), 1)
        last_in_bin = (np.arange(1, bin_count) * len(points) - 1) // bin_count
        return cls(curve, np.sort(points, axis=0)[last_in_bin].T)

    def columns(self, given: Arguments) -> scipy.sparse.csr_array:
        """Sparse indicators (n, cells) of each row's cell, multiplied by any numeric `by=`.

        A row that the curve does not apply to is in no cell, and some cells may be empty.
        """
        rows = self.curve.rows(given)
        bin_counts = [1 + len(edges) for edges in self.edges]
        bins = list(map(bin_of, self.edges.copy(), _within_period(given, rows).T.copy()))
        cell_of_row = np.ravel_multi_index(bins, bin_counts)
        row_starts = np.bincount(rows + 1, minlength=len(given.points) + 1).cumsum()
        shape = len(given.points), np.prod(bin_counts)
        return scipy.sparse.csr_array((given.factor[rows], cell_of_row, row_starts), shape)


def most_cells(k: int) -> int:
    """The number of cells for a curve with `k` basis functions, if it has rows enough."""
    return BASE_CELLS + CELLS_PER_FUNCTION * k


def _within_period(given: Arguments, rows: Array) -> Array:
    """A smooth's covariates in these rows, taken modulo the period if the smooth has one."""
    return given.points[rows] if given.period is None else given.points[rows] % given.period


def far_outside(curves: Sequence[Curve], smooths: Mapping[str, Arguments]) -> dict[str, Array]:
    """A mask (n,) of the rows far beyond a curve's fitted range, for each curve that has any.

    The masks are keyed by the curve's name. `smooths` has each term's arguments in the new rows.
    """
    masks = {}
    for curve in curves:
        given = smooths[curve.smooth]
        rows = curve.rows(given)
        points = given.points[rows]
        low, high = curve.family.box
        margin = FAR_SHARE_OF_RANGE * (high - low)
        is_far = ((points < low - margin) | (points > high + margin)).any(axis=1)
        if curve.width and is_far.any():
            masks[curve.name] = np.zeros(len(given.points), bool)
            masks[curve.name][rows] = is_far
    return masks
