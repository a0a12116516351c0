"""From a formula and a table to validated rows, and from new rows to their design."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.models import table
from pymc_quantile.models.alerts import listing
from pymc_quantile.models.arrays import Array, as_floats, fixed_rng
from pymc_quantile.models.formula import Formula
from pymc_quantile.models.problem import Problem
from pymc_quantile.models.table import Rows
from pymc_quantile.models.validation import as_weights, validate

LIMITS = {"lower": -np.inf, "upper": np.inf}
WEIGHTS = ("weights", "frequency")
SAMPLE_ROWS = 4000  # Enough points for a plot.


class Tally(NamedTuple):
    """What became of a table's rows."""

    used: int
    missing: int
    weightless: int

    def require_rows(self) -> None:
        if not self.used:
            reason = "a weight of zero" if self.weightless else "a missing value"
            raise ValueError(f"The data has no rows{f' without {reason}' * any(self)}.")


class Reader(NamedTuple):
    """Picks the usable rows out of a table, or out of a part of one."""

    formula: Formula
    arguments: Mapping[str, Any]  # Those given for each row: lower, weights and so on.
    missing: str

    @classmethod
    def of(cls, formula: Formula, arguments: Mapping[str, Any], missing: str) -> Reader:
        if missing not in ("drop", "raise"):
            raise ValueError(f'missing must be "drop" or "raise", not {missing!r}.')
        return cls(formula, {k: v for k, v in arguments.items() if v is not None}, missing)

    def usable(self, frame: pd.DataFrame) -> Usable:
        """The one mask that the formula's columns and the per-row arguments share."""
        given = {
            key: table.per_row(frame, value, key)
            for key, value in self.arguments.items()
            if key not in LIMITS or isinstance(value, str) or np.ndim(value)
        }
        variables, extras = Rows.of(frame, self.formula.columns), Rows(given, len(frame))
        gaps = variables.gaps() | {f"{key}=": gap for key, gap in extras.gaps().items()}
        used = ~np.any([*gaps.values(), np.zeros(len(frame), bool)], axis=0)
        complete = int(np.count_nonzero(used))
        if gaps and self.missing == "raise":
            raise ValueError(
                f"{len(frame) - complete} rows have missing values, in {listing(gaps)}. "
                'Fill them, or pass missing="drop".'
            )
        weights = [as_weights(given[key][used], key, complete) for key in WEIGHTS if key in given]
        if weights:
            used[used] = np.all(weights, axis=0)
        variables = variables.where(used)
        arguments = {**self.arguments, **extras.where(used).columns}
        tally = Tally(variables.size, len(frame) - complete, complete - variables.size)
        return Usable(variables, arguments, used, tally, list(gaps))

    def sample(self, usable: Usable, size: int = SAMPLE_ROWS) -> Rows:
        """Some of the rows, with any columns that hold their limits."""
        named = {k: v for k, v in self.arguments.items() if k in LIMITS and isinstance(v, str)}
        limits = {name: usable.arguments[key] for key, name in named.items()}
        count = usable.variables.size
        chosen = fixed_rng(count).choice(count, min(size, count), False, shuffle=False)
        return Rows(limits | usable.variables.columns, count).take(np.sort(chosen))


class Usable(NamedTuple):
    variables: Rows
    arguments: dict[str, Any]  # Their values in these rows.
    mask: Array
    tally: Tally
    with_gaps: list[str]


class NewRows(NamedTuple):
    """Rows to predict. Where a value is missing, X holds NaN."""

    index: pd.Index
    X: Array
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class Design:
    """What a fit remembers of its table, to read new rows and to draw the old ones."""

    formula: Formula
    arguments: Mapping[str, str | float | None]  # A column's name, a number, or None for an array.
    sample: Rows

    @classmethod
    def of(cls, formula: Formula, arguments: Mapping[str, Any], sample: Rows) -> Design:
        kept = {
            key: given if isinstance(given, str) else None if np.ndim(given) else float(given)
            for key, given in arguments.items()
        }
        return cls(formula, kept, formula.plain(sample))

    def new_rows(self, data: Any, terms: Sequence[str], censored: bool) -> NewRows:
        """Encode new data. Unless `censored`, the limits are infinite and need no column."""
        frame = table.as_frame(data)
        variables = Rows.of(frame, self.formula.predictors.columns)
        complete, X = variables.complete(), np.full((len(frame), len(terms)), np.nan)
        if complete.any():
            kept = pd.Index(self.formula.terms).get_indexer(terms)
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
                given = pd.Series(table.column(frame, name)).fillna(0)
                weights *= as_weights(given, key, len(frame))
        return y, weights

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


def read_frame(
    reader: Reader, frame: pd.DataFrame, tau: Array
) -> tuple[Design, Problem, pd.Index, Tally]:
    """The one validation step for a table in memory. The index labels the rows used."""
    usable = reader.usable(frame)
    if usable.tally.missing == len(frame) > 0:
        raise ValueError(
            f"No rows are left, because each has a missing value in {listing(usable.with_gaps)}."
        )
    usable.tally.require_rows()
    formula, X, y = reader.formula.fit(reader.formula.plain(usable.variables))
    problem = validate(X, y, tau, terms=formula.terms, **usable.arguments)
    problem.require_informative()
    index = frame.index if usable.mask.all() else frame.index[usable.mask]
    design = Design.of(formula, reader.arguments, reader.sample(usable))
    if "weights" in reader.arguments:
        problem = problem.normalised()
    return design, problem, index, usable.tally
