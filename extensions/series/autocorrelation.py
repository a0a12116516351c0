"""Whether a fit's residuals are autocorrelated, in the order of any dates that its table has."""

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

PLAIN_CORRELATION = 0.15  # At this autocorrelation of the scores, 90% intervals cover about 84%.
FALSE_ALARMS = 0.01  # The share of independent tables that may get time=, and so wider intervals.
CERTAIN_Z = 4  # So many standard errors are evidence enough to raise, or to withhold intervals.
MOST_PERIODS = 20_000  # The first so many periods measure a correlation to within 0.01.
ROW_ORDER = "the order of the rows"

# Why some fits cannot take time=, and what to do about it.
IN_LID = "LID takes the rows to be independent. Use ALD, which allows for that."
IN_SCORE = "Score needs more periods to allow for that at so many levels and terms. Use ALD."
ON_DASK = (
    "A Dask frame cannot take time=. Pass long runs of periods, such as years, as cluster=, or "
    "call .compute() on the frame."
)


class Autocorrelation(NamedTuple):
    """The correlation of the quantile scores in neighbouring periods."""

    order: str  # The column that gives the periods, or the index, or `ROW_ORDER`.
    size: float
    is_certain: bool

    def unmended(self, obstacle: str) -> list[QuantileWarning]:
        """The warning for a fit that cannot take `time=`. `obstacle` says why, and what to do."""
        if not self.is_certain:
            return []
        return [
            stop(
                "autocorrelated",
                f"The residuals are autocorrelated ({self.size:.2f}) by {shown(self.order)}, so "
                "the intervals are unbounded.",
                f"{obstacle} Or add terms for any trend, season or lag that the formula misses.",
                withholds="intervals",
            )
        ]


def shown(order: str) -> str:
    """An order as a message shows it: a column's name is in quotes, and a description is not."""
    return order if order in (ROW_ORDER, table.INDEX) else repr(order)


def possible_orders(reader: Reader, frame: Any, used: Array) -> dict[str, Array]:
    """Each `used` row's period, by each column that could be the time and orders the rows anew."""
    formula = reader.formula
    if name := reader.arguments.get(LAG_TIME):
        dates = {name: table.column(frame, name)}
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
    """The clearest autocorrelation of the scores at `beta` (L, p), in any of these orders.

    The rows may be part of a table, whose `whole` basis says how they move each coefficient.
    """
    in_each = (_in_order(name, period, rows, beta, whole) for name, period in orders.items())
    return max(filter(None, in_each), key=lambda each: (each.is_certain, each.size), default=None)


def _in_order(
    order: str, period: Array, rows: Equations, beta: Array, whole: Basis
) -> Autocorrelation | None:
    """The largest autocorrelation that is both material and significant, or None if none is.

    There is one series for each coefficient at each level, and one of the scores themselves.
    Correlation within a cluster does not count, since the intervals allow for that already.
    """
    used = np.flatnonzero(period < MOST_PERIODS)
    period = period[used]
    scores = weights_and_scores(rows, beta)[1].T

    def contributions(some: slice) -> Array:
        influence = rows.moments.X[used[some]] @ whole.to_beta @ whole.to_beta.T
        influence = np.column_stack([influence, np.ones(len(influence))])
        return (scores[used[some], :, None] * influence[:, None]).reshape(len(influence), -1)

    def centred_sums(codes: Array) -> Array:
        sums = sums_by(codes, contributions)
        return sums - sums.mean(axis=0)

    by_period = centred_sums(period)
    products = by_period[1:] * by_period[:-1]
    stride = len(by_period) + 1  # With it, only one cluster's neighbouring periods differ by one.
    for cluster in rows.dependence.clusters:
        keys, cell = np.unique(cluster[used] * stride + period, return_inverse=True)
        by_cell = centred_sums(cell)
        earlier = np.flatnonzero(np.diff(keys) == 1)
        np.subtract.at(products, keys[earlier] % stride, by_cell[earlier] * by_cell[earlier + 1])
    products /= np.sum(by_period**2, axis=0).clip(1e-300)
    size = products.sum(axis=0)
    z = size / np.linalg.norm(products, axis=0).clip(1e-300)

    # With few periods, time= costs so many degrees of freedom that it needs the firmer evidence.
    # So do clusters, since their own lasting errors make z too large.
    is_cheap = len(by_period) >= FEW_PERIODS and not rows.dependence.clusters
    least_z = -ndtri(FALSE_ALARMS / len(z)) if is_cheap else CERTAIN_Z
    is_clear = (size > PLAIN_CORRELATION) & (z > least_z)
    if not is_clear.any():
        return None
    return Autocorrelation(order, float(size[is_clear].max()), bool(z[is_clear].max() > CERTAIN_Z))
