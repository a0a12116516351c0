"""Prediction intervals for a new response, from fitted quantiles or by conformal calibration.

An interval with coverage c runs from the quantile at level (1 - c) / 2 to that at (1 + c) / 2.
Given held-out calibration rows, both ends then move outward (or inward) by one margin, which is
chosen so that the intervals cover enough of those rows. The ends for n rows have shape (n, 2).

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

# In a mixture over imputed tables, each table's distribution is this many evenly spaced quantiles.
MIXTURE_LEVELS = 2000


def outer_levels(coverage: float) -> Array:
    """The two quantile levels that bound a central interval with this coverage."""
    return np.round([(1 - coverage) / 2, (1 + coverage) / 2], DIGITS)


def prediction_interval(
    predictor: Predictor, data: Any, coverage: float, calibration: Any
) -> pd.DataFrame:
    """The `lower` and `upper` ends for each row of `data`, conformalised on any `calibration`."""
    wanted = outer_levels(coverage)
    tau = predictor.scale.levels(predictor.layout.tau)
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
    predictors = predictor.by_history()
    if len(tau) > 1 and len(predictors) > 1:
        ends = _mixed_over_imputed_lags(predictors, data, wanted, ends)

    if calibration is None:
        # An end is left open if the fit cannot bound its quantile. A conformal interval needs no
        # such step, since its guarantee holds however little the fit knows.
        unbounded = predictor.withheld_at(rows, wanted).intervals & ~np.isnan(ends)
        ends = np.where(unbounded, np.column_stack([rows.lower, rows.upper]), ends)
    else:
        has_both_ends = ~np.isnan(ends).any(axis=1)
        if has_both_ends.any():
            margin = _conformal_margin(predictor, calibration, coverage)
            ends = _widened(ends, margin, rows)
        # The two ends are calibrated together, so one means nothing without the other.
        ends[np.isnan(ends).any(axis=1)] = np.nan
    ends = predictor.scale.recorded(ends)[:, predictor.scale.order]
    return pd.DataFrame(ends, rows.index, ["lower", "upper"])


def _mixed_over_imputed_lags(
    predictors: list[Predictor], data: Any, wanted: Array, ends: Array
) -> Array:
    """Replace the `ends` of rows whose lags read imputed values, to allow for the imputation.

    Each imputed table gives its own past values, and so its own predictions. The new ends are the
    quantiles, at the `wanted` levels, of an equal mixture of the tables' predictive distributions.
    """
    by_table = [
        predictor.checked(predictor.new_rows(data, censored=True), quiet=True)
        for predictor in predictors
    ]
    is_imputed = np.any([rows.X != by_table[0].X for rows in by_table], axis=(0, 2))
    is_imputed &= ~np.isnan(ends).any(axis=1)
    levels = (np.arange(MIXTURE_LEVELS) + 0.5) / MIXTURE_LEVELS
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
    """The margin that gives intervals their coverage, from the n calibration rows in `data`.

    Each row is scored by how far its response lies outside its interval, which is negative
    inside. The margin is the ceil((n + 1) coverage)-th smallest score, or infinite if n is too few.
    """
    design = predictor.design
    weights = design.weights(data)
    rows = predictor.checked(predictor.new_rows(data, censored=True), quiet=True)
    y = design.outcomes(data)
    low, high = Centiles.of(predictor, rows).observed(outer_levels(coverage)).T
    distance = np.maximum(low - y, y - high)
    used = ~np.isnan(distance) & (weights > 0)
    distance = distance[used]
    weights = weights[used]
    if design.sampling.has_sampling_weights and used.any():
        # Sampling weights are rescaled to add up to the effective number of rows.
        weights = weights * weights.sum() / (weights @ weights)

    order = np.argsort(distance)
    rank = np.searchsorted(np.cumsum(weights[order]), (weights.sum() + 1) * coverage - 1e-9)
    if rank < len(order):
        return float(distance[order[rank]])
    warn(too_few_to_calibrate(weights.sum(), coverage))
    return np.inf


def _widened(ends: Array, margin: float, rows: NewRows) -> Array:
    """Move both ends of each interval outward by `margin`, within the censoring limits.

    If a negative margin would make the ends cross, the interval shrinks to its midpoint.
    """
    would_cross = np.diff(ends) + 2 * margin < 0
    midpoints = ends.mean(axis=1, keepdims=True)
    ends = np.where(would_cross, midpoints, ends + np.array([-margin, margin]))
    return ends.clip(rows.lower[:, None], rows.upper[:, None])
