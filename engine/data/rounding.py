"""A rounded response: the scale on which it was rounded, and the noise that undoes that."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.data.observed import Data, canonical_order
from pymc_quantile.engine.formula.response import Response
from pymc_quantile.engine.loss import spread, thinned

ON_GRID = 0.9  # The share of values that makes a response a rounded one.
GRID_SLACK = 0.01  # In steps.


class Rounding(NamedTuple):
    """The unit to which a response was rounded: on the formula's scale, or before its transform."""

    unit: float
    before: Response | None = None

    @classmethod
    def of(cls, response: Response, unit: float) -> Rounding:
        """On the scale where the values are whole numbers of units apart."""
        if response.column is None:
            return cls(unit)
        raw, transformed = (steps_apart(v, unit) for v in (response.raw, response.values))
        too_coarse = spread(response.values) < unit < spread(response.raw)
        on_raw = raw == 1 or (not transformed and (raw > 0 or too_coarse))
        return cls(unit, response if on_raw else None)

    def __str__(self) -> str:
        subject = f"{self.before.column} " if self.before else ""
        return f"{subject}spread over steps of {self.unit:g}, for mid-quantiles"


class Grid(NamedTuple):
    """Evenly spaced values, of which `origin` is one."""

    origin: float
    step: float

    @classmethod
    def of(cls, values: Array) -> Grid | None:
        """The grid on which these values repeat, if there is one."""
        values = thinned(values)
        distinct, counts = np.unique(values, return_counts=True)
        if not 1 < len(distinct) < len(values) / 2:
            return None
        grid = cls(distinct[counts.argmax()], float(np.median(np.diff(distinct))))
        return grid if grid.holds(values).mean() > ON_GRID else None

    def steps(self, values: Array) -> Array:
        return (values - self.origin) / self.step

    def holds(self, values: Array) -> Array:
        steps = self.steps(values)
        return np.abs(steps - steps.round()) < GRID_SLACK

    def halfway(self, values: Array) -> Array:
        """The middle of the interval between grid points in which each value lies."""
        return self.origin + self.step * (np.floor(self.steps(values)) + 0.5)


def steps_apart(values: Array, unit: float) -> int:
    """The most units that divide every gap between values; zero if they are off that grid."""
    distinct, counts = np.unique(values, return_counts=True)
    grid = Grid(distinct[counts.argmax()], unit)
    steps = grid.steps(distinct)[grid.holds(distinct)]
    if len(steps) <= ON_GRID * len(distinct) or np.abs(steps).max() > 1e12:
        return 0
    return int(np.gcd.reduce(steps.round().astype(np.int64)))


def jitter(rows: Data, rounding: Rounding, place: tuple[int, ...] | None = None) -> Data:
    """Spread each rounded response evenly over its interval (Machado and Santos Silva, 2005).

    The noise is a function of the data alone, or of their `place` in a larger table, so a
    template is one fixed model. Censored rows stay at their limit.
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
    """Where a transform ends, as a square root does at zero, the noise goes the other way."""
    assert rows.raw is not None
    forward, back = (response.transform(rows.raw + sign * noise) for sign in (1, -1))
    return np.select([np.isfinite(forward), np.isfinite(back)], [forward, back], rows.y)
