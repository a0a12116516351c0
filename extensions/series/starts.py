"""Where simulated errors start from: the scores of the rows whose responses are known.

A score is a row's error on a normal scale. The scores of all the fitted rows, at the point
estimate, show how errors depend on one another. The last few, under each path's own posterior draw,
are where that path starts. So a path whose draw puts the quantiles higher starts from a lower
error, and its first values stay near the last real ones.

A history holds the raw rows of the fitted table. In shapes, d counts paths and n the rows to
simulate.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import LIMITS, NewRows
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.extensions.series.errors import ErrorProcess, period_means
from pymc_quantile.extensions.series.future import within_fitted_range
from pymc_quantile.extensions.series.grid import TIME
from pymc_quantile.extensions.series.history import IS_FITTED
from pymc_quantile.extensions.series.horizon import Horizon
from pymc_quantile.extensions.series.scores import DrawnModel, RowDistributions
from pymc_quantile.prediction.predictor import Predictor


class Start(NamedTuple):
    """The law of the scores of some rows, with the known responses from which they go on."""

    process: ErrorProcess
    horizon: Horizon
    means: pd.Series  # The mean score in each period that has any known response.
    fitted_model: DrawnModel  # It has any group effects, which the history's rows need.
    past: pd.DataFrame  # The rows of the history that paths start from, labelled by position.
    given: Array  # The positions of the horizon's rows that paths start from.
    y: Array  # (n,): the responses of the horizon's rows, which are NaN if they give no score.

    @classmethod
    def of(
        cls, fitted_model: DrawnModel, horizon: Horizon, rows: NewRows, y: Array
    ) -> Start | None:
        """Fit the errors' dependence, or return None if the fit kept no rows that show it.

        `rows` are those of the horizon, once encoded, and y has their responses where known.
        """
        history = horizon.design.history
        if not history or IS_FITTED not in history.columns:
            return None
        past, past_scores = _scored_history(fitted_model, horizon)
        process = ErrorProcess.fit(
            past_scores, horizon.panel.take(past.index.to_numpy()), horizon.shares_periods
        )

        # From here on, rows are numbered through the history and then through the horizon.
        scores = np.full(len(horizon.panel.unit), np.nan)
        scores[past.index] = past_scores
        repeated = horizon.history_rows(horizon.new_panel)
        scores[repeated[repeated >= 0]] = np.nan
        if not np.isnan(y).all():
            scores[history.size :] = fitted_model.scores_at_estimate(rows, y)
        scores[(horizon.panel.unit < 0) | (horizon.panel.period < 0)] = np.nan
        is_unknown = np.r_[np.zeros(history.size, bool), horizon.unknown]
        used = np.flatnonzero(is_unknown | ~np.isnan(scores))
        last = used[process.own.informative(horizon.panel.take(used), ~is_unknown[used])]

        means = period_means(scores, horizon.panel.period)
        last_of_history = past.loc[last[last < history.size]]
        given = last[last >= history.size] - history.size
        return cls(process, horizon, means, fitted_model, last_of_history, given, y)

    @property
    def cell_count(self) -> int:
        """About how many values `draw` holds for each path."""
        return (
            self.process.own.cell_count(self.horizon.new_panel) + len(self.past) + len(self.given)
        )

    def draw(self, distributions: RowDistributions, rng: np.random.Generator) -> Array:
        """The scores (d, n) of the horizon's rows, whose `distributions` are those of d paths.

        A row that has its response is a replicate of it, and so starts from nothing.
        """
        horizon = self.horizon
        new = horizon.new_panel
        picks = distributions.model.picks
        is_placed = (new.unit >= 0) & (new.period >= 0)
        scores = np.empty((len(picks), len(is_placed)))
        scores[:, ~is_placed] = rng.standard_normal((len(picks), np.sum(~is_placed)))

        replicates = np.flatnonzero(is_placed & ~horizon.unknown)
        if len(replicates):
            nothing = np.full((len(picks), len(replicates)), np.nan)
            panel = new.take(replicates)
            scores[:, replicates] = self.process.draw(nothing, panel, self.means[:0], rng)

        unknown = np.flatnonzero(is_placed & horizon.unknown)
        if len(unknown):
            known = np.hstack(
                [
                    self._past_scores(picks, rng),
                    distributions.scores(self.given, self.y),
                    np.full((len(picks), len(unknown)), np.nan),
                ]
            )
            rows = np.r_[self.past.index, horizon.past_count + np.r_[self.given, unknown]]
            drawn = self.process.draw(known, horizon.panel.take(rows), self.means, rng)
            scores[:, unknown] = drawn[:, -len(unknown) :]
        return scores

    def _past_scores(self, picks: Array, rng: np.random.Generator) -> Array:
        """The scores of the history's last rows, under each of these posterior draws."""
        if not len(self.past):
            return np.empty((len(picks), 0))
        model = self.fitted_model._replace(picks=picks)
        rows, y = _encoded(model.predictor, self.past)
        return model.at(rows, rng).scores(np.arange(len(y)), y)


def _scored_history(model: DrawnModel, horizon: Horizon) -> tuple[pd.DataFrame, Array]:
    """The history's fitted rows, with their lags and labelled by position, and their scores."""
    design = horizon.design
    assert design.history is not None
    frame = design.formula.lags().added(design.history.to_frame(), TIME)
    frame = frame[frame[IS_FITTED]]
    try:
        rows, y = _encoded(model.predictor, frame)
    except ValueError:
        # A pooled fit has the B-splines of one imputed table, and another's values may pass them.
        frame = frame[
            within_fitted_range(design, Rows.of(frame, design.formula.predictors.columns))
        ]
        rows, y = _encoded(model.predictor, frame)
    scores = model.scores_at_estimate(rows, y)
    has_score = ~np.isnan(scores)
    return frame[has_score], scores[has_score]


def _encoded(predictor: Predictor, frame: pd.DataFrame) -> tuple[NewRows, Array]:
    """Some rows of the history as a design, with their responses on the formula's scale."""
    design = predictor.design
    # Censoring limits that were given as arrays were not kept.
    has_limits = all(design.arguments.get(key, 0) is not None for key in LIMITS)
    rows = predictor._replace(lenient=True).new_rows(frame, censored=has_limits)
    return rows, design.outcomes(frame)
