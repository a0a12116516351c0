"""A formula's group effects, such as `(1 + x | school)`, as a map from rows to their groups."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, require_finite
from pymc_quantile.engine.formula.encoding import Side
from pymc_quantile.engine.formula.evaluation import Scope
from pymc_quantile.engine.limits import MAX_EFFECT_TERMS
from pymc_quantile.engine.tables.kinds import positions
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.extensions.groups.membership import UNSEEN, Members


class Grouping(NamedTuple):
    """One factor. Its groups are the combinations of labels in its `columns`."""

    columns: tuple[str, ...]
    absorbed: bool
    side: Side  # The terms that each group has an effect on.
    labels: Rows = Rows({}, 0)  # A row for each group, in order, once it is fitted.

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    @property
    def terms(self) -> tuple[str, ...]:
        return self.side.memory.names

    @property
    def names(self) -> list[object]:
        """Each group's label. Those of several columns are joined by colons."""
        columns = [pd.Series(values).tolist() for values in self.labels.columns.values()]
        if len(columns) == 1:
            return columns[0]
        return [":".join(map(str, labels)) for labels in zip(*columns, strict=True)]

    def codes(self, labels: Rows) -> Array:
        """Each row's group, numbered in the order of the labels."""
        codes = np.zeros(labels.size, int)
        for column in labels.select(self.columns).plain(self.columns).columns.values():
            own, distinct = pd.factorize(column, sort=True)
            codes = pd.factorize(codes * len(distinct) + own, sort=True)[0]
        return codes

    def fit(self, labels: Rows, variables: Rows, scope: Scope) -> tuple[Grouping, Members]:
        """Learn the groups from complete rows, whose `variables` are plain."""
        values, side = self.side.fit(variables, scope)
        if values.shape[1] > MAX_EFFECT_TERMS:
            raise ValueError(
                f"Each group of {self.name!r} would have {values.shape[1]:,} effects, and the "
                f"limit is {MAX_EFFECT_TERMS}. For an effect on each category, write (1 | g:kind)."
            )
        labels, codes = labels.select(self.columns).plain(self.columns), self.codes(labels)
        member = np.empty(codes.max() + 1, int)
        member[codes] = np.arange(len(codes))
        fitted = self._replace(side=side, labels=labels.take(member))
        return fitted, fitted.members(codes, values)

    def encode(self, labels: Rows, variables: Rows, scope: Scope) -> Members:
        """For new, complete rows, some of which may be in groups that the fit never saw."""
        known, codes = np.zeros(self.labels.size, int), np.zeros(labels.size, int)
        for name, column in self.labels.columns.items():
            own, distinct = pd.factorize(column)
            found = positions(distinct, labels.columns[name], name)
            known, keys = pd.factorize(known * len(distinct) + own)
            wanted = np.where(
                (found == UNSEEN) | (codes == UNSEEN), -1, codes * len(distinct) + found
            )
            codes = pd.Index(keys).get_indexer(wanted)
        return self.members(codes, self.side.encode(variables, scope))

    def members(self, codes: Array, values: Array) -> Members:
        for term, column in zip(self.terms, values.T, strict=True):
            require_finite(column, f"The term {term!r}")
        return Members(self.name, self.terms, self.absorbed, self.labels.size, codes, values)
