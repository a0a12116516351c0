"""One side of a formula, which turns the columns of a table into a numeric matrix.

A side is a list of terms, such as the response or the predictors. A term is a product of factors,
and a factor is one expression, such as `np.log(x)`. Fitting a side makes it remember its
categories, centres and knots, so that new rows are encoded as the fitted ones were.

A smooth term, such as `s(x)`, becomes one or more "curves". Each is a block of penalised columns at
the end of the matrix. All the other terms are called linear.

A `Scope` holds the settings that a formula's expressions share, and a `Support` the counts and
groups of the rows, which limit a smooth's size. "Unknown code" is anything but arithmetic and the
library's own transforms, such as a user's function.
"""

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

# A column of text with more distinct numbers or dates than this was hardly meant as categories.
MAX_NUMBER_LIKE_LABELS = 50
# Text with more distinct quantities than this, such as "2.5 kg", was hardly meant as categories.
MAX_QUANTITY_LABELS = 20
# With more distinct units than this, the letters after the numbers are parts of names or codes.
MAX_DISTINCT_UNITS = 4
# While formulaic lays out the matrix, this prefix tells a column named "1" from the intercept.
NUMERIC_NAME_PREFIX = "\0"
# A curve's columns must be reproduced to this absolute tolerance. They have no units, and a single
# outlying input costs them many digits.
CURVE_TOLERANCE = 1e-6
# This matches text that looks like a number, a date or a time, in any punctuation.
NUMBER_LIKE = r"\W*\d[\d\W]*((e\W?|T)\d[\d\W]*Z?)?"


class Memory(NamedTuple):
    """What a side learned from the fitted rows. It is plain data, so it can be saved to a file."""

    names: tuple[str, ...]  # The names of the matrix's columns.
    transforms: State  # The centres, scales, knots and statistics, by the text of each call.
    categories: dict[str, list[Any]]  # The categories of each factor, by the factor's text.
    curves: tuple[Any, ...] = ()  # A `PenalisedBlock` for each curve. Their columns come last.
    # The lower-order terms of interactions that fixed effects absorb, each as its factors' texts.
    absorbed: Sequence[Sequence[str]] = ()


class SmoothsOfKind(NamedTuple):
    """The smooth terms of one kind on a side, with their arguments in some rows."""

    kind: SmoothKind
    arguments: dict[str, Any]  # The value of each call, by its text.
    curves: Sequence[Any]  # There are none until the side is fitted.


class Side(NamedTuple):
    """A list of terms that becomes one matrix, such as the response or the predictors."""

    terms: tuple[Term, ...]
    memory: Memory = Memory((), {}, {})
    # A few of the fitted rows, and their rows of the matrix. They are encoded again with any new
    # rows, to detect a term whose values depend on the other rows.
    probe: tuple[Rows, Array] | None = None

    @property
    def factors(self) -> list[Expression]:
        return expressions(self.terms)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the side reads, with each lag as a column of its own."""
        names = (name for factor in self.factors for name in factor.columns.values())
        return tuple(dict.fromkeys(names))

    @property
    def smooths(self) -> list[Expression]:
        return [factor for factor in self.factors if factor.is_smooth]

    @property
    def linear(self) -> Side:
        """This side without its smooths."""
        terms = (term for term in self.terms if not getattr(term[0], "is_smooth", False))
        return self._replace(terms=tuple(terms))

    def fit(self, rows: Rows, scope: Scope, support: Support | None = None) -> tuple[Array, Side]:
        """Learn from some rows. Returns their matrix, and a copy of this side that remembers."""
        state = deepcopy(self.memory.transforms)
        linear_values = {}
        widths = {}
        smooth_arguments = {}
        # The probe has the first, middle and last row, and the extremes of any unknown code.
        probe_positions = [np.linspace(0, rows.size - 1, 3).astype(int)]
        for factor in self.factors:
            evaluation = Evaluation(factor, rows, scope, state, learning=True)
            if factor.is_smooth:
                smooth_arguments[factor.text] = _smooth_call_value(evaluation)
                values = smooth_arguments[factor.text].points
            else:
                values = _factor_values(evaluation)
                linear_values[factor.text] = values
                widths[factor.text] = _width(factor, values, scope.drops)
                require_room(rows.size, sum(widths.values()) - len(widths), scope.levels)
            if evaluation.opaque:
                inputs = rows.select(factor.columns.values()).columns.values()
                probe_positions.append(extreme_rows([*inputs, *as_matrix(values).T]))
        self.linear._require_room(widths, rows.size, scope.levels)

        absorbed = self.memory.absorbed
        if support and support.absorbed:
            absorbed = self.linear._absorbed_margins(linear_values, support.absorbed)
        linear = self.linear._replace(memory=self.memory._replace(absorbed=absorbed))
        X, names, categories = linear._matrix(linear_values, rows.size)
        if smooth_arguments:
            # The curves are learned beside the linear columns, so those must be finite first.
            for name, column in zip(names, X.T, strict=True):
                require_finite(column, f"The term {name!r}")
        curves: list[Any] = []
        for kind, arguments, _ in self.smooths_by_kind(smooth_arguments):
            learned = kind.learn(arguments, X, support or Support(np.ones(rows.size)), scope.levels)
            curve_names = tuple(name for curve in learned for name in curve.columns)
            names = _checked_distinct(names + curve_names)
            X = kind.encode(learned, arguments, X)
            curves += learned

        memory = Memory(names, state, categories, tuple(curves), absorbed)
        positions = np.concatenate(probe_positions)
        probe = rows.select(self.columns).take(positions), X[positions]
        return X, Side(self.terms, memory, probe)

    def smooth_arguments(self, rows: Rows, scope: Scope) -> dict[str, Any]:
        """The arguments of each smooth term, evaluated in these rows, by the term's text."""
        state = deepcopy(self.memory.transforms)
        return {
            smooth.text: _smooth_call_value(Evaluation(smooth, rows, scope, state))
            for smooth in self.smooths
        }

    def smooths_by_kind(self, arguments: Mapping[str, Any]) -> Iterator[SmoothsOfKind]:
        """Group the smooth terms' `arguments`, and their curves, by the kind of smooth."""
        kinds = {factor.text: factor.smooth_kind for factor in self.factors if factor.smooth_kind}
        for kind in dict.fromkeys(kinds.values()):
            of_kind = {text: value for text, value in arguments.items() if kinds[text] is kind}
            curves = [curve for curve in self.memory.curves if curve.smooth in of_kind]
            yield SmoothsOfKind(kind, of_kind, curves)

    def seen(self, rows: Rows, scope: Scope) -> Array:
        """A mask of the rows that have only categories that the fit saw."""
        state = deepcopy(self.memory.transforms)
        seen = np.ones(rows.size, bool)
        for factor in self.linear.factors:
            known = self.memory.categories.get(factor.text)
            if known is not None:
                values = _factor_values(Evaluation(factor, rows, scope, state))
                seen &= pd.Series(as_matrix(values)[:, 0]).isin(known).to_numpy()
        for kind, arguments, curves in self.smooths_by_kind(self.smooth_arguments(rows, scope)):
            seen &= kind.seen(curves, arguments)
        return seen

    def encode(self, rows: Rows, scope: Scope, compact: bool = False) -> Array:
        """The matrix for new rows. If `compact`, smooth terms may make it a `CompactDesign`.

        Unless every factor is a simple column, the fitted rows of the probe are encoded together
        with the new ones. If they no longer come out as they did, some term depends on the other
        rows, and an error is raised.
        """
        rows = rows.select(self.columns)
        if self.probe is None or all(factor.is_plain for factor in self.factors):
            return self._encoded(rows, scope, compact)[0]

        probe_rows, expected = self.probe
        X, linear_width = self._encoded(stacked_rows([probe_rows, rows]), scope, compact)
        tolerance = np.where(np.arange(X.shape[1]) < linear_width, 1e-12, CURVE_TOLERANCE)
        of_probe = np.asarray(X[: probe_rows.size])
        unchanged = np.isclose(of_probe, expected, rtol=1e-9, atol=tolerance).all(axis=0)
        if not unchanged.all():
            raise _row_dependence_error(np.array(self.memory.names)[~unchanged])
        return X[probe_rows.size :]

    def _encoded(self, rows: Rows, scope: Scope, compact: bool) -> tuple[Array, int]:
        """The matrix for some rows by the fitted state, and the number of its linear columns."""
        state = deepcopy(self.memory.transforms)
        linear = self.linear
        values = {
            factor.text: self._new_values(Evaluation(factor, rows, scope, state))
            for factor in linear.factors
        }
        X = linear._matrix(values, rows.size)[0]
        linear_width = X.shape[1]
        for kind, arguments, curves in self.smooths_by_kind(self.smooth_arguments(rows, scope)):
            encode = kind.encode_compactly if compact else kind.encode
            X = encode(curves, arguments, X)
        return X, linear_width

    def _new_values(self, evaluation: Evaluation) -> Any:
        """A factor's values in new rows.

        Raises if they depend on the other rows, or if they include a category that the fit never
        saw.
        """
        factor = evaluation.expression
        values = _factor_values(evaluation)

        def compute(rows: Rows) -> Any:
            return _factor_values(replace(evaluation, rows=rows))

        inputs = evaluation.rows.select(factor.columns.values())
        if evaluation.opaque and reads_other_rows(compute, inputs, values):
            raise _row_dependence_error([factor.text])

        known = self.memory.categories.get(factor.text)
        if known is None:
            return values
        known_set = set(known)
        labels = pd.unique(as_matrix(values)[:, 0]).tolist()
        unseen = [label for label in labels if label not in known_set]
        if unseen:
            raise ValueError(
                f"{_subject(factor)} has categories that the fit never saw: "
                f"{listing(unseen)}. It knows {listing(known)}. For NaN in those rows, predict "
                'with unseen="nan".'
            )
        return values

    def _absorbed_margins(
        self, values: Mapping[str, Any], groupings: Sequence[Array]
    ) -> list[list[str]]:
        """The terms that fixed effects absorb, and that an interaction would otherwise include.

        Without `treated`, the term `treated:C(year)` has a column for every year, and those add up
        to `treated`. But the effects of units hold that already, so the years need a baseline.
        `groupings` has each row's group (n,), for each factor with fixed effects.
        """
        written = {frozenset(factor.text for factor in expressions([term])) for term in self.terms}
        margins = {}
        for term in self.terms:
            texts = [factor.text for factor in expressions([term])]
            for category in (text for text in texts if _is_categorical(values[text])):
                margin = [text for text in texts if text != category]
                if margin and frozenset(margin) not in written:
                    margins[frozenset(margin)] = margin

        def is_absorbed(margin: list[str], codes: Array) -> bool:
            return all(_is_constant_in(values[text], codes) for text in margin)

        return [
            margin
            for margin in margins.values()
            if any(is_absorbed(margin, codes) for codes in groupings)
        ]

    def _require_room(self, widths: Mapping[str, int], count: int, levels: int) -> None:
        """Raise if the matrix would be too large, before any dummy or product is built.

        `widths` has the number of columns of each factor, `count` is the number of rows, and
        `levels` is the number of quantile levels.
        """
        terms = [[widths[factor.text] for factor in expressions([term])] for term in self.terms]
        full_widths = [math.prod(term) for term in terms]
        # At its narrowest, the matrix leaves out a reference category of every factor.
        narrowest = sum(math.prod(max(width - 1, 1) for width in term) for term in terms)
        require_room(count, max([narrowest, *full_widths]), levels)
        require_room(count, sum(full_widths))

    def _matrix(
        self, values: Mapping[str, Any], count: int
    ) -> tuple[Array, tuple[str, ...], dict[str, list[Any]]]:
        """Lay out the linear terms in `count` rows, given the `values` of each factor.

        Returns the matrix, the names of its columns, and the categories of each factor.
        """
        # With no dummies or interactions to build, it is quicker to do without formulaic.
        if all(_is_intercept_or_floats(term, values) for term in self.terms):
            factors = [term[0] if isinstance(term[0], Expression) else None for term in self.terms]
            names = tuple(factor.text if factor else "Intercept" for factor in factors)
            columns = [np.asarray(values[factor.text]) if factor else None for factor in factors]
            return _side_by_side(columns, count), _checked_distinct(names), {}

        terms = [
            [factor if isinstance(factor, str) else _lookup_key(factor.text) for factor in term]
            for term in self.terms
        ]
        values_by_key = {_lookup_key(text): value for text, value in values.items()}
        known = {_lookup_key(text): labels for text, labels in self.memory.categories.items()}
        margins = (margin for margin in self.memory.absorbed if set(margin) <= set(values))
        spanned = [list(map(_lookup_key, margin)) for margin in margins]
        is_fitted = bool(self.memory.names)
        category_check = nullcontext() if is_fitted else _refusing_unlisted_categories()
        with _rewording_errors(), category_check:
            matrix = model_matrix(terms, values_by_key, known, count, spanned)

        names = tuple(name.replace(NUMERIC_NAME_PREFIX, "") for name in matrix.names)
        names = _checked_distinct(names)
        for name, dtype in zip(names, matrix.columns.dtypes, strict=True):
            if dtype.kind not in "fiub":
                raise TypeError(f"The term {name!r} must hold numbers. For categories, use C().")
        categories = {
            key.removeprefix(NUMERIC_NAME_PREFIX): labels
            for key, labels in matrix.categories.items()
        }
        columns = [column.to_numpy() for _, column in matrix.columns.items()]
        return _side_by_side(columns, count), names, categories


def _factor_values(evaluation: Evaluation) -> Any:
    """Evaluate a factor, and check that it gives one value, or one row of values, for each row.

    Infinite and undefined values pass here, and are reported later with the name of their term.
    """
    with np.errstate(all="ignore"):
        values = evaluation.result()
    inner = unwrapped(values)
    shape = _shape_by_row(inner)
    if shape[:1] != (evaluation.rows.size,) or len(shape) > 2:
        raise ValueError(f"{evaluation.expression.text!r} must give one value for each row.")

    is_bare_sequence = inner is values and isinstance(values, list | np.ndarray | pd.Categorical)
    if is_bare_sequence and len(shape) == 1:
        values = pd.Series(values)
    if type(values) is pd.Series and pd.api.types.is_string_dtype(values.dtype):
        return values.astype(object)
    return values


def _shape_by_row(values: Any) -> tuple[int, ...]:
    """The shape of a factor's values, or () if they are not laid out by row.

    A series that is indexed by labels, such as a mean for each group, is not laid out by row. For a
    dict of columns, this is the shape of the first.
    """
    if isinstance(values, pd.Series | pd.DataFrame):
        index = values.index
        if not isinstance(index, pd.RangeIndex) and index.inferred_type != "integer":
            return ()
    try:
        return np.shape(next(iter(values.values())) if isinstance(values, dict) else values)
    except (StopIteration, ValueError):
        return ()


def _smooth_call_value(evaluation: Evaluation) -> Any:
    """Evaluate the call of a smooth term, and check that it has an input point for each row."""
    with np.errstate(all="ignore"):
        arguments = evaluation.result()
    if len(arguments.points) != evaluation.rows.size:
        raise ValueError(f"{evaluation.expression.text!r} must have one value for each row.")
    return arguments


def _is_categorical(values: Any) -> bool:
    """Whether a factor's values are categories: text, a categorical, or the result of `C()`."""
    if is_wrapped(values):
        return is_marked_categorical(values)
    return isinstance(values, pd.Series) and is_text(values)


def _is_constant_in(values: Any, codes: Array) -> bool:
    """Whether a factor's values are the same in all the rows of each group."""
    matrix = as_matrix(values)
    first_rows = np.unique(codes, return_index=True)[1]
    return bool((matrix == matrix[first_rows[codes]]).all())


def _width(factor: Expression, values: Any, drops: bool) -> int:
    """The number of columns of a factor, before any reference category is left out.

    Raises if a categorical factor has missing values or too many categories. A single category is
    an error too, unless the fit `drops` collinear terms.
    """
    if not _is_categorical(values):
        return len(values) if isinstance(values, dict) else math.prod(np.shape(values)[1:])
    labels = pd.Series(unwrapped(values))
    missing = labels.isna().sum()
    if missing:
        raise ValueError(
            f"{factor.text!r} puts {missing:,} rows in no category. Give each row one."
        )

    distinct = pd.Series(labels.unique()).astype(object)
    is_text_column = factor.text in factor.columns.values() and labels.dtype == object
    if is_text_column:
        _refuse_quantities(factor.text, distinct)
    _require_few_categories(factor, distinct, is_text_column)
    if len(distinct) == 1 and len(labels) > 1 and factor.columns and not drops:
        raise ValueError(
            f"{_subject(factor)} has the single category {distinct[0]!r}, so it is collinear "
            'with the intercept. Remove it from the formula, or pass collinear="drop".'
        )
    return len(distinct)


def _require_few_categories(factor: Expression, distinct: pd.Series, is_text_column: bool) -> None:
    """Raise if a factor has too many categories, or is a column of numbers or dates as text."""
    number_like = distinct.astype(str).str.fullmatch(NUMBER_LIKE).sum()
    holds_numbers = is_text_column and number_like > MAX_NUMBER_LIKE_LABELS
    if len(distinct) <= MAX_CATEGORIES and not holds_numbers:
        return
    advice = f"The limit is {MAX_CATEGORIES:,}."
    if is_text_column:
        advice = (
            "If it holds numbers or dates as text, convert it with pd.to_numeric or "
            f"pd.to_datetime. For true categories write C({factor.text}); the limit is "
            f"{MAX_CATEGORIES:,}."
        )
    raise ValueError(f"{_subject(factor)} would be {len(distinct):,} categories. {advice}")


def _refuse_quantities(name: str, distinct: pd.Series) -> None:
    """Raise if a column of text holds measurements with their units, and not categories."""
    units = units_of(distinct.astype(str))
    has_many_quantities = len(units) > max(MAX_QUANTITY_LABELS, len(distinct) / 2)
    if not has_many_quantities or len(set(units)) > MAX_DISTINCT_UNITS:
        return
    raise ValueError(
        f"The column {name!r} holds numbers in {listing(dict.fromkeys(units))} as text, which "
        f"would be {len(distinct):,} categories. Write them as plain numbers, all in one unit. "
        f"For true categories write C({name})."
    )


def _subject(factor: Expression) -> str:
    """How a message names a factor: as a column if it is `g` or `C(g)`, or else by its text."""
    name = next(iter(factor.columns.values()), None)
    if name is not None and re.fullmatch(rf"(C\(`?)?{re.escape(name)}(`?[,)].*)?", factor.text):
        return f"The column {name!r}"
    return f"The factor {factor.text!r}"


def _row_dependence_error(terms: Any) -> ValueError:
    """The error for terms whose value in one row depends on the other rows."""
    return ValueError(
        f"The values of {listing(terms)} depend on the other rows of the data, so they would mean "
        "something else on new rows. Compute them as a column, or write the formula with "
        "center(), scale() or a statistic such as x.median(), which the fit remembers."
    )


def _is_intercept_or_floats(term: Term, values: Mapping[str, Any]) -> bool:
    """Whether a term is the intercept, or one column of floats."""
    first = term[0]
    if len(term) > 1 or isinstance(first, str):
        return term == ("1",)
    return type(values[first.text]) is pd.Series and values[first.text].dtype == float


def _lookup_key(text: str) -> str:
    """The name by which formulaic looks up a factor. A name that reads as a number is prefixed."""
    return NUMERIC_NAME_PREFIX + text if re.fullmatch(r"[0-9.]+", text) else text


def _checked_distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    """Return the names of a matrix's columns, or raise if two of them are equal."""
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise ValueError(f"Two terms would have the name {repeated[0]!r}. Rename that column.")
    return names


def _side_by_side(columns: list[Array | None], count: int) -> Array:
    """Copy columns of `count` rows into a new column-major matrix. None gives a column of ones."""
    X = np.empty((count, len(columns)), order="F")

    def fill(rows: slice) -> None:
        for k, values in enumerate(columns):
            X[rows, k] = 1 if values is None else values[rows]

    over_rows(fill, count)
    return X


@contextmanager
def _rewording_errors() -> Iterator[None]:
    """Turn any error inside formulaic, as from an invalid contrast, into a short `ValueError`."""
    with np.errstate(all="ignore"):
        try:
            yield
        except Exception as error:
            reason = str(error).split("\n")[0].replace(NUMERIC_NAME_PREFIX, "")
            raise ValueError(f"Cannot build the formula's terms. {reason}") from error


@contextmanager
def _refusing_unlisted_categories() -> Iterator[None]:
    """Make it an error if the rows have a category that a factor's levels do not list.

    formulaic only warns of such a category, and then encodes it as the reference category.

    New rows need no such filter, since their categories are checked first. That matters because
    Dask encodes them on many threads, which would leave one another's warning filters in place.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataMismatchWarning)
        yield
