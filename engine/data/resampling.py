"""The units of a table that a fit takes as independent, and tables drawn from them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.problem import LABELS, Problem
from pymc_quantile.engine.groups.membership import Members, Membership, lies_within, outermost

ROWS, BLOCKS = "rows", "blocks of time"
DECLARED = dict(zip(LABELS, ("clusters", "second clusters", BLOCKS), strict=True))


class Units(NamedTuple):
    rows: Problem
    name: str
    codes: Array  # (n,): each row's unit, or for blocks its period

    @classmethod
    def of(cls, rows: Problem) -> Units:
        """The one way that holds all others: those declared, pooled, or clustered by default."""
        ways = {name: getattr(rows, key) for key, name in DECLARED.items()}
        ways = {name: codes for name, codes in ways.items() if codes is not None}
        if membership := rows.membership:
            tied = [factor for factor in membership.factors if not factor.absorbed]
            tied += [] if ways else membership.clustering(rows.weights[0])[0]
            ways |= {f"groups of {factor.name!r}": factor.codes for factor in tied}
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
        if self.name == BLOCKS and self.rows.dependence:
            return self.rows.dependence.cosines
        return int(self.rows.frequency.sum() if self.name == ROWS else self.codes.max() + 1)

    def resampled(self, rng: np.random.Generator) -> tuple[Problem, Array]:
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

    def _relabelled(self, drawn: Array, copy: Array) -> Problem:
        """Whatever lies within a unit is new in each `copy` of it."""

        def new(codes: Array) -> Array:
            apart = copy * (codes.max() + 1) * lies_within(codes, self.codes)
            return pd.factorize(apart + codes[drawn], sort=True)[0]

        def members(factor: Members) -> Members:
            codes = new(factor.codes)
            return factor.take(drawn)._replace(codes=codes, groups=int(codes.max()) + 1)

        rows = self.rows
        labels: dict[str, Any] = {
            key: new(codes) for key in LABELS if (codes := getattr(rows, key)) is not None
        }
        membership = rows.membership and Membership(tuple(map(members, rows.membership.factors)))
        return replace(rows.take(drawn), membership=membership, **labels)
