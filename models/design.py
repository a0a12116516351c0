"""From a formula and a table to validated rows, and from new rows to their design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.models import table
from pymc_quantile.models.alerts import listing
from pymc_quantile.models.arrays import Array, as_floats
from pymc_quantile.models.basis import Basis
from pymc_quantile.models.formula import Formula
from pymc_quantile.models.levels import as_levels
from pymc_quantile.models.problem import Problem, as_weights, validate
from pymc_quantile.models.table import Rows

LIMITS = {"lower": -np.inf, "upper": np.inf}
WEIGHTS = ("weights", "frequency")


class NewRows(NamedTuple):
    """Rows to predict. Where a value is missing, X holds NaN."""

    index: pd.Index
    X: Array
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class Design:
    """The rows that a template fits, and how they came from the user's table."""

    formula: Formula
    problem: Problem
    index: pd.Index  # The labels of the rows used.
    missing_rows: int
    weightless_rows: int
    arguments: Mapping[str, Any]  # The per-row arguments that were given: lower, weights and so on.

    @classmethod
    def build(
        cls,
        text: str,
        data: Any,
        quantiles: Any,
        missing: str,
        arguments: Mapping[str, Any],
        namespace: Mapping[str, Any],
    ) -> Design:
        """The one validation step for templates."""
        if missing not in ("drop", "raise"):
            raise ValueError(f'missing must be "drop" or "raise", not {missing!r}.')
        tau, frame = np.sort(as_levels(quantiles)), table.as_frame(data)
        if not len(frame):
            raise ValueError("The data has no rows.")
        formula = Formula.parse(text, frame.columns, len(frame), namespace)
        arguments = {key: value for key, value in arguments.items() if value is not None}
        variables, extras = Rows.of(frame, formula.columns), _per_row(frame, arguments)
        complete = _complete_rows(variables, extras, missing)

        used, count = complete.copy(), int(np.count_nonzero(complete))
        for key in set(WEIGHTS) & set(extras.columns):
            used[complete] &= as_weights(extras.columns[key][complete], key, count) > 0
        variables, extras = formula.plain(variables.where(used)), extras.where(used)
        formula, X, y = formula.fit(variables)
        problem = validate(X, y, tau, terms=formula.terms, **(arguments | extras.columns))
        if len(y) > 1 and y.min() == y.max():
            raise ValueError(f"The response is constant: every row has {y[0]:g}.")

        if "weights" in arguments:
            weights = problem.weights * (problem.frequency.sum() / problem.weights.sum())
            problem = replace(problem, weights=weights)
        index = frame.index if len(y) == len(frame) else frame.index[used]
        dropped = len(frame) - count, count - len(y)
        return cls(formula, problem, index, *dropped, arguments)

    def keep_terms(self, positions: Array) -> Design:
        """The same rows with only some of the terms."""
        whole = self.problem.basis
        terms = tuple(whole.terms[k] for k in positions)
        basis = Basis(whole.X[:, positions], terms, whole.frequency)
        return replace(self, problem=replace(self.problem, basis=basis))

    def fitted_rows(self, censored: bool) -> NewRows:
        """The rows used in the fit. Unless `censored`, the limits are infinite."""
        problem = self.problem if censored else replace(self.problem, lower=None, upper=None)
        return NewRows(self.index, problem.basis.X, *problem.limits)

    def new_rows(self, data: Any, censored: bool) -> NewRows:
        """Encode new data. Unless `censored`, the limits are infinite and need no column."""
        frame = table.as_frame(data)
        variables = Rows.of(frame, self.formula.predictors.columns)
        complete = variables.complete()
        X = np.full((len(frame), self.problem.shape[1]), np.nan)
        if complete.any():
            position = {term: k for k, term in enumerate(self.formula.terms)}
            kept = [position[term] for term in self.problem.basis.terms]
            X[complete] = self.formula.design(variables.where(complete))[:, kept]
        lower, upper = (self._limit(frame, key, censored) for key in LIMITS)
        return NewRows(frame.index, X, lower, upper)

    def outcomes(self, data: Any) -> tuple[Array, Array]:
        """The response in new data, NaN where missing, and the weights in its named columns."""
        frame = table.as_frame(data)
        variables = Rows.of(frame, self.formula.response.columns)
        complete = variables.complete()
        y, weights = np.full(len(frame), np.nan), np.ones(len(frame))
        if complete.any():
            y[complete] = self.formula.outcome(variables.where(complete))
        for key in WEIGHTS:
            name = self.arguments.get(key)
            if isinstance(name, str) and name in frame.columns:
                weights *= as_weights(pd.Series(table.column(frame, name)).fillna(0), key, len(frame))
        return y, weights

    def _limit(self, frame: pd.DataFrame, key: str, censored: bool) -> Array:
        given = self.arguments.get(key, LIMITS[key]) if censored else LIMITS[key]
        if isinstance(given, str):
            return pd.Series(table.column(frame, given)).to_numpy(dtype=float, na_value=np.nan)
        if np.ndim(given):
            raise ValueError(
                f"{key} was given as an array, so the limits of new rows are unknown. Refit with "
                "a column's name, or predict with latent=True."
            )
        return np.full(len(frame), as_floats(given, key))


def _per_row(frame: pd.DataFrame, arguments: Mapping[str, Any]) -> Rows:
    """The arguments as columns, except for a limit that is one number."""
    columns = {
        key: table.per_row(frame, value, key)
        for key, value in arguments.items()
        if key not in LIMITS or isinstance(value, str) or np.ndim(value)
    }
    return Rows(columns, len(frame))


def _complete_rows(variables: Rows, extras: Rows, missing: str) -> Array:
    """The one mask that the formula's columns and the per-row arguments share."""
    gaps = variables.gaps() | {f"{key}=": gap for key, gap in extras.gaps().items()}
    complete = ~np.any([*gaps.values(), np.zeros(variables.size, bool)], axis=0)
    if not complete.any():
        raise ValueError(f"No rows are left, because each has a missing value in {listing(gaps)}.")
    if gaps and missing == "raise":
        raise ValueError(
            f"{np.count_nonzero(~complete)} rows have missing values, in {listing(gaps)}. "
            'Fill them, or pass missing="drop".'
        )
    return complete
