"""Compiled loops that evaluate a smooth's basis functions, which is much of a large fit's work.

The functions that fill `columns` write in place. That array has the shape (width, n): one row for
each column that the curve adds to the design, and one entry for each of the table's n rows.
"""

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import jit, lean, project

# Sines and cosines are computed for this many rows at a time, so that they stay in the cache.
ROWS_PER_TILE = 128


@jit
def fill_cubics(x: Array, knots: Array, coefficients: Array, columns: Array) -> None:
    """Evaluate piecewise cubic polynomials at `x` (n,), and write them to `columns` (width, n).

    `coefficients` (1 + knots, width, 4) multiply the powers of t = x - knot in each piece. Piece 0
    lies below the first knot and measures t from it. Each later piece starts at its knot.
    """
    for i in range(len(x)):
        piece = len(knots) - _count_above(knots, x[i])
        t = x[i] - knots[max(piece - 1, 0)]
        cubic = coefficients[piece]
        for k in range(len(columns)):
            columns[k, i] = cubic[k, 0] + t * (cubic[k, 1] + t * (cubic[k, 2] + t * cubic[k, 3]))


@jit
def fill_waves(turns: Array, weights: Array, columns: Array) -> None:
    """Evaluate Fourier series at the angles 2 pi `turns` (n,), and write them to `columns`.

    With H harmonics, `weights` (width, 1 + 2 H) multiply a constant, H sines and H cosines.
    """
    waves = np.ones((weights.shape[1], ROWS_PER_TILE))
    harmonics = weights.shape[1] // 2
    sines = waves[1:]
    cosines = waves[1 + harmonics :]
    for start in range(0, len(turns), ROWS_PER_TILE):
        tile = turns[start : start + ROWS_PER_TILE]
        # With no harmonics there is only the constant, and this loop must not run.
        for i in range(len(tile) * (harmonics > 0)):
            angle = 2 * np.pi * tile[i]
            sines[0, i] = np.sin(angle)
            cosines[0, i] = np.cos(angle)
        # Each higher harmonic follows from the one before, by the formulas for a sum of angles.
        for h in range(1, harmonics):
            for i in range(ROWS_PER_TILE):
                sines[h, i] = sines[h - 1, i] * cosines[0, i] + cosines[h - 1, i] * sines[0, i]
                cosines[h, i] = cosines[h - 1, i] * cosines[0, i] - sines[h - 1, i] * sines[0, i]
        for k in range(len(columns)):
            project(waves, weights[k], columns[k, start : start + ROWS_PER_TILE])


@jit
def bin_of(edges: Array, values: Array) -> Array:
    """Each value's bin, which is the number of `edges` below it, as `np.searchsorted` gives it."""
    bins = np.empty(len(values), np.intp)
    negated_edges = -edges
    for i in range(len(values)):
        bins[i] = _count_above(negated_edges, -values[i])
    return bins


@lean
def _count_above(edges: Array, value: float) -> int:
    """Count the `edges` that exceed `value`.

    With few edges this beats a binary search, whose branches the processor cannot predict.
    """
    count = 0
    for j in range(len(edges)):
        count += edges[j] > value
    return count
