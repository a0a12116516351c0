"""The least and greatest values that a rounded response can take, as far as its rows show."""

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import ROW_WEIGHT, Design

# An observed end is a bound if so many rows would have lain one step beyond it, had the counts gone
# on falling at their last rate. The top of a rating scale passes, and the largest count does not.
MISSING_ROWS = 5


def support_of(design: Design) -> Array:
    """The two ends, in rising order on the formula's scale. An open end is infinite.

    An end is closed where the values stop abruptly. Otherwise a response that is never negative
    ends at zero, or at one if it starts there, as most scores do. A censored side is open, since
    its heap is no end of the latent response.
    """
    response, arguments = design.response, design.arguments
    frequency = design.sample.columns.get(ROW_WEIGHT) if "frequency" in arguments else None
    values, codes = np.unique(response.raw, return_inverse=True)
    counts = np.bincount(codes, frequency)

    least = 0.0 if values[0] >= 0 else np.nan
    if _stops_abruptly(counts) or (values[0] == 1 and counts[0] >= MISSING_ROWS):
        least = values[0]
    greatest = values[-1] if _stops_abruptly(counts[::-1]) else np.nan
    ends = response.transform(np.array([least, greatest], float))[:: 1 if response.rises else -1]
    censored = np.array(["lower" in arguments, "upper" in arguments or "event" in arguments])
    return np.where(np.isfinite(ends) & ~censored, ends, [-np.inf, np.inf])


def _stops_abruptly(counts: Array) -> bool:
    """`counts` has the rows at each distinct value, from one end inward."""
    return len(counts) > 1 and bool(counts[0] * min(counts[0] / counts[1], 1) >= MISSING_ROWS)
