"""Compiled loops that write a curve's columns, which on a large table are much of a fit's work."""

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import jit, lean, project

TILE = 128  # Rows, whose waves then stay in the cache.


@jit
def fill_cubics(x: Array, knots: Array, coefficients: Array, columns: Array) -> None:
    """Fill (width, n) from the (1 + knots, width, 4) coefficients of powers of x less a knot.

    Each knot starts a piece, and the first also ends one.
    """
    for i in range(len(x)):
        piece = len(knots) - _count_above(knots, x[i])
        t, own = x[i] - knots[max(piece - 1, 0)], coefficients[piece]
        for k in range(len(columns)):
            columns[k, i] = own[k, 0] + t * (own[k, 1] + t * (own[k, 2] + t * own[k, 3]))


@jit
def fill_waves(turns: Array, weights: Array, columns: Array) -> None:
    """Fill (width, n) from the (width, 1 + 2 H) weights of one, H sines and H cosines."""
    waves, count = np.ones((weights.shape[1], TILE)), weights.shape[1] // 2
    sines, cosines = waves[1:], waves[1 + count :]
    for start in range(0, len(turns), TILE):
        some = turns[start : start + TILE]
        for i in range(len(some) * (count > 0)):
            sines[0, i], cosines[0, i] = np.sin(2 * np.pi * some[i]), np.cos(2 * np.pi * some[i])
        for h in range(1, count):
            for i in range(TILE):
                sines[h, i] = sines[h - 1, i] * cosines[0, i] + cosines[h - 1, i] * sines[0, i]
                cosines[h, i] = cosines[h - 1, i] * cosines[0, i] - sines[h - 1, i] * sines[0, i]
        for k in range(len(columns)):
            project(waves, weights[k], columns[k, start : start + TILE])


@jit
def step_of(edges: Array, values: Array) -> Array:
    """`np.searchsorted(edges, values)`."""
    steps, mirrored = np.empty(len(values), np.intp), -edges
    for i in range(len(values)):
        steps[i] = _count_above(mirrored, -values[i])
    return steps


@lean
def _count_above(marks: Array, value: float) -> int:
    """Among few marks that is quicker than a search, whose branches cannot be foreseen."""
    count = 0
    for j in range(len(marks)):
        count += marks[j] > value
    return count
