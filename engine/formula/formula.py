"""A model formula, which encodes new rows as it did the fitted ones, or refuses them.

A formula is first parsed, which runs nothing. It is then fitted to complete rows, from which it
learns its categories, knots and centres. A fitted formula gives X and y for any new rows.

A "side" is a list of terms that becomes one matrix, such as the response or the predictors. A
"factor" is one expression within a term, such as `np.log(x)` in `np.log(x):g`. A "grouping" is a
term of random or fixed effects, such as `(1 | g)`. A smooth term is fitted as one or more "curves",
each a block of penalised columns. Rows are "plain" once each column has been converted to floats,
booleans, dates, text or categories. An "offset" is a term whose coefficient is one.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_quantile.engine.arrays import Array, require_finite, require_finite_terms
from pymc_quantile.engine.formula.encoding import Side
from pymc_quantile.engine.formula.evaluation import Scope
from pymc_quantile.engine.formula.expression import Expression
from pymc_quantile.engine.formula.operators import Suspect
from pymc_quantile.engine.formula.syntax import parse, term_name
from pymc_quantile.engine.formula.term_kinds import LaggedColumns, Support, Vocabulary
from pymc_quantile.engine.tables.kinds import Kind
from pymc_quantile.engine.tables.table import Rows


@dataclass(frozen=True, eq=False)
class Formula:
    """A parsed `response ~ terms`. `fit` returns a copy that knows its categories and knots."""

    text: str
    vocabulary: Vocabulary  # The kinds of special term that it may use, such as smooths and lags.
    response: Side
    predictors: Side
    groupings: tuple[Any, ...]  # The terms of random and fixed effects.
    sources: tuple[str, ...]  # The columns of the table that it reads, in the table's order.
    suspects: tuple[Suspect, ...]  # Operations on terms, such as x^2, that look like arithmetic.
    kinds: Mapping[str, Kind] = field(default_factory=dict)  # The type of each fitted column.
    trusted: bool = True  # Whether it may run code other than known transforms.
    # The number of quantile levels to be fitted, which limits the number of columns. Zero sets no
    # such limit.
    levels: int = 0
    drops: bool = False  # Whether collinear terms will be dropped, instead of refused.
    # The columns that identify a panel's unit. A lag that names no unit stays within this one.
    lag_unit: tuple[str, ...] = ()
    calendar: Any = None  # What one period is in the fitted times, if the rows have times.
    instruments: Side | None = None  # The instruments, including the exogenous terms.
    # A basis size to use in place of the default, for each curve whose default proved too small.
    raised_k: Mapping[str, int] = field(default_factory=dict)
    offset: Side | None = None  # The terms such as `offset(x)`, which are not columns of X.
    # If the response is the log of a column that has zeros, they are censored at this lower limit.
    log_of_zero: float | None = None

    @classmethod
    def parse(
        cls,
        text: str,
        header: Sequence[str],
        count: int | None,
        namespace: Mapping[str, Any],
        vocabulary: Vocabulary,
        saved: bool = False,
    ) -> Formula:
        """Parse a formula for a table with this header and `count` rows. Nothing is run yet.

        `namespace` holds the caller's functions and constants. A formula from a `saved` fit is
        accepted even if its response is one that a new fit would refuse.
        """
        if not isinstance(text, str):
            raise TypeError(f'formula must be text such as "y ~ x", not {type(text).__name__}.')
        parsed = parse(text, header, namespace, vocabulary, saved)
        formula = cls(
            text,
            vocabulary,
            response=Side((parsed.response,)),
            predictors=Side(parsed.terms),
            groupings=parsed.groupings,
            sources=(),
            suspects=parsed.suspects,
            instruments=Side(parsed.instruments) if parsed.instruments else None,
            offset=Side(parsed.offsets) if parsed.offsets else None,
        )
        # A variable of the caller's with a value for each row could not supply new rows.
        for name, value in formula.context.items():
            if _length(value) == count and count is not None:
                raise ValueError(f"{name!r} is not a column of the data. Add it as one.")
        read = dict.fromkeys(name for factor in formula.factors for name in factor.sources)
        read |= dict.fromkeys(formula.group_columns)
        in_order = dict.fromkeys(name for name in header if name in read) | read
        return replace(formula, sources=tuple(in_order))

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the columns of X, once the formula is fitted."""
        return self.predictors.memory.names

    @property
    def curves(self) -> tuple[Any, ...]:
        """The curves of the smooth terms. Each is a `PenalisedBlock` of columns of X."""
        return self.predictors.memory.curves

    @property
    def fitted_curves(self) -> list[Any]:
        """The curves that have any columns. A curve has none if the other terms span it."""
        return [curve for curve in self.curves if curve.width]

    @property
    def linear_terms(self) -> tuple[str, ...]:
        """The names of the columns of X that belong to no smooth term."""
        return self.terms[: len(self.terms) - sum(curve.width for curve in self.curves)]

    @property
    def response_name(self) -> str:
        return term_name(self.response.terms[0])

    @property
    def response_sources(self) -> set[str]:
        """The columns of the table that the response reads."""
        return {name for factor in self.response.factors for name in factor.sources}

    @property
    def logged_column(self) -> str | None:
        """The column whose log is the response, as y is in `np.log(y)`, or else None."""
        factor, *others = self.response.terms[0]
        if others or isinstance(factor, str):
            return None
        return factor.logged_column(factor.tree)

    @property
    def shared_sides(self) -> list[Side]:
        """The sides that every prediction needs, whatever its group: predictors and any offset."""
        return [self.predictors, self.offset] if self.offset else [self.predictors]

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that the predictors and any offset read."""
        return tuple(dict.fromkeys(name for side in self.shared_sides for name in side.columns))

    @property
    def right_sides(self) -> list[Side]:
        """The shared sides, and then each grouping's varying terms, as `1 + x` in `(1 + x | g)`."""
        return [*self.shared_sides, *(grouping.side for grouping in self.groupings)]

    @cached_property
    def factors(self) -> list[Expression]:
        """The factors of the response, the predictors, and any offset, groupings or instruments."""
        sides = self.response, *self.right_sides, self.instruments
        return [factor for side in sides if side for factor in side.factors]

    @property
    def group_columns(self) -> tuple[str, ...]:
        """The columns whose labels define the groups of the random and fixed effects."""
        return tuple(
            dict.fromkeys(name for grouping in self.groupings for name in grouping.columns)
        )

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The columns that the factors read, with each lag as a column of its own."""
        read = dict.fromkeys(name for factor in self.factors for name in factor.columns.values())
        return tuple(dict.fromkeys(name for name in self.sources if name in read) | read)

    @property
    def context(self) -> dict[str, Any]:
        """The caller's functions and constants that the formula uses, by name."""
        return {name: value for factor in self.factors for name, value in factor.context.items()}

    @cached_property
    def labels(self) -> set[str]:
        """The columns that are read inside `C()`, whose integers must therefore stay exact."""
        calls = ((factor, call) for factor in self.factors for call in factor.calls({"C"}))
        return {name for factor, call in calls for name in factor.columns_under(call.args[0])}

    @property
    def scope(self) -> Scope:
        """The settings that each expression needs in order to be evaluated."""
        origins = {name: kind.origin for name, kind in self.kinds.items() if kind.origin}
        return Scope(self.vocabulary, origins, self.trusted, self.levels, self.drops)

    def lags(self, *sides: Side) -> Any:
        """The `LaggedColumns` that compute the lags in these sides, or by default in all sides."""
        factors = [factor for side in sides for factor in side.factors] if sides else self.factors
        named = {name: lag for factor in factors for name, lag in factor.lags.items()}
        if self.vocabulary.lags is None:
            return LaggedColumns(named, self.scope)
        lags = self.vocabulary.lags.columns(named, self.scope, self.lag_unit)
        return replace(lags, calendar=self.calendar)

    def with_column_kinds(self, rows: Rows) -> tuple[Formula, Rows]:
        """Learn the type of each column from complete rows.

        Returns a copy of the formula that knows those types, and the rows converted to plain
        columns.
        """
        plain = rows.plain(self.labels)
        labelled = set(filter(self.is_categorical, self.labels))
        kinds = {name: Kind.of(values, name in labelled) for name, values in plain.columns.items()}
        return replace(self, kinds=kinds), plain

    def plain(self, rows: Rows) -> Rows:
        """Convert each column of some complete rows to the type that it had in the fit."""
        columns = {
            name: self.kinds[name].read(values, name) if name in self.kinds else values
            for name, values in rows.columns.items()
        }
        return Rows(columns, rows.size)

    def fit(self, rows: Rows, support: Support | None = None) -> tuple[Formula, Array, Array]:
        """Learn categories, knots and centres from complete rows.

        Returns the fitted formula, X and y. `support` holds the rows' counts and groups, which
        limit the size of any smooth terms.
        """
        formula, plain = self.with_column_kinds(rows)
        _require_numeric_response(formula)
        y, response = self.response.fit(plain, formula.scope)
        if y.shape[1] != 1 or response.memory.categories:
            raise TypeError(f"The response {self.response_name!r} must be one column of numbers.")
        y = self._finite_response(y[:, 0])
        support = support and support._replace(raised_k=self.raised_k)
        X, predictors = self.predictors.fit(plain, formula.scope, support)
        offset = self.offset and _fitted_offset(self.offset, plain, formula.scope)
        return replace(formula, response=response, predictors=predictors, offset=offset), X, y

    def fit_groups(self, labels: Rows, rows: Rows) -> tuple[Formula, Any]:
        """Learn the groups of the random and fixed effects, after `fit` has learned the rest.

        `labels` holds the columns that name the groups. Returns the formula, and an object that
        says which groups each row is in. That is None if the formula has no groupings.
        """
        kind = self.vocabulary.groups
        if kind is None or not self.groupings:
            return self, None
        groupings, membership = kind.fit(self.groupings, labels, self.plain(rows), self.scope)
        return replace(self, groupings=groupings), membership

    def design(self, rows: Rows) -> Array:
        """The design matrix X for new, complete rows."""
        X = self.predictors.encode(self.plain(rows), self.scope)
        require_finite_terms(X, self.terms)
        return X

    def compact_design(self, rows: Rows) -> Array:
        """The same matrix, not yet checked to be finite. With smooths it is a `CompactDesign`."""
        return self.predictors.encode(self.plain(rows), self.scope, compact=True)

    def seen(self, rows: Rows, side: Side) -> Array:
        """A mask of the complete rows in which a side meets only categories that the fit saw."""
        return side.seen(self.plain(rows), self.scope)

    def smooth_arguments(self, rows: Rows) -> dict[str, Any]:
        """The arguments of each smooth term, evaluated in complete rows, by the term's text."""
        if not self.curves:
            return {}
        plain = self.plain(rows.select(self.predictors.columns))
        return self.predictors.smooth_arguments(plain, self.scope)

    def far_outside(self, rows: Rows) -> dict[str, Array]:
        """Masks of the complete rows that lie far beyond each curve's fitted range, by curve.

        A curve that has no such row is left out.
        """
        masks: dict[str, Array] = {}
        for kind, arguments, curves in self.predictors.smooths_by_kind(self.smooth_arguments(rows)):
            masks |= kind.far_outside(curves, arguments)
        return masks

    def outcome(self, rows: Rows) -> Array:
        """The response y for new, complete rows."""
        return self._finite_response(self.response.encode(self.plain(rows), self.scope)[:, 0])

    def offsets(self, rows: Rows) -> Array:
        """The sum of the offsets in each complete row, which is zero if the formula has none."""
        if self.offset is None:
            return np.zeros(rows.size)
        values = self.offset.encode(self.plain(rows.select(self.offset.columns)), self.scope)
        require_finite_terms(values, self.offset.memory.names)
        return values.sum(axis=1)

    def is_categorical(self, name: str) -> bool:
        """Whether a column is used as categories: it holds text, or appears as `C(name)`."""
        factors = self.predictors.factors + (self.instruments.factors if self.instruments else [])
        for factor in factors:
            for call in factor.calls({"C"}):
                spelling = getattr(call.args[0], "id", "")
                if factor.columns.get(spelling) == name:
                    return True
        return name in self.kinds and self.kinds[name].name == "category"

    def _finite_response(self, y: Array) -> Array:
        """The response with any log of zero at its limit. Raises if another value is not finite."""
        column = self.logged_column
        if column is not None and np.isneginf(y).any():
            if self.log_of_zero is None:
                raise ValueError(_log_of_zero_message(self, column, y))
            y = np.where(np.isneginf(y), self.log_of_zero, y)
        require_finite(y, f"The response {self.response_name!r}")
        return y


def _log_of_zero_message(formula: Formula, column: str, y: Array) -> str:
    """The error for a logged response y whose column has zeros, with what to do about them."""
    problem = (
        f"The response {formula.response_name!r} is infinite in {np.isneginf(y).sum()} of "
        f"{len(y)} places, where {column} is zero. Leaving those rows out would raise every "
        "quantile."
    )
    if formula.terms:  # The formula has been fitted, so these are new rows.
        return f"{problem} To use such rows, fit a table that has some, with lower=."
    unlogged = f"a rate such as I({column} / exposure)" if formula.offset else column
    least = y[np.isfinite(y)].min(initial=np.inf)
    example = f", such as lower={np.floor(10 * least - 6) / 10:g}" if np.isfinite(least) else ""
    return (
        f"{problem} In a model that takes limits, count them as censored by a limit below the "
        f"other logs{example}. Or else fit {unlogged} as the response."
    )


def _fitted_offset(offset: Side, rows: Rows, scope: Scope) -> Side:
    """Learn the offset's centres and statistics. Raises unless each term is a column of numbers."""
    for term in offset.terms:
        values, alone = Side((term,)).fit(rows, scope)
        if values.shape[1] != 1 or alone.memory.categories:
            raise TypeError(f"The term {term_name(term)!r} must be one column of numbers.")
    return offset.fit(rows, scope)[1]


def _require_numeric_response(formula: Formula) -> None:
    """Raise if the response is an untransformed column of text, categories or dates."""
    for factor in formula.response.factors:
        if factor.text not in factor.columns.values():
            continue
        kind = formula.kinds[factor.text].name
        if kind in ("category", "date"):
            contents = "text or categories" if kind == "category" else "dates"
            raise TypeError(f"The response {factor.text!r} must hold numbers, not {contents}.")


def _length(value: Any) -> int | None:
    """The length of a list, tuple, vector or matrix, or None for any other value."""
    sized = isinstance(value, list | tuple) or getattr(value, "ndim", 0) in (1, 2)
    return len(value) if sized else None
