"""Picks the usable rows out of a table, and counts the rows that are left out.

A row is usable if it has a positive weight, and no missing value in any column that the formula or
a per-row argument reads. The per-row arguments of a fit are `weights`, `frequency`, `lower`,
`upper`, `event`, `cluster` and `time`. Each is a column's name or an array, and a censoring limit
may also be a single number.

A survey's "subset" is the subpopulation to which the user restricted the fit. A panel's "unit" is
the subject, such as a firm, whose own earlier rows supply a term such as `lag(y)`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, as_floats, fixed_rng
from pymc_quantile.engine.data.dependence import DEPENDENCE, cluster_arguments
from pymc_quantile.engine.data.design import LAG_TIME, LIMITS, ROW_EVENT, ROW_WEIGHT, SAMPLE_ROWS
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.data.sampling import WEIGHTS
from pymc_quantile.engine.data.validation import (
    FLOAT32_ROUNDING,
    FLOAT64_ROUNDING,
    BeyondLimit,
    as_events,
    as_limit,
    as_weights,
    checked_rows,
    fits_float32,
    snapped_to_limit,
)
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.formula.response import Response
from pymc_quantile.engine.formula.term_kinds import Support
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.engine.wording import listing


class RowUsage(NamedTuple):
    """How many of a table's rows were used, and how many were left out for each reason."""

    used: int
    missing: int  # Rows with a missing value.
    weightless: int  # Complete rows with a weight or a frequency of zero.
    gaps: Counter[str]  # The number of missing values in each column that has any.
    outside: int = 0  # Rows outside a survey's subset.

    @classmethod
    def merge(cls, parts: Sequence[RowUsage]) -> RowUsage:
        """Add up the counts of a Dask frame's partitions, which have no survey subset."""
        return cls(
            used=sum(part.used for part in parts),
            missing=sum(part.missing for part in parts),
            weightless=sum(part.weightless for part in parts),
            gaps=sum((part.gaps for part in parts), Counter()),
        )

    def require_rows(self) -> None:
        """Raise, with the reason, if no row is usable."""
        if self.used:
            return
        if self.weightless:
            raise ValueError("The data has no rows without a weight of zero.")
        if self.missing:
            raise ValueError(
                f"The data has no rows without a missing value, in {listing(self.gaps)}."
            )
        raise ValueError("The data has no rows.")

    @property
    def heavy_loss(self) -> str | None:
        """A sentence that names the columns missing in over half of the rows, if there are any."""
        total = self.used + self.missing + self.weightless
        mostly_missing = [name for name, count in self.gaps.items() if count > total / 2]
        if not mostly_missing:
            return None
        return (
            f"Over half of the rows have no value in {listing(mostly_missing)}, which leaves "
            f"{self.used:,} of {total:,}."
        )

    @contextmanager
    def noting_missing_values(self) -> Iterator[None]:
        """A context that adds a note on mostly missing columns to any `ValueError` raised in it.

        An error such as having too few rows may well be caused by the rows that were dropped.
        """
        try:
            yield
        except ValueError as error:
            if self.heavy_loss is None or self.heavy_loss in str(error):
                raise
            raise ValueError(f"{error} {self.heavy_loss}") from None


class Reader(NamedTuple):
    """Picks the usable rows out of a table, or out of one partition of a Dask frame."""

    formula: Formula
    arguments: Mapping[str, Any]  # The per-row arguments that were given, such as `weights`.
    missing: str  # Whether to "drop" the rows with missing values, or to "raise" an error.

    @classmethod
    def of(
        cls, formula: Formula, arguments: Mapping[str, Any], missing: str, collinear: str
    ) -> Reader:
        """Check a fit's options `missing` and `collinear`, and collect its per-row arguments."""
        if collinear not in ("drop", "raise"):
            raise ValueError(f'collinear must be "raise" or "drop", not {collinear!r}.')
        if missing not in ("drop", "raise"):
            raise ValueError(f'missing must be "drop" or "raise", not {missing!r}.')
        arguments = {**arguments, **cluster_arguments(arguments.get("cluster"))}
        given = {key: value for key, value in arguments.items() if value is not None}
        # An integer names a column, as in a frame made from an array, unless it is a limit.
        integer_names = {
            key: str(value)
            for key, value in given.items()
            if key not in LIMITS and type(value) is int
        }
        return cls(replace(formula, drops=collinear == "drop"), given | integer_names, missing)

    @property
    def clusters(self) -> dict[str, str]:
        """The name of the column behind `cluster` and behind `second_cluster`, where given."""
        keys = "cluster", "second_cluster"
        return {key: self._column_name(key) for key in keys if key in self.arguments}

    @property
    def lag_time(self) -> Any:
        """The times that order the rows for lags, or None to use the rows' own order."""
        return self.arguments.get(LAG_TIME, self.arguments.get("time"))

    def given(self, **arguments: Any) -> Reader:
        """A copy of this reader with further per-row arguments."""
        return self._replace(arguments={**self.arguments, **arguments})

    def with_lag_unit(self, data: Any) -> Reader:
        """A copy of this reader whose formula knows the panel unit within which lags are taken.

        The unit is chosen from the table's columns of groups and of clusters.
        """
        clusters = (self.arguments[key] for key in self.clusters)
        cluster_columns = [cluster if isinstance(cluster, str) else None for cluster in clusters]
        candidates = [*self.formula.group_columns, *cluster_columns]
        unit = self.formula.lags().unit_in(data, candidates, self.lag_time)
        return self._replace(formula=replace(self.formula, lag_unit=unit))

    def usable(self, frame: pd.DataFrame, within: Array | None = None) -> UsableRows:
        """Select the rows that are complete and have a positive weight.

        One mask serves the formula's columns and the per-row arguments alike. `within` marks a
        survey's subset: the rows outside it are left out, and their missing values do not count.
        """
        per_row = {
            key: table.per_row(frame, value, key)
            for key, value in self.arguments.items()
            if key not in LIMITS or isinstance(value, str) or np.ndim(value)
        }
        argument_columns = Rows(per_row, len(frame))
        variables = Rows.of(frame, self.formula.columns)
        labels = Rows.of(frame, self.formula.group_columns)
        if within is None:
            within = np.ones(len(frame), bool)

        gaps = variables.gaps() | labels.gaps()
        gaps |= {self._column_name(key): gap for key, gap in argument_columns.gaps().items()}
        gaps = {name: gap & within for name, gap in gaps.items() if (gap & within).any()}
        used = ~np.any([*gaps.values(), ~within], axis=0)
        complete = int(np.count_nonzero(used))
        total = int(np.count_nonzero(within))
        if gaps and self.missing == "raise":
            raise ValueError(
                f"{total - complete} rows have missing values, in {listing(gaps)}. "
                'Fill them, or pass missing="drop".'
            )

        weights = [
            as_weights(per_row[key][used], key, complete) for key in WEIGHTS if key in per_row
        ]
        if weights:
            used[used] = np.all(weights, axis=0)

        variables = variables.where(used)
        arguments = {**self.arguments, **argument_columns.where(used).columns}
        row_counts = RowUsage(
            used=variables.size,
            missing=total - complete,
            weightless=complete - variables.size,
            gaps=Counter({name: int(gap.sum()) for name, gap in gaps.items()}),
            outside=len(frame) - total,
        )
        return UsableRows(variables, labels.where(used), arguments, used, row_counts)

    def sample(self, usable: UsableRows, size: int = SAMPLE_ROWS) -> Rows:
        """A reproducible sample of the usable rows, with their weights, events and limits."""
        count = usable.variables.size
        chosen = fixed_rng(count).choice(count, min(size, count), replace=False, shuffle=False)
        return self.all_rows(usable).take(np.sort(chosen))

    def all_rows(self, usable: UsableRows) -> Rows:
        """The formula's columns in every usable row, with any weights, events and limits.

        A censoring limit that is a single number gets no column.
        """
        count = usable.variables.size
        arguments = usable.arguments
        columns = {
            self._column_name(key): as_limit(arguments[key], key, count)
            for key in LIMITS
            if np.ndim(arguments.get(key, 0))
        }
        weights = [as_floats(arguments[key], key) for key in WEIGHTS if key in arguments]
        if weights:
            columns[ROW_WEIGHT] = np.prod(weights, axis=0)
        if "event" in arguments:
            columns[ROW_EVENT] = as_events(arguments["event"], count)
        return Rows(columns | usable.variables.columns, count)

    def _column_name(self, key: str) -> str:
        """The name of an argument's column. An array gets a name such as "upper="."""
        given = self.arguments[key]
        return given if isinstance(given, str) else f"{key}="


class UsableRows(NamedTuple):
    """The rows of a table that are complete and have a positive weight."""

    variables: Rows  # The columns that the formula's terms and response read.
    labels: Rows  # The columns that label the formula's groups.
    arguments: dict[str, Any]  # The values of the per-row arguments in these rows.
    mask: Array  # Which rows of the whole table these are.
    row_usage: RowUsage

    @property
    def counts(self) -> Array:
        """How many observations each row stands for."""
        return as_floats(self.arguments.get("frequency", np.ones(self.labels.size)), "frequency")

    def support(self, formula: Formula) -> Support:
        """The counts and the groups of these rows, which limit how flexible a smooth can be."""
        codes = tuple(grouping.codes(self.labels) for grouping in formula.groupings)
        is_fixed_effect = (grouping.absorbed for grouping in formula.groupings)
        return Support(self.counts, codes, absorbed=tuple(compress(codes, is_fixed_effect)))

    def checked(self, formula: Formula, X: Array, y: Array) -> Data:
        """Validate these rows, given the X and y that a fitted formula made of them.

        Any offset is subtracted from the response. The result has no clusters or periods yet, since
        those need the whole table.
        """
        rows = self._as_observed(formula, X, y)
        return rows.less(formula.offsets(self.variables)) if formula.offset else rows

    def _as_observed(self, formula: Formula, X: Array, y: Array) -> Data:
        options = {
            key: value
            for key, value in self.arguments.items()
            if key not in (*DEPENDENCE, LAG_TIME)
        }
        response = Response(formula, self.variables)
        if response.column is None:
            return checked_rows(X, y, formula.terms, **options)

        if "event" in options and not response.rises:
            raise ValueError(
                f"event= marks times that are known to be later, and {response.name} reverses the "
                f"order of {response.column}. Use a transform that rises, such as a log."
            )
        raw = response.raw
        limits = {key: as_limit(options[key], key, len(y)) for key in LIMITS if key in options}
        # A censored response may miss its limit by the raw value's rounding error, after that error
        # has passed through the transform.
        for limit in limits.values():
            rounding = FLOAT32_ROUNDING if fits_float32(raw) else FLOAT64_ROUNDING
            nudged = response.transform(raw * (1 + rounding))
            y = snapped_to_limit(y, limit, np.abs(nudged - y))
        try:
            return replace(checked_rows(X, y, formula.terms, **options), raw=raw)
        except BeyondLimit as error:
            advice = response.limit_advice(error.key, limits[error.key])
            raise ValueError(f"{error} {advice}") from None
