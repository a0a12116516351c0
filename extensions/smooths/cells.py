"""Where rows lie along a curve: in which of its small cells, and whether far past its ends."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from pymc_quantile.engine.arrays import Array
from pymc_quantile.extensions.smooths.arguments import Arguments
from pymc_quantile.extensions.smooths.bases import Cycle
from pymc_quantile.extensions.smooths.curves import Curve
from pymc_quantile.extensions.smooths.pieces import step_of

LEAST_CELLS, CELLS_PER_FUNCTION, ROWS_PER_CELL = 20, 2, 8
FAR = 0.2  # Of the fitted range.


class Cells(NamedTuple):
    """Steps along a curve that are finer than its basis, each with about as many rows."""

    curve: Curve
    edges: Array  # (inputs, across - 1): the highest value in each step but the last

    @classmethod
    def of(cls, curve: Curve, given: Arguments, counts: Array) -> Cells:
        rows = curve.rows(given)
        return cls.among(curve, given.points[rows], counts[rows].sum())

    @classmethod
    def among(cls, curve: Curve, points: Array, observations: float) -> Cells:
        """From each input's values (n, inputs), or evenly spaced ones of their sorted order."""
        if isinstance(curve.family, Cycle):
            points = points % curve.family.period
        wanted = min(most_cells(curve.k), observations / ROWS_PER_CELL)
        across = max(round(wanted ** (1 / points.shape[1])), 1)
        last_in_step = (np.arange(1, across) * len(points) - 1) // across
        return cls(curve, np.sort(points, axis=0)[last_in_step].T)

    def columns(self, given: Arguments) -> scipy.sparse.csr_array:
        """Shape (n, cells). Some may be empty."""
        rows, sizes = self.curve.rows(given), [1 + len(edges) for edges in self.edges]
        steps = [*map(step_of, self.edges.copy(), _within_period(given, rows).T.copy())]
        starts = np.bincount(rows + 1, minlength=len(given.points) + 1).cumsum()
        entries = given.factor[rows], np.ravel_multi_index(steps, sizes), starts
        return scipy.sparse.csr_array(entries, (len(given.points), np.prod(sizes)))


def most_cells(k: int) -> int:
    return LEAST_CELLS + CELLS_PER_FUNCTION * k


def _within_period(given: Arguments, rows: Array) -> Array:
    return given.points[rows] if given.period is None else given.points[rows] % given.period


def far_outside(curves: Sequence[Curve], smooths: Mapping[str, Arguments]) -> dict[str, Array]:
    """Which rows (n,) lie far beyond the range that each curve was fitted to, where any do."""
    masks = {}
    for curve in curves:
        given, (low, high) = smooths[curve.smooth], curve.family.box
        points, margin = given.points[curve.rows(given)], FAR * (high - low)
        far = ((points < low - margin) | (points > high + margin)).any(axis=1)
        if curve.width and far.any():
            masks[curve.name] = np.zeros(len(given.points), bool)
            masks[curve.name][curve.rows(given)] = far
    return masks
