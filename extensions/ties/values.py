"""What the distinct values of a response show about its ties.

A response may move in *steps*, as a count or a rounded measurement does. Or it may have a *heap*
that stands alone among otherwise continuous values, as zero does among earnings. This file tells
the two apart, finds the size of a step, and finds the least and greatest values that are possible.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import ROW_WEIGHT, Design
from pymc_quantile.engine.data.rounding import Grid, Rounding
from pymc_quantile.engine.formula.response import Response

# A value stands alone as a heap if its neighbours, the rows within two steps of it, are few in both
# of these senses.
MAX_NEIGHBOURS_OVER_OTHERS = 0.02  # They are under this share of all the rows with other values.
MAX_NEIGHBOURS_OVER_HEAP = 0.25  # They are under this share of the rows in the heap.
# The density around a heap is taken from this many times as many rows as it has.
SURROUNDINGS_OVER_HEAP = 5
MIN_HEAP_OVER_NEIGHBOUR = 3  # A heap has this many times the rows of a typical value around it.

# An observed end is a bound if this many rows would have lain one step beyond it, had the counts
# gone on falling at their last rate. The top of a rating scale passes this test, and the largest
# value of an unbounded count does not.
MIN_ROWS_MISSING_PAST_BOUND = 5


class Values(NamedTuple):
    """The distinct values of a response in rising order, and how many observations have each."""

    values: Array
    counts: Array

    @classmethod
    def of(cls, y: Array, frequency: Array | None = None) -> Values:
        """Count the values of y, each of whose rows stands for `frequency` observations."""
        values, codes = np.unique(y, return_inverse=True)
        return cls(values, np.bincount(codes, frequency, len(values)))

    @property
    def shares(self) -> Array:
        """Each value's share of the observations."""
        return self.counts / self.counts.sum()

    @property
    def step(self) -> float:
        """The typical gap between neighbouring values, to six significant digits.

        It is a weighted median, in which a gap counts as often as the rarer of its two values.
        """
        gaps = np.diff(self.values)
        weights = np.minimum(self.counts[1:], self.counts[:-1])
        order = np.argsort(gaps)
        middle = np.searchsorted(weights[order].cumsum(), weights.sum() / 2)
        return float(f"{gaps[order[middle]]:.6g}")

    @property
    def is_discrete(self) -> bool:
        """Whether most observations share their value, even with the commonest value left out."""
        others = np.delete(self.counts, self.counts.argmax())
        return bool(others[others > 1].sum() > others.sum() / 2)

    @property
    def heap_width(self) -> float | None:
        """The width over which the commonest value would be as dense as its surroundings.

        Those are the nearest observations, of which there are several times as many as it has, so
        that a second heap beside it does not decide. The width has three significant digits. It is
        None if the value is not much commoner than those around it, as among the steps of a count.
        """
        place = self.counts.argmax()
        distance = np.abs(self.values - self.values[place])
        others = np.argsort(distance)[1:]
        wanted = SURROUNDINGS_OVER_HEAP * self.counts[place]
        last = min(np.searchsorted(self.counts[others].cumsum(), wanted), len(others) - 1)
        if self.counts[place] < MIN_HEAP_OVER_NEIGHBOUR * self.counts[others[: last + 1]].mean():
            return None
        return float(f"{2 * distance[others[last]] / SURROUNDINGS_OVER_HEAP:.3g}")

    def stands_alone(self, place: int) -> bool:
        """Whether the value at this position is an isolated heap, and not one of many steps.

        Zero stands alone among earnings in dollars, but not among counts of visits.
        """
        if not self.is_discrete:
            return True
        near = np.abs(self.values - self.values[place]) < 2.5 * self.step
        neighbours = self.counts[near].sum() - self.counts[place]
        others = self.counts.sum() - self.counts[place]
        is_few_beside_others = neighbours < MAX_NEIGHBOURS_OVER_OTHERS * others
        is_few_beside_heap = neighbours < MAX_NEIGHBOURS_OVER_HEAP * self.counts[place]
        return bool(is_few_beside_others and is_few_beside_heap)


def natural_rounding(response: Response, values: Values) -> Rounding:
    """The rounding that the response appears to have had.

    If it is computed from a column whose raw values lie on a grid, as in `log(count)`, the unit is
    that grid's step. Otherwise it is the typical gap between the response's `values`.
    """
    grid = Grid.of(response.raw) if response.column else None
    if grid:
        return Rounding(grid.step, response)
    return Rounding(values.step)


def support_of(design: Design) -> Array:
    """The least and greatest possible values of the response, on the formula's scale.

    An end is finite where the observed values stop abruptly. Otherwise a response that is never
    negative ends at zero, or at one if many rows start there, as most scores do. Any other end is
    infinite. So is a censored end, since its heap is no bound on the latent response.
    """
    response = design.response
    arguments = design.arguments
    frequency = design.sample.columns.get(ROW_WEIGHT) if "frequency" in arguments else None
    values, codes = np.unique(response.raw, return_inverse=True)
    counts = np.bincount(codes, frequency)

    least = 0.0 if values[0] >= 0 else np.nan
    starts_at_one = values[0] == 1 and counts[0] >= MIN_ROWS_MISSING_PAST_BOUND
    if _stops_abruptly(counts) or starts_at_one:
        least = values[0]
    greatest = values[-1] if _stops_abruptly(counts[::-1]) else np.nan
    ends = response.transform(np.array([least, greatest], float))
    if not response.rises:
        ends = ends[::-1]
    censored = np.array(["lower" in arguments, "upper" in arguments or "event" in arguments])
    return np.where(np.isfinite(ends) & ~censored, ends, [-np.inf, np.inf])


def _stops_abruptly(counts: Array) -> bool:
    """Whether many rows would lie beyond one end of the values, if no bound stopped them.

    `counts` has the number of rows at each distinct value, from that end inward.
    """
    if len(counts) < 2:
        return False
    rate_of_fall = min(counts[0] / counts[1], 1)
    return bool(counts[0] * rate_of_fall >= MIN_ROWS_MISSING_PAST_BOUND)
