"""Which groups each row is in, and the sparse design that adds up a row's effects.

A *factor* is one way to group the n rows, such as by school. It has G groups, and each group has an
effect on each of q *terms*, such as the intercept and x in `(1 + x | school)`. The factor is
`absorbed` if those are fixed effects, and otherwise they are random effects. All factors together
have K effects. A factor with an intercept also gives each of its groups a *spread*, which
multiplies the errors, and there are S spreads in all.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.tables.labels import lies_within, outermost

UNSEEN = -1  # The code of a new row's group, if the fit never saw that group.
# A factor needs this many groups to serve as clusters. Two groups, such as the sexes, are no
# sample, and would give a t distribution with one degree of freedom.
MIN_CLUSTERS = 3
ENOUGH_CLUSTERS = 10  # Fewer clusters cost much power, so a factor with this many is preferred.
# A second clustering factor with fewer groups than this costs much power, so it is used only if
# the first factor has few groups too.
AMPLE_CLUSTERS = 25


class Members(NamedTuple):
    """The rows' groups under one factor, such as `(1 + x | school)`."""

    name: str
    terms: tuple[str, ...]  # The q terms on which each group has an effect.
    absorbed: bool  # True for fixed effects, and False for random effects.
    groups: int  # G, the number of groups
    codes: Array  # (n,): the number of each row's group, or UNSEEN
    values: Array  # (n, q): each row's values of the terms, which multiply its group's effects

    @property
    def has_spread(self) -> bool:
        """Whether each group has a spread of its errors. A factor of slopes alone gives it none."""
        return "Intercept" in self.terms

    def take(self, rows: Array | slice) -> Members:
        """This factor for a selection of the rows."""
        return self._replace(codes=self.codes[rows], values=self.values[rows])

    def totals(self, per_row: Array | None = None) -> Array:
        """Each group's sum of a value for each row, or by default its number of rows. (G,)."""
        return np.bincount(self.codes, per_row, self.groups)

    def effective_groups(self, weights: Array) -> int:
        """How many groups of equal weight these groups are worth: 1 / sum of squared shares."""
        shares = self.totals(weights) / weights.sum()
        return round(1 / (shares @ shares))

    def shares(self, weights: Array) -> Array:
        """The weights (G,) with which the groups are averaged. They sum to one.

        With fixed effects, a group counts by the total weight of its rows. With random effects the
        groups are a sample, so a group counts by its rows' mean weight, whatever its size.
        """
        group_weights = self.totals(weights)
        if not self.absorbed:
            group_weights = group_weights / self.totals().clip(1)
        return group_weights / group_weights.sum()


class ConnectedSets(NamedTuple):
    """Two factors of fixed effects, whose groups fall into several sets that share no row.

    Workers and firms do so if no worker moves between two sets of firms. Within each set, a
    constant could then be moved from one factor's effects to the other's without changing the fit.
    """

    fine: int  # The position, among all factors, of the one with more groups.
    coarse: int  # The position of the other.
    fine_sets: Array  # The number of the set that each of the fine factor's groups is in.
    coarse_sets: Array  # The number of the set that each of the coarse factor's groups is in.


@dataclass(frozen=True, eq=False)
class Membership:
    """The rows' groups under every factor. The K effects are ordered by factor, group and term."""

    factors: tuple[Members, ...]

    @property
    def size(self) -> int:
        """K, the number of effects."""
        return self.places[-1].stop

    @cached_property
    def places(self) -> list[slice]:
        """Where each factor's effects lie among the K."""
        return _consecutive_slices([factor.groups * len(factor.terms) for factor in self.factors])

    @property
    def absorbs(self) -> bool:
        """Whether any factor has fixed effects."""
        return any(factor.absorbed for factor in self.factors)

    @property
    def with_spreads(self) -> list[Members]:
        """The factors whose groups have spreads."""
        return [factor for factor in self.factors if factor.has_spread]

    @property
    def spread_places(self) -> list[slice]:
        """Where the spreads of each factor in `with_spreads` lie among the S."""
        return _consecutive_slices([factor.groups for factor in self.with_spreads])

    @cached_property
    def connected_sets(self) -> list[ConnectedSets]:
        """The sets of every pair of fixed factors whose groups the rows do not all connect."""
        fixed = [k for k, factor in enumerate(self.factors) if factor.absorbed]
        finest_first = sorted(fixed, key=lambda k: -self.factors[k].groups)
        split_pairs = []
        for j, k in combinations(finest_first, 2):
            fine = self.factors[j]
            coarse = self.factors[k]
            # The graph's nodes are the groups of both factors, and each row joins two of them.
            node_count = fine.groups + coarse.groups
            edges = np.ones(len(fine.codes), bool), (fine.codes, fine.groups + coarse.codes)
            graph = scipy.sparse.coo_array(edges, (node_count, node_count))
            _, sets = scipy.sparse.csgraph.connected_components(graph, directed=False)
            if np.ptp(sets[fine.codes]):
                split_pairs.append(ConnectedSets(j, k, sets[: fine.groups], sets[fine.groups :]))
        return split_pairs

    @cached_property
    def W(self) -> Any:
        """The sparse design (n, K), such that `W @ effects` is the sum of each row's effects.

        Every row has an entry for each term of each factor. The entries are zero in unseen groups.
        """
        columns = []
        values = []
        for factor, place in zip(self.factors, self.places, strict=True):
            term_count = len(factor.terms)
            codes = factor.codes[:, None]
            columns.append(place.start + codes.clip(0) * term_count + np.arange(term_count))
            values.append(factor.values * (codes != UNSEEN))
        row_count = len(columns[0])
        entries_per_row = sum(len(factor.terms) for factor in self.factors)
        row_starts = np.arange(row_count + 1) * entries_per_row
        entries = np.hstack(values).ravel(), np.hstack(columns).ravel(), row_starts
        return scipy.sparse.csr_array(entries, (row_count, self.size))

    def by_factor(self, effects: Array) -> list[Array]:
        """Split an array (K, ...) of effects into a view (G, q, ...) for each factor."""
        return [
            effects[place].reshape(factor.groups, len(factor.terms), *effects.shape[1:])
            for factor, place in zip(self.factors, self.places, strict=True)
        ]

    def centre(self, effects: Array, weights: Array) -> None:
        """Centre each factor's fixed effects in place, to average zero over the weighted rows.

        `effects` has the shape (K, m). Where two factors' groups fall into sets that share no row,
        the finer factor's mean in each set is first moved into the coarser factor's effects.
        """
        for fine, coarse, fine_sets, coarse_sets in self.connected_sets:
            totals = self.factors[fine].totals(weights)
            shares = totals / np.bincount(fine_sets, totals)[fine_sets].clip(1e-300)
            max_sets = len(fine_sets) + len(coarse_sets)
            to_set_means = scipy.sparse.csr_array(
                (shares, (fine_sets, range(len(shares)))), (max_sets, len(shares))
            )
            set_means = to_set_means @ effects[self.places[fine]]
            effects[self.places[fine]] -= set_means[fine_sets]
            effects[self.places[coarse]] += set_means[coarse_sets]
        for factor, place in zip(self.factors, self.places, strict=True):
            if factor.absorbed:
                effects[place] -= factor.totals(weights) @ effects[place] / weights.sum()

    def pairs_unconnected_groups(self, rows: Membership) -> Array:
        """Which new rows pair two groups that no chain of fitted rows connects, as a mask.

        The sum of two such fixed effects is arbitrary, so it cannot be used to predict.
        """
        is_across = np.zeros(len(rows.factors[0].codes), bool)
        for sets in self.connected_sets:
            fine = rows.factors[sets.fine].codes
            coarse = rows.factors[sets.coarse].codes
            is_outside = (coarse == UNSEEN) | (sets.fine_sets[fine] != sets.coarse_sets[coarse])
            is_across |= (fine != UNSEEN) & is_outside
        return is_across

    def clustering(self, weights: Array) -> tuple[list[Members], list[Members]]:
        """Choose the factors by which to cluster standard errors, from their sizes alone.

        The choice is one or two of the outermost factors that have enough groups, or failing that
        the factor with most groups. Uneven groups count as fewer. Returns the chosen factors, and
        the other candidates that are not nested in one of those.
        """
        by_name = {factor.name: factor for factor in self.factors}
        counts = {name: factor.effective_groups(weights) for name, factor in by_name.items()}
        ranked = sorted(by_name, key=lambda name: (-counts[name], name))
        candidates = [name for name in ranked if counts[name] >= MIN_CLUSTERS]
        large_enough = {
            name: by_name[name].codes for name in candidates if counts[name] >= ENOUGH_CLUSTERS
        }
        names = sorted(outermost(large_enough), key=ranked.index) or candidates[:1]

        is_two_way = len(names) > 1 and (
            counts[names[1]] >= AMPLE_CLUSTERS or 2 * counts[names[1]] > counts[names[0]]
        )
        chosen = [by_name[name] for name in (names[:2] if is_two_way else names[:1])]
        others = [
            by_name[name]
            for name in candidates
            if not any(lies_within(by_name[name].codes, factor.codes) for factor in chosen)
        ]
        return chosen, others

    def take(self, rows: Array | slice) -> Membership:
        """The membership of a selection of rows. Groups keep their numbers, and may be empty."""
        return Membership(tuple(factor.take(rows) for factor in self.factors))

    def resampled(self, drawn: Array, relabel: Callable[[Array], Array]) -> Membership:
        """The membership of the rows `drawn` for a bootstrap.

        `relabel` takes one factor's codes of all the rows, and returns those of the drawn rows.
        """
        factors = []
        for factor in self.factors:
            codes = relabel(factor.codes)
            factors.append(factor.take(drawn)._replace(codes=codes, groups=int(codes.max()) + 1))
        return Membership(tuple(factors))

    def by_appearance(self) -> tuple[Membership, Array, Array]:
        """Renumber each factor's groups in the order in which they first appear among the rows.

        Returns the new membership, the new position of each effect (K,), and that of each spread.
        """
        factors = []
        effect_positions = []
        spread_positions = [np.empty(0, int)]
        spread_count = 0
        for factor, place in zip(self.factors, self.places, strict=True):
            # Groups that have no rows come last.
            in_order = pd.unique(np.append(factor.codes, np.arange(factor.groups)))
            new_number = np.argsort(in_order)
            factors.append(factor._replace(codes=new_number[factor.codes]))
            positions = np.arange(place.start, place.stop).reshape(factor.groups, -1)
            effect_positions.append(positions[new_number].ravel())
            if factor.has_spread:
                spread_positions.append(spread_count + new_number)
                spread_count += factor.groups
        renumbered = Membership(tuple(factors))
        return renumbered, np.concatenate(effect_positions), np.concatenate(spread_positions)

    def with_unseen_marked(self, fitted: Membership) -> Membership:
        """This membership, with every group that has none of the `fitted` rows marked as unseen."""
        factors = []
        for factor, fitted_factor in zip(self.factors, fitted.factors, strict=True):
            is_known = fitted_factor.totals()[factor.codes] > 0
            factors.append(factor._replace(codes=np.where(is_known, factor.codes, UNSEEN)))
        return Membership(tuple(factors))

    def with_fixed_effects_only(self) -> Membership:
        """This membership without its factors of random effects."""
        return Membership(tuple(factor for factor in self.factors if factor.absorbed))

    def whitened(self) -> tuple[Membership, list[Array]]:
        """Make each factor's terms orthogonal, with a mean square of one, so they have no units.

        Also returns a matrix (q, q) for each factor, which takes effects on the new terms back to
        effects on the original ones.
        """
        factors = []
        to_units = []
        for factor in self.factors:
            transform = Basis(factor.values, factor.terms).to_beta * np.sqrt(len(factor.codes))
            to_units.append(transform)
            factors.append(factor._replace(values=factor.values @ transform))
        return Membership(tuple(factors)), to_units


def _consecutive_slices(lengths: list[int]) -> list[slice]:
    """Slices of these lengths, which follow one another from zero."""
    ends = np.cumsum([0, *lengths]).tolist()
    return [slice(start, stop) for start, stop in pairwise(ends)]
