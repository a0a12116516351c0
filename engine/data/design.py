"""What a fit remembers of its table, and how it turns new rows into a design matrix."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, as_floats
from pymc_quantile.engine.data.aliases import Aliases
from pymc_quantile.engine.data.sampling import SamplingDesign
from pymc_quantile.engine.data.validation import (
    as_events,
)
from pymc_quantile.engine.formula.encoding import Side
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.formula.response import Response
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.tables.table import Rows

LIMITS = {"lower": -np.inf, "upper": np.inf}
SAMPLE_ROWS = 4000  # Enough points for a plot.
AVERAGED_ROWS = 50_000  # For marginal effects.
ROW_WEIGHT = "weights="  # In a sample: sampling weights times counts.
ROW_EVENT = "event="
LAG_TIME = "lag_time"  # An argument that only the library gives: the times that the lags follow.


class NewRows(NamedTuple):
    """Rows to predict. Where a value is missing, X holds NaN."""

    index: pd.Index
    X: Array
    lower: Array
    upper: Array
    membership: Any = None  # Each row's groups, unless the rows are of typical groups.
    far: Mapping[str, Array] = {}  # Which rows lie far outside the range of each smooth.
    aliased: Mapping[str, Array] = {}  # In which each dropped term is not what the others imply.
    new_groups: Sequence[Array] = ()  # (n,) for each factor: a number for each unseen group.
    has_members: bool = True  # False if all the rows lie outside a survey's subset.


@dataclass(frozen=True, eq=False)
class Design:
    """What a fit remembers of its table, to read new rows and to draw the old ones."""

    formula: Formula
    arguments: Mapping[str, str | float | None]  # A column's name, a number, or None for an array.
    sampling: SamplingDesign
    sample: Rows
    averaged: Rows | None = None  # More of the rows, where the sample lacks any.
    aliases: Aliases | None = None  # If terms were dropped as collinear.
    history: Rows | None = None  # What the lags read, if they follow a column of times.
    beside_terms: Rows | None = None  # Every row of what X lacks, where `averaged` lacks rows.

    @classmethod
    def of(cls, formula: Formula, arguments: Mapping[str, Any], sample: Rows) -> Design:
        kept = {
            key: given if isinstance(given, str) else None if np.ndim(given) else float(given)
            for key, given in arguments.items()
        }
        return cls(formula, kept, SamplingDesign.of(kept), formula.plain(sample))

    @cached_property
    def response(self) -> Response:
        return Response(self.formula, self.sample)

    @property
    def terms(self) -> tuple[str, ...]:
        """The formula's, less any that were dropped as collinear."""
        dropped = set(self.aliases.terms if self.aliases else ())
        return tuple(term for term in self.formula.terms if term not in dropped)

    @property
    def lag_time(self) -> str | float | None:
        """The column that the lags of new rows follow, or None for the order of those rows."""
        return self.arguments.get(LAG_TIME, self.arguments.get("time"))

    def sampled_limit(self, key: str, rows: Rows | None = None) -> Array | None:
        """The censoring points `lower` or `upper` of the sample or the `rows`, if there are any."""
        if key not in self.arguments:
            return None
        given, rows = self.arguments[key], rows or self.sample
        if isinstance(given, float):
            return np.full(rows.size, given)
        return rows.columns[given or f"{key}="].astype(float)

    @property
    def censored_in_sample(self) -> Array:
        """Which of its rows are known only to lie above their value, and which below. (2, rows)."""
        y = self.response.values
        above, below = (
            np.zeros(len(y), bool) if limit is None else np.isclose(y, limit, 1e-6, 0)
            for limit in map(self.sampled_limit, ("upper", "lower"))
        )
        return np.array([above | np.logical_not(self.sample.columns.get(ROW_EVENT, True)), below])

    def with_lags(self, data: Any, *sides: Side) -> Any:
        """New data with the lags of these sides, or of all."""
        return self.formula.lags(*sides).added(data, self.lag_time, self.history)

    def new_rows(
        self, data: Any, terms: Sequence[str], censored: bool, grouped: bool, lenient: bool = False
    ) -> NewRows:
        """Encode new data. The limits need no column unless `censored`, nor groups likewise.

        A row outside a survey's subset counts as incomplete. If `lenient`, so does one with an
        unseen category.
        """
        frame, formula = table.as_frame(data), self.formula
        variables = self.variables(frame, formula.predictors)
        is_member = self.sampling.members(frame)
        complete = variables.complete() & is_member
        X = np.full((len(frame), len(terms)), np.nan)
        if lenient and complete.any():
            complete[complete] = formula.seen(variables.where(complete), formula.predictors)
        found = NewRows(frame.index, X, *(self._limit(frame, key, censored) for key in LIMITS))  # type: ignore[arg-type]
        found = found._replace(has_members=bool(is_member.any()) or not len(frame))
        if complete.any():
            usable = variables.where(complete)
            whole = formula.design(usable)
            X[complete] = whole[:, pd.Index(formula.terms).get_indexer(terms)]
            far = formula.far_outside(usable)
            aliased = self.aliases.broken(whole) if self.aliases else {}
            found = found._replace(far=_of_all(far, complete), aliased=_of_all(aliased, complete))
        groups = formula.vocabulary.groups
        if not (grouped and groups and formula.groupings):
            return found
        membership, new_groups, has_groups = groups.encode(self, frame, lenient)
        X[~has_groups] = np.nan
        return found._replace(membership=membership, new_groups=new_groups)

    def outcomes(self, data: Any) -> Array:
        """The response in new data. It is NaN where missing, and outside a survey's subset."""
        frame = table.as_frame(data)
        variables = self.variables(frame, self.formula.response)
        complete = variables.complete() & self.sampling.members(frame)
        y = np.full(len(frame), np.nan)
        if complete.any():
            y[complete] = self.formula.outcome(variables.where(complete))
        return y

    def weights(self, data: Any) -> Array:
        """How much each row of new data counts in an average over them. Shape (n,)."""
        frame = table.as_frame(data)
        self.sampling.require_population(frame)
        return self.sampling.weights(frame)

    def events(self, data: Any) -> Array:
        """In new data: one where the event was seen, zero where it was not, and NaN if missing."""
        if not isinstance(name := self.arguments["event"], str):
            raise ValueError(
                "event was given as an array, so the events of new rows are unknown. Refit with a "
                "column's name."
            )
        frame = table.as_frame(data)
        given = pd.Series(table.column(frame, name))
        known = given.notna().to_numpy() & self.sampling.members(frame)
        seen = np.full(len(given), np.nan)
        seen[known] = as_events(given[known], known.sum())
        return seen

    def variables(self, frame: pd.DataFrame, side: Side) -> Rows:
        """The columns of new data that one side of the formula reads, with any lags."""
        return Rows.of(self.with_lags(frame, side), side.columns)

    def _limit(self, frame: pd.DataFrame, key: str, censored: bool) -> Array:
        given = self.arguments.get(key, LIMITS[key]) if censored else LIMITS[key]
        if isinstance(given, str):
            return pd.Series(table.column(frame, given)).to_numpy(dtype=float, na_value=np.nan)
        if given is None:
            raise ValueError(
                f"{key} was given as an array, so the limits of new rows are unknown. Refit with "
                "a column's name, or predict with latent=True."
            )
        return np.full(len(frame), as_floats(given, key))


def _of_all(masks: Mapping[str, Array], complete: Array) -> dict[str, Array]:
    """From masks of the complete rows, to masks of all rows."""
    widened = {name: np.zeros(len(complete), bool) for name in masks}
    for name, mask in masks.items():
        widened[name][complete] = mask
    return widened
