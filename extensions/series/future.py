"""The lags of a response that is yet to be observed, along many simulated paths at once.

In a model such as `y ~ lag(y)`, a forecast for one period becomes a covariate of the next. `Future`
puts the n rows of a forecast into steps, and computes each step's lags from the responses that
every path has drawn so far.

A unit is one series of a panel, such as a firm. A lag is computed on a grid, which lays out each
unit's periods in order, so that one period back is one place back.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.extensions.series.grid import LagGrid


class Future(NamedTuple):
    """Rows whose terms have lags of the response, where some of those are not yet known."""

    column: str  # The name of the response's column.
    frame: pd.DataFrame  # The rows, with the lags of every other column already added.
    grids: dict[str, LagGrid]  # For each lag of the response, the grid on which it is computed.
    order: Array  # Each row's period (n,). Its lags read only rows of earlier periods.
    unknown: Array  # A mask (n,) of the rows that lack their response.

    @classmethod
    def of(cls, design: Design, frame: pd.DataFrame) -> Future | None:
        """The future of these rows, or None if they can be simulated without following paths.

        Paths are needed if some term is a lag of the response, and the last rows lack a response.
        """
        formula = design.formula
        time = design.lag_time
        response_columns = {name for factor in formula.response.factors for name in factor.sources}
        lags = formula.lags(*formula.right_sides).on(frame)
        response_lags = {
            text: lag
            for text, lag in lags.named.items()
            if response_columns & {*lag.sources} and text not in frame
        }
        if not response_lags or not len(frame):
            return None

        present = {*frame.columns, *frame.index.names}
        frame = frame.assign(**dict.fromkeys(response_columns - present, np.nan))
        unknown = ~Rows.of(frame, response_columns).complete()
        if not unknown.any():
            return None

        rows = replace(lags, named=response_lags).rows(frame, time)
        grids = {
            text: LagGrid.of(lag, lags.scope, rows, design.history)
            for text, lag in response_lags.items()
        }
        # Without times, a row's period is its rank within its unit.
        grid = next(iter(grids.values()))
        order = pd.Series(grid.places).groupby(grid.units[grid.places]).rank().fillna(0)
        if time is not None:
            order = table.periods(table.per_row(frame, time, "time"))

        is_last = np.asarray(order == np.max(order))
        # If only the last period lacks its response, every lag is known already.
        has_every_lag = response_columns <= present and not unknown[~is_last].any()
        if not unknown[is_last].any() or has_every_lag:
            return None
        other_lags = {text: lag for text, lag in lags.named.items() if text not in response_lags}
        frame = replace(lags, named=other_lags).added(frame, time, design.history)
        return cls(min(response_columns), frame, grids, np.asarray(order), unknown)

    def steps(self) -> Iterator[Array]:
        """The positions of each step's rows, whose lags need only the responses of earlier steps.

        The first step has every period up to the first that lacks a response. Each later period is
        a step of its own.
        """
        start = self.order[self.unknown].min()
        order = self.order.clip(start)
        return (np.flatnonzero(order == step) for step in np.unique(order))

    def lagged(self, step: Array, responses: Array) -> pd.DataFrame:
        """The rows of one step with their lags, repeated for one path after another.

        `responses` has shape (paths, n), and holds what each path has drawn so far.
        """
        repeated = self.frame.iloc[np.tile(step, len(responses))]
        lags = {text: self._lag(grid, step, responses) for text, grid in self.grids.items()}
        return repeated.assign(**lags)

    def _lag(self, grid: LagGrid, step: Array, responses: Array) -> table.Column:
        """One lag's values at the rows of a step, for one path after another."""
        path_count = len(responses)
        nearby = grid.near(step)
        values = np.tile(np.asarray(nearby.columns[self.column], float), (path_count, 1))
        is_drawn = self.unknown & (nearby.places >= 0)
        values[:, nearby.places[is_drawn]] = responses[:, is_drawn]
        # Each path gets a copy of the grid, so that one evaluation gives the lag in all of them.
        copies = nearby._replace(places=nearby.places[step]).copies(path_count)
        return copies._replace(columns=copies.columns | {self.column: values.ravel()}).values()
