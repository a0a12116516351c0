"""A formula that encodes new rows as it did the fitted ones, and refuses those it cannot."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from pymc_quantile.models.alerts import listing
from pymc_quantile.models.arrays import Array, require_finite
from pymc_quantile.models.encoding import Side, explained
from pymc_quantile.models.expressions import factors, is_harmless, names_in
from pymc_quantile.models.limits import MAX_CATEGORIES, require_room
from pymc_quantile.models.table import Rows, is_text, stacked_rows

NUMBER_LIKE_LABELS = 50  # Text with more distinct numbers than this was hardly meant as categories.
PROBE_ROWS = 3


@dataclass(frozen=True, eq=False)
class Formula:
    """A parsed `response ~ terms`. `fit` returns a copy that knows its categories and knots."""

    text: str
    response: Side
    predictors: Side
    columns: tuple[str, ...]  # Of both sides, in the order of the data.
    context: Mapping[str, Any]  # The caller's functions and constants that the formula names.
    trusted: bool = True  # Whether it may evaluate more than known transforms.
    probe: tuple[Rows, Array] | None = None  # A few fitted rows, and their encoding.

    @classmethod
    def parse(
        cls, text: str, header: Iterable[Any], count: int | None, namespace: Mapping[str, Any]
    ) -> Formula:
        """For a table with this header and `count` rows. Nothing is evaluated yet."""
        if not isinstance(text, str):
            raise TypeError(f'formula must be text such as "y ~ x", not {type(text).__name__}.')
        available = [name for name in header if isinstance(name, str)]
        with explained(text):
            parsed = formulaic.Formula(
                text, _context={"__formulaic_variables_available__": available}
            )
        sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
        simple = all(isinstance(side, formulaic.SimpleFormula) for side in sides)
        if not simple or len(parsed.lhs) != 1:
            raise ValueError(
                f'The formula {text!r} must have one response, "~" and then terms, as in "y ~ x". '
                'For group effects such as "(1 | g)", use cluster= or ald_potential.'
            )
        if not len(parsed.rhs):
            raise ValueError(f"The formula {text!r} has no terms.")

        context: dict[str, Any] = {}
        response, predictors = (Side(s, _columns(s, available, namespace, context)) for s in sides)
        for name, value in context.items():
            if np.shape(value)[:1] == (count,):
                raise ValueError(f"{name!r} is not a column of the data. Add it as one.")
        read = dict.fromkeys(response.columns + predictors.columns)
        columns = dict.fromkeys([name for name in available if name in read]) | read
        return cls(text, response, predictors, tuple(columns), context)

    @property
    def terms(self) -> tuple[str, ...]:
        return self.predictors.memory.names

    @property
    def all_terms(self) -> list[Any]:
        """Those of both sides, as formulaic parsed them."""
        return [*self.response.terms, *self.predictors.terms]

    @property
    def labels(self) -> set[str]:
        """The names inside `C()`."""
        inside_c = (f for f in factors(self.predictors.terms) if f.expr.startswith("C("))
        return {name for factor in inside_c for name in names_in(factor)[0]}

    def plain(self, rows: Rows) -> Rows:
        """Complete rows in the types that the formula encodes."""
        return rows.plain(self.labels)

    def fit(self, rows: Rows) -> tuple[Formula, Array, Array]:
        """Learn the state from plain rows. Returns the fitted formula, X and y."""
        self._require_few_dummies(rows)
        y, response = self._encode_response(rows)
        X, predictors = self._encode(self.predictors, rows)
        some = np.linspace(0, rows.size - 1, PROBE_ROWS).astype(int)
        probe = rows.select(predictors.columns).take(some), X[some]
        return replace(self, response=response, predictors=predictors, probe=probe), X, y

    def design(self, rows: Rows) -> Array:
        """X for new, complete rows."""
        assert self.probe is not None
        known, expected = self.probe
        rows = self.plain(rows)
        self._require_known(rows, known)
        if all(factor.eval_method.value == "lookup" for factor in factors(self.predictors.terms)):
            return self._finite(self._encode(self.predictors, rows)[0])
        # Fitted rows ride along. If their encoding changes, the formula has no memory of the fit.
        X, _ = self._encode(self.predictors, stacked_rows([known, rows]))
        drifted = ~np.isclose(X[:PROBE_ROWS], expected, rtol=1e-9, atol=1e-12).all(axis=0)
        if drifted.any():
            raise ValueError(
                f"The terms {listing(np.array(self.terms)[drifted])} depend on the other rows of "
                "the data, so they mean something else on new rows. Refit with center() or "
                "scale(), which remember, or compute the column beforehand."
            )
        return self._finite(X[PROBE_ROWS:])

    def outcome(self, rows: Rows) -> Array:
        """y for new, complete rows."""
        return self._encode_response(self.plain(rows))[0]

    def is_categorical(self, name: str, rows: Rows) -> bool:
        """Whether the column's values are the categories of some factor."""
        return any(_category_column(f, rows) == name for f in factors(self.predictors.terms))

    def _finite(self, X: Array) -> Array:
        for term, values in zip(self.terms, X.T, strict=True):
            require_finite(values, f"The term {term!r}")
        return X

    def _encode(self, side: Side, rows: Rows) -> tuple[Array, Side]:
        values = {*self.columns, *self.context}
        unknown = [
            f.expr for f in factors(side.terms) if not (self.trusted or is_harmless(f, values))
        ]
        if unknown:
            raise ValueError(
                f"The saved formula has code that is not a known transform: {listing(unknown)}. "
                "If you trust the file, define what it names and open it with trust=True."
            )
        with explained(self.text):
            return side.encode(rows, self.context)

    def _encode_response(self, rows: Rows) -> tuple[Array, Side]:
        name = str(self.response.terms)
        not_numeric = TypeError(f"The response {name!r} must be one column of numbers, not text.")
        if any(
            is_text(rows.columns.get(f.expr, np.empty(0))) for f in factors(self.response.terms)
        ):
            raise not_numeric
        y, response = self._encode(self.response, rows)
        if y.shape[1] != 1 or response.memory.categories:
            raise not_numeric
        require_finite(y, f"The response {name!r}")
        return y[:, 0], response

    def _require_few_dummies(self, rows: Rows) -> None:
        """Count categories from the columns, before any dummy is built."""
        counts = {}
        for factor in factors(self.predictors.terms):
            name = _category_column(factor, rows)
            if name is None:
                continue
            distinct = pd.Series(pd.unique(rows.columns[name])).astype(object)
            counts[factor.expr] = len(distinct)
            misread = factor.expr == name and rows.columns[name].dtype == object
            number_like = distinct.astype(str).str.fullmatch(r"\W*\d[\d\W]*(e\W?\d+)?")
            misread &= number_like.sum() > NUMBER_LIKE_LABELS
            if misread or len(distinct) > MAX_CATEGORIES:
                raise ValueError(
                    f"The column {name!r} would be {len(distinct):,} categories. If it holds "
                    f"numbers read as text, convert it with pd.to_numeric. For true categories "
                    f"write C({name}); the limit is {MAX_CATEGORIES:,}."
                )
            if len(distinct) == 1 and rows.size > 1:
                raise ValueError(
                    f"The column {name!r} has the single category {distinct[0]!r}, so it is "
                    "collinear with the intercept. Remove it from the formula."
                )
        terms = self.predictors.terms
        widths = (math.prod(counts.get(f.expr, 1) for f in term.factors) for term in terms)
        require_room(rows.size, sum(widths))

    def _require_known(self, new: Rows, fitted: Rows) -> None:
        """Raise on a change of type or an unseen category, which formulaic lets pass."""
        for name, values in new.columns.items():
            numeric = not (is_text(fitted.columns[name]) or self.is_categorical(name, fitted))
            if numeric and is_text(values):
                raise TypeError(f"The column {name!r} held numbers in the fit, and now holds text.")
        for factor in factors(self.predictors.terms):
            if (column := _category_column(factor, fitted)) is None:
                continue
            known = self.predictors.memory.categories[factor.expr]
            found = pd.Series(new.columns[column]).unique().tolist()
            if unseen := [value for value in found if value not in known]:
                raise ValueError(
                    f"The column {column!r} has categories that the fit never saw: "
                    f"{listing(unseen)}. It knows {listing(known)}."
                )


def _category_column(factor: Any, rows: Rows) -> str | None:
    """The column whose values are this factor's categories, if it is that simple."""
    if factor.expr in rows.columns:
        return factor.expr if is_text(rows.columns[factor.expr]) else None
    match = re.match(r"C\((?:`([^`]+)`|(\w+))[,)]", factor.expr)
    name = match and (match[1] or match[2])
    return name if name in rows.columns else None


def _columns(
    terms: Any, available: list[str], namespace: Mapping[str, Any], context: dict[str, Any]
) -> tuple[str, ...]:
    """The columns that some terms read. What they take from `namespace` is added to `context`."""
    columns = []
    for factor in factors(terms):
        values, functions = names_in(factor)
        for name in values + functions:
            if factor.eval_method.value == "lookup" or (name in values and name in available):
                columns.append(name)
            elif name in namespace and name not in TRANSFORMS:
                context[name] = namespace[name]
    return tuple(dict.fromkeys(columns))
