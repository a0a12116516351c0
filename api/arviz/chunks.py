"""Computing a value for each draw and row, in little more memory than the result takes.

Such a value needs the row's quantile at every level, so the draws are taken a few at a time.
"""

from collections.abc import Callable

import numpy as np

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.limits import require_storable

CELLS_PER_CHUNK = 500_000  # A chunk's draws times quantile levels times rows are about this many.


def draw_chunks(draws: int, levels: int, rows: int) -> list[slice]:
    """Slices that cut the draws into chunks whose quantiles fit easily in memory."""
    return row_blocks(draws, 1 + CELLS_PER_CHUNK // max(levels * rows, 1))


def in_chunks(values: Callable[[slice], Array], draws: int, levels: int, rows: int) -> Array:
    """Fill an array (draws, rows) by calling `values` with one slice of the draws at a time."""
    require_storable(draws, rows, "rows")
    result = np.empty((draws, rows))
    for chunk in draw_chunks(draws, levels, rows):
        result[chunk] = values(chunk)
    return result
