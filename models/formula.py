"""A formula, and the state that lets it encode new rows as it did the fitted ones."""

from __future__ import annotations

import ast
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import TRANSFORMS

from pymc_quantile.models import table
from pymc_quantile.models.alerts import listing
from pymc_quantile.models.arrays import Array, require_finite
from pymc_quantile.models.limits import MAX_CATEGORIES, require_room

NUMBER_LIKE_LABELS = 50  # Text with more distinct numbers than this was hardly meant as categories.
PROBE_ROWS = 3


@dataclass(frozen=True, eq=False)
class Formula:
    """A parsed `response ~ terms`. `fit` returns a copy that knows its categories and knots."""

    text: str
    response: Any  # formulaic's formula or, once fitted, its ModelSpec
    predictors: Any
    response_columns: tuple[str, ...]
    predictor_columns: tuple[str, ...]
    labels: frozenset[str]  # The columns that appear inside C(...).
    context: Mapping[str, Any]  # The caller's functions and constants that the formula names.
    probe: tuple[pd.DataFrame, Array] | None = None  # A few fitted rows, and their encoding.

    @classmethod
    def parse(cls, text: str, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> Formula:
        if not isinstance(text, str):
            raise TypeError(f'formula must be text such as "y ~ x", not {type(text).__name__}.')
        available = [name for name in frame.columns if isinstance(name, str)]
        with _explained(text):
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
        response, predictors = (_columns(side, frame, namespace, context) for side in sides)
        inside_c = (_names(f)[0] for f in _factors(parsed.rhs) if f.expr.startswith("C("))
        labels = frozenset(name for names in inside_c for name in names)
        return cls(text, parsed.lhs, parsed.rhs, response, predictors, labels, context)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(self.response_columns + self.predictor_columns))

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(self.predictors.column_names)

    def fit(self, frame: pd.DataFrame) -> tuple[Formula, Array, Array]:
        """Learn the state from complete rows. Returns the fitted formula, X and y."""
        frame = self._plain(frame)
        self._require_few_dummies(frame)
        y, response = self._encode_response(frame)
        X, predictors = self._encode(self.predictors, frame)
        rows = np.linspace(0, len(frame) - 1, PROBE_ROWS).astype(int)
        probe = frame.iloc[rows][list(self.predictor_columns)], X[rows]
        return replace(self, response=response, predictors=predictors, probe=probe), X, y

    def design(self, frame: pd.DataFrame) -> Array:
        """X for new, complete rows."""
        assert self.probe is not None
        known, expected = self.probe
        frame = self._plain(frame[list(self.predictor_columns)])
        for name in frame:
            self._require_known(name, frame[name], known[name])
        # Fitted rows ride along. If their encoding changes, the formula has no memory of the fit.
        X, _ = self._encode(self.predictors, pd.concat([known, frame], ignore_index=True))
        drifted = ~np.isclose(X[:PROBE_ROWS], expected, rtol=1e-9, atol=1e-12).all(axis=0)
        if drifted.any():
            raise ValueError(
                f"The terms {listing(np.array(self.terms)[drifted])} depend on the other rows of "
                "the data, so they mean something else on new rows. Refit with center() or "
                "scale(), which remember, or compute the column beforehand."
            )
        for term, values in zip(self.terms, X[PROBE_ROWS:].T, strict=True):
            require_finite(values, f"The term {term!r}")
        return X[PROBE_ROWS:]

    def outcome(self, frame: pd.DataFrame) -> Array:
        """y for new, complete rows."""
        return self._encode_response(self._plain(frame[list(self.response_columns)]))[0]

    def _plain(self, frame: pd.DataFrame) -> pd.DataFrame:
        columns = {name: table.plain(frame[name], name in self.labels) for name in frame}
        return pd.DataFrame(columns, index=frame.index, copy=False).reset_index(drop=True)

    def _encode(self, side: Any, frame: pd.DataFrame) -> tuple[Array, Any]:
        with _explained(self.text):
            matrix = side.get_model_matrix(frame, context=self.context, na_action="ignore")
        for name, dtype in matrix.dtypes.items():
            if dtype.kind not in "fiub":
                raise TypeError(
                    f"The term {name!r} has the type {dtype}. Make it a number, such as days "
                    "since a start, or wrap it in C() for categories."
                )
        return matrix.to_numpy(dtype=float), matrix.model_spec

    def _encode_response(self, frame: pd.DataFrame) -> tuple[Array, Any]:
        name = str(getattr(self.response, "formula", self.response))
        not_numeric = TypeError(f"The response {name!r} must be one column of numbers, not text.")
        if name in frame and _is_text(frame[name]):
            raise not_numeric
        y, spec = self._encode(self.response, frame)
        kinds = {kind.value for kind, _ in spec.encoder_state.values()}
        if y.shape[1] != 1 or kinds - {"numerical"}:
            raise not_numeric
        require_finite(y, f"The response {name!r}")
        return y[:, 0], spec

    def _require_few_dummies(self, frame: pd.DataFrame) -> None:
        """Count categories from the columns, before any dummy is built."""
        counts = {}
        for factor in _factors(self.predictors):
            name = _category_column(factor, frame)
            if name is None:
                continue
            distinct = pd.Series(frame[name].unique()).astype(object)
            counts[factor.expr] = len(distinct)
            misread = factor.expr == name and frame[name].dtype == object
            number_like = distinct.astype(str).str.fullmatch(r"\W*\d[\d\W]*(e\W?\d+)?")
            misread &= number_like.sum() > NUMBER_LIKE_LABELS
            if misread or len(distinct) > MAX_CATEGORIES:
                raise ValueError(
                    f"The column {name!r} would be {len(distinct):,} categories. If it holds "
                    f"numbers read as text, convert it with pd.to_numeric. For true categories "
                    f"write C({name}); the limit is {MAX_CATEGORIES:,}."
                )
            if len(distinct) == 1 and len(frame) > 1:
                raise ValueError(
                    f"The column {name!r} has the single category {distinct[0]!r}, so it is "
                    "collinear with the intercept. Remove it from the formula."
                )
        widths = (math.prod(counts.get(f.expr, 1) for f in t.factors) for t in self.predictors)
        require_room(len(frame), sum(widths))

    def _require_known(self, name: str, new: pd.Series, fitted: pd.Series) -> None:
        """Raise on a change of type or an unseen category, which formulaic lets pass."""
        if _is_text(new) and not _is_text(fitted) and name not in self.labels:
            raise TypeError(f"The column {name!r} held numbers in the fit, and now holds text.")
        for factor in _factors(self.predictors.formula):
            state = self.predictors.encoder_state.get(factor.expr, (None, {}))[1]
            if "categories" in state and _category_column(factor, fitted.to_frame()) == name:
                unseen = [
                    value for value in new.unique().tolist() if value not in state["categories"]
                ]
                if unseen:
                    raise ValueError(
                        f"The column {name!r} has categories that the fit never saw: "
                        f"{listing(unseen)}. It knows {listing(state['categories'])}."
                    )


@contextmanager
def _explained(text: str) -> Iterator[None]:
    """Turn formulaic's errors into ours. Infinite and undefined values are reported later."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            yield
        except DataMismatchWarning as error:
            unseen = re.search(r"\{.*\}", str(error))
            found = unseen.group() if unseen else error
            raise ValueError(
                f"The data has categories that {text!r} does not know: {found}."
            ) from None
        except (FormulaicError, SyntaxError) as error:
            reason = str(error).split("\n")[0]
            raise ValueError(f"Cannot use the formula {text!r}. {reason}") from error


def _factors(side: Any) -> list[Any]:
    return [f for term in side for f in term.factors if f.eval_method.value != "literal"]


def _is_text(values: pd.Series) -> bool:
    return values.dtype == object or isinstance(values.dtype, pd.CategoricalDtype)


def _category_column(factor: Any, frame: pd.DataFrame) -> str | None:
    """The column whose values are this factor's categories, if it is that simple."""
    if factor.expr in frame:
        return factor.expr if _is_text(frame[factor.expr]) else None
    match = re.match(r"C\((?:`([^`]+)`|(\w+))[,)]", factor.expr)
    name = match and (match[1] or match[2])
    return name if name in frame else None


def _names(factor: Any) -> tuple[list[str], list[str]]:
    """The values that a factor reads, and the functions that it calls."""
    if factor.eval_method.value == "lookup":
        return [factor.expr], []
    quoted = r"`([^`]+)`|\bQ\(['\"](.+?)['\"]\)"
    values = [ticked or string for ticked, string in re.findall(quoted, factor.expr)]
    nodes = list(ast.walk(ast.parse(re.sub(quoted, "(0)", factor.expr).strip(), mode="eval")))
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    names = [node for node in nodes if isinstance(node, ast.Name)]
    return values + [n.id for n in names if n not in called], [n.id for n in names if n in called]


def _columns(
    side: Any, frame: pd.DataFrame, namespace: Mapping[str, Any], context: dict[str, Any]
) -> tuple[str, ...]:
    """The columns that one side reads. What it takes from `namespace` is added to `context`."""
    columns = []
    for factor in _factors(side):
        values, functions = _names(factor)
        for name in values + functions:
            if factor.eval_method.value == "lookup" or (name in values and name in frame.columns):
                columns.append(name)
            elif name in namespace and name not in TRANSFORMS:
                if np.shape(namespace[name])[:1] == (len(frame),):
                    raise ValueError(f"{name!r} is not a column of the data. Add it as one.")
                context[name] = namespace[name]
    return tuple(dict.fromkeys(columns))
