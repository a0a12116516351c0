"""The points of a surface, summarised in ways that the partitions of a table can merge."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array

MOST_POINTS = 250_000  # They take 4 MB, which each partition may send.
STEPS = 128  # Of each input by rank, and as many by value, in the grid that pools nearby points.


def distinct_points(points: Array) -> Array:
    """The distinct rows of `points` (n, 2) in sorted order, or a fixed selection of very many.

    The selection has the points with the least hashes, and those at the ends of each input. So it
    does not depend on the order of the rows, and selecting again among the selections from several
    partitions gives that of the whole table.
    """
    pairs = np.unique(points[:, 0] + 1j * points[:, 1])  # Much quicker than sorting rows.
    distinct = np.column_stack([pairs.real, pairs.imag]) + 0.0  # A negative zero has its own hash.
    if len(distinct) <= MOST_POINTS:
        return distinct
    hashes = pd.util.hash_pandas_object(pd.DataFrame(distinct), index=False).to_numpy()
    is_selected = hashes <= np.partition(hashes, MOST_POINTS - 1)[MOST_POINTS - 1]
    is_selected[distinct.argmin(axis=0)] = True
    is_selected[distinct.argmax(axis=0)] = True
    return distinct[is_selected]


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
