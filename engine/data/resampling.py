"""The units of a table that a fit takes as independent, and tables drawn from them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.dependence import Dependence
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.tables.labels import lies_within, outermost

ROWS, BLOCKS = "rows", "blocks of time"
DECLARED = {"cluster": "clusters", "second_cluster": "second clusters", "period": BLOCKS}


class IndependentUnits(NamedTuple):
    """What a bootstrap draws: rows, clusters, groups or blocks of time."""

    rows: Data
    name: str
    codes: Array  # (n,): each row's unit, or for blocks its period

    @classmethod
    def of(cls, rows: Data, groups: Mapping[str, Array]) -> IndependentUnits:
        """The coarsest of the declared clusters and periods, and of these other `groups` of rows.

        `groups` has codes (n,), under the name that a message would give them.
        """
        ways = {DECLARED[key]: codes for key, codes in rows.dependence.named.items()}
        ways |= groups
        names = outermost(ways)
        if BLOCKS in ways and BLOCKS not in names:  # Near periods are tied, whatever their groups.
            names.append(BLOCKS)
        if len(names) > 1:
            raise ValueError(
                f"The {' and the '.join(names)} cross, so no part of the table is independent of "
                "the rest, and there is nothing to resample. To check one way alone, give only "
                "that as cluster=, and absorb any factor that crosses it."
            )
        if not names:
            return cls(rows, ROWS, np.arange(len(rows.y)))
        return cls(rows, names[0], pd.factorize(ways[names[0]], sort=names[0] == BLOCKS)[0])

    @property
    def number(self) -> int:
        """Blocks are as many as the waves by which the intervals measure dependence."""
        if self.name == BLOCKS:
            return self.rows.dependence.cosines
        return int(self.rows.frequency.sum() if self.name == ROWS else self.codes.max() + 1)

    def resampled(self, rng: np.random.Generator) -> tuple[Data, Array]:
        """As many units, with replacement; and the position that each of their rows had."""
        rows, sizes = self.rows, np.bincount(self.codes)
        if self.name == ROWS and rows.basis.frequency is not None:
            counts = rng.multinomial(self.number, rows.frequency / self.number)
            return rows.recounted(counts), np.flatnonzero(counts)
        if self.name == BLOCKS:  # The series is joined end to end, so all periods are as likely.
            starts = rng.integers(len(sizes), size=(self.number, 1))
            units = (starts + np.arange(-(-len(sizes) // self.number))).flat[: len(sizes)] % len(
                sizes
            )
        else:
            units = rng.integers(len(sizes), size=len(sizes))

        copy = np.repeat(np.arange(len(units)), sizes[units])
        offsets = np.cumsum(sizes)[units] - np.cumsum(sizes[units])
        drawn = np.argsort(self.codes, kind="stable")[np.arange(len(copy)) + offsets[copy]]
        return self._relabelled(drawn, copy).normalised(), drawn

    def _relabelled(self, drawn: Array, copy: Array) -> Data:
        """Whatever lies within a unit is new in each `copy` of it."""

        def new(codes: Array) -> Array:
            apart = copy * (codes.max() + 1) * lies_within(codes, self.codes)
            return pd.factorize(apart + codes[drawn], sort=True)[0]

        rows = self.rows
        dependence = Dependence(**{key: new(codes) for key, codes in rows.dependence.named.items()})
        membership = rows.membership and rows.membership.resampled(drawn, new)
        return replace(rows.take(drawn), membership=membership, dependence=dependence)
