"""What becomes of a column's lags when that column changes in every period.

A fit keeps each lag's values, but not always the rows from which they came. So a lag is run on
short made-up series, which show how it answers to such a change.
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
from pymc_quantile.extensions.series.grid import SHIFTS, TIME, LagGrid, agree, unit_of

PROBED_SCALES = 10.0 ** np.arange(-3, 13)  # A lag that is linear at all of these is so anywhere.
STEP_RANGE = np.array([1e-9, 1e-6])  # Of a numerical derivative, in the column's SDs.
RATE = "rate="  # A name that no column has.
CONTINUOUS_CALLS = {"groupby", "rolling", "mean", "sum", "std", "log", "log1p", "log2", "log10"}
CONTINUOUS_CALLS |= {*SHIFTS, "exp", "sqrt", "arcsinh", "abs", "I"}


class LastingChange(NamedTuple):
    """The lags among a formula's terms that read one column of the table."""

    formula: Formula
    name: str
    lags: dict[str, Expression]  # By the name of the column that each makes.

    @classmethod
    def of(cls, formula: Formula, name: str) -> LastingChange:
        """The response's own past is never moved, since the response would move with it."""
        is_response = name in formula.response_sources and (
            name not in formula.predictors.columns or bool(formula.lags(formula.response).named)
        )
        lags = formula.lags(formula.predictors).named.items()
        reading = {text: lag for text, lag in lags if name in _inputs(lag) and not is_response}
        return cls(formula, name, reading)

    @property
    def columns(self) -> list[str]:
        """All that change, of the columns that the terms read."""
        is_read = self.name in self.formula.predictors.columns
        return [self.name] * is_read + list(self.lags)

    @property
    def representative(self) -> str | None:
        """The column of the terms that holds this one's values: itself, or else a plain lag."""
        if self.name in self.formula.predictors.columns:
            return self.name
        return next((text for text in self.lags if self._is_plain(text)), None)

    def rates(self, rows: Rows, history: Rows | None) -> dict[str, Array]:
        """How far each of the `columns` moves in each row (n,), for one more unit.

        Those that stay are left out. A lag that is not linear needs the `history` of the table.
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
        """By a central difference in the whole table, where each row is found by its values."""
        if history is None or not _is_continuous(self.lags[text]):
            raise self._unknown(text)
        frame = history.to_frame()
        lags = replace(self.formula.lags(), named={text: self.lags[text]})
        values = frame[self.name].astype(float)
        step = np.clip(values[values != 0].abs().min() / 1e4, *(values.std() * STEP_RANGE))
        low, middle, high = (
            lags.added(frame.assign(**{self.name: values + k * step}), TIME) for k in (-1, 0, 1)
        )
        keys = [name for name in (text, *_inputs(self.lags[text])) if name in rows.columns]
        slopes = (high[text] - low[text]) / (2 * step)
        rates = slopes.groupby([middle[key] for key in keys]).mean()
        by_row = rows.select(keys).to_frame().join(rates.rename(RATE), on=keys)[RATE].to_numpy()
        if not np.isfinite(by_row).all():
            raise self._unknown(text)
        return by_row

    def rate(self, text: str) -> float | None:
        """That of one lag: 1 for a shift and 0 for a difference. None if it is not linear."""
        kinds = self.formula.kinds
        if self.name in kinds and kinds[self.name].name == "date":
            return float(kinds[text].name == "date")
        lag = self.lags[text]
        rng = fixed_rng(0)
        scales = np.repeat(PROBED_SCALES, LagGrid.series_length(lag, self.formula.scope))
        series = {name: scales * rng.normal(size=len(scales)) for name in sorted(_inputs(lag))}
        try:
            before = self._run(lag, series)
            after = self._run(lag, series | {self.name: series[self.name] + scales})
            rates = (np.asarray(after, float) - np.asarray(before, float)).reshape(-1, 2)
        except (TypeError, ValueError):  # Such as the log of a negative number.
            return None
        if not np.ptp(np.asarray(before, float)):  # Such as x == 3, which these series never meet.
            return None
        rates /= PROBED_SCALES[:, None]
        return round(float(rates[0, 0]), 9) if np.ptp(rates) < 1e-9 else None

    def steady(self, text: str, values: Column) -> Column:
        """A lag's value where the column has always had each of these values."""
        lag = self.lags[text]
        if _inputs(lag) != {self.name}:
            raise self._unknown(text)
        codes, distinct = pd.factorize(values)
        length = LagGrid.series_length(lag, self.formula.scope)
        repeated = np.repeat(np.arange(len(distinct)), length)
        settled = self._run(lag, {self.name: distinct[repeated]})
        if pd.isna(settled).any() or not agree(settled[::2], settled[1::2], gaps=True):
            raise self._unknown(text)
        return settled[2 * codes]

    def _is_plain(self, text: str) -> bool:
        """Whether a lag only shifts the column."""
        lag = self.lags[text]
        keys = {id(node) for key in unit_of(lag) for node in ast.walk(key)}
        nodes = [node for node in ast.walk(lag.tree) if id(node) not in keys]
        calls = {called_name(node) for node in nodes if isinstance(node, ast.Call)}
        computes = any(isinstance(node, ast.BinOp | ast.Compare) for node in nodes)
        return calls <= {"lag", "shift", "groupby"} and not computes

    def _run(self, lag: Expression, series: dict[str, Array]) -> Column:
        return LagGrid.of_series(lag, self.formula.scope, series).values()

    def _unknown(self, text: str) -> ValueError:
        return ValueError(
            f"A change in {self.name!r} also moves {text!r}, by an amount that depends on earlier "
            "rows. Lag the column itself, and do the rest outside the lag, as in np.log(lag(x)) or "
            f"I(x / lag(x) - 1). Or ask about {text!r} alone."
        )


def holds_past_response(formula: Formula) -> bool:
    """Whether some term reads the response in another period, as in y ~ lag(y)."""
    lags = formula.lags(formula.predictors).named.values()
    read = {name for lag in lags for name in _inputs(lag)}
    leads = formula.lags(formula.response).named.values()
    led = {name for lag in leads for name in _inputs(lag)}
    unlagged = set(formula.response.columns) - set(formula.predictors.columns)
    return bool(read & (unlagged | led) or led & set(formula.predictors.columns))


def _is_continuous(lag: Expression) -> bool:
    """Whether a lag is spelled with nothing that could jump."""
    nodes = list(ast.walk(lag.tree))
    calls = {called_name(node) for node in nodes if isinstance(node, ast.Call)}
    jumps = any(isinstance(node, ast.Compare | ast.FloorDiv | ast.Mod) for node in nodes)
    return calls <= CONTINUOUS_CALLS - set(lag.context) and not jumps


def _inputs(lag: Expression) -> set[str]:
    """The columns whose values a lag reads, without those that only mark its unit."""
    keys = {id(node) for key in unit_of(lag) for node in ast.walk(key)}
    names = (node for node in ast.walk(lag.tree) if isinstance(node, ast.Name))
    return {lag.columns[n.id] for n in names if n.id in lag.columns and id(n) not in keys}
