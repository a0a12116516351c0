"""The levels at which `Tail` may put its threshold."""

from collections.abc import Iterator

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.levels import DIGITS, side_of
from pymc_quantile.extensions.tails.draws import require_beyond

EXCESSES_PER_ROOT_N = (
    3.0  # The default threshold leaves this many times the root of the rows beyond it.
)
MIN_EXCESSES_PER_TERM = 10  # It leaves at least this many rows for each term.
MAX_EXCESS_SHARE = 0.25  # It leaves at most this share of the rows.
CHECKABLE = 60  # A moved threshold leaves this many. Fewer would pass its test for lack of power.


def first_level(given: float | None, rows: Data, tau: Array) -> float:
    """The level that the user gave, or else the default. It raises unless `tau` is all beyond."""
    is_upper = tau[0] > 0.5
    if not (is_upper or tau[-1] < 0.5):
        raise ValueError(
            "quantiles must all lie in one tail: above 0.5, or below it. Fit each tail on its own."
        )
    level = given
    if level is None:
        count = _effective_rows(rows)
        excesses = max(
            EXCESSES_PER_ROOT_N * np.sqrt(count), MIN_EXCESSES_PER_TERM * len(rows.basis.terms)
        )
        share = float(f"{min(excesses / count, MAX_EXCESS_SHARE):.2g}")
        level = round(1 - share if is_upper else share, DIGITS)
    if level == 0.5 or side_of(level) != side_of(tau[0]):
        example = 0.95 if is_upper else 0.05
        raise ValueError(f"threshold must lie in the same tail as quantiles, as {example} does.")
    require_beyond(tau, level)
    return level


def farther_levels(level: float, rows: Data, tau: Array) -> Iterator[float]:
    """Thresholds that each halve the excesses, while enough remain and all of `tau` is beyond."""
    fewest = max(CHECKABLE, MIN_EXCESSES_PER_TERM * len(rows.basis.terms))
    least_share = max(fewest / _effective_rows(rows), np.minimum(tau, 1 - tau).max())
    share = min(level, 1 - level)
    while (share := float(f"{share / 2:.2g}")) >= least_share:
        yield round(1 - share if level > 0.5 else share, DIGITS)


def _effective_rows(rows: Data) -> float:
    """Kish's effective sample size of the weighted rows."""
    return float(rows.weights.sum() ** 2 / (rows.weights**2 / rows.frequency).sum())
