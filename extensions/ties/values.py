"""How a response is tied: on the steps of a count or a rounding, or in a heap of its own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.rounding import Grid, Rounding
from pymc_quantile.engine.formula.response import Response

# A heap stands alone if the rows within two steps of it are under both of these shares: of all the
# other rows, and of its own.
FEW_OTHERS, FEW_BESIDE = 0.02, 0.25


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
        return bool(neighbours < min(FEW_OTHERS * others, FEW_BESIDE * self.counts[place]))


def natural_rounding(response: Response, values: Values) -> Rounding:
    """One step of the response: of its raw column, if that lies on a grid before a transform."""
    if response.column and (grid := Grid.of(response.raw)):
        return Rounding(grid.step, response)
    return Rounding(values.step)
