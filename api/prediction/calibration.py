"""A calibration check: the share of held-out responses below each fitted quantile.

If the quantile at level tau is right, the number of n independent responses below it is
Binomial(n, tau), which gives the range that chance allows for their share. For dependent or
weighted rows, n is divided by a design effect. The check can also be made within each range or
category of one column, to show where a fit goes wrong. L is the number of quantile levels.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.stats
from pandas.api import types

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.dependence import Dependence
from pymc_quantile.engine.tables import dates, table
from pymc_quantile.prediction.design_effect import ShareInflation
from pymc_quantile.prediction.evaluation import HeldOut, Scores, evaluate
from pymc_quantile.prediction.predictor import Predictor

RANGE_PROBABILITY = 0.95  # The chance that the share below a true quantile falls in its range.
# With fewer degrees of freedom, the range for a short run of rows would hold every possible share.
MIN_DF = 4
MAX_RANGES = 10  # A numeric column is cut into at most this many ranges.
ROWS_PER_RANGE = 50  # A small table gets fewer ranges, so that each has about this many rows.
MAX_CATEGORIES = 20  # Only this many of a column's commonest categories are checked.


class Along(NamedTuple):
    """The calibration check within each range, or each category, of one column."""

    name: str
    places: pd.Index  # The median of each range, or the label of each category.
    ordered: bool  # This is true of ranges, which lie along an axis, and false of categories.
    scores: list[pd.DataFrame]  # Each place has a table like `Calibration.overall`.


class Calibration(NamedTuple):
    """The shares of responses below the fitted quantiles, beside what chance allows."""

    # Each quantile level has the share at or below its quantile (`coverage`), the share strictly
    # `below`, the effective number of `rows`, and the range from `low` to `high`.
    overall: pd.DataFrame
    # The ranges are not trusted if the fit had clusters or times that the held-out rows lack.
    trusted: bool
    along: Along | None = None

    @classmethod
    def of(cls, rows: HeldOut, dependence: Dependence, column: pd.Series | None) -> Calibration:
        """Check the held-out rows as a whole, and along any named `column` of their values."""

        def scores(is_included: Array | float) -> pd.DataFrame:
            subset = rows._replace(weights=rows.weights * is_included)
            shares = Scores.of(subset).shares(rows.tau)
            return _with_binomial_range(shares, design_effect(subset, dependence))

        if column is None:
            return cls(scores(1), trusted=True)
        codes, places, ordered = _ranges_or_categories(column)
        scores_by_place = [scores(codes == code) for code in range(len(places))]
        name = f"{column.name}"
        if not ordered and column.nunique() != len(places):
            name += f" (its {MAX_CATEGORIES} commonest values)"
        return cls(scores(1), trusted=True, along=Along(name, places, ordered, scores_by_place))


def calibration_of(predictor: Predictor, data: Any, along: Any = None) -> Calibration:
    """Check a fit's quantiles on a table. `along` is a column's name, or a value for each row."""
    scores = evaluate(predictor, data)
    if table.is_dask(data) and along is None:
        overall = _with_binomial_range(scores, design_effect=1)
        return Calibration(overall, trusted=not predictor.sampling.is_dependent)

    frame = table.as_frame(data)
    rows = HeldOut.of(predictor, frame)
    column = None
    if along is not None:
        values = table.per_row(frame, along, "along")[rows.used]
        column = pd.Series(values, name=column_name(along))
    dependence, is_complete = predictor.sampling.dependence(frame, rows.used, in_order=True)
    return Calibration.of(rows, dependence, column)._replace(trusted=is_complete)


def column_name(along: Any) -> str:
    """The axis label for an `along=` argument, which is a column's name or an array of values."""
    if isinstance(along, str):
        return along
    return str(getattr(along, "name", None) or "along")


def _with_binomial_range(scores: pd.DataFrame, design_effect: Array | float) -> pd.DataFrame:
    """Add `low` and `high` to a table of shares: the range that chance allows at each level."""
    effective_rows = (scores["rows"].to_numpy() / design_effect).round().clip(1)
    tau = scores.index.to_numpy()
    counts = scipy.stats.binom.interval(RANGE_PROBABILITY, effective_rows, tau)
    low, high = np.array(counts) / effective_rows
    return scores.assign(low=low, high=high)


def _ranges_or_categories(column: pd.Series) -> tuple[Array, pd.Index, bool]:
    """Split the rows by a column: numbers and dates into ranges, and anything else by category.

    Returns the number of each row's part (-1 for none), each part's median or label, and whether
    the parts are ranges.
    """
    if not column.notna().any():
        raise ValueError(f"{column.name!r} has no values in these rows.")
    if dates.is_temporal(column) and not types.is_timedelta64_dtype(column):
        column = pd.Series(dates.as_moments(column).tz_localize(None))
    elif types.is_timedelta64_dtype(column):
        column = column / pd.Timedelta(days=1)
    elif types.is_bool_dtype(column) or not types.is_numeric_dtype(column):
        counts = column.value_counts()
        commonest = counts[counts > 0].index[:MAX_CATEGORIES]
        codes, labels = pd.factorize(column.where(column.isin(commonest)), sort=True)
        return codes, pd.Index(labels), False

    if column.nunique() <= MAX_RANGES:  # Each distinct value can be a range by itself.
        ranges = column.rank(method="dense")
    else:
        range_count = int(np.clip(column.count() // ROWS_PER_RANGE, 2, MAX_RANGES))
        ranges = (column.rank() - 0.5) * range_count // column.count()
    codes = pd.factorize(ranges, sort=True)[0]
    has_value = codes >= 0
    medians = column[has_value].groupby(codes[has_value]).median()
    return codes, pd.Index(medians), True


def design_effect(rows: HeldOut, dependence: Dependence) -> Array:
    """The factor (L,) by which clusters, times or weights inflate the variance of each share.

    It is at least one. Its estimate is noisy, so it is widened as a t interval is wider than a
    normal one.
    """
    factors = np.ones(len(rows.tau))
    if not rows.weights.any():
        return factors
    tail = (1 - RANGE_PROBABILITY) / 2
    for j, (tau, fitted) in enumerate(zip(rows.tau, rows.fitted, strict=True)):
        effect = ShareInflation.of(rows.y - fitted, tau, rows.weights, rows.frequency, dependence)
        widening = scipy.stats.t.isf(tail, max(effect.df, MIN_DF)) / scipy.stats.norm.isf(tail)
        factors[j] = max(effect.ratio * widening**2, 1)
    return factors
