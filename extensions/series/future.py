"""The lags of a response that is yet to come, along many paths at once."""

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

    column: str  # That of the response.
    frame: pd.DataFrame  # With every other lag.
    grids: dict[str, LagGrid]  # For each lag of the response.
    order: Array  # (n,): a row's lags read only rows that are lower in it.
    unknown: Array  # (n,): which rows lack their response

    @classmethod
    def of(cls, design: Design, frame: pd.DataFrame) -> Future | None:
        """None unless the rows end without their response, and the terms of some read that."""
        formula, time = design.formula, design.lag_time
        read = {name for factor in formula.response.factors for name in factor.sources}
        lags = formula.lags(*formula.right_sides).on(frame)
        own = {k: v for k, v in lags.named.items() if read & {*v.sources} and k not in frame}
        if not own or not len(frame):
            return None
        present = {*frame.columns, *frame.index.names}
        frame = frame.assign(**dict.fromkeys(read - present, np.nan))
        if not (unknown := ~Rows.of(frame, read).complete()).any():
            return None
        rows = replace(lags, named=own).rows(frame, time)
        grids = {k: LagGrid.of(lag, lags.scope, rows, design.history) for k, lag in own.items()}
        first = next(iter(grids.values()))
        order = pd.Series(first.places).groupby(first.units[first.places]).rank().fillna(0)
        if time is not None:
            order = table.periods(table.per_row(frame, time, "time"))
        last = np.asarray(order == np.max(order))
        if not unknown[last].any() or (read <= present and not unknown[~last].any()):
            return None
        others = replace(lags, named={k: v for k, v in lags.named.items() if k not in own})
        frame = others.added(frame, time, design.history)
        return cls(min(read), frame, grids, np.asarray(order), unknown)

    def steps(self) -> Iterator[Array]:
        """Positions of rows, which need only the responses of earlier steps."""
        start = self.order[self.unknown].min()
        order = self.order.clip(start)
        return (np.flatnonzero(order == step) for step in np.unique(order))

    def lagged(self, step: Array, responses: Array) -> pd.DataFrame:
        """The rows of a step, for each path in turn. `responses` is (paths, n), as far as drawn."""
        found = self.frame.iloc[np.tile(step, len(responses))]
        return found.assign(**{k: self._lag(v, step, responses) for k, v in self.grids.items()})

    def _lag(self, grid: LagGrid, step: Array, responses: Array) -> table.Column:
        near, paths = grid.near(step), len(responses)
        values = np.tile(np.asarray(near.columns[self.column], float), (paths, 1))
        drawn = self.unknown & (near.places >= 0)
        values[:, near.places[drawn]] = responses[:, drawn]
        many = near._replace(places=near.places[step]).copies(paths)
        return many._replace(columns=many.columns | {self.column: values.ravel()}).values()
