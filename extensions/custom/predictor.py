"""Predictions from a `Custom` fit, in the form that the library's questions and plots expect.

A formula's predictor multiplies rows by coefficients. This one evaluates the model at each draw,
and takes the median, the SD and the percentiles of the results. Censoring, sorting, scales and
withheld numbers are then the same.

There are N draws, L levels and m rows. Rows come encoded, as a matrix X whose incomplete rows are
NaN. A subject is a category, such as a patient, whose variables the model pools.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtri

from pymc_quantile.adjustments.own_models.graphs import ALL_DRAWS
from pymc_quantile.engine.arrays import Array, fixed_rng, row_blocks
from pymc_quantile.engine.data.design import NewRows
from pymc_quantile.extensions.custom.columns import ColumnDesign
from pymc_quantile.extensions.custom.new_rows import QuantileDraws
from pymc_quantile.inference.layout import FittedRows
from pymc_quantile.inference.percentiles import largest_scores, percentile_interval
from pymc_quantile.plots.curves import Bands
from pymc_quantile.prediction.lines import QuantileLines
from pymc_quantile.prediction.predictor import Predictor

CELLS_PER_BLOCK = 20_000_000  # To bound the memory, draws x levels x rows are this many at a time.
# A latent Gaussian process costs the cube of its rows, so it takes only this many at a time.
PROCESS_ROWS_PER_BLOCK = 200


@dataclass(frozen=True, eq=False)
class RowDraws:
    """The draws of rows' quantiles. It keeps the last ones, which a prediction reads thrice."""

    quantiles: QuantileDraws
    _last: dict[bytes, Array] = field(default_factory=dict)

    def summarised(self, X: Array, summary: Callable[[Array], Array]) -> Array:
        """Apply `summary`, which takes draws (N, L, rows) to (..., rows), to a block at a time."""
        draws = self.quantiles
        size = max(CELLS_PER_BLOCK // (draws.count * len(draws.rows.tau)), 1)
        if X is draws.rows.X:
            blocks = [summary(self._of_fitted(block)) for block in row_blocks(len(X), size)]
            return np.concatenate(blocks, axis=-1)

        complete = np.flatnonzero(~np.isnan(X[:, 0]))
        leading = summary(np.zeros((draws.count, len(draws.rows.tau), 1))).shape[:-1]
        result = np.full((*leading, len(X)), np.nan)
        if draws.has_row_variables:
            size = min(size, PROCESS_ROWS_PER_BLOCK)
        for start in range(0, len(complete), size):
            block = complete[start : start + size]
            result[..., block] = summary(self._remembered(X[block].tobytes(), X[block], draws.at))
        return result

    def at_picks(self, X: Array, picks: Array, rng: np.random.Generator) -> Array:
        """The quantiles (picks, L, m) at some draws. A subject's rows share its variables."""
        draws = self.quantiles
        if X is draws.rows.X:
            return draws.at_fitted(picks)
        complete = ~np.isnan(X[:, 0])
        result = np.full((len(picks), len(draws.rows.tau), len(X)), np.nan)
        if complete.any():
            result[..., complete] = draws.at(X[complete], picks, rng)
        return result

    def _of_fitted(self, block: slice) -> Array:
        return self._remembered(
            repr(block).encode(), block, lambda rows: self.quantiles.at_fitted(ALL_DRAWS, rows)
        )

    def _remembered(self, key: bytes, rows: Any, evaluate: Callable[[Any], Array]) -> Array:
        if key not in self._last:
            self._last.clear()
            self._last[key] = evaluate(rows)
        return self._last[key]


class ModelPredictor(Predictor):
    """A predictor that has `RowDraws` in place of coefficients, and a `ColumnDesign`."""

    @property
    def draws(self) -> RowDraws:
        return self.model_draws

    def latent(self, rows: NewRows) -> Array:
        return self.draws.summarised(rows.X, lambda draws: np.median(draws, axis=0)).T.copy()

    def errors(self, rows: NewRows, of_spreads: bool = True) -> Array:
        return self.draws.summarised(rows.X, _sd).T

    def predictive_quantiles(self, rows: NewRows) -> Array:
        """The quantiles (m, L) of a new response, which the doubt about its subject widens."""
        fitted = self.quantiles(rows)
        tau = self.layout.tau
        design: ColumnDesign = self.design  # type: ignore[assignment]
        if len(tau) == 1 or set(design.subjects) <= set(design.held):
            return fitted
        lines = QuantileLines.of(tau)

        def of_mixture(draws: Array) -> Array:
            # Each draw gives one response, and their levels are spread evenly over all the draws.
            levels = (fixed_rng(0).permutation(len(draws)) + 0.5) / len(draws)
            left, share = lines.place(ndtri(levels))
            ordered = np.sort(in_step(draws), axis=1)
            low = ordered[np.arange(len(draws)), left]
            high = ordered[np.arange(len(draws)), left + 1]
            return np.quantile(low + share[:, None] * (high - low), tau, axis=0)

        return np.where(np.isnan(fitted), np.nan, self.draws.summarised(rows.X, of_mixture).T)

    def fitted_rows(self, rows: FittedRows, censored: bool, purpose: str) -> NewRows:
        fitted = self.draws.quantiles.rows
        limits = fitted.observed if censored else {}
        lower = limits.get("lower", np.full(len(fitted.X), -np.inf))
        upper = limits.get("upper", np.full(len(fitted.X), np.inf))
        return self._within_support(NewRows(rows.labels, fitted.X, lower, upper))

    def responses(self, rows: NewRows, picks: Array, rng: np.random.Generator) -> Array:
        """New responses (picks, m). One is NaN if it falls beside a withheld quantile."""
        quantiles = self.draws.at_picks(rows.X, picks, rng)
        design: ColumnDesign = self.design  # type: ignore[assignment]
        is_unseen = np.zeros(len(rows.X), bool)
        for name in design.subjects:
            is_unseen |= rows.X[:, design.position(name)] >= len(design.labels[name])
        quantiles[..., is_unseen] = in_step(quantiles[..., is_unseen])
        quantiles[:, self.withheld_at(rows).either.T] = np.nan
        responses = QuantileLines.of(self.layout.tau).responses(quantiles, rng)
        return self.scale.shown(responses.clip(rows.lower, rows.upper))

    def _ends(self, rows: NewRows, latent: Array, se: Array, critical: Any) -> Array:
        tau = self.layout.tau
        if self.between is not None and not self.layout.is_resampled:
            return super()._ends(rows, latent, se, critical)

        def percentiles(draws: Array) -> Array:
            by_level = zip(draws.transpose(1, 0, 2), np.resize(critical, len(tau)), strict=True)
            ends = [list(percentile_interval(*pair).values()) for pair in by_level]
            return np.array(ends).transpose(1, 0, 2)

        lower, upper = self.draws.summarised(rows.X, percentiles).transpose(0, 2, 1)
        return self._of_neighbours(lower, upper)

    def _halfway_errors(self, rows: NewRows) -> Array:
        return self.draws.summarised(rows.X, lambda at: _sd(at[:, 1:] + at[:, :-1]) / 2).T


class DrawnBands(Bands):
    """Bands around curves, of which the simultaneous ones come from the curves' own draws."""

    def critical(self, predictor: Predictor, rows: NewRows) -> Any:
        if self.errors is None:
            return self.pointwise
        assert isinstance(predictor, ModelPredictor)
        curves = predictor.draws.summarised(rows.X, lambda draws: draws)
        by_level = np.nan_to_num(curves).transpose(1, 0, 2)
        normal = [np.quantile(largest_scores(draws), self.prob) for draws in by_level]
        # The pointwise band is wider than a normal one if there are few clusters, and so is this.
        return np.maximum(np.divide(normal, ndtri((1 + self.prob) / 2)), 1) * self.pointwise


def in_step(draws: Array) -> Array:
    """Reorder each level's draws (N, L, m), so that in each row they rank as the middle level's do.

    A subject that is high at one level is high at the others. A model whose levels have their own
    variables does not say so, and would draw a different subject for each.
    """
    ranks = draws[:, [draws.shape[1] // 2]].argsort(axis=0).argsort(axis=0)
    return np.take_along_axis(np.sort(draws, axis=0), ranks, axis=0)


def _sd(draws: Array) -> Array:
    """The SD over the first axis. Subtracting one draw makes a constant's exactly zero."""
    with np.errstate(invalid="ignore"):
        return (draws - draws[0]).std(axis=0, ddof=1)
