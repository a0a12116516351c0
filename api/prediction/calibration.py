"""How far the share of new rows below a true quantile may stray from its level by chance."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.stats
from pandas.api import types

from pymc_quantile.engine.arrays import Array, weighted_quantile
from pymc_quantile.engine.data.dependence import Dependence
from pymc_quantile.engine.tables import dates, table
from pymc_quantile.prediction.evaluation import HeldOut, Scores, evaluate
from pymc_quantile.prediction.predictor import Predictor

PROB = 0.95
LEAST_DF = 4  # With fewer, the range of a short run of rows would hold every share.
MOST_RANGES, ROWS_PER_RANGE, MOST_CATEGORIES = 10, 50, 20
COMMONEST = f" (its {MOST_CATEGORIES} commonest values)"


class Along(NamedTuple):
    """The scores in each of a column's ranges, or categories."""

    name: str
    places: pd.Index  # The middle value of each range, or the categories.
    ordered: bool
    scores: list[pd.DataFrame]


class Calibration(NamedTuple):
    """By level, the shares strictly `below` and at or below, and a range from `low` to `high`."""

    overall: pd.DataFrame
    trusted: bool  # It is not where the fit's rows were dependent, and these do not show how.
    along: Along | None = None

    @classmethod
    def of(cls, rows: HeldOut, dependence: Dependence, column: pd.Series | None) -> Calibration:
        """`column` has a value for each of the rows, and its name."""

        def scores(among: Array | float) -> pd.DataFrame:
            own = rows._replace(weights=rows.weights * among)
            return _with_range(Scores.of(own).shares(rows.tau), design_effect(own, dependence))

        if column is None:
            return cls(scores(1), True)
        codes, places, ordered = _parts(column)
        parts = [scores(codes == code) for code in range(len(places))]
        name = f"{column.name}{'' if ordered or column.nunique() == len(places) else COMMONEST}"
        return cls(scores(1), True, Along(name, places, ordered, parts))


def calibration_of(predictor: Predictor, data: Any, along: Any = None) -> Calibration:
    """Of a fit, on a table. `along` is a column's name, or its values."""
    scores = evaluate(predictor, data)
    if table.is_dask(data) and along is None:
        return Calibration(_with_range(scores, 1), not predictor.sampling.is_dependent)
    frame = table.as_frame(data)
    rows, column = HeldOut.of(predictor, frame), None
    if along is not None:
        values = table.per_row(frame, along, "along")[rows.used]
        column = pd.Series(values, name=column_name(along))
    dependence, is_whole = predictor.sampling.dependence(frame, rows.used, in_order=True)
    return Calibration.of(rows, dependence, column)._replace(trusted=is_whole)


def column_name(along: Any) -> str:
    return along if isinstance(along, str) else str(getattr(along, "name", None) or "along")


def _with_range(scores: pd.DataFrame, design_effect: Array | float) -> pd.DataFrame:
    count = (scores["rows"].to_numpy() / design_effect).round().clip(1)
    low, high = np.array(scipy.stats.binom.interval(PROB, count, scores.index.to_numpy())) / count
    return scores.assign(low=low, high=high)


def _parts(column: pd.Series) -> tuple[Array, pd.Index, bool]:
    """Each row's range or category, or -1; their places; and whether they lie along an axis."""
    if not column.notna().any():
        raise ValueError(f"{column.name!r} has no values in these rows.")
    if dates.is_temporal(column) and not types.is_timedelta64_dtype(column):
        column = pd.Series(dates.as_moments(column).tz_localize(None))
    elif types.is_timedelta64_dtype(column):
        column = column / pd.Timedelta(days=1)
    elif types.is_bool_dtype(column) or not types.is_numeric_dtype(column):
        commonest = column.value_counts()[lambda counts: counts > 0].index[:MOST_CATEGORIES]
        codes, places = pd.factorize(column.where(column.isin(commonest)), sort=True)
        return codes, pd.Index(places), False
    count = int(np.clip(column.count() // ROWS_PER_RANGE, 2, MOST_RANGES))
    few = column.nunique() <= MOST_RANGES
    ranks = column.rank(method="dense") if few else (column.rank() - 0.5) * count // column.count()
    codes = pd.factorize(ranks, sort=True)[0]
    return codes, pd.Index(column[codes >= 0].groupby(codes[codes >= 0]).median()), True


def design_effect(rows: HeldOut, dependence: Dependence) -> Array:
    """The variance of each level's share, over that of as many independent rows as they are worth.

    It is widened for its own noise, and is at least one. Dependence can raise it, and so can
    sampling weights that are larger on one side of the quantile. A run of rows with no response
    beyond a quantile would show neither, so the rows are split at that quantile of their residuals.
    """
    is_weighted = rows.survey and len(np.unique(rows.weights[rows.weights > 0])) > 1
    if not (rows.weights.any() and (dependence or is_weighted)):
        return np.ones(len(rows.tau))
    residuals = rows.y - rows.fitted
    pairs = zip(residuals, rows.tau, strict=True)
    cuts = [weighted_quantile(residual, rows.weights, level) for residual, level in pairs]
    below = (residuals <= np.array(cuts)[:, None]).T * 1.0
    share = np.average(below, axis=0, weights=rows.weights)
    parts = (below - share) * rows.weights[:, None]
    # A count is so many observations; a sampling weight is one, however large.
    squared_weights = rows.weights @ rows.weights if rows.survey else rows.weights.sum()
    independent = (share * (1 - share) * squared_weights).clip(1e-300)
    if not dependence:
        return np.maximum(np.sum(parts**2, axis=0) / independent, 1)
    ratio = np.diag(dependence.covariance(parts.__getitem__)) / independent
    t, z = (scipy.stats.t.isf((1 - PROB) / 2, df) for df in (max(dependence.df, LEAST_DF), np.inf))
    return np.maximum(ratio * (t / z) ** 2, 1)
