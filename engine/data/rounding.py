"""A rounded response: the scale on which it was rounded, and the noise that undoes the rounding.

Quantile regression assumes a continuous response. A rounded one is made continuous by jittering,
which spreads each value uniformly over the interval that rounds to it (Machado and Santos Silva,
2005). The quantiles of the result are called mid-quantiles: they move smoothly between the rounded
values, and do not jump from one to the next.

A formula may transform the response, as `np.log(y)` does. The "raw" scale is that of y itself.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.data.observed import Data, canonical_order
from pymc_quantile.engine.formula.response import Response
from pymc_quantile.engine.loss import spread, thinned

MIN_SHARE_ON_GRID = 0.9  # A response counts as rounded if more than this share lies on a grid.
GRID_TOLERANCE = 0.01  # A value lies on a grid if it is within this many steps of a grid point.


class Rounding(NamedTuple):
    """The unit to which a response was rounded, and the scale on which that happened."""

    unit: float
    # The formula's response, if it transforms a rounded column. It is None if the rounding is on
    # the formula's own scale.
    before: Response | None = None

    @classmethod
    def of(cls, response: Response, unit: float) -> Rounding:
        """Decide whether a unit applies to the raw response or to the transformed one.

        It applies on the scale where the values are whole numbers of units apart.
        """
        if response.column is None:
            return cls(unit)
        raw_steps = steps_apart(response.raw, unit)
        transformed_steps = steps_apart(response.values, unit)
        only_suits_raw = spread(response.values) < unit < spread(response.raw)
        if raw_steps == 1:
            is_on_raw_scale = True
        elif transformed_steps:
            is_on_raw_scale = False
        else:
            is_on_raw_scale = raw_steps > 0 or only_suits_raw
        return cls(unit, response if is_on_raw_scale else None)

    def __str__(self) -> str:
        subject = f"{self.before.column} " if self.before else ""
        return f"{subject}spread over steps of {self.unit:g}, for mid-quantiles"


class Grid(NamedTuple):
    """The evenly spaced points `origin + k * step`, for every whole number k."""

    origin: float
    step: float

    @classmethod
    def of(cls, values: Array) -> Grid | None:
        """The grid to which some values seem to be rounded, or None if there is none.

        The values must repeat, and nearly all of them must lie on the grid.
        """
        values = thinned(values)
        distinct, counts = np.unique(values, return_counts=True)
        if not 1 < len(distinct) < len(values) / 2:
            return None
        grid = cls(distinct[counts.argmax()], float(np.median(np.diff(distinct))))
        return grid if grid.holds(values).mean() > MIN_SHARE_ON_GRID else None

    def steps(self, values: Array) -> Array:
        """How many steps each value lies from the origin."""
        return (values - self.origin) / self.step

    def holds(self, values: Array) -> Array:
        """Which values lie on the grid."""
        steps = self.steps(values)
        return np.abs(steps - steps.round()) < GRID_TOLERANCE

    def halfway(self, values: Array) -> Array:
        """The middle of the interval between grid points in which each value lies."""
        return self.origin + self.step * (np.floor(self.steps(values)) + 0.5)


def steps_apart(values: Array, unit: float) -> int:
    """The greatest common divisor of the gaps between some values, counted in units.

    It is zero if the values do not lie on a grid whose step is `unit`.
    """
    distinct, counts = np.unique(values, return_counts=True)
    grid = Grid(distinct[counts.argmax()], unit)
    steps = grid.steps(distinct)[grid.holds(distinct)]
    if len(steps) <= MIN_SHARE_ON_GRID * len(distinct) or np.abs(steps).max() > 1e12:
        return 0
    return int(np.gcd.reduce(steps.round().astype(np.int64)))


def jitter(rows: Data, rounding: Rounding, place: tuple[int, ...] | None = None) -> Data:
    """Spread each rounded response uniformly over its interval (Machado and Santos Silva, 2005).

    The noise is seeded by the data alone, so the same table always gives the same model. For a
    block of a larger table, it is seeded by `place`, the block's position in that table. Censored
    rows stay at their limit.
    """
    rows = rows.one_row_each()  # Each observation needs its own noise.
    noise = np.empty(len(rows.y))
    if place is None:
        tie_counts = np.unique(rows.y, return_counts=True)[1]
        rng = fixed_rng(*tie_counts[:64])
        noise[canonical_order(rows)] = rng.uniform(-0.5, 0.5, len(noise))
    else:
        noise = fixed_rng(len(noise), *place).uniform(-0.5, 0.5, len(noise))

    if rounding.before is None:
        moved = rows.y + rounding.unit * noise
    else:
        moved = _moved_raw(rows, rounding.before, rounding.unit * noise)
    y = np.where(rows.inside(rows.y), moved.clip(*rows.limits), rows.y)
    return replace(rows, y=y)


def _moved_raw(rows: Data, response: Response, noise: Array) -> Array:
    """Add noise to the raw response, and transform the result to the formula's scale.

    Where that leaves the transform's domain, as below zero for a square root, the noise is
    subtracted instead.
    """
    assert rows.raw is not None
    offset = 0 if rows.offset is None else rows.offset
    added = response.transform(rows.raw + noise) - offset
    subtracted = response.transform(rows.raw - noise) - offset
    return np.select([np.isfinite(added), np.isfinite(subtracted)], [added, subtracted], rows.y)
