"""One side of a formula, as a map from columns to a matrix."""

from __future__ import annotations

import math
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning

from pymc_quantile.engine.arrays import Array, require_finite
from pymc_quantile.engine.formula.evaluation import Evaluation, Scope, State
from pymc_quantile.engine.formula.expression import Expression
from pymc_quantile.engine.formula.formulaic_internals import (
    is_marked_categorical,
    is_wrapped,
    model_matrix,
    unwrapped,
)
from pymc_quantile.engine.formula.row_dependence import as_matrix, extreme_rows, reads_other_rows
from pymc_quantile.engine.formula.syntax import Term, expressions
from pymc_quantile.engine.formula.term_kinds import SmoothKind, Support
from pymc_quantile.engine.limits import MAX_CATEGORIES, require_room
from pymc_quantile.engine.tables.labels import units_of
from pymc_quantile.engine.tables.table import Rows, is_text, stacked_rows
from pymc_quantile.engine.threads import over_rows
from pymc_quantile.engine.wording import listing

NUMBER_LIKE_LABELS = 50  # Text with more distinct numbers than this was hardly meant as categories.
QUANTITY_LABELS = 20  # Nor was text with more distinct numbers in units, such as "2.5 kg".
MOST_UNITS = 4  # With more, the letters after the numbers are parts of names or codes.
APART = "\0"  # Tells a column named 1 from the intercept, while formulaic lays out the matrix.
CURVE_ROUNDING = 1e-6  # A curve's columns have no units, and one far input costs them many digits.


class Memory(NamedTuple):
    """What a side learned from the fitted rows. It is plain data, so a file can hold it."""

    names: tuple[str, ...]  # Of the matrix's columns.
    transforms: State  # Centres, scales, knots and statistics.
    categories: dict[str, list[Any]]  # By expression.
    curves: tuple[Any, ...] = ()  # A `PenalisedBlock` for each curve. Their columns come last.


class SmoothsOfKind(NamedTuple):
    """The smooths of one kind on a side, in some rows."""

    kind: SmoothKind
    arguments: dict[str, Any]  # The value of each call, by its text.
    curves: Sequence[Any]  # There are none until the side is fitted.


class Side(NamedTuple):
    """The response or the predictors."""

    terms: tuple[Term, ...]
    memory: Memory = Memory((), {}, {})
    probe: tuple[Rows, Array] | None = None  # A few fitted rows, and their encoding.

    @property
    def factors(self) -> list[Expression]:
        return expressions(self.terms)

    @property
    def columns(self) -> tuple[str, ...]:
        """Those that it reads, with each lag as a column of its own."""
        return tuple(dict.fromkeys(name for f in self.factors for name in f.columns.values()))

    @property
    def smooths(self) -> list[Expression]:
        return [factor for factor in self.factors if factor.is_smooth]

    @property
    def linear(self) -> Side:
        """This side without its smooths."""
        terms = (term for term in self.terms if not getattr(term[0], "is_smooth", False))
        return self._replace(terms=tuple(terms))

    def fit(self, rows: Rows, scope: Scope, support: Support | None = None) -> tuple[Array, Side]:
        """The matrix, and this side with what it learned from the rows."""
        state = deepcopy(self.memory.transforms)
        values = {}
        widths = {}
        smooths = {}
        telling = [np.linspace(0, rows.size - 1, 3).astype(int)]
        for factor in self.factors:
            evaluation = Evaluation(factor, rows, scope, state, learning=True)
            if factor.is_smooth:
                smooths[factor.text] = _arguments(evaluation)
                found = smooths[factor.text].points
            else:
                values[factor.text] = found = _values(evaluation)
                widths[factor.text] = _width(factor, found, scope.drops)
                require_room(rows.size, sum(widths.values()) - len(widths), scope.levels)
            if evaluation.opaque:
                inputs = rows.select(factor.columns.values()).columns.values()
                telling.append(extreme_rows([*inputs, *as_matrix(found).T]))
        self.linear._require_room(widths, rows.size, scope.levels)

        X, names, categories = self.linear._matrix(values, rows.size)
        if smooths:
            for name, column in zip(names, X.T, strict=True):
                require_finite(column, f"The term {name!r}")
        curves: list[Any] = []
        for kind, arguments, _ in self.smooths_by_kind(smooths):
            learned = kind.learn(arguments, X, support or Support(np.ones(rows.size)), scope.levels)
            names = _distinct(names + tuple(name for curve in learned for name in curve.columns))
            X = kind.encode(learned, arguments, X)
            curves += learned
        memory = Memory(names, state, categories, tuple(curves))
        some = np.concatenate(telling)
        probe = rows.select(self.columns).take(some), X[some]
        return X, Side(self.terms, memory, probe)

    def smooth_arguments(self, rows: Rows, scope: Scope) -> dict[str, Any]:
        """What each smooth is given in these rows, by its text."""
        state = deepcopy(self.memory.transforms)
        return {f.text: _arguments(Evaluation(f, rows, scope, state)) for f in self.smooths}

    def smooths_by_kind(self, arguments: Mapping[str, Any]) -> Iterator[SmoothsOfKind]:
        """The smooths' `arguments` and curves, divided among their kinds."""
        kinds = {factor.text: factor.smooth_kind for factor in self.factors if factor.smooth_kind}
        for kind in dict.fromkeys(kinds.values()):
            of_kind = {text: given for text, given in arguments.items() if kinds[text] is kind}
            curves = [curve for curve in self.memory.curves if curve.smooth in of_kind]
            yield SmoothsOfKind(kind, of_kind, curves)

    def seen(self, rows: Rows, scope: Scope) -> Array:
        """Which rows have no category but those that were fitted."""
        state, seen = deepcopy(self.memory.transforms), np.ones(rows.size, bool)
        for factor in self.linear.factors:
            if (known := self.memory.categories.get(factor.text)) is not None:
                values = _values(Evaluation(factor, rows, scope, state))
                seen &= pd.Series(as_matrix(values)[:, 0]).isin(known).to_numpy()
        for kind, arguments, curves in self.smooths_by_kind(self.smooth_arguments(rows, scope)):
            seen &= kind.seen(curves, arguments)
        return seen

    def encode(self, rows: Rows, scope: Scope) -> Array:
        """The matrix for new rows. Fitted ones ride along, and must come out as they did."""
        known, expected = self.probe or (rows.take(np.empty(0, int)), None)
        rows = rows.select(self.columns)
        if self.probe is None or all(factor.is_plain for factor in self.factors):
            expected = None
        else:
            rows = stacked_rows([known, rows])
        state, linear = deepcopy(self.memory.transforms), self.linear
        evaluations = (Evaluation(factor, rows, scope, state) for factor in linear.factors)
        values = {each.expression.text: self._new_values(each) for each in evaluations}
        X = of_linear = linear._matrix(values, rows.size)[0]
        for kind, arguments, curves in self.smooths_by_kind(self.smooth_arguments(rows, scope)):
            X = kind.encode(curves, arguments, X)
        if expected is None:
            return X
        slack = np.where(np.arange(X.shape[1]) < of_linear.shape[1], 1e-12, CURVE_ROUNDING)
        same = np.isclose(X[: known.size], expected, rtol=1e-9, atol=slack).all(axis=0)
        if not same.all():
            raise _no_memory(np.array(self.memory.names)[~same])
        return X[known.size :]

    def _new_values(self, evaluation: Evaluation) -> Any:
        factor, values = evaluation.expression, _values(evaluation)

        def compute(rows: Rows) -> Any:
            return _values(replace(evaluation, rows=rows))

        inputs = evaluation.rows.select(factor.columns.values())
        if evaluation.opaque and reads_other_rows(compute, inputs, values):
            raise _no_memory([factor.text])
        if (known := self.memory.categories.get(factor.text)) is not None:
            labels, seen = pd.unique(as_matrix(values)[:, 0]).tolist(), set(known)
            if unseen := [label for label in labels if label not in seen]:
                raise ValueError(
                    f"{_subject(factor)} has categories that the fit never saw: "
                    f"{listing(unseen)}. It knows {listing(known)}. For NaN in those rows, predict "
                    'with unseen="nan".'
                )
        return values

    def _require_room(self, widths: Mapping[str, int], count: int, levels: int) -> None:
        """Count the columns before any dummy or product is built."""
        terms = [[widths[factor.text] for factor in expressions([term])] for term in self.terms]
        full = [math.prod(term) for term in terms]
        least = sum(math.prod(max(width - 1, 1) for width in term) for term in terms)
        require_room(count, max([least, *full]), levels)
        require_room(count, sum(full))

    def _matrix(
        self, values: Mapping[str, Any], count: int
    ) -> tuple[Array, tuple[str, ...], dict[str, list[Any]]]:
        """The matrix, the names of its columns, and the categories of each factor."""
        if all(_is_plain(term, values) for term in self.terms):  # Quicker without formulaic.
            factors = [term[0] if isinstance(term[0], Expression) else None for term in self.terms]
            names = tuple(f.text if f else "Intercept" for f in factors)
            columns = [np.asarray(values[f.text]) if f else None for f in factors]
            return _side_by_side(columns, count), _distinct(names), {}

        terms = [[f if isinstance(f, str) else _key(f.text) for f in term] for term in self.terms]
        by_key = {_key(text): of_factor for text, of_factor in values.items()}
        known = {_key(text): labels for text, labels in self.memory.categories.items()}
        with _explained(), nullcontext() if self.memory.names else _refusing_other_levels():
            matrix = model_matrix(terms, by_key, known, count)
        names = _distinct(tuple(name.replace(APART, "") for name in matrix.names))
        for name, dtype in zip(names, matrix.columns.dtypes, strict=True):
            if dtype.kind not in "fiub":
                raise TypeError(f"The term {name!r} must hold numbers. For categories, use C().")
        categories = {key.removeprefix(APART): labels for key, labels in matrix.categories.items()}
        columns = [column.to_numpy() for _, column in matrix.columns.items()]
        return _side_by_side(columns, count), names, categories


def _values(evaluation: Evaluation) -> Any:
    """A factor's values. Infinite and undefined ones are reported later, by term."""
    with np.errstate(all="ignore"):
        values = evaluation.result()
    text, count = evaluation.expression.text, evaluation.rows.size
    inner = unwrapped(values)
    if isinstance(inner, pd.Series | pd.DataFrame) and not isinstance(inner.index, pd.RangeIndex):
        inner = None if inner.index.inferred_type != "integer" else inner  # Not by row.
    try:
        shape = np.shape(next(iter(inner.values())) if isinstance(inner, dict) else inner)
    except (StopIteration, ValueError):
        shape = ()
    if shape[:1] != (count,) or len(shape) > 2:
        raise ValueError(f"{text!r} must give one value for each row.")
    if (
        len(shape) == 1
        and isinstance(inner, list | np.ndarray | pd.Categorical)
        and inner is values
    ):
        values = pd.Series(values)
    if type(values) is pd.Series and pd.api.types.is_string_dtype(values.dtype):
        return values.astype(object)
    return values


def _arguments(evaluation: Evaluation) -> Any:
    with np.errstate(all="ignore"):
        given = evaluation.result()
    if len(given.points) != evaluation.rows.size:
        raise ValueError(f"{evaluation.expression.text!r} must have one value for each row.")
    return given


def _is_categorical(values: Any) -> bool:
    if is_wrapped(values):
        return is_marked_categorical(values)
    return isinstance(values, pd.Series) and is_text(values)


def _width(factor: Expression, values: Any, drops: bool) -> int:
    """How many columns a factor has in full. Raises if it has too many categories, or one."""
    if not _is_categorical(values):
        return len(values) if isinstance(values, dict) else math.prod(np.shape(values)[1:])
    labels = pd.Series(unwrapped(values))
    if gaps := labels.isna().sum():
        raise ValueError(f"{factor.text!r} puts {gaps:,} rows in no category. Give each row one.")
    distinct = pd.Series(labels.unique()).astype(object)
    bare_text = factor.text in factor.columns.values() and labels.dtype == object
    if bare_text:
        _refuse_quantities(factor.text, distinct)
    number_like = distinct.astype(str).str.fullmatch(r"\W*\d[\d\W]*((e\W?|T)\d[\d\W]*Z?)?").sum()
    if len(distinct) > MAX_CATEGORIES or (bare_text and number_like > NUMBER_LIKE_LABELS):
        advice = f"The limit is {MAX_CATEGORIES:,}."
        if bare_text:
            advice = (
                "If it holds numbers or dates as text, convert it with pd.to_numeric or "
                f"pd.to_datetime. For true categories write C({factor.text}); the limit is "
                f"{MAX_CATEGORIES:,}."
            )
        raise ValueError(f"{_subject(factor)} would be {len(distinct):,} categories. {advice}")
    if len(distinct) == 1 and len(labels) > 1 and factor.columns and not drops:
        raise ValueError(
            f"{_subject(factor)} has the single category {distinct[0]!r}, so it is collinear "
            'with the intercept. Remove it from the formula, or pass collinear="drop".'
        )
    return len(distinct)


def _refuse_quantities(name: str, distinct: pd.Series) -> None:
    """Raise if a column of text holds measurements with their units, and not categories."""
    units = units_of(distinct.astype(str))
    if len(units) <= max(QUANTITY_LABELS, len(distinct) / 2) or len(set(units)) > MOST_UNITS:
        return
    raise ValueError(
        f"The column {name!r} holds numbers in {listing(dict.fromkeys(units))} as text, which "
        f"would be {len(distinct):,} categories. Write them as plain numbers, all in one unit. "
        f"For true categories write C({name})."
    )


def _subject(factor: Expression) -> str:
    name = next(iter(factor.columns.values()), None)
    simple = name is not None and re.fullmatch(
        rf"(C\(`?)?{re.escape(name)}(`?[,)].*)?", factor.text
    )
    return f"The column {name!r}" if simple else f"The factor {factor.text!r}"


def _no_memory(terms: Any) -> ValueError:
    return ValueError(
        f"The values of {listing(terms)} depend on the other rows of the data, so they would mean "
        "something else on new rows. Compute them as a column, or write the formula with "
        "center(), scale() or a statistic such as x.median(), which the fit remembers."
    )


def _is_plain(term: Term, values: Mapping[str, Any]) -> bool:
    """Whether a term is the intercept, or one column of floats."""
    first = term[0]
    if len(term) > 1 or isinstance(first, str):
        return term == ("1",)
    return type(values[first.text]) is pd.Series and values[first.text].dtype == float


def _key(text: str) -> str:
    return APART + text if re.fullmatch(r"[0-9.]+", text) else text


def _distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"Two terms would have the name {repeated[0]!r}. Rename that column.")
    return names


def _side_by_side(columns: list[Array | None], count: int) -> Array:
    """A new matrix, stored by column. None stands for ones."""
    X = np.empty((count, len(columns)), order="F")

    def fill(rows: slice) -> None:
        for k, values in enumerate(columns):
            X[rows, k] = 1 if values is None else values[rows]

    over_rows(fill, count)
    return X


@contextmanager
def _explained() -> Iterator[None]:
    """Turn what goes wrong inside formulaic, as with an odd contrast, into our own error."""
    with np.errstate(all="ignore"):
        try:
            yield
        except Exception as error:
            reason = str(error).split("\n")[0].replace(APART, "")
            raise ValueError(f"Cannot build the formula's terms. {reason}") from error


@contextmanager
def _refusing_other_levels() -> Iterator[None]:
    """formulaic only warns of a category that the levels lack, and then gives it the baseline.

    New rows need no such filter, since their categories are checked first. That matters because
    Dask encodes them on many threads, which would leave one another's warning filters in place.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataMismatchWarning)
        yield
