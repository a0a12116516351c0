"""Picking the usable rows out of a table, and counting the rows that are left out."""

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
    DOUBLE,
    SINGLE,
    BeyondLimit,
    as_events,
    as_limit,
    as_weights,
    checked_rows,
    is_single,
    snapped,
)
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.formula.response import Response
from pymc_quantile.engine.formula.term_kinds import Support
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.engine.wording import listing


class Tally(NamedTuple):
    """What became of a table's rows."""

    used: int
    missing: int
    weightless: int
    gaps: Counter[str]  # How many rows each column lacks.
    outside: int = 0  # A survey's subset.

    @classmethod
    def merge(cls, parts: Sequence[Tally]) -> Tally:
        *counts, gaps, _ = zip(*parts, strict=True)
        used, missing, weightless = map(sum, counts)
        return cls(used, missing, weightless, sum(gaps, Counter()))

    def require_rows(self) -> None:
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
        """A sentence on the columns that each cost over half of the rows."""
        total = self.used + self.missing + self.weightless
        if not (sparse := [name for name, count in self.gaps.items() if count > total / 2]):
            return None
        return (
            f"Over half of the rows have no value in {listing(sparse)}, which leaves "
            f"{self.used:,} of {total:,}."
        )

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Adds any heavy loss of rows to an error, which may well follow from it."""
        try:
            yield
        except ValueError as error:
            if self.heavy_loss is None or self.heavy_loss in str(error):
                raise
            raise ValueError(f"{error} {self.heavy_loss}") from None


class Reader(NamedTuple):
    """Picks the usable rows out of a table, or out of a part of one."""

    formula: Formula
    arguments: Mapping[str, Any]  # Those given for each row: lower, weights and so on.
    missing: str

    @classmethod
    def of(
        cls, formula: Formula, arguments: Mapping[str, Any], missing: str, collinear: str
    ) -> Reader:
        if collinear not in ("drop", "raise"):
            raise ValueError(f'collinear must be "raise" or "drop", not {collinear!r}.')
        if missing not in ("drop", "raise"):
            raise ValueError(f'missing must be "drop" or "raise", not {missing!r}.')
        arguments = {**arguments, **cluster_arguments(arguments.get("cluster"))}
        given = {key: value for key, value in arguments.items() if value is not None}
        numbered = {k: str(v) for k, v in given.items() if k not in LIMITS and type(v) is int}
        return cls(replace(formula, drops=collinear == "drop"), given | numbered, missing)

    @property
    def clusters(self) -> dict[str, str]:
        """The name of each way's column, by its argument."""
        return {key: self._name(key) for key in DEPENDENCE[:2] if key in self.arguments}

    @property
    def lag_time(self) -> Any:
        """The times that the lags follow, or None for the order of the rows."""
        return self.arguments.get(LAG_TIME, self.arguments.get("time"))

    def given(self, **arguments: Any) -> Reader:
        """With these arguments for each row too."""
        return self._replace(arguments={**self.arguments, **arguments})

    def with_unit(self, data: Any) -> Reader:
        """With the groups within which lags stay in this table."""
        given = (self.arguments[key] for key in self.clusters)
        groups = [*self.formula.group_columns, *(g if isinstance(g, str) else None for g in given)]
        unit = self.formula.lags().unit_in(data, groups, self.lag_time)
        return self._replace(formula=replace(self.formula, lag_unit=unit))

    def usable(self, frame: pd.DataFrame, within: Array | None = None) -> Usable:
        """The one mask that the formula's columns and the per-row arguments share.

        What rows lack does not count unless they are `within` any subset.
        """
        given = {
            key: table.per_row(frame, value, key)
            for key, value in self.arguments.items()
            if key not in LIMITS or isinstance(value, str) or np.ndim(value)
        }
        variables, extras = Rows.of(frame, self.formula.columns), Rows(given, len(frame))
        labels = Rows.of(frame, self.formula.group_columns)
        gaps = variables.gaps() | labels.gaps()
        gaps |= {self._name(key): gap for key, gap in extras.gaps().items()}
        within = np.ones(len(frame), bool) if within is None else within
        gaps = {name: own for name, gap in gaps.items() if (own := gap & within).any()}
        used = ~np.any([*gaps.values(), ~within], axis=0)
        complete, total = int(np.count_nonzero(used)), int(np.count_nonzero(within))
        if gaps and self.missing == "raise":
            raise ValueError(
                f"{total - complete} rows have missing values, in {listing(gaps)}. "
                'Fill them, or pass missing="drop".'
            )
        weights = [as_weights(given[key][used], key, complete) for key in WEIGHTS if key in given]
        if weights:
            used[used] = np.all(weights, axis=0)
        variables = variables.where(used)
        arguments = {**self.arguments, **extras.where(used).columns}
        counts = Counter({name: int(gap.sum()) for name, gap in gaps.items()})
        tally = Tally(variables.size, total - complete, complete - variables.size, counts)
        tally = tally._replace(outside=len(frame) - total)
        return Usable(variables, labels.where(used), arguments, used, tally)

    def sample(self, usable: Usable, size: int = SAMPLE_ROWS) -> Rows:
        """Some of the rows, with any weights and events, and limits unless those are one number."""
        count = usable.variables.size
        chosen = fixed_rng(count).choice(count, min(size, count), False, shuffle=False)
        return self.whole(usable).take(np.sort(chosen))

    def whole(self, usable: Usable) -> Rows:
        """The same for all of them."""
        count = usable.variables.size
        limits = {
            self._name(key): as_limit(usable.arguments[key], key, count)
            for key in LIMITS
            if np.ndim(usable.arguments.get(key, 0))
        }
        if weights := [as_floats(usable.arguments[k], k) for k in WEIGHTS if k in usable.arguments]:
            limits[ROW_WEIGHT] = np.prod(weights, axis=0)
        if "event" in usable.arguments:
            limits[ROW_EVENT] = as_events(usable.arguments["event"], count)
        return Rows(limits | usable.variables.columns, count)

    def _name(self, key: str) -> str:
        """Of the column that an argument names; or for an array, such as "upper="."""
        given = self.arguments[key]
        return given if isinstance(given, str) else f"{key}="


class Usable(NamedTuple):
    """The rows of a table that are complete and have a positive weight."""

    variables: Rows
    labels: Rows  # Of the formula's groups.
    arguments: dict[str, Any]  # Their values in these rows.
    mask: Array
    tally: Tally

    @property
    def counts(self) -> Array:
        return as_floats(self.arguments.get("frequency", np.ones(self.labels.size)), "frequency")

    def support(self, formula: Formula) -> Support:
        codes = tuple(grouping.codes(self.labels) for grouping in formula.groupings)
        return Support(
            self.counts, codes, tuple(compress(codes, (g.absorbed for g in formula.groupings)))
        )

    def checked(self, formula: Formula, X: Array, y: Array) -> Data:
        """These rows, without their clusters, once a fitted formula has given X and y."""
        options = {k: v for k, v in self.arguments.items() if k not in (*DEPENDENCE, LAG_TIME)}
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
        # The raw value's rounding error passes through the transform.
        for limit in limits.values():
            nudged = response.transform(raw * (1 + (SINGLE if is_single(raw) else DOUBLE)))
            y = snapped(y, limit, np.abs(nudged - y))
        try:
            return replace(checked_rows(X, y, formula.terms, **options), raw=raw)
        except BeyondLimit as error:
            advice = response.limit_advice(error.key, limits[error.key])
            raise ValueError(f"{error} {advice}") from None
