"""Heaps of equal responses among continuous ones, such as zero earnings in a panel.

The model that imputes group effects has smooth errors. A count or a rounded response suits it once
each value has been jittered over its *step*, the gap between possible values. A heap does not,
since it is still a spike after that. So a large heap is refused, and a small one leaves no estimate
at the quantile levels that lie near it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.observed import Data

# A heap with a larger share of the rows is refused. With a quarter of the rows at a floor, 90%
# intervals cover only 54% to 83%.
MAX_HEAP_SHARE = 0.15
MIN_HEAP_ROWS = 10  # Fewer equal responses are no heap.
# A value is a heap if its density is above this. That density is its share of the rows over its
# step, in units of the other rows' median distance from it. For comparison, it is 0.27 at the mode
# of a normal distribution, and 0.69 at the mode of an exponential.
MIN_HEAP_DENSITY = 2
# The imputation blurs a heap at either end of the responses. It spoils the quantile levels that lie
# within this many times the heap's share of that end.
REACH_IN_SHARES = 2


class Heap(NamedTuple):
    """A value of the response that many rows share."""

    value: float
    share: float  # Its weighted share of the rows.
    levels: Array  # The fit's quantile levels that it spoils. A heap in the middle spoils none.


def heaps_in(recorded: Array, rows: Data, tau: Array) -> list[Heap]:
    """Any heaps at the least, the greatest and the commonest of the `recorded` responses (n,).

    `rows` has the same responses, after any jittering. Censored responses are imputed, and so
    belong to no heap.
    """
    uncensored = rows.uncensored
    values, counts = np.unique(recorded[uncensored], return_counts=True)
    weights = rows.weights[0]
    heaps = []
    for position in sorted({0, len(values) - 1, int(counts.argmax())}):
        if counts[position] < MIN_HEAP_ROWS:
            continue
        value = values[position]
        in_heap = (recorded == value) & uncensored
        share = weights[in_heap].sum() / weights.sum()
        distance = np.median(np.abs(recorded[recorded != value] - value))
        step = np.ptp(rows.y[in_heap])
        if share * distance <= MIN_HEAP_DENSITY * step:
            continue
        is_reached = np.zeros(len(tau), bool)
        if position == 0:
            is_reached = tau <= REACH_IN_SHARES * share
        elif position == len(values) - 1:
            is_reached = 1 - tau <= REACH_IN_SHARES * share
        heaps.append(Heap(float(value), float(share), tau[is_reached]))
    return heaps


def require_small(heaps: list[Heap], rows: Data) -> None:
    """Raise if a heap is so large that it would spoil the imputation, and so every level."""
    assert rows.membership is not None
    for heap in heaps:
        if heap.share > MAX_HEAP_SHARE:
            name = max(rows.membership.factors, key=lambda factor: factor.groups).name
            raise ValueError(
                f"The response is {heap.value:g} in {heap.share:.0%} of the rows, and group "
                "effects need one without such a heap. Leave the effects out, and pass the groups "
                f"of {name!r} as cluster=. To compare rows within a few large groups, enter those "
                "as a term, with C()."
            )
