"""Which group each row is in, and the sparse design that adds up its effects."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis

UNSEEN = -1


class Members(NamedTuple):
    """The rows under one factor, such as `(1 + x | school)`. Each group has q effects."""

    name: str
    terms: tuple[str, ...]
    absorbed: bool  # Whether the effects are free, or else pooled by a normal prior.
    groups: int  # G
    codes: Array  # (n,): each row's group, or UNSEEN
    values: Array  # (n, q): what multiplies the effects

    def take(self, rows: Array | slice) -> Members:
        return self._replace(codes=self.codes[rows], values=self.values[rows])

    def totals(self, per_row: Array | None = None) -> Array:
        """The sum in each group, or its size. Shape (G,)."""
        return np.bincount(self.codes, per_row, self.groups)

    def lies_within(self, codes: Array) -> bool:
        """Whether all the rows of any one group have the same code."""
        of_group = np.zeros(self.groups, codes.dtype)
        of_group[self.codes] = codes
        return bool((of_group[self.codes] == codes).all())


@dataclass(frozen=True, eq=False)
class Membership:
    """The rows under every factor. The K effects are in order of factor, group and term."""

    factors: tuple[Members, ...]

    @property
    def size(self) -> int:
        return self.places[-1].stop

    @cached_property
    def places(self) -> list[slice]:
        """Where each factor's effects lie among all."""
        ends = np.cumsum([0, *(f.groups * len(f.terms) for f in self.factors)]).tolist()
        return list(map(slice, ends, ends[1:]))

    @property
    def absorbs(self) -> bool:
        return any(factor.absorbed for factor in self.factors)

    @cached_property
    def W(self) -> Any:
        """Sparse, of shape (n, K): `W @ effects` is each row's shift. An unseen group has none."""
        columns, values = [], []
        for factor, place in zip(self.factors, self.places, strict=True):
            terms, codes = len(factor.terms), factor.codes[:, None]
            columns.append(place.start + codes.clip(0) * terms + np.arange(terms))
            values.append(factor.values * (codes != UNSEEN))
        count, width = len(columns[0]), sum(part.shape[1] for part in columns)
        entries = np.hstack(values).ravel(), np.hstack(columns).ravel()
        return scipy.sparse.csr_array((*entries, np.arange(count + 1) * width), (count, self.size))

    def by_factor(self, effects: Array) -> list[Array]:
        """Views of each factor's part. (K, ...) -> (G, q, ...) for each."""
        return [
            effects[place].reshape(factor.groups, len(factor.terms), *effects.shape[1:])
            for factor, place in zip(self.factors, self.places, strict=True)
        ]

    def centre(self, effects: Array, weights: Array) -> None:
        """Move each absorbed factor's part of (K, m) effects, to average zero over the rows."""
        for factor, place in zip(self.factors, self.places, strict=True):
            if factor.absorbed:
                effects[place] -= factor.totals(weights) @ effects[place] / weights.sum()

    def take(self, rows: Array | slice) -> Membership:
        """Some of the rows. Groups keep their numbers, so some may then be empty."""
        return Membership(tuple(factor.take(rows) for factor in self.factors))

    def known_from(self, other: Membership) -> Membership:
        """With any group that has none of the `other` rows marked as unseen."""
        factors = (
            own._replace(codes=np.where(theirs.totals()[own.codes] > 0, own.codes, UNSEEN))
            for own, theirs in zip(self.factors, other.factors, strict=True)
        )
        return Membership(tuple(factors))

    def only(self, chosen: list[bool]) -> Membership:
        """Some of the factors."""
        return Membership(tuple(f for f, kept in zip(self.factors, chosen, strict=True) if kept))

    def whitened(self) -> tuple[Membership, list[Array]]:
        """With values that have no units; and each (q, q) map back to the original effects."""
        factors, maps = [], []
        for factor in self.factors:
            maps.append(Basis(factor.values, factor.terms).to_beta * np.sqrt(len(factor.codes)))
            factors.append(factor._replace(values=factor.values @ maps[-1]))
        return Membership(tuple(factors)), maps
