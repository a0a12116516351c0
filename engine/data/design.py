"""From a formula and a table to validated rows, and from new rows to their design."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, as_floats, fixed_rng
from pymc_quantile.engine.data.aliases import Aliases
from pymc_quantile.engine.data.dependence import DEPENDENCE, cluster_arguments
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.data.sampling import WEIGHTS, SamplingDesign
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
from pymc_quantile.engine.formula.encoding import Side
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.formula.response import Response
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.groups.membership import UNSEEN, Members, Membership
from pymc_quantile.extensions.groups.term import Grouping
from pymc_quantile.extensions.smooths.cells import far_outside
from pymc_quantile.extensions.smooths.curves import Support

LIMITS = {"lower": -np.inf, "upper": np.inf}
SAMPLE_ROWS = 4000  # Enough points for a plot.
AVERAGED_ROWS = 50_000  # For marginal effects.
ROW_WEIGHT = "weights="  # In a sample: sampling weights times counts.
ROW_EVENT = "event="
LAG_TIME = "lag_time"  # An argument that only the library gives: the times that the lags follow.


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
        lags = self.formula.lags().within(data, groups, self.lag_time)
        return self._replace(formula=replace(self.formula, lag_unit=lags.unit))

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


class NewRows(NamedTuple):
    """Rows to predict. Where a value is missing, X holds NaN."""

    index: pd.Index
    X: Array
    lower: Array
    upper: Array
    membership: Membership | None = None  # Unless the rows are of typical groups.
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
        variables = self._variables(frame, formula.predictors)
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
            far = far_outside(formula.curves, formula.smooth_arguments(usable))
            aliased = self.aliases.broken(whole) if self.aliases else {}
            found = found._replace(far=_of_all(far, complete), aliased=_of_all(aliased, complete))
        if not (grouped and formula.groupings):
            return found
        members = (self._members(frame, grouping, lenient) for grouping in formula.groupings)
        factors, new_groups, known = zip(*members, strict=True)
        X[~np.all(known, axis=0)] = np.nan
        return found._replace(membership=Membership(factors), new_groups=new_groups)

    def outcomes(self, data: Any) -> Array:
        """The response in new data. It is NaN where missing, and outside a survey's subset."""
        frame = table.as_frame(data)
        variables = self._variables(frame, self.formula.response)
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

    def _variables(self, frame: pd.DataFrame, side: Side) -> Rows:
        return Rows.of(self.with_lags(frame, side), side.columns)

    def _members(
        self, frame: pd.DataFrame, grouping: Grouping, lenient: bool
    ) -> tuple[Members, Array, Array]:
        """The groups of new rows, a number for each unseen one, and which rows are complete."""
        try:
            labels = Rows.of(frame, grouping.columns)
        except ValueError as error:
            raise ValueError(f"{error} For a typical group, predict with effects=False.") from None
        variables = self._variables(frame, grouping.side)
        complete = labels.complete() & variables.complete() & self.sampling.members(frame)
        if lenient and complete.any():
            complete[complete] = self.formula.seen(variables.where(complete), grouping.side)
        codes, values = np.full(len(frame), UNSEEN), np.zeros((len(frame), len(grouping.terms)))
        if complete.any():
            plain = self.formula.plain(variables.where(complete))
            found = grouping.encode(labels.where(complete), plain, self.formula.scope)
            codes[complete], values[complete] = found.codes, found.values
        numbers, unseen = np.zeros(len(frame), int), complete & (codes == UNSEEN)
        if unseen.any():
            numbers[unseen] = grouping.codes(labels.where(unseen))
        return grouping.members(codes, values), numbers, complete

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
