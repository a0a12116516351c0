"""The quantile levels at which `Tail` may put its threshold.

`Tail` extrapolates extreme quantiles from a Pareto distribution for the rows beyond a threshold,
which are called excesses. A milder threshold, nearer the median, leaves more of them, which lowers
the variance. But they then lie less far into the tail, where a Pareto law may fit worse.
"""

from collections.abc import Iterator

import numpy as np

from pymc_quantile.engine.arrays import Array, effective_sample_size
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.levels import DIGITS, side_of
from pymc_quantile.extensions.tails.draws import require_beyond

# Of n rows, the default threshold leaves this many times sqrt(n) beyond it.
EXCESSES_PER_ROOT_N = 3.0
# The default threshold leaves at least this many excesses for each column of the design.
MIN_EXCESSES_PER_TERM = 10
# The default threshold never leaves more than this share of the rows beyond it.
MAX_EXCESS_SHARE = 0.25
# A threshold that has moved outward leaves at least this many excesses. Fewer would pass the tests
# of a Pareto law for lack of power.
MIN_EXCESSES_AFTER_MOVE = 60


def first_level(given: float | None, rows: Data, tau: Array) -> float:
    """The threshold's level that the user has `given`, or else the default for these rows.

    It raises a ValueError unless all the quantile levels `tau` lie beyond it, in one tail.
    """
    is_upper = tau[0] > 0.5
    if not (is_upper or tau[-1] < 0.5):
        raise ValueError(
            "quantiles must all lie in one tail: above 0.5, or below it. Fit each tail on its own."
        )
    level = given
    if level is None:
        row_count = effective_sample_size(rows.weights, rows.frequency)
        for_rows = EXCESSES_PER_ROOT_N * np.sqrt(row_count)
        for_terms = MIN_EXCESSES_PER_TERM * len(rows.basis.terms)
        share = _two_digits(max(for_rows, for_terms) / row_count)
        mildest_share = np.minimum(tau, 1 - tau).max().round(DIGITS)
        if share <= mildest_share:  # So many rows reach a level that it needs a milder threshold.
            share = _two_digits(2 * mildest_share)
        share = min(share, MAX_EXCESS_SHARE)
        level = round(1 - share if is_upper else share, DIGITS)
    if level == 0.5 or side_of(level) != side_of(tau[0]):
        example = 0.95 if is_upper else 0.05
        raise ValueError(f"threshold must lie in the same tail as quantiles, as {example} does.")
    require_beyond(tau, level)
    return level


def farther_levels(level: float, rows: Data, tau: Array) -> Iterator[float]:
    """The thresholds to try after `level`, each of which leaves half the excesses of the last.

    They end before too few excesses remain, or any of the quantile levels `tau` is passed.
    """
    fewest = max(MIN_EXCESSES_AFTER_MOVE, MIN_EXCESSES_PER_TERM * len(rows.basis.terms))
    least_share = max(
        fewest / effective_sample_size(rows.weights, rows.frequency), np.minimum(tau, 1 - tau).max()
    )
    share = _two_digits(min(level, 1 - level) / 2)
    while share >= least_share:
        yield round(1 - share if level > 0.5 else share, DIGITS)
        share = _two_digits(share / 2)


def _two_digits(share: float) -> float:
    """Round a share of the rows to two significant digits."""
    return float(f"{share:.2g}")
