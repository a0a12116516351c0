"""The sampling design: which rows of a table count, with what weights, and with what dependence.

A fit learns its design once, from arguments such as `weights=` and `cluster=`. Whatever is later
computed on a table, such as an average of predictions, asks the same object, so nothing can forget
a subpopulation, a weight or a cluster. In shapes, n counts the rows of that table.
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

WEIGHTS = ("weights", "frequency")  # These arguments of a fit give sampling weights and counts.


@dataclass(frozen=True)
class SamplingDesign:
    """Which columns of a table hold its weights, counts, clusters and times.

    `sources` maps each such argument of the fit to the name of its column. The value is None if the
    argument was an array, which says nothing of other tables. If clusters are the combinations of
    several columns, the value is a tuple of their names.

    The design of a complex survey is a subclass, which can also restrict the rows to a subset.
    """

    sources: Mapping[str, Any]

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> SamplingDesign:
        """The design that a fit's per-row arguments describe. An array must be given as None."""
        return cls({key: arguments[key] for key in (*WEIGHTS, *DEPENDENCE) if key in arguments})

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of all the columns that the design reads."""
        return tuple(dict.fromkeys(name for key in self.sources for name in self.names_of(key)))

    @property
    def has_sampling_weights(self) -> bool:
        """Whether the rows have sampling weights, as opposed to none or to frequencies alone.

        A row with a sampling weight is still one observation, however large its weight is.
        """
        return "weights" in self.sources

    @property
    def is_dependent(self) -> bool:
        """Whether the rows are clustered, or are ordered in time."""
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
        """Raise unless a table has what is needed to average over its rows.

        Any table does here. The design of a survey may require more.
        """

    def require_weights(self, frame: pd.DataFrame) -> None:
        """Raise if the fitted rows were weighted, and this table lacks the column of weights."""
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
        """Each row's sampling weight times its frequency. Shape (n,).

        A column that the table lacks counts as ones. A row gets a weight of zero if its weight is
        missing, or if it lies outside the population that the fit describes.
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
        """The clusters and periods of a table's `used` rows, and whether it has all the fit had.

        A clustering or a time is left out if the table lacks its column, or if it is the same in
        every used row. Rows that are `in_order` of time need no column of times.
        """
        codes_by_argument = {}
        for key in DEPENDENCE:
            if self.is_in(frame, key):
                codes_by_argument[key] = self._codes(frame, key, used)
            elif key == "time" and key in self.sources and in_order:
                codes_by_argument[key] = np.arange(used.sum())
        varying = {key: codes for key, codes in codes_by_argument.items() if codes.any()}
        is_complete = all(key in varying for key in DEPENDENCE if key in self.sources)

        # If only the second clustering is left, it takes the place of the first.
        clusters = (varying[key] for key in ("cluster", "second_cluster") if key in varying)
        first = next(clusters, None)
        second = next(clusters, None)
        return Dependence(first, second, varying.get("time")), is_complete

    def _remedy(self, key: str) -> str:
        """Advice, for an error message, on how to supply an argument that a table lacks."""
        if name := self.sources[key]:
            return f"Add the column {name!r}"
        return f"Refit with {key} as a column's name, and give this table that column"

    def _weights_in(self, frame: pd.DataFrame, key: str) -> Array:
        """The table's column for `weights` or `frequency`, with zero where it is missing."""
        values = pd.Series(table.column(frame, self.sources[key])).fillna(0)
        return as_weights(values, key, len(frame))

    def _codes(self, frame: pd.DataFrame, key: str, used: Array) -> Array:
        """The number, from zero, of each used row's cluster or period."""
        columns = [table.column(frame, name)[used] for name in self.names_of(key)]
        if key == "time":
            return table.periods(columns[0]).clip(0)
        codes = np.column_stack([labels.codes(column) for column in columns])
        return np.unique(codes, axis=0, return_inverse=True)[1].ravel()
