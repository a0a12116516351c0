"""Bootstrap resampling of a table, by the units that its fit treats as independent.

The units are single rows, clusters, groups that have random or fixed effects, or blocks of
consecutive periods. Blocks are drawn by the circular block bootstrap. In shapes, n counts rows.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.dependence import Dependence
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.tables.labels import lies_within, outermost

# Messages call the kinds of unit by these names.
ROWS = "rows"
BLOCKS = "blocks of time"
NAME_OF_DEPENDENCE = {"cluster": "clusters", "second_cluster": "second clusters", "period": BLOCKS}


class IndependentUnits(NamedTuple):
    """A table, divided into the units that a bootstrap draws: rows, clusters, groups or blocks."""

    rows: Data
    name: str  # What messages call the units.
    codes: Array  # (n,): the number of each row's unit, or for blocks of time that of its period

    @classmethod
    def of(cls, rows: Data, groups: Mapping[str, Array]) -> IndependentUnits:
        """Choose the coarsest among the rows' clusters, their periods and some other `groups`.

        `groups` maps the name that a message would use to each row's group (n,). Raises if two of
        the groupings cross, so that neither is nested in the other.
        """
        groupings = {NAME_OF_DEPENDENCE[key]: codes for key, codes in rows.dependence.named.items()}
        groupings |= groups
        names = outermost(groupings)
        # Neighbouring periods are correlated even if they lie in different groups.
        if BLOCKS in groupings and BLOCKS not in names:
            names.append(BLOCKS)
        if len(names) > 1:
            raise ValueError(
                f"The {' and the '.join(names)} cross, so no part of the table is independent of "
                "the rest, and there is nothing to resample. To check one way alone, give only "
                "that as cluster=, and give fixed effects to any factor that crosses it."
            )
        if not names:
            return cls(rows, ROWS, np.arange(len(rows.y)))
        (name,) = names
        return cls(rows, name, pd.factorize(groupings[name], sort=name == BLOCKS)[0])

    @property
    def number(self) -> int:
        """How many units there are.

        The standard errors of a time series are estimated from a few slow cosine waves in its
        scores. It has as many blocks as there are such waves.
        """
        if self.name == BLOCKS:
            return self.rows.dependence.cosines
        return int(self.rows.frequency.sum() if self.name == ROWS else self.codes.max() + 1)

    def resampled(self, rng: np.random.Generator) -> tuple[Data, Array]:
        """Draw one bootstrap table. Also returns the original position of each of its rows."""
        rows = self.rows
        if self.name == ROWS and rows.basis.frequency is not None:
            counts = rng.multinomial(self.number, rows.frequency / self.number)
            return rows.recounted(counts), np.flatnonzero(counts)

        sizes = np.bincount(self.codes)
        if self.name == BLOCKS:
            units = self._periods_in_random_blocks(len(sizes), rng)
        else:
            units = rng.integers(len(sizes), size=len(sizes))

        # With the rows sorted by unit, each draw copies one run of consecutive rows. Its offset is
        # the distance from the end of its run in the new table to that in the sorted one.
        draw_of_row = np.repeat(np.arange(len(units)), sizes[units])
        offsets = np.cumsum(sizes)[units] - np.cumsum(sizes[units])
        positions = np.argsort(self.codes, kind="stable")[
            np.arange(len(draw_of_row)) + offsets[draw_of_row]
        ]
        return self._relabelled(positions, draw_of_row).normalised(), positions

    def _periods_in_random_blocks(self, period_count: int, rng: np.random.Generator) -> Array:
        """Draw blocks of consecutive periods, with `period_count` periods in all.

        A block wraps around from the last period to the first, so every period is equally likely.
        """
        starts = rng.integers(period_count, size=(self.number, 1))
        block_length = math.ceil(period_count / self.number)
        periods = (starts + np.arange(block_length)).flat[:period_count]
        return periods % period_count

    def _relabelled(self, positions: Array, draw_of_row: Array) -> Data:
        """The rows at these positions, with new labels for their clusters, periods and groups.

        A unit that is drawn twice must count as two. So any grouping that is nested in the units
        gets different labels in each draw.
        """

        def relabel(codes: Array) -> Array:
            is_nested = lies_within(codes, self.codes)
            offset = draw_of_row * (codes.max() + 1) if is_nested else 0
            return pd.factorize(offset + codes[positions], sort=True)[0]

        rows = self.rows
        dependence = Dependence(
            **{key: relabel(codes) for key, codes in rows.dependence.named.items()}
        )
        membership = rows.membership and rows.membership.resampled(positions, relabel)
        return replace(rows.take(positions), membership=membership, dependence=dependence)
