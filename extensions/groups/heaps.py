"""A heap of equal responses beside continuous ones, such as zero earnings in a panel.

The model that imputes group effects has smooth errors. A count or a rounded response suits it once
it is spread over its steps. A heap does not, since spreading leaves it a spike.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.observed import Data

MOST_SHARE = 0.15  # Of the rows. With a quarter at a floor, 90% intervals cover 54% to 83%.
LEAST_ROWS = 10
# A value's share of the rows, times the others' median distance from it, over its step. That is
# 0.27 at the mode of a normal, and 0.69 at that of an exponential.
SPIKE = 2
REACH = 2  # Times its share. The imputation blurs a heap at an end over levels this far in.


class Heap(NamedTuple):
    value: float
    share: float
    levels: Array  # Those of the fit that it reaches, if it is at an end of the responses.


def heaps_in(recorded: Array, rows: Data, tau: Array) -> list[Heap]:
    """Those at the least, the greatest and the commonest of the `recorded` responses (n,).

    The `rows` have the same responses, spread over any steps.
    """
    values, counts = np.unique(recorded, return_counts=True)
    weights, found = rows.weights[0], []
    for position in sorted({0, len(values) - 1, int(counts.argmax())}):
        if counts[position] < LEAST_ROWS:
            continue
        value, is_in = values[position], recorded == values[position]
        share = weights[is_in].sum() / weights.sum()
        distance = np.median(np.abs(recorded[~is_in] - value))
        if share * distance <= SPIKE * np.ptp(rows.y[is_in]):
            continue
        is_reached = np.zeros(len(tau), bool)
        if position == 0:
            is_reached = tau <= REACH * share
        elif position == len(values) - 1:
            is_reached = 1 - tau <= REACH * share
        found.append(Heap(float(value), float(share), tau[is_reached]))
    return found


def require_small(heaps: list[Heap], rows: Data) -> None:
    """Raise if a heap would spoil the imputation, and with it every level."""
    assert rows.membership is not None
    for heap in heaps:
        if heap.share > MOST_SHARE:
            name = max(rows.membership.factors, key=lambda factor: factor.groups).name
            raise ValueError(
                f"The response is {heap.value:g} in {heap.share:.0%} of the rows, and group "
                "effects need one without such a heap. Leave the effects out, and pass the groups "
                f"of {name!r} as cluster=. To compare rows within a few large groups, enter those "
                "as a term, with C()."
            )
