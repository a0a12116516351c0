"""The lags of a response that is yet to be observed, along many simulated paths at once.

In a model such as `y ~ lag(y)`, a forecast for one period becomes a covariate of the next. `Future`
puts the n rows of a forecast into steps, and computes each step's terms from the responses that
every path has drawn so far. Only the terms that read those responses are computed again.

A unit is one series of a panel, such as a firm. A lag is computed on a grid, which lays out each
unit's periods in order, so that one period back is one place back. In shapes, d counts paths and p
terms.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.formula.encoding import Side
from pymc_quantile.engine.formula.syntax import Term, expressions
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.tables.table import Column, Rows
from pymc_quantile.extensions.series.calendars import COUNTING
from pymc_quantile.extensions.series.grid import TIME, LagGrid
from pymc_quantile.extensions.series.horizon import Horizon
from pymc_quantile.extensions.series.syntax import distances_read, is_unbounded, only_shifts
from pymc_quantile.extensions.series.term import Lags


class Future(NamedTuple):
    """Rows whose terms have lags of the response, where some of those are not yet known."""

    design: Design
    column: str  # The name of the response's column.
    frame: pd.DataFrame  # The rows, with every lag that is known before any path is drawn.
    unknown: Array  # A mask (n,) of the rows that lack their response.
    grids: dict[str, LagGrid]  # For each lag of the response, the grid on which it is computed.
    # For each lag that only shifts the response, the unknown row that each row reads, or else -1.
    sources: dict[str, Array]
    moving: Side  # The terms that read a lag of the response.
    steps: list[Array]  # The positions of each step's rows, which read only those of earlier steps.

    @classmethod
    def of(cls, horizon: Horizon) -> Future | None:
        """The future of these rows, or None if no unit ends in rows that read unknown responses."""
        design = horizon.design
        unknown = horizon.unknown
        lags = horizon.response_lags
        if not lags.named or not unknown.any():
            return None
        column = min(design.formula.response_sources)
        grids = _grids(lags, horizon)
        unit, period = _order_of_rows(horizon, next(iter(grids.values())))
        is_last = pd.Series(period).groupby(unit).transform("max").to_numpy() == period
        if not (unknown & is_last).any():
            return None

        distances = [distances_read(lag, lags.scope, column) for lag in lags.named.values()]
        nearest = max(min(set().union(*distances), default=1), 1)
        steps = _steps(period, unknown, nearest)
        frame = _with_known_lags(horizon, grids)
        if len(steps) == 1 and Rows.of(frame, grids).complete()[unknown].all():
            return None
        offset = design.formula.offset
        if offset and set(offset.columns) & set(grids):
            raise ValueError(
                "Paths cannot be simulated where an offset has a lag of the response. Write that "
                "lag as an ordinary term."
            )
        sources = {
            text: _sources(grid, column, unknown)
            for text, grid in grids.items()
            if only_shifts(grid.lag)
        }
        moving = _moving_side(design, set(grids))
        return cls(design, column, frame, unknown, grids, sources, moving, steps)

    @property
    def with_stand_ins(self) -> pd.DataFrame:
        """The rows, with a fitted row's value for each lag of the response that is not yet known.

        They can then be checked and encoded once, for all that does not depend on a path.
        """
        fitted = self.design.sample.columns
        return self.frame.assign(
            **{text: self.frame[text].fillna(fitted[text][0]) for text in self.grids}
        )

    @property
    def cell_count(self) -> int:
        """How many values each path holds for the lags that read a whole grid."""
        return sum(len(grid.units) for grid in self.grids.values() if is_unbounded(grid.lag))

    def needs_positive_responses(self, X: Array) -> bool:
        """Whether the response is never negative, and some term has no value unless that is so.

        `np.log(lag(y))` is such a term. X is the design (n, p) of the rows with stand-ins.
        """
        response = self.design.response
        if response.is_calculated or response.values.min() < 0:
            return False
        trials = np.outer([1, -1], np.full(len(X), response.values.mean()))
        last = self.steps[-1][-1:]
        by_sign, _ = self.design_of(last, X[last], trials)
        return bool(np.isfinite(by_sign[0]).all() and np.isnan(by_sign[1]).all())

    def design_of(self, step: Array, X: Array, responses: Array) -> tuple[Array, Array]:
        """The design (d, m, p) of the m rows of one step, whose design with stand-ins is X (m, p).

        `responses` (d, n) has what each path has drawn so far. A row is NaN in a path that lacks
        one of its lags, or that gives a term no value. Also returns a mask (d, m) of the rows that
        have all their lags.
        """
        path_count = len(responses)
        repeated = np.tile(step, path_count)
        columns = {
            name: self._lag(name, step, responses)
            if name in self.grids
            else table.column(self.frame, name)[repeated]
            for name in self.moving.columns
        }
        rows = Rows(columns, len(repeated))
        has_lags = rows.select(self.grids).complete()
        is_wanted = has_lags & ~np.isnan(X[:, 0])[np.tile(np.arange(len(step)), path_count)]

        values = np.full((rows.size, len(self.moving.memory.names)), np.nan)
        if is_wanted.any():
            values[is_wanted] = self._encoded(rows.where(is_wanted))
        positions = pd.Index(self.design.terms).get_indexer(pd.Index(self.moving.memory.names))
        by_path = np.tile(X, (path_count, 1))
        by_path[:, positions[positions >= 0]] = values[:, positions >= 0]
        by_path[~np.isfinite(values).all(axis=1)] = np.nan
        return by_path.reshape(path_count, *X.shape), has_lags.reshape(path_count, -1)

    def _encoded(self, rows: Rows) -> Array:
        """The moving terms of some complete rows, which are NaN where a term has no value."""
        formula = self.design.formula
        try:
            return self.moving.encode(formula.plain(rows), formula.scope)
        except ValueError:
            # A B-spline refuses a value beyond the fitted range, and a category one that is new.
            is_usable = within_fitted_range(self.design, rows.select(self.grids))
        values = np.full((rows.size, len(self.moving.memory.names)), np.nan)
        if is_usable.any():
            is_usable[is_usable] = formula.seen(rows.where(is_usable), self.moving)
        if is_usable.any():
            values[is_usable] = self.moving.encode(
                formula.plain(rows.where(is_usable)), formula.scope
            )
        return values

    def _lag(self, text: str, step: Array, responses: Array) -> Column:
        """One lag's values at the rows of a step, for one path after another."""
        if text in self.sources:
            source = self.sources[text][step]
            known = table.column(self.frame, text)[step]
            return np.where(source < 0, known, responses[:, source]).ravel()
        path_count = len(responses)
        nearby = self.grids[text].near(step)
        values = np.tile(np.asarray(nearby.columns[self.column], float), (path_count, 1))
        is_drawn = self.unknown & (nearby.places >= 0)
        values[:, nearby.places[is_drawn]] = responses[:, is_drawn]
        # Each path gets a copy of the grid, so that one evaluation gives the lag in all of them.
        copies = nearby._replace(places=nearby.places[step]).copies(path_count)
        drawn = copies._replace(columns=copies.columns | {self.column: values.ravel()})
        return drawn.values(invalid="ignore")


def within_fitted_range(design: Design, rows: Rows) -> Array:
    """A mask of the rows whose numbers all lie within the range of the fit's stored rows."""
    fitted = (design.averaged or design.sample).columns
    is_within = np.ones(rows.size, bool)
    for name, values in rows.columns.items():
        if design.formula.kinds[name].name == "number":
            numbers = np.asarray(values, float)
            is_within &= (numbers >= fitted[name].min()) & (numbers <= fitted[name].max())
    return is_within


def _grids(lags: Lags, horizon: Horizon) -> dict[str, LagGrid]:
    """The grid of each of these lags, for the rows of a horizon."""
    design = horizon.design
    rows, history = lags.rows(horizon.frame, design.lag_time, design.history)
    calendar = horizon.calendar
    if history and calendar and calendar.longest_holiday and not calendar.own_times:
        # The periods were numbered before any skipped rows were added. Numbered again, the days
        # between those rows might pass for holidays.
        period = np.where(horizon.panel.period < 0, np.nan, horizon.panel.period)
        history = history._replace(columns=history.columns | {TIME: period[: history.size]})
        rows = rows._replace(columns=rows.columns | {TIME: period[history.size :]})
        lags = replace(lags, calendar=COUNTING._replace(strides=calendar.strides))
    return lags.grids(rows, history)


def _with_known_lags(horizon: Horizon, grids: dict[str, LagGrid]) -> pd.DataFrame:
    """The horizon's rows with every lag of the terms, given the `grids` of the response's lags."""
    formula = horizon.design.formula
    frame = horizon.frame
    lags = formula.lags(*formula.right_sides).on(frame)
    others = {text: lag for text, lag in lags.named.items() if text not in {*grids, *frame.columns}}
    every_grid = grids | _grids(replace(lags, named=others), horizon)
    return frame.assign(**{text: grid.values() for text, grid in every_grid.items()})


def _order_of_rows(horizon: Horizon, grid: LagGrid) -> tuple[Array, Array]:
    """Each row's unit on a lag's grid, and its period or else its rank within that unit."""
    unit = grid.units[grid.places]
    if horizon.times is not None and horizon.shares_periods:
        return unit, horizon.new_panel.period
    return unit, pd.Series(grid.places).groupby(unit).rank().to_numpy()


def _steps(period: Array, unknown: Array, nearest: int) -> list[Array]:
    """Group rows into steps, given that no lag reads a response under `nearest` periods back.

    A step ends just before the first period that could read one of its own unknown responses.
    """
    starts = [-np.inf]
    for unknown_period in np.unique(period[unknown]):
        if unknown_period >= starts[-1]:
            starts.append(unknown_period + nearest)
    step = np.searchsorted(starts, period, "right")
    return list(pd.Series(step).groupby(step).indices.values())


def _sources(grid: LagGrid, column: str, unknown: Array) -> Array:
    """For a lag that only shifts the response, the unknown row that each row reads, or else -1."""
    row_at_place = np.full(len(grid.units), -1.0)
    is_drawn = unknown & (grid.places >= 0)
    row_at_place[grid.places[is_drawn]] = np.flatnonzero(is_drawn)
    shifted = grid._replace(columns=grid.columns | {column: row_at_place}).values()
    return np.nan_to_num(shifted, nan=-1).astype(int)


def _moving_side(design: Design, lags: set[str]) -> Side:
    """The part of the formula's predictors whose columns depend on these lags.

    How an interaction codes its categories depends on the terms that share its factors, so those
    are kept too. So is the intercept.
    """
    formula = design.formula
    whole = formula.predictors._replace(probe=None)

    def factors(term: Term) -> set[str]:
        return {factor.text for factor in expressions([term])}

    reading = {factor.text for factor in whole.factors if lags & set(factor.columns.values())}
    related = set().union(*(factors(term) for term in whole.terms if factors(term) & reading))
    terms = tuple(term for term in whole.terms if factors(term) <= related)
    curves = tuple(curve for curve in whole.memory.curves if curve.smooth in related)
    part = whole._replace(terms=terms, memory=whole.memory._replace(curves=curves))
    # Fitting the linear terms again keeps all that they learnt, and gives their columns' names.
    _, linear = part.linear.fit(design.sample.take(np.arange(1)), formula.scope)
    names = linear.memory.names + tuple(name for curve in curves for name in curve.columns)
    if not set(names) <= set(whole.memory.names):
        return whole
    return part._replace(memory=part.memory._replace(names=names))
