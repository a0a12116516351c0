"""What a fit remembers of its table, and how it turns new rows into a design matrix.

A fit keeps its formula, the names of the columns that its arguments read, and a sample of its rows.
That is enough to encode new data as the fitted rows were encoded, and to plot or average over the
fitted rows. In shapes, n counts rows and p terms.

A "side" is one list of a formula's terms, such as the response or the predictors. A survey's
"subset" is the subpopulation to which the user restricted the fit.
"""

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
from pymc_quantile.engine.data.validation import as_events
from pymc_quantile.engine.formula.encoding import Side
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.formula.response import Response
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.tables.table import Rows

# These arguments give censoring limits. Each maps to the limit that means "not censored".
LIMITS = {"lower": -np.inf, "upper": np.inf}
SAMPLE_ROWS = 4000  # A fit keeps up to this many of its rows, which is enough for a plot.
AVERAGED_ROWS = 50_000  # Marginal effects are averaged over at most this many of the fitted rows.

# The stored rows may have these two extra columns.
ROW_WEIGHT = "weights="  # It holds each row's sampling weight times its frequency.
ROW_EVENT = "event="  # It says whether each row's event was seen.

# This argument gives the times that order the rows for lags. Only the library itself passes it.
LAG_TIME = "lag_time"


class NewRows(NamedTuple):
    """New data, encoded for prediction. An incomplete row has NaN throughout its row of X."""

    index: pd.Index
    X: Array  # (n, p)
    lower: Array  # (n,): the censoring limits, which are infinite where there are none
    upper: Array
    # Which group each row is in, for each term such as `(1 | g)`. It is None when predicting for a
    # typical group, or if the formula has no such term.
    membership: Any = None
    # For each smooth curve, a mask of the rows that lie far outside its fitted range.
    far: Mapping[str, Array] = {}
    # For each term dropped as collinear, a mask of the rows in which that collinearity fails.
    aliased: Mapping[str, Array] = {}
    # For each grouping factor, an array (n,) that numbers the groups that the fit never saw.
    new_groups: Sequence[Array] = ()
    has_members: bool = True  # It is false if all the rows lie outside a survey's subset.
    given_offset: Array | None = None  # (n,): the formula's offset, if it has one.

    @property
    def offset(self) -> Array:
        """What is added to each row's x'beta to give its quantiles. Shape (n,)."""
        if self.given_offset is None:
            return np.broadcast_to(0.0, len(self.X))
        return self.given_offset


@dataclass(frozen=True, eq=False)
class Design:
    """What a fit remembers of its table, in order to encode new rows and to plot the old ones."""

    formula: Formula
    # Each per-row argument, such as `weights`, as a column's name, a number, or None for an array.
    arguments: Mapping[str, str | float | None]
    sampling: SamplingDesign  # It reads the weights, clusters and any subset from a later table.
    sample: Rows  # Up to `SAMPLE_ROWS` of the fitted rows.
    averaged: Rows | None = None  # Up to `AVERAGED_ROWS` of them, if `sample` does not hold all.
    aliases: Aliases | None = None  # The terms that were dropped as collinear, if there are any.
    history: Rows | None = None  # With times, the raw rows that later lags and paths continue.
    # If even `averaged` does not hold every row, this holds the weights and the covariates that are
    # not columns of X, for every row. Together with X, it restores the whole table.
    beside_terms: Rows | None = None

    @classmethod
    def of(cls, formula: Formula, arguments: Mapping[str, Any], sample: Rows) -> Design:
        """Remember a fitted formula, the fit's per-row arguments and a sample of its rows."""
        remembered = {key: _name_or_number(value) for key, value in arguments.items()}
        return cls(formula, remembered, SamplingDesign.of(remembered), formula.plain(sample))

    @cached_property
    def response(self) -> Response:
        return Response(self.formula, self.sample)

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the formula's terms, without any that were dropped as collinear."""
        dropped = set(self.aliases.terms if self.aliases else ())
        return tuple(term for term in self.formula.terms if term not in dropped)

    @property
    def lag_time(self) -> str | float | None:
        """The column of times that orders new rows for lags, or None to use their own order."""
        return self.arguments.get(LAG_TIME, self.arguments.get("time"))

    def sampled_limit(self, key: str, rows: Rows | None = None) -> Array | None:
        """The censoring limit "lower" or "upper" in some stored rows, by default the sample.

        Returns None if the fit had no such limit.
        """
        if key not in self.arguments:
            return None
        limit = self.arguments[key]
        rows = rows or self.sample
        if isinstance(limit, float):
            return np.full(rows.size, limit)
        # A limit that was given as an array is stored under a name such as "upper=".
        return rows.columns[limit or f"{key}="].astype(float)

    @property
    def censored_in_sample(self) -> Array:
        """Masks of the sample's right-censored rows and of its left-censored ones. Shape (2, n)."""
        y = self.response.values

        def is_at_limit(key: str) -> Array:
            limit = self.sampled_limit(key)
            if limit is None:
                return np.zeros(len(y), bool)
            return np.isclose(y, limit, rtol=1e-6, atol=0)

        lacks_event = np.logical_not(self.sample.columns.get(ROW_EVENT, True))
        return np.array([is_at_limit("upper") | lacks_event, is_at_limit("lower")])

    def with_lags(self, data: Any, *sides: Side) -> Any:
        """Add a column to new data for each lag in these sides of the formula, or in all sides."""
        return self.formula.lags(*sides).added(data, self.lag_time, self.history)

    def new_rows(
        self, data: Any, terms: Sequence[str], censored: bool, grouped: bool, lenient: bool = False
    ) -> NewRows:
        """Encode new data as a design matrix with the given `terms`.

        Censoring limits are read only if `censored`, and group labels only if `grouped`. A row
        outside a survey's subset counts as incomplete. If `lenient`, so does a row with a category
        that the fit never saw, which would otherwise raise an error.
        """
        frame = table.as_frame(data)
        formula = self.formula
        variables = self.variables(frame, *formula.shared_sides)
        is_member = self.sampling.members(frame)
        complete = variables.complete() & is_member
        X = np.full((len(frame), len(terms)), np.nan)
        if lenient and complete.any():
            complete[complete] = formula.seen(variables.where(complete), formula.predictors)
        rows = NewRows(
            frame.index,
            X,
            lower=self._limit(frame, "lower", censored),
            upper=self._limit(frame, "upper", censored),
            has_members=bool(is_member.any()) or not len(frame),
        )

        if complete.any():
            usable = variables.where(complete)
            all_terms = formula.design(usable)
            X[complete] = all_terms[:, pd.Index(formula.terms).get_indexer(terms)]
            far = formula.far_outside(usable)
            aliased = self.aliases.broken(all_terms) if self.aliases else {}
            rows = rows._replace(
                far=_over_all_rows(far, complete), aliased=_over_all_rows(aliased, complete)
            )
            if formula.offset:
                offset = np.zeros(len(frame))
                offset[complete] = formula.offsets(usable)
                rows = rows._replace(given_offset=offset)

        group_kind = formula.vocabulary.groups
        if not (grouped and group_kind and formula.groupings):
            return rows
        membership, new_groups, has_groups = group_kind.encode(self, frame, lenient)
        X[~has_groups] = np.nan
        return rows._replace(membership=membership, new_groups=new_groups)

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
        """The event indicator in new data: 1 if seen, 0 if the time is censored, NaN if unknown."""
        name = self.arguments["event"]
        if not isinstance(name, str):
            raise ValueError(
                "event was given as an array, so the events of new rows are unknown. Refit with a "
                "column's name."
            )
        frame = table.as_frame(data)
        values = pd.Series(table.column(frame, name))
        is_known = values.notna().to_numpy() & self.sampling.members(frame)
        events = np.full(len(values), np.nan)
        events[is_known] = as_events(values[is_known], is_known.sum())
        return events

    def variables(self, frame: pd.DataFrame, *sides: Side) -> Rows:
        """The columns of new data that some sides of the formula read, with any lags."""
        names = dict.fromkeys(name for side in sides for name in side.columns)
        return Rows.of(self.with_lags(frame, *sides), names)

    def _limit(self, frame: pd.DataFrame, key: str, censored: bool) -> Array:
        """The censoring limit "lower" or "upper" in new rows. It is infinite unless `censored`."""
        limit = self.arguments.get(key, LIMITS[key]) if censored else LIMITS[key]
        if isinstance(limit, str):
            return pd.Series(table.column(frame, limit)).to_numpy(dtype=float, na_value=np.nan)
        if limit is None:
            raise ValueError(
                f"{key} was given as an array, so the limits of new rows are unknown. Refit with "
                "a column's name, or predict with latent=True."
            )
        return np.full(len(frame), as_floats(limit, key))


def _name_or_number(argument: Any) -> str | float | None:
    """What a fit remembers of a per-row argument: a column's name, a number, or else None."""
    if isinstance(argument, str):
        return argument
    return None if np.ndim(argument) else float(argument)


def _over_all_rows(masks: Mapping[str, Array], complete: Array) -> dict[str, Array]:
    """Extend masks of the complete rows to all rows. They are false in the incomplete ones."""
    extended = {name: np.zeros(len(complete), bool) for name in masks}
    for name, mask in masks.items():
        extended[name][complete] = mask
    return extended
