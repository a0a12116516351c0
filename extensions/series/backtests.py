"""Whether responses breach a quantile as often as they should, and independently.

Each test has its authors' likelihood ratio. Breaches are too few for its chi-squared law, so the
p-value comes from the exact one of their count, with half weight on the count that was seen.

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
    """The further columns of `evaluate(tests=True)`."""
    for key in {"event", "frequency"} & set(predictor.design.arguments):
        raise ValueError(f"With {key}=, a row is not one breach or none, so there are no tests.")
    frame, scale = table.as_frame(data), predictor.scale
    rows, sampling = HeldOut.of(predictor, frame), predictor.sampling
    dependence, _ = sampling.dependence(frame, rows.used, in_order=True)
    # Under a true model, the breaches of one series are independent over time.
    inflation = design_effect(rows, dependence if dependence.clusters else INDEPENDENT)
    before, after = _neighbours(predictor, frame, rows.used)
    new = predictor.new_rows(frame, censored=True)
    lower, upper = scale.shown(np.array([new.lower, new.upper])[:, rows.used])[scale.order]

    found = []
    for tau, fitted, factor in zip(rows.tau, rows.fitted, inflation, strict=True):
        # A quantile at its limit cannot be breached.
        breach, open_ = (
            (rows.y > fitted, fitted < upper) if tau >= 0.5 else (rows.y < fitted, fitted > lower)
        )
        tied = np.isclose(rows.y, fitted, rtol=1e-12, atol=0)
        p_coverage = _test_of_rate(breach, tied, rows.weights * open_, min(tau, 1 - tau), factor)
        both = open_[before] & open_[after]
        p_independence = christoffersen(breach[before[both]], breach[after[both]])
        found.append((int(open_.sum()), int(breach.sum()), p_coverage, p_independence))
    columns = ["rows", "breaches", "p_coverage", "p_independence"]
    tests = pd.DataFrame(found, pd.Index(rows.tau, name="tau"), columns)
    return tests[~np.broadcast_to(rows.withheld, len(tests))].reindex(tests.index)


def _test_of_rate(
    breach: Array, tied: Array, weights: Array, rate: float, inflation: float
) -> float:
    """Kupiec's p-value for the weighted share of breaches, in as many rows as these are worth.

    A response that is `tied` with a true quantile may count on either side of it.
    """
    if not (total := weights.sum()):
        return np.nan
    share = np.clip(rate, weights @ breach / total, weights @ (breach | tied) / total)
    effective_rows = total**2 / (weights @ weights) / inflation
    return kupiec(round(share * effective_rows), round(effective_rows), rate)


def kupiec(breaches: int, rows: int, rate: float) -> float:
    if not rows:
        return np.nan
    counts = np.arange(rows + 1)
    ratio = rel_entr(counts, rows * rate) + rel_entr(rows - counts, rows * (1 - rate))
    return _mid_p(ratio, stats.binom.pmf(counts, rows, rate), breaches)


def christoffersen(before: Array, after: Array) -> float:
    """From pairs of rows in turn, given how many of each side are breaches. NaN if none is."""
    pairs, first, second = len(before), int(before.sum()), int(after.sum())
    if not (0 < first < pairs and 0 < second < pairs):
        return np.nan
    both = np.arange(least := max(first + second - pairs, 0), min(first, second) + 1)
    cells = both, first - both, second - both, pairs - first - second + both
    expected = np.outer([first, pairs - first], [second, pairs - second]).ravel() / pairs
    ratio = rel_entr(np.transpose(cells), expected).sum(axis=1)
    chances = stats.hypergeom.pmf(both, pairs, first, second)
    return _mid_p(ratio, chances, int(np.sum(before & after)) - least)


def _mid_p(statistic: Array, chances: Array, seen: int) -> float:
    return float(chances @ (1 + np.sign((statistic - statistic[seen]).round(9))) / 2)


def _neighbours(predictor: Predictor, frame: pd.DataFrame, used: Array) -> tuple[Array, Array]:
    """Each scored row that has a next one in its unit, and that one: by time, or else in order."""
    present, times = {*frame.columns, *frame.index.names}, predictor.sampling.names_of("time")
    period = np.arange(used.sum())
    if times and times[0] in present:
        period = table.periods(table.column(frame, times[0])[used])
    elif times:
        raise ValueError(f"The test of independence needs the column {times[0]!r}.")
    formula = predictor.design.formula
    names = (
        formula.lags().keys or predictor.sampling.names_of("cluster") or formula.group_columns[:1]
    )
    if times and len(np.unique(period)) == len(period):
        names = []
    keys = [labels.codes(table.column(frame, name)[used]) for name in names if name in present]
    order = np.lexsort([period, *keys])
    same = np.all([np.diff(period[order]) > 0, *(np.diff(key[order]) == 0 for key in keys)], axis=0)
    return order[:-1][same], order[1:][same]
