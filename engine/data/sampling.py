"""Which rows of a table count, with what weights, and with what dependence.

A fit learns this once, from its arguments. Every later question that takes a table asks the same
object, so no answer can forget a subset, a weight or a cluster.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.dependence import DEPENDENCE, Dependence
from pymc_quantile.engine.data.validation import as_weights
from pymc_quantile.engine.tables import labels, table

WEIGHTS = ("weights", "frequency")


@dataclass(frozen=True)
class SamplingDesign:
    """The design of a table that is no survey: any weights, counts, clusters and times.

    `sources` maps each such argument of the fit to the name of its column. The value is None if
    the argument was an array, which says nothing of other rows. Clusters may be the combinations
    of several columns, whose names are then a tuple.
    """

    sources: Mapping[str, Any]

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> SamplingDesign:
        """From all of a fit's arguments for each row, with None in place of an array."""
        return cls({key: arguments[key] for key in (*WEIGHTS, *DEPENDENCE) if key in arguments})

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of all the columns that the design reads."""
        return tuple(dict.fromkeys(name for key in self.sources for name in self.names_of(key)))

    @property
    def has_sampling_weights(self) -> bool:
        """Whether a weight stands for one observation, however large it is. A count does not."""
        return "weights" in self.sources

    @property
    def is_dependent(self) -> bool:
        return any(key in self.sources for key in DEPENDENCE)

    def names_of(self, key: str) -> tuple[str, ...]:
        """The columns behind one argument. There are none if it was an array, or was not given."""
        source = self.sources.get(key)
        if isinstance(source, str):
            return (source,)
        return source if isinstance(source, tuple) else ()

    def is_in(self, frame: pd.DataFrame, key: str) -> bool:
        """Whether a table has the columns behind one argument."""
        names = self.names_of(key)
        return bool(names) and set(names) <= {*frame.columns, *frame.index.names}

    def members(self, frame: pd.DataFrame) -> Array:
        """Which rows of a table belong to the population that the fit describes. Shape (n,)."""
        return np.ones(len(frame), bool)

    def require_population(self, frame: pd.DataFrame) -> None:
        """Raise unless a table says all that is needed to average over its rows."""

    def require_weights(self, frame: pd.DataFrame) -> None:
        """Raise if the fitted rows were weighted, and a table's cannot be weighted likewise."""
        for key in self.lacking_weights(frame):
            ones = ", with ones if the rows count alike" if key in WEIGHTS else ""
            raise ValueError(
                f"The fitted rows were weighted, and this table lacks the {key}. "
                f"{self._remedy(key)}{ones}."
            )

    def lacking_weights(self, frame: pd.DataFrame) -> list[str]:
        """The arguments by which the fitted rows were weighted, and which this table lacks."""
        return [key for key in WEIGHTS if key in self.sources and not self.is_in(frame, key)]

    def weights(self, frame: pd.DataFrame) -> Array:
        """Sampling weights times counts, from such of their columns as a table has. Shape (n,).

        A row that is no member, or whose weight is missing, has a weight of zero.
        """
        weights = self.members(frame).astype(float)
        for key in WEIGHTS:
            if self.is_in(frame, key):
                weights *= self._weights_in(frame, key)
        return weights

    def counts(self, frame: pd.DataFrame) -> Array:
        """How many observations each row of a table stands for. Shape (n,)."""
        if self.is_in(frame, "frequency"):
            return self._weights_in(frame, "frequency")
        return np.ones(len(frame))

    def dependence(
        self, frame: pd.DataFrame, used: Array, in_order: bool = False
    ) -> tuple[Dependence, bool]:
        """That of a table's `used` rows, and whether it has every way that the fit had.

        A way is left out if the table lacks its column, or if all the rows are alike in it. Rows
        that are `in_order` need no column of times.
        """
        ways = {}
        for key in DEPENDENCE:
            if self.is_in(frame, key):
                ways[key] = self._codes(frame, key, used)
            elif key == "time" and key in self.sources and in_order:
                ways[key] = np.arange(used.sum())
        measured = {key: codes for key, codes in ways.items() if codes.any()}
        is_whole = all(key in measured for key in DEPENDENCE if key in self.sources)
        clusters = (measured[key] for key in DEPENDENCE[:2] if key in measured)
        first, second = next(clusters, None), next(clusters, None)
        return Dependence(first, second, measured.get("time")), is_whole

    def _remedy(self, key: str) -> str:
        """How a table that lacks one argument can come to have it."""
        if name := self.sources[key]:
            return f"Add the column {name!r}"
        return f"Refit with {key} as a column's name, and give this table that column"

    def _weights_in(self, frame: pd.DataFrame, key: str) -> Array:
        values = pd.Series(table.column(frame, self.sources[key])).fillna(0)
        return as_weights(values, key, len(frame))

    def _codes(self, frame: pd.DataFrame, key: str, used: Array) -> Array:
        """A number from zero for the cluster or the period of each used row."""
        columns = [table.column(frame, name)[used] for name in self.names_of(key)]
        if key == "time":
            return table.periods(columns[0]).clip(0)
        codes = np.column_stack([labels.codes(column) for column in columns])
        return np.unique(codes, axis=0, return_inverse=True)[1].ravel()
