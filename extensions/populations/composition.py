"""Each column's part in the composition of a gap between two groups.

A column's part is how far the reference group's quantiles would move if that column alone had the
other group's distribution. The reference group's rows are given every value of the column in turn.
Their fitted distributions are averaged twice: over the values as the other group has them, and as
the reference group does. The part is the difference of the two sets of quantiles.

So a part does not depend on the order of the columns, or on a category's baseline. The parts leave
a remainder, which comes from how the columns go together, and from any misfit of the formula.

A column is represented by M of its values, called nodes. In shapes, n counts the fitted rows and K
the estimates. A `Linearisation` holds estimates together with each row's part in their error.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
from scipy.special import ndtr

from pymc_quantile.engine.arrays import Array, one_in_every
from pymc_quantile.engine.tables.table import Column, Rows, bare
from pymc_quantile.extensions.populations.fitted import Population
from pymc_quantile.extensions.populations.influence import Linearisation
from pymc_quantile.prediction.checks import inseparable
from pymc_quantile.prediction.derived import DerivedColumns

MAX_NODES = 25  # A number with more distinct values is represented by about this many quantiles.
# The reference group is thinned, so that its rows times the nodes are at most about this many.
MAX_COMBINATIONS = 50_000


class Nodes(NamedTuple):
    """Some values of a column, and how each fitted row's own value is split between them."""

    values: Column  # (M,)
    splits: Any  # (n, M), sparse: each row sums to one.

    @classmethod
    def of(cls, column: Column, is_category: bool) -> Nodes:
        """All of a column's values if they are few, and otherwise some of its quantiles.

        A row is then split between its two nearest nodes, in the shares that keep its mean.
        """
        codes, distinct = pd.factorize(column, sort=True)
        chosen = np.arange(len(distinct))
        if not is_category and len(distinct) > MAX_NODES:
            levels = np.append(ndtr(np.linspace(-2.5, 2.5, MAX_NODES - 2)), [0, 1])
            chosen = np.unique(np.quantile(codes, levels, method="nearest"))
        is_number = not is_category and pd.api.types.is_numeric_dtype(distinct)
        heights = np.asarray(distinct if is_number else range(len(distinct)), float)
        place = np.interp(heights[codes], heights[chosen], np.arange(len(chosen)))
        below = np.floor(place).astype(int)
        above = np.ceil(place).astype(int)
        shares = np.append(1 - (place - below), place - below)
        entries = np.tile(np.arange(len(codes)), 2), np.append(below, above)
        splits = scipy.sparse.csr_array((shares, entries), (len(codes), len(chosen)))
        return cls(distinct[chosen], splits)


class ColumnPart(NamedTuple):
    """One column's part of the composition."""

    estimates: Any  # It is as `Population.reported` gives it.
    moved: Array  # (p,): which columns of the design it changes.


def explaining_columns(population: Population, group: str) -> list[str]:
    """The columns other than `group` that the fit has coefficients for, or an error.

    It is raised if one column is a ready-made product or power of another, and so has no own part.
    """
    derived = DerivedColumns.of(population.predictor.design)
    of_group = population.changes.lasting(group).columns
    names = [name for name in derived.names if name not in of_group]
    for derivation in derived.involving(names):
        if derivation.kind == "formula":
            raise inseparable(derivation)
    return names


def part_of(population: Population, name: str, reference: Array, other: Array) -> ColumnPart:
    """The part of the column `name`, given the weights (n,) of the rows in each of two groups."""
    changes = population.changes
    column = changes.rows.columns[name]
    nodes = Nodes.of(column, changes.formula.is_categorical(name))
    node_count = len(nodes.values)
    members = np.flatnonzero(reference)
    members = members[one_in_every(1 + len(members) * node_count // MAX_COMBINATIONS, len(members))]

    # This table has every one of those rows at the first node, then at the second, and so on.
    fitted_row = np.tile(members, node_count)
    values = nodes.values[np.repeat(np.arange(node_count), len(members))]
    table = changes.rows.take(fitted_row)
    table = Rows(table.columns | {name: bare(pd.Index(values))}, table.size)
    design = changes.formula.design(table.select(changes.formula.predictors.columns))
    rows = population.with_design(population.predictor.fitted_columns(design), fitted_row)

    def drawn_from(donors: Array) -> Linearisation:
        """The reference group's quantiles, if the column were drawn from these weighted rows."""
        donor_shares = donors / donors.sum()
        node_shares = donor_shares @ nodes.splits
        modelled = population.modelled(rows, np.outer(node_shares, reference[members]).ravel())
        # A row has an influence as a member of the reference group, and another as a donor.
        influences = modelled.of_rows.reshape(node_count, len(members), -1)
        of_nodes = influences.sum(axis=1) / node_shares.clip(1e-300)[:, None]
        of_rows = donor_shares[:, None] * (nodes.splits @ of_nodes)
        of_rows[members] += influences.sum(axis=0)
        return replace(modelled, of_rows=of_rows)

    observed = population.observed(reference)
    changed = observed + drawn_from(other) - drawn_from(reference)
    by_node = rows.X.reshape(node_count, len(members), -1)
    moved = (by_node != by_node[0]).any(axis=(0, 1))
    return ColumnPart(population.reported(changed) - population.reported(observed), moved)
