"""Whether a fit's residuals are autocorrelated, in the order of any dates that its table has.

If they are, intervals that take the rows as independent are too short, and the fit needs `time=`,
the argument that names each row's period so that intervals allow for such dependence. The test uses
each row's quantile score, tau - 1{y < fitted quantile}. The scores are summed within each period,
and the sums of neighbouring periods are correlated. An order is one way to put the rows into
periods: by a column of dates, by the index, or by their position in the table.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from pymc_quantile.adjustments.checks.dependence import FEW_PERIODS
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.data.dependence import sums_by
from pymc_quantile.engine.data.design import LAG_TIME
from pymc_quantile.engine.data.reader import Reader
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.warning import QuantileWarning, stop
from pymc_quantile.extensions.series import times
from pymc_quantile.extensions.smooths.checks import weights_and_scores

# A smaller autocorrelation of the scores is let pass. At this one, 90% intervals cover about 84%.
MIN_CORRELATION = 0.15
# This share of tables with independent rows may be given `time=`, and so needlessly wide intervals.
FALSE_ALARM_RATE = 0.01
# This many standard errors are evidence enough to raise an error, or to report the intervals as
# unbounded.
CERTAIN_Z = 4
# Only this many of the first periods are used, since they measure a correlation to within 0.01.
MAX_PERIODS = 20_000
ROW_ORDER = "the order of the rows"  # This names the order in which each row is its own period.

# These messages say why a fit cannot take `time=`, and what to do about it.
LID_ADVICE = "LID takes the rows to be independent. Use ALD, which allows for that."
SCORE_ADVICE = "Score needs more periods to allow for that at so many levels and terms. Use ALD."
DASK_ADVICE = (
    "A Dask frame cannot take time=. Pass long runs of periods, such as years, as cluster=, or "
    "call .compute() on the frame."
)


class Autocorrelation(NamedTuple):
    """The correlation of the quantile scores in neighbouring periods."""

    order: str  # The name of the column that gives the periods, or of the index, or `ROW_ORDER`.
    size: float  # The correlation itself.
    is_certain: bool  # Whether it is over `CERTAIN_Z` standard errors from zero.

    def warnings(self, advice: str) -> list[QuantileWarning]:
        """The warning for a fit that cannot take `time=`. `advice` says why, and what to do."""
        if not self.is_certain:
            return []
        return [
            stop(
                "autocorrelated",
                f"The residuals are autocorrelated ({self.size:.2f}) by {shown(self.order)}, so "
                "the intervals are unbounded.",
                f"{advice} Or add terms for any trend, season or lag that the formula misses.",
                withholds="intervals",
            )
        ]


def shown(order: str) -> str:
    """An order as a message shows it: a column's name is in quotes, and a description is not."""
    return order if order in (ROW_ORDER, table.INDEX_DATES) else repr(order)


def possible_orders(reader: Reader, frame: Any, used: Array) -> dict[str, Array]:
    """Every way to put the rows into periods, as each row's period number by the order's name.

    `used` is a mask of the fitted rows. Of several columns that give the same periods, only the
    first is listed.
    """
    formula = reader.formula
    lag_time = reader.arguments.get(LAG_TIME)
    if lag_time:
        dates = {lag_time: table.column(frame, lag_time)}
    else:
        dates = times.dated(frame, formula.response_sources)
    if not dates and formula.lags().named and not formula.groupings:
        dates = {ROW_ORDER: np.arange(len(frame))}
    orders: dict[str, Array] = {}
    for name, values in dates.items():
        period = table.periods(values[used]).clip(0)
        if not any(np.array_equal(period, other) for other in orders.values()):
            orders[name] = period
    return orders


def strongest(
    rows: Equations, beta: Array, orders: Mapping[str, Array], whole: Basis
) -> Autocorrelation | None:
    """The clearest autocorrelation of the scores in any of these orders, or None if none has any.

    `beta` is a preliminary fit, with shape (levels, terms). The rows may be only part of a table.
    `whole` is an orthonormal basis of the whole table's design matrix X, which says how a row moves
    each coefficient.
    """
    by_order = (_in_order(name, period, rows, beta, whole) for name, period in orders.items())
    return max(
        filter(None, by_order), key=lambda result: (result.is_certain, result.size), default=None
    )


def _in_order(
    order: str, period: Array, rows: Equations, beta: Array, whole: Basis
) -> Autocorrelation | None:
    """The largest autocorrelation in one order that is both large and significant, if any is.

    At each level, one series is tested for each coefficient, and one more for the plain scores.
    Correlation within a cluster does not count, since the intervals allow for that already.
    """
    used = np.flatnonzero(period < MAX_PERIODS)
    period = period[used]
    scores = weights_and_scores(rows, beta)[1].T

    def contributions(block: slice) -> Array:
        """Each row's part in each series: its score times (X'X)^-1 x, and its score alone."""
        influence = rows.moments.X[used[block]] @ whole.to_beta @ whole.to_beta.T
        influence = np.column_stack([influence, np.ones(len(influence))])
        return (scores[used[block], :, None] * influence[:, None]).reshape(len(influence), -1)

    def centred_sums(codes: Array) -> Array:
        sums = sums_by(codes, contributions)
        return sums - sums.mean(axis=0)

    by_period = centred_sums(period)
    products = by_period[1:] * by_period[:-1]

    # Take out the products of each cluster with itself. A cell is one cluster in one period. With
    # this stride, the keys of two cells differ by one only if they are neighbours in one cluster.
    stride = len(by_period) + 1
    for cluster in rows.dependence.clusters:
        keys, cell = np.unique(cluster[used] * stride + period, return_inverse=True)
        by_cell = centred_sums(cell)
        earlier = np.flatnonzero(np.diff(keys) == 1)
        np.subtract.at(products, keys[earlier] % stride, by_cell[earlier] * by_cell[earlier + 1])

    products /= np.sum(by_period**2, axis=0).clip(1e-300)
    correlation = products.sum(axis=0)
    z = correlation / np.linalg.norm(products, axis=0).clip(1e-300)

    # The usual threshold is Bonferroni's, over all the series. With few periods, `time=` costs so
    # many degrees of freedom that firmer evidence is needed. It is needed with clusters too, since
    # their own lasting errors make z too large.
    accepts_weaker_evidence = len(by_period) >= FEW_PERIODS and not rows.dependence.clusters
    least_z = -ndtri(FALSE_ALARM_RATE / len(z)) if accepts_weaker_evidence else CERTAIN_Z
    is_clear = (correlation > MIN_CORRELATION) & (z > least_z)
    if not is_clear.any():
        return None
    is_certain = bool(z[is_clear].max() > CERTAIN_Z)
    return Autocorrelation(order, float(correlation[is_clear].max()), is_certain)
