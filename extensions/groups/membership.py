"""Which group each row is in, and the sparse design that adds up its effects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.tables.labels import lies_within, outermost

UNSEEN = -1
LEAST_CLUSTERS = 3  # Two groups, such as the sexes, are no sample, and would give a t with 1 df.
ENOUGH_CLUSTERS = 10  # Fewer cost much power, so a factor with so many is preferred.
AMPLE_CLUSTERS = 25  # A second way with fewer costs much power, unless the first has few too.


class Members(NamedTuple):
    """The rows under one factor, such as `(1 + x | school)`. Each group has q effects."""

    name: str
    terms: tuple[str, ...]
    absorbed: bool  # Whether the effects are free, or else pooled by a normal prior.
    groups: int  # G
    codes: Array  # (n,): each row's group, or UNSEEN
    values: Array  # (n, q): what multiplies the effects

    @property
    def has_spread(self) -> bool:
        """A factor of slopes alone has none."""
        return "Intercept" in self.terms

    def take(self, rows: Array | slice) -> Members:
        return self._replace(codes=self.codes[rows], values=self.values[rows])

    def totals(self, per_row: Array | None = None) -> Array:
        """The sum in each group, or its size. Shape (G,)."""
        return np.bincount(self.codes, per_row, self.groups)

    def effective_groups(self, weights: Array) -> int:
        """How many groups of equal weight its groups are worth."""
        shares = self.totals(weights) / weights.sum()
        return round(1 / (shares @ shares))

    def shares(self, weights: Array) -> Array:
        """Each group's weight in an average group. Shape (G,).

        Absorbed groups count by their rows. Pooled ones are a sample, in which each counts once.
        """
        totals = self.totals(weights) / (1 if self.absorbed else self.totals().clip(1))
        return totals / totals.sum()


class Sets(NamedTuple):
    """Two absorbed factors, whose groups fall into sets that share no row."""

    fine: int  # The one with more groups, by its position among the factors.
    coarse: int
    of_fine: Array  # (G,): each group's set
    of_coarse: Array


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

    @property
    def with_spreads(self) -> list[Members]:
        """Their groups number S in all."""
        return [factor for factor in self.factors if factor.has_spread]

    @property
    def spread_places(self) -> list[slice]:
        ends = np.cumsum([0, *(factor.groups for factor in self.with_spreads)]).tolist()
        return list(map(slice, ends, ends[1:]))

    @cached_property
    def sets(self) -> list[Sets]:
        """For each pair of absorbed factors that its rows do not link into one."""
        absorbed = [k for k, factor in enumerate(self.factors) if factor.absorbed]
        found = []
        for j, k in combinations(sorted(absorbed, key=lambda k: -self.factors[k].groups), 2):
            fine, coarse = self.factors[j], self.factors[k]
            links = np.ones(len(fine.codes), bool), (fine.codes, fine.groups + coarse.codes)
            graph = scipy.sparse.coo_array(links, (fine.groups + coarse.groups,) * 2)
            labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
            if np.ptp(labels[fine.codes]):
                found.append(Sets(j, k, *np.split(labels, [fine.groups])))
        return found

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
        """Move each absorbed factor's part of (K, m) effects, to average zero over the rows.

        Where two factors fall into sets, the coarser takes the height of each set.
        """
        for j, k, of_fine, of_coarse in self.sets:
            totals, count = self.factors[j].totals(weights), len(of_fine) + len(of_coarse)
            shares = totals / np.bincount(of_fine, totals)[of_fine].clip(1e-300)
            means = scipy.sparse.csr_array(
                (shares, (of_fine, range(len(shares)))), (count, len(shares))
            )
            heights = means @ effects[self.places[j]]
            effects[self.places[j]] -= heights[of_fine]
            effects[self.places[k]] += heights[of_coarse]
        for factor, place in zip(self.factors, self.places, strict=True):
            if factor.absorbed:
                effects[place] -= factor.totals(weights) @ effects[place] / weights.sum()

    def across_sets(self, rows: Membership) -> Array:
        """Which of these other rows pair a group with one from outside its set. Shape (n,)."""
        found = np.zeros(len(rows.factors[0].codes), bool)
        for j, k, of_fine, of_coarse in self.sets:
            fine, coarse = rows.factors[j].codes, rows.factors[k].codes
            found |= (fine != UNSEEN) & ((coarse == UNSEEN) | (of_fine[fine] != of_coarse[coarse]))
        return found

    def clustering(self, weights: Array) -> tuple[list[Members], list[Members]]:
        """The factors that their sizes alone make the clusters, and the others that could be.

        The former are one or two of the outermost factors with groups enough, or else the factor
        with most groups. Uneven groups count as fewer.
        """
        named = {factor.name: factor for factor in self.factors}
        counts = {name: factor.effective_groups(weights) for name, factor in named.items()}
        ranked = sorted(named, key=lambda name: (-counts[name], name))
        possible = [name for name in ranked if counts[name] >= LEAST_CLUSTERS]
        enough = {name: named[name].codes for name in possible if counts[name] >= ENOUGH_CLUSTERS}
        names = sorted(outermost(enough), key=ranked.index) or possible[:1]
        first, second, *_ = *(counts[name] for name in names), 0, 0
        ways = 2 if second >= AMPLE_CLUSTERS or 2 * second > first else 1
        chosen = [named[name] for name in names[:ways]]
        others = [
            named[name]
            for name in possible
            if not any(lies_within(named[name].codes, factor.codes) for factor in chosen)
        ]
        return chosen, others

    def take(self, rows: Array | slice) -> Membership:
        """Some of the rows. Groups keep their numbers, so some may then be empty."""
        return Membership(tuple(factor.take(rows) for factor in self.factors))

    def resampled(self, drawn: Array, relabel: Callable[[Array], Array]) -> Membership:
        """The membership of the `drawn` rows. `relabel` maps all rows' codes to their new ones."""
        factors = []
        for factor in self.factors:
            codes = relabel(factor.codes)
            factors.append(factor.take(drawn)._replace(codes=codes, groups=int(codes.max()) + 1))
        return Membership(tuple(factors))

    def by_appearance(self) -> tuple[Membership, Array, Array]:
        """With groups numbered as they appear; and where each effect, and each spread, now is."""
        factors, effects, spreads = [], [], [np.empty(0, int)]
        for factor, place in zip(self.factors, self.places, strict=True):
            number = np.argsort(pd.unique(np.append(factor.codes, np.arange(factor.groups))))
            factors.append(factor._replace(codes=number[factor.codes]))
            effects.append(np.arange(place.start, place.stop).reshape(factor.groups, -1)[number])
            spreads += [sum(map(len, spreads)) + number] * factor.has_spread
        return Membership(tuple(factors)), np.concatenate(effects, None), np.concatenate(spreads)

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
