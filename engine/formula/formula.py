"""A formula that encodes new rows as it did the fitted ones, and refuses those it cannot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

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
    vocabulary: Vocabulary  # The kinds of term that it was parsed with.
    response: Side
    predictors: Side
    groupings: tuple[Any, ...]  # Its group effects, as the vocabulary's `GroupKind` read them.
    sources: tuple[str, ...]  # The columns of the table that it reads, in the table's order.
    suspects: tuple[Suspect, ...]
    kinds: Mapping[str, Kind] = field(default_factory=dict)  # Of each column, once it is fitted.
    trusted: bool = True  # Whether it may run more than known transforms.
    levels: int = 0  # How many it will be fitted at, which bounds its width. Zero for no bound.
    drops: bool = False  # Whether collinear terms will be dropped, instead of refused.
    lag_unit: tuple[str, ...] = ()  # The columns within which a lag stays if it names none.
    instruments: Side | None = None  # With the exogenous terms.
    raised_k: Mapping[str, int] = field(default_factory=dict)  # For the default, by curve's name.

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
        """For a table with this header and `count` rows. Nothing is run yet."""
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
        )
        for name, value in formula.context.items():
            if _length(value) == count is not None:
                raise ValueError(f"{name!r} is not a column of the data. Add it as one.")
        read = dict.fromkeys(name for factor in formula.factors for name in factor.sources)
        read |= dict.fromkeys(formula.group_columns)
        in_order = dict.fromkeys(name for name in header if name in read) | read
        return replace(formula, sources=tuple(in_order))

    @property
    def terms(self) -> tuple[str, ...]:
        return self.predictors.memory.names

    @property
    def curves(self) -> tuple[Any, ...]:
        """The curves of its smooths. Each is a `PenalisedBlock`, of a class that its kind owns."""
        return self.predictors.memory.curves

    @property
    def fitted_curves(self) -> list[Any]:
        """The curves that have columns. The other terms may span the whole of one."""
        return [curve for curve in self.curves if curve.width]

    @property
    def linear_terms(self) -> tuple[str, ...]:
        """The names of the columns that are no smooth's."""
        return self.terms[: len(self.terms) - sum(curve.width for curve in self.curves)]

    @property
    def response_name(self) -> str:
        return term_name(self.response.terms[0])

    @property
    def response_sources(self) -> set[str]:
        """The columns of the table that the response reads."""
        return {name for factor in self.response.factors for name in factor.sources}

    @property
    def right_sides(self) -> list[Side]:
        """The predictors, and the terms of each grouping."""
        return [self.predictors, *(grouping.side for grouping in self.groupings)]

    @cached_property
    def factors(self) -> list[Expression]:
        """With those of the instruments, which only a fit needs."""
        sides = self.response, *self.right_sides, self.instruments
        return [factor for side in sides if side for factor in side.factors]

    @property
    def group_columns(self) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(name for grouping in self.groupings for name in grouping.columns)
        )

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """Those that its terms read, with each lag as a column of its own."""
        read = dict.fromkeys(name for factor in self.factors for name in factor.columns.values())
        return tuple(dict.fromkeys(name for name in self.sources if name in read) | read)

    @property
    def context(self) -> dict[str, Any]:
        """The caller's functions and constants that it names."""
        return {name: value for f in self.factors for name, value in f.context.items()}

    @cached_property
    def labels(self) -> set[str]:
        """The columns inside `C()`."""
        calls = ((factor, call) for factor in self.factors for call in factor.calls({"C"}))
        return {name for factor, call in calls for name in factor.columns_under(call.args[0])}

    @property
    def scope(self) -> Scope:
        origins = {name: kind.origin for name, kind in self.kinds.items() if kind.origin}
        return Scope(self.vocabulary, origins, self.trusted, self.levels, self.drops)

    def lags(self, *sides: Side) -> Any:
        """The `LaggedColumns` of these sides, or of all sides if none is given."""
        factors = [factor for side in sides for factor in side.factors] if sides else self.factors
        named = {name: lag for factor in factors for name, lag in factor.lags.items()}
        if self.vocabulary.lags is None:
            return LaggedColumns(named, self.scope)
        return self.vocabulary.lags.columns(named, self.scope, self.lag_unit)

    def knowing(self, rows: Rows) -> tuple[Formula, Rows]:
        """This formula with the kind of each column of some complete rows; and those, plain."""
        plain = rows.plain(self.labels)
        labelled = set(filter(self.is_categorical, self.labels))
        kinds = {name: Kind.of(values, name in labelled) for name, values in plain.columns.items()}
        return replace(self, kinds=kinds), plain

    def plain(self, rows: Rows) -> Rows:
        """Complete rows, with each column read as it was in the fit."""
        columns = rows.columns.items()
        read = {k: self.kinds[k].read(v, k) if k in self.kinds else v for k, v in columns}
        return Rows(read, rows.size)

    def fit(self, rows: Rows, support: Support | None = None) -> tuple[Formula, Array, Array]:
        """Learn from complete rows. Returns the fitted formula, X and y."""
        formula, plain = self.knowing(rows)
        _require_numeric_response(formula)
        y, response = self.response.fit(plain, formula.scope)
        if y.shape[1] != 1 or response.memory.categories:
            raise TypeError(f"The response {self.response_name!r} must be one column of numbers.")
        require_finite(y, f"The response {self.response_name!r}")
        support = support and support._replace(raised_k=self.raised_k)
        X, predictors = self.predictors.fit(plain, formula.scope, support)
        return replace(formula, response=response, predictors=predictors), X, y[:, 0]

    def fit_groups(self, labels: Rows, rows: Rows) -> tuple[Formula, Any]:
        """Learn the groups, once the rest is fitted. Also returns the rows' membership, or None."""
        kind = self.vocabulary.groups
        if kind is None or not self.groupings:
            return self, None
        groupings, membership = kind.fit(self.groupings, labels, self.plain(rows), self.scope)
        return replace(self, groupings=groupings), membership

    def design(self, rows: Rows) -> Array:
        """X for new, complete rows."""
        X = self.predictors.encode(self.plain(rows), self.scope)
        require_finite_terms(X, self.terms)
        return X

    def seen(self, rows: Rows, side: Side) -> Array:
        """Which complete rows have only such categories as one of its sides was fitted to."""
        return side.seen(self.plain(rows), self.scope)

    def smooth_arguments(self, rows: Rows) -> dict[str, Any]:
        """What each smooth is given in complete rows, by its text."""
        if not self.curves:
            return {}
        plain = self.plain(rows.select(self.predictors.columns))
        return self.predictors.smooth_arguments(plain, self.scope)

    def far_outside(self, rows: Rows) -> dict[str, Array]:
        """Which complete rows (n,) lie far beyond the range of each curve, where any do."""
        masks: dict[str, Array] = {}
        for kind, arguments, curves in self.predictors.smooths_by_kind(self.smooth_arguments(rows)):
            masks |= kind.far_outside(curves, arguments)
        return masks

    def outcome(self, rows: Rows) -> Array:
        """y for new, complete rows."""
        y = self.response.encode(self.plain(rows), self.scope)
        require_finite(y, f"The response {self.response_name!r}")
        return y[:, 0]

    def is_categorical(self, name: str) -> bool:
        """Whether the column's own values are labels."""
        factors = self.predictors.factors + (self.instruments.factors if self.instruments else [])
        calls = ((f, call.args[0]) for f in factors for call in f.calls({"C"}))
        inside_c = any(f.columns.get(getattr(node, "id", "")) == name for f, node in calls)
        return inside_c or (name in self.kinds and self.kinds[name].name == "category")


def _require_numeric_response(formula: Formula) -> None:
    for factor in formula.response.factors:
        kind = formula.kinds[factor.text].name if factor.text in factor.columns.values() else None
        if kind in ("category", "date"):
            found = "text or categories" if kind == "category" else "dates"
            raise TypeError(f"The response {factor.text!r} must hold numbers, not {found}.")


def _length(value: Any) -> int | None:
    sized = isinstance(value, list | tuple) or getattr(value, "ndim", 0) in (1, 2)
    return len(value) if sized else None
