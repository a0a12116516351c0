"""Where rows lie along a curve: in which of its small cells, and whether far past its ends."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.smooths.arguments import Arguments
from pymc_quantile.engine.smooths.curves import Curve

LEAST_CELLS, CELLS_PER_FUNCTION, ROWS_PER_CELL = 20, 2, 8
FAR = 0.2  # Of the fitted range.


def cells(curve: Curve, given: Arguments, counts: Array) -> scipy.sparse.csr_array:
    """Steps that are finer than the curve's basis, as columns. Shape (n, cells)."""
    rows = curve.rows(given)
    points = given.points[rows] if given.period is None else given.points[rows] % given.period
    wanted = min(LEAST_CELLS + CELLS_PER_FUNCTION * curve.k, counts[rows].sum() / ROWS_PER_CELL)
    across = max(round(wanted ** (1 / points.shape[1])), 1)
    shares = scipy.stats.rankdata(points, "min", axis=0) - 1
    steps = (shares * across // len(rows)).astype(int)
    distinct, cell = np.unique(steps @ across ** np.arange(steps.shape[1]), return_inverse=True)
    shape = len(given.points), len(distinct)
    return scipy.sparse.csr_array((given.factor[rows], (rows, cell)), shape)


def far_outside(curves: Sequence[Curve], smooths: Mapping[str, Arguments]) -> dict[str, int]:
    """How many rows lie far beyond the range that each curve was fitted to, where any do."""
    counts = {}
    for curve in curves:
        given, (low, high) = smooths[curve.smooth], curve.family.box
        points, margin = given.points[curve.rows(given)], FAR * (high - low)
        far = ((points < low - margin) | (points > high + margin)).any(axis=1)
        if curve.width and far.any():
            counts[curve.name] = int(far.sum())
    return counts
