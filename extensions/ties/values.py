"""How a response is tied: on the steps of a count or a rounding, or in a heap of its own.

The least and greatest values that a rounded response can take, as far as its rows show.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import ROW_WEIGHT, Design
from pymc_quantile.engine.data.rounding import Grid, Rounding
from pymc_quantile.engine.formula.response import Response

# A heap stands alone if the rows within two steps of it are under both of these shares: of all the
# other rows, and of its own.
MAX_NEIGHBOURS_OVER_OTHERS, MAX_NEIGHBOURS_OVER_HEAP = 0.02, 0.25

# An observed end is a bound if so many rows would have lain one step beyond it, had the counts gone
# on falling at their last rate. The top of a rating scale passes, and the largest count does not.
MIN_ROWS_MISSING_PAST_BOUND = 5


class Values(NamedTuple):
    """The distinct values of a response, rising, and how many observations have each."""

    values: Array
    counts: Array

    @classmethod
    def of(cls, y: Array, frequency: Array | None = None) -> Values:
        values, codes = np.unique(y, return_inverse=True)
        return cls(values, np.bincount(codes, frequency, len(values)))

    @property
    def shares(self) -> Array:
        return self.counts / self.counts.sum()

    @property
    def step(self) -> float:
        """The gap between neighbouring values, where most of the observations are."""
        gaps, weights = np.diff(self.values), np.minimum(self.counts[1:], self.counts[:-1])
        order = np.argsort(gaps)
        middle = np.searchsorted(weights[order].cumsum(), weights.sum() / 2)
        return float(f"{gaps[order[middle]]:.6g}")

    @property
    def is_discrete(self) -> bool:
        """Whether values repeat even apart from the commonest, as those of a count do."""
        others = np.delete(self.counts, self.counts.argmax())
        return bool(others[others > 1].sum() > others.sum() / 2)

    def stands_alone(self, place: int) -> bool:
        """Whether one value is a heap of its own, and not one of many steps.

        Zero is so among earnings in dollars, and not among counts of visits.
        """
        if not self.is_discrete:
            return True
        near = np.abs(self.values - self.values[place]) < 2.5 * self.step
        neighbours = self.counts[near].sum() - self.counts[place]
        others = self.counts.sum() - self.counts[place]
        return bool(
            neighbours
            < min(
                MAX_NEIGHBOURS_OVER_OTHERS * others, MAX_NEIGHBOURS_OVER_HEAP * self.counts[place]
            )
        )


def natural_rounding(response: Response, values: Values) -> Rounding:
    """One step of the response: of its raw column, if that lies on a grid before a transform."""
    if response.column and (grid := Grid.of(response.raw)):
        return Rounding(grid.step, response)
    return Rounding(values.step)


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
    if _stops_abruptly(counts) or (values[0] == 1 and counts[0] >= MIN_ROWS_MISSING_PAST_BOUND):
        least = values[0]
    greatest = values[-1] if _stops_abruptly(counts[::-1]) else np.nan
    ends = response.transform(np.array([least, greatest], float))[:: 1 if response.rises else -1]
    censored = np.array(["lower" in arguments, "upper" in arguments or "event" in arguments])
    return np.where(np.isfinite(ends) & ~censored, ends, [-np.inf, np.inf])


def _stops_abruptly(counts: Array) -> bool:
    """`counts` has the rows at each distinct value, from one end inward."""
    return len(counts) > 1 and bool(
        counts[0] * min(counts[0] / counts[1], 1) >= MIN_ROWS_MISSING_PAST_BOUND
    )
