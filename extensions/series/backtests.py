"""Backtests of predicted quantiles: are they breached as often as they should be, independently?

A breach is a response beyond its predicted quantile, in the nearer tail. Kupiec's test checks the
rate of breaches. Christoffersen's test checks that one breach does not make the next more likely.

Each test uses its authors' likelihood ratio. Breaches are too few for that ratio to be chi-squared,
so the p-value comes from the exact distribution of their count. It is a mid-p-value, which gives
half weight to outcomes that are exactly as extreme as the one observed.

References
----------
Kupiec (1995). Techniques for verifying the accuracy of risk measurement models. Journal of
Derivatives 3.
Christoffersen (1998). Evaluating interval forecasts. International Economic Review 39.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import rel_entr

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.dependence import INDEPENDENT
from pymc_quantile.engine.tables import labels, table
from pymc_quantile.prediction.calibration import design_effect
from pymc_quantile.prediction.evaluation import HeldOut
from pymc_quantile.prediction.predictor import Predictor


def backtests(predictor: Predictor, data: Any) -> pd.DataFrame:
    """The columns that `Fit.evaluate(tests=True)` adds, with a row for each quantile level."""
    for key in ("event", "frequency"):
        if key in predictor.design.arguments:
            raise ValueError(
                f"With {key}=, a row is not one breach or none, so there are no tests."
            )
    frame = table.as_frame(data)
    scale = predictor.scale
    rows = HeldOut.of(predictor, frame)
    dependence, _ = predictor.sampling.dependence(frame, rows.used, in_order=True)
    # Under a true model, the breaches of one series are independent over time. So dependence
    # inflates the variance of their rate only if there are clusters.
    inflations = design_effect(rows, dependence if dependence.clusters else INDEPENDENT)
    before, after = _consecutive_rows(predictor, frame, rows.used)
    new_rows = predictor.new_rows(frame, censored=True)
    limits = np.array([new_rows.lower, new_rows.upper])[:, rows.used]
    lower, upper = scale.shown(limits)[scale.order]

    results = []
    for tau, fitted, inflation in zip(rows.tau, rows.fitted, inflations, strict=True):
        # A quantile that lies at its censoring limit cannot be breached, so its row is not tested.
        if tau >= 0.5:
            is_breach = rows.y > fitted
            is_tested = fitted < upper
        else:
            is_breach = rows.y < fitted
            is_tested = fitted > lower
        is_tied = np.isclose(rows.y, fitted, rtol=1e-12, atol=0)
        rate = min(tau, 1 - tau)
        p_coverage = _test_of_rate(is_breach, is_tied, rows.weights * is_tested, rate, inflation)
        pairs = is_tested[before] & is_tested[after]
        p_independence = christoffersen(is_breach[before[pairs]], is_breach[after[pairs]])
        results.append((int(is_tested.sum()), int(is_breach.sum()), p_coverage, p_independence))

    columns = ["rows", "breaches", "p_coverage", "p_independence"]
    tests = pd.DataFrame(results, pd.Index(rows.tau, name="tau"), columns)
    # A level whose estimate the data cannot settle gets a row of NaN.
    return tests[~np.broadcast_to(rows.withheld, len(tests))].reindex(tests.index)


def _test_of_rate(
    is_breach: Array, is_tied: Array, weights: Array, rate: float, inflation: float
) -> float:
    """Kupiec's p-value for the weighted share of breaches, against the expected `rate`.

    The sample size is the effective one, (sum w)^2 / (sum w^2), divided by the `inflation` of the
    variance. A response that is tied with its quantile may count on either side, so ties are
    counted in the way that brings the share nearest to `rate`.
    """
    total = weights.sum()
    if not total:
        return np.nan
    share = np.clip(rate, weights @ is_breach / total, weights @ (is_breach | is_tied) / total)
    effective_rows = total**2 / (weights @ weights) / inflation
    return kupiec(round(share * effective_rows), round(effective_rows), rate)


def kupiec(breaches: int, rows: int, rate: float) -> float:
    """The p-value for a count of breaches, if it is binomial over the rows with this `rate`."""
    if not rows:
        return np.nan
    counts = np.arange(rows + 1)
    log_ratio = rel_entr(counts, rows * rate) + rel_entr(rows - counts, rows * (1 - rate))
    return _mid_p(log_ratio, stats.binom.pmf(counts, rows, rate), breaches)


def christoffersen(before: Array, after: Array) -> float:
    """The p-value for a breach being independent of whether the row before it was one.

    For each pair of consecutive rows, `before` and `after` say which of the two are breaches. The
    pairs form a 2 by 2 table. Given its margins, the number with two breaches is hypergeometric.
    The result is NaN if either side has no breach, or only breaches.
    """
    pairs = len(before)
    first = int(before.sum())
    second = int(after.sum())
    if not (0 < first < pairs and 0 < second < pairs):
        return np.nan
    fewest = max(first + second - pairs, 0)
    both = np.arange(fewest, min(first, second) + 1)  # The counts of two breaches that can occur.
    cells = both, first - both, second - both, pairs - first - second + both
    expected = np.outer([first, pairs - first], [second, pairs - second]).ravel() / pairs
    log_ratio = rel_entr(np.transpose(cells), expected).sum(axis=1)
    chances = stats.hypergeom.pmf(both, pairs, first, second)
    return _mid_p(log_ratio, chances, int(np.sum(before & after)) - fewest)


def _mid_p(statistic: Array, chances: Array, observed: int) -> float:
    """The chance of a larger statistic than was observed, plus half the chance of an equal one.

    The arrays have an entry for each possible outcome, and `observed` is the position of one.
    """
    comparison = np.sign((statistic - statistic[observed]).round(9))
    return float(chances @ (1 + comparison) / 2)


def _consecutive_rows(
    predictor: Predictor, frame: pd.DataFrame, used: Array
) -> tuple[Array, Array]:
    """The pairs of rows that follow each other within a unit, such as a firm.

    Returns the positions of the earlier rows and of the later ones, among the rows that are `used`.
    The order is that of the fit's `time=`, or else that of the table.
    """
    present = {*frame.columns, *frame.index.names}
    times = predictor.sampling.names_of("time")
    period = np.arange(used.sum())
    if times and times[0] in present:
        period = table.periods(table.column(frame, times[0])[used])
    elif times:
        raise ValueError(f"The test of independence needs the column {times[0]!r}.")

    formula = predictor.design.formula
    unit_columns = (
        formula.lags().keys or predictor.sampling.names_of("cluster") or formula.group_columns[:1]
    )
    if times and len(np.unique(period)) == len(period):
        unit_columns = []  # No time occurs twice, so the rows are one series.
    unit_codes = [
        labels.codes(table.column(frame, name)[used]) for name in unit_columns if name in present
    ]
    order = np.lexsort([period, *unit_codes])
    is_pair = np.diff(period[order]) > 0
    for codes in unit_codes:
        is_pair &= np.diff(codes[order]) == 0
    return order[:-1][is_pair], order[1:][is_pair]
