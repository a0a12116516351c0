"""What becomes of a column's lags when that column changes in every period.

Marginal effects and plots ask this. If x rises by one for good, then lag(x) rises by one too, and
x.diff() does not move. That amount is called the lag's rate.

A fit keeps each lag's values, but not always the rows from which they came. So a lag is run on
short made-up series, which show how it answers to such a change. A lag is named by its text in the
formula, which is also the name of the column that it makes.

A unit is one series of a panel, such as a firm, which a lag names in its `groupby`.
"""

from __future__ import annotations

import ast
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.formula.expression import Expression, called_name
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.tables.table import Column, Rows
from pymc_quantile.extensions.series.grid import TIME, LagGrid, agree
from pymc_quantile.extensions.series.syntax import SHIFTS, calls_in, nodes_outside_unit, only_shifts

# A lag is tried on series of each of these sizes. If its rate is the same on all, it counts as
# linear.
PROBED_SCALES = 10.0 ** np.arange(-3, 13)
# The step of a numerical derivative is held between these multiples of the column's SD.
DERIVATIVE_STEP_RANGE = np.array([1e-9, 1e-6])
RATE_COLUMN = "rate="  # This is the name of a temporary column, which no user's column will have.
# A lag that makes only these calls has no jumps, so it has a numerical derivative.
CONTINUOUS_CALLS = {
    *SHIFTS,
    *("groupby", "rolling", "mean", "sum", "std"),
    *("log", "log1p", "log2", "log10", "exp", "sqrt", "arcsinh", "abs", "I"),
}


class LastingChange(NamedTuple):
    """A change to one column in every period, with the lags among the terms that it moves."""

    formula: Formula
    name: str  # The column that changes.
    lags: dict[str, Expression]  # The lags that read it, by their text.

    @classmethod
    def of(cls, formula: Formula, name: str) -> LastingChange:
        """Find the lags that read this column.

        Lags of the response are held fixed, since the response itself would move with them.
        """
        is_response = name in formula.response_sources and (
            name not in formula.predictors.columns or bool(formula.lags(formula.response).named)
        )
        lags = formula.lags(formula.predictors).named.items()
        moved = {text: lag for text, lag in lags if name in _inputs(lag) and not is_response}
        return cls(formula, name, moved)

    @property
    def columns(self) -> list[str]:
        """The columns that the terms read and that the change moves: the column, and its lags."""
        if self.name in self.formula.predictors.columns:
            return [self.name, *self.lags]
        return list(self.lags)

    @property
    def representative(self) -> str | None:
        """A column that the terms read, and whose values are typical of the one that changes.

        It is that column itself, or else a lag that only shifts it. It is None if there is neither.
        """
        if self.name in self.formula.predictors.columns:
            return self.name
        return next((text for text in self.lags if only_shifts(self.lags[text])), None)

    def rates(self, rows: Rows, history: Rows | None) -> dict[str, Array]:
        """How far each of the `columns` moves in each row, when the column rises by one.

        Those that do not move are left out. A lag that is not linear needs the `history`, which
        has the raw rows of the fitted table.
        """
        rates = {}
        for text in self.columns:
            rate = 1.0 if text == self.name else self.rate(text)
            if rate is None:
                rates[text] = self._rate_by_row(text, rows, history)
            elif rate:
                rates[text] = np.full(rows.size, rate)
        return rates

    def _rate_by_row(self, text: str, rows: Rows, history: Rows | None) -> Array:
        """The rate of a lag that is not linear, such as `x.pct_change()`, in each of the `rows`.

        It is a central difference, computed on the whole `history`. Each of the rows is then found
        in the history by its values of the lag and of the lag's inputs.
        """
        if history is None or not _is_continuous(self.lags[text]):
            raise self._unknown_rate(text)
        frame = history.to_frame()
        lags = replace(self.formula.lags(), named={text: self.lags[text]})
        values = frame[self.name].astype(float)
        smallest = values[values != 0].abs().min()
        step = np.clip(smallest / 1e4, *(values.std() * DERIVATIVE_STEP_RANGE))
        low, middle, high = (
            lags.added(frame.assign(**{self.name: values + direction * step}), TIME)
            for direction in (-1, 0, 1)
        )
        slopes = (high[text] - low[text]) / (2 * step)

        keys = [name for name in (text, *_inputs(self.lags[text])) if name in rows.columns]
        rates = slopes.groupby([middle[key] for key in keys]).mean().rename(RATE_COLUMN)
        by_row = rows.select(keys).to_frame().join(rates, on=keys)[RATE_COLUMN].to_numpy()
        if not np.isfinite(by_row).all():
            raise self._unknown_rate(text)
        return by_row

    def rate(self, text: str) -> float | None:
        """One lag's rate: 1 for a shift, 0 for a difference, and None if it is not linear."""
        kinds = self.formula.kinds
        if self.name in kinds and kinds[self.name].name == "date":
            # A shifted date moves with the date. A difference of dates, a duration, does not.
            return float(kinds[text].name == "date")
        lag = self.lags[text]
        rng = fixed_rng(0)
        scales = np.repeat(PROBED_SCALES, LagGrid.series_length(lag, self.formula.scope))
        series = {name: scales * rng.normal(size=len(scales)) for name in sorted(_inputs(lag))}
        try:
            before = self._run(lag, series)
            after = self._run(lag, series | {self.name: series[self.name] + scales})
            rates = (np.asarray(after, float) - np.asarray(before, float)).reshape(-1, 2)
        except (TypeError, ValueError):
            return None  # The lag cannot take these series, as a log cannot take negative numbers.
        if not np.ptp(np.asarray(before, float)):
            return None  # A lag of a test such as x == 3 is constant here, and shows nothing.
        rates /= PROBED_SCALES[:, None]
        return round(float(rates[0, 0]), 9) if np.ptp(rates) < 1e-9 else None

    def steady(self, text: str, values: Column) -> Column:
        """A lag's value in a steady state, where the column has always had one of these values.

        The result has an entry for each of the `values`.
        """
        lag = self.lags[text]
        if _inputs(lag) != {self.name}:
            raise self._unknown_rate(text)
        codes, distinct = pd.factorize(values)
        length = LagGrid.series_length(lag, self.formula.scope)
        repeated = np.repeat(np.arange(len(distinct)), length)
        settled = self._run(lag, {self.name: distinct[repeated]})
        # Each distinct value gives the lag in two periods, which are equal in a steady state.
        if pd.isna(settled).any() or not agree(settled[::2], settled[1::2], gaps=True):
            raise self._unknown_rate(text)
        return settled[2 * codes]

    def _run(self, lag: Expression, series: dict[str, Array]) -> Column:
        """Evaluate a lag on made-up series. It gives two values for each, from the middle."""
        return LagGrid.of_series(lag, self.formula.scope, series).values()

    def _unknown_rate(self, text: str) -> ValueError:
        """The error for a lag whose answer to the change cannot be worked out."""
        return ValueError(
            f"A change in {self.name!r} also moves {text!r}, by an amount that depends on earlier "
            "rows. Lag the column itself, and do the rest outside the lag, as in np.log(lag(x)) or "
            f"I(x / lag(x) - 1). Or ask about {text!r} alone."
        )


def holds_past_response(formula: Formula) -> bool:
    """Whether some term reads the response in another period, as in y ~ lag(y)."""
    lags = formula.lags(formula.predictors).named.values()
    lagged_in_terms = {name for lag in lags for name in _inputs(lag)}
    leads = formula.lags(formula.response).named.values()
    shifted_in_response = {name for lead in leads for name in _inputs(lead)}
    term_columns = set(formula.predictors.columns)
    only_in_response = set(formula.response.columns) - term_columns

    terms_lag_the_response = lagged_in_terms & (only_in_response | shifted_in_response)
    response_leads_a_term = shifted_in_response & term_columns  # As in y.shift(-1) ~ y.
    return bool(terms_lag_the_response or response_leads_a_term)


def _is_continuous(lag: Expression) -> bool:
    """Whether a lag has nothing that could jump, such as a comparison or a user's function."""
    calls = {called_name(call) for call in calls_in(lag.tree)}
    jumps = any(
        isinstance(node, ast.Compare | ast.FloorDiv | ast.Mod) for node in ast.walk(lag.tree)
    )
    return calls <= CONTINUOUS_CALLS - set(lag.context) and not jumps


def _inputs(lag: Expression) -> set[str]:
    """The columns whose values a lag reads, without those that only mark its unit."""
    names = (node.id for node in nodes_outside_unit(lag) if isinstance(node, ast.Name))
    return {lag.columns[name] for name in names if name in lag.columns}
