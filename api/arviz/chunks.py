"""A value for each draw and row, computed in little more memory than the result takes."""

from collections.abc import Callable

import numpy as np

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.limits import require_storable

CELLS = 500_000  # Draws times levels times rows, in one chunk.


def of_draws(draws: int, levels: int, rows: int) -> list[slice]:
    return row_blocks(draws, 1 + CELLS // max(levels * rows, 1))


def in_chunks(values: Callable[[slice], Array], draws: int, levels: int, rows: int) -> Array:
    """`values` gives (d, rows) at some of the draws. Shape (draws, rows)."""
    require_storable(draws, rows, "rows")
    result = np.empty((draws, rows))
    for some in of_draws(draws, levels, rows):
        result[some] = values(some)
    return result
