"""Intervals for a new response, from fitted quantiles or conformalised on held-out rows.

References
----------
Romano, Patterson and Candes (2019). Conformalized quantile regression. Advances in Neural
Information Processing Systems 32.
"""

from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import NewRows
from pymc_quantile.engine.levels import DIGITS
from pymc_quantile.engine.warning import warn
from pymc_quantile.engine.wording import listing
from pymc_quantile.prediction.centiles import Centiles
from pymc_quantile.prediction.checks import too_few_to_calibrate
from pymc_quantile.prediction.lines import QuantileLines
from pymc_quantile.prediction.predictor import Predictor

MIXED_LEVELS = 2000  # The evenly spaced quantiles that stand for one table's distribution.


def outer_levels(coverage: float) -> Array:
    return np.round([(1 - coverage) / 2, (1 + coverage) / 2], DIGITS)


def prediction_interval(
    predictor: Predictor, data: Any, coverage: float, calibration: Any
) -> pd.DataFrame:
    wanted, tau = outer_levels(coverage), predictor.scale.levels(predictor.layout.tau)
    if calibration is None and not tau[0] <= wanted[0] <= wanted[1] <= tau[-1]:
        raise ValueError(
            f"An interval that covers {100 * coverage:g}% needs the levels {listing(wanted)}, or "
            f"ones beyond them, and this fit has {listing(tau)}. Fit quantiles={wanted.tolist()}, "
            "or pass held-out rows as calibration=."
        )
    if calibration is not None and "event" in predictor.design.arguments:
        raise ValueError("Censored times cannot calibrate an interval. Leave out calibration=.")
    rows = predictor.checked(predictor.new_rows(data, censored=True))
    ends = Centiles.of(predictor, rows).observed(wanted)
    if len(tau) > 1 and len(predictors := predictor.by_history()) > 1:
        ends = _over_histories(predictors, data, wanted, ends)
    if calibration is None:  # A conformal guarantee holds however little the fit knows.
        unbounded = predictor.withheld_at(rows, wanted).intervals & ~np.isnan(ends)
        ends = np.where(unbounded, np.column_stack([rows.lower, rows.upper]), ends)
    elif not np.isnan(ends).any(axis=1).all():
        margin = _conformal_margin(predictor, calibration, coverage)
        ends = _widened(ends, margin, rows)
    if calibration is not None:  # Both ends are calibrated together.
        ends[np.isnan(ends).any(axis=1)] = np.nan
    ends = predictor.scale.recorded(ends)[:, predictor.scale.order]
    return pd.DataFrame(ends, rows.index, ["lower", "upper"])


def _over_histories(predictors: list[Predictor], data: Any, wanted: Array, ends: Array) -> Array:
    """The `ends` (n, 2), but in rows with imputed lags those of the mixture over the tables."""
    by_table = [each.checked(each.new_rows(data, censored=True), quiet=True) for each in predictors]
    is_imputed = np.any([rows.X != by_table[0].X for rows in by_table], axis=(0, 2))
    is_imputed &= ~np.isnan(ends).any(axis=1)
    levels = (np.arange(MIXED_LEVELS) + 0.5) / MIXED_LEVELS
    responses = []
    for predictor, rows in zip(predictors, by_table, strict=True):
        quantiles = predictor.quantiles(rows)[is_imputed]
        latent = QuantileLines.of(predictor.layout.tau).at(quantiles, levels)
        responses.append(latent.clip(rows.lower[is_imputed, None], rows.upper[is_imputed, None]))
    mixed = ends.copy()
    if is_imputed.any():
        mixed[is_imputed] = np.quantile(np.hstack(responses), wanted, axis=1).T
    return mixed


def _conformal_margin(predictor: Predictor, data: Any, coverage: float) -> float:
    """Of n rows, the ceil((n + 1) coverage)-th smallest distance outside its interval."""
    design = predictor.design
    weights = design.weights(data)
    rows = predictor.checked(predictor.new_rows(data, censored=True), quiet=True)
    y = design.outcomes(data)
    low, high = Centiles.of(predictor, rows).observed(outer_levels(coverage)).T
    distance = np.maximum(low - y, y - high)
    used = ~np.isnan(distance) & (weights > 0)
    distance, weights = distance[used], weights[used]
    if design.sampling.has_sampling_weights and used.any():  # They count as so many equal ones.
        weights = weights * weights.sum() / (weights @ weights)

    order = np.argsort(distance)
    rank = np.searchsorted(np.cumsum(weights[order]), (weights.sum() + 1) * coverage - 1e-9)
    if rank < len(order):
        return float(distance[order[rank]])
    warn(too_few_to_calibrate(weights.sum(), coverage))
    return np.inf


def _widened(ends: Array, margin: float, rows: NewRows) -> Array:
    """A negative margin can close an interval, which is then its midpoint."""
    closed = np.diff(ends) + 2 * margin < 0
    ends = np.where(closed, ends.mean(axis=1, keepdims=True), ends + np.array([-margin, margin]))
    return ends.clip(rows.lower[:, None], rows.upper[:, None])
